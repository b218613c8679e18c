"""`gffs disclose` with the matrices of each release, and the rules for its output."""

import os
import shutil

import pytest

import gffs
from tests.disclosure.making import disclose_sectors
from tests.lab import SECTOR, damage, refusal, result, run, sectors_of
from tests.test_golden import GOLDEN, ORIGINAL, SEALS, SECOND, image_for

MATRICES = [GOLDEN / name for name in SEALS] + [SECOND / "sections.gffs"]


@pytest.mark.parametrize("matrix", MATRICES, ids=lambda path: path.name)
def test_the_matrix_of_any_release_serves(matrix, tmp_path):
    image, sealed = image_for(matrix.name, tmp_path), SEALS.get(matrix.name, SEALS["default.gffs"])
    disclose_sectors(image, matrix, part := tmp_path / "part", [(0, 1 << 20)])
    with gffs.open(part, expect_seal=sealed) as opened:
        opened.seek(-len(ORIGINAL), os.SEEK_END)
        assert opened.read() == ORIGINAL
        assert not opened.report().container_damage


def test_quarantine_makes_it_incomplete_unless_parity_heals_it(tmp_path):
    damage(image := image_for("", tmp_path), [3])
    words = "disclose", image, GOLDEN / "default.gffs", "--all", "-o", (part := tmp_path / "part")
    assert result(*words, code=1)["quarantined"] == [{"first": 3, "count": 1}]
    text = run("verify", part, code=1).stdout
    assert "The disclosure is incomplete: 1 of 41 disclosed sectors is missing." in text
    run(*words, "--force", "--parity", GOLDEN / "parity")
    assert result("verify", part)["verdict"] == "intact"


def test_filler_stays_filler(tmp_path):
    part = tmp_path / "part"
    disclose_sectors(image_for("", tmp_path), SECOND / "sections.gffs", part, [(0, 10)])
    with gffs.open(part, refuse_unacquired=True) as opened:
        assert sectors_of(opened.report().unacquired) == {8, 9, 10}
        assert opened.read(8 * SECTOR) == ORIGINAL[: 8 * SECTOR]
        with pytest.raises(OSError):
            opened.read(SECTOR)


@pytest.mark.parametrize("target", ["image.dd", "default.gffs", "default.gffs.sig", "taken"])
def test_it_replaces_no_input_and_nothing_else_without_force(tmp_path, target):
    image, force = image_for("", tmp_path), [] if target == "taken" else ["--force"]
    for name in "default.gffs", "default.gffs.sig":
        shutil.copy(GOLDEN / name, tmp_path)
    (tmp_path / "taken").write_text("taken")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    words = image, "default.gffs", "--all", "-o", target, *force
    assert target in refusal("disclose", *words, cwd=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
