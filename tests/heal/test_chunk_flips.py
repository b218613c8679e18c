"""A flipped bit in a compressed chunk of a container heals from the matrix alone."""

import os
import random
import shutil
import zlib
from dataclasses import replace
from pathlib import Path

import pytest

import gffs
from gffs.audit.formats.wording.sectors import explanation_lines
from gffs.heal.searches.chunks import search
from gffs.proof.image.evidence import Evidence
from gffs.sources.compression import DEFLATE, LZ4, SNAPPY, ZLIB
from scripts.aff4_writer import CHUNK, CODECS, write_aff4
from tests.heal.clinic import put, repaired
from tests.lab import MIB, Case, corpus, result, sectors_of, tool

SOURCES = sorted(Path(os.__file__).parent.glob("*.py"))
TEXT = b"".join(path.read_bytes() for path in SOURCES[:120])[: 2 * MIB]
MEDIA = TEXT + bytes(2 * CHUNK) + random.Random(1).randbytes(CHUNK) + TEXT[: CHUNK // 2]
NOISE, LAST = len(TEXT) // CHUNK + 2, len(TEXT) // CHUNK + 3
METHODS = dict(zip([SNAPPY, LZ4, DEFLATE, ZLIB], CODECS, strict=False))
each_codec = pytest.mark.parametrize("codec", METHODS, ids=["snappy", "lz4", "deflate", "zlib"])


def sealed(image, media=MEDIA, **settings):
    matrix = image.with_name(f"{image.name}.gffs")
    return Case(image, matrix, image.parent, media, gffs.seal(image, matrix, **settings).seal)


def acquired(folder, flags="-c fast", media=MEDIA, **settings):
    (folder / "raw.dd").write_bytes(media)
    tool("ewfacquire", "-uq", *flags.split(), "-t", "disk", "raw.dd", cwd=folder)
    (folder / "raw.dd").unlink()
    return sealed(next(folder.glob("disk.?01")), media, **settings)


def chunk_of(case, number):
    with Evidence.open(*map(str, case.paths)) as evidence:
        return evidence.source.stored_chunk(number * CHUNK)


def flip(chunk, at, bit=3):
    """Returns what an explanation should say."""
    at = range(len(chunk.stored))[at]
    put(chunk.file, chunk.position + at, bytes([chunk.stored[at] ^ 1 << bit]))
    return chunk.file, chunk.position + at, bit


def named(report):
    assert {each.how for each in report.explained} <= {"bit flip in container"}
    keys = "segment", "segment_byte", "bit"
    return {tuple(map(each.details.get, keys)) for each in report.explained}


def heal(case):
    report = repaired(case, search=True)
    assert not report.quarantined
    return report


@each_codec
def test_a_trace_decodes_what_the_library_compressed(codec):
    for at in range(0, len(MEDIA), 11 * CHUNK):
        stored = CODECS[METHODS[codec]](chunk := MEDIA[at : at + CHUNK])
        assert codec.trace(stored, CHUNK).data == chunk
        assert chunk.startswith(codec.trace(stored[: len(stored) // 2], CHUNK).data[:-70])


@pytest.mark.parametrize(
    "flags", ["-c best", "-c fast -f smart", "-c fast -b 16", "-c fast -b 256"]
)
def test_flips_in_several_chunks_of_an_e01_heal_and_are_named(tmp_path, flags):
    case = acquired(tmp_path, flags)
    places = {3: 20, 4: 700, 40: -8, LAST: 300}  # a Huffman header, a neighbour, ends
    flips = {flip(chunk_of(case, number), at) for number, at in places.items()}
    report = heal(case)
    assert named(report) <= flips | {(str(case.image), None, None)}
    assert len(named(report) & flips) >= 3
    assert {s for e in report.explained for s in range(e.first, e.first + e.count)} == sectors_of(
        report.healed
    )


@each_codec
def test_flips_in_an_aff4_heal_and_are_named(tmp_path, codec):
    case = sealed(write_aff4([tmp_path / "disk.aff4"], MEDIA, METHODS[codec]), inside=True)
    flips = {flip(chunk_of(case, number), at) for number, at in {5: 40, 6: 3000, 50: -7}.items()}
    found = named(heal(case))
    assert found <= flips | {(str(case.image), None, None)}
    assert found & flips


def test_a_flip_in_a_later_segment_is_named_by_that_file(tmp_path):
    case = acquired(tmp_path, "-c fast -S 1MiB", random.Random(2).randbytes(MIB) + TEXT)
    file, byte, bit = flip(chunk_of(case, 80), 2000)
    assert file.endswith(".E02")
    report = heal(case)
    assert named(report) == {(file, byte, bit)}
    assert explanation_lines(report) == [
        f"one bit differs in the container file disk.E02, at byte {byte:,} (bit {bit})"
    ]


def test_a_flip_in_a_stored_block_is_no_bit_flip_at_an_offset_of_the_image(tmp_path):
    case = acquired(tmp_path, "-c fast -f smart")
    place = flip(chunk_of(case, NOISE), 20_000)
    assert named(heal(case)) == {place}


@pytest.mark.parametrize("at", [0, 1, -1])
def test_a_flip_in_the_zlib_frame_changes_no_sector(tmp_path, at):
    case = acquired(tmp_path)
    flip(chunk_of(case, 7), at)
    report = heal(case)
    assert report.container_damage and not report.healed


def test_a_place_is_named_only_if_no_other_flip_gives_the_same_bytes(tmp_path):
    media = b"ab" * CHUNK
    case = acquired(tmp_path, "-c best", media)
    chunk, outcomes = chunk_of(case, 0), set()

    def mends(stored, number):
        flipped = bytearray(stored)
        flipped[number // 8] ^= 1 << number % 8
        out = bytearray(CHUNK)
        return ZLIB.decode_into(flipped, memoryview(out)) == CHUNK and out == media[:CHUNK]

    for at in range(2, len(chunk.stored), 5):
        place = flip(chunk, at, at % 8)
        stored = chunk_of(case, 0).stored
        cures = sum(mends(stored, number) for number in range(8 * len(stored)))
        if found := named(heal(case)):
            assert found == {place if cures == 1 else (chunk.file, None, None)}
            outcomes.add(cures == 1)
        put(chunk.file, chunk.position, chunk.stored)
    assert outcomes == {True, False}


@pytest.mark.parametrize("settings", [{"digest_parity": False}, {"mode": "direct"}])
def test_flips_in_neighbours_heal_without_their_digests(tmp_path, settings):
    case = acquired(tmp_path, "-c fast -b 16", TEXT[: 4 * CHUNK], wide_parity=0, **settings)
    with Evidence.open(*map(str, case.paths)) as evidence:
        chunks = [evidence.source.stored_chunk(offset) for offset in (8192, 16384)]
    flips = {flip(chunk, 30) for chunk in chunks}
    assert named(heal(case)) <= flips | {(str(case.image), None, None)}


def test_a_flip_in_a_blank_chunk_is_named_though_its_content_could_be_guessed(tmp_path):
    media = TEXT[:CHUNK] + b"\xff" * CHUNK
    case = sealed(write_aff4([tmp_path / "disk.aff4"], media, METHODS[LZ4]), media, inside=True)
    place = flip(chunk_of(case, 1), 7, 0)
    assert named(heal(case)) == {place}


def test_a_cell_stands_in_for_the_checksum_that_snappy_lacks(tmp_path):
    image = write_aff4([tmp_path / "disk.aff4"], TEXT[: 4 * CHUNK])
    case = sealed(image, TEXT[: 4 * CHUNK], inside=True, digest_parity=False)
    place = flip(chunk_of(case, 1), -20)
    assert named(heal(case)) == {place}


def test_a_read_heals_without_a_scan_and_scrub_calls_the_image_healable(tmp_path):
    case = acquired(tmp_path)
    flip(chunk_of(case, 9), -400)
    with gffs.open(*case.paths, heal=True) as image:
        image.seek(9 * CHUNK)
        assert image.read(CHUNK) == MEDIA[9 * CHUNK : 10 * CHUNK]
    assert [row["status"] for row in result("scrub", tmp_path, code=1)["images"]] == ["healable"]


def test_overwritten_chunks_use_up_a_budget_and_stay_in_quarantine(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "_LEAST_THOROUGH_BUDGET", 1 << 26)
    tries, real = [0], search.Variants._go_on

    def counting(*arguments):
        tries[0] += 1
        return real(*arguments)

    monkeypatch.setattr(search.Variants, "_go_on", counting)
    case = acquired(tmp_path)
    for chunk in [chunk_of(case, number) for number in range(10, 50)]:
        put(chunk.file, chunk.position + 3000, zlib.compress(chunk.stored)[100:200])
    report = repaired(case, search=True)
    assert report.quarantined.sectors > 1000 and not named(report)
    assert 0 < tries[0] < 200_000  # of some 3 million


def test_a_read_heals_a_chunk_whose_digests_the_parity_cannot_give(tmp_path):
    case = acquired(tmp_path, media=TEXT[: 8 * CHUNK], wide_parity=0)
    flip(chunk_of(case, 2), 700)
    with gffs.open(*case.paths, heal=True) as image:
        assert image.read() == case.original


def test_a_flip_in_an_ex01_heals(tmp_path):
    """No packaged tool writes an Ex01, so a public one of zeros gets another second chunk."""
    image = shutil.copyfile(corpus("ex01/zeros_128s_compressed.Ex01"), tmp_path / "disk.Ex01")
    content = b"The board met on Monday and agreed to the offshore transfer.".ljust(CHUNK, b".")
    (tmp_path / "raw.dd").write_bytes(media := bytes(CHUNK) + content)
    case = replace(sealed(tmp_path / "raw.dd", media), image=image)
    room = chunk_of(case, 1)
    put(image, room.position, zlib.compress(content, 9).ljust(len(room.stored), b"\0"))
    assert not heal(case).healed
    place = flip(chunk_of(case, 1), 40)
    assert named(heal(case)) == {place}


def test_no_bit_of_the_image_is_blamed_when_a_replica_heals_a_broken_chunk(tmp_path):
    case = acquired(tmp_path, "-c fast -f smart")
    (replica := tmp_path / "replica.dd").write_bytes(MEDIA)
    for at in (5_000, 20_000):
        flip(chunk_of(case, NOISE), at)
    report = repaired(case, replicas=[replica], search=True)
    assert report.healed.sectors == 2 and not report.explained
