"""The ext reader against e2fsprogs, and its backups standing in for what is lost."""

import re

import pytest

from gffs.intervals import Intervals
from gffs.volumes.detect import open_stack
from gffs.volumes.device import Device
from gffs.volumes.errors import Unproven
from gffs.volumes.interface import Part
from gffs.volumes.options import VolumeOptions
from tests.lab import SECTOR, tool
from tests.volumes import disks
from tests.volumes.disks import FILES
from tests.volumes.examiner import Case, by_path, kinds

BLOCK = 1024
LAYOUTS = {
    "ext2": ("ext2",),
    "ext4": ("ext4",),
    "meta_bg": ("ext4", "-Ometa_bg,^resize_inode", "-g256"),
    "sparse_super2": ("ext4", "-Osparse_super2,^flex_bg", "-g1024"),
    "inline_data": ("ext4", "-Oinline_data"),
}


class Sectors:
    """An image of which some sectors are in quarantine."""

    def __init__(self, image, lost):
        self.data = bytearray(image.read_bytes())
        self.lost = Intervals.of((n * SECTOR, (n + 1) * SECTOR) for n in lost)
        for start, stop in self.lost:
            self.data[start:stop] = bytes(stop - start)

    def salvage(self, offset, length):
        lost = [(a - offset, b - offset) for a, b in self.lost.within(offset, offset + length)]
        return bytes(self.data[offset : offset + length]), lost


def opened(image, lost=()):
    size = image.stat().st_size
    device = Device(Sectors(image, lost), [(0, 0, size)], size)
    return next(open_stack(Part("", device), VolumeOptions())).system, device


def entries(system, folder=None):
    """Each live name, at any depth, by its path."""
    for entry in system.entries(system.node((folder or system.root).key).folder):
        yield entry.name, entry
        if system.node(entry.key).folder is not None:
            yield from ((f"{entry.name}/{path}", each) for path, each in entries(system, entry))


def contents(system, device):
    streams = {path: system.node(entry.key).content for path, entry in entries(system)}
    return {p: Device(device, s.extents(), s.size).read(0, s.size) for p, s in streams.items()}


def dumped(image, label):
    """The bytes of the blocks that dumpe2fs gives after that label, group by group."""
    groups = tool("dumpe2fs", image).stdout.decode().split("\nGroup 0", 1)[1]
    lists = " ".join(re.findall(rf"(?:{label}) (\d+(?:-\d+)?(?:, \d+(?:-\d+)?)*)", groups))
    runs = re.findall(r"(\d+)(?:-(\d+))?", lists)
    return [(int(first) * BLOCK, (int(last or first) + 1) * BLOCK) for first, last in runs]


def debugfs(image, command):
    return tool("debugfs", "-R", command, image).stdout.decode()


@pytest.fixture(scope="module", params=LAYOUTS)
def volume(request, tmp_path_factory):
    return disks.ext(tmp_path_factory.mktemp("ext") / "a.img", *LAYOUTS[request.param])


def test_structures_and_free_space_are_those_that_dumpe2fs_gives(volume):
    system, _ = opened(volume)
    places = {each.name: each.places for each in system.structures()}
    assert list(places["allocation bitmaps"]) == list(Intervals.of(dumped(volume, "bitmap at")))
    others = dumped(volume, "superblock at|descriptors? at|GDT blocks at|Inode table at")
    assert list(places["copies and reserves"]) == list(Intervals.of([(0, BLOCK), *others]))
    free = system.free(Intervals([0], [system.size]))
    assert list(free) == list(Intervals.of(dumped(volume, "Free blocks:")))


def test_a_file_owns_the_blocks_that_debugfs_gives(volume):
    system, _ = opened(volume)
    named = dict(entries(system))
    for path in "large.bin", "holes.bin", "many":
        _, *allocations = system.footprint(named[path], None).allocations
        owned = Intervals.of((at, at + n) for each in allocations for _, at, n in each.extents)
        expected = sorted(map(int, debugfs(volume, f"blocks {path}").split()))
        assert list(owned.units(BLOCK).numbers()) == expected


def test_the_scan_of_the_inode_tables_passes_over_no_file_that_is_touched(volume):
    system, _ = opened(volume)
    named = dict(entries(system))
    for entry in named.values():
        for allocation in system.footprint(entry, None).allocations:
            for _, at, length in allocation.extents[-1:]:
                last_byte = Intervals([at + length - 1], [at + length])
                assert entry.inode in system.worth_visiting(last_byte)
    assert named["docs/letter.txt"].inode not in system.worth_visiting(Intervals([0], [SECTOR]))


def test_backups_stand_in_for_lost_group_descriptors(volume):
    primary = Intervals.of(dumped(volume, "descriptors? at")[:2]).units(SECTOR)
    first = min(primary.numbers())
    assert contents(*opened(volume, [first, first + 1])).items() >= FILES.items()


def test_backups_stand_in_for_the_superblock_and_the_descriptors_together(image):
    assert contents(*opened(image("ext3"), range(6))).items() >= FILES.items()


def test_no_file_is_found_if_every_copy_of_its_descriptor_is_lost(image):
    lost = Intervals.of(dumped(image("ext4"), "descriptors at")).units(SECTOR).numbers()
    system, _ = opened(image("ext4"), lost)
    with pytest.raises(Unproven):
        system.node(system.root.key)


def test_a_list_made_by_a_backup_descriptor_is_marked_as_incomplete(case):
    case = case("ext4")
    listing = case.listing(4, case.sector_of(FILES["large.bin"][:64]))
    assert by_path(listing).keys() == {"/large.bin"}
    assert ["group descriptors" in reason for reason in listing.incomplete] == [True]


def test_unlisted_inodes_are_the_reserved_ones_the_orphans_and_the_deleted(tmp_path):
    tree = disks.plant(tmp_path / "tree", dict.fromkeys(("deleted", "kept", "orphan"), b"x"))
    image = disks.ext(tmp_path / "a.img", "ext3", tree=tree)
    inodes = {path: entry.inode for path, entry in entries(opened(image)[0])}
    for command in "unlink orphan", "rm deleted":
        tool("debugfs", "-w", "-R", command, image)
    system, _ = opened(image)
    found = list(system.unlisted({2, inodes["kept"], inodes["lost+found"]}, False))
    assert [each.entry.inode for each in found if each.is_reserved] == [1, *range(3, 11)]
    files = {each.entry.inode: each.is_deleted for each in found if not each.is_reserved}
    assert files == {inodes["deleted"]: True, inodes["orphan"]: False}


def test_a_file_that_was_deleted_while_open_still_owns_its_blocks(tmp_path):
    commands = ["sif large.bin links_count 0", "unlink large.bin"]
    case = Case(disks.ext(tmp_path / "a.img", commands=commands), tmp_path)
    listing = case.listing(case.sector_of(FILES["large.bin"][:64]))
    assert (kinds(listing), listing.incomplete) == (["content"], ())


def test_a_file_in_an_encrypted_folder_is_reported_under_its_stored_name(tmp_path):
    case = Case(disks.ext(tmp_path / "a.img", commands=["sif many flags 0x80800"]), tmp_path)
    path = "many/a rather long name 7.txt"
    listing = case.listing(case.sector_of(FILES[path][:64]))
    assert (by_path(listing).keys(), listing.incomplete) == ({f"/{path}"}, ())


def test_a_device_number_is_not_taken_for_a_block(tmp_path):
    system, _ = opened(disks.ext(tmp_path / "a.img", "ext2", commands=["mknod disk b 8 1"]))
    footprint = system.footprint(dict(entries(system))["disk"], None)
    assert [n for each in footprint.allocations for _, _, n in each.extents] == [256]


def test_a_removed_name_is_found_before_a_lost_sector_of_its_block(image):
    block = int(debugfs(image("ext2"), "blocks docs/deep/down"))
    folder = dict(entries(opened(image("ext2"))[0]))["docs/deep/down"].key
    found = opened(image("ext2"), [2 * block + 1])[0].deleted(folder)
    assert next(found).name == "secret.bin"
    with pytest.raises(Unproven):
        next(found)
