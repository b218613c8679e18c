"""Tells data that has moved from data that was overwritten and has a copy somewhere.

Finding a sector's sealed content at another place does not show a move, since disks hold many
things twice. A move takes all of these:

1. The content is distinctive: neither blank, nor a pattern that fills sector after sector.
2. It has left its own place, and so has most of what is found with it at the same shift.
3. The place where it is found is proven to have changed, or lies past the sealed end.
"""

from functools import cached_property

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.intervals import END, Intervals
from gffs.matrix.hashing import Hasher, rows_equal
from gffs.matrix.layout import Layout
from gffs.proof.findings import Findings
from gffs.proof.runs import CORRUPT, SUSPECT


def distinctive(hasher: Hasher, digests: Bytes) -> Mask:
    """Which of these consecutive sectors are neither blank nor the same as a neighbour."""
    common = rows_equal(digests, hasher.zero_digest) | rows_equal(digests, hasher.ones_digest)
    repeats = rows_equal(digests[1:], digests[:-1])
    common[1:] |= repeats
    common[:-1] |= repeats
    return ~common


def departed(is_distinctive: Mask, changed: Mask) -> Mask:
    """Of distinctive sectors that all match at one shift, those that have left their own place.

    Empty if most are still in place too: then the others were overwritten after being copied.
    """
    gone = is_distinctive & changed
    if np.count_nonzero(gone) < np.count_nonzero(is_distinctive & ~changed):
        return np.zeros_like(gone)
    return gone


def touched(intervals: Intervals, other: Intervals) -> Intervals:
    """Those of the `intervals` that hold any number of the `other`."""
    kept = other.touching(intervals.starts, intervals.stops)
    return Intervals(intervals.starts[kept], intervals.stops[kept])


class Changes:
    """The places of an image that may have changed, and those that are proven to have."""

    def __init__(self, layout: Layout, findings: Findings) -> None:
        self.sector_size = layout.parameters.sector_size
        self._span = layout.parameters.span
        self._findings = findings
        self._beyond = Intervals([layout.sectors], [END])

    def _with_reason(self, reason: int) -> Intervals:
        quarantined, healed = self._findings.runs()
        return quarantined.with_reason(reason) | healed.with_reason(reason)

    @cached_property
    def _changed(self) -> Intervals:
        return self._with_reason(CORRUPT) | self._beyond

    @cached_property
    def _doubtful(self) -> Intervals:
        return self._with_reason(SUSPECT) | self._changed

    def moved(self, matching: Intervals, shift: int) -> Intervals:
        """Of sectors whose content is found `shift` bytes later, those for which it is new there.

        A suspect may be unchanged. But each of its cells fails, so a stretch without an intact
        sector has changed if it holds a whole span.
        """
        least, most = shift // self.sector_size, -(-shift // self.sector_size)
        there = int(matching.starts[0]) + least, int(matching.stops[-1]) + most
        doubtful = self._doubtful.cut(*there)
        stretches = matching & doubtful.scaled(origin=-least) & doubtful.scaled(origin=-most)
        moved = touched(stretches, self._changed.cut(*there).scaled(origin=-most))
        if self._span:
            first_spans = -(-(stretches.starts + most) // self._span)
            holds_span = (first_spans + 1) * self._span <= stretches.stops + least
            moved |= Intervals(stretches.starts[holds_span], stretches.stops[holds_span])
        return moved
