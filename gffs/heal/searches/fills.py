"""Sectors that were sealed as zeros or as 0xFF."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.matrix.hashing import rows_equal
from gffs.proof.explanations import ONES, ZEROS, Cause
from gffs.proof.healers import Healer, Offer
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover
from gffs.proof.runs import is_quarantined


@dataclass(frozen=True)
class _Fill:
    byte: int
    cause: Cause

    def fill(self, first: int, out: Bytes, sector_size: int) -> Mask:
        out[:] = self.byte
        return np.ones(-(-len(out) // sector_size), bool)


_FILLS = _Fill(0, Cause(ZEROS)), _Fill(0xFF, Cause(ONES))


@dataclass(frozen=True)
class Fills(Healer):
    """It offers a fill where a digest or a cell speaks for it, or where trying costs little."""

    prover: Prover

    def offers(self, known: Knowledge) -> Iterator[Offer]:
        prover = self.prover
        length = len(prover.layout.bytes_of(known.sectors))
        stored = prover.sealed_cells(known)
        for fill in _FILLS:
            cells, digests = prover.hasher.filled(fill.byte, length)
            by_digest = is_quarantined(known.state) & ~known.unknown
            by_cell = stored is not None and fill.byte and rows_equal(stored, cells).any()
            is_cheap = 0 < known.unresolved.unknown <= len(known.sectors) // 8
            if by_cell or is_cheap or (by_digest & rows_equal(known.digests, digests)).any():
                yield fill
