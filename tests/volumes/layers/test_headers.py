"""Which header counts, where one is wiped or another has outlasted a formatting."""

import pytest

from tests.lab import MIB, SECTOR, tool
from tests.volumes import disks
from tests.volumes.layers.stacks import alarms, by_blkid, opened, trees


def overwritten(volume, at, data):
    return volume[:at] + data + volume[at + len(data) :]


@pytest.mark.parametrize(("at", "count"), [(0, SECTOR), (13, 1)])
def test_the_spare_stands_in_for_a_boot_sector_that_was_sealed_invalid(at, count, ntfs):
    data = overwritten(ntfs, at, bytes(count))
    assert trees(data) == {"0": "ntfs"} and "spare" in alarms(data)["0"]


def test_a_backup_stands_in_for_a_superblock_that_was_sealed_wiped(ext):
    data = overwritten(ext, 1024, bytes(1024))
    assert trees(data) == {"0": "ext4"} and "spare" in alarms(data)["0"]


@pytest.mark.parametrize("lost", [(), (0,)])
def test_a_stale_spare_never_wins_over_a_valid_header(lost, ntfs):
    data = overwritten(overwritten(ntfs, 0, bytes(SECTOR)), 0x10040, b"_BHRfS_M")
    assert not trees(data, lost) and "Btrfs" in alarms(data, lost)["0"]


@pytest.mark.parametrize("earlier", ["fat", "ntfs"])
def test_a_stale_boot_sector_gives_no_second_volume(earlier, ext, request):
    data = overwritten(ext, 0, request.getfixturevalue(earlier)[:SECTOR])
    assert (list(opened(data)[0]), trees(data), alarms(data)) == (["0"], {"0": "ext4"}, {})


def test_a_stale_mark_of_udf_is_ignored_as_blkid_ignores_it(tmp_path):
    tool("mkfs.vfat", path := disks.blank(tmp_path / "volume", 2 * MIB))
    data = overwritten(path.read_bytes(), 32768 + 2048, b"\0NSR02\1")
    assert (by_blkid(tmp_path, data), list(opened(data)[0])) == ("vfat", ["0"])


@pytest.mark.parametrize(
    ("kind", "magic"),
    [("LUKS", b"LUKS\xba\xbe\0\1"), ("VDO", b"dmvdo001"), ("Spaces", b"SPACEDB ")],
)
def test_a_container_outranks_the_superblock_that_it_left(kind, magic, ext):
    data = overwritten(ext, 0, magic) + bytes(MIB)
    assert not trees(data) and kind in alarms(data)["0"]
