"""The master boot record, and the chain of extended boot records behind it.

It follows the UEFI Specification, section 5.2.1, "Legacy Master Boot Record". The chain has no
specification, and is read as Linux reads it.
"""

from typing import Annotated, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed
from gffs.volumes.interface import Purpose
from gffs.volumes.layers.partition_table import SECTOR, PartitionTable, Row, first_lost, numbered
from gffs.volumes.layers.partition_types import MBR_TYPES
from gffs.volumes.structs import StructLayout

GPT_PROTECTIVE = 0xEE
BOOT_INDICATORS = (0, 0x80)
_EXTENDED_TYPES = (0x05, 0x0F, 0x85)
_SIGNATURE = b"\x55\xaa"
_RECORD_OFFSETS = range(446, 510, 16)
_MOST_TABLES = 4096
_UNCHAINED = Purpose("an extended partition that has lost its table", holds_files=True)


class PartitionRecord(NamedTuple):
    BootIndicator: Annotated[int, 0, "B"]
    OSType: Annotated[int, 4, "B"]
    StartingLBA: Annotated[int, 8, "I"]
    SizeInLBA: Annotated[int, 12, "I"]


_RECORD = StructLayout(PartitionRecord, "<")


def records_at(device: Device, at: int) -> list[PartitionRecord]:
    """The records in use, if that sector has the signature of a table."""
    sector = device.peek(at, SECTOR)
    if not sector.endswith(_SIGNATURE):
        return []
    return [each for at in _RECORD_OFFSETS if (each := _RECORD.parse(sector, at)).SizeInLBA]


def is_plausible(records: list[PartitionRecord]) -> bool:
    """Whether they pass the test by which Linux tells a table from boot code."""
    return all(each.BootIndicator in BOOT_INDICATORS for each in records)


def read_mbr(device: Device, sector: int) -> PartitionTable | None:
    """`sector` is the size that the disk's sectors are taken to have."""
    primary = records_at(device, 0)
    if not primary or (primary[0].StartingLBA * sector > device.size and not is_plausible(primary)):
        return None
    rows, tables, problem = [Row.meta(0, sector)], {0}, None
    # Each record, the table that it stands in, and the start of its primary extended partition.
    waiting = [(record, 0, 0) for record in reversed(primary)]
    while waiting:
        record, table, extended = waiting.pop()
        offset, size = record.StartingLBA * sector, record.SizeInLBA * sector
        link = extended + offset
        if record.OSType not in _EXTENDED_TYPES:
            rows.append(Row(table + offset, size, purpose=MBR_TYPES.get(record.OSType)))
        elif link in tables or len(tables) >= _MOST_TABLES:
            problem = Malformed("its chain of extended partition tables does not end")
        elif device.peek(link, SECTOR).endswith(_SIGNATURE):
            tables.add(link)
            rows += Row.meta(link, size), Row.meta(link, sector)
            logical = [each for each in records_at(device, link) if each.StartingLBA]
            waiting += [(each, link, extended or link) for each in reversed(logical)]
        else:
            tables.add(link)
            # A first table may never have been written. The partition is blank then.
            rows.append(Row(link, size, is_volume=not extended, is_meta=True, purpose=_UNCHAINED))
            if extended:
                problem = Malformed(
                    f"its chain of extended partition tables breaks at byte {link:,}"
                )
    listed = numbered(rows)
    return PartitionTable(
        "MBR",
        device,
        [each for each in listed if each.purpose is not _UNCHAINED],
        Intervals.of((at, at + sector) for at in tables),
        lost_from=first_lost(device, Intervals.of((at, at + SECTOR) for at in tables)),
        problem=problem,
        unchained=[each for each in listed if each.purpose is _UNCHAINED],
    )
