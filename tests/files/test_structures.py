"""Damage to what leads to the files: the list says so, and keeps what can still be known."""

import re

import pytest

from tests.lab import MIB, SECTOR, random_image, tool
from tests.volumes import disks
from tests.volumes.disks import FILES, filling
from tests.volumes.examiner import Case, by_path, kinds, ranges, sleuth

LARGE, LETTER = FILES["large.bin"], FILES["docs/letter.txt"]
KOELN = FILES["docs/Grüße aus Köln.txt"]


def debugfs(case, command):
    return tool("debugfs", "-R", command, case.original).stdout.decode()


def reasons(listing):
    return " ".join(listing.incomplete)


def test_a_lost_inode_is_named_through_its_directory(case):
    case = case("ext4")
    block, offset = re.search(
        r"block (\d+), offset (\w+)", debugfs(case, "imap large.bin")
    ).groups()
    listing = case.listing((int(block) * 1024 + int(offset, 16)) // SECTOR)
    file = by_path(listing)["/large.bin"]
    assert (file.metadata, file.deleted) == (True, False)
    assert "inode table" in reasons(listing)


@pytest.mark.parametrize(
    ("name", "path", "label"), [("ext2", "large.bin", "IND"), ("ext4", "holes.bin", "ETB0")]
)
def test_a_lost_map_of_blocks_names_its_file(name, path, label, case):
    case = case(name)
    block = re.search(rf"\({label}\):(\d+)", debugfs(case, f"stat {path}"))[1]
    listing = case.listing(2 * int(block))
    assert [(file.path, file.metadata) for file in listing.files] == [(f"/{path}", True)]
    assert f"where /{path} lies" in reasons(listing)
    assert kinds(listing) == ["metadata"]


def test_a_file_in_a_lost_ext_directory_is_found_without_its_name(case):
    case = case("ext4")
    directory = 2 * int(debugfs(case, "blocks docs"))
    listing = case.listing(directory, case.sector_of(KOELN[:64]))
    orphan, docs = listing.files
    assert (docs.path, ranges(docs)) == ("/docs", [(0, SECTOR)])
    assert (orphan.path, orphan.size) == (f"/$OrphanFiles/OrphanFile-{orphan.inode}", len(KOELN))
    assert "the directory /docs " in reasons(listing)


def test_a_file_in_a_lost_ntfs_directory_keeps_its_path(case):
    case = case("ntfs")
    path = "many/a rather long name 7.txt"
    inode = sleuth("ifind", "-n", "many", case.original).strip()
    index = sleuth("istat", case.original, inode).split("$INDEX_ALLOCATION")[1].splitlines()[1]
    listing = case.listing(8 * int(index.split()[0]) + 1, case.sector_of(FILES[path]))
    assert by_path(listing).keys() == {"/many", f"/{path}"}
    assert "the directory /many " in reasons(listing)


def test_a_lost_extension_record_names_its_file(case):
    case = case("ntfs")
    listing = case.listing(case.sector_of("s11".encode("utf-16-le") + b"\0\0\x21") // 2 * 2)
    assert any(file.path == "/streams.txt" and file.metadata for file in listing.files)


def test_content_behind_a_lost_fat_directory_is_unknown(case):
    case = case("fat12")
    listing = case.listing(case.sector_of(b"LETTER  TXT"), case.sector_of(KOELN[:64]))
    assert sorted(kinds(listing)) == ["metadata", "unknown"]
    assert "the directory /docs " in reasons(listing)
    assert "no file was found for 512 bytes" in reasons(listing)


def test_the_second_fat_stands_in_for_the_first(case):
    case = case("fat16")
    table = int(re.search(r"FAT 0: (\d+)", sleuth("fsstat", case.original))[1])
    listing = case.listing(table, case.sector_of(LARGE[299_008:]))
    file = by_path(listing)["/large.bin"]
    assert (file.metadata, file.deleted, ranges(file)) == (True, False, [(299_008, SECTOR)])
    assert "file allocation table" in reasons(listing)


def test_a_lost_bitmap_makes_no_file_deleted_and_no_space_free(case):
    case = case("ext4")
    groups = tool("dumpe2fs", case.original).stdout.decode()
    bitmaps = [2 * int(block) for block in re.findall(r"bitmap at (\d+)", groups)[:2]]
    listing = case.listing(*bitmaps, case.sector_of(KOELN[:64]), 8000)
    assert [(f.path, f.deleted) for f in listing.files] == [("/docs/Grüße aus Köln.txt", False)]
    assert listing.areas[-1].kind == "unknown"


@pytest.mark.parametrize(
    ("name", "header"), [("ext4", 2), ("fat32", 0), ("exfat", 0), ("ntfs", 0), ("ntfs", 32)]
)
def test_a_copy_stands_in_for_a_lost_header(name, header, case):
    case = case(name)
    listing = case.listing(header, case.sector_of(LARGE[:64]))
    assert ranges(by_path(listing)["/large.bin"]) == [(0, SECTOR)]
    assert "quarantined sectors in its" in reasons(listing)


@pytest.mark.parametrize(
    ("name", "sector", "reason"),
    [
        ("fat12", 0, "no file system is recognised"),
        ("dfvfs/iso9660.raw", 84, "quarantined sectors in its path tables"),
        ("dfvfs/hfsplus.raw", 1488, "/$CatalogFile has quarantined sectors"),
        ("dfvfs/hfsplus.raw", 2, "volume header"),
    ],
)
def test_a_lost_file_system_is_told(name, sector, reason, case):
    assert reason in reasons(case(name).listing(sector))


def test_damage_in_an_unknown_file_system_is_not_called_harmless(tmp_path):
    listing = Case(random_image(tmp_path / "noise", MIB), tmp_path).listing(1000)
    assert (listing.files, kinds(listing)) == ((), ["unknown"])
    assert "no file system that gffs can read" in reasons(listing)


def test_a_journal_matters_only_if_it_is_still_to_be_replayed(tmp_path):
    found = []
    for name, commands in ("clean", []), ("dirty", ["feature needs_recovery"]):
        (tmp_path / name).mkdir()
        case = Case(disks.ext(tmp_path / name / "a.img", commands=commands), tmp_path / name)
        listing = case.listing(2 * int(debugfs(case, "bmap <8> 5")))
        found.append((listing.files, kinds(listing), len(listing.incomplete)))
    assert found == [((), ["metadata"], 0), ((), ["metadata"], 1)]


def test_many_lost_directories_are_counted(tmp_path):
    files = {f"folder{number}/name{number:02}": filling(number, 10) for number in range(25)}
    case = Case(disks.ext(tmp_path / "a.img", tree=disks.plant(tmp_path / "tree", files)), tmp_path)
    listing = case.listing(*(case.sector_of(b"name%02d" % number) for number in range(25)))
    assert len(listing.files) == 25
    assert len(listing.incomplete) == 11
    assert "in 15 more cases" in listing.incomplete[-1]


def test_the_end_of_a_shortened_image_is_listed(case):
    case = case("fat12")
    with open(case.image, "r+b") as file:
        file.truncate(case.sector_of(LARGE[204_800:][:64]) * SECTOR)
    offset, length = ranges(by_path(case.listing())["/large.bin"])[-1]
    assert offset <= 204_800 and offset + length == len(LARGE)
