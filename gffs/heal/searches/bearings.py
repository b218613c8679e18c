"""Shifts that no probe finds: those of data with few intact spans, and those of odd byte counts."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gffs.codes.guessing import Prefixes, prefixes
from gffs.codes.shiftxor import Bytes
from gffs.matrix.hashing import rows_equal
from gffs.proof.prover import Prover
from gffs.proof.whereabouts import Gap, Whereabouts, read_at_shift

_NEAR = 8  # sectors on either side of a known shift
_MOST_PARTS = 8  # equal drops that a difference of shifts is taken to consist of
_SMALL = 1 << 20  # a difference of shifts that may be the sum of a few drops
_FIRST_TRIALS, _TRIALS_A_BUNDLE, _TRIALS_A_FIND = 128.0, 1 / 8, 256
_FIRST_SWEEPS, _SWEEPS_A_FIND = 32, 24
_SWEEPS_A_GAP, _SWEEPS_A_FAR_GAP, _WIDE_SWEEP = 24, 10, 3
_MOST_STANDING = 64
_MOST_SWEPT = 96 << 20  # the phases of a sector, times the bytes of a span


class Bearings:
    """Looks for the shift of sectors in a gap between anchors, near the shifts on its two sides.

    A trial tests one shift by all cells of a bundle. A sweep tests one span at every byte offset
    near a shift. Each is paid from a credit that finds refill.
    """

    def __init__(self, prover: Prover, whereabouts: Whereabouts) -> None:
        self._prover = prover
        self._whereabouts = whereabouts
        self._sector = prover.matrix.parameters.sector_size
        self._span = prover.matrix.parameters.span or 0
        self._trials, self._sweeps = _FIRST_TRIALS, _FIRST_SWEEPS
        self._tried: dict[int, set[int]] = {}
        self._swept: set[tuple[int, int]] = set()
        self._misses: Counter[tuple[int, int]] = Counter()
        self._steps: list[int] = []
        self._standing: dict[int, tuple[int, Prefixes]] = {}

    def _read(self, start: int, length: int) -> Bytes:
        data = np.empty(length, np.uint8)
        read_at_shift(self._prover.source, start, data, self._sector)
        return data

    def _likely(self, gap: Gap) -> list[int]:
        """A copy that slipped once tends to slip by the same amount again."""
        whole = gap.after - gap.before
        parts = [whole // n for n in range(2, _MOST_PARTS + 1) if whole % n == 0]
        steps = [*self._steps[-2:], *(parts if abs(whole) < _SMALL else ())]
        return [gap.after, *(gap.before + step for step in steps)]

    def by_cells(self, bundle: int, stored: Bytes, hints: list[int]) -> int | None:
        """For a bundle without anchors: a shift at which any cell with content matches."""
        hasher, where = self._prover.hasher, self._prover.layout.bundle(bundle)
        if bundle not in self._tried:
            self._trials += _TRIALS_A_BUNDLE
        tried = self._tried.setdefault(bundle, {0})
        gap = next(self._whereabouts.gaps_in(bundle), None)
        if gap is None or self._trials < 1:
            return None
        place = self._prover.layout.bytes_of(where)
        _, kinds, counts = np.unique(prefixes(stored), return_inverse=True, return_counts=True)
        telling = (counts[kinds] <= 2) & ~rows_equal(stored, hasher.filled(0, len(place))[0])
        near = sorted(range(-_NEAR, _NEAR + 1), key=abs) if self._whereabouts else []
        if gap.before == gap.after:
            near = near[:3]
        exchanged = self._exchanged(bundle, prefixes(stored)[telling])
        shifts = [
            *exchanged,
            *self._likely(gap),
            *hints,
            *(gap.before + n * self._sector for n in near),
        ]
        for shift in shifts if telling.any() else ():
            if shift in tried or self._trials < 1:
                continue
            tried.add(shift)
            if not (data := self._read(place.start + shift, len(place))).any():
                continue
            self._trials -= 1
            if (rows_equal(hasher.cells(hasher.leaves(data)), stored) & telling).any():
                return self._found(gap, shift)
        return None

    def _exchanged(self, bundle: int, sealed: Prefixes) -> list[int]:
        """Segments in the wrong order often move by whole bundles. Such a shift shows when any
        sealed cell of this bundle is among the cells of what stands in the place of another."""
        layout, hasher = self._prover.layout, self._prover.hasher
        place = layout.bytes_of(layout.bundle(bundle))
        if bundle not in self._standing and len(self._standing) < _MOST_STANDING:
            cells = hasher.cells(hasher.leaves(self._read(place.start, len(place))))
            self._standing[bundle] = place.start, prefixes(cells)
        wanted = set(sealed.tolist())
        others = list(self._standing.values())
        return [at - place.start for at, cells in others if not wanted.isdisjoint(cells.tolist())]

    def _found(self, gap: Gap, shift: int) -> int:
        self._trials += _TRIALS_A_FIND
        self._sweeps += _SWEEPS_A_FIND
        if shift != gap.before:
            self._steps.append(shift - gap.before)
        return shift

    def by_sweep(self, sectors: range, cell: Bytes) -> int | None:
        """For a whole span without anchors: its shift, if that is near the one before it."""
        hasher, length = self._prover.hasher, self._span * self._sector
        gaps = self._whereabouts.gaps_in(
            sectors.start // self._prover.layout.parameters.bundle_sectors
        )
        gap = next((g for g in gaps if g.start <= sectors.start and sectors.stop <= g.stop), None)
        if gap is None or not self._whereabouts or len(sectors) < self._span:
            return None
        start, key = sectors.start * self._sector + gap.before, (gap.start, gap.before)
        is_inside = gap.start + self._span <= sectors.start  # the first span holds the change
        if not is_inside or (sectors.start, gap.before) in self._swept:
            return None
        if rows_equal(hasher.zero_cells[:1], cell)[0] or self._trials < 1:
            return None
        self._swept.add((sectors.start, gap.before))
        for shift in self._likely(gap)[1:]:
            data = self._read(start - gap.before + shift, length)
            if rows_equal(hasher.spans(hasher.leaves(data)), cell)[0]:
                return self._found(gap, shift)
        if self._sweeps < 1 or self._misses[key] >= self._most_sweeps(gap):
            return None
        if self._sector * length > _MOST_SWEPT or not self._read(start, length).any():
            return None
        self._sweeps -= 1
        self._misses[key] += 1
        is_wide = self._misses[key] == _WIDE_SWEEP and not hasher.direct
        for step in self._sweep(start, cell, self._span // 2 if is_wide else _NEAR):
            return self._found(gap, gap.before + step)
        return None

    def _most_sweeps(self, gap: Gap) -> int:
        """Most where the two sides differ by a few odd bytes; one where nothing seems to slip."""
        whole = gap.after - gap.before
        if whole % self._sector and abs(whole) < _SMALL:
            return _SWEEPS_A_GAP
        if gap.stop == self._prover.layout.sectors and abs(whole) > _NEAR * self._sector:
            return _SWEEPS_A_FAR_GAP
        return (
            1 if gap.stop - gap.start > 8 * self._span and self._sweeps > _FIRST_SWEEPS - 2 else 0
        )

    def _sweep(self, start: int, cell: Bytes, reach: int) -> Iterator[int]:
        """The distances from `start`, up to `reach` sectors, at which the span is found."""
        hasher, sector = self._prover.hasher, self._sector
        reach = 1 if hasher.direct else reach
        count = self._span + 2 * reach - 1
        data = self._read(start - reach * sector, (count + 1) * sector)
        for phase in range(sector):
            leaves = hasher.leaves(data[phase:][: count * sector]).reshape(-1)
            leaf = len(leaves) // count
            windows = sliding_window_view(leaves, self._span * leaf)[::leaf]
            for row in np.flatnonzero(rows_equal(hasher.spans(windows.copy()), cell)).tolist():
                yield (row - reach) * sector + phase
