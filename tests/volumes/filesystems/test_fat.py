"""FAT and exFAT against The Sleuth Kit's tools, and with each of their spare copies in use."""

import re
import struct

import pytest

from gffs.intervals import Intervals
from gffs.volumes.detect import read_layout
from gffs.volumes.errors import Malformed, Unproven
from gffs.volumes.filesystems.fat.fat import Fat
from gffs.volumes.footprints import Role
from tests.lab import MIB, SECTOR, tool
from tests.volumes import disks
from tests.volumes.disks import FILES
from tests.volumes.examiner import Case, by_path, ranges, sleuth
from tests.volumes.filesystems.fat_reading import opened
from tests.volumes.memory import device_of


def top(system):
    return {entry.name: entry for entry in system.entries(system.node(system.root.key).folder)}


def joined(data, extents, size):
    return b"".join(data[at : at + length] for _, at, length in extents)[:size]


def content(data, system, name):
    stream = system.node(top(system)[name].key).content
    return joined(data, stream.extents(), stream.size)


def fats(image):
    """The first and the last sector of each FAT."""
    found = re.findall(r"FAT \d: (\d+) - (\d+)", sleuth("fsstat", image))
    return [(int(first), int(last)) for first, last in found]


def changed(image, folder, *commands):
    tool("cp", "--sparse=always", image, copy := folder / "changed.img")
    for name, *arguments in commands:
        tool(name, "-i", copy, *arguments, env=disks.UTF8)
    return copy


@pytest.mark.parametrize("name", ["fat12", "fat16", "fat32"])
def test_a_chain_is_read_from_the_second_fat_and_is_unproven_without_either(name, image):
    data, ((first, _), (second, _)) = image(name).read_bytes(), fats(image(name))
    assert content(data, opened(data, first), "large.bin") == FILES["large.bin"]
    with pytest.raises(Unproven):
        content(data, opened(data, first, second), "large.bin")


def test_a_fat_that_is_not_mirrored_has_no_spare(image):
    data = bytearray(image("fat32").read_bytes())
    data[40] = 0x80
    with pytest.raises(Unproven):
        content(data, opened(data, fats(image("fat32"))[0][0]), "large.bin")


@pytest.mark.parametrize("name", ["fat32", "exfat"])
def test_the_backup_boot_sector_stands_in(name, image):
    data = image(name).read_bytes()
    assert content(data, opened(data, 0), "large.bin") == FILES["large.bin"]


@pytest.mark.parametrize("name", ["fat12", "fat32", "exfat", "fatfs/fat16.img"])
def test_the_system_files_have_the_inodes_of_fls_and_the_bytes_of_icat(name, image):
    data = image(name).read_bytes()
    system, listed = opened(data), sleuth("fls", image(name))
    theirs = re.findall(r"^[rv]/[rv] (\d+):\t(\$.*|.*Label Entry\))$", listed, re.M)
    ours = {(str(entry.inode), entry.name) for entry in top(system).values() if entry.internal}
    assert ours == set(theirs)
    for inode, path in theirs:
        assert content(data, system, path) == tool("icat", image(name), inode).stdout


@pytest.mark.parametrize("name", ["fat12", "fat16", "fat32"])
def test_structures_and_free_space_are_those_of_fsstat_and_blkls(name, image):
    system, (first, second) = opened(image(name).read_bytes()), fats(image(name))
    places = {each.name: list(each.places.units(SECTOR)) for each in system.structures()}
    ((start, stop),) = places["file allocation table"]
    assert first[0] == start < stop <= first[1] + 1
    assert places["reserved sectors"] == [(0, second[1] + 1)]
    free = re.findall(r"^(\d+)\|f$", sleuth("blkls", "-l", image(name)), re.M)
    theirs = Intervals.of((int(n), int(n) + 1) for n in free).scaled(SECTOR).cut(0, system.size)
    assert list(system.free(Intervals([0], [system.size]))) == list(theirs)


def test_a_lost_fat_frees_nothing(image):
    lost = [n for first, last in fats(image("fat12")) for n in range(first, last + 1)]
    system = opened(image("fat12").read_bytes(), *lost)
    assert not system.free(Intervals([0], [system.size]))


def test_a_deleted_file_is_placed_around_the_clusters_in_use(image, tmp_path):
    path = changed(image("fat16"), tmp_path, ("mdel", "::large.bin"))
    system = opened(data := path.read_bytes())
    (entry,) = system.deleted(system.node(system.root.key).folder)
    (held,) = (a for a in system.footprint(entry, None).allocations if a.role is Role.CONTENT)
    assert len(held.extents) > 1
    assert joined(data, held.extents, held.size) == FILES["large.bin"]


@pytest.mark.parametrize("name", ["fat16", "exfat"])
def test_the_orphans_in_free_space_are_those_of_fls(name, image, tmp_path):
    if name == "exfat":  # as after a quick format: a clear bitmap, and no files in the root
        data = bytearray(image(name).read_bytes())
        system = opened(data)
        ((_, bitmap, _),) = system.node(top(system)["$ALLOC_BITMAP"].key).content.extents()
        first = top(system)["empty"].key % 2**64
        data[bitmap : bitmap + 128], data[first : first + 1024] = b"\x0f" + bytes(127), bytes(1024)
    else:
        data = changed(image(name), tmp_path, ("mdeltree", "::many")).read_bytes()
        data = re.sub(rb"\xe5ANY {7}\x10.{20}", b"\xe5" + bytes(31), data, flags=re.S)
    (path := tmp_path / "orphans.img").write_bytes(data)
    system, listed = opened(data), sleuth("fls", "-rp", path)
    found = {each.entry.inode: each.entry for each in system.unlisted(set(), True)}
    assert len(found) >= 40
    assert found.keys() == {int(n) for n in re.findall(r"(\d+):\t\$OrphanFiles/", listed)}
    last = found[max(found)]
    held = system.footprint(last, None).allocations[0]
    assert joined(data, held.extents, held.size) == tool("icat", path, last.inode).stdout != b""
    assert not list(system.unlisted(set(), False))


def test_a_file_that_may_have_lost_its_long_name_is_listed_by_its_short_one(tmp_path):
    files = {f"F{number:02}": b"" for number in range(15)}  # with the long name, one sector
    tree = disks.plant(tmp_path / "tree", files | {"a folder/inner.bin": FILES["large.bin"]})
    tool("mkfs.vfat", path := disks.blank(tmp_path / "a.img", 2 * MIB))
    tool("mcopy", "-s", "-i", path, *sorted(tree.iterdir()), "::", env=disks.UTF8)
    case = Case(path, tmp_path)
    listing = case.listing(case.sector_of(b"F00    "), case.sector_of(FILES["large.bin"][:64]))
    file = by_path(listing)["/AFOLDE~1/inner.bin"]
    assert (file.deleted, ranges(file)) == (False, [(0, SECTOR)])


def test_a_chain_with_a_loop_is_refused(image):
    data = bytearray(image("fat16").read_bytes())
    for first, _ in fats(image("fat16")):
        struct.pack_into("<H", data, first * SECTOR + 2 * 20, 15)
    with pytest.raises(Malformed, match="loop"):
        content(data, opened(data), "large.bin")


def test_a_stale_parameter_block_does_not_hide_the_partitions(image):
    data = bytearray(
        disks.partitioned(
            image("fat12").with_name("stale"), "dos", [image("fat12")], SECTOR
        ).read_bytes()
    )
    data[:62] = image("fat12").read_bytes()[:62]
    assert len(read_layout(device_of(data)).table.partitions) == 1


def test_a_volume_is_recognised_whatever_its_first_fat_entry_holds(image):
    data, start = bytearray(image("fat16").read_bytes()), fats(image("fat16"))[0][0] * SECTOR
    data[start : start + 2] = bytes(2)
    assert isinstance(system := opened(data), Fat)
    assert content(data, system, "large.bin") == FILES["large.bin"]
