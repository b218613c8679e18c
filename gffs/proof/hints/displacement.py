"""Looks for data that has moved from the offset at which it was sealed."""

import threading
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gffs.codes.code import Numbers
from gffs.intervals import Intervals
from gffs.matrix.hashing import rows_equal
from gffs.proof import moves
from gffs.proof.findings import Findings
from gffs.proof.healers import Copy
from gffs.proof.hints.landmarks import Landmarks
from gffs.proof.prover import Prover
from gffs.proof.runs import CORRUPT, SUSPECT
from gffs.sources.sectors import read_sectors

_WHOLE_REGION = 1 << 40
_NEAR_REGION = 4 << 30
_END_BYTES = 1 << 20
_MOST_PROBES = 16


class Displacement:
    """The probe for shifts. With `near`, it spares a lazy mount the reading of the whole matrix."""

    def __init__(self, prover: Prover, near: bool = False) -> None:
        self._prover = prover
        self._source = prover.source
        self._matrix = prover.matrix
        self._sector = prover.matrix.parameters.sector_size
        self._region = _NEAR_REGION if near else _WHOLE_REGION
        self._held: tuple[int, Landmarks] | None = None
        self._lock = threading.Lock()

    def landmarks(self, offset: int) -> Landmarks:
        start, margin = offset // self._region * self._region, self._region // 16
        with self._lock:
            if self._held is None or self._held[0] != start:
                where = range(max(0, start - margin), start + self._region + margin)
                self._held = start, Landmarks(self._matrix, where, with_zeros=False)
            return self._held[1]

    def shifts_at(self, offset: int) -> Numbers:
        """Possible shifts of the data at `offset`: its present minus its sealed byte offset."""
        shifts = self.landmarks(max(0, offset)).shifts_at(self._source, offset)
        return np.setdiff1d(shifts, [0])

    @cached_property
    def candidate_shifts(self) -> list[int]:
        """Shifts that the image's size and ends suggest. Only these find an unaligned shift."""
        source, size = self._source, self._matrix.layout.size
        length = min(_END_BYTES, source.size)
        head, tail = np.empty((2, length), np.uint8)
        read_sectors(source, 0, head, 512)
        read_sectors(source, source.size - length, tail, 512)
        grown = source.size + source.excess(source.size) - size
        filler = [int(np.argmax(each != 0)) if length else 0 for each in (head, tail[::-1])]
        # On a disk, data mostly follows zeros at the start of a sector.
        words = np.lib.stride_tricks.sliding_window_view(np.pad(head, (0, 9)) == 0, 9)
        starts = np.flatnonzero(words[:, :8].all(axis=1) & ~words[:, 8]) + 8
        usual = int(np.bincount(starts % 512, minlength=1).argmax())
        return list(dict.fromkeys(filter(None, (grown, filler[0], -filler[1], usual))))

    def phases(self) -> list[int]:
        return list(dict.fromkeys([0, *(hint % self._sector for hint in self.candidate_shifts)]))

    def is_displaced(self, findings: Findings) -> bool:
        """Whether a long stretch that failed holds data that has moved there from another one."""
        span = self._matrix.parameters.span
        runs = findings.runs()[0]
        failed = np.isin(runs.reasons, (CORRUPT, SUSPECT)) & (runs.counts >= (span or 0) // 2)
        if not span or not failed.any():
            return False
        firsts, ends = runs.firsts[failed], np.cumsum(runs.counts[failed])
        steps = np.arange(0, ends[-1], max(span, ends[-1] // _MOST_PROBES))
        which = np.searchsorted(ends, steps, "right")
        places = (firsts[which] + steps - (ends - runs.counts[failed])[which]) * self._sector
        changes = moves.Changes(self._matrix.layout, findings)
        for offset in places.tolist():
            for phase in self.phases():
                for shift in self.shifts_at(offset + phase)[:8].tolist():
                    sealed_at = -(-(offset + phase - shift) // (span * self._sector)) * span
                    spans = [
                        range(at, at + span)
                        for at in (sealed_at - span, sealed_at, sealed_at + span)
                    ]
                    if self._have_moved(spans, shift, changes):
                        return True
        return False

    def _have_moved(self, spans: list[range], shift: int, changes: moves.Changes) -> bool:
        """Whether any sectors of these spans are shown to have moved by `shift` bytes."""
        prover, hasher = self._prover, self._prover.hasher
        matching, numbers, is_distinctive, changed = Intervals(), [], [], []
        for span in spans:
            sectors = range(span.start, min(span.stop, prover.layout.sectors))
            if sectors.start < 0 or not sectors:
                continue
            there, here = prover.buffer(sectors), prover.buffer(sectors)
            if not Copy(self._source, shift).fill(sectors.start, there, self._sector).all():
                continue
            if not prover.spans_match(sectors.start, hasher.leaves(there)):
                continue
            prover.read(sectors, here)
            sealed = hasher.digests(there)
            matching |= Intervals([sectors.start], [sectors.stop])
            numbers.append(np.array(sectors))
            is_distinctive.append(moves.distinctive(hasher, sealed))
            changed.append(~rows_equal(sealed, hasher.digests(here)))
        if not matching:
            return False
        departed = moves.departed(np.concatenate(is_distinctive), np.concatenate(changed))
        gone = np.concatenate(numbers)[departed]
        return bool(changes.moved(matching, shift).touching(gone, gone + 1).any())


def bridge_gaps(prover: Prover, changes: moves.Changes, heartbeat: Callable[[], None]) -> None:
    """Proves the bundles between two stretches that moved by one shift at that shift too.

    Blank space moves without changing, so no healer has looked at it. Once it is proven, one
    explanation covers both stretches.
    """
    explanations, layout = prover.healers.explanations, prover.layout
    failed = set[tuple[int, int]]()
    for shift, gap in list(explanations.gaps(changes)):
        for bundle in layout.bundles_of(gap):
            heartbeat()
            sectors = layout.bundle(bundle)
            if (bundle, shift) in failed or not _matches_at_shift(prover, bundle, shift):
                failed.add((bundle, shift))
                break
            everything = np.ones(len(sectors), bool)
            explanations.add_shift(shift, sectors.start, everything, ~everything)


def _matches_at_shift(prover: Prover, bundle: int, shift: int) -> bool:
    """Whether the sealed content of a whole bundle is found `shift` bytes later."""
    sectors = prover.layout.bundle(bundle)
    where = prover.layout.bytes_of(sectors)
    if where.start + shift < 0 or where.stop + shift > prover.source.size:
        return False
    is_blank = prover.layout.is_whole(bundle) and prover.is_sealed_as_zeros(bundle)
    if is_blank and prover.source.is_hole(where.start + shift, len(where)):
        return True
    data, sector_size = prover.scratch(sectors, "bridge"), prover.layout.parameters.sector_size
    if not Copy(prover.source, shift).fill(sectors.start, data, sector_size).all():
        return False
    if is_blank:
        return not data.max()
    stored = prover.matrix.cells(bundle)
    cells = prover.hasher.cells(prover.hasher.leaves(data))
    return stored is not None and bool(rows_equal(cells, stored).all())
