"""Recovers the sealed digests of a stripe's unproven sectors: by peeling, and by guessing."""

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.guessing import Errors, guess_errors, holding, prefixes
from gffs.codes.shiftxor import Bytes, ShiftXor
from gffs.matrix.records import PackedRecord
from gffs.parallel import in_order
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover


class DigestSolver:
    """Decodes the digest parity of one whole stripe.

    `solve` and `judge` return whether they have proven any digest.
    """

    def __init__(self, prover: Prover, jobs: int) -> None:
        self._prover = prover
        self._layout = prover.layout
        self._parameters = prover.matrix.parameters
        self._jobs = jobs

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
        syndrome, authentic = self.syndrome(known)
        unknown = np.flatnonzero(known.unknown)
        schedule = self._shape(known).schedule(unknown, authentic)
        if schedule:
            # No guess: the parity is under the seal, and every other term is a proven digest.
            rows = schedule.solved
            known.learn(rows, known.digests[rows] ^ schedule.follow(syndrome), from_parity=True)
            return True
        if self._prover.hasher.direct or not holding(syndrome, authentic).any():
            return False
        # The likeliest change is a write to free space, which was sealed as zeros.
        zeros = prefixes(self._prover.hasher.zero_digest[None])
        expected = prefixes(known.digests)[unknown] ^ zeros
        errors = guess_errors(unknown, schedule.table, syndrome, authentic, expected)
        return self.judge(known, errors)

    def judge(self, known: Knowledge, errors: Errors) -> bool:
        """Undoes guessed errors in the unproven digests, and keeps what the cells then prove."""

        def judge_bundle(bundle: int) -> bool:
            part = known.part(self._layout.bundle(bundle))
            rows = known.rows(part.sectors)
            guessed = errors.within(range(rows.start, rows.stop))
            trial = part.digests.copy()
            trial[guessed.numbers] ^= guessed.values
            return self._prover.try_digests(part, trial)

        sectors = errors.numbers[known.unknown[errors.numbers]] + known.sectors.start
        bundles = np.unique(sectors // self._parameters.bundle_sectors).tolist()
        is_index_lost = self._prover.matrix.index(self._layout.stripe_of(known.sectors)) is None
        if is_index_lost and self._rebuild_index(known, errors):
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
