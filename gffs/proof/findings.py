"""Everything that has been found out about an image so far."""

import threading
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gffs.codes.code import Mask
from gffs.matrix.layout import Layout, cut
from gffs.proof.runs import (
    CORRUPT,
    HEALED,
    INTACT,
    REASON,
    UNACQUIRED,
    Runs,
    States,
    changes,
    is_quarantined,
    runs_of,
    split_runs,
)

Edges = NDArray[np.uint32]
"""A stripe's states in run-length form: (sector within the stripe) << 4 | the state from there."""

_CLEAN: Edges = np.zeros(1, np.uint32)


def edges_of(state: States, first: int = 0) -> Edges:
    starts = changes(state)
    return ((starts + first) << 4 | state[starts]).astype(np.uint32)


def expand(edges: Edges, start: int, stop: int) -> States:
    low, high = np.searchsorted(edges, np.array([start + 1 << 4, stop << 4], np.uint32))
    part = edges[low - 1 : high]
    counts = np.diff(np.maximum(part >> 4, start).astype(np.int64), append=stop)
    return np.repeat((part & 15).astype(np.uint8), counts)


class Findings:
    """The state of each sector that is not intact, and a count of those that were checked.

    A newer finding replaces an older one, so a sector that was unreadable can recover. Only
    `corrupt` is final: a sector that was seen to change stays in the audit, and is not served from
    the image again. Thread-safe.
    """

    def __init__(self, layout: Layout) -> None:
        self.checked = 0
        self.read_until = 0.0
        """The time by which each checked sector had been read, and each finding made."""
        self.likely_other_image = False
        self.looks_displaced = False
        self.version = 0
        """Incremented whenever the runs change."""
        self._listeners: list[Callable[[Runs, Runs], None]] = []
        self._layout = layout
        self._stripe = layout.parameters.stripe_sectors
        self._block = layout.parameters.block_sectors
        self._edges: dict[int, Edges] = {}
        self._unchecked: dict[int, bytearray | None] = {}  # a byte per block; None: all checked
        self._lock = threading.RLock()

    def subscribe(self, listener: Callable[[Runs, Runs], None]) -> None:
        """From now on, `listener` gets the newly quarantined and the newly healed runs."""
        self._listeners.append(listener)

    def record_hints(self, is_displaced: bool, is_foreign: bool) -> None:
        """An image whose data has moved is not another image, however little of it matches."""
        self.looks_displaced = is_displaced
        self.likely_other_image = is_foreign and not is_displaced

    def state(self, sectors: range) -> States | None:
        """For sectors of one stripe; None if none of them has a finding."""
        stripe, start = divmod(sectors.start, self._stripe)
        if (edges := self._edges.get(stripe)) is None:
            return None
        state = expand(edges, start, start + len(sectors))
        return state if state.any() else None

    def record(self, first: int, state: States) -> bool:
        """Takes the states of sectors of one stripe. Returns whether any state changed."""
        stripe, start = divmod(first, self._stripe)
        stop = start + len(state)
        with self._lock:
            if stripe not in self._edges and not state.any():
                return False
            edges = self._edges.get(stripe, _CLEAN)
            old = expand(edges, start, stop)
            kept = np.where(state == INTACT, old, state & HEALED | CORRUPT)
            new = np.where(old & REASON == CORRUPT, kept, state)
            has_changed = bool((new != old).any())
            if has_changed or state.any():
                self.note_reading()
            if not has_changed:
                return False
            after = edges_of(expand(edges, stop, stop + 1), stop)
            parts = edges[edges < start << 4], edges_of(new, start), after
            edges = np.concatenate((*parts, edges[edges >= stop + 1 << 4]))
            edges = edges[edges >> 4 < len(self._layout.stripe(stripe))]
            edges = edges[changes((edges & 15).astype(np.uint8))]
            self.version += 1
            if edges.any():
                self._edges[stripe] = edges
            else:
                self._edges.pop(stripe, None)
            for listener in self._listeners:
                listener(*runs_of(first, np.where(new != old, new, INTACT)))
            return True

    def record_runs(self, runs: Runs) -> None:
        """Takes quarantined runs."""
        for first, count, reason in zip(runs.firsts, runs.counts, runs.reasons, strict=True):
            for part in cut(range(first, first + count), self._stripe):
                self.record(part.start, np.full(len(part), reason, np.uint8))

    def record_stripe(self, stripe: int, edges: Edges) -> None:
        """Takes the result of proving a whole stripe."""
        sectors = self._layout.stripe(stripe)
        if edges.any() or stripe in self._edges:
            self.record(sectors.start, expand(edges, 0, len(sectors)))
        self.mark_checked(sectors)

    def note_reading(self) -> None:
        self.read_until = max(self.read_until, time.time())

    def mark_checked(self, sectors: range) -> None:
        """For whole blocks of one stripe."""
        stripe, start = divmod(sectors.start, self._stripe)
        first, stop = start // self._block, -(-(start + len(sectors)) // self._block)
        with self._lock:
            if stripe not in self._unchecked:
                blocks = -(-len(self._layout.stripe(stripe)) // self._block)
                self._unchecked[stripe] = bytearray(b"\1" * blocks)
            if (unchecked := self._unchecked[stripe]) is None:
                return
            short = -len(sectors) % self._block if unchecked[stop - 1] else 0
            if newly := unchecked.count(1, first, stop):
                self.checked += newly * self._block - short
                self.note_reading()
            unchecked[first:stop] = bytes(stop - first)
            if 1 not in unchecked:
                self._unchecked[stripe] = None

    def totals(self, which: Callable[[States], Mask]) -> dict[int, int]:
        """For each stripe that has any, the number of sectors in such states."""
        totals = {}
        for stripe, edges in sorted(dict(self._edges).items()):
            counts = np.diff(edges >> 4, append=len(self._layout.stripe(stripe)))
            totals[stripe] = int(counts[which((edges & 15).astype(np.uint8))].sum())
        return {stripe: total for stripe, total in totals.items() if total}

    @property
    def is_clean(self) -> bool:
        return not self._edges

    def runs(self, zero_filled: "Findings | None" = None) -> tuple[Runs, Runs]:
        """The quarantined and the healed runs, sorted and merged.

        The `zero_filled` sectors stay in quarantine even if they have recovered since. Unacquired
        and withheld sectors are left out, since they are not findings.
        """
        with self._lock:
            stripes = dict(self._edges)
        for stripe, edges in dict(zero_filled._edges if zero_filled else {}).items():
            count = len(self._layout.stripe(stripe))
            own, filled = expand(stripes.get(stripe, _CLEAN), 0, count), expand(edges, 0, count)
            keeps_own = is_quarantined(own) | (filled == INTACT) | (filled >= UNACQUIRED)
            stripes[stripe] = edges_of(np.where(keeps_own, own, filled))
        starts, states = [np.zeros(1, np.int64)], [np.zeros(1, np.uint8)]
        for stripe, edges in sorted(stripes.items()):
            sectors = self._layout.stripe(stripe)
            if stripe + 1 not in stripes:
                edges = np.append(edges, np.uint32(len(sectors) << 4))
            starts.append((edges >> 4).astype(np.int64) + sectors.start)
            states.append((edges & 15).astype(np.uint8))
        state = np.concatenate(states)
        merged = changes(state)
        return split_runs(np.concatenate(starts)[merged], state[merged], self._layout.sectors)
