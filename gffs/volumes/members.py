"""Decides whether a volume is only a part of a larger one: of an array, or of a dynamic volume."""

import struct
from contextlib import suppress

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable, Unsupported, parsing
from gffs.volumes.headers import holds_something, recognise, try_out
from gffs.volumes.interface import Layer
from gffs.volumes.layers.firmware_raid import find_firmware_member
from gffs.volumes.layers.md import Member, find_md_member
from gffs.volumes.layers.tables import find_tables

_NTFS_BOOT = struct.Struct("<3x8sH27xQ32x")  # the name, the size of a sector, and their number


def find_member(device: Device, is_whole_disk: bool = False) -> Member | None:
    """The RAID metadata that belongs to this very device."""
    members = [find_md_member(device), find_firmware_member(device) if is_whole_disk else None]
    own = (
        each
        for each in filter(None, members)
        if each.knows_its_place or not (_in_partition(device, each) or _in_file(device, each))
    )
    return min(own, key=lambda member: member.is_plain, default=None)


def member_problem(kind: str) -> Unreadable:
    return Unsupported(f"it is a member of an array ({kind}), which gffs cannot read")


def open_member(device: Device, member: Member) -> Layer:
    raise member_problem(member.kind)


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
