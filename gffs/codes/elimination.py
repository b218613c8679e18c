"""Decodes a sparse XOR code where peeling stalls: this is known as inactivation decoding.

A few unknowns are set aside until the rest peel. The equations that peeling leaves over then hold
only those few, and Gaussian elimination gives them. Whatever the equations determine is found.
"""

from dataclasses import dataclass

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.peeling import Bytes, Equations, Schedule, xor_into

_MOST_UNKNOWNS = 1 << 16
_MOST_INACTIVE = 4096
_UNKNOWNS_A_PICK = 512


def _inactive(table: Equations, usable: Mask) -> Numbers | None:
    """Rows without which the rest peel. They come from the equations with the fewest unknowns."""
    left, chosen = np.arange(len(table)), np.zeros(0, np.int64)
    while len(left := np.delete(left, Schedule.of(left, table[left], usable).steps[:, 0])):
        own = table[left]
        degrees = np.where(usable, np.bincount(own.ravel(), minlength=len(usable)), len(table))
        best = np.argsort(degrees[own].min(axis=1), kind="stable")
        picks = best[::2][: 1 + len(left) // _UNKNOWNS_A_PICK]
        chosen, left = np.append(chosen, left[picks]), np.delete(left, picks)
        if len(chosen) > _MOST_INACTIVE:
            return None
    return chosen


@dataclass(frozen=True, eq=False)
class Elimination:
    """A way to recover all unknowns of a table. Like a Schedule, it follows from positions."""

    table: Equations
    equations: Numbers
    """Those that hold an unknown. `table` counts only these."""
    inactive: Numbers
    rest: Schedule
    sums: list[int]
    """For each inactive unknown, a bit for each leftover equation whose XOR gives it."""

    @classmethod
    def of(cls, table: Equations, usable: Mask) -> "Elimination | None":
        """None if the equations do not determine every unknown, or the work would be too much."""
        if len(table) > _MOST_UNKNOWNS:
            return None
        equations, inverse = np.unique(table.astype(np.int64), return_inverse=True)
        table, usable = inverse.reshape(table.shape).astype(np.uint32), usable[equations]
        if len(table) > usable.sum() or (inactive := _inactive(table, usable)) is None:
            return None
        active, count = np.setdiff1d(np.arange(len(table)), inactive), len(inactive)
        rest = Schedule.of(active, table[active], usable)
        terms = np.zeros((len(equations), 64 * (count // 512 + 1)), np.uint8)
        units = np.eye(count, 8 * terms.shape[1], dtype=bool)
        xor_into(terms, table[inactive], np.packbits(units, axis=1, bitorder="little"))
        rest.follow(terms)
        sums = _inverse(terms, np.flatnonzero(usable & terms.any(axis=1)), count)
        return None if sums is None else cls(table, equations, inactive, rest, sums)

    def follow(self, syndrome: Bytes) -> Bytes:
        """The value of each unknown. `syndrome` is left as it was."""
        values = np.empty((len(self.table), syndrome.shape[1]), np.uint8)
        self.rest.follow(leftover := syndrome[self.equations])
        for row, bits in zip(self.inactive, self.sums, strict=True):
            packed = np.frombuffer(bits.to_bytes(len(leftover) // 8 + 1, "little"), np.uint8)
            chosen = leftover[np.flatnonzero(np.unpackbits(packed, bitorder="little"))]
            values[row] = np.bitwise_xor.reduce(chosen)
        own = syndrome[self.equations]
        xor_into(own, self.table[self.inactive], values[self.inactive])
        values[self.rest.solved] = self.rest.follow(own)
        return values


def _inverse(terms: Bytes, rows: Numbers, count: int) -> list[int] | None:
    """`terms` has a bit for each of `count` unknowns. For each, a bit for the rows that give it."""
    width, basis = len(terms), dict[int, int]()
    for number in rows.tolist():
        row = int.from_bytes(terms[number].tobytes(), "little") << width | 1 << number
        while pivot := basis.get(row.bit_length()):
            row ^= pivot
        if row >> width:
            basis[row.bit_length()] = row
        if len(basis) == count:
            break
    if len(basis) < count:
        return None
    solved: list[int] = []
    for unknown in range(count):
        row = basis[width + unknown + 1] ^ 1 << width + unknown
        while (lower := row.bit_length() - width - 1) >= 0:
            row ^= solved[lower]
        solved.append(row | 1 << width + unknown)
    return [row & (1 << width) - 1 for row in solved]
