import errno
import hashlib
import os
import random
import shutil
import sys

import pytest

import gffs
from gffs.sources.detect.images import open_image
from tests.lab import MIB, SECTOR, corpus, flip, random_image, refusal, result, sectors_of, tool

CHUNK = 64 * SECTOR
CELL = 256  # sectors


@pytest.fixture(scope="module")
def acquired(tmp_path_factory):
    """A raw image with a short last chunk, its matrix, and its E01 in five segments."""
    folder = tmp_path_factory.mktemp("acquired")
    gffs.seal(random_image(folder / "disk.dd", 4 * MIB + 3 * SECTOR), folder / "matrix")
    tool("ewfacquire", "-u", "-q", "-S", "1MiB", "-t", "disk", "disk.dd", cwd=folder)
    return folder


@pytest.fixture
def folder(acquired, tmp_path):
    return shutil.copytree(acquired, tmp_path / "copy")


def held_by(segment, media):
    """The sectors whose bytes lie in an uncompressed segment."""
    content = segment.read_bytes()
    chunks = [at for at in range(0, len(media), CHUNK) if media[at : at + 32] in content]
    return set(range(chunks[0] // SECTOR, min(chunks[-1] + CHUNK, len(media)) // SECTOR))


@pytest.mark.parametrize(
    ("forms", "md5"),
    [
        (
            ["dfvfs/ext2.E01", "dfvfs/ext2.split.E02", "dfvfs/ext2.splitraw.000"],
            "196066add11fb71c4c49cf1bb50d6d24",
        ),
        (
            ["pytsk/tsk_volume_system.raw", "plaso/image-split.E01"],
            "38ea5af8a80e16e46c095c9110242fc0",
        ),
        (["ex01/zeros_128s_compressed.Ex01"], hashlib.md5(bytes(128 * SECTOR)).hexdigest()),
    ],
)
def test_every_form_of_a_disk_has_one_seal_and_its_published_md5(tmp_path, forms, md5):
    matrices = [tmp_path / str(number) for number in range(len(forms))]
    seals = [gffs.seal(corpus(f), m, digests="md5") for f, m in zip(forms, matrices, strict=True)]
    assert {(sealed.seal, sealed.digests["md5"]) for sealed in seals} == {(seals[0].seal, md5)}
    assert {gffs.verify(corpus(form), matrices[-1]).verdict for form in forms} == {"intact"}


def test_the_stored_hash_is_noted_but_leaves_the_seal_alone(folder):
    sealed = result("seal", folder / "disk.E03")
    assert sealed["seal"] == result("info", folder / "matrix")["seal"]
    assert "md5" in sealed["notes"]["acquisition"].lower()
    report = result("verify", folder / "disk.E05")
    assert report["source"] == "EWF container in 5 segments, disk.E01 to disk.E05"


def test_a_flipped_byte_in_a_chunk_is_quarantined_and_never_served(folder):
    media, sector = (folder / "disk.dd").read_bytes(), 2500
    segment = folder / "disk.E02"
    flip(segment, segment.read_bytes().index(media[sector * SECTOR :][:32]))
    bad = sectors_of(gffs.verify(segment, folder / "matrix").quarantined)
    assert bad == {sector}
    with gffs.open(segment, folder / "matrix") as image:
        assert image.read(min(bad) * SECTOR) == media[: min(bad) * SECTOR]
        image.seek(sector * SECTOR)
        with pytest.raises(OSError, match=rf"Errno {errno.EIO}\b"):
            image.read(1)
    line = refusal("seal", segment, code=1)
    assert hashlib.md5(media).hexdigest() in line
    assert not (folder / "disk.E01.gffs").exists()


def test_no_flipped_byte_of_a_compressed_container_changes_what_is_served(tmp_path):
    original = corpus("dfvfs/ext2.E01")
    gffs.seal(original, tmp_path / "matrix")
    with gffs.open(original, tmp_path / "matrix") as image:
        media = image.read()
    verdicts = set()
    for offset in range(9, original.stat().st_size, 601):
        flip(shutil.copyfile(original, tmp_path / "disk.E01"), offset)
        try:
            with gffs.open(tmp_path / "disk.E01", tmp_path / "matrix", zero_fill=True) as image:
                served, report = image.read(), image.report()
        except gffs.InputError:
            continue
        expected = bytearray(media)
        for sector in sectors_of(report.quarantined):
            expected[sector * SECTOR : (sector + 1) * SECTOR] = bytes(SECTOR)
        assert served == expected
        verdicts.add(report.verdict)
    assert "damaged" in verdicts


def check_missing(image, lost):
    """So long a run leaves in doubt the sectors that share a cell with its ends, but no others."""
    quarantined = gffs.verify(image, image.parent / "matrix").quarantined
    assert sectors_of(quarantined, "missing") == lost
    suspect = sectors_of(quarantined, "suspect")
    assert sectors_of(quarantined) == lost | suspect
    assert {sector // CELL for sector in suspect} <= {min(lost) // CELL, max(lost) // CELL}


@pytest.mark.parametrize("left", [None, 0, 40, 50_000])
@pytest.mark.parametrize("number", [1, 3, 5])
def test_a_lost_or_short_segment_shifts_nothing(folder, number, left):
    segment, named = folder / f"disk.E0{number}", folder / "disk.E02"
    lost = held_by(segment, (folder / "disk.dd").read_bytes())
    segment.unlink() if left is None else os.truncate(segment, left)
    if left == 50_000:  # one chunk is whole, and most of the next
        survivors = set(sorted(lost)[:64])
        quarantined = gffs.verify(named, folder / "matrix").quarantined
        assert not survivors & sectors_of(quarantined, "missing")
        return
    check_missing(named, lost)
    with pytest.raises(gffs.InputError, match=rf"E0{number}: this segment.* (missing|cut short)"):
        gffs.seal(named)


@pytest.mark.parametrize(
    "flags", ["-c none", "-c fast", "-c best -b 16", "-c fast -f ftk", "-f encase5", "-f smart"]
)
def test_any_range_of_any_flavour_of_container_is_the_media(tmp_path, flags):
    generator = random.Random(3)
    media = generator.randbytes(MIB + 7 * SECTOR) + bytes(MIB) + b"text" * 5 * SECTOR
    (tmp_path / "raw.dd").write_bytes(media)
    tool("ewfacquire", "-u", "-S", "1MiB", *flags.split(), "-t", "disk", "raw.dd", cwd=tmp_path)
    with open_image(str(min(tmp_path.glob("disk.*")))) as source:
        assert source.read(0, source.size) == media
        for _ in range(50):
            start, stop = sorted(generator.randrange(len(media)) for _ in "ab")
            assert source.read(start, stop - start) == media[start:stop]


def test_segments_go_on_past_e99(tmp_path):
    with open(tmp_path / "disk.dd", "wb") as file:
        file.write(b"start")
        file.truncate(99 * MIB)
    tool("ewfacquire", "-u", "-q", "-S", "1MiB", "-t", "disk", "disk.dd", cwd=tmp_path)
    gffs.seal(tmp_path / "disk.dd", digests="none")
    assert gffs.verify(tmp_path / "disk.EAB", tmp_path / "disk.dd.gffs").verdict == "intact"


def test_a_container_is_known_by_its_content_under_any_name(tmp_path):
    renamed = shutil.copyfile(corpus("dfvfs/ext2.E01"), tmp_path / "exhibit.img")
    assert gffs.seal(renamed).size == 4 * MIB


def test_only_an_ex01_needs_the_extra_and_the_message_gives_the_command(acquired, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyewf", None)
    assert gffs.verify(acquired / "disk.E01", acquired / "matrix").verdict == "intact"
    with pytest.raises(gffs.InputError, match=r"\.Ex01.*pip install 'gffs\[ewf\]'"):
        gffs.verify(corpus("ex01/zeros_128s_compressed.Ex01"), acquired / "matrix")
