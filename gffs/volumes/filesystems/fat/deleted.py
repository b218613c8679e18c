"""Where a deleted file lay, and whether another deleted file has had that space since."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gffs.intervals import Interval, Intervals
from gffs.volumes.extents import Extent


class Claim(NamedTuple):
    """The space that the entry of a deleted file names."""

    places: list[Interval]
    size: int
    modified: int
    written: int
    """The later of the times of its creation and of its last change."""
    is_folder: bool
    is_guess: bool
    """Only its first cluster is known."""

    def yields_to(self, other: "Claim") -> bool:
        """Whether space that both name may hold the other's bytes."""
        if (self.places, self.size, self.modified) == (other.places, other.size, other.modified):
            return False  # it is the same file, under the name that it had before a move
        if self.is_folder and not other.is_folder:
            return False  # the entries in a folder are checked as they are read
        may_have_gone_around = self.is_guess and other.places[0][0] > self.places[0][0]
        return may_have_gone_around or other.written >= self.written


class Claims:
    """Those of all the deleted files of a volume."""

    def __init__(self, claims: Iterable[Claim]) -> None:
        pairs = [(place, claim) for claim in claims for place in claim.places]
        self._claims = [claim for _, claim in pairs]
        self._starts, self._stops = np.array([p for p, _ in pairs], np.int64).reshape(-1, 2).T

    def contest(self, claim: Claim) -> bool:
        overlaps = Intervals.of(claim.places).touching(self._starts, self._stops)
        return any(claim.yields_to(self._claims[n]) for n in np.flatnonzero(overlaps).tolist())


def around_used_clusters(free: Intervals, start: int, size: int, cluster: int) -> list[Extent]:
    """The Sleuth Kit's guess: the free clusters from the first on, or else only that one."""
    if start not in free:
        return [(0, start, cluster)]
    (starts, stops), size = free.bounds, size + -size % cluster
    extents, offset = [], 0
    for number in range(bisect_right(stops, start), len(stops)):
        at = max(starts[number], start)
        extents.append((offset, at, min(stops[number] - at, size - offset)))
        if (offset := offset + stops[number] - at) >= size:
            return extents
    return [(0, start, cluster)]
