"""A report states only what was shown."""

import hashlib
import json
import random
import time

import pytest

import gffs
from gffs.audit.formats import FORMATS, render
from gffs.files.listing import Listing
from gffs.matrix.notes import now
from gffs.proof.claims import acquisition_digests
from tests.lab import MIB, SECTOR, Case, damage, flip, random_image, result, run, sectors_of, tool

KEPT = 300 * SECTOR  # one span and part of another


def sealed(folder, content):
    (folder / "image.dd").write_bytes(content)
    return Case.sealed(folder, folder / "image.dd")


def words(*arguments, **options):
    done = run(*arguments, **options)
    return " ".join((done.stdout + done.stderr).split())


@pytest.mark.parametrize(("kept", "rest"), [(KEPT, "zeros"), (KEPT, "pattern"), (MIB, "random")])
def test_unique_data_in_place_shows_that_it_is_the_sealed_image(tmp_path, kept, rest):
    case = sealed(tmp_path, random.Random(1).randbytes(9 * MIB))
    size = 9 * MIB - kept
    others = {
        "zeros": bytes(size),
        "pattern": b"\xf6" * size,
        "random": random.Random(2).randbytes(size),
    }
    case.image.write_bytes(others[rest] + case.original[size:])
    report = gffs.verify(*case.paths)
    assert report.verdict == "damaged" and not report.likely_other_image


def test_two_disks_with_the_same_tables_and_erased_space_are_still_strangers(tmp_path):
    def disk(seed):
        own, common = random.Random(seed), random.Random(0).randbytes(256 << 10)
        return own.randbytes(MIB) + common + b"\xff" * MIB + own.randbytes(7 * MIB)

    case = sealed(tmp_path, disk(1))
    case.image.write_bytes(disk(2))
    assert gffs.verify(*case.paths).likely_other_image


def test_a_lazy_mount_takes_back_another_image_once_it_reads_unique_data(tmp_path):
    image = random_image(tmp_path / "image.dd", 68 * MIB)
    case = Case.sealed(tmp_path, image, digests=())
    image.write_bytes(random.Random(2).randbytes(66 * MIB) + case.original[66 * MIB :])
    with case.mounted("--lazy") as served, open(served, "rb", buffering=0) as file:
        assert result("audit", case.folder, code=1)["likely_other_image"]
        file.seek(67 * MIB)
        assert file.read(4096) == case.original[67 * MIB :][:4096]
        assert not result("audit", case.folder, code=1)["likely_other_image"]


def test_the_times_cover_a_change_that_is_found_after_all_was_checked(case):
    with case.mounted("--zero-fill") as served:
        for _ in range(2):  # the second read gets the same zeros again
            time.sleep(1.1)
            before = now()
            damage(case.image, [5])
            served.read_bytes()
            status = json.loads((case.folder / "audit/status.json").read_text())
            assert status["read_until"] >= before
            assert sectors_of(status["zero_filled"]) == {5}


@pytest.fixture
def rescued(tmp_path):
    """A case whose sectors 8 to 15 are listed as unacquired."""
    (tmp_path / "map").write_text("0 + 1\n0 4096 +\n4096 4096 -\n8192 1040384 +\n")
    return Case.sealed(tmp_path, random_image(tmp_path / "image.dd", MIB), mapfile=tmp_path / "map")


def test_zeros_in_place_of_refused_filler_are_listed_and_are_no_damage(rescued):
    with gffs.open(*rescued.paths, zero_fill=True, refuse_unacquired=True) as image:
        assert image.pread(8 * SECTOR, 4096) == bytes(4096)
        assert list(image.report().zero_filled) == [gffs.Run(8, 8, "unacquired")]
    with rescued.mounted("--zero-fill", "--refuse-unacquired") as served:
        served.read_bytes()
        report = result("audit", rescued.folder)
    assert sectors_of(report["zero_filled"], "unacquired") == set(range(8, 16))
    assert (report["verdict"], report["quarantined"]) == ("intact", [])


def test_filler_that_has_changed_is_not_counted_as_sealed(rescued):
    damage(rescued.image, [9])
    assert "7 sectors as sealed" in words("verify", *rescued.paths, code=1)


def test_only_a_trusted_signature_vouches_for_the_unacquired_sectors(rescued):
    by_seal = gffs.verify(*rescued.paths, expect_seal=rescued.seal)
    assert by_seal.to_dict()["unvouched"] == ["notes", "unacquired"]
    for name in ("text", "html", "dfxml", "mapfile"):
        assert "vouches for that list" in " ".join("".join(render(name, by_seal)).split())
    assert "vouches for that list" in words("verify", *rescued.paths, "--format", "csv")
    assert "unacquired sectors stand outside the seal" in words("info", rescued.matrix)

    key = rescued.folder / "examiner"
    run("keygen", key)
    run("sign", rescued.matrix, "--key", key)
    signed = gffs.verify(*rescued.paths, trust=f"{key}.pub")
    assert signed.unvouched == []
    for name in FORMATS:
        assert "vouches" not in "".join(render(name, signed))


def test_an_acquisition_hash_is_said_to_match_only_when_it_was_computed(tmp_path):
    raw, image = random_image(tmp_path / "raw", MIB), tmp_path / "disk.E01"
    tool("ewfacquire", "-u", "-q", "-t", tmp_path / "disk", "-c", "none", raw)
    gffs.seal(image)
    md5 = hashlib.md5(raw.read_bytes()).hexdigest()
    for command in (["verify", image], ["info", f"{image}.gffs"]):
        assert f"{md5} matched the hash stored in its container at sealing (not" in words(*command)
    assert "(matches the acquisition hash)" in words("verify", image, "--digest", "md5")
    flip(image, MIB // 2)
    assert "(DIFFERS from the acquisition hash)" in words("verify", image, "--digest=md5", code=1)
    [digest] = gffs.verify(image, digests="md5").to_dict()["acquisition_digests"]
    assert (digest["value"], digest["matches_now"]) == (md5, False)


def test_the_acquisition_note_is_read_whatever_its_log_is_called():
    note = "md5 AB matches the log a; b.txt; sha1 cd matches the hash stored in its container"
    found = acquisition_digests(note, {"md5": "ab"})
    assert [(each.origin, each.matches_now) for each in found] == [
        ("the log a; b.txt", True),
        ("the hash stored in its container", None),
    ]
    assert acquisition_digests("anything else", {}) == []


def test_a_partial_check_does_not_say_that_no_file_is_affected(case):
    with gffs.open(*case.paths) as image:
        text = "".join(render("text", image.report(), Listing()))
    assert "No file is affected" not in text and "found so far" in text
