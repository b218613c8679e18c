"""Files as released versions wrote them. They are never made anew: a new format gets a folder."""

import hashlib
import os

import pytest

import gffs
from gffs.codes import Combinatorial, Gfiic
from tests.disclosure.checking import run_script
from tests.lab import MIB, ROOT, damage, result, sectors_of

GOLDEN = ROOT / "tests" / "golden" / "1"
ORIGINAL = hashlib.shake_128(b"gffs").digest(40 * 512 + 300)
SEALS = {name: seal for seal, name in map(str.split, (GOLDEN / "seals").read_text().splitlines())}
SETTINGS = {
    "default.gffs": {},
    "combinatorial.gffs": {"code": Combinatorial(7, 3), "digests": "md5,sha1,sha512"},
    "direct.gffs": {"code": Gfiic(9, 2, 2), "mode": "direct", "hash": "sha512"},
    "bare.gffs": {"code": Gfiic(5, 3, 1), "sector_size": 1024, "digest_parity": False},
    "stripes.gffs": {"code": Gfiic(16, 2, 1), "sector_size": 65536, "digests": "none"},
}


def image_for(name, folder):
    """The matrix of two stripes has the original behind 256 MiB of zeros."""
    with open(folder / "image.dd", "wb") as file:
        os.pwrite(file.fileno(), ORIGINAL, 256 * MIB if name == "stripes.gffs" else 0)
    return folder / "image.dd"


@pytest.mark.parametrize("name", SETTINGS)
def test_a_matrix_proves_its_image_and_names_a_changed_sector(name, tmp_path):
    image = image_for(name, tmp_path)
    report = gffs.verify(image, GOLDEN / name, expect_seal=SEALS[name])
    assert (report.verdict, report.matrix_damaged) == ("intact", False)
    damage(image, [last := report.sectors - 1], report.sector_size)
    assert sectors_of(gffs.verify(image, GOLDEN / name).quarantined) == {last}


@pytest.mark.parametrize("name", SETTINGS)
def test_the_same_image_and_settings_still_give_the_same_seal(name, tmp_path):
    assert gffs.seal(image_for(name, tmp_path), **SETTINGS[name]).seal == SEALS[name]


def test_digest_parity_clears_the_suspects(tmp_path):
    damage(image := image_for("", tmp_path), [0, 1])
    assert sectors_of(gffs.verify(image, GOLDEN / "combinatorial.gffs").quarantined) == {0, 1}


@pytest.mark.parametrize("key", ["first.pub", "second.pub"])
def test_each_signature_vouches_for_the_matrix_and_its_case(key):
    info = result("info", GOLDEN / "default.gffs", "--trust", GOLDEN / key)
    assert [(each["name"], each["valid"]) for each in info["signers"]] == [
        ("Intake", True),
        ("Archive", True),
    ]
    assert (info["notes"]["case"], info["notes"]["note"]) == ("golden", "Größe")


def test_parity_heals(tmp_path):
    damage(image := image_for("", tmp_path), [3, 17, 40])
    with gffs.open(image, GOLDEN / "default.gffs", parity=GOLDEN / "parity") as healed:
        assert healed.read() == ORIGINAL
        assert sectors_of(healed.report().healed) == {3, 17, 40}


@pytest.mark.parametrize("kind", ["share", "secret"])
@pytest.mark.parametrize("numbers", ["12", "31", "23"])
def test_any_two_shares_give_the_image_the_matrix_and_the_signatures(kind, numbers, tmp_path):
    shares = [GOLDEN / f"{kind}-{number}" for number in numbers]
    outputs = "-o", tmp_path / "image.dd", "--matrix", tmp_path / "default.gffs"
    assert result("gather", *shares, *outputs, "--check-all")["damaged_shares"] == []
    assert (tmp_path / "image.dd").read_bytes() == ORIGINAL
    for name in ("default.gffs", "default.gffs.sig"):
        assert (tmp_path / name).read_bytes() == (GOLDEN / name).read_bytes()


SECOND = GOLDEN.with_name("2")


def test_a_matrix_with_sections_keeps_its_seal_its_filler_its_signature_and_its_stamp(tmp_path):
    trust = {"trust": SECOND / "intake.pub", "tsa_ca": SECOND / "authority.pem"}
    image = image_for("", tmp_path)
    report = gffs.verify(
        image, SECOND / "sections.gffs", expect_seal=SEALS["default.gffs"], **trust
    )
    assert report.verdict == "intact" and not report.matrix_damaged
    assert report.time_stamp.checked
    assert sectors_of(report.unacquired) == {8, 9, 10}


def test_wide_parity_clears_the_suspects(tmp_path):
    image, changed = tmp_path / "image.dd", set(range(0, 1024, 3))
    image.write_bytes(hashlib.shake_128(b"gffs").digest(1024 * 512))
    damage(image, changed)
    assert sectors_of(gffs.verify(image, SECOND / "wide.gffs").quarantined) == changed
    image.write_bytes(hashlib.shake_128(b"gffs").digest(1024 * 512))
    gffs.seal(image, wide_parity=0)
    damage(image, changed)
    assert sectors_of(gffs.verify(image).quarantined) > changed


def test_parity_of_format_2_heals(tmp_path):
    damage(image := image_for("", tmp_path), [3, 17, 40])
    assert (SECOND / "parity").read_bytes()[8] == 2
    with gffs.open(image, GOLDEN / "default.gffs", parity=SECOND / "parity") as healed:
        assert healed.read() == ORIGINAL


def test_shares_give_back_the_time_stamp(tmp_path):
    outputs = "-o", tmp_path / "image.dd", "--matrix", tmp_path / "sections.gffs"
    result("gather", SECOND / "share-2", SECOND / "share-1", *outputs)
    assert (tmp_path / "image.dd").read_bytes() == ORIGINAL
    for name in ("sections.gffs", "sections.gffs.sig", "sections.gffs.tsr"):
        assert (tmp_path / name).read_bytes() == (SECOND / name).read_bytes()


THIRD = GOLDEN.with_name("3")
MARKED = ORIGINAL[:1024] + bytes(512) + b"\xff" * 512 + ORIGINAL[2048:] + bytes(5 * MIB)
DISCLOSURES = {
    "signed.part": (ORIGINAL, SEALS["default.gffs"], {*range(6, 12), 40}),
    "marks.part": (MARKED, (THIRD / "seal").read_text().strip(), {1, 2, 3, *range(4096, 8192)}),
}


@pytest.mark.parametrize("name", DISCLOSURES)
def test_gffs_and_the_script_prove_the_same_sectors_of_a_disclosure(name, tmp_path):
    original, seal, disclosed = DISCLOSURES[name]
    expected = bytearray(len(original))
    for at in (512 * sector for sector in disclosed):
        expected[at : at + 512] = original[at : at + 512]
    report = gffs.verify(THIRD / name, expect_seal=seal)
    assert (report.verdict, report.container_damage) == ("partial", ())
    assert set(range(report.sectors)) - sectors_of(report.withheld) == disclosed
    with gffs.open(THIRD / name, zero_fill=True) as image:
        assert image.read() == expected
    assert run_script(THIRD / name, seal, tmp_path / "raw").returncode == 0
    assert (tmp_path / "raw").read_bytes() == expected


def test_a_disclosure_keeps_the_filler_the_signature_and_the_stamp_of_its_matrix():
    trust = {"trust": SECOND / "intake.pub", "tsa_ca": SECOND / "authority.pem"}
    report = gffs.verify(THIRD / "signed.part", **trust)
    assert report.time_stamp.checked
    assert sectors_of(report.unacquired) == {8, 9, 10}
