"""The hashes that an AFF4 image stores."""

import hashlib
import random
import re
import struct
import warnings
import zipfile

import pytest

import gffs
from scripts.aff4_writer import CHUNK, write_aff4
from tests.lab import corpus, refusal, run
from tests.sources.aff4.edits import rezipped, with_statement

MEDIA = random.Random(1).randbytes(40 * CHUNK + 1536)
REFERENCE = "aff4/Base-Linear.aff4"


def seal_without_warning(image, matrix):
    with warnings.catch_warnings():
        warnings.simplefilter("error", gffs.GffsWarning)
        return gffs.seal(image, matrix, inside=True, digests=())


def flipped(data, at=5):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize("name", [REFERENCE, "aff4/Base-Linear-ReadError.aff4"])
def test_every_hash_of_the_reference_images_is_checked_and_matches(tmp_path, name):
    seal_without_warning(corpus(name), tmp_path / "m")
    assert not gffs.verify(corpus(name), tmp_path / "m").container_damage


def test_a_changed_chunk_in_a_sound_zip_file_is_not_sealed(tmp_path):
    with zipfile.ZipFile(corpus(REFERENCE)) as volume:
        index = volume.read(next(name for name in volume.namelist() if name.endswith(".index")))
    rows = enumerate(struct.iter_unpack("<QI", index))
    number, at = next((number, at) for number, (at, length) in rows if length == CHUNK)
    image = rezipped(corpus(REFERENCE), tmp_path / "a.aff4", "/00000000", lambda d: flipped(d, at))
    line = refusal("seal", image, tmp_path / "m", "--inside", code=1)
    assert f"chunk at byte {number * CHUNK:,} " in line and not (tmp_path / "m").exists()


@pytest.mark.parametrize(
    ("member", "named"),
    [
        (".blockHash.sha1", "blockhash.sha1"),
        (".index", "imageStreamIndexHash"),
        ("/map", "mapPointHash"),
        ("/mapPath", "mapPathHash"),
    ],
)
def test_a_changed_member_fails_its_hash(tmp_path, member, named):
    image = rezipped(corpus(REFERENCE), tmp_path / "a.aff4", member, flipped)
    with pytest.raises(gffs.DamageError, match=named):
        gffs.seal(image, inside=True)


@pytest.mark.parametrize(
    ("before", "after", "named"),
    [
        ("mapHash +", "", "mapHash"),
        ("mapIdxHash +", "", "mapIdxHash"),
        ("blockMapHash +", "", "blockMapHash"),
        ("", r"\^\^aff4:blockMapHashSHA512", "blockMapHashSHA512"),
        ("", r"\^\^aff4:MD5", "MD5"),
        ("", r"\^\^aff4:SHA1", "SHA1"),
    ],
)
def test_each_stated_hash_is_compared(tmp_path, before, after, named):
    def edit(turtle):
        pattern = f'({before}")\\w\\w(\\w+"{after})'
        return re.sub(pattern, r"\g<1>00\2", turtle.decode()).encode()

    image = rezipped(corpus(REFERENCE), tmp_path / "a.aff4", ".turtle", edit)
    with pytest.raises(gffs.DamageError, match=named):
        gffs.seal(image, inside=True)


@pytest.mark.parametrize("volumes", [1, 3])
def test_many_bevies_and_a_striped_set_are_checked_in_every_volume(tmp_path, volumes):
    paths = [tmp_path / f"disk_{number}.aff4" for number in range(volumes)]
    write_aff4(paths, MEDIA, bevy=4, hashes=["md5", "sha256", "sha512", "blake2b"])
    seal_without_warning(paths[0], tmp_path / "m")
    rezipped(paths[-1], paths[-1], "/00000002", flipped)
    with pytest.raises(
        gffs.DamageError, match=f"byte {8 * CHUNK:,} of aff4://stream-{volumes - 1}"
    ):
        gffs.seal(paths[0], inside=True)


def test_verify_reports_block_hashes_that_changed_while_the_sectors_did_not(tmp_path):
    image = write_aff4([tmp_path / "a.aff4"], MEDIA, hashes=["sha1"])
    gffs.seal(image, inside=True)
    rezipped(image, image, "00000001.blockHash.sha1", flipped)
    report = gffs.verify(image)
    assert report.verdict == "intact"
    assert any("blockhash.sha1" in flaw.problem for flaw in report.container_damage)


@pytest.mark.parametrize("subject", ["disk", "map-0", "stream-0"])
@pytest.mark.parametrize("algorithm", ["sha256", "blake2b"])
def test_a_linear_hash_is_compared_wherever_it_is_stated(tmp_path, subject, algorithm):
    def stating(data):
        value = f'"{hashlib.new(algorithm, data).hexdigest()}"^^aff4:{algorithm.upper()}'
        image = write_aff4([tmp_path / "a.aff4"], MEDIA)
        return with_statement(image, f"<aff4://{subject}> aff4:hash {value} .")

    seal_without_warning(stating(MEDIA), tmp_path / "m")
    with pytest.raises(gffs.DamageError, match=f"(?i){algorithm}"):
        gffs.seal(stating(b"other"), inside=True)


def test_a_hash_that_cannot_be_computed_is_named(tmp_path):
    image = write_aff4([tmp_path / "a.aff4"], MEDIA)
    with_statement(image, '<aff4://disk> aff4:hash "00"^^aff4:Whirlpool .')
    with_statement(image, '<aff4://stream-0> aff4:imageStreamHash "00"^^aff4:SHA512 .')
    with zipfile.ZipFile(image, "a") as volume:
        volume.writestr("aff4%3A%2F%2Fstream-0/00000000.blockHash.tiger", bytes(24))
    said = run("seal", image, "--inside").stderr
    assert "block hashes (tiger), hash (Whirlpool), imageStreamHash (SHA512)" in said
