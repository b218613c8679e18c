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
    """Digests that it took more than the image and the sector's own cells to prove."""
    kept: Mask
    """Those of them that it took a whole stripe or zone to prove."""
    state: States

    @classmethod
    def blank(cls, sectors: range, digests: Bytes) -> Self:
        """Room for a proof. It holds nothing true until the prover has filled it."""
        count = len(sectors)
        unknown, learned, kept = np.zeros((3, count), bool)
        return cls(sectors, digests[:count], unknown, learned, kept, np.zeros(count, np.uint8))

    def rows(self, sectors: range) -> slice:
        return slice(sectors.start - self.sectors.start, sectors.stop - self.sectors.start)

    def part(self, sectors: range) -> "Knowledge":
        """A view of some rows: what is learned through it is learned here too."""
        rows = self.rows(sectors)
        masks = self.unknown[rows], self.learned[rows], self.kept[rows]
        return Knowledge(sectors, self.digests[rows], *masks, self.state[rows])

    def copy(self) -> "Knowledge":
        masks = self.unknown.copy(), self.learned.copy(), self.kept.copy()
        return Knowledge(self.sectors, self.digests.copy(), *masks, self.state.copy())

    @property
    def unresolved(self) -> Unresolved:
        masks = self.unknown, is_quarantined(self.state)
        return Unresolved(*(int(np.count_nonzero(mask)) for mask in masks))

    def learn(self, rows: Numbers, originals: Bytes, keep: bool = False) -> None:
        """Takes proven digests, each of which clears a suspect or proves it corrupt."""
        self.kept[rows] |= keep
        doubted = is_in_doubt(self.state[rows])
        same = rows_equal(self.digests[rows], originals)
        self.state[rows[doubted]] = np.where(same[doubted], INTACT, CORRUPT)
        self.digests[rows] = originals
        self.unknown[rows] = False
        self.learned[rows] = True
