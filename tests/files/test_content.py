"""Where in a file the damage lies."""

import os

import pytest

from tests.lab import SECTOR, tool
from tests.volumes import disks
from tests.volumes.disks import FILES, filling
from tests.volumes.examiner import Case, by_path, contents, kinds, ranges, zero_filled

LARGE, LETTER = FILES["large.bin"], FILES["docs/letter.txt"]


def test_a_sector_of_the_corpus_file_is_placed_within_it(case):
    listing = case("fatfs/fat16.img").listing(80)
    (file,) = listing.files
    assert (file.path, file.inode, file.stream, file.deleted) == ("/long.txt", 5, None, False)
    assert ranges(file) == [(6 * SECTOR, SECTOR)]
    assert (file.volume.partition, file.volume.filesystem) == (None, "fat16")
    assert [(area.kind, area.files) for area in listing.areas] == [("content", (0,))]


@pytest.mark.parametrize("name", ["ext2", "fat12", "fat-4k", "exfat", "ntfs", "joliet"])
def test_content_and_slack_are_told_apart(name, case):
    case = case(name)
    data = FILES["many/a rather long name 7.txt"]
    last = case.sector_of(data[1024:])
    listing = case.listing(case.sector_of(LARGE[204_800:][:64]), last, last + 1)
    files = by_path(listing)
    assert ranges(files["/large.bin"]) == [(204_800, SECTOR)]
    small = files["/many/a rather long name 7.txt"]
    assert (ranges(small), small.slack, small.metadata) == ([(1024, 476)], True, False)
    assert sorted(kinds(listing)) == ["content", "content", "slack"]
    assert (len(files), listing.incomplete) == (2, ())


@pytest.mark.parametrize("name", ["ext2", "ext4", "ntfs"])
def test_each_hard_link_is_listed_and_holes_keep_their_place(name, case):
    case = case(name)
    files = by_path(case.listing(case.sector_of(LETTER[:64]), case.sector_of(filling(11, 4096))))
    assert files.keys() == {"/docs/letter.txt", "/link.txt", "/holes.bin"}
    assert files["/link.txt"].inode == files["/docs/letter.txt"].inode
    assert ranges(files["/holes.bin"]) == [(11 * 65536, SECTOR)]


@pytest.mark.parametrize("sector_size", [1024, 65536])
def test_larger_sectors_name_every_file_in_them(sector_size, case):
    case = case("fat16", sector_size=sector_size)
    listing = case.listing(case.sector_of(LARGE[150_016:][:64]), case.sector_of(LETTER[-100:]))
    before, after = contents(case.original), contents(zero_filled(case))
    lost = {
        path: after.get(path, b"").count(0) for path in before if after.get(path) != before[path]
    }
    found = {path: file.damaged_bytes for path, file in by_path(listing).items()}
    assert found["/large.bin"] == lost["/large.bin"] >= sector_size
    assert listing.incomplete or found == lost


def test_an_alternate_stream_is_named(case):
    case = case("ntfs")
    (file,) = case.listing(case.sector_of(filling("hidden", 7000)[1024:1100])).files
    assert (file.path, file.stream, file.size) == ("/large.bin", "hidden", 7000)
    assert ranges(file) == [(1024, SECTOR)]


def test_one_sector_spoils_its_whole_compression_unit(case):
    case = case("ntfs")
    address = tool("ifind", "-n", "packed/words.txt", case.original).stdout.decode().strip()
    record = tool("istat", case.original, address).stdout.decode()
    clusters = [int(message) for message in record.split("init_size")[-1].split()[2:]]
    (file,) = case.listing(clusters[16] * 8 + 1).files
    assert (file.path, ranges(file)) == ("/packed/words.txt", [(65536, 65536)])


def test_resident_data_is_placed_within_its_record(case):
    case, data = case("ntfs"), FILES["almost-a-record.txt"]
    start = case.original.read_bytes().index(data[:32])
    listing = case.listing(start // SECTOR + 1)
    kept = -start % SECTOR
    file = by_path(listing)["/almost-a-record.txt"]
    assert (ranges(file), file.metadata, file.deleted) == ([(kept, 600 - kept)], True, False)
    assert kinds(listing) == ["content"]


def test_resident_data_is_lost_with_the_head_of_its_record(case):
    case = case("ntfs")
    listing = case.listing(case.sector_of(FILES["tiny.txt"][:32]))
    file = by_path(listing)["/tiny.txt"]
    assert (file.size, ranges(file), file.metadata) == (100, [(0, 100)], True)
    assert "master file table" in listing.incomplete[0]


@pytest.mark.parametrize(
    ("name", "path", "data"),
    [
        ("ext2", "/docs/deep/down/secret.bin", FILES["docs/deep/down/secret.bin"]),
        ("ntfs", "/docs/deleted.bin", filling("deleted", 6000)),
    ],
    ids=["ext2", "ntfs"],
)
def test_a_deleted_file_is_listed_in_unallocated_space(name, path, data, case):
    case = case(name)
    listing = case.listing(case.sector_of(data[512:600]))
    (file,) = listing.files
    assert (file.path, file.deleted, ranges(file)) == (path, True, [(512, SECTOR)])
    assert (kinds(listing), listing.incomplete) == (["unallocated"], ())


def test_a_deleted_fat_file_is_listed(case):
    case = case("fat12")
    (file,) = case.listing(case.original.read_bytes().rindex(LETTER[:64]) // SECTOR).files
    assert (file.path, file.deleted) == ("/docs/deleted letter.txt", True)


def test_a_file_without_a_name_is_listed_as_an_orphan(tmp_path):
    tree = disks.plant(tmp_path / "tree", {"gone.txt": LETTER})
    image = disks.ext(tmp_path / "a.img", tree=tree, commands=["unlink gone.txt"])
    image.write_bytes(image.read_bytes().replace(b"gone.txt", bytes(8)))
    case = Case(image, tmp_path)
    (file,) = case.listing(case.sector_of(LETTER[:64])).files
    assert file.path.startswith("/$OrphanFiles/OrphanFile-")
    assert (file.deleted, ranges(file)) == (False, [(0, SECTOR)])


def test_a_block_of_extended_attributes_belongs_to_its_file(tmp_path):
    value = "0123456789" * 60
    case = Case(
        disks.ext(tmp_path / "a.img", commands=[f"ea_set tiny.txt user.a {value}"]), tmp_path
    )
    listing = case.listing(case.sector_of(value.encode()))
    assert [(f.path, f.metadata, f.damaged) for f in listing.files] == [("/tiny.txt", True, ())]
    assert (kinds(listing), listing.incomplete) == (["metadata"], ())


def test_hostile_names_come_through_as_they_are(tmp_path):
    names = [b"<script>&\"'", b"=1+1", b"\x1b[2Jclear", b"two\nlines", b"caf\xe9\xff", b"{}%s"]
    files = {os.fsdecode(name + b"/" + name): filling(name, 700) for name in names}
    case = Case(disks.ext(tmp_path / "a.img", tree=disks.plant(tmp_path / "tree", files)), tmp_path)
    listing = case.listing(*(case.sector_of(data) for data in files.values()))
    assert by_path(listing).keys() == {f"/{name}" for name in files}

    directory = case.original.read_bytes().rindex(b"\x1b[2Jclear") // SECTOR
    (reason,) = case.listing(directory).incomplete
    assert reason.isprintable()
