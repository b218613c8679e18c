"""Decides whether a volume is only a part of a larger one: of an array, or of a dynamic volume."""

import struct
from contextlib import suppress

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable, Unsupported, parsing
from gffs.volumes.headers import HEADERS_END, holds_something, recognise, try_out
from gffs.volumes.interface import Layer
from gffs.volumes.layers.firmware_raid import find_firmware_member
from gffs.volumes.layers.md import KIND, Member, find_md_member
from gffs.volumes.layers.md_mirror import Mirror
from gffs.volumes.layers.tables import find_tables

_NTFS_BOOT = struct.Struct("<3x8sH27xQ32x")  # the name, the size of a sector, and their number
_SUPERBLOCK_1_2 = 4096, 4096 + 512
_USUAL_DATA_OFFSETS = sorted({((1 << n) + extra) << 20 for n in range(8) for extra in (0, 1)})
"""mdadm leaves a power of two of MiB for a reshape, and may add one for its metadata."""


def find_member(device: Device, is_whole_disk: bool = False) -> Member | None:
    """The RAID metadata that belongs to this very device."""
    members = [
        find_md_member(device) or _behind_earlier_file_system(device),
        find_firmware_member(device) if is_whole_disk else None,
    ]
    own = (
        each
        for each in filter(None, members)
        if each.knows_its_place or not (_in_partition(device, each) or _in_file(device, each))
    )
    return min(own, key=lambda member: member.leniency, default=None)


def member_problem(kind: str) -> Unreadable:
    return Unsupported(f"it is a member of an array ({kind}), which gffs cannot read")


def open_member(device: Device, member: Member) -> Layer:
    if member.may_be_mirror:
        return Mirror(device, member.at)
    raise member_problem(member.kind)


def _behind_earlier_file_system(device: Device) -> Member | None:
    """Version 1.2 spares an earlier table or file system. If its own place is in quarantine, it
    shows by a volume that starts where its data would, in space that is free in that one."""
    if not device.is_lost(*_SUPERBLOCK_1_2):
        return None
    starts = [at for at in _USUAL_DATA_OFFSETS if holds_something(device.slice(at, device.size))]
    tables = find_tables(device, holds_something)[:1]
    places = [(each.offset, each.end) for table in tables for each in table.partitions]
    for first, end in places or [(0, device.size)]:
        within = [at - first for at in starts if first < at < end]
        if within and _is_any_unused(device.slice(first, end - first), within):
            return Member(KIND, _SUPERBLOCK_1_2[0], knows_its_place=True, may_be_mirror=True)
    return None


def _is_any_unused(volume: Device, starts: list[int]) -> bool:
    """All of the room for a header must be unused, or that may be the volume's own spare one."""
    headers = Intervals.of((at, at + HEADERS_END) for at in starts)
    for reading in recognise(volume)[:1]:
        if system := try_out(*reading).system:
            with suppress(Unreadable), parsing():
                used = headers.cut(0, system.size) - system.free(headers)
                return any(not used.touches(at, at + HEADERS_END) for at in starts)
    return False


def _in_partition(device: Device, member: Member) -> bool:
    return any(
        0 < each.offset <= member.at < each.end <= device.size
        for table in find_tables(device, holds_something)[:1]
        for each in table.partitions
    )


def _in_file(device: Device, member: Member) -> bool:
    """Whether it lies in space that a file system, which fits the device, has given out."""
    for reading in recognise(device)[:1]:
        system = try_out(*reading).system
        if system and member.at < system.size <= device.size:
            with suppress(Unreadable), parsing():
                free = system.free(Intervals([0], [system.size]))
                return bool(free) and member.at not in free
    return False


def end_of_contiguous_ntfs(device: Device) -> int | None:
    """Where an NTFS volume ends, if its backup boot sector lies there. That of a spanned or
    striped volume lies elsewhere."""
    boot = device.read(0, _NTFS_BOOT.size)
    name, sector, count = _NTFS_BOOT.unpack(boot)
    at: int = sector * count
    if name != b"NTFS    " or not 0 < at <= device.size - sector:
        return None
    return at + int(sector) if device.read(at, len(boot)) == boot else None
