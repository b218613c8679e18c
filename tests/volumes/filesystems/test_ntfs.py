"""The NTFS reader against The Sleuth Kit's tools, and with parts of its structures unproven."""

import re

import pytest

from gffs.intervals import Intervals
from gffs.volumes.detect import open_stack
from gffs.volumes.device import Device
from gffs.volumes.errors import Unproven
from gffs.volumes.footprints import Role
from gffs.volumes.interface import Entry, Part
from gffs.volumes.options import VolumeOptions
from tests.lab import MIB, SECTOR, tool
from tests.volumes import disks
from tests.volumes.disks import FILES, filling
from tests.volumes.examiner import Case, block_size, by_path, ranges, sleuth

MFT = 32
"""The sector at which mkntfs starts the table."""


class Quarantined:
    """An image of which some sectors are unproven."""

    def __init__(self, data, sectors):
        self.data, self.lost = bytearray(data), Intervals.of((n, n + 1) for n in sectors)
        for number in sectors:
            self.data[number * SECTOR : (number + 1) * SECTOR] = bytes(SECTOR)

    def salvage(self, offset, length):
        lost = self.lost.scaled(SECTOR, -offset).cut(0, length)
        return bytes(self.data[offset : offset + length]), list(lost)


def opened(path, *sectors):
    size = path.stat().st_size
    device = Device(Quarantined(path.read_bytes(), sectors), [(0, 0, size)], size)
    return next(open_stack(Part("", device), VolumeOptions()))


def inode_of(path, name):
    return int(sleuth("ifind", "-n", name, path))


def by_inode(number):
    return Entry("", number, number)


def content(system, path, name):
    (entry,) = (each for each in system.entries(system.root.key) if each.name == name)
    stream, data = system.node(entry.key).content, path.read_bytes()
    return b"".join(data[at : at + length] for _, at, length in stream.extents())[: stream.size]


def clusters_by_istat(path, inode):
    rows = re.findall(r"^[\d ]+$", sleuth("istat", path, inode), re.M)
    return {int(number) for row in rows for number in row.split()} - {0}


def owned(footprint):
    """Without its records, which come first."""
    extents = (extent for each in footprint.allocations[1:] for extent in each.extents)
    return Intervals.of((at, at + length) for _, at, length in extents)


@pytest.mark.parametrize(
    ("name", "sector"), [("ntfs", 0), ("ntfs-4k", 0), ("ntfs", MFT), ("ntfs-4k", MFT + 1)]
)
def test_a_spare_copy_stands_in_for_the_boot_sector_and_for_record_0(name, sector, image):
    system = opened(image(name), sector).system
    assert content(system, image(name), "large.bin") == FILES["large.bin"]


def test_the_mirror_stands_in_for_records_1_to_3_and_no_further(image):
    system = opened(image("ntfs"), MFT + 2, MFT + 4, MFT + 6, MFT + 8).system
    for number in 1, 2, 3:
        assert system.node(number).content.size == len(tool("icat", image("ntfs"), number).stdout)
    with pytest.raises(Unproven):
        system.node(4)


def test_a_volume_that_has_lost_record_0_and_its_mirror_is_refused(image):
    mirror = re.search(r"MFT Mirror: (\d+)", sleuth("fsstat", image("ntfs")))[1]
    assert isinstance(opened(image("ntfs"), MFT, 8 * int(mirror)).problem, Unproven)


@pytest.mark.parametrize("name", ["ntfs", "ntfs-4k", "ntfs/testfs1"])
def test_the_structures_lie_where_the_sleuth_kit_finds_them(name, image):
    path = image(name)
    data, structures = path.read_bytes(), opened(path).system.structures()
    boot, table, spare = (b"".join(data[a:b] for a, b in each.places) for each in structures)
    assert table == tool("icat", path, 0).stdout
    assert boot == data[:SECTOR] and boot in spare


@pytest.mark.parametrize("name", ["large.bin", "holes.bin", "packed/words.txt", "many", "$Secure"])
def test_a_footprint_has_the_clusters_that_istat_shows(name, image):
    path = image("ntfs")
    footprint = opened(path).system.footprint(by_inode(inode := inode_of(path, name)), None)
    assert set(owned(footprint).units(block_size(path)).numbers()) == clusters_by_istat(path, inode)


@pytest.mark.parametrize("name", ["ntfs", "ntfs-4k", "ntfs/testfs1"])
def test_the_scan_misses_no_file_that_owns_damaged_bytes_and_skips_others(name, image):
    system = opened(image(name)).system
    inodes = {each.entry.inode for each in system.unlisted(set(), False)}
    for inode in inodes:
        for allocation in system.footprint(by_inode(inode), None).allocations:
            for _, at, length in allocation.extents[:3]:
                for byte in at, at + length - 1:
                    assert inode in system.worth_visiting(Intervals([byte], [byte + 1]))
    assert inode_of(image(name), "$UpCase") not in system.worth_visiting(Intervals())


def test_unlisted_records_are_those_of_ils_with_the_names_of_fls(image):
    path = image("ntfs")
    found = {each.entry.inode: each for each in opened(path).system.unlisted({5}, False)}
    pattern = r"^\S+ (\* )?(\d+)\S*:\t([^:\n]+)"
    names = re.findall(pattern, sleuth("fls", "-rp", path), re.M)
    expected = {(int(n), name.split("/")[-1], bool(star)) for star, n, name in names}
    named = {(n, each.entry.name, each.is_deleted) for n, each in found.items() if each.entry.name}
    assert named <= expected and 5 not in found
    records = sleuth("ils", "-a", path)
    in_use = {int(n) for n in re.findall(r"^(\d+)\|a\|.*\|[1-9]\d*\|\d+$", records, re.M)}
    assert in_use - found.keys() == {5, max(in_use)}  # The Sleuth Kit makes up the last one
    assert {12, 13, 14, 15} <= {n for n, each in found.items() if each.is_reserved}
    assert found[inode_of(path, "many/a rather long name 7.txt")].parent == inode_of(path, "many")


def test_a_run_list_that_is_partly_unproven_is_not_used(tmp_path):
    tool("mkfs.ntfs", "-FQq", "-c512", path := disks.blank(tmp_path / "a.img", 4 * MIB))
    with (
        disks.fuse(tmp_path / "mnt", "ntfs-3g", "-o", "no_detach", path) as root,
        open(root / "holes", "wb", buffering=0) as file,
    ):
        for number in range(60):
            file.seek(number * 8192)
            file.write(filling(number, SECTOR))
    entry = by_inode(inode_of(path, "holes"))
    assert owned(opened(path).system.footprint(entry, 5)).total == 60 * SECTOR
    system = opened(path, MFT + 2 * entry.inode + 1).system
    record, rest = system.footprint(entry, 5).allocations
    assert (record.role, rest.extents, rest.size) == (Role.RECORD, [], 59 * 8192 + SECTOR)
    with pytest.raises(Unproven):
        system.node(entry.key)


def test_the_unused_end_of_a_record_may_be_unproven(image):
    path = image("ntfs")
    inode = inode_of(path, "docs/deep/down/secret.bin")
    assert opened(path, MFT + 2 * inode + 1).system.node(inode).content.size == 20_000


def test_a_file_is_listed_without_the_records_of_the_root_and_of_the_bitmap(case):
    case = case("ntfs")
    listing = case.listing(MFT + 10, MFT + 12, case.sector_of(FILES["large.bin"][:64]))
    assert ranges(by_path(listing)["/large.bin"]) == [(0, SECTOR)]
    assert "master file table" in listing.incomplete[0]


def test_clusters_over_64_kib_are_listed_like_any_others(tmp_path):
    tool("mkfs.ntfs", "-FQq", "-c131072", path := disks.blank(tmp_path / "a.img", 8 * MIB))
    (tmp_path / "file").write_bytes(data := FILES["large.bin"])
    tool("ntfscp", path, tmp_path / "file", "file")
    case = Case(path, tmp_path)
    listing = case.listing(sector := case.sector_of(data[:64]), sector + 700)
    (file,) = listing.files
    assert (file.path, ranges(file), file.slack) == ("/file", [(0, SECTOR)], True)
    assert listing.incomplete == ()
