"""The verdict on a sector, and runs of sectors that share one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self, overload

import numpy as np
from numpy.typing import NDArray

from gffs.codes.code import Mask, Numbers
from gffs.intervals import Intervals
from gffs.sources.sectors import MISSING as MISSING
from gffs.sources.sectors import UNREADABLE as UNREADABLE

States = NDArray[np.uint8]

INTACT = 0
CORRUPT = 1
SUSPECT = 2
UNVERIFIABLE = 5
UNACQUIRED = 6
"""Unchanged since sealing, but it holds the imager's filler. That is never a finding."""
WITHHELD = 7
"""A disclosure leaves it out. That is never a finding either."""
HEALED = 8
"""A flag beside the reason: the original bytes were found elsewhere, and proven."""
REASON = 7

REASONS = {
    CORRUPT: "corrupt",
    SUSPECT: "suspect",
    UNREADABLE: "unreadable",
    MISSING: "missing",
    UNVERIFIABLE: "unverifiable",
    UNACQUIRED: "unacquired",
    WITHHELD: "withheld",
}
_CODES = {name: code for code, name in REASONS.items()}


def is_quarantined(state: States) -> Mask:
    quarantined: Mask = (state != INTACT) & (state < HEALED)
    return quarantined


def is_in_doubt(state: States) -> Mask:
    """Readable, but proven neither intact nor corrupt."""
    doubt: Mask = (state == SUSPECT) | (state == UNVERIFIABLE)
    return doubt


@dataclass(frozen=True, slots=True)
class Run:
    """`count` sectors from sector `first` on, and why they are not intact."""

    first: int
    count: int
    reason: str


class Runs(Sequence[Run]):
    """Sorted runs, kept in arrays: heavy damage makes millions of them."""

    def __init__(self, firsts: Numbers, counts: Numbers, reasons: States) -> None:
        self.firsts = firsts
        self.counts = counts
        self.reasons = reasons

    @classmethod
    def of(cls, runs: Iterable[Run] = ()) -> Self:
        rows = [(run.first, run.count, _CODES[run.reason]) for run in runs]
        firsts, counts, reasons = np.array(rows, np.int64).reshape(-1, 3).T
        return cls(firsts, counts, reasons.astype(np.uint8))

    @classmethod
    def of_intervals(cls, sectors: Intervals, reason: int) -> Self:
        reasons = np.full(len(sectors), reason, np.uint8)
        return cls(sectors.starts, sectors.stops - sectors.starts, reasons)

    @property
    def intervals(self) -> Intervals:
        return Intervals(self.firsts, self.firsts + self.counts)

    @property
    def sectors(self) -> int:
        return int(self.counts.sum())

    def with_reason(self, reason: int) -> Intervals:
        chosen = self.reasons == reason
        return Intervals(self.firsts[chosen], (self.firsts + self.counts)[chosen])

    def by_reason(self) -> dict[str, int]:
        """The number of sectors for each reason that occurs."""
        totals = {name: int(self.counts[self.reasons == c].sum()) for c, name in REASONS.items()}
        return {name: total for name, total in totals.items() if total}

    def __len__(self) -> int:
        return len(self.firsts)

    @overload
    def __getitem__(self, index: int) -> Run: ...
    @overload
    def __getitem__(self, index: slice) -> "Runs": ...
    def __getitem__(self, index: int | slice) -> "Run | Runs":
        if isinstance(index, slice):
            return Runs(self.firsts[index], self.counts[index], self.reasons[index])
        reason = REASONS[int(self.reasons[index])]
        return Run(int(self.firsts[index]), int(self.counts[index]), reason)

    def __iter__(self) -> Iterator[Run]:
        for at in range(0, len(self), 4096):
            part = self[at : at + 4096]
            reasons = map(REASONS.__getitem__, part.reasons.tolist())
            yield from map(Run, part.firsts.tolist(), part.counts.tolist(), reasons)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence):
            return NotImplemented
        return len(self) == len(other) and all(a == b for a, b in zip(self, other, strict=True))

    def __repr__(self) -> str:
        return f"[{', '.join(map(repr, self[:20]))}{', ...' if len(self) > 20 else ''}]"


def changes(state: States) -> Numbers:
    """The positions at which a new run starts, 0 included."""
    return np.concatenate(([0], np.flatnonzero(state[1:] != state[:-1]) + 1))


def split_runs(starts: Numbers, states: States, end: int) -> tuple[Runs, Runs]:
    """The quarantined and the healed runs, given where each state starts."""
    counts = np.diff(starts, append=end)
    masks = is_quarantined(states), states >= HEALED
    reasons = (states & REASON).astype(np.uint8)
    bad, healed = (Runs(starts[mask], counts[mask], reasons[mask]) for mask in masks)
    return bad, healed


def runs_of(first: int, state: States) -> tuple[Runs, Runs]:
    """The quarantined and the healed runs among the sectors from `first` on."""
    starts = changes(state)
    return split_runs(starts + first, state[starts], first + len(state))
