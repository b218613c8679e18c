"""The shift-XOR code: packet i is the XOR of all shards j, each shifted right by i*j symbols.

Packets and shards count from 0 here; the source document counts both from 1. A symbol is any
number of bytes: a digest in the matrix, a sector in a parity file, 32 bytes in a share.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from gffs import kernels
from gffs.codes.code import Mask, Numbers
from gffs.codes.peeling import Bytes as Bytes
from gffs.codes.peeling import Equations, Schedule, xor_into

_BATCH = 1 << 17
_HOPELESS = 8  # unknowns for each equation


@dataclass(frozen=True)
class ShiftXor:
    """`shards` shards of `length` symbols, and their first `packets` packets laid end to end."""

    shards: int
    length: int
    packets: int

    @classmethod
    def fitted(cls, symbols: int, shards: int, packets: int) -> "ShiftXor":
        """The shortest shards, at most `shards` of them, that hold `symbols` symbols."""
        length = max(1, -(-symbols // shards))
        return cls(max(1, -(-symbols // length)), length, packets)

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """Where each packet begins, and where the last one ends."""
        lengths = (self.length + i * (self.shards - 1) for i in range(self.packets))
        return tuple(accumulate(lengths, initial=0))

    @property
    def symbols(self) -> int:
        """The symbols of all packets together."""
        return self.starts[-1]

    def encode(
        self, parity: Bytes, first: int, data: Bytes, packets: Sequence[int] | None = None
    ) -> None:
        """XORs the symbols `first`, `first` + 1, ... (the rows of `data`) into `parity`.

        Pieces may come in any order, and encoding a piece again takes it back out.
        """
        while len(data):
            shard, position = divmod(first, self.length)
            piece, data = data[: self.length - position], data[self.length - position :]
            for i in range(self.packets) if packets is None else packets:
                at = self.starts[i] + i * shard + position
                parity[at : at + len(piece)] ^= piece
            first += len(piece)

    def equations(self, symbols: Numbers) -> Equations:
        """A row for each of `symbols`: the parity symbol that it goes into in each packet."""
        shard, position = np.divmod(symbols, self.length)
        table = np.empty((len(symbols), self.packets), np.uint32)
        for i in range(self.packets):
            table[:, i] = self.starts[i] + i * shard + position
        return table

    def members(self, equation: int) -> Numbers:
        """The symbols that go into one parity symbol, in rising order."""
        packet = bisect_right(self.starts, equation) - 1
        shards = np.arange(self.shards)
        positions = equation - self.starts[packet] - packet * shards
        return (shards * self.length + positions)[(positions >= 0) & (positions < self.length)]

    def schedule(self, lost: Numbers, usable: Mask | None = None) -> Schedule:
        """Peels on positions alone."""
        usable = np.ones(self.symbols, bool) if usable is None else usable
        return Schedule.of(lost, self.equations(lost), usable)

    def likely_errors(
        self, syndrome: Bytes, doubted: Numbers, usable: Mask
    ) -> tuple[Numbers, Bytes]:
        """Guesses which doubted symbols are wrong, and by what XOR. The caller must check it.

        `syndrome` is the parity with every symbol encoded back out of it, right or wrong. A symbol
        in an equation that holds is most likely right. If that leaves too many, the errors may all
        lie in the shards with the most doubt, as many as there are packets. The numbers come in
        no order, and `syndrome` is left as it was.
        """
        syndrome = syndrome[: self.symbols]
        holds = usable & ~syndrome.view(np.uint32).any(axis=1)
        batches = np.array_split(doubted, 1 + len(doubted) // _BATCH)
        likely = np.concatenate(
            [some[~holds[self.equations(some)].any(axis=1)] for some in batches]
        )
        worst = np.argsort(np.bincount(likely // self.length))[-self.packets :]

        def attempt(numbers: Numbers, must_explain: bool) -> tuple[Numbers, Bytes] | None:
            steps = self.schedule(numbers[: _HOPELESS * self.symbols], usable)
            values = steps.follow(syndrome)
            is_explained = not (usable & syndrome.view(np.uint32).any(axis=1)).any()
            xor_into(syndrome, steps.table[steps.steps[:, 0]], values)
            return (steps.solved, values) if is_explained or not must_explain else None

        errors = attempt(doubted[np.isin(doubted // self.length, worst)], True)
        return errors or attempt(likely, False) or (doubted[:0], syndrome[:0])

    def stored(self, packet: int) -> range:
        """The symbols of a packet that some set of `shards` packets needs; the rest are cut."""
        windows = self.windows(packet)
        return range(windows[0].start, windows[-1].stop)

    def windows(self, packet: int) -> list[range]:
        """The symbols that a decoder may ask of a packet: one window per role it can have."""
        lowest = max(0, self.shards - 1 - packet)
        highest = min(self.shards - 1, self.packets - 1 - packet)
        return [self.window(packet, role) for role in range(lowest, highest + 1)]

    def window(self, packet: int, role: int) -> range:
        """The symbols to fetch from the packet that is number `role` in falling order."""
        return range(packet * role, packet * role + self.length)

    def decode(self, windows: Bytes, packets: Sequence[int]) -> None:
        """Turns the windows of `packets` (falling), laid end to end, into the shards, in place."""
        kernels.current().zigzag(windows.data, windows.shape[1], bytes(packets))
