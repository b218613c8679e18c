"""What all partition tables share, and the numbers that `mmls` gives their partitions."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from gffs.intervals import END, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import HoldsNoFiles, Malformed, Unproven, Unreadable
from gffs.volumes.interface import Caveat, Layer, Part, Purpose, Structure

SECTOR = 512
LARGE_SECTOR = 4096


class Row(NamedTuple):
    """A line in the listing of `mmls`, in bytes."""

    offset: int
    size: int
    is_volume: bool = True
    is_meta: bool = False
    """It is a table, or an entry that only encloses others."""
    purpose: Purpose | None = None
    label: str | None = None

    @classmethod
    def meta(cls, offset: int, size: int) -> "Row":
        return cls(offset, size, is_volume=False, is_meta=True)


class Partition(NamedTuple):
    number: int
    offset: int
    size: int
    purpose: Purpose | None = None
    label: str | None = None

    @property
    def end(self) -> int:
        return self.offset + self.size


def numbered(rows: Iterable[Row]) -> list[Partition]:
    """`mmls` sorts by offset, and also counts the tables and each gap before a partition."""
    listed, end = sorted(rows, key=lambda row: row.offset), 0
    for row in [row for row in listed if not row.is_meta]:
        if row.offset > end:
            listed.append(Row(end, row.offset - end, is_volume=False))
        end = row.offset + row.size
    listed.sort(key=lambda row: row.offset)
    return [
        Partition(number, row.offset, row.size, row.purpose, row.label)
        for number, row in enumerate(listed)
        if row.is_volume
    ]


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
    is_left_over: bool = False
    """Only its backup is left, as when the disk was given another table or formatted since."""
    problem: Unreadable | None = None
    """The table is invalid as it was sealed, so partitions may be missing."""
    unchained: Sequence[Partition] = ()
    """Extended partitions that do not start with a table."""

    def parts(self) -> Iterator[Part]:
        for partition in sorted([*self.partitions, *self.unchained]):
            if partition.offset < self.lost_from:
                yield self.part(partition)
        if self.lost_from < END:
            raise Unproven("sectors that tell of its volumes")
        if self.problem:
            raise self.problem

    def part(self, partition: Partition) -> Part:
        number, offset, size, purpose, label = partition
        name, holds_files = str(number), purpose is None or purpose.holds_files
        problem: Unreadable | None = None
        if offset >= self.device.size:
            problem = Malformed(f"it starts at byte {offset:,}, past the end of the image")
            if purpose and not holds_files:
                problem = HoldsNoFiles(f"it is {purpose.text}, past the end of the image")
            return Part(name, None, problem=problem, label=label)
        caveats: tuple[Caveat, ...] = ()
        if holds_files and (missing := partition.end - self.device.size) > 0:
            caveats = (Caveat(f"its last {missing:,} bytes lie past the end of the image"),)
        if (original := self._originals[offset]) != partition and (
            original.size == size or not holds_files
        ):
            problem = HoldsNoFiles(f"it repeats the bytes of partition {original.number}")
        device = self.device.slice(offset, size)
        return Part(name, device, None, problem, label, purpose, caveats, offset > 0)

    @cached_property
    def _originals(self) -> dict[int, Partition]:
        """For each offset the first partition that starts there, if possible one for files."""
        ranked = sorted(
            [*self.partitions, *self.unchained],
            key=lambda each: (bool(each.purpose and not each.purpose.holds_files), each.number),
        )
        return {each.offset: each for each in reversed(ranked)}

    def covered(self) -> Intervals:
        return Intervals.of((each.offset, each.end) for each in self.partitions)

    def free(self, among: Intervals) -> Intervals:
        if self.lost_from < END or self.problem or self.unchained or not self.knows_sector_size:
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
