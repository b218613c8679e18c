"""Extents by the million, in arrays: as tuples they would take six times the memory."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Self, overload

import numpy as np

from gffs.codes.code import Numbers
from gffs.intervals import Intervals
from gffs.volumes.extents import Extent

_AT_ONCE = 1 << 16


class ExtentTable(Sequence[Extent]):
    """Sorted by offset. None is empty, and no two overlap there."""

    def __init__(self, offsets: Numbers, places: Numbers, lengths: Numbers) -> None:
        self.offsets, self.places, self.lengths = offsets, places, lengths

    @classmethod
    def of(cls, extents: Sequence[Extent]) -> Self:
        return cls(*np.array([each for each in extents if each[2]], np.int64).reshape(-1, 3).T)

    @classmethod
    def identity(cls, ranges: Intervals) -> Self:
        return cls(ranges.starts, ranges.starts, ranges.stops - ranges.starts)

    @classmethod
    def joined(cls, *tables: "ExtentTable") -> Self:
        """Tables with no offset in common as one, in which neighbours are one extent."""
        offsets = np.concatenate([each.offsets for each in tables])
        order = np.argsort(offsets, kind="stable")
        offsets = offsets[order]
        places = np.concatenate([each.places for each in tables])[order]
        lengths = np.concatenate([each.lengths for each in tables])[order]
        is_first = np.ones(len(order), bool)
        del order
        is_first[1:] = np.diff(offsets) != lengths[:-1]
        is_first[1:] |= np.diff(places) != lengths[:-1]
        if is_first.all():
            return cls(offsets, places, lengths)
        firsts = np.flatnonzero(is_first)
        return cls(offsets[firsts], places[firsts], np.add.reduceat(lengths, firsts))

    @property
    def covered(self) -> Intervals:
        return Intervals(self.offsets, self.offsets + self.lengths)

    def through(self, beneath: "ExtentTable") -> "ExtentTable":
        """Looks its places up in another table. What that lacks is left out."""
        ends = beneath.offsets + beneath.lengths
        first = np.searchsorted(ends, self.places, "right")
        counts = np.searchsorted(beneath.offsets, self.places + self.lengths) - first
        totals = np.cumsum(counts)
        found = np.empty((3, int(counts.sum())), np.int64)
        for start in range(0, found.shape[1], _AT_ONCE):
            rows = np.arange(start, min(start + _AT_ONCE, found.shape[1]))
            own = np.searchsorted(totals, rows, "right")
            other = first[own] + rows - totals[own] + counts[own]
            low = np.maximum(self.places[own], beneath.offsets[other])
            high = np.minimum(self.places[own] + self.lengths[own], ends[other])
            found[:, start : start + _AT_ONCE] = (
                self.offsets[own] + low - self.places[own],
                beneath.places[other] + low - beneath.offsets[other],
                high - low,
            )
        return ExtentTable(*found)

    def within(self, ranges: Intervals) -> "ExtentTable":
        return ExtentTable.identity(ranges).through(self)

    def leading_to(self, places: Intervals) -> Intervals:
        if not places:
            return places
        return self.through(ExtentTable.identity(places)).covered

    def __len__(self) -> int:
        return len(self.offsets)

    @overload
    def __getitem__(self, index: int) -> Extent: ...

    @overload
    def __getitem__(self, index: slice) -> list[Extent]: ...

    def __getitem__(self, index: int | slice) -> Extent | list[Extent]:
        if isinstance(index, slice):
            columns = self.offsets, self.places, self.lengths
            return list(zip(*(each[index].tolist() for each in columns), strict=True))
        return self.offsets.item(index), self.places.item(index), self.lengths.item(index)

    def __iter__(self) -> Iterator[Extent]:
        return chain.from_iterable(self[n : n + _AT_ONCE] for n in range(0, len(self), _AT_ONCE))
