"""Recognises a disk of a RAID that a controller or its firmware keeps.

The marks are those by which libblkid knows them. Intel's metadata follows `super-intel.c` of mdadm,
and DDF the SNIA's Common RAID Disk Data Format.
"""

import struct
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.layers.md import Member
from gffs.volumes.structs import StructLayout

_SECTOR = 512
_SMALLEST_DISK = 65536
_PROMISE_SECTORS = (16, 63, 255, 256, 399, 591, 675, 735, 911, 951, 974, 991, 3087)
_MARKS = (  # the name, the number of sectors before the end, and the magic number
    ("NVIDIA RAID", 2, b"NVIDIA  "),
    ("LSI MegaRAID", 1, b"$XIDE$"),
    ("Adaptec RAID", 1, b"\x37\xfc\x4d\x1e"),
    ("HighPoint RAID", 11, b"\xf3\x16\x78\x5a"),
    ("HighPoint RAID", 11, b"\xfd\x16\x78\x5a"),
    *(("Promise RAID", sectors, b"Promise Technology, Inc.") for sectors in _PROMISE_SECTORS),
)
_IMSM_SIGNATURE = b"Intel Raid ISM Cfg Sig. "
_IMSM_DISKS, _IMSM_DISK_SIZE = 216, 48
_DDF_HEADER, _DDF_VD_CONFIG = b"\xde\x11\xde\x11", b"\xee\xee\xee\xee"
_MOST_DDF_RECORDS = 1024


class ImsmSuper(NamedTuple):
    num_disks: Annotated[int, 56, "B"]
    num_raid_devs: Annotated[int, 57, "B"]


class ImsmDev(NamedTuple):
    """With its `imsm_vol` and its first `imsm_map`."""

    migr_state: Annotated[int, 88, "B"]
    pba_of_lba0_lo: Annotated[int, 112, "I"]
    map_state: Annotated[int, 126, "B"]
    raid_level: Annotated[int, 127, "B"]
    num_members: Annotated[int, 128, "B"]


class DdfHeader(NamedTuple):
    Primary_Header_LBA: Annotated[int, 96, "Q"]
    Configuration_Record_Length: Annotated[int, 134, "H"]
    Configuration_Records_Section: Annotated[int, 216, "I"]
    Configuration_Records_Section_Length: Annotated[int, 220, "I"]


class DdfConfiguration(NamedTuple):
    Signature: Annotated[bytes, 0, "4s"]
    Primary_Element_Count: Annotated[int, 64, "H"]
    Primary_RAID_Level: Annotated[int, 67, "B"]
    Secondary_Element_Count: Annotated[int, 69, "B"]


_IMSM, _IMSM_DEV = StructLayout(ImsmSuper, "<"), StructLayout(ImsmDev, "<")
_DDF, _DDF_CONFIGURATION = StructLayout(DdfHeader, ">"), StructLayout(DdfConfiguration, ">")


def find_firmware_member(disk: Device) -> Member | None:
    if (end := disk.size & -_SECTOR) < _SMALLEST_DISK:
        return None
    for at in end - 2 * _SECTOR, end - 2 * 4096:
        if disk.peek(at, len(_IMSM_SIGNATURE)) == _IMSM_SIGNATURE:
            return Member("Intel RAID", at, _is_imsm_mirror(disk, at))
    for at in end - _SECTOR, end - 257 * _SECTOR:
        if disk.peek(at, 4) in (_DDF_HEADER, _DDF_HEADER[::-1]):
            return Member("DDF RAID", at, _is_plain_ddf(disk, at))
    for kind, sectors, magic in _MARKS:
        if disk.peek(at := end - sectors * _SECTOR, len(magic)) == magic:
            return Member(kind, at)
    by_checksum = _kind_by_checksum(disk.peek(end - _SECTOR, _SECTOR))
    return Member(by_checksum, end - _SECTOR) if by_checksum else None


def _kind_by_checksum(sector: bytes) -> str | None:
    """Their magic numbers are too short to be trusted alone."""
    words = struct.unpack("<256H", sector)
    if sector[:2] == b"JM" and sum(words[:64]) & 0xFFFF <= 1:
        return "JMicron RAID"
    if sector[96:100] == b"\0\0\0\x2f" and not sum(words[:160]) & 0xFFFF:
        return "Silicon Image RAID"
    if sector[:2] == b"\x55\xaa" and sector[2] <= 2 and sum(sector[:50]) & 0xFF == sector[50]:
        return "VIA RAID"
    return None


def _is_imsm_mirror(disk: Device, at: int) -> bool:
    """Whether it has one volume, which is a mirror in its normal state and starts with the disk."""
    volume = _IMSM_DEV.peek(disk, at + _IMSM_DISKS + 2 * _IMSM_DISK_SIZE)
    return _IMSM.peek(disk, at) == ImsmSuper(2, 1) and volume == ImsmDev(0, 0, 0, 1, 2)


def _is_plain_ddf(disk: Device, anchor: int) -> bool:
    """Whether it has one virtual disk, which is a mirror or lies on this disk alone."""
    primary = _DDF.peek(disk, anchor).Primary_Header_LBA * _SECTOR
    _, step, start, length = _DDF.peek(disk, primary)
    if disk.peek(primary, 4) != _DDF_HEADER or not step or length > step * _MOST_DDF_RECORDS:
        return False
    places = (primary + sector * _SECTOR for sector in range(start, start + length, step))
    records = (_DDF_CONFIGURATION.peek(disk, at) for at in places)
    plain = [
        each.Secondary_Element_Count <= 1
        and (each.Primary_RAID_Level == 1 or each.Primary_Element_Count == 1)
        for each in records
        if each.Signature == _DDF_VD_CONFIG
    ]
    return plain == [True]
