"""Recognises a member of a Linux software RAID. It follows `<linux/raid/md_p.h>`."""

import struct
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.structs import StructLayout

KIND = "Linux RAID"
SECTOR = 512
MD_SB_BYTES = 4096
DEV_ROLES = 256
PLACES_AT_START = 0, 4096
"""Of the superblocks of versions 1.1 and 1.2."""
MD_FEATURE_BITMAP_OFFSET, MD_FEATURE_BAD_BLOCKS, MD_FEATURE_CLUSTERED = 1, 8, 256
FEATURES_OF_A_WHOLE_MIRROR = MD_FEATURE_BITMAP_OFFSET | MD_FEATURE_BAD_BLOCKS | MD_FEATURE_CLUSTERED
BITMAP_MAGIC = b"bitm"

_MD_SB_MAGIC = 0xA92B4EFC
_MD_RESERVED_BYTES = 65536
_MD_DISK_FAULTY = 1
_MD_DISK_ROLE_MAX, _MD_DISK_ROLE_SPARE = 0xFF00, 0xFFFF
_BITMAP_OFFSETS = 1024, 4096  # from the superblock, as mdadm chooses


class Member(NamedTuple):
    """One device of an array."""

    kind: str
    at: int
    """Where its metadata lies."""
    is_plain: bool = False
    """It holds all of the array's data, from its first byte on, as one half of a mirror may."""
    knows_its_place: bool = False
    """The metadata records that position, so it cannot be that of a volume or file within."""
    may_be_mirror: bool = False
    """It is not plain, and `md_mirror` gives its array or tells why it cannot."""

    @property
    def leniency(self) -> tuple[bool, bool]:
        """Of several on one device, the one that allows least counts."""
        return self.is_plain, self.may_be_mirror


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
    set_name: Annotated[bytes, 32, "32s"]
    level: Annotated[int, 72, "i"]
    size: Annotated[int, 80, "Q"]
    raid_disks: Annotated[int, 92, "I"]
    bitmap_offset: Annotated[int, 96, "i"]
    data_offset: Annotated[int, 128, "Q"]
    data_size: Annotated[int, 136, "Q"]
    super_offset: Annotated[int, 144, "Q"]
    dev_number: Annotated[int, 160, "I"]
    bblog_shift: Annotated[int, 185, "B"]
    bblog_size: Annotated[int, 186, "H"]
    bblog_offset: Annotated[int, 188, "i"]
    resync_offset: Annotated[int, 208, "Q"]
    sb_csum: Annotated[int, 216, "I"]
    max_dev: Annotated[int, 220, "I"]

    @property
    def size_in_bytes(self) -> int:
        """Of the superblock itself."""
        return DEV_ROLES + 2 * self.max_dev


_VERSION_0 = {order: StructLayout(Superblock0, order) for order in "<>"}
VERSION_1 = StructLayout(Superblock1, "<")


def find_md_member(device: Device) -> Member | None:
    places = *PLACES_AT_START, (device.size - 8192) & -4096  # the last is that of version 1.0
    found = filter(None, [*(_version_1(device, at) for at in places), _version_0(device)])
    return min(found, key=lambda member: member.leniency, default=None)


def _version_0(device: Device) -> Member | None:
    """Version 0.90 has the byte order of the machine that wrote it."""
    at = (device.size & -_MD_RESERVED_BYTES) - _MD_RESERVED_BYTES
    for order, layout in _VERSION_0.items():
        if device.peek(at, 4) != struct.pack(f"{order}I", _MD_SB_MAGIC):
            continue
        sb = layout.parse(raw := device.peek(at, MD_SB_BYTES))
        if not sb.major_version and sb.size * 1024 <= at and _sums_to(raw, order, sb.sb_csum):
            is_faulty = sb.this_disk_state & _MD_DISK_FAULTY
            is_active = sb.this_disk_raid_disk < sb.raid_disks and not is_faulty
            return Member(KIND, at, sb.level == 1 and is_active)
    return None


def _version_1(device: Device, at: int) -> Member | None:
    """At the start of a device, one that is invalid or unproven still forbids another reading."""
    is_at_start = at in PLACES_AT_START
    mirror = Member(KIND, at, knows_its_place=True, may_be_mirror=True)
    if (sb := superblock_at(device, at)) is None:
        return mirror if is_at_start and _has_only_its_bitmap(device, at) else None
    if not has_right_checksum(raw := device.peek(at, MD_SB_BYTES), sb):
        is_unproven = device.is_lost(at, at + min(sb.size_in_bytes, MD_SB_BYTES))
        if not is_at_start:
            return None
        if not is_unproven:
            return mirror
    if sb.level != 1:
        return Member(KIND, at, knows_its_place=True)
    is_active = role_of(raw, sb) < _MD_DISK_ROLE_MAX
    is_whole = is_active and not sb.feature_map & ~FEATURES_OF_A_WHOLE_MIRROR
    if is_whole and not (sb.data_offset or is_at_start):
        return Member(KIND, at, is_plain=True, knows_its_place=True)
    return mirror


def superblock_at(device: Device, at: int) -> Superblock1 | None:
    """One of version 1 that records this position. Its checksum is not verified."""
    if device.peek(at, 4) != struct.pack("<I", _MD_SB_MAGIC):
        return None
    sb = VERSION_1.peek(device, at)
    return sb if (sb.major_version, sb.super_offset * SECTOR) == (1, at) else None


def _has_only_its_bitmap(device: Device, at: int) -> bool:
    return device.is_lost(at, at + DEV_ROLES) and any(
        device.peek(at + offset, 4) == BITMAP_MAGIC for offset in _BITMAP_OFFSETS
    )


def role_of(raw: bytes, sb: Superblock1) -> int:
    role = raw[: sb.size_in_bytes][DEV_ROLES + 2 * sb.dev_number :][:2]
    return int.from_bytes(role, "little") if role else _MD_DISK_ROLE_SPARE


def has_right_checksum(raw: bytes, sb: Superblock1) -> bool:
    raw = raw[: sb.size_in_bytes]
    return _sums_to(raw + bytes(len(raw) % 4), "<", sb.sb_csum)


def _sums_to(raw: bytes, order: str, sb_csum: int) -> bool:
    total: int = sum(struct.unpack(f"{order}{len(raw) // 4}I", raw)) - sb_csum
    return (total + (total >> 32)) & 0xFFFFFFFF == sb_csum
