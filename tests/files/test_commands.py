"""`--files` on the command line and in a live mount."""

import shutil

import pytest

import gffs
from scripts.benchmarks.populated import populated_image
from tests.lab import SECTOR, corpus, damage, mounted, result
from tests.volumes.examiner import Case, list_files, ranges

LONG = {"path": "/long.txt", "inode": 5, "stream": None, "deleted": False, "damaged_bytes": 512}


def essentials(report):
    return [{key: file[key] for key in LONG} for file in report["files"]]


def test_verify_lists_the_file(case):
    case = case("fatfs/fat16.img")
    damage(case.image, [80])
    report = result("verify", case.image, case.matrix, "--files", code=1)
    assert (essentials(report), report["files_incomplete"]) == ([LONG], [])


def test_verify_keeps_the_sector_report_when_the_file_system_is_lost(case):
    case = case("fatfs/fat16.img")
    damage(case.image, [0])
    report = result("verify", case.image, case.matrix, "--files", code=1)
    assert report["quarantined"] == [{"first": 0, "count": 1, "reason": "corrupt"}]
    assert report["files_incomplete"]


@pytest.mark.parametrize("flags", [[], ["--zero-fill"]], ids=["refusing", "zero-fill"])
def test_audit_lists_the_file(flags, case, tmp_path):
    case = case("fatfs/fat16.img")
    damage(case.image, [80])
    with mounted(case.image, case.matrix, tmp_path / "mount", *flags):
        report = result("audit", tmp_path / "mount", "--files", code=1)
    assert (essentials(report), report["files_incomplete"]) == ([LONG], [])


def test_a_healed_directory_is_read_and_its_files_are_named(case, tmp_path):
    case = case("fatfs/fat16.img")
    damage(case.image, [41, 80])
    with mounted(case.image, case.matrix, tmp_path / "mount", "--replica", case.original):
        report = result("audit", tmp_path / "mount", "--files", code=1)
    file = next(file for file in report["files"] if file["path"] == "/long.txt")
    assert (file["damaged_bytes"], file["healed_bytes"], file["metadata"]) == (0, SECTOR, True)
    assert report["files_incomplete"] == []


def test_an_unexpected_refusal_costs_only_its_sector(case, tmp_path):
    case = case("fatfs/fat16.img")
    case.listing(80)
    damage(case.image, [90])
    with mounted(case.image, case.matrix, tmp_path / "mount") as served:
        listing = list_files(case.report, str(served), None)
    assert [file.path for file in listing.files] == ["/long.txt"]
    assert "sector 90 is not quarantined in the report" in listing.incomplete[0]


def test_files_are_listed_inside_a_container(tmp_path):
    raw = tmp_path / "raw.dd"
    raw.write_bytes(b"".join(corpus(f"dfvfs/ext2.splitraw.00{n}").read_bytes() for n in (0, 1)))
    sector = raw.read_bytes().index(b"place,user,password") // SECTOR
    damage(raw, [sector])
    gffs.seal(raw)
    image = shutil.copy(corpus("dfvfs/ext2.E01"), tmp_path)
    report = result("verify", image, f"{raw}.gffs", "--files", code=1)
    assert [file["path"] for file in report["files"]] == ["/passwords.txt"]


def test_the_benchmark_image_holds_its_files_in_nested_folders(tmp_path):
    populated_image(tmp_path / "a.img", 250)
    case = Case(tmp_path / "a.img", tmp_path)
    (file,) = case.listing(case.sector_of(b"000000249\n")).files
    assert (file.path, ranges(file)) == ("/case-0/box-2/file-249.txt", [(0, SECTOR)])
