"""Samples the sealed cells to test whether some bytes belong at a proposed offset."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from gffs.matrix.file import Matrix
from gffs.matrix.hashing import Hasher, rows_equal
from gffs.proof.hints.landmarks import Landmarks
from gffs.proof.prover import Prover
from gffs.proof.runs import INTACT
from gffs.sources.source import Missing, Proven, Source

_BUNDLES_OF_AN_IMAGE = 16
_BUNDLES_OF_A_PART = 4
_MOST_LANDMARKS = 512


class _Moved(Source):
    """An image that has nothing but `part`, from the offset `start` on."""

    def __init__(self, part: Source, start: int) -> None:
        self._part, self._start = part, start
        self.name, self.size = part.name, start + part.size

    def read_into(self, offset: int, out: memoryview) -> None:
        if offset < self._start:
            raise Missing(self.name, range(self._start))
        if offset + len(out) > self.size:
            raise Missing(self.name, range(self.size, offset + len(out)))
        try:
            self._part.read_into(offset - self._start, out)
        except Missing as error:
            gap = range(self._start + error.gap.start, self._start + error.gap.stop)
            raise Missing(self.name, gap) from None


class CellSampler:
    """The `Cells` of a matrix. What it finds only chooses a reading; every read is proven anew."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._hasher = Hasher(matrix.parameters)
        self._bundle_bytes = matrix.parameters.bundle_sectors * matrix.parameters.sector_size

    def _spread(self, bundles: range, count: int) -> Iterator[int]:
        """One bundle from each of `count` equal stretches: its first with content, if any has."""
        step = max(1, -(-len(bundles) // count))
        blank = self._hasher.zero_bundle_digest
        for at in range(0, len(bundles), step):
            stretch = bundles[at : at + step]
            used = (each for each in stretch if self._matrix.bundle_digest(each) != blank)
            yield next(used, stretch[0])

    @cached_property
    def _sample(self) -> list[int]:
        return list(self._spread(range(self._matrix.layout.bundles), _BUNDLES_OF_AN_IMAGE))

    def _prove(self, source: Source, bundles: Iterable[int]) -> Iterator[Proven]:
        prover, matrix = Prover(source, self._matrix), self._matrix
        for bundle in bundles:
            if matrix.bundle_digest(bundle) is None:
                continue  # the matrix has lost that part, and only the right reading restores it
            known = prover.prove(bundle)
            intact = known.state == INTACT
            is_blank = rows_equal(known.digests, self._hasher.zero_digest)
            yield Proven(int((intact & ~is_blank).sum()), int((intact & is_blank).sum()))

    def starts_as_sealed(self, source: Source) -> bool:
        """Whether the first bundle that has content proves some of it."""
        bundles = self._spread(range(self._matrix.layout.bundles), 1)
        return any(proven.content for proven in self._prove(source, bundles))

    def proven(self, source: Source, offsets: Iterable[int] | None = None) -> Proven:
        bundles = self._sample
        if offsets is not None:
            bundles = sorted({offset // self._bundle_bytes for offset in offsets})
        found = list(self._prove(source, bundles))
        return Proven(sum(each.content for each in found), sum(each.blank for each in found))

    def bears_out(self, part: Source, start: int) -> bool | None:
        layout, parameters = self._matrix.layout, self._matrix.parameters
        stop = min(start + part.size, layout.size)
        if not 0 <= start < stop:
            return False
        bundles = range(start // self._bundle_bytes, -(-stop // self._bundle_bytes))
        found = []
        for proven in self._prove(_Moved(part, start), self._spread(bundles, _BUNDLES_OF_A_PART)):
            if proven.content:
                return True
            found.append(proven)
        smallest_proof = (parameters.code.span or parameters.code.sectors) * parameters.sector_size
        if not found or any(each.blank for each in found) or part.size < 2 * smallest_proof:
            return None
        return False

    def locate(self, part: Source, starts: range, likeliest: int) -> int | None:
        """Each sample of `part` narrows down where it can start, until one place is left."""
        landmarks = Landmarks(self._matrix, range(starts.start, starts.stop + part.size))
        if not landmarks.window:
            return None
        left = None
        step = max(landmarks.window, part.size // _MOST_LANDMARKS // starts.step * starts.step)
        for offset in range(0, part.size, step):
            found = -landmarks.shifts_at(part, offset)
            is_allowed = (found >= starts.start) & (found < starts.stop)
            found = found[is_allowed & (found % starts.step == 0)]
            narrowed = found if left is None else np.intersect1d(left, found)
            left = narrowed if len(narrowed) else left
            if left is not None and len(left) == 1:
                break
        return None if left is None else int(left[np.abs(left - likeliest).argmin()])
