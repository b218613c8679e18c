"""The causes of damage, as far as the way in which a sector was healed shows them.

An explanation covers only sectors that were themselves proven in the way that it says.
"""

import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.intervals import Intervals
from gffs.proof.moves import Changes, touched

BIT, BYTE = "bit flip", "changed byte"
ZEROS, ONES = "sealed as zeros", "sealed as 0xFF"
DISPLACED, ELSEWHERE = "displaced", "stands elsewhere"
IN_CONTAINER = "bit flip in container"

_MOST = 250_000

_AtShift = tuple[Intervals, Intervals]
"""The matching and the departed sectors of one bundle."""


@dataclass(frozen=True)
class Cause:
    """`how` is one of the words above; docs/reports.md has the details of each."""

    how: str
    details: Mapping[str, Any] = field(default_factory=dict)
    chunks: Sequence[tuple[range, "Cause"]] = ()
    """For an offer of compressed chunks: the sectors of each, and its own cause."""


@dataclass(frozen=True)
class Explanation:
    """The cause of the damage to `count` sectors from sector `first` on."""

    first: int
    count: int
    how: str
    details: Mapping[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return {"first": self.first, "count": self.count, "how": self.how, **self.details}

    @classmethod
    def from_dict(cls, row: Mapping[str, Any]) -> "Explanation":
        details = {name: row[name] for name in row if name not in ("first", "count", "how")}
        return cls(row["first"], row["count"], row["how"], details)


def small_change(offset: int, sealed: Bytes, found: Bytes) -> Cause | None:
    """For a sector at `offset` in which one byte differs."""
    if len(places := np.flatnonzero(sealed != found)) != 1:
        return None
    was, is_now = int(sealed[places[0]]), int(found[places[0]])
    details = {"byte": offset + int(places[0]), "sealed": was, "found": is_now}
    if (was ^ is_now).bit_count() == 1:
        return Cause(BIT, details | {"bit": (was ^ is_now).bit_length() - 1})
    return Cause(BYTE, details)


class Explanations:
    """What has been proven about healed sectors so far. Thread-safe.

    Whether data that is found at a shift has moved there depends on what is found at the other
    place, so that is decided only when the explanations are asked for.
    """

    def __init__(self) -> None:
        self._runs: dict[int, tuple[int, Cause]] = {}
        self._by_shift: defaultdict[int, dict[int, _AtShift]] = defaultdict(dict)
        self._lock = threading.Lock()

    def add(self, first: int, sectors: Mask, cause: Cause) -> None:
        """`sectors` counts from `first`. The cause is never a displacement: see `add_shift`."""
        for chunk, own in cause.chunks:
            self._add_chunk(first, sectors, chunk, own)
        if cause.chunks:
            return
        with self._lock:
            for start, stop in Intervals.where(sectors).scaled(origin=first):
                is_shorter = stop - start < self._runs.get(start, (0,))[0]
                if not is_shorter and len(self._runs) < _MOST:
                    self._runs[start] = stop - start, cause

    def _add_chunk(self, first: int, sectors: Mask, chunk: range, cause: Cause) -> None:
        """Bits and bytes that differ in what a chunk decodes to are effects of its own flip.

        So are the blank sectors that another healer gave back, once that flip is proven.
        """
        start = max(first, chunk.start)
        self.add(start, sectors[start - first : max(0, chunk.stop - first)], cause)
        with self._lock:
            for sector in filter(self._runs.__contains__, chunk):
                count, before = self._runs[sector]
                is_vaguer = before.how in (IN_CONTAINER, ZEROS, ONES) and "bit" in cause.details
                if (is_vaguer and sector + count <= chunk.stop) or before.how in (BIT, BYTE):
                    self._runs[sector] = count, cause

    def add_shift(self, shift: int, first: int, matching: Mask, departed: Mask) -> None:
        """The sealed content of the `matching` sectors was proven to lie `shift` bytes later.

        The `departed` ones among them have distinctive content, which is gone from its own place.
        Both count from `first`, the start of a bundle.
        """
        matched, left = (Intervals.where(m).scaled(origin=first) for m in (matching, departed))
        with self._lock:
            if before := self._by_shift[shift].get(first):
                matched, left = matched | before[0], left | before[1]
            self._by_shift[shift][first] = matched, left

    def _shifts(self, changes: Changes) -> Iterator[tuple[int, Intervals, Intervals]]:
        """Each shift, the sectors that match at it, and those of them that are shown to move."""
        with self._lock:
            held = {shift: list(bundles.values()) for shift, bundles in self._by_shift.items()}
        for shift, bundles in sorted(held.items()):
            matching, departed = map(_union, zip(*bundles, strict=True))
            yield shift, matching, changes.moved(matching, shift) & departed

    def gaps(self, changes: Changes) -> Iterator[tuple[int, range]]:
        """Each shift, and sectors between two stretches that moved by it, not yet proven at it."""
        for shift, matching, moved in self._shifts(changes):
            stretches = touched(matching, moved)
            for start, stop in zip(stretches.stops[:-1], stretches.starts[1:], strict=True):
                yield shift, range(start, stop)

    def merged(self, changes: Changes) -> tuple[Explanation, ...]:
        """In the order of the disk, and with no sector in two of them.

        A displacement runs from one moved sector to another as long as all between them, blank
        space included, are proven at the same shift.
        """
        found, displaced = [], Intervals()
        for shift, matching, moved in self._shifts(changes):
            details = {"shift": shift}
            if shift % changes.sector_size == 0:
                details["sectors"] = shift // changes.sector_size
            runs = _hulls(touched(matching, moved), moved) - displaced
            found += [Explanation(start, stop - start, DISPLACED, details) for start, stop in runs]
            displaced |= runs
        rest = ~displaced
        for start, stop, cause in self._joined():
            for first, end in rest.within(start, stop):
                found.append(Explanation(first, end - first, cause.how, cause.details))
        return tuple(sorted(found, key=lambda each: each.first))

    def _joined(self) -> list[tuple[int, int, Cause]]:
        """The runs without overlaps, and joined where two of one cause meet."""
        with self._lock:
            runs = sorted(self._runs.items())
        joined: list[tuple[int, int, Cause]] = []
        reached = 0
        for start, (count, cause) in runs:
            if start + count <= reached:
                continue
            if joined and start <= reached and joined[-1][2] == cause:
                joined[-1] = joined[-1][0], start + count, cause
            else:
                joined.append((max(start, reached), start + count, cause))
            reached = start + count
        return joined


def _union(parts: Sequence[Intervals]) -> Intervals:
    starts, stops = [each.starts for each in parts], [each.stops for each in parts]
    return Intervals(np.concatenate(starts), np.concatenate(stops))


def _hulls(stretches: Intervals, inner: Intervals) -> Intervals:
    """Each stretch, cut back to the first and the last of the `inner` sectors within it."""
    firsts = np.searchsorted(inner.starts, stretches.starts)
    lasts = np.searchsorted(inner.stops, stretches.stops, "right") - 1
    return Intervals(inner.starts[firsts], inner.stops[lasts])
