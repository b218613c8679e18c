"""The reader of XFS against the kernel, and on volumes that were damaged before the seal."""

import os
import re

import pytest

from gffs.files.worker.books import Ledger
from gffs.files.worker.protocol import Book
from gffs.intervals import Intervals
from gffs.volumes.checksums import crc32c
from gffs.volumes.detect import recognise
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.filesystems.xfs.volume import Xfs
from tests.lab import MIB, SECTOR, run, tool
from tests.volumes.disks import blank, filling
from tests.volumes.filesystems.xfs_views import (
    kernel_view,
    our_view,
    private_copy,
    read_stream,
    walk,
    xfs_db,
)
from tests.volumes.memory import device_of
from tests.volumes.trees import kernel_mount, manifest

NAMES = {f"entry-{number:04}" for number in range(400)}
REMOVED = {f"entry-{number:04}" for number in range(400) if number % 10 in (3, 4, 5)}


def made(folder, *options):
    tool("mkfs.xfs", "-q", "-L", "evidence", *options, image := blank(folder / "xfs.dd", 300 * MIB))
    return image


def mount(image, options="loop"):
    return kernel_mount(image, image.with_suffix(".mnt"), options)


def fill(root):
    (root / "many").mkdir()
    for name in sorted(NAMES):
        (root / "many" / name).write_text(name)
    for name in sorted(REMOVED, key=lambda name: name.endswith("4")):  # the middle one goes last
        (root / "many" / name).unlink()
    (root / "owned").write_bytes(filling("owned", 9000))
    os.chown(root / "owned", 4321, 8765)
    os.chmod(root / "owned", 0o4750)
    os.utime(root / "owned", ns=(-(10**18), 2 * 10**18 + 1))
    for space in "user", "trusted", "security":
        os.setxattr(root / "owned", f"{space}.short", space.encode())
    os.setxattr(root / "many", "user.empty", b"")
    (root / "tagged").write_text("tagged")
    for number in range(200):
        os.setxattr(root / "tagged", f"user.{number}", filling(number, number))
    os.setxattr(root / "tagged", "user.remote", filling("remote", 30_000))
    with open(root / "scattered", "wb") as file:
        os.posix_fallocate(file.fileno(), 0, MIB)
        for number in range(100):
            os.pwrite(file.fileno(), filling(number, 100), number * 16384)
    (root / "link").symlink_to("long/" * 200)
    (root / "short link").symlink_to("owned")
    os.mkfifo(root / "pipe")
    tool("cp", "--reflink=always", root / "owned", root / "clone")


def filled(image):
    with mount(image) as root:
        fill(root)
    return image


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return filled(made(tmp_path_factory.mktemp("xfs")))


@pytest.fixture(scope="module")
def inodes(image):
    return {path: inode for path, inode, _ in walk(Xfs(device_of(private_copy(image))))}


def place(image, *commands):
    """The position of the structure to which the commands take xfs_db."""
    return int(re.findall(r"byte offset (\d+)", xfs_db(image, *commands, "stack"))[-1])


def reseal(data, at, length, crc_offset):
    data[at + crc_offset : at + crc_offset + 4] = bytes(4)
    crc = crc32c(data[at : at + length]) ^ 0xFFFFFFFF
    data[at + crc_offset : at + crc_offset + 4] = crc.to_bytes(4, "little")


def until_error(items, error, match=None):
    found = []
    with pytest.raises(error, match=match):
        for item in items:
            found.append(item)
    return found


def log_head(image):
    printed = tool("xfs_logprint", "-t", image).stdout.decode()
    return int(re.search(r"head: (\d+) state: <CLEAN>", printed)[1])


def gaps(image, lost=()):
    return [each for each in Xfs(device_of(private_copy(image), lost)).caveats if each.is_gap]


@pytest.mark.parametrize(
    "options",
    [
        "",
        "-b size=1024 -n size=8192 -i sparse=0 -m bigtime=0",
        "-s size=4096 -i nrext64=1,size=1024 -m rmapbt=1 -l su=256k",
    ],
)
def test_names_bytes_times_owners_and_attributes_are_the_kernels(tmp_path, options):
    image = filled(made(tmp_path, *options.split()))
    with mount(image, "loop,ro") as root:
        assert our_view(image) == kernel_view(root)
    system = Xfs(device_of(private_copy(image)))
    seen = {system.root.inode, *(inode for _, inode, _ in walk(system))}
    assert [each.is_reserved for each in system.unlisted(seen, False)] == [True, True]
    assert (system.label, system.caveats) == ("evidence", [])


def test_a_changed_uuid_is_no_fault(image, tmp_path):
    tool("cp", "--sparse=always", image, copy := tmp_path / "copy.dd")
    xfs_db(copy, "uuid 01234567-89ab-cdef-0123-456789abcdef", flag="-x")
    assert "META_UUID" in xfs_db(copy, "version")
    assert our_view(copy) == our_view(image)
    assert not gaps(copy)


def test_parent_pointers_are_no_streams_and_name_a_file_that_no_folder_lists(tmp_path):
    image = made(tmp_path)
    data = private_copy(image)
    data[219] |= 0x80  # which an older mkfs cannot set
    data[101] |= 0x10  # attributes are in use
    reseal(data, 0, SECTOR, 224)
    with open(image, "r+b") as file:
        file.write(data[:SECTOR])
    if tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (6, 10):
        pytest.skip("this kernel has no parent pointers")
    with mount(image) as root:
        (root / "file").write_text("text")
    system = Xfs(device_of(private_copy(image)))
    (record,) = (each for each in system.unlisted({system.root.inode}, False) if each.parent)
    assert (record.entry.name, record.parent) == ("file", system.root.inode)
    node = system.node(record.entry.key)
    assert (node.streams, node.streams_problem) == ({}, None)


@pytest.mark.parametrize("options", ["", "-l su=256k", "-s size=4096", "-m crc=0 -l version=1"])
def test_the_log_of_a_fresh_or_repaired_volume_is_clean(tmp_path, options):
    image = made(tmp_path, *options.split())
    assert not gaps(image)
    tool("xfs_repair", "-fL", image)
    assert not gaps(image)


def test_the_log_is_pending_while_mounted_and_clean_after_also_when_it_wraps(tmp_path):
    image = made(tmp_path, "-l", "su=256k")
    for syncs in 1, 245, 1, 1, 1, 1, 1:  # 256 records fill it
        with mount(image) as root, open(root / "file", "wb", buffering=0) as file:
            for _ in range(syncs):
                file.write(b"x")
                os.fsync(file.fileno())
            (caveat,) = gaps(image)
            assert caveat.concerns_files
            assert "not cleanly unmounted" in caveat.text
        assert not gaps(image)
    assert log_head(image) < 64 * 512  # it has started again


def test_only_quarantine_at_the_head_of_the_log_leaves_its_state_unknown(image):
    start = place(image, "sb 0", "addr logstart") // SECTOR
    head = start + log_head(image)
    assert not gaps(image, [start, start + 64 * MIB // SECTOR // 2, head + 1])
    for sector in head - 2, head - 1, head:
        (caveat,) = gaps(image, [sector])
        assert "cannot be checked" in caveat.text


def test_an_external_log_is_said(tmp_path):
    (caveat,) = gaps(made(tmp_path, "-l", f"logdev={blank(tmp_path / 'log', 64 * MIB)}"))
    assert "another device" in caveat.text


def test_a_volume_imaged_while_mounted_is_incomplete_and_gives_its_deleted_open_file(tmp_path):
    with mount(image := made(tmp_path)) as root, open(root / "gone", "wb", buffering=0) as file:
        file.write(b"still open")
        (root / "gone").unlink()
        (root / "kept").write_text("kept")
        tool("xfs_freeze", "-f", root)
        try:
            tool("cp", "--sparse=always", image, live := tmp_path / "live.dd")
        finally:
            tool("xfs_freeze", "-u", root)
    run("seal", live, tmp_path / "matrix")
    run("extract", live, tmp_path / "matrix", tmp_path / "out", code=1)
    (orphan,) = (tmp_path / "out/0/$OrphanFiles").iterdir()
    assert orphan.read_bytes() == b"still open"
    notes = {path: row["note"] for path, row in manifest(tmp_path / "out").items()}
    assert "journal" in notes["0/kept"]
    assert "deleted while open" in notes[f"0/$OrphanFiles/{orphan.name}"]


@pytest.mark.parametrize("sector", range(8))
@pytest.mark.parametrize("is_quarantined", [False, True])
def test_a_blank_or_lost_directory_sector_costs_its_names_and_revives_none(
    image, inodes, sector, is_quarantined
):
    data, at = private_copy(image), place(image, "path /many", "dblock 0") + sector * SECTOR
    near = {name for name in NAMES if name.encode() in data[at - 24 : at + SECTOR + 24]}
    data[at : at + SECTOR] = bytes(SECTOR)
    system = Xfs(device_of(data, [at // SECTOR] if is_quarantined else []))
    found = until_error(system.entries(inodes["many"]), Unproven if is_quarantined else Malformed)
    assert NAMES - REMOVED - near <= {entry.name for entry in found} < NAMES - REMOVED
    assert all(inodes[f"many/{entry.name}"] == entry.inode for entry in found)


def test_a_flipped_inode_number_in_a_directory_leaves_orphans_and_no_wrong_name(image, inodes):
    data, at = private_copy(image), place(image, "path /many", "dblock 0")
    data[data.find(b"entry-0010", at) - 2] ^= 1
    system = Xfs(device_of(data))
    found = until_error(system.entries(inodes["many"]), Malformed, "fails its checksum")
    assert found
    assert all(inodes[f"many/{entry.name}"] == entry.inode for entry in found)
    seen = {system.root.inode, *(inode for path, inode in inodes.items() if "/" not in path)}
    seen |= {entry.inode for entry in found}
    orphans = {each.entry.inode for each in system.unlisted(seen, False) if not each.is_reserved}
    assert orphans == set(inodes.values()) - seen


def read_all(data, inode):
    node = (system := Xfs(device := device_of(data))).node(inode)
    if node.streams_problem:
        raise node.streams_problem
    for stream in node.content, *node.streams.values():
        read_stream(device, stream)
    return list(system.entries(inode)) if node.folder else node


BLOCKS = {  # the way to it, its size, and the offsets of its CRC, UUID, owner and block number
    "inode": ("owned", [], 512, 100, 160, 159, None),
    "extent tree": ("scattered", ["addr u3.bmbt.ptrs[1]"], 4096, 64, 40, 63, 31),
    "directory": ("many", ["dblock 1"], 4096, 4, 24, 47, 15),
    "link": ("link", ["dblock 0"], 4096, 12, 16, 39, 47),
    "attribute node": ("tagged", ["ablock 0"], 4096, 12, 32, 55, 23),
    "attribute leaf": ("tagged", ["ablock 1"], 4096, 12, 32, 55, 23),
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_metadata_is_held_to_its_crc_uuid_owner_and_place(image, inodes, kind):
    name, way, size, crc, *fields = BLOCKS[kind]
    at = place(image, f"path /{name}", *way)
    faults = "checksum", "another file system", "another owner", "another place"
    for offset, fault in zip((crc, *fields), faults, strict=True):
        if offset is not None:
            (data := private_copy(image))[at + offset] ^= 1
            if offset != crc:
                reseal(data, at, size, crc)
            with pytest.raises(Malformed, match=fault):
                read_all(data, inodes[name])


def test_a_flipped_bit_in_a_remote_value_costs_that_attribute_alone(image, inodes):
    data = private_copy(image)
    data[data.find(b"XARM") + 1000] ^= 1
    node = Xfs(device := device_of(data)).node(inodes["tagged"])
    with pytest.raises(Malformed, match="checksum"):
        node.streams["user.remote"].extents()
    assert read_stream(device, node.streams["user.199"]) == filling(199, 199)


def test_a_lost_attribute_leaf_costs_neither_the_content_nor_the_other_leaves(image, inodes):
    lost = place(image, "path /tagged", "ablock 1") // SECTOR
    node = Xfs(device := device_of(private_copy(image), [lost])).node(inodes["tagged"])
    assert isinstance(node.streams_problem, Unproven)
    assert 100 < len(node.streams) < 201
    assert read_stream(device, node.content) == b"tagged"


@pytest.mark.parametrize(("offset", "bit", "why"), [(91, 1, "realtime"), (120, 1, "flags")])
def test_a_realtime_file_or_an_unknown_flag_is_refused_by_name(image, inodes, offset, bit, why):
    data, at = private_copy(image), place(image, "path /owned")
    data[at + offset] |= bit
    reseal(data, at, 512, 100)
    node = Xfs(device := device_of(data)).node(inodes["owned"])
    with pytest.raises(Unsupported, match=why):
        node.content.extents()
    assert read_stream(device, node.streams["user.short"]) == b"user"


def with_superblock_bit(image, offset, bit):
    (data := private_copy(image))[offset] |= bit
    reseal(data, 0, SECTOR, 224)
    return Xfs(device_of(data))


def test_features_are_refused_or_said_as_far_as_they_bear_on_reading(image):
    with pytest.raises(Unsupported, match="0x80000000"):
        with_superblock_bit(image, 216, 0x80)
    with pytest.raises(Unsupported, match="version 7"):
        with_superblock_bit(image, 101, 0x2)
    (repair,) = with_superblock_bit(image, 219, 0x10).caveats
    assert repair.is_gap
    assert "xfs_repair" in repair.text
    assert [each.is_gap for each in with_superblock_bit(image, 212, 0x80).caveats] == [False]
    assert not with_superblock_bit(image, 223, 0x1).caveats


def test_a_copy_stands_in_for_a_superblock_that_is_lost_or_fails_its_crc(image, inodes):
    ((_, device),) = recognise(device_of(private_copy(image), [0, 1]))
    (data := private_copy(image))[63] ^= 3  # the root would be another folder
    (other := private_copy(image))[101] ^= 1  # it would be version 4, which has no CRC
    for system in Xfs(device), Xfs(device_of(data)), Xfs(device_of(other)):
        assert {path: inode for path, inode, _ in walk(system)} == inodes
        assert not any(each.is_gap for each in system.caveats)


def test_a_lost_inode_header_is_a_gap_only_if_the_superblock_counts_more_inodes(image, inodes):
    system = Xfs(device_of(private_copy(image), [2]))
    seen = {system.root.inode, *inodes.values()}
    assert not list(system.unlisted(seen, False))
    with pytest.raises(Unproven):
        list(system.unlisted(seen - {inodes["owned"]}, False))


def test_free_space_is_not_taken_from_a_tree_that_fails_its_crc(image):
    data, everything = private_copy(image), Intervals([0], [300 * MIB])
    counted = re.search(r"total free blocks (\d+)", xfs_db(image, "freesp -s"))[1]
    listed = sum(int(xfs_db(image, f"agf {ag}", "p flcount").split()[-1]) for ag in range(4))
    assert Xfs(device_of(data)).free(everything).total == (int(counted) - listed) * 4096
    data[place(image, "agf 0", "addr bnoroot") + 59] ^= 1
    with pytest.raises(Unreadable, match="checksum"):
        Xfs(device_of(data)).free(everything)


@pytest.mark.parametrize("goal", ["free space", "another file"])
def test_an_extent_that_points_into_the_wrong_space_is_not_served(image, inodes, tmp_path, goal):
    tool("cp", "--sparse=always", image, copy := tmp_path / "copy.dd")
    taken = xfs_db(copy, "path /many/entry-0001", "bmap").split()[4]
    block = taken if goal == "another file" else 19_000
    xfs_db(copy, "path /tagged", f"write u3.bmx[0].startblock {block}", flag="-x")
    ledger = Ledger(Xfs(device_of(private_copy(copy))), lambda: None)
    assert not list(ledger.records())
    doubts = {row[1]: row[3] for row in ledger.space(300 * MIB) if row[0] == Book.DOUBT}
    other = {inodes["many/entry-0001"]: True} if goal == "another file" else {}
    assert doubts == {inodes["tagged"]: True} | other
