"""Recovers the sealed digests of a stripe's unproven sectors: by peeling, and by guessing."""

from dataclasses import replace

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.guessing import Errors, guess_errors, holding, prefixes
from gffs.codes.shiftxor import Bytes, ShiftXor
from gffs.matrix.records import PackedRecord
from gffs.parallel import in_order
from gffs.proof.knowledge import Knowledge
from gffs.proof.narrowing import Narrowing
from gffs.proof.prover import Prover
from gffs.proof.whereabouts import Moved


class DigestSolver:
    """Decodes the digest parity of one whole stripe.

    `solve` and `judge` return whether they have proven any digest.
    """

    def __init__(self, prover: Prover, jobs: int) -> None:
        self._prover = prover
        self._layout = prover.layout
        self._parameters = prover.matrix.parameters
        self._jobs = jobs

    def as_found(self, known: Knowledge) -> Knowledge:
        """For decoding only: the unproven sectors have the digests of their guessed places."""
        return self._as_found(known)[0]

    def _as_found(self, known: Knowledge) -> tuple[Knowledge, Numbers | None]:
        """Also gives the shift of each sector, unless all are taken from their own places."""
        prover = self._prover
        bundles = map(self._layout.bundle, self._layout.bundles_of(known.sectors))
        due = [(b, g) for b in bundles if (g := prover.guess(b)) and known.part(b).unknown.any()]
        if not due:
            return known, None
        found = replace(known, digests=known.digests.copy())
        shifts = np.zeros(len(known.sectors), np.int64)

        def read(task: tuple[range, Moved]) -> None:
            sectors, guess = task
            shifts[known.rows(sectors)] = guess.shifts(np.arange(sectors.start, sectors.stop))
            for piece in prover.pieces(sectors):
                part, data = found.part(piece), prover.scratch(piece)
                guess.fill(piece.start, data, self._parameters.sector_size)
                part.digests[part.unknown] = prover.hasher.digests(data)[part.unknown]

        for _ in in_order(read, due, self._jobs):
            pass
        return found, shifts

    def narrow(self, known: Knowledge) -> bool:
        """Looks for the points at which shifts change. Returns whether the guess has changed."""
        whereabouts, size = self._prover.healers.whereabouts, self._parameters.sector_size
        if not (whereabouts and whereabouts.has_moves and self._parameters.digest_parity):
            return False
        found, shifts = self._as_found(known)
        rows = np.flatnonzero(known.unknown)
        guessed = np.zeros_like(rows) if shifts is None else shifts[rows]
        doubts = rows, (rows + known.sectors.start) * size, guessed
        symbols = size, self._prover.hasher.digests
        equations = self._shape(known), *self.syndrome(found)
        return Narrowing(whereabouts, *equations, *doubts, *symbols).run()

    def syndrome(self, known: Knowledge) -> tuple[Bytes, Mask]:
        """The stripe's parity with `known.digests` XORed out, and which symbols are authentic."""
        syndrome, authentic = self._prover.matrix.digest_parity(
            self._layout.stripe_of(known.sectors)
        )
        self._shape(known).encode(syndrome, 0, known.digests)
        return syndrome, authentic

    def solve(self, known: Knowledge) -> bool:
        """Takes one step: it peels if it can, and guesses if not."""
        if not (self._parameters.digest_parity and known.unknown.any()):
            return False
        found = self.as_found(known)
        syndrome, authentic = self.syndrome(found)
        unknown = np.flatnonzero(known.unknown)
        schedule = self._shape(known).schedule(unknown, authentic)
        if schedule:
            # No guess: the parity is under the seal, and every other term is a proven digest.
            rows = schedule.solved
            known.learn(rows, found.digests[rows] ^ schedule.follow(syndrome), from_parity=True)
            return True
        if self._prover.hasher.direct or not holding(syndrome, authentic).any():
            return False
        # The likeliest change is a write to free space, which was sealed as zeros.
        zeros = prefixes(self._prover.hasher.zero_digest[None])
        expected = prefixes(found.digests)[unknown] ^ zeros
        errors = guess_errors(unknown, schedule.table, syndrome, authentic, expected)
        return self.judge(known, found, errors)

    def judge(self, known: Knowledge, found: Knowledge, errors: Errors) -> bool:
        """Undoes guessed errors in the digests as `found`, and keeps what the cells then prove."""

        def judge_bundle(bundle: int) -> bool:
            part = known.part(self._layout.bundle(bundle))
            rows = known.rows(part.sectors)
            guessed = errors.within(range(rows.start, rows.stop))
            trial = found.digests[rows].copy()
            trial[guessed.numbers] ^= guessed.values
            return self._prover.try_digests(part, trial)

        sectors = errors.numbers[known.unknown[errors.numbers]] + known.sectors.start
        bundles = np.unique(sectors // self._parameters.bundle_sectors).tolist()
        is_index_lost = self._prover.matrix.index(self._layout.stripe_of(known.sectors)) is None
        if is_index_lost and self._rebuild_index(found, errors):
            bundles = list(self._layout.bundles_of(known.sectors))
        return sum(in_order(judge_bundle, bundles, self._jobs)) > 0

    def _rebuild_index(self, known: Knowledge, errors: Errors) -> bool:
        """Recomputes a stripe's lost index. That works only if every guessed digest is right."""
        hasher, step = self._prover.hasher, self._parameters.bundle_sectors
        trial = known.digests.copy()
        trial[errors.numbers] ^= errors.values
        cells = [hasher.cells(trial[at : at + step]) for at in range(0, len(trial), step)]
        index = PackedRecord.of(self._parameters, cells, trial).index
        return (
            self._prover.matrix.mend_index(self._layout.stripe_of(known.sectors), [index])
            is not None
        )

    def _shape(self, known: Knowledge) -> ShiftXor:
        return self._layout.record(self._layout.stripe_of(known.sectors)).parity
