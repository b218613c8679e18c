"""Sets of integers, kept as sorted half-open intervals."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gffs.codes.code import Mask, Numbers

Interval = tuple[int, int]

END = 1 << 62
"""Past every position on a disk."""


class Intervals:
    """An immutable set of integers. Intervals that meet are merged, and empty ones dropped."""

    def __init__(self, starts: ArrayLike = (), stops: ArrayLike = ()) -> None:
        low, high = np.asarray(starts, np.int64), np.asarray(stops, np.int64)
        real = low < high
        low, high = np.sort(low[real]), np.sort(high[real])
        apart = np.ones(len(low) + 1, bool)
        apart[1:-1] = low[1:] > high[:-1]
        self.starts: Numbers = low[apart[:-1]]
        self.stops: Numbers = high[apart[1:]]

    @classmethod
    def of(cls, intervals: Iterable[Interval]) -> Self:
        return cls(*np.array(list(intervals), np.int64).reshape(-1, 2).T)

    @classmethod
    def where(cls, mask: Mask) -> Self:
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
        return cls(edges[0::2], edges[1::2])

    @cached_property
    def _following(self) -> Numbers:
        return np.append(self.starts, END)

    @cached_property
    def bounds(self) -> tuple[list[int], list[int]]:
        """The starts and the stops for `bisect`. One more start spares the check for the end."""
        return self._following.tolist(), self.stops.tolist()

    def touches(self, start: int, stop: int) -> bool:
        starts, stops = self.bounds
        at = bisect_right(stops, start)
        return at < len(stops) and starts[at] < stop and start < stop

    def touching(self, starts: Numbers, stops: Numbers) -> Mask:
        """`touches` for many intervals at once."""
        following = self._following[np.searchsorted(self.stops, starts, "right")]
        mask: Mask = (following < stops) & (starts < stops)
        return mask

    def within(self, start: int, stop: int) -> list[Interval]:
        starts, stops = self.bounds
        at, found = bisect_right(stops, start), []
        while at < len(stops) and starts[at] < stop and start < stop:
            found.append((max(starts[at], start), min(stops[at], stop)))
            at += 1
        return found

    def mask(self, start: int, stop: int) -> Mask:
        """For each number from `start` to `stop`, whether it is in the set."""
        mask = np.zeros(stop - start, bool)
        for first, end in self.within(start, stop):
            mask[first - start : end - start] = True
        return mask

    def scaled(self, unit: int = 1, origin: int = 0) -> "Intervals":
        """From numbers of units to the positions that they cover."""
        return Intervals(self.starts * unit + origin, self.stops * unit + origin)

    def units(self, unit: int, origin: int = 0) -> "Intervals":
        """From positions to the numbers of the units that hold any of them."""
        return Intervals((self.starts - origin) // unit, -((origin - self.stops) // unit))

    def cut(self, start: int, stop: int) -> "Intervals":
        return Intervals(np.maximum(self.starts, start), np.minimum(self.stops, stop))

    def numbers(self) -> Iterator[int]:
        for start, stop in self:
            yield from range(start, stop)

    def __contains__(self, number: int) -> bool:
        starts, stops = self.bounds
        return starts[bisect_right(stops, number)] <= number

    def __iter__(self) -> Iterator[Interval]:
        return zip(self.starts.tolist(), self.stops.tolist(), strict=True)

    @property
    def total(self) -> int:
        return int((self.stops - self.starts).sum())

    def __len__(self) -> int:
        return len(self.starts)

    def __or__(self, other: "Intervals") -> "Intervals":
        return Intervals(np.append(self.starts, other.starts), np.append(self.stops, other.stops))

    def __invert__(self) -> "Intervals":
        return Intervals(np.append(-END, self.stops), np.append(self.starts, END))

    def __and__(self, other: "Intervals") -> "Intervals":
        return ~(~self | ~other)

    def __sub__(self, other: "Intervals") -> "Intervals":
        return ~(~self | other)


def merged(intervals: list[Interval]) -> list[Interval]:
    """What `Intervals.of` does, without the cost of numpy for the few intervals of one file."""
    result: list[Interval] = []
    for start, stop in sorted(intervals):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(stop, result[-1][1])
        else:
            result.append((start, stop))
    return result
