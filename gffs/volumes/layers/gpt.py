"""The GUID partition table. It follows the UEFI Specification, section 5.3."""

import zlib
from typing import Annotated, NamedTuple

from gffs.intervals import END, Intervals
from gffs.volumes.device import Device
from gffs.volumes.layers.partition_table import (
    LARGE_SECTOR,
    SECTOR,
    PartitionTable,
    Row,
    first_lost,
    numbered,
)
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
    StartingLBA: Annotated[int, 32, "Q"]
    EndingLBA: Annotated[int, 40, "Q"]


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


def read_gpt(device: Device) -> tuple[PartitionTable, bool] | None:
    """The table, and whether only its backup is left, as when a disk was given an MBR since."""
    for sector in SECTOR, LARGE_SECTOR:
        primary, backup = _copy_at(device, sector, sector), None
        if not (primary and primary.is_valid):
            named = primary and _copy_at(device, primary.header.AlternateLBA * sector, sector)
            backup = named or _copy_at(device, (device.size // sector - 1) * sector, sector)
        chosen = backup if backup and (backup.is_valid or not primary) else primary
        if chosen:
            is_left_over = not primary and not device.is_lost(0, 2 * sector)
            return _table(device, sector, chosen, primary, is_left_over), is_left_over
    return None


def _table(
    device: Device, sector: int, chosen: _Copy, primary: _Copy | None, is_left_over: bool
) -> PartitionTable:
    """With the backup standing in, the partitions keep the numbers that the primary gave them."""
    header = chosen.header
    array_at = min(primary.header.PartitionEntryLBA * sector, END) if primary else 2 * sector
    tables = [(0, sector), (sector, 2 * sector), (array_at, array_at + header.array_size)]
    rows = [] if is_left_over else [Row.meta(start, stop - start) for start, stop in tables]
    for at in range(0, len(chosen.array) - _ENTRY.size + 1, header.SizeOfPartitionEntry):
        first, last = _ENTRY.parse(chosen.array, at)
        if 0 < first <= last < END // sector:
            rows.append(Row(first * sector, (last + 1 - first) * sector))
    end = min((max(header.MyLBA, header.AlternateLBA) + 1) * sector, device.size)
    spare = Intervals([min((header.LastUsableLBA + 1) * sector, end)], [end])
    places = Intervals.of(tables).units(sector).scaled(sector) - spare
    lost_from = END if chosen.is_valid else first_lost(device, places)
    return PartitionTable("GPT", device, numbered(rows), places, spare, lost_from)
