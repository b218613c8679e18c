"""One member of a Linux RAID 1. mdadm and blkid judge the superblocks that these tests write."""

import struct

import pytest

from gffs.volumes.detect import open_disk
from gffs.volumes.errors import Unproven
from gffs.volumes.keys import Keyring
from gffs.volumes.options import VolumeOptions
from tests.lab import MIB, SECTOR, loop_device, run, tool
from tests.volumes import disks
from tests.volumes.examiner import Case, by_path, kinds
from tests.volumes.layers.stacks import alarms, by_blkid, disk_of, opened, trees
from tests.volumes.layers.test_raid import MAGIC, summed
from tests.volumes.luks_volumes import PASSPHRASE, luks
from tests.volumes.memory import device_of

BITMAP, BAD_BLOCKS = 1, 8
IN_SYNC = (1 << 64) - 1


def mirror(array, at=4096, *, earlier=b"", offset=2 * MIB, spare_room=0, **fields):
    """With the places that mdadm gives to the bitmap and to the bad-block log."""
    features, bad_blocks = fields.get("features", BITMAP), fields.get("bad_blocks", ())
    data = bytearray(earlier[:offset].ljust(offset, b"\0") + array + bytes(spare_room))
    count, sectors = fields.get("max_dev", 128), fields.get("size", len(array) // SECTOR)
    sb, uuid = bytearray(256) + b"\xff" * 2 * count, b"u" * 16
    struct.pack_into("<3I4x16s32sQ", sb, 0, MAGIC, 1, features, uuid, b"nas:0", 1_600_000_000)
    struct.pack_into("<I4xQ4x2I", sb, 72, 1, sectors, 2, 8)
    room = (len(data) - offset) // SECTOR
    struct.pack_into("<4QI", sb, 128, offset // SECTOR, room, at // SECTOR, 100, 1)
    struct.pack_into("<Hi", sb, 186, 8, 16)
    struct.pack_into(
        "<Q4xI32x2H", sb, 208, fields.get("resync", IN_SYNC), count, 0, fields.get("role", 1)
    )
    data[at : at + 4096] = summed(sb, 216).ljust(4096, b"\0")
    if features & BITMAP:
        struct.pack_into("<4sI16s16xQ4x2I", data, at + 4096, b"bitm", 4, uuid, sectors, 64 * MIB, 5)
    log = b"".join(struct.pack("<Q", first << 10 | length) for first, length in bad_blocks)
    data[at + 8192 : at + 12288] = log.ljust(4096, b"\xff")
    return data


def by_mdadm(folder, data, flag="--examine"):
    (path := folder / "member").write_bytes(data)
    return tool("mdadm", flag, path, check=False).stdout.decode()


@pytest.mark.parametrize(("at", "version"), [(0, "1.1"), (4096, "1.2")])
def test_a_member_gives_its_array(at, version, fat, tmp_path):
    data = mirror(fat, at, spare_room=MIB)
    said = by_mdadm(tmp_path, data)
    for line in f"Version : {version}", "correct", "Active device 1", "State : clean":
        assert line in said
    assert "Data Offset : 4096 sectors" in said and f"Array Size : {len(fat) // 1024} KiB" in said
    with loop_device(tmp_path / "member") as device:
        assert b"Chunksize : 64 MB" in tool("mdadm", "--examine-bitmap", device).stdout
    assert by_blkid(tmp_path, data) == "linux_raid_member"
    assert (trees(data), alarms(data)) == ({"0-raid": "fat12"}, {})
    array = opened(data)[0]["0-raid"]
    assert array.device.read(0, array.device.size) == fat
    assert ["only this one member" in caveat.text for caveat in array.caveats] == [True]


def test_the_array_has_the_name_that_blkid_gives(tmp_path):
    (path := tmp_path / "member").write_bytes(data := mirror(bytes(MIB)))
    theirs = tool("blkid", "-p", "-o", "value", "-s", "LABEL", path).stdout.decode().strip()
    assert opened(data)[0]["0-raid"].label == theirs == "nas:0"


def test_a_member_may_be_a_partition_and_hold_lvm(fat, tmp_path):
    data = mirror(disks.lvm(tmp_path / "pv", {"home": fat}).read_bytes())
    disk = disk_of(tmp_path, f"label: dos\n2048,{len(data) // SECTOR},fd\n", {MIB: data})
    assert (trees(disk), alarms(disk)) == ({"2-raid-home": "fat12"}, {})


def test_an_array_may_hold_luks(fat, tmp_path):
    (plain := tmp_path / "plain").write_bytes(fat)
    data = mirror(luks(plain, tmp_path / "locked").read_bytes())
    *_, inner = open_disk(device_of(data), VolumeOptions(keyring=Keyring([PASSPHRASE])))
    assert inner.path == ("0", "raid", "unlocked") and inner.device.read(0, len(fat)) == fat


@pytest.mark.parametrize("at", [0, 4096])
@pytest.mark.parametrize("label", ["dos", "gpt"])
def test_a_whole_disk_may_hold_a_partitioned_array(label, at, fat, tmp_path):
    data = mirror(disk_of(tmp_path, f"label: {label}\n2048,4096\n", {MIB: fat}, 4 * MIB), at)
    assert (list(trees(data).values()), alarms(data)) == (["fat12"], {})
    assert all(name.startswith("0-raid-") for name in trees(data))
    volumes, _ = opened(data, [at // SECTOR])
    assert [type(each.problem) for each in volumes.values()] == [Unproven]


@pytest.mark.parametrize("label", ["dos", "gpt"])
def test_an_earlier_table_alarms_only_if_a_partition_holds_something(label, fat, tmp_path):
    script = f"label: {label}\n2048,4096\n"
    data = mirror(fat, earlier=disk_of(tmp_path, script), offset=4 * MIB)
    assert (trees(data), alarms(data)) == ({"0-raid": "fat12"}, {})
    data[MIB : MIB + len(fat)] = fat
    assert trees(data) == {"0-raid": "fat12"}
    assert ["lies on a member" in text for text in alarms(data).values()] == [True]


@pytest.mark.parametrize(
    ("fields", "theirs", "ours"),
    [
        ({"role": 0xFFFF}, "Role : spare", "a spare"),
        ({"role": 0xFFFE}, "Role : spare", "faulty"),
        ({"role": 0xFFFD}, "Role : Journal", "the journal device"),
        ({"role": 2}, "Active device 2", "role 2"),
        ({"features": 2}, "Recovery Offset : 100", "being rebuilt"),
        ({"features": 18}, "Replacement device", "to replace another"),
        ({"features": 4}, "Reshape pos'n", "reshaped"),
        ({"features": 1 << 20}, "Feature Map : 0x100000", "unknown features 0x100000"),
        ({"features": BAD_BLOCKS, "bad_blocks": [(5000, 8)]}, "bad blocks present", "1 range"),
        ({"size": 1 << 20}, "correct", "impossible place"),
        ({"offset": 16384, "size": 0}, "correct", "impossible place"),
    ],
)
def test_a_member_without_a_whole_copy_is_refused_by_name(fields, theirs, ours, fat, tmp_path):
    data = mirror(fat, **fields)
    assert theirs in by_mdadm(tmp_path, data)
    assert list(opened(data)[0]) == ["0"] and ours in alarms(data)["0"]


@pytest.mark.parametrize(("first", "is_read"), [(4088, True), (4089, False), (8192, True)])
def test_only_bad_blocks_within_the_array_count(first, is_read, fat, tmp_path):
    data = mirror(fat, spare_room=MIB, features=BAD_BLOCKS, bad_blocks=[(first, 8)])
    assert f"{first} for 8 sectors" in by_mdadm(tmp_path, data, "--examine-badblocks")
    assert bool(trees(data)) == is_read
    assert isinstance(opened(data, [24])[0]["0"].problem, Unproven)


def test_an_unfinished_resync_is_said_and_is_no_gap(fat, tmp_path):
    data = mirror(fat, resync=1000)
    assert "State : active" in by_mdadm(tmp_path, data)
    assert (trees(data), alarms(data)) == ({"0-raid": "fat12"}, {})
    assert "resync" in opened(data)[0]["0-raid"].caveats[-1].text


def test_a_member_that_is_cut_short_gives_what_it_has(fat):
    data = mirror(fat)[:-MIB]
    assert trees(data) == {"0-raid": "fat12"} and "not in the image" in alarms(data)["0-raid"]
    assert "past its end" in alarms(data[:MIB])["0"]


def test_a_bad_checksum_or_a_second_superblock_forbids_any_reading(fat, ntfs, tmp_path):
    data = mirror(fat, earlier=ntfs)
    data[4096 + 40] ^= 1
    assert "expected" in by_mdadm(tmp_path, data)
    assert not trees(data) and "fails its checksum" in alarms(data)["0"]
    data = mirror(fat, earlier=mirror(fat, 0))
    assert not trees(data) and "two Linux RAID" in alarms(data)["0"]


@pytest.mark.parametrize("features", [0, BITMAP])
@pytest.mark.parametrize("at", [0, 4096])
@pytest.mark.parametrize("inside", ["ntfs", "ext"])
def test_a_quarantined_superblock_gives_no_files(inside, at, features, request):
    data = mirror(request.getfixturevalue(inside), at, features=features, offset=8 * MIB)
    volumes, _ = opened(data, [at // SECTOR])
    assert [type(each.problem) for each in volumes.values()] == [Unproven]


@pytest.mark.parametrize("features", [0, BITMAP])
@pytest.mark.parametrize("had_table", [False, True])
def test_a_quarantined_superblock_revives_no_earlier_volume(had_table, features, fat, tmp_path):
    tool("mkfs.ntfs", "-FQq", path := disks.blank(tmp_path / "earlier", 6 * MIB))
    earlier = path.read_bytes()
    if had_table:
        earlier = disk_of(tmp_path, "label: dos\n128,12288\n", {65536: earlier})
    data = mirror(fat, earlier=earlier, offset=2 * MIB, features=features)
    assert trees(data) == {"0-raid": "fat12"}
    assert not trees(data, [8]) and "RAID superblock" in alarms(data, [8])["0"]


def test_the_loss_of_that_sector_makes_no_member_of_another_disk(fat, ext, tmp_path):
    data = disk_of(tmp_path, "label: dos\n2048,4096\n8192,20480\n", {MIB: fat, 4 * MIB: ext})
    assert (trees(data, [8]), alarms(data, [8])) == ({"2": "fat12", "4": "ext4"}, {})
    assert trees(ext, [8]) == {"0": "ext4"}


def test_lost_metadata_that_the_member_does_not_need_costs_nothing(fat):
    data = mirror(fat, max_dev=384)
    assert trees(data, [0, *range(9, 32)]) == {"0-raid": "fat12"}


def test_damage_is_traced_to_files_metadata_and_unused_space(ext, tmp_path):
    (path := tmp_path / "original").write_bytes(mirror(ext))
    case = Case(path, tmp_path)
    run("extract", case.image, case.matrix, tmp_path / "out")
    assert (tmp_path / "out/0-raid/large.bin").read_bytes() == disks.FILES["large.bin"]
    listing = case.listing(16, 1000, case.sector_of(disks.FILES["large.bin"][:SECTOR]))
    assert not listing.incomplete and list(by_path(listing)) == ["/large.bin"]
    assert kinds(listing) == ["metadata", "unallocated", "content"]
