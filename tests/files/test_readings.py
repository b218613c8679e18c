"""Space is free only if no reading of the disk claims it."""

import os

import pytest

from tests.lab import MIB, tool
from tests.volumes import disks
from tests.volumes.examiner import Case, by_path, kinds

MARKED = disks.FILES["docs/letter.txt"][:64]


def put(path, offset, data):
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), data, offset)


def listed(disk, folder, content=MARKED):
    case = Case(disk, folder)
    return case.listing(case.sector_of(content))


def table(path, script):
    tool("sfdisk", "--no-reread", "--no-tell-kernel", disks.blank(path, 25 * MIB), input=script)
    return path


@pytest.mark.parametrize("lost", ["nothing", "the first copy"])
@pytest.mark.parametrize("owner", ["mbr", "gpt"])
def test_an_mbr_over_a_gpt_is_read_both_ways(image, tmp_path, lost, owner):
    disk = table(tmp_path / "disk", b"label: gpt\n4098,20480\n")
    put(disk, 0, table(tmp_path / "mbr", b"label: dos\n26626,20480\n").read_bytes()[:512])
    if lost != "nothing":
        put(disk, 512, bytes(33 * 512))
    put(disk, (26626 if owner == "mbr" else 4098) * 512, image("ext4").read_bytes())
    assert "/docs/letter.txt" in by_path(listed(disk, tmp_path))


def test_a_file_system_that_no_table_names_is_read(image, tmp_path):
    disk = table(tmp_path / "disk", b"label: dos\n2048,2048\n")
    put(disk, 7 * MIB, image("ext4").read_bytes())
    assert "/docs/letter.txt" in by_path(listed(disk, tmp_path))


def test_remains_that_cannot_be_read_are_named(tmp_path):
    disk = table(tmp_path / "disk", b"label: dos\n2048,2048\n")
    put(disk, 7 * MIB, b"LUKS\xba\xbe")
    put(disk, 9 * MIB, MARKED)
    listing = listed(disk, tmp_path)
    assert kinds(listing) == ["unknown"] and "LUKS" in " ".join(listing.incomplete)


def test_each_session_of_a_disc_is_read_and_no_file_is_listed_twice(tmp_path):
    disc, later = disks.iso(tmp_path / "disc", "-R", "-J"), disks.filling("later", 9000)
    tree = disks.plant(tmp_path / "more", {"later.txt": later})
    session = tool("genisoimage", "-quiet", "-R", "-J", "-C", "0,3000", "-M", disc, tree).stdout
    put(disc, 3000 * 2048, session)
    case = Case(disc, tmp_path)
    listing = case.listing(case.sector_of(later[:64]), case.sector_of(disks.FILES["tiny.txt"]))
    assert [file.path for file in listing.files] == ["/later.txt", "/tiny.txt"]


def test_a_second_file_system_on_a_disc_is_named(tmp_path):
    tree = disks.plant(tmp_path / "tree", {"a.txt": b"a", "letter.txt": MARKED})
    tool(
        "genisoimage",
        "-quiet",
        "-hfs",
        "-hide",
        "letter.txt",
        "-o",
        disc := tmp_path / "disc",
        tree,
    )
    listing = listed(disc, tmp_path)
    assert kinds(listing) == ["unknown"] and "HFS" in " ".join(listing.incomplete)
