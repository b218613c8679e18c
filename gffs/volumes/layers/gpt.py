"""The GUID partition table. It follows the UEFI Specification, section 5.3."""

import zlib
from dataclasses import replace
from typing import Annotated, NamedTuple

from gffs.intervals import END, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed
from gffs.volumes.interface import wide_text
from gffs.volumes.layers.partition_table import (
    LARGE_SECTOR,
    SECTOR,
    PartitionTable,
    Row,
    first_lost,
    numbered,
)
from gffs.volumes.layers.partition_types import GPT_TYPES
from gffs.volumes.structs import StructLayout

_SIGNATURE = b"EFI PART"
_LARGEST_ARRAY = 1 << 20


class Header(NamedTuple):
    Signature: Annotated[bytes, 0, "8s"]
    HeaderSize: Annotated[int, 12, "I"]
    HeaderCRC32: Annotated[int, 16, "I"]
    MyLBA: Annotated[int, 24, "Q"]
    AlternateLBA: Annotated[int, 32, "Q"]
    LastUsableLBA: Annotated[int, 48, "Q"]
    PartitionEntryLBA: Annotated[int, 72, "Q"]
    NumberOfPartitionEntries: Annotated[int, 80, "I"]
    SizeOfPartitionEntry: Annotated[int, 84, "I"]
    PartitionEntryArrayCRC32: Annotated[int, 88, "I"]

    @property
    def array_size(self) -> int:
        return min(self.NumberOfPartitionEntries * self.SizeOfPartitionEntry, _LARGEST_ARRAY)


class PartitionEntry(NamedTuple):
    PartitionTypeGUID: Annotated[bytes, 0, "16s"]
    StartingLBA: Annotated[int, 32, "Q"]
    EndingLBA: Annotated[int, 40, "Q"]
    PartitionName: Annotated[bytes, 56, "72s"]


_HEADER, _ENTRY = StructLayout(Header, "<"), StructLayout(PartitionEntry, "<")


class _Copy(NamedTuple):
    """The primary table or the backup."""

    header: Header
    array: bytes
    is_valid: bool


def _copy_at(device: Device, at: int, sector: int) -> _Copy | None:
    raw = device.peek(at, sector)
    header, crc_at = _HEADER.parse(raw), _HEADER.offsets["HeaderCRC32"]
    if header.Signature != _SIGNATURE or header.SizeOfPartitionEntry < _ENTRY.size:
        return None
    array = device.peek(array_at := header.PartitionEntryLBA * sector, header.array_size)
    if device.is_lost(at, at + sector) or device.is_lost(array_at, array_at + len(array)):
        return _Copy(header, array, is_valid=False)
    header_crc = zlib.crc32(raw[:crc_at] + bytes(4) + raw[crc_at + 4 : header.HeaderSize])
    expected = header.HeaderCRC32, header.PartitionEntryArrayCRC32
    return _Copy(header, array, (header_crc, zlib.crc32(array)) == expected)


def read_gpt(device: Device) -> list[PartitionTable]:
    """The table, and after it any valid backup that names other partitions."""
    for sector in SECTOR, LARGE_SECTOR:
        primary = _copy_at(device, sector, sector)
        named = primary and _copy_at(device, primary.header.AlternateLBA * sector, sector)
        last = _copy_at(device, (device.size // sector - 1) * sector, sector)
        if last and last.header.MyLBA != device.size // sector - 1:
            last = None  # it is that of a disk within the last partition
        copies = [each for each in (primary, named, last) if each]
        if not copies:
            continue
        chosen = next((each for each in copies if each.is_valid), copies[0])
        is_left_over = not primary and not device.is_lost(0, 2 * sector)
        table, others = _table(device, sector, chosen, primary, is_left_over), []
        for copy in named, None if last == named else last:
            if copy and copy.is_valid and copy.array != chosen.array:
                other = _table(device, sector, copy, primary, is_left_over)
                if _places(other) != _places(table):
                    others.append(other)
                    if copy is named:
                        problem = Malformed("the two copies of its GPT name different partitions")
                        table = replace(table, problem=problem)
        return [replace(table, is_left_over=is_left_over), *others]
    return []


def _places(table: PartitionTable) -> list[tuple[int, int]]:
    return [(each.offset, each.size) for each in table.partitions]


def _table(
    device: Device, sector: int, chosen: _Copy, primary: _Copy | None, is_left_over: bool
) -> PartitionTable:
    """With the backup standing in, the partitions keep the numbers that the primary gave them."""
    header = chosen.header
    array_at = min(primary.header.PartitionEntryLBA * sector, END) if primary else 2 * sector
    tables = [(0, sector), (sector, 2 * sector), (array_at, array_at + header.array_size)]
    rows = [] if is_left_over else [Row.meta(start, stop - start) for start, stop in tables]
    problem = None
    for at in range(0, len(chosen.array) - _ENTRY.size + 1, header.SizeOfPartitionEntry):
        kind, first, last, name = _ENTRY.parse(chosen.array, at)
        if 0 < first <= last < END // sector:
            place, label = (first * sector, (last + 1 - first) * sector), wide_text(name)
            rows.append(
                Row(*place, purpose=GPT_TYPES.get(kind), label=label.partition("\0")[0] or None)
            )
        elif any(kind) and last and first != last + 1:
            problem = Malformed("an entry of its GPT has an impossible start or end")
    if not chosen.is_valid:
        problem = Malformed("no copy of its GPT passes its CRC, so partitions may be missing")
    end = min((max(header.MyLBA, header.AlternateLBA) + 1) * sector, device.size)
    spare = Intervals([min((header.LastUsableLBA + 1) * sector, end)], [end])
    places = Intervals.of(tables).units(sector).scaled(sector) - spare
    lost_from = END if chosen.is_valid else first_lost(device, places)
    return PartitionTable("GPT", device, numbered(rows), places, spare, lost_from, problem=problem)
