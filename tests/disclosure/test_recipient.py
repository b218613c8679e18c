"""The commands of someone who has only a disclosure and its seal."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

import gffs
from gffs.disclosure.layout import Contents, Part
from tests.disclosure.making import disclose_sectors
from tests.lab import SECTOR, failing_sectors, flip, refusal, require, result, run, sectors_of
from tests.servers import NO_PROXY, http_server
from tests.test_golden import ORIGINAL, SEALS, SECOND, image_for

MATRIX = SECOND / "sections.gffs"
TRUST = {"--trust": SECOND / "intake.pub", "--tsa-ca": SECOND / "authority.pem"}
WITHHELD = set(range(41)) - {3, 4, 5, 9, 40}
STATEMENT = "This is only a part of the sealed image: 5 of its 41 sectors"


@pytest.fixture
def part(tmp_path):
    path, image = tmp_path / "part.gffs", image_for("", tmp_path)
    disclose_sectors(image, MATRIX, path, [(3, 6), (9, 10), (40, 41)])
    image.unlink()
    return path


@contextmanager
def mounted(part, *flags):
    require(os.path.exists("/dev/fuse") and shutil.which("fusermount3"), "FUSE")
    (folder := part.with_name("mount")).mkdir()
    served = result("mount", part, folder, *flags)
    try:
        assert served["disclosure"]["statement"].startswith(STATEMENT)
        yield Path(served["path"])
        run("unmount", folder)
    finally:
        subprocess.run(["fusermount3", "-uzq", folder], check=False)


def test_the_signature_and_the_stamp_travel_inside(part):
    flags = [word for pair in TRUST.items() for word in pair]
    report = result("verify", part, "--no-cache", "--expect-seal", SEALS["default.gffs"], *flags)
    assert (report["verdict"], report["authenticated_by"]) == ("partial", ["seal", "signature"])
    assert report["time_stamp"]["checked"]
    assert "seal" in refusal("info", part, "--expect-seal", "0" * 64, code=3)


@pytest.mark.parametrize(
    ("which", "flag"), [(Part.SIGNATURES, "--trust"), (Part.TIME_STAMP, "--tsa-ca")]
)
def test_an_altered_signature_or_stamp_is_not_trusted(part, which, flag):
    contents = Contents.unpack(part.read_bytes()[:512])
    for at in contents.copies(which):
        flip(part, at + contents.lengths[which] - 20)
    assert part.name in refusal("verify", part, flag, TRUST[flag], code=3)


def test_a_change_is_exit_1_and_a_bare_list_comes_with_the_statement(part):
    flip(part, part.read_bytes().index(ORIGINAL[4 * SECTOR :][:32]))
    done = run("verify", part, "--format", "badblocks", code=1)
    assert done.stdout == "4\n"
    assert done.stderr.startswith(f"gffs: warning: {STATEMENT}")


def test_a_lazy_mount_refuses_just_the_withheld_sectors_and_logs_them_so(part):
    with mounted(part, "--lazy", "--log", log := part.with_name("log")) as image:
        assert image.name == "part.dd"
        assert "only 0 of 5 disclosed sectors" in run("audit", image.parent).stdout
        with open(image, "rb", buffering=0) as file:
            failing = failing_sectors(lambda *at: os.pread(file.fileno(), *at), ORIGINAL)
        assert failing == WITHHELD
        status = json.loads((image.parent / "audit/status.json").read_text())
        assert (status["verdict"], status["checked"], status["quarantined"]) == ("partial", 5, [])
        assert (image.parent / "audit/quarantine.map").read_text().startswith(f"# {STATEMENT}")
    first, *reads, last = map(json.loads, log.read_text().splitlines())
    assert first["disclosure"] == last["disclosure"] == status["disclosure"]
    assert sectors_of([run for read in reads for run in read["runs"]], "withheld") == WITHHELD


def test_zeros_served_for_withheld_sectors_are_reported_and_are_no_damage(part):
    with mounted(part, "--zero-fill") as image:
        data, report = image.read_bytes(), result("audit", image.parent)
    assert data[: 6 * SECTOR] == bytes(3 * SECTOR) + ORIGINAL[3 * SECTOR : 6 * SECTOR]
    assert (sectors_of(report["zero_filled"], "withheld"), report["quarantined"]) == (WITHHELD, [])


def test_it_is_verified_at_a_url(part):
    with http_server(part.parent) as server:
        assert run("verify", server.url(part.name), env=NO_PROXY).stdout.startswith(STATEMENT)


@pytest.mark.parametrize(
    "words",
    [
        ("repair", "-o", "new"),
        ("repair", MATRIX, "-o", "new"),
        ("protect", "new"),
        ("protect", MATRIX, "new"),
        ("extract", "new", "--heal"),
    ],
    ids=lambda words: f"{words[0]}-{len(words)}",
)
def test_what_needs_the_image_refuses_a_disclosure(part, words):
    assert "it is a disclosure" in refusal(words[0], part, *words[1:], cwd=part.parent)
    assert os.listdir(part.parent) == [part.name]


def test_a_disclosure_that_was_sealed_as_a_file_can_be_protected(part):
    gffs.seal(part, matrix := part.with_name("own"))
    assert result("protect", part, matrix, part.with_name("parity"))["size"] == part.stat().st_size


def test_a_scrub_names_a_disclosure_and_does_not_count_it_as_an_image(part):
    gffs.seal(image_for("", part.parent))
    shutil.copy(part, part.with_name("other.dd"))
    done = run("scrub", part.parent, "--format", "json")
    summary = json.loads(done.stdout)
    assert [Path(each["image"]).name for each in summary["images"]] == ["image.dd"]
    assert {Path(name).name for name in summary["other_files"]} == {"other.dd", part.name}
    assert done.stderr.count("is a disclosure, which a scrub does not check") == 2


@pytest.mark.parametrize("command", ["mount", "extract"])
def test_a_forgotten_folder_is_asked_for_and_the_matrix_is_left_alone(tmp_path, command):
    image, matrix = image_for("", tmp_path), Path(shutil.copy(MATRIX, tmp_path / "matrix"))
    force = ["--force"] if command == "extract" else []
    assert "Missing argument 'DIR'" in run(command, image, matrix, *force, code=2).stderr
    assert matrix.read_bytes() == MATRIX.read_bytes()
    assert "IMAGE [MATRIX] DIR\n" in run(command, "--help").stdout
