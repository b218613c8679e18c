"""The disk inside an AFF4 image."""

import os
import random
import shutil
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from gffs.sources.aff4 import member_streams
from gffs.sources.aff4.source import Aff4Source
from scripts.aff4_writer import CODECS, write_aff4, write_zip_segment
from tests.heal.clinic import differing, put, zeroed
from tests.lab import MIB, SECTOR, corpus, refusal, run, sectors_of
from tests.sources.aff4.edits import rezipped, with_statement


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    generator, image = random.Random(1), tmp_path_factory.mktemp("raw") / "raw.dd"
    words = b"".join(b"%d " % generator.randrange(99) for _ in range(MIB))[:MIB]
    image.write_bytes(words + generator.randbytes(MIB) + words[::-1] + bytes(1536))
    gffs.seal(image)
    return image


@pytest.mark.parametrize(
    ("name", "sha1", "unacquired"),
    [
        ("Base-Linear", "7d3d27f667f95f7ec5b9d32121622c0f4b60b48d", 0),
        ("Base-Linear-ReadError", "67e245a640e2784ead30c1ff1a3f8d237b58310f", 2 * MIB),
    ],
)
def test_the_reference_images_give_their_sha1_and_their_unread_sectors(
    tmp_path, name, sha1, unacquired
):
    image = shutil.copyfile(corpus(f"aff4/{name}.aff4"), tmp_path / "image.aff4")
    assert "--inside" in run("seal", image, tmp_path / "as a file").stderr
    assert gffs.seal(image, inside=True, digests="sha1").digests == {"sha1": sha1}
    report = gffs.verify(image)
    assert (report.verdict, report.unacquired.sectors * SECTOR) == ("intact", unacquired)
    os.truncate(image, image.stat().st_size - 3000)  # the directory, and a part of the description
    assert "cut short" in refusal("seal", image, "--inside", "--force")
    report = gffs.verify(image)
    assert report.verdict == "intact" and report.container_damage


@pytest.mark.parametrize("volumes", [1, 3])
@pytest.mark.parametrize("method", CODECS)
def test_every_codec_and_a_striped_set_give_the_seal_of_the_disk(raw, tmp_path, method, volumes):
    paths = [tmp_path / f"disk_{number}.aff4" for number in range(volumes)]
    write_aff4(paths, raw.read_bytes(), method)
    assert gffs.seal(paths[-1], inside=True).seal == gffs.verify(raw).seal
    if volumes > 1:
        paths[0].unlink()
        assert "other volumes" in refusal("seal", paths[-1], "--inside", "--force")
        missing = sectors_of(gffs.verify(paths[-1]).quarantined, "missing")
        assert missing == {s for s in range(6147) if s // 64 % 3 == 0}


def test_a_damaged_chunk_or_entry_of_an_index_costs_that_chunk(raw, tmp_path):
    image = write_aff4([tmp_path / "disk.aff4"], raw.read_bytes())
    with zipfile.ZipFile(image) as volume:
        starts = [each.header_offset + 30 + len(each.filename) for each in volume.infolist()]
    put(image, starts[1], b"\xff" * 8)
    put(image, starts[4] + 12, b"\xff" * 8)
    report = gffs.verify(image, f"{raw}.gffs")
    assert sectors_of(report.quarantined) == {*range(64), *range(17 * 64, 18 * 64)}
    assert "checksum" in refusal("seal", image, "--inside")


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_an_image_that_is_one_zip_member_is_read(raw, tmp_path, compression):
    media = raw.read_bytes()
    image = write_zip_segment(tmp_path / "disk.aff4", media, compression)
    assert gffs.seal(image, inside=True).seal == gffs.verify(raw).seal
    by_comment = rezipped(image, tmp_path / "b.aff4", "container.description", lambda _: None)
    assert gffs.seal(by_comment, inside=True).seal == gffs.verify(raw).seal
    os.truncate(image, image.stat().st_size * 9 // 10)
    assert "cut short" in refusal("seal", image, "--inside", "--force")
    missing = sectors_of(gffs.verify(image).quarantined, "missing")
    assert min(missing) * SECTOR > 2 * MIB and missing == set(range(min(missing), 6147))


def test_a_deflated_member_is_read_in_any_order(tmp_path, monkeypatch):
    monkeypatch.setattr(member_streams, "_BLOCK", 1000)
    generator = random.Random(1)
    media = b"".join(generator.randbytes(500) + bytes(n % 3000) for n in range(2000))
    image = write_zip_segment(tmp_path / "disk.aff4", media, zipfile.ZIP_DEFLATED)
    source = Aff4Source(str(image))
    for at in (len(media) - 5000, *generator.sample(range(len(media) - 5000), 300), 0):
        assert source.read(at, 5000) == media[at : at + 5000]


def test_the_size_and_the_hash_stated_for_one_zip_member_are_compared(tmp_path):
    image = tmp_path / "disk.aff4"
    write_zip_segment(image, bytes(2048), zipfile.ZIP_STORED, "aff4:size 1024;")
    assert "2,048 bytes, not the stated 1,024" in refusal("seal", image, "--inside")
    write_zip_segment(image, bytes(2048), zipfile.ZIP_STORED, f'aff4:hash "{"0" * 32}"^^aff4:MD5;')
    assert "md5" in refusal("seal", image, "--inside", code=1)


@pytest.mark.parametrize(
    ("target", "statement", "cause"),
    [
        ("aff4://stream-0", "<aff4://stream-0> a aff4:EncryptedStream .", "is encrypted"),
        ("aff4://other", "<aff4://other> a aff4:Hologram .", "Schema#Hologram"),
        ("http://aff4.org/Schema#Noise", "", "symbolic stream"),
        ("file:///disk.dd", "", "no part of an AFF4 volume"),
    ],
)
def test_a_stream_of_an_unknown_form_is_refused_by_name(tmp_path, target, statement, cause):
    image = with_statement(write_aff4([tmp_path / "disk.aff4"], bytes(MIB)), statement)
    rezipped(image, image, "/idx", lambda _: target)
    assert cause in refusal("seal", image, "--inside")


def test_an_unknown_zip_method_or_size_is_refused_by_name(tmp_path):
    image = write_zip_segment(tmp_path / "disk.aff4", bytes(MIB), zipfile.ZIP_BZIP2)
    assert "compressed with bzip2" in refusal("seal", image, "--inside")
    unsized = b"@prefix aff4: <http://aff4.org/Schema#> . <aff4://stream-0> a aff4:Image ."
    rezipped(write_aff4([image], bytes(MIB)), image, ".turtle", lambda _: unsized)
    assert "no stated size" in refusal("seal", image, "--inside")


@settings(max_examples=60)
@given(st.integers(0, 1 << 30), st.sampled_from([None, zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED]))
def test_no_damage_yields_a_wrong_byte_or_an_error_that_is_not_ours(raw, seed, compression):
    generator, media = random.Random(seed), raw.read_bytes()
    if compression is None:
        image = write_aff4([raw.with_name("disk.aff4")], media, hashes=["md5"])
    else:
        image = write_zip_segment(raw.with_name("disk.aff4"), media, compression)
    size = image.stat().st_size
    at = size - 1 - generator.randrange(generator.choice([3000, size - 100]))
    os.truncate(image, at) if generator.random() < 0.2 else put(image, at, generator.randbytes(1))
    try:
        with gffs.open(image, f"{raw}.gffs", zero_fill=True) as opened:
            served, lost = opened.read(), sectors_of(opened.report().quarantined)
    except gffs.InputError:
        return
    assert not differing(served, zeroed(media, lost))
