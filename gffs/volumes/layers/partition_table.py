"""What all partition tables share, and the numbers that `mmls` gives their partitions."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gffs.intervals import END, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Unproven
from gffs.volumes.interface import Layer, Part, Structure

SECTOR = 512
LARGE_SECTOR = 4096


class Row(NamedTuple):
    """A line in the listing of `mmls`, in bytes."""

    offset: int
    size: int
    is_volume: bool = True
    is_meta: bool = False
    """It is a table, or an entry that only encloses others."""

    @classmethod
    def meta(cls, offset: int, size: int) -> "Row":
        return cls(offset, size, is_volume=False, is_meta=True)


class Partition(NamedTuple):
    number: int
    offset: int
    size: int


def numbered(rows: Iterable[Row]) -> list[Partition]:
    """`mmls` sorts by offset, and also counts the tables and each gap before a partition."""
    listed, end = sorted(rows, key=lambda row: row.offset), 0
    for row in [row for row in listed if not row.is_meta]:
        if row.offset > end:
            listed.append(Row(end, row.offset - end, is_volume=False))
        end = row.offset + row.size
    listed.sort(key=lambda row: row.offset)
    return [Partition(n, row.offset, row.size) for n, row in enumerate(listed) if row.is_volume]


@dataclass(frozen=True)
class PartitionTable(Layer):
    scheme: str
    device: Device
    partitions: list[Partition]
    places: Intervals
    """Where the table itself lies."""
    spare: Intervals = field(default_factory=Intervals)
    """Where its backup lies."""
    lost_from: int = END
    """A part of the table is unproven, so partitions from here on may be missing or misnumbered."""
    knows_sector_size: bool = True

    def parts(self) -> Iterator[Part]:
        for number, offset, size in self.partitions:
            if offset < min(self.lost_from, self.device.size):
                yield Part(str(number), self.device.slice(offset, size))
        if self.lost_from < END:
            raise Unproven("sectors that tell of its volumes")

    def covered(self) -> Intervals:
        return Intervals.of((offset, offset + size) for _, offset, size in self.partitions)

    def free(self, among: Intervals) -> Intervals:
        if self.lost_from < END or not self.knows_sector_size:
            return Intervals()
        return among - self.places - self.spare - self.covered()

    def structures(self) -> Iterator[Structure]:
        yield Structure("partition table", self.places)
        yield Structure("backup partition table", self.spare, is_vital=False)


def first_lost(device: Device, places: Intervals) -> int:
    for start, stop in places.cut(0, device.size):
        if lost := device.salvage(start, stop - start)[1]:
            return start + lost[0][0]
    return END
