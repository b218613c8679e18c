"""The combinatorial one-error code [C(m,k), m, 1, k] (Chen and Wang, 2009).

Hashes and sectors count from 0 here; the paper counts both from 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from gffs.codes.code import MAX_ENTRIES, MAX_SECTORS, Numbers
from gffs.errors import InputError

MAX_HASHES = 1024


def _works(hashes: int, weight: int, sectors: int = MAX_SECTORS) -> bool:
    if not 1 <= weight < hashes <= MAX_HASHES:
        return False
    return comb(hashes, weight) <= min(sectors, MAX_ENTRIES // weight)


def nearest(hashes: int, weight: int, sectors: int = MAX_SECTORS) -> str:
    """Names the working parameters, with groups of at most `sectors`, closest to those given."""
    _, m, k = min(
        (abs(m - hashes) + 3 * abs(k - weight), m, k)
        for k in range(1, 12)
        for m in range(2, MAX_HASHES + 1)
        if _works(m, k, sectors)
    )
    return f"the nearest that work: --hashes {m} --weight {k}"


@dataclass(frozen=True)
class Combinatorial:
    """Sector j belongs to the j-th k-subset of the m hashes, in colexicographic order."""

    hashes: int = 12
    weight: int = 4

    def __post_init__(self) -> None:
        if not _works(self.hashes, self.weight):
            raise InputError(
                f"no combinatorial code with m={self.hashes}, k={self.weight}: it needs "
                f"1 <= k < m <= {MAX_HASHES} and C(m,k) <= {MAX_SECTORS:,}, with k C(m,k) <= "
                f"{MAX_ENTRIES:,}",
                nearest(self.hashes, self.weight),
            )

    def __str__(self) -> str:
        return f"combinatorial m={self.hashes} k={self.weight}"

    @property
    def sectors(self) -> int:
        return comb(self.hashes, self.weight)

    @property
    def cells(self) -> int:
        return self.hashes

    @property
    def errors(self) -> int:
        return 1

    @property
    def span(self) -> None:
        return None

    def successor(self, subset: Sequence[int]) -> tuple[int, ...] | None:
        """Formula 8: raise the lowest entry that has room, and reset those below it."""
        for i, (entry, above) in enumerate(zip(subset, [*subset[1:], self.hashes], strict=True)):
            if entry + 1 < above:
                return (*range(i), entry + 1, *subset[i + 1 :])
        return None

    def rank(self, subset: Sequence[int]) -> int:
        """Formula 9: the sector that exactly these hashes hold."""
        return sum(comb(entry, i) for i, entry in enumerate(sorted(subset), 1))

    def subsets(self) -> Iterator[tuple[int, ...]]:
        """The hashes of sector 0 (formula 7), of sector 1, and so on."""
        subset: tuple[int, ...] | None = tuple(range(self.weight))
        while subset is not None:
            yield subset
            subset = self.successor(subset)

    def membership(self) -> Numbers:
        """What `subsets` yields, but for all sectors at once, by undoing formula 9."""
        table = np.empty((self.weight, self.sectors), np.int64)
        ranks = np.arange(self.sectors)
        for i in reversed(range(self.weight)):
            entries = range(i, i + self.hashes - self.weight + 1)
            offsets = np.array([comb(entry, i + 1) for entry in entries])
            steps = np.searchsorted(offsets, ranks, "right") - 1
            table[i] = i + steps
            ranks -= offsets[steps]
        return table
