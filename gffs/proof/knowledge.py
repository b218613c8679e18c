"""What is known about the sectors of a bundle or a stripe."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.shiftxor import Bytes
from gffs.matrix.hashing import rows_equal
from gffs.proof.runs import CORRUPT, INTACT, States, is_in_doubt, is_quarantined


class Unresolved(NamedTuple):
    """Counts of sectors: those without a proven digest, and those in quarantine."""

    unknown: int
    quarantined: int


@dataclass(frozen=True, eq=False)
class Knowledge:
    """A table with a row for each of these sectors: its digest and its state.

    Where `unknown` is false, `digests` holds the sector's original digest, proven by the seal.
    That never goes stale, so any bytes from anywhere can later be proven by hashing them.
    Elsewhere it holds the digest of what the image had when it was read.
    """

    sectors: range
    digests: Bytes
    unknown: Mask
    learned: Mask
    """Digests that were recovered: the image and the sector's own cells did not prove them."""
    from_parity: Mask
    """The learned digests that came from the digest parity of a whole stripe or zone."""
    state: States

    @classmethod
    def uninitialised(cls, sectors: range, digests: Bytes) -> Self:
        """Its contents mean nothing until `Prover.prove_into` has filled it."""
        count = len(sectors)
        unknown, learned, from_parity = np.zeros((3, count), bool)
        return cls(
            sectors, digests[:count], unknown, learned, from_parity, np.zeros(count, np.uint8)
        )

    def rows(self, sectors: range) -> slice:
        return slice(sectors.start - self.sectors.start, sectors.stop - self.sectors.start)

    def part(self, sectors: range) -> "Knowledge":
        """A view of some rows, which shares its arrays with this one."""
        rows = self.rows(sectors)
        masks = self.unknown[rows], self.learned[rows], self.from_parity[rows]
        return Knowledge(sectors, self.digests[rows], *masks, self.state[rows])

    def copy(self) -> "Knowledge":
        masks = self.unknown.copy(), self.learned.copy(), self.from_parity.copy()
        return Knowledge(self.sectors, self.digests.copy(), *masks, self.state.copy())

    @property
    def unresolved(self) -> Unresolved:
        masks = self.unknown, is_quarantined(self.state)
        return Unresolved(*(int(np.count_nonzero(mask)) for mask in masks))

    def learn(self, rows: Numbers, originals: Bytes, from_parity: bool = False) -> None:
        """Takes proven digests, each of which clears a suspect or proves it corrupt."""
        self.from_parity[rows] |= from_parity
        doubted = is_in_doubt(self.state[rows])
        same = rows_equal(self.digests[rows], originals)
        self.state[rows[doubted]] = np.where(same[doubted], INTACT, CORRUPT)
        self.digests[rows] = originals
        self.unknown[rows] = False
        self.learned[rows] = True
