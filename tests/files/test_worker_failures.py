"""Whatever happens to the parser, there is a listing."""

import dataclasses
import sys

import pytest

import gffs
from gffs.errors import Outage
from gffs.files import require_parser
from gffs.files.affected.listing_builder import ListingBuilder
from gffs.files.affected.protocol import Message
from gffs.files.affected.request import list_affected
from gffs.files.listing import Listing
from gffs.files.worker import client
from gffs.proof.runs import Run, Runs
from gffs.volumes.options import VolumeOptions
from tests.lab import SECTOR, damage
from tests.volumes.disks import FILES
from tests.volumes.examiner import kinds, list_files

FAULTY_CHILD = """
import os, signal, time
from gffs.files.affected import survey
from gffs.files.worker import server

find_owners = survey.find_owners

def faulty(system, messages):
    if system.name == "fat12":
        {}
    return find_owners(system, messages)

survey.find_owners = faulty
server.main()
"""


def run_out_of_patience_at(filesystem, monkeypatch):
    """Only silence in this file system is timed, so the others may take as long as they need."""
    take, ask, workers = ListingBuilder.take, client.Worker.ask, []

    def watching(builder, message, values):
        if message is Message.VOLUME and filesystem in values:
            workers[-1]._patience = 0.1
        take(builder, message, values)

    def patient_again(worker, *question):
        worker._patience = 120
        workers.append(worker)
        return ask(worker, *question)

    monkeypatch.setattr(ListingBuilder, "take", watching)
    monkeypatch.setattr(client.Worker, "ask", patient_again)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("os.kill(os.getpid(), signal.SIGSEGV)", "crashed (Segmentation fault)"),
        ("os.kill(os.getpid(), signal.SIGKILL)", "was killed"),
        ("os._exit(0)", "ended early"),
        ("time.sleep(600)", "made no progress"),
        ("while True: messages._pipe._fetch(0, 1 << 20)", "made no progress"),
        ("raise MemoryError", "ran out of memory"),
        ("messages._pipe.add(['file', 1]); messages._pipe.flush()", "makes no sense"),
    ],
    ids=["crash", "killed", "exit", "hang", "loop", "exception", "nonsense"],
)
def test_a_failure_in_one_volume_leaves_the_others_listed(fault, reason, case, monkeypatch):
    monkeypatch.setattr(client, "COMMAND", [sys.executable, "-c", FAULTY_CHILD.format(fault)])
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
    monkeypatch.setattr(client, "COMMAND", [str(tmp_path / "no-python")])
    listing = case("fatfs/fat16.img").listing(80)
    assert (listing.files, kinds(listing)) == ((), ["unknown"])
    assert "could not be started" in listing.incomplete[0]


def test_an_intact_report_needs_no_parser(case):
    case = case("fatfs/fat16.img")
    assert list_affected(gffs.verify(case.image, case.matrix), None, VolumeOptions()) == Listing()


def test_an_image_that_is_only_partly_checked_has_no_complete_list(case):
    case = case("fatfs/fat16.img")
    report = dataclasses.replace(gffs.verify(case.image, case.matrix), checked=256)
    assert "256 of 5,000" in list_affected(report, None, VolumeOptions()).incomplete[0]


def test_bytes_that_changed_after_the_report_are_not_parsed(case):
    case = case("fatfs/fat16.img")
    case.listing(80)
    case.image.write_bytes(case.image.read_bytes().replace(b"LONG    TXT", b"FAKE    TXT"))
    listing = list_files(case.report, str(case.image), str(case.matrix))
    assert not any("fake" in file.path.lower() for file in listing.files)
    assert "sector 41 is not quarantined in the report" in " ".join(listing.incomplete)


def test_an_outage_is_told_and_never_called_quarantine(case):
    case = case("fatfs/fat16.img")
    case.listing(80)

    def offline(offset, length):
        raise Outage("the server is gone")

    listing = list_affected(case.report, offline, VolumeOptions())
    assert (listing.files, kinds(listing)) == ((), ["unknown"])
    assert listing.incomplete == ("The disk was not read to the end: the server is gone.",)


def test_modules_in_the_working_directory_are_not_imported(case, monkeypatch, tmp_path):
    (tmp_path / "numpy.py").write_text("raise SystemExit(9)")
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
    monkeypatch.setitem(sys.modules, "google_crc32c", None)
    with pytest.raises(gffs.InputError, match=r"gffs\[files\]"):
        require_parser()
