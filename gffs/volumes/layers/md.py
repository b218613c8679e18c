"""Recognises a member of a Linux software RAID. It follows `<linux/raid/md_p.h>`."""

import struct
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.structs import StructLayout

_KIND = "Linux RAID"
_MD_SB_MAGIC = 0xA92B4EFC
_MD_SB_BYTES = 4096
_MD_RESERVED_BYTES = 65536
_MD_DISK_FAULTY = 1
_MD_DISK_ROLE_MAX = 0xFF00
_FEATURES_OF_A_WHOLE_MIRROR = 1 | 8 | 256  # BITMAP_OFFSET, BAD_BLOCKS and CLUSTERED
_DEV_ROLES = 256
_SECTOR = 512


class Member(NamedTuple):
    """One device of an array."""

    kind: str
    at: int
    """Where its metadata lies."""
    is_plain: bool = False
    """It holds all of the array's data, from its first byte on, as one half of a mirror may."""
    knows_its_place: bool = False
    """The metadata records that position, so it cannot be that of a volume or file within."""


class Superblock0(NamedTuple):
    md_magic: Annotated[int, 0, "I"]
    major_version: Annotated[int, 4, "I"]
    level: Annotated[int, 28, "i"]
    size: Annotated[int, 32, "I"]
    raid_disks: Annotated[int, 40, "I"]
    sb_csum: Annotated[int, 152, "I"]
    this_disk_raid_disk: Annotated[int, 3980, "I"]
    this_disk_state: Annotated[int, 3984, "I"]


class Superblock1(NamedTuple):
    magic: Annotated[int, 0, "I"]
    major_version: Annotated[int, 4, "I"]
    feature_map: Annotated[int, 8, "I"]
    level: Annotated[int, 72, "i"]
    data_offset: Annotated[int, 128, "Q"]
    super_offset: Annotated[int, 144, "Q"]
    dev_number: Annotated[int, 160, "I"]
    sb_csum: Annotated[int, 216, "I"]
    max_dev: Annotated[int, 220, "I"]


_VERSION_0 = {order: StructLayout(Superblock0, order) for order in "<>"}
_VERSION_1 = StructLayout(Superblock1, "<")


def find_md_member(device: Device) -> Member | None:
    """If there are several superblocks, one that forbids a plain reading counts."""
    places = 0, 4096, (device.size - 8192) & -4096  # versions 1.1, 1.2 and 1.0
    found = filter(None, [*(_version_1(device, at) for at in places), _version_0(device)])
    return min(found, key=lambda member: member.is_plain, default=None)


def _version_0(device: Device) -> Member | None:
    """Version 0.90 has the byte order of the machine that wrote it."""
    at = (device.size & -_MD_RESERVED_BYTES) - _MD_RESERVED_BYTES
    for order, layout in _VERSION_0.items():
        if device.peek(at, 4) != struct.pack(f"{order}I", _MD_SB_MAGIC):
            continue
        sb = layout.parse(raw := device.peek(at, _MD_SB_BYTES))
        if not sb.major_version and sb.size * 1024 <= at and _sums_to(raw, order, sb.sb_csum):
            is_faulty = sb.this_disk_state & _MD_DISK_FAULTY
            is_active = sb.this_disk_raid_disk < sb.raid_disks and not is_faulty
            return Member(_KIND, at, sb.level == 1 and is_active)
    return None


def _version_1(device: Device, at: int) -> Member | None:
    if device.peek(at, 4) != struct.pack("<I", _MD_SB_MAGIC):
        return None
    sb = _VERSION_1.parse(raw := device.peek(at, _MD_SB_BYTES))
    raw = raw[: _DEV_ROLES + 2 * sb.max_dev]
    if (sb.major_version, sb.super_offset * _SECTOR) != (1, at):
        return None
    if not _sums_to(raw + bytes(len(raw) % 4), "<", sb.sb_csum):
        return None
    role = raw[_DEV_ROLES + 2 * sb.dev_number :][:2]
    is_active = bool(role) and int.from_bytes(role, "little") < _MD_DISK_ROLE_MAX
    is_whole = is_active and not sb.feature_map & ~_FEATURES_OF_A_WHOLE_MIRROR
    return Member(_KIND, at, sb.level == 1 and is_whole and not sb.data_offset, True)


def _sums_to(raw: bytes, order: str, sb_csum: int) -> bool:
    total: int = sum(struct.unpack(f"{order}{len(raw) // 4}I", raw)) - sb_csum
    return (total + (total >> 32)) & 0xFFFFFFFF == sb_csum
