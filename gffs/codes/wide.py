"""The wide code: three packets over the sector digests of many stripes (see docs/format.md).

Each shard goes into each packet at its own pseudo-random place, so damage of any shape spreads over
all equations. The places do not depend on how long the zone turns out to be: the packets of a whole
zone fold into those of a short one, and so a pipe gets the same parity as a file.
"""

import hashlib
import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gffs.codes.code import Numbers
from gffs.codes.peeling import Bytes, Equations, xor_into

PACKETS = 3
SHARD = 256
"""Symbols that stay side by side in a packet."""

_SEED = b"gffs wide parity"


@dataclass(frozen=True)
class WideCode:
    """For a zone of `size` symbols. A whole zone has `whole` of them, and packets of `period`."""

    size: int
    whole: int
    period: int

    @property
    def length(self) -> int:
        """The symbols of a packet: a short zone has its share."""
        return -(-self.period * self.size // self.whole)

    @property
    def symbols(self) -> int:
        """The symbols of all packets together."""
        return PACKETS * self.length

    @cached_property
    def places(self) -> Equations:
        """Where in each packet each shard starts."""
        stream = hashlib.shake_128(_SEED).digest(4 * PACKETS * -(-self.size // SHARD))
        draws = np.frombuffer(stream, "<u4").reshape(-1, PACKETS)
        places: Equations = draws % self.period % self.length
        return places

    def equations(self, symbols: Numbers) -> Equations:
        """A row for each of `symbols`: the parity symbols that it goes into."""
        table: Equations = self.places[symbols // SHARD]
        table += (symbols % SHARD).astype(np.uint32)[:, None]
        table %= self.length
        table += np.arange(PACKETS, dtype=np.uint32) * self.length
        return table


class WideEncoder:
    """Accumulates the packets of a zone. Any thread may add any piece, in any order.

    `blank` is the digest of a sector of zeros. It is XORed into every digest, so that such sectors
    add nothing and need not be added.
    """

    def __init__(self, code: WideCode, blank: Bytes) -> None:
        self._code = code
        self._mask = np.tile(blank, SHARD)
        room = code.length + SHARD  # a shard runs on past the end, and wraps only in `packets`
        self._sums = np.zeros((PACKETS, room, len(blank)), np.uint8)
        self._table = code.places + np.arange(PACKETS, dtype=np.uint32) * room
        self._rows = self._sums.reshape(-1, len(blank))
        self._lock = threading.Lock()

    def add(self, first: int, digests: Bytes) -> None:
        """XORs in the symbols `first`, `first` + 1, ... of the zone."""
        shard, skip = divmod(first, SHARD)
        with self._lock:
            if skip and len(digests):
                head, digests = digests[: SHARD - skip], digests[SHARD - skip :]
                xor_into(self._rows, self._table[shard : shard + 1] + skip, head, SHARD, self._mask)
                shard += 1
            table = self._table[shard : shard - (-len(digests) // SHARD)]
            xor_into(self._rows, table, digests, SHARD, self._mask)

    def packets(self, code: WideCode) -> Bytes:
        """The packets, end to end. `code` is its own, or a shorter one if its own is whole."""
        folded = np.zeros((PACKETS, code.length, self._sums.shape[2]), np.uint8)
        for at in range(0, self._sums.shape[1], code.length):
            part = self._sums[:, at : at + code.length]
            folded[:, : part.shape[1]] ^= part
        return folded.reshape(code.symbols, -1)
