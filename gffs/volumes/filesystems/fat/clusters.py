"""The file allocation table and its cluster chains. It follows Microsoft's FAT specification
(fatgen103), "FAT Data Structure", and the exFAT specification, section 4."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.intervals import END, Interval, Intervals
from gffs.lru import Lru
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.extents import Extent, locate
from gffs.volumes.probing import probing

FIRST_CLUSTER = 2
LARGEST_FOLDER = 256 << 20
_FREE, _UNPROVEN = 0, -1
_PAGE, _CHUNK = 1 << 10, 1 << 18  # entries decoded together: for a chain, and for free space


class Chain(NamedTuple):
    """The clusters of a file. With a `problem`, they are those that were found before it."""

    extents: list[Extent]
    problem: Unreadable | None = None
    is_overlong: bool = False
    """It goes on after the last cluster that the file's size needs."""
    is_from_mirror: bool = False

    @property
    def is_exact(self) -> bool:
        return not (self.problem or self.is_overlong)

    @property
    def places(self) -> list[Interval]:
        return [(at, at + length) for _, at, length in self.extents]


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
    mirror: "ClusterTable | None" = None
    """The second FAT, if drivers keep it equal to this one."""
    _pages: Lru[tuple[list[int], list[int]]] = field(default_factory=lambda: Lru(16 << 20))
    _disputed_pages: set[int] = field(default_factory=set)

    @property
    def _bad(self) -> int:
        """The mark of a bad cluster. All higher values end a chain."""
        return self.mask - 8

    def has(self, cluster: int) -> bool:
        return FIRST_CLUSTER <= cluster < FIRST_CLUSTER + self.count

    def place(self, cluster: int, clusters: int = 1) -> int:
        for each in cluster, cluster + clusters - 1:
            if not self.has(each):
                raise Malformed(f"its cluster chain leads to cluster {each:,}, outside the volume")
        return self.heap + (cluster - FIRST_CLUSTER) * self.cluster_size

    def cluster_at(self, at: int) -> int:
        return FIRST_CLUSTER + (at - self.heap) // self.cluster_size

    def entries_of(self, at: int, length: int) -> Interval:
        """Where the FAT has the entries of these clusters of the heap."""
        first = self.cluster_at(at)
        end = first + length // self.cluster_size
        return self.start + first * self.bits // 8, self.start + (end * self.bits + 7) // 8

    def contiguous(self, first: int, size: int) -> Chain:
        clusters = -(-size // self.cluster_size)
        try:
            return Chain([(0, self.place(first, clusters), clusters * self.cluster_size)])
        except Malformed as error:
            return Chain([], error)

    def chain(self, first: int, size: int = END) -> Chain:
        """As far as `size` needs it; a folder's has no size, and goes to the end-of-chain mark.

        Where the two FATs differ, the chain is that of the one which fits the size better.
        """
        own = self._follow(first, size)
        if not (self.mirror and self._disputed_pages):
            return own
        other = self.mirror._follow(first, size)
        if other.problem or (own.is_exact and other.is_overlong):
            return own
        if own.problem or (other.is_exact and own.is_overlong):
            return other._replace(is_from_mirror=True)
        if own.extents == other.extents:
            return own
        shared = 0
        for ours, theirs in zip(own.extents, other.extents, strict=False):
            if ours[:2] != theirs[:2]:
                break
            shared += min(ours[2], theirs[2])
        conflict = Malformed("the two FATs give it different cluster chains")
        return Chain(locate(own.extents, 0, shared), conflict)

    def _follow(self, cluster: int, size: int) -> Chain:
        extents: list[Extent] = []
        offset, run_starts = 0, dict[int, int]()
        try:
            while True:
                at, wanted = self.place(cluster), -((offset - size) // self.cluster_size)
                last, following = self._run(cluster)
                clusters = min(last + 1 - cluster, wanted)
                if cluster + clusters > run_starts.get(last, END):
                    raise Malformed(f"its cluster chain has a loop at cluster {cluster:,}")
                if size == END and offset > LARGEST_FOLDER:
                    raise Malformed("its cluster chain is longer than the 256 MiB of a directory")
                extents.append((offset, at, clusters * self.cluster_size))
                offset += clusters * self.cluster_size
                if cluster + clusters <= last:
                    return Chain(extents, is_overlong=True)
                if following in (_FREE, self._bad):
                    if size == END:  # whatever that cluster holds is no part of the folder
                        extents = locate(
                            extents, 0, max(offset - self.cluster_size, self.cluster_size)
                        )
                    state = "free" if following == _FREE else "bad"
                    raise Malformed(f"its cluster chain has cluster {last:,}, which is {state}")
                if offset >= size:
                    return Chain(extents, is_overlong=_FREE < following < self._bad)
                if following == _UNPROVEN:
                    raise Unproven
                if following > self._bad and size == END:
                    return Chain(extents)
                if following > self._bad:
                    raise Malformed(f"its cluster chain ends after {offset:,} of {size:,} bytes")
                run_starts[last], cluster = cluster, following
        except Unreadable as error:
            return Chain(extents, error)

    def free_clusters(self) -> Intervals:
        """Those whose entry is proven and marks them as free, as bytes of the device."""
        return self._clusters_where(lambda entries: entries == _FREE)

    def used_clusters(self) -> Intervals:
        return self._clusters_where(lambda entries: entries > _FREE)

    def bad_clusters(self) -> Intervals:
        return self._clusters_where(lambda entries: entries == self._bad)

    def _clusters_where(self, test: Callable[[Numbers], Mask]) -> Intervals:
        found: list[Interval] = []
        for first in range(FIRST_CLUSTER, FIRST_CLUSTER + self.count, _CHUNK):
            numbers = Intervals.where(test(self._decode(first, _CHUNK)))
            found += numbers.scaled(self.cluster_size, self.place(first))
        return Intervals.of(found)

    def _run(self, cluster: int) -> tuple[int, int]:
        """The last of the consecutive clusters that a chain goes on with, and that one's entry."""
        first = cluster - cluster % _PAGE
        if (page := self._pages.get(first)) is None:
            entries = self._decode(first, _PAGE)
            if self.mirror and not np.array_equal(entries, self.mirror._decode(first, _PAGE)):
                self._disputed_pages.add(first)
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
        count = min(count, FIRST_CLUSTER + self.count - first)
        at, length = self.start + first * self.bits // 8, (count * self.bits + 7) // 8
        with probing():  # most of them are other files' entries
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
