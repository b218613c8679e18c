"""Data that has moved, and spans whose content was sealed at another place too."""

import threading
from collections.abc import Iterator

import numpy as np

from gffs.codes.code import Numbers
from gffs.codes.shiftxor import Bytes
from gffs.heal.searches.bearings import Bearings
from gffs.matrix.hashing import rows_equal
from gffs.proof.explanations import DISPLACED, ELSEWHERE, Cause
from gffs.proof.healers import Copy, Offer
from gffs.proof.hints.displacement import Displacement
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover
from gffs.proof.runs import is_quarantined
from gffs.proof.whereabouts import Whereabouts

_MOST_SHIFTS = 12
_MOST_PLACES = 3
_MOST_MISSES = 2  # spans in a row, before a bundle is given up
_LEAST_LOST = 4  # sectors of a span
_FIRST_PROBES, _PROBES_A_BUNDLE, _PROBES_A_FIND = 32.0, 1 / 16, 64
_PROBES_AN_ANCHORED_BUNDLE = 2
_SAMPLES = 4
_MOST_SURVEYED = 256


def _evenly_spaced(numbers: Numbers, most: int) -> list[int]:
    places = np.linspace(0, len(numbers) - 1, min(len(numbers), most), dtype=int)
    return list(map(int, numbers[places]))


class Shifts:
    """It follows each shift while that holds, and probes for a new one where none does.

    A probe costs about as much as proving a bundle, and is paid from a credit that finds refill.
    """

    def __init__(self, prover: Prover) -> None:
        self._prover = prover
        self._probe = Displacement(prover)
        held = prover.healers.whereabouts
        self._whereabouts = Whereabouts(prover.source, prover.layout) if held is None else held
        self._bearings = Bearings(prover, self._whereabouts)
        self._bundle = prover.matrix.parameters.bundle_sectors
        self._span = prover.matrix.parameters.span or 0
        self._sector = prover.matrix.parameters.sector_size
        self._recent: list[int] = []
        self._ever: set[int] = set()
        self._prepared_for = 0
        self._visited: set[int] = set()
        self._probed: set[int] = set()
        self._has_surveyed = False
        self._credit = _FIRST_PROBES
        self._last_miss: int | None = None
        self._lock = threading.Lock()

    def _moved(self, shift: int) -> Offer:
        return Copy(self._prover.source, shift, Cause(DISPLACED, {"shift": shift}))

    def _note(self, shift: int) -> None:
        with self._lock:
            self._recent = [shift, *(s for s in self._recent if s != shift)][:_MOST_SHIFTS]
            self._ever.add(shift)

    def offers(self, known: Knowledge) -> Iterator[Offer]:
        stored = self._prover.sealed_cells(known)
        if stored is not None and self._span:
            places = self._prover.hasher.span_cells
            cells = stored[places[places < len(stored)]]  # the last bundle may have fewer groups
            yield from self._by_spans(known, cells)
            yield from self._by_bearings(known, stored, cells)
            yield from self._duplicates(known, cells)
        elif known.unresolved.unknown > len(known.sectors) // 2 and self._credit >= 1:
            self._credit -= 1  # nothing to probe with, so only the hints are tried
            before = known.unresolved
            for shift in dict.fromkeys([*self._recent[:1], *self._probe.candidate_shifts]):
                yield self._moved(shift)
                if known.unresolved != before:
                    self._note(shift)
                    self._credit += 1
                    break
        gaps = self._whereabouts.gaps_in(known.sectors.start // self._bundle)
        nearby = [shift for gap in gaps for shift in (gap.before, gap.after) if shift]
        for shift in dict.fromkeys([*nearby, *self._recent]):
            if self._heals_a_sample(known, shift):
                yield self._moved(shift)

    def _lost_spans(self, known: Knowledge) -> Iterator[tuple[int, range]]:
        for number, first in enumerate(known.sectors[:: self._span]):
            sectors = range(first, min(first + self._span, known.sectors.stop))
            if np.count_nonzero(is_quarantined(known.state[known.rows(sectors)])) >= _LEAST_LOST:
                yield number, sectors

    def _adrift(self, known: Knowledge) -> Iterator[tuple[int, range]]:
        """The lost spans of which no sector has been seen anywhere."""
        return (s for s in self._lost_spans(known) if not self._whereabouts.is_anchored(s[1]))

    def _by_bearings(self, known: Knowledge, stored: Bytes, cells: Bytes) -> Iterator[Offer]:
        if known.unknown.any() and not self._whereabouts.is_anchored(known.sectors):
            hints = [
                *self._recent[:4],
                *(-s for s in self._recent[:2]),
                *self._probe.candidate_shifts,
            ]
            if shift := self._bearings.by_cells(known.sectors.start // self._bundle, stored, hints):
                self._note(shift)
                yield self._moved(shift)
        for number, sectors in self._adrift(known):
            if shift := self._bearings.by_sweep(sectors, cells[number]):
                self._note(shift)
                yield self._moved(shift)

    def _holds(self, shift: int, sectors: range, cell: Bytes) -> bool:
        data, hasher = self._prover.buffer(sectors), self._prover.hasher
        self._moved(shift).fill(sectors.start, data, self._sector)
        return bool(rows_equal(hasher.spans(hasher.leaves(data)), cell)[0])

    def _by_spans(self, known: Knowledge, cells: Bytes) -> Iterator[Offer]:
        misses = 0
        if known.sectors.start not in self._visited:
            is_anchored = self._whereabouts.is_anchored(known.sectors)
            self._credit += _PROBES_AN_ANCHORED_BUNDLE if is_anchored else _PROBES_A_BUNDLE
        for number, sectors in self._adrift(known):
            for shift in self._candidates(sectors, misses):
                if self._holds(shift, sectors, cells[number]):
                    if shift not in self._ever:
                        self._credit += _PROBES_A_FIND
                    self._note(shift)
                    misses = 0
                    yield self._moved(shift)
                    break
            else:
                self._last_miss = sectors.start
                if (misses := misses + 1) > (len(cells) if self._whereabouts else _MOST_MISSES):
                    break
        self._visited.add(known.sectors.start)

    def _candidates(self, sectors: range, misses: int) -> Iterator[int]:
        guessed = self._whereabouts.shift_of(sectors.start * self._sector)
        yield from self._recent[: 2 if misses > _MOST_MISSES else None]
        if self._credit < 1 or sectors.start in self._probed:
            return
        self._probed.add(sectors.start)
        yield from self._probe.candidate_shifts
        bases = [*filter(None, [guessed]), *self._recent[:1], *self._probe.phases()]
        for base in {base % self._sector: base for base in reversed(bases)}.values():
            self._credit -= 1
            yield from self._found_at(sectors.start * self._sector + base, base)
        if guessed or self._recent:
            self._credit -= 1  # a part that has changed places with this one may stand here
            yield from self._found_at(sectors.start * self._sector, 0)

    def _found_at(self, offset: int, near: int) -> Iterator[int]:
        shifts = self._probe.shifts_at(offset)
        for shift in shifts[np.argsort(np.abs(shifts - near))][:_MOST_PLACES].tolist():
            yield shift
            yield -shift  # two parts may have changed places
            is_new = len(shifts) == 1 and shift not in self._recent
            if is_new and self._is_gone_from_sealed_place(offset - shift):
                self._credit += 0 if shift in self._ever else _PROBES_A_FIND
                self._note(shift)  # it is of no use here, but will be there

    def _is_gone_from_sealed_place(self, offset: int) -> bool:
        """Whether data that was found has moved, and is not a mere copy."""
        prover = self._prover
        first = -(-offset // (self._span * self._sector)) * self._span
        sectors = range(first, min(first + self._span, prover.layout.sectors))
        if first < 0 or not sectors:
            return False
        prover.read(sectors, data := prover.buffer(sectors))
        return not prover.spans_match(first, prover.hasher.leaves(data))

    def _heals_a_sample(self, known: Knowledge, shift: int) -> bool:
        rows = np.flatnonzero(is_quarantined(known.state) & ~known.unknown)
        for row in _evenly_spaced(rows, _SAMPLES):
            first = known.sectors.start + row
            data = self._prover.buffer(range(first, first + 1))
            self._moved(shift).fill(first, data, self._sector)
            if rows_equal(self._prover.hasher.digests(data), known.digests[row])[0]:
                return True
        return False

    def _duplicates(self, known: Knowledge, cells: Bytes) -> Iterator[Offer]:
        if next(self._lost_spans(known), None) is None:
            return
        start = known.sectors.start * self._sector
        rows, places = self._probe.landmarks(start).places_of(cells)
        for number, sectors in self._lost_spans(known):
            shifts = places[rows == number] - sectors.start * self._sector
            for shift in _evenly_spaced(shifts[shifts != 0], 8):
                if self._holds(shift, sectors, cells[number]):
                    yield Copy(self._prover.source, shift, Cause(ELSEWHERE, {"shift": shift}))
                    break

    def prepare(self, is_foreign: bool) -> bool:
        if is_foreign and not self._ever and not self._prepared_for:
            self._try_every_phase()
        elif self._ever and self._last_miss is not None and not self._has_surveyed:
            self._survey()
        has_news, self._prepared_for = len(self._ever) > self._prepared_for, len(self._ever)
        return has_news

    def _survey(self) -> None:
        """Where one shift healed a place, nobody has asked what stands there instead."""
        moved = (bundle * self._bundle for bundle in self._whereabouts.moved_bundles())
        self._has_surveyed, places = True, sorted({*self._visited, *moved})
        for first in places[:: 1 + len(places) // _MOST_SURVEYED]:
            for _ in self._found_at(first * self._sector + self._recent[0] % self._sector, 0):
                pass

    def _try_every_phase(self) -> None:
        """For a shift within a sector that nothing hints at. Small ones come first, and a small
        image affords only those."""
        if (first := self._last_miss) is None:
            return
        self._last_miss = None
        window = self._probe.landmarks(0).window
        start = max(0, min(first * self._sector, self._prover.source.size - 2 * window))
        phases = sorted(
            range(1, self._sector), key=lambda p: min(p, self._sector - p) * (1 if p % 16 else 0.1)
        )
        for phase in phases[: 64 + self._prover.layout.size // (4 << 20)]:
            for shift in self._probe.shifts_at(start + phase)[:_MOST_PLACES].tolist():
                self._note(shift)
            if self._ever:
                return
