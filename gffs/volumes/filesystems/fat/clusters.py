"""The file allocation table and its cluster chains. It follows Microsoft's FAT specification
(fatgen103), "FAT Data Structure", and the exFAT specification, section 4."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gffs.codes.code import Numbers
from gffs.intervals import END, Interval, Intervals
from gffs.lru import Lru
from gffs.volumes.device import Device, Extent
from gffs.volumes.errors import Malformed, Unproven

_FIRST_CLUSTER = 2
_FREE, _UNPROVEN = 0, -1
_PAGE, _CHUNK = 1 << 10, 1 << 18  # entries decoded together: for a chain, and for free space


@dataclass(frozen=True)
class ClusterTable:
    """A FAT, at byte positions of the device. An entry has `bits` bits, of which `mask` counts."""

    device: Device
    start: int
    bits: int
    mask: int
    heap: int
    cluster_size: int
    count: int
    _pages: Lru[tuple[list[int], list[int]]] = field(default_factory=lambda: Lru(16 << 20))

    def place(self, cluster: int, clusters: int = 1) -> int:
        if not _FIRST_CLUSTER <= cluster <= _FIRST_CLUSTER + self.count - clusters:
            raise Malformed(f"its cluster chain leads to cluster {cluster:,}, outside the volume")
        return self.heap + (cluster - _FIRST_CLUSTER) * self.cluster_size

    def entries_of(self, at: int, length: int) -> Interval:
        """Where the FAT has the entries of these clusters of the heap."""
        first = _FIRST_CLUSTER + (at - self.heap) // self.cluster_size
        end = first + length // self.cluster_size
        return self.start + first * self.bits // 8, self.start + (end * self.bits + 7) // 8

    def contiguous(self, first: int, size: int) -> list[Extent]:
        clusters = -(-size // self.cluster_size)
        return [(0, self.place(first, clusters), clusters * self.cluster_size)] if size else []

    def chain(self, cluster: int, size: int = END) -> Iterator[Extent]:
        """As far as `size` needs it; without one, to the end-of-chain mark."""
        offset, run_starts = 0, dict[int, int]()
        while offset < size and not (size == END and cluster > self.mask - 8):
            at, wanted = self.place(cluster), -((offset - size) // self.cluster_size)
            last, following = self._run(cluster) if wanted > 1 else (cluster, _FREE)
            clusters = min(last + 1 - cluster, wanted)
            if cluster + clusters > run_starts.get(last, END):
                raise Malformed(f"its cluster chain has a loop at cluster {cluster:,}")
            yield offset, at, clusters * self.cluster_size
            if following == _UNPROVEN and clusters < wanted:
                raise Unproven
            run_starts[last], cluster = cluster, following
            offset += clusters * self.cluster_size

    def free_clusters(self) -> Intervals:
        """Those whose entry is proven and marks them as free, as bytes of the device."""
        free: list[Interval] = []
        for first in range(_FIRST_CLUSTER, _FIRST_CLUSTER + self.count, _CHUNK):
            is_free = self._decode(first, _CHUNK) == _FREE
            free += Intervals.where(is_free).scaled(self.cluster_size, self.place(first))
        return Intervals.of(free)

    def _run(self, cluster: int) -> tuple[int, int]:
        """The last of the consecutive clusters that a chain goes on with, and that one's entry."""
        first = cluster - cluster % _PAGE
        if (page := self._pages.get(first)) is None:
            entries = self._decode(first, _PAGE)
            clusters = np.arange(first, first + len(entries))
            is_last = entries != clusters + 1
            is_last[-1] = True
            page = clusters[is_last].tolist(), entries[is_last].tolist()
            if _UNPROVEN not in page[1]:
                self._pages.put(first, page, 256 + 64 * len(page[0]))
        number = bisect_left(page[0], cluster)
        return page[0][number], page[1][number]

    def _decode(self, first: int, count: int) -> Numbers:
        """The entries from an even cluster number on."""
        count = min(count, _FIRST_CLUSTER + self.count - first)
        at, length = self.start + first * self.bits // 8, (count * self.bits + 7) // 8
        data, lost = self.device.salvage(at, length)
        if self.bits == 12:
            octets, number = np.frombuffer(data, np.uint8).astype(np.int64), np.arange(count)
            entries = (octets[number * 3 // 2] | octets[number * 3 // 2 + 1] << 8) >> number % 2 * 4
        else:
            entries = np.frombuffer(data, f"<u{self.bits // 8}").astype(np.int64)
        entries &= self.mask
        for start, stop in lost:
            entries[start * 8 // self.bits : -(-stop * 8 // self.bits)] = _UNPROVEN
        return entries
