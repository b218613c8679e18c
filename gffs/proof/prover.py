"""Tests bytes against the cells of their bundle."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gffs.buffers import aligned
from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.intervals import Intervals
from gffs.matrix.file import Matrix
from gffs.matrix.hashing import Hasher, rows_equal
from gffs.matrix.image_digests import ImageDigests
from gffs.proof import moves
from gffs.proof.explanations import DISPLACED, ELSEWHERE, ONES, ZEROS, Cause, small_change
from gffs.proof.healers import NO_HEALERS, Copy, Healers, Offer
from gffs.proof.knowledge import Knowledge
from gffs.proof.restoring import Restorer
from gffs.proof.runs import (
    CORRUPT,
    HEALED,
    INTACT,
    REASON,
    SUSPECT,
    UNVERIFIABLE,
    States,
    is_quarantined,
)
from gffs.proof.whereabouts import Moved
from gffs.sources.sectors import read_sectors
from gffs.sources.source import Source

_PIECE = 2 << 20
_MOST_COMPARED = 64  # healed sectors of a bundle that are compared byte by byte


@dataclass(frozen=True)
class ScanTaps:
    """What else is fed by one scan."""

    image_digests: ImageDigests | None = None
    """Gets the bytes that are read, so the scan must cover the whole image."""
    on_proven: Callable[[range, Bytes], None] | None = None
    """Gets the sectors and digests of each bundle that its first column proves."""


NO_TAPS = ScanTaps()


class Prover:
    """Verifies one bundle at a time: it reads, hashes, and compares with the sealed cells.

    Thread-safe, as long as no two threads share a Knowledge that is being changed.
    """

    def __init__(self, source: Source, matrix: Matrix, healers: Healers = NO_HEALERS) -> None:
        self.source = source
        self.matrix = matrix
        self.healers = healers
        self.layout = matrix.layout
        self.hasher = Hasher(matrix.parameters)
        self._sector = matrix.parameters.sector_size
        self._bundle = matrix.parameters.bundle_sectors
        self._scratch = threading.local()
        self.restorer = Restorer(source, matrix, healers)

    def pieces(self, sectors: range) -> Iterator[range]:
        step = _PIECE // self._sector
        return (range(at, min(at + step, sectors.stop)) for at in sectors[::step])

    def buffer(self, sectors: range) -> Bytes:
        return aligned(len(self.layout.bytes_of(sectors)))

    def scratch(self, sectors: range, user: str = "prover") -> Bytes:
        """Like `buffer`, but reused by the next call with the same `user` on this thread."""
        size = len(self.layout.bytes_of(sectors))
        held: Bytes | None = getattr(self._scratch, user, None)
        if held is None or len(held) < size:
            held = aligned(size)
            setattr(self._scratch, user, held)
        return held[:size]

    def read(self, sectors: range, out: Bytes) -> States | None:
        return read_sectors(self.source, sectors.start * self._sector, out, self._sector)

    def spans_match(self, first: int, leaves: Bytes) -> bool:
        """Whether the first column proves these whole spans of one bundle."""
        bundle, within = divmod(first, self._bundle)
        span = self.matrix.parameters.code.span
        if span is None or (stored := self.matrix.cells(bundle)) is None:
            return False
        spans = self.hasher.spans(leaves)
        cells = self.hasher.span_cells[within // span :][: len(spans)]
        return spans.tobytes() == stored.take(cells, axis=0).tobytes()

    def prove(self, bundle: int) -> Knowledge:
        sectors = self.layout.bundle(bundle)
        known = Knowledge.uninitialised(sectors, self.hasher.table(len(sectors)))
        self.prove_into(known)
        return known

    def prove_into(self, known: Knowledge, taps: ScanTaps = NO_TAPS) -> None:
        """Reads one bundle and fills an uninitialised Knowledge from its cells alone."""
        try:
            self._prove_into(known, taps)
        except BaseException:
            if taps.image_digests:
                taps.image_digests.abandon()
            raise

    def _prove_into(self, known: Knowledge, taps: ScanTaps) -> None:
        sectors, hasher = known.sectors, self.hasher
        bundle, where = sectors.start // self._bundle, self.layout.bytes_of(sectors)
        zeros = self.layout.is_whole(bundle) and self.is_sealed_as_zeros(bundle)
        if zeros and self.source.is_hole(where.start, len(where)):
            if taps.image_digests:
                taps.image_digests.feed_zeros(where.start, len(where))
            known.digests[:] = hasher.zero_digests
            return
        leaves, failed_reads = known.digests, False
        for piece in [sectors] if hasher.direct else self.pieces(sectors):
            data, rows = self.scratch(piece), known.rows(piece)
            faults = self.read(piece, data)
            if taps.image_digests and faults is None:
                taps.image_digests.feed(piece.start * self._sector, data.data)
            elif taps.image_digests:
                taps.image_digests.abandon()
            if faults is not None:
                known.state[rows], failed_reads = faults, True
            elif zeros and piece == sectors and not data.max():
                known.digests[:] = hasher.zero_digests
                return
            hasher.digests(data, known.digests[rows])
            leaves = data if hasher.direct else leaves
        # A sector that could not be read goes in as zeros. If that is what it held, its cells
        # match and prove its neighbours; it keeps its fault either way.
        if self.spans_match(sectors.start, leaves):
            if taps.on_proven:
                taps.on_proven(sectors, known.digests)
            return
        failed = self.failed_cells(sectors, leaves)
        if failed is None:
            known.unknown[:] = True
            verdict = np.full(len(sectors), UNVERIFIABLE, np.uint8)
        else:
            diagnosis = hasher.incidence(len(sectors)).locate(failed)
            known.unknown[:] = ~diagnosis.intact
            verdict = known.unknown * np.uint8(SUSPECT)
            verdict[diagnosis.corrupt] = CORRUPT
            if diagnosis.blamed.any():
                self.matrix.mark_damaged()
        known.state[:] = np.where(known.state, known.state, verdict) if failed_reads else verdict
        if failed is not None and known.unknown.any():
            self._learn_zeros(known)

    def _learn_zeros(self, known: Knowledge) -> None:
        """A cell that was sealed as zeros proves that all its sectors had the zero digest."""
        if (stored := self.sealed_cells(known)) is None:
            return
        cells, digests = self.hasher.filled(0, len(self.layout.bytes_of(known.sectors)))
        if (blank := rows_equal(stored, cells)).any():
            rows = np.flatnonzero(known.unknown)
            rows = rows[blank[self.hasher.incidence(len(known.sectors)).table[:, rows]].any(axis=0)]
            known.learn(rows, digests[rows])

    def sealed_cells(self, known: Knowledge) -> Bytes | None:
        """The cells of its bundle, or None if the stored ones are damaged."""
        return self.matrix.cells(known.sectors.start // self._bundle)

    def is_sealed_as_zeros(self, bundle: int) -> bool:
        return self.matrix.bundle_digest(bundle) == self.hasher.zero_bundle_digest

    def is_unchanged_hole(self, sectors: range) -> bool:
        """For sectors of one bundle: it was sealed as zeros, and the source has a hole there."""
        bundle, where = sectors.start // self._bundle, self.layout.bytes_of(sectors)
        is_blank = self.layout.is_whole(bundle) and self.is_sealed_as_zeros(bundle)
        return is_blank and self.source.is_hole(where.start, len(where))

    def failed_cells(self, sectors: range, leaves: Bytes) -> Mask | None:
        """None if the stored cells are damaged and cannot be recomputed from these leaves."""
        bundle = sectors.start // self._bundle
        cells = self.hasher.cells(leaves)
        self.restorer.restore(bundle // self.matrix.parameters.stripe_bundles)
        stored = self.matrix.cells(bundle)
        if stored is None:
            stored = self.matrix.adopt_cells(bundle, cells.tobytes())
        return None if stored is None else ~rows_equal(cells, stored)

    def try_digests(self, known: Knowledge, trial: Bytes) -> bool:
        """Keeps those guesses for the unknown digests of one bundle that its cells prove."""
        trial = np.where(known.unknown[:, None], trial, known.digests)
        if (failed := self.failed_cells(known.sectors, trial)) is None:
            return False
        diagnosis = self.hasher.incidence(len(trial)).locate(failed, ~known.unknown)
        proven = np.flatnonzero(diagnosis.intact & known.unknown)
        known.from_parity[proven] = ~rows_equal(trial[proven], known.digests[proven])
        known.learn(proven, trial[proven])
        return len(proven) > 0

    def _accepted_offers(self, known: Knowledge) -> tuple[Offer, ...]:
        return self.healers.accepted_offers.get(known.sectors.start // self._bundle, ())

    def fetch(self, known: Knowledge, out: Bytes, refused: Mask | None = None) -> States:
        """Reads sectors of one bundle into `out` and judges those very bytes, healing what it can.

        The caller must not pass on the sectors that come back quarantined.
        """
        faults = self.read(known.sectors, out)
        same = rows_equal(self.hasher.digests(out), known.digests)
        state = np.where(same, INTACT, CORRUPT).astype(np.uint8)
        if known.unknown.any():
            before = known.state & REASON
            unchanged = (before == UNVERIFIABLE) | ((before == CORRUPT) & same)
            state[known.unknown] = np.where(unchanged, before, SUSPECT)[known.unknown]
        if faults is not None:
            state = np.where(faults, faults, state)
        if refused is not None:
            state[refused] = CORRUPT
        for offer in self._accepted_offers(known):
            wanted = is_quarantined(state) & ~known.unknown
            for rows, data, digests, present in self._candidates(offer, known, wanted):
                proven = present & rows_equal(digests, known.digests[rows])
                self._overlay(out, rows, data, proven)
                state[rows][proven] |= HEALED
        return state

    def _candidates(
        self, offer: Offer, known: Knowledge, wanted: Mask
    ) -> Iterator[tuple[slice, Bytes, Bytes, Mask]]:
        """Piece by piece: rows, the offered bytes, their digests, and the wanted ones it has."""
        for piece in self.pieces(known.sectors):
            numbers = np.flatnonzero(wanted[known.rows(piece)]) + piece.start
            if len(numbers):
                hull = range(int(numbers[0]), int(numbers[-1]) + 1)
                rows, data = known.rows(hull), self.buffer(hull)
                present = offer.fill(hull.start, data, self._sector) & wanted[rows]
                if present.any():
                    yield rows, data, self.hasher.digests(data), present

    def _overlay(self, out: Bytes, rows: slice, data: Bytes, chosen: Mask) -> None:
        target = out[rows.start * self._sector :][: len(data)]
        np.copyto(target, data, where=np.repeat(chosen, self._sector)[: len(data)])

    def improve(self, known: Knowledge, with_parity: bool = False) -> None:
        """Tries every offer on one bundle, and the image again, while that proves anything new."""
        rebuilders = [self.healers.rebuilder] if with_parity and self.healers.rebuilder else []
        while (before := known.unresolved).quarantined:
            if known.unknown.any() and known.learned.any():
                self._test_offer(known, None)
            tried = list(self._accepted_offers(known))
            for offer in tried:
                self._test_offer(known, offer)
            self.anchor_in_place(known)
            if (guess := self.guess(known.sectors)) and guess not in tried:
                self.try_offer(known, guess)
            for healer in (*self.healers.quick, *rebuilders):
                for offer in healer.offers(known) if known.unresolved.quarantined else ():
                    if offer not in tried or healer in rebuilders:
                        self.try_offer(known, offer)
            if known.unresolved == before:
                return

    def guess(self, sectors: range) -> Moved | None:
        """Where the bundle of these sectors seems to be, unless that is in its place."""
        whereabouts = self.healers.whereabouts
        return None if whereabouts is None else whereabouts.guess(sectors.start // self._bundle)

    def anchor_in_place(self, known: Knowledge) -> None:
        """Notes the sectors of one bundle that are seen not to have moved."""
        if self.healers.whereabouts is not None and (intact := known.state == INTACT).any():
            self._anchor(known, 0, intact & moves.distinctive(self.hasher, known.digests))

    def _anchor(self, known: Knowledge, shift: int, sectors: Mask) -> None:
        if (whereabouts := self.healers.whereabouts) is not None:
            whereabouts.note(shift, Intervals.where(sectors).scaled(1, known.sectors.start))

    def try_offer(self, known: Knowledge, offer: Offer) -> None:
        """An offer that heals or proves anything is kept for later reads of the bundle."""
        if self._test_offer(known, offer) and offer not in (held := self._accepted_offers(known)):
            self.healers.accepted_offers[known.sectors.start // self._bundle] = (*held, offer)

    def _test_offer(self, known: Knowledge, offer: Offer | None) -> bool:
        """Fills the unknown sectors from `offer`, or the image, and sees which cells match."""
        direct, incidence = self.hasher.direct, self.hasher.incidence(len(known.sectors))
        offered, candidate = np.zeros_like(known.unknown), known.digests.copy()
        before, wanted, parts = known.unresolved, is_quarantined(known.state), []
        if offer is not None:
            for rows, data, digests, present in self._candidates(offer, known, wanted):
                candidate[rows][present], offered[rows] = digests[present], present
                if direct:
                    parts.append((rows, data))
        if offer is None or (offered & known.unknown).any():
            if direct:  # cells need bytes: the best that there are for the known sectors
                leaves = self.buffer(known.sectors)
                self.fetch(known, leaves)
                for rows, data in parts:
                    self._overlay(leaves, rows, data, (offered & known.unknown)[rows])
                trial = self.hasher.digests(leaves)
            else:
                leaves = trial = np.where(known.unknown[:, None], candidate, known.digests)
            if (failed := self.failed_cells(known.sectors, leaves)) is not None:
                diagnosis = incidence.locate(failed, None if direct else ~known.unknown)
                proven = np.flatnonzero(diagnosis.intact & known.unknown)
                known.learn(proven, trial[proven])
                if offer is None and not direct:
                    known.state[diagnosis.corrupt & (known.state == SUSPECT)] = CORRUPT
        healed = offered & ~known.unknown & rows_equal(candidate, known.digests)
        healed &= known.state != INTACT
        known.state[healed] |= HEALED
        if offer is not None and healed.any():
            self._explain(known, offer, healed)
        return known.unresolved != before

    def _explain(self, known: Knowledge, offer: Offer, healed: Mask) -> None:
        explanations, start, cause = self.healers.explanations, known.sectors.start, offer.cause
        if isinstance(offer, Moved):
            shifts = offer.shifts(np.arange(start, known.sectors.stop))
            for shift in filter(None, np.unique(shifts[healed]).tolist()):
                moved = healed & (shifts == shift)
                self._explain_shift(known, Copy(self.source, shift), shift, moved)
            return
        if cause is not None and cause.how == DISPLACED:
            self._explain_shift(known, offer, cause.details["shift"], healed)
            return
        changed = np.flatnonzero(healed & (known.state & REASON == CORRUPT))
        for row in changed.tolist() if len(changed) <= _MOST_COMPARED else ():
            sector = range(start + row, start + row + 1)
            sealed, found = self.buffer(sector), self.buffer(sector)
            offer.fill(sector.start, sealed, self._sector)
            is_proven = rows_equal(self.hasher.digests(sealed), known.digests[row])[0]
            if not is_proven or self.read(sector, found) is not None:
                continue
            change = small_change(sector.start * self._sector, sealed, found)
            if change and not self.source.is_in_broken_chunk(change.details["byte"]):
                explanations.add(sector.start, np.ones(1, bool), change)
                healed[row] = False
        if cause is not None and cause.details.get("shift") != 0:
            explanations.add(start, healed, cause)

    def _explain_shift(self, known: Knowledge, offer: Offer, shift: int, healed: Mask) -> None:
        """Records the causes that apply even without a move, and the evidence for a move."""
        explanations, start = self.healers.explanations, known.sectors.start
        zeros = rows_equal(known.digests, self.hasher.zero_digest)
        ones = rows_equal(known.digests, self.hasher.ones_digest)
        explanations.add(start, healed & zeros, Cause(ZEROS))
        explanations.add(start, healed & ones, Cause(ONES))
        explanations.add(start, healed & ~zeros & ~ones, Cause(ELSEWHERE, {"shift": shift}))
        matching = healed.copy()
        for rows, _, digests, present in self._candidates(offer, known, ~healed & ~known.unknown):
            matching[rows] |= present & rows_equal(digests, known.digests[rows])
        sealed = np.where(known.unknown[:, None], self.hasher.zero_digest, known.digests)
        is_distinctive = matching & moves.distinctive(self.hasher, sealed)
        departed = moves.departed(is_distinctive, known.state != INTACT)
        explanations.add_shift(shift, start, matching, departed)
        self._anchor(known, shift, departed)
