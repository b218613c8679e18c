"""Whatever happens to the parser, there is a listing."""

import dataclasses
import sys

import pytest

import gffs
from gffs.proof.runs import Run, Runs
from gffs.volumes import list_files, require_parser
from gffs.volumes.affected import supervisor
from gffs.volumes.affected.listing_builder import ListingBuilder
from gffs.volumes.affected.protocol import Message
from gffs.volumes.child import start
from gffs.volumes.listing import Listing
from tests.lab import SECTOR, damage
from tests.volumes.disks import FILES
from tests.volumes.examiner import kinds

FAULTY_CHILD = """
import os, signal, time
from gffs.volumes.affected import parser

find_owners = parser.find_owners

def faulty(system):
    if system.name == "fat12":
        {}
    find_owners(system)

parser.find_owners = faulty
parser.main()
"""


def run_out_of_patience_at(filesystem, monkeypatch):
    """Only silence in this file system is timed, so the others may take as long as they need."""
    take, usual = ListingBuilder.take, supervisor.HANG_SECONDS

    def watching(builder, message, values):
        if message is Message.VOLUME:
            monkeypatch.setattr(supervisor, "HANG_SECONDS", 0.1 if filesystem in values else usual)
        take(builder, message, values)

    def patient_again(words):
        monkeypatch.setattr(supervisor, "HANG_SECONDS", usual)
        return start(words)

    monkeypatch.setattr(ListingBuilder, "take", watching)
    monkeypatch.setattr(supervisor, "start", patient_again)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("os.kill(os.getpid(), signal.SIGSEGV)", "crashed (Segmentation fault)"),
        ("os.kill(os.getpid(), signal.SIGKILL)", "crashed (Killed)"),
        ("os._exit(0)", "ended early"),
        ("time.sleep(600)", "made no progress"),
        ("while True: system.region.read(0, 1 << 20)", "reads in a loop"),
        ("raise MemoryError", "failed on its file system (MemoryError)"),
        ("system.region.messages.send('file', 1)", "makes no sense"),
    ],
    ids=["crash", "killed", "exit", "hang", "loop", "exception", "nonsense"],
)
def test_a_failure_in_one_volume_leaves_the_others_listed(fault, reason, case, monkeypatch):
    monkeypatch.setattr(supervisor, "COMMAND", [sys.executable, "-c", FAULTY_CHILD.format(fault)])
    if "sleep" in fault:
        run_out_of_patience_at("fat12", monkeypatch)
    case = case("dos")
    data, head = case.original.read_bytes(), FILES["large.bin"][:SECTOR]
    listing = case.listing(*(data.index(head, at << 20) // SECTOR for at in (1, 13, 25)))
    assert [file.volume.filesystem for file in listing.files] == ["ext4", "ntfs"]
    assert kinds(listing) == ["content", "unknown", "content"]
    assert listing.areas[1].volume.filesystem == "fat12"
    assert listing.incomplete[0].startswith("Partition 6")
    assert reason in listing.incomplete[0]


def test_a_parser_that_cannot_start_is_a_reason(case, monkeypatch, tmp_path):
    monkeypatch.setattr(supervisor, "COMMAND", [str(tmp_path / "no-python")])
    listing = case("fatfs/fat16.img").listing(80)
    assert (listing.files, kinds(listing)) == ((), ["unknown"])
    assert "could not be started" in listing.incomplete[0]


def test_an_intact_report_needs_no_parser(case):
    case = case("fatfs/fat16.img")
    assert list_files(gffs.verify(case.image, case.matrix), "gone", "gone") == Listing()


def test_an_image_that_is_only_partly_checked_has_no_complete_list(case):
    case = case("fatfs/fat16.img")
    report = dataclasses.replace(gffs.verify(case.image, case.matrix), checked=256)
    assert "256 of 5,000" in list_files(report, "gone", None).incomplete[0]


def test_bytes_that_changed_after_the_report_are_not_parsed(case):
    case = case("fatfs/fat16.img")
    case.listing(80)
    case.image.write_bytes(case.image.read_bytes().replace(b"LONG    TXT", b"FAKE    TXT"))
    listing = list_files(case.report, str(case.image), str(case.matrix))
    assert not any("fake" in file.path.lower() for file in listing.files)
    assert "sector 41 is not quarantined in the report" in " ".join(listing.incomplete)


def test_a_matrix_that_was_swapped_after_the_report_is_refused(case):
    case = case("fatfs/fat16.img")
    case.listing(80)
    gffs.seal(case.image, case.matrix, force=True)
    listing = list_files(case.report, str(case.image), str(case.matrix))
    assert (listing.files, kinds(listing)) == ((), ["unknown"])
    assert "not the expected" in listing.incomplete[0]


def test_modules_in_the_working_directory_are_not_imported(case, monkeypatch, tmp_path):
    (tmp_path / "pytsk3.py").write_text("raise SystemExit(9)")
    monkeypatch.chdir(tmp_path)
    assert [file.path for file in case("fatfs/fat16.img").listing(80).files] == ["/long.txt"]


def test_thousands_of_runs_are_each_placed(case):
    case = case("fat32")
    sectors = range(4000, 64_000, 2)
    runs = Runs.of(Run(sector, 1, "corrupt") for sector in sectors)
    report = dataclasses.replace(gffs.verify(case.image, case.matrix), quarantined=runs)
    damage(case.image, sectors)
    listing = list_files(report, str(case.image), None)
    assert [(area.first, area.kind) for area in listing.areas] == [
        (s, "unallocated") for s in sectors
    ]


def test_a_missing_parser_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pytsk3", None)
    with pytest.raises(gffs.InputError, match=r"gffs\[files\]"):
        require_parser()
