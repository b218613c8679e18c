"""What FAT and exFAT share: the table of cluster chains, the slots of a folder, and their times."""

import calendar
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device, Extent, append_extent
from gffs.volumes.errors import Malformed, Unproven

SLOT = 32
FIRST_INODE = 3
_FIRST_CLUSTER = 2
_SECTOR = 512
_LARGEST_FOLDER = 256 << 20


@dataclass(frozen=True)
class ClusterTable:
    """A FAT, at byte positions of the device. An entry has `bits` bits, of which `mask` counts."""

    device: Device
    start: int
    bits: int
    mask: int
    heap: int
    cluster: int
    count: int

    def following(self, cluster: int) -> int:
        at, odd = divmod(cluster * self.bits, 8)
        entry = self.device.read(self.start + at, 4 if self.bits == 32 else 2)
        return int.from_bytes(entry, "little") >> odd & self.mask

    def place(self, cluster: int, clusters: int = 1) -> int:
        if not _FIRST_CLUSTER <= cluster <= _FIRST_CLUSTER + self.count - clusters:
            raise Malformed("its chain of clusters is broken")
        return self.heap + (cluster - _FIRST_CLUSTER) * self.cluster

    def adjacent(self, first: int, size: int) -> list[Extent]:
        clusters = -(-size // self.cluster)
        return [(0, self.place(first, clusters), clusters * self.cluster)] if size else []

    def chain(self, cluster: int, size: int) -> list[Extent]:
        """As far as `size` needs it."""
        extents: list[Extent] = []
        if size > self.count * self.cluster:
            raise Malformed("it is larger than its volume")
        for offset in range(0, size, self.cluster):
            cluster = self.following(cluster) if offset else cluster
            append_extent(extents, offset, self.place(cluster), self.cluster)
        return extents

    def folder(self, cluster: int) -> Iterator[Interval]:
        """Cluster by cluster, to the end of the chain."""
        seen: set[int] = set()
        while cluster <= self.mask - 8:
            if cluster in seen or len(seen) * self.cluster > _LARGEST_FOLDER:
                raise Malformed("its chain of clusters has a loop")
            seen.add(cluster)
            yield self.place(cluster), self.place(cluster) + self.cluster
            cluster = self.following(cluster)

    def free(self, among: Intervals) -> Intervals:
        free = []
        for number in (
            among.cut(self.heap, self.heap + self.count * self.cluster)
            .units(self.cluster, self.heap)
            .numbers()
        ):
            try:
                free += [(number, number + 1)] * (self.following(number + _FIRST_CLUSTER) == 0)
            except Unproven:
                continue
        return Intervals.of(free).scaled(self.cluster, self.heap) & among


def slots(
    device: Device, places: Iterator[Interval] | Sequence[Interval]
) -> Iterator[tuple[int, bytes | None]]:
    """Those of a folder up to its end mark, each with its position; None for a lost sector.

    Raises at the end if there was one.
    """
    is_whole = True
    for start, stop in places:
        for at in range(start, stop, _SECTOR):
            data, lost = device.salvage(at, min(_SECTOR, stop - at))
            is_whole &= not lost
            for skip in () if lost else range(0, len(data), SLOT):
                if not data[skip] and is_whole:
                    return
                if not data[skip]:
                    raise Unproven
                yield at + skip, data[skip : skip + SLOT]
            if lost:
                yield at, None
    if not is_whole:
        raise Unproven


def dos_time(packed: bytes, hundredths: int = 0, minutes_east: int = 0) -> int | None:
    """From a time and a date of two bytes each. One without a zone is taken as UTC."""
    time, date = struct.unpack("<HH", packed)
    month, day = date >> 5 & 15, date & 31
    if not (1 <= month <= 12 and day):
        return None
    fields = 1980 + (date >> 9), month, day, time >> 11, (time >> 5 & 63) - minutes_east
    return (calendar.timegm((*fields, (time & 31) * 2)) * 100 + hundredths) * 10**7
