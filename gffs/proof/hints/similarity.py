"""Tells a damaged copy of the sealed image from some other image. It is a hint, never a proof.

Zeros say nothing, since any two disks share them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.guessing import prefixes
from gffs.matrix.hashing import rows_equal
from gffs.proof.knowledge import Knowledge
from gffs.proof.moves import distinctive
from gffs.proof.prover import Prover
from gffs.proof.runs import CORRUPT, INTACT, REASON, SUSPECT

_SAMPLES = 32
_UNIQUE_BYTES = 512 << 10
"""More than two unrelated disks have in common through boot loader and file system tables."""
_DECISIVE = 1 << 50


@dataclass(frozen=True)
class Similarity:
    same: int = 0
    """The sectors with data that are proven in place. Much unique data outweighs any number."""
    different: int = 0
    starts_alike: bool | None = None
    """Whether the first sector with data, unless wiped, matches. It holds a disk's identifiers."""

    def __add__(self, later: "Similarity") -> "Similarity":
        starts = later.starts_alike if self.starts_alike is None else self.starts_alike
        return Similarity(self.same + later.same, self.different + later.different, starts)

    def shares_little(self, odds: int = 4) -> bool:
        """True of another image, and also of one that is wiped."""
        return not self.starts_alike and self.different > max(1, odds * self.same)

    def is_foreign(self, odds: int = 4) -> bool:
        return self.starts_alike is False and self.shares_little(odds)


def similarity(prover: Prover, known: Knowledge) -> Similarity:
    total, unique = Similarity(), 0
    for bundle in prover.layout.bundles_of(known.sectors):
        if prover.is_sealed_as_zeros(bundle):
            continue
        part = known.part(prover.layout.bundle(bundle))
        if unique < _UNIQUE_BYTES:
            unique += _unique_bytes(prover, part)
        if not np.count_nonzero(part.state):
            total += Similarity(len(part.sectors), 0, True)
            continue
        reason = part.state & REASON
        same = (reason == INTACT) & ~rows_equal(part.digests, prover.hasher.zero_digest)
        different = (reason == CORRUPT) | (reason == SUSPECT)
        starts = total.starts_alike
        if starts is None:
            starts = _starts_alike(prover, part, same, different)
        total += Similarity(int(same.sum()), int(different.sum()), starts)
    return total + Similarity(_DECISIVE) if unique >= _UNIQUE_BYTES else total


def _unique_bytes(prover: Prover, part: Knowledge) -> int:
    """How much of a bundle is proven in place, and has content that occurs only once in that."""
    _, counts = np.unique(prefixes(part.digests[part.state == INTACT]), return_counts=True)
    return int(np.count_nonzero(counts == 1)) * prover.layout.parameters.sector_size


def _starts_alike(prover: Prover, part: Knowledge, same: Mask, different: Mask) -> bool | None:
    first_same = int(same.argmax()) if same.any() else len(same)
    found = part.digests
    if (different & ~part.unknown)[:first_same].any():  # their digests are the sealed ones by now
        prover.read(part.sectors, data := prover.scratch(part.sectors, "similarity"))
        found = prover.hasher.digests(data)
    foreign = different & distinctive(prover.hasher, found)
    first, span = int(foreign.argmax()), prover.layout.parameters.span or 1
    edge = slice(first, first + -first % span)
    if (same | (foreign & (part.state == SUSPECT)))[edge].all():
        foreign[edge] = False  # data that starts within a wiped span is suspect even if it is kept
    if foreign[:first_same].any():
        return False
    return True if same.any() else None


def sampled_similarity(
    prover: Prover, on_failure: Callable[[Knowledge], None] | None = None
) -> Similarity:
    """From the first bundle with content alone if that starts alike, else from a spread."""
    bundles = prover.layout.bundles
    total, sampled = Similarity(), set[int]()
    spread = range(0, bundles, max(1, -(-bundles // _SAMPLES)))
    for numbers, most in ((range(min(bundles, _SAMPLES)), 4), (spread, _SAMPLES)):
        with_data = (b for b in numbers if b not in sampled and not prover.is_sealed_as_zeros(b))
        for bundle in islice(with_data, most):
            sampled.add(bundle)
            known = prover.prove(bundle)
            total += similarity(prover, known)
            if on_failure and known.state.any():
                on_failure(known)
            if total.starts_alike:
                return total
    return total
