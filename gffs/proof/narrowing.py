"""Finds the points at which a shift changes, from equations of digest parity or of parity.

A sector between two anchors with different shifts has one of a few contents. So the syndrome of an
equation is the XOR of some of the differences between those contents and the guessed ones, unless
it holds a sector that is really damaged. A symbol has hundreds of bits, which is enough to tell by
Gaussian elimination which differences those are. The outcome is anchors, and so only a guess.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.shiftxor import Bytes, ShiftXor
from gffs.intervals import Intervals
from gffs.proof.whereabouts import Gap, Whereabouts, read_at_shift

# Work is counted in XORs of two symbols.
_READ_WORK = 100
_ROUND_WORK = 1_500_000
_MOST_ROUNDS = 24
_SPARE_BITS = 32


def combination(vectors: list[int], target: int) -> int | None:
    """A bit for each of some `vectors` whose XOR is `target`; None if there are no such."""
    count, basis = len(vectors), dict[int, int]()

    def reduced(row: int) -> int:
        while pivot := basis.get(row.bit_length()):
            row ^= pivot
        return row

    for number, vector in enumerate(vectors):
        if (row := reduced(vector << count | 1 << number)) >> count:
            basis[row.bit_length()] = row
    rest = reduced(target << count)
    return None if rest >> count else rest


@dataclass(frozen=True, eq=False)
class Narrowing:
    """A syndrome of `shape`, out of which the `doubted` symbols were XORed as they were guessed."""

    whereabouts: Whereabouts
    shape: ShiftXor
    syndrome: Bytes
    usable: Mask
    doubted: Numbers
    """In rising order. `offsets` has the sealed offset of each, and `shifts` its guessed shift."""
    offsets: Numbers
    shifts: Numbers
    length: int
    """The bytes of the image that make one symbol, by way of `symbol_of`."""
    symbol_of: Callable[[Bytes], Bytes]

    def run(self) -> bool:
        """Adds anchors while that narrows the gaps. Returns whether the guess has changed."""
        whereabouts, parameters = self.whereabouts, self.whereabouts.layout.parameters
        version, generator = whereabouts.version, np.random.default_rng(0)
        sectors = self.offsets // parameters.sector_size
        bundles = np.unique(sectors // parameters.bundle_sectors).tolist()
        spent = ~self.usable
        for _ in range(_MOST_ROUNDS if whereabouts else 0):
            gaps = sorted(
                {g for b in bundles for g in whereabouts.gaps_in(b) if g.before != g.after}
            )
            if not gaps:
                break
            starts, stops = np.array(gaps)[:, :2].T
            places = np.minimum(np.searchsorted(stops, sectors, "right"), len(gaps) - 1)
            places[(sectors < starts[places]) | (sectors >= stops[places])] = -1
            found: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
            for row, shift in self._round(gaps, places, spent, generator):
                found[sectors[row] // parameters.bundle_sectors, shift].append(sectors[row])
            for (_, shift), anchors in found.items():
                whereabouts.note(shift, Intervals(anchors, np.add(anchors, 1)))
            if not found:
                break
        return whereabouts.version != version

    def _round(
        self, gaps: list[Gap], places: Numbers, spent: Mask, generator: np.random.Generator
    ) -> Iterator[tuple[int, int]]:
        """Solves equations at random, as many as the work allows. Yields rows and their shifts."""
        shape, work = self.shape, 0
        choices = [gap.shifts(self.whereabouts.layout.parameters.sector_size) for gap in gaps]
        in_gap = np.flatnonzero(places >= 0)
        picked = generator.choice(in_gap, min(len(in_gap), _ROUND_WORK // _READ_WORK), False)
        equations = shape.equations(self.doubted[picked]).ravel().tolist()
        for equation in dict.fromkeys(equations):
            if spent[equation]:
                continue
            members = shape.members(equation)
            at = np.minimum(np.searchsorted(self.doubted, members), len(self.doubted) - 1)
            rows = at[self.doubted[at] == members].tolist()
            options = {r: choices[places[r]] if places[r] >= 0 else self._now(r) for r in rows}
            options = {r: each for r, each in options.items() if each != [self.shifts[r]]}
            count = sum(map(len, options.values()))
            work += _READ_WORK + 20 * len(rows)
            if count - len(options) <= 8 * self.syndrome.shape[1] - _SPARE_BITS:
                work += count * _READ_WORK + (count - len(options)) ** 2 // 4
                spent[equation] = True
                yield from self._solve(equation, options)
            if work > _ROUND_WORK:
                return

    def _now(self, row: int) -> list[int]:
        """The shift of a symbol outside the gaps, which earlier rounds may have corrected."""
        return [self.whereabouts.shift_of(int(self.offsets[row]))]

    def _value(self, row: int, shift: int) -> int:
        offset = int(self.offsets[row])
        data = np.empty(min(self.length, self.whereabouts.size - offset), np.uint8)
        read_at_shift(self.whereabouts.source, offset + shift, data, self.length)
        return int.from_bytes(self.symbol_of(data).tobytes(), "little")

    def _solve(self, equation: int, options: dict[int, list[int]]) -> Iterator[tuple[int, int]]:
        target = int.from_bytes(self.syndrome[equation].tobytes(), "little")
        values = {row: [self._value(row, s) for s in shifts] for row, shifts in options.items()}
        for row, own in values.items():
            target ^= own[0] ^ self._value(row, int(self.shifts[row]))
        vectors = [value ^ own[0] for own in values.values() for value in own[1:]]
        if (chosen := combination(vectors, target)) is None:
            return
        blank = int.from_bytes(self.symbol_of(np.zeros(self.length, np.uint8)).tobytes(), "little")
        for row, own in values.items():
            chosen, bits = divmod(chosen, 1 << len(own) - 1)
            value = own[bits.bit_length()]
            if len(own) > 1 and bits.bit_count() <= 1 and own.count(value) == 1 and value != blank:
                yield row, options[row][bits.bit_length()]
