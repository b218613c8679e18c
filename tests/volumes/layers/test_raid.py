"""Members of arrays. mdadm and blkid judge the metadata that these tests write."""

import struct

import pytest

from tests.lab import MIB, SECTOR, loop_device, tool
from tests.volumes.layers.stacks import alarms, by_blkid, disk_of, opened, trees

MAGIC = 0xA92B4EFC
SPARE = 0xFFFF


def summed(block, at):
    total = sum(struct.unpack(f"<{len(block) // 4}I", block))
    struct.pack_into("<I", block, at, (total + (total >> 32)) & 0xFFFFFFFF)
    return block


def member(content, version, level, role=0):
    data = bytearray(content) + bytes(MIB)
    if version == "0.90":
        at, block = len(data) - 65536, bytearray(4096)
        struct.pack_into("<3I16x4I", block, 0, MAGIC, 0, 90, level, len(content) // 1024, 2, 2)
        struct.pack_into("<2I", block, 3980, min(role, 2), 0 if role == SPARE else 6)
        summed(block, 152)
    else:
        at, block = {"1.0": len(data) - 8192, "1.1": 0, "1.2": 4096}[version], bytearray(260)
        struct.pack_into("<2I64xI4xQ2I", block, 0, MAGIC, 1, level, 2048, 128, 2)
        struct.pack_into("<3Q", block, 128, 0 if version == "1.0" else 2048, 2048, at // SECTOR)
        struct.pack_into("<I32x2H", block, 220, 2, role, 1)
        summed(block, 216)
    data[at : at + len(block)] = block
    return data


@pytest.mark.parametrize("level", [0, 1, 5])
@pytest.mark.parametrize("version", ["0.90", "1.0", "1.1", "1.2"])
def test_only_a_mirror_is_read(version, level, ext, tmp_path):
    data = member(ext, version, level)
    assert by_blkid(tmp_path, data) == "linux_raid_member"
    assert b"correct" in tool("mdadm", "--examine", tmp_path / "probed").stdout
    if level == 1 and version in ("0.90", "1.0"):
        assert (trees(data), alarms(data)) == ({"0": "ext4"}, {})
    elif level == 1:
        assert opened(data)[0]["0-raid"].device.read(0, MIB) == ext[MIB : 2 * MIB]
    else:
        assert not trees(data) and "Linux RAID" in alarms(data)["0"]


@pytest.mark.parametrize("version", ["0.90", "1.0"])
def test_the_spare_disk_of_a_mirror_is_not_read(version, fat):
    data = member(fat, version, 1, SPARE)
    assert not trees(data) and "Linux RAID" in alarms(data)["0"]


@pytest.mark.parametrize("version", ["0.90", "1.0"])
def test_a_disk_is_not_mistaken_for_its_last_partition(version, fat, tmp_path):
    volumes = {MIB: fat, 3 * MIB: member(fat, version, 0)}
    data = disk_of(tmp_path, "label: dos\n2048,4096\n6144,6144,fd\n", volumes, 6 * MIB)
    assert (trees(data), list(alarms(data))) == ({"2": "fat12"}, ["3"])


def test_the_partitions_of_a_striped_disk_are_not_read(fat, tmp_path):
    data = member(disk_of(tmp_path, "label: dos\n2048,4096\n", {MIB: fat}, 4 * MIB), "0.90", 0)
    assert (trees(data), list(alarms(data))) == ({}, ["0", "2"])


def test_a_superblock_in_a_file_makes_no_member(tmp_path):
    block = member(bytes(MIB), "0.90", 0)[-65536:][:4096]
    (path := tmp_path / "volume").write_bytes(bytes(2 * MIB))
    tool("mkfs.vfat", "-s1", path)
    (file := tmp_path / "file").write_bytes(b"x" * (2 * MIB - 65536))
    tool("mcopy", "-i", path, file, "::")
    data = bytearray(path.read_bytes())
    assert data[-65536:][:4096] == b"x" * 4096
    data[-65536 : -65536 + 4096] = block
    assert (trees(data), alarms(data)) == ({"0": "fat12"}, {})


def test_a_superblock_that_is_unproven_or_invalid_costs_no_volume(fat):
    data = member(fat, "1.0", 0)
    assert trees(data, lost=[len(data) // SECTOR - 16]) == {"0": "fat12"}
    data[-8192 + 40] ^= 1
    assert trees(data) == {"0": "fat12"}


@pytest.mark.parametrize(
    ("kind", "theirs", "sectors", "mark"),
    [
        ("Intel", "isw", 2, b"Intel Raid ISM Cfg Sig. 1.0.00"),
        ("DDF", "ddf", 1, b"\xde\x11\xde\x11"),
        ("NVIDIA", "nvidia", 2, b"NVIDIA  \x1e\0\0\0" + struct.pack("<I", 0x71688153)),
        ("LSI", "lsi_mega", 1, b"$XIDE$"),
        ("Adaptec", "adaptec", 1, b"\x37\xfc\x4d\x1e".ljust(256, b"\0") + b"DPTM"),
        ("HighPoint", "hpt45x", 11, b"\xf3\x16\x78\x5a"),
        ("Promise", "promise_fasttrack", 63, b"Promise Technology, Inc."),
        ("VIA", "via", 1, b"\x55\xaa".ljust(50, b"\0") + b"\xff"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_disk_of_a_firmware_raid_is_named(kind, theirs, sectors, mark, fat, tmp_path):
    data = bytearray(fat) + bytes(MIB)
    at = len(data) - sectors * SECTOR
    data[at : at + len(mark)] = mark
    assert by_blkid(tmp_path, data) == f"{theirs}_raid_member"
    assert not trees(data) and kind in alarms(data)["0"]


@pytest.mark.parametrize("level", [0, 1])
def test_one_half_of_an_intel_mirror_is_read(level, fat, tmp_path):
    block = bytearray(480)
    struct.pack_into("<32s4xI16x2B", block, 0, b"Intel Raid ISM Cfg Sig. 1.1.00", 480, 2, 1)
    struct.pack_into("<16s96x3IH3B", block, 312, b"Volume0", 0, 4096, 16, 128, 0, level, 2)
    struct.pack_into("<I", block, 32, sum(struct.unpack("<120I", block)) & 0xFFFFFFFF)
    data = fat + bytes(MIB - 1024) + block.ljust(1024, b"\0")
    (path := tmp_path / "disk").write_bytes(data)
    settings = {"IMSM_NO_PLATFORM": "1", "IMSM_DEVNAME_AS_SERIAL": "1"}
    with loop_device(path) as device:
        said = tool("mdadm", "--examine", "-e", "imsm", device, env=settings).stdout.decode()
    assert f"RAID Level : {level}" in said and "Members : 2" in said
    assert trees(data) == ({"0": "fat12"} if level else {})


@pytest.mark.parametrize(
    ("level", "members", "is_read"), [(1, 2, True), (0, 1, True), (0, 2, False), (5, 3, False)]
)
def test_a_ddf_disk_is_read_if_it_holds_its_virtual_disk_whole(level, members, is_read, fat):
    data, header = bytearray(fat) + bytes(MIB), bytearray(SECTOR)
    struct.pack_into(">I92xQ30xH80x2I", header, 0, 0xDE11DE11, len(fat) // SECTOR, 2, 8, 4)
    data[len(fat) : len(fat) + SECTOR] = data[-SECTOR:] = header
    struct.pack_into(">I60xHxBxB", data, len(fat) + 8 * SECTOR, 0xEEEEEEEE, members, level, 1)
    assert (bool(trees(data)), bool(alarms(data))) == (is_read, not is_read)
