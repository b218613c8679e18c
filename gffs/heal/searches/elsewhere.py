"""Single sectors whose content stands anywhere else in the image, found by their digests."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.guessing import Prefixes, prefixes
from gffs.codes.shiftxor import Bytes
from gffs.parallel import in_order
from gffs.proof.explanations import ELSEWHERE, Cause
from gffs.proof.healers import Copy, Offer
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover
from gffs.proof.runs import is_quarantined

_MOST_WANTED = 1 << 20
_MOST_PASSES = 2
_MOST_SHIFTS = 4  # of a bundle that are explained one by one
_FILTER_BITS = 24


@dataclass(frozen=True, eq=False)
class _Scattered:
    """Sectors, rising, and for each the one that has its content."""

    prover: Prover
    numbers: Numbers
    origins: Numbers
    cause: Cause

    def fill(self, first: int, out: Bytes, sector_size: int) -> Mask:
        present = np.zeros(-(-len(out) // sector_size), bool)
        low, high = np.searchsorted(self.numbers, [first, first + len(present)])
        for number, origin in zip(self.numbers[low:high], self.origins[low:high], strict=True):
            room = out[(number - first) * sector_size :][:sector_size]
            present[number - first] = self.prover.read(range(origin, origin + 1), room) is None
        return present


class Elsewhere:
    """It notes the digests that nothing else could match, and looks for them in one more pass."""

    def __init__(self, prover: Prover, jobs: int) -> None:
        self._prover = prover
        self._jobs = jobs
        self._wanted: dict[int, Prefixes] = {}
        self._count = 0
        self._passes = 0
        self._sought = np.zeros(0, np.uint64)
        self._keys, self._origins = np.zeros(0, np.uint64), np.zeros(0, np.int64)

    def offers(self, known: Knowledge) -> Iterator[Offer]:
        rows = np.flatnonzero(is_quarantined(known.state) & ~known.unknown)
        keys = prefixes(known.digests[rows])
        self._count -= len(self._wanted.pop(known.sectors.start, ()))
        if self._count < _MOST_WANTED and len(keys):
            self._wanted[known.sectors.start] = keys
            self._count += len(keys)
        if not (len(self._keys) and len(keys)):
            return
        at = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        found = self._keys[at] == keys
        numbers, origins = rows[found] + known.sectors.start, self._origins[at[found]]
        shifts, counts = np.unique(origins - numbers, return_counts=True)
        for sectors in shifts[np.argsort(-counts)][:_MOST_SHIFTS].tolist():
            shift = sectors * self._prover.matrix.parameters.sector_size
            yield Copy(self._prover.source, shift, Cause(ELSEWHERE, {"shift": shift}))
        if len(shifts) > _MOST_SHIFTS:
            yield _Scattered(self._prover, numbers, origins, Cause(ELSEWHERE))

    def prepare(self, is_foreign: bool) -> bool:
        wanted = np.setdiff1d(np.concatenate([self._sought, *self._wanted.values()]), self._sought)
        if is_foreign or not len(wanted) or self._passes == _MOST_PASSES:
            return False
        self._passes, self._sought = self._passes + 1, np.union1d(self._sought, wanted)
        prover, layout = self._prover, self._prover.layout
        maybe = np.zeros(1 << _FILTER_BITS, bool)
        maybe[wanted % len(maybe)] = True

        def look(sectors: range) -> tuple[Prefixes, Numbers]:
            where, data = layout.bytes_of(sectors), prover.scratch(sectors, "elsewhere")
            if prover.source.is_hole(where.start, len(where)):
                return wanted[:0], self._origins[:0]
            prover.read(sectors, data)
            keys = prefixes(prover.hasher.digests(data))
            rows = np.flatnonzero(maybe[keys % len(maybe)])
            at = np.minimum(np.searchsorted(wanted, keys[rows]), len(wanted) - 1)
            rows = rows[wanted[at] == keys[rows]]
            keys, firsts = np.unique(keys[rows], return_index=True)
            return keys, rows[firsts] + sectors.start

        pieces = prover.pieces(range(layout.sectors))
        hits = (hit for hit in in_order(look, pieces, self._jobs) if len(hit[0]))
        keys, origins = zip((self._keys, self._origins), *hits, strict=True)
        before = len(self._keys)
        self._keys, firsts = np.unique(np.concatenate(keys), return_index=True)
        self._origins = np.concatenate(origins)[firsts]
        return len(self._keys) > before
