"""The record of one bundle: its map, its cells, digests, sectors and sums (see docs/format.md)."""

import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.shiftxor import Bytes
from gffs.matrix.layout import Layout

HEAD = struct.Struct("<III")
"""The length of the map, its CRC-32, and that of the cells, the digests and the sums."""
SMALLEST = HEAD.size + len(zlib.compress(b"\0"))


class Stored(IntEnum):
    """What a record holds of a sector."""

    NOTHING = 0
    DIGEST = 1
    DATA = 2
    ZEROS = 3
    ONES = 4


FILLS = {Stored.ZEROS: 0x00, Stored.ONES: 0xFF}


@dataclass(frozen=True, eq=False)
class Map:
    """A `Stored` for each sector of a bundle, and the sizes that follow from that."""

    layout: Layout
    sectors: range
    stored: Bytes

    @classmethod
    def unpack(cls, layout: Layout, sectors: range, packed: bytes) -> "Map | None":
        try:
            plain = zlib.decompressobj().decompress(packed, len(sectors) + 1)
        except zlib.error:
            return None
        stored = np.frombuffer(plain, np.uint8)
        is_valid = len(stored) == len(sectors) and stored.max() <= max(Stored)
        return cls(layout, sectors, stored) if is_valid else None

    def pack(self) -> bytes:
        return zlib.compress(self.stored.data, 6)

    @cached_property
    def has_data(self) -> Mask:
        mask: Mask = self.stored == Stored.DATA
        return mask

    @cached_property
    def has_content(self) -> Mask:
        """Its bytes are known, as data or as blank."""
        mask: Mask = self.stored >= Stored.DATA
        return mask

    @cached_property
    def is_all_zeros(self) -> bool:
        """Its cells are then left out, since anybody can compute them."""
        return bool((self.stored == Stored.ZEROS).all())

    @property
    def cells_bytes(self) -> int:
        code, width = self.layout.parameters.code, self.layout.parameters.hash_size
        groups = -(-len(self.sectors) // code.sectors)
        return 0 if self.is_all_zeros else groups * code.cells * width

    @cached_property
    def digests_bytes(self) -> int:
        return (
            int(np.count_nonzero(self.stored == Stored.DIGEST)) * self.layout.parameters.hash_size
        )

    def data_bytes(self, rows: int) -> int:
        """Of its first so many sectors. The last sector of an image may be short."""
        size = self.layout.parameters.sector_size
        total = int(np.count_nonzero(self.has_data[:rows])) * size
        if rows == len(self.sectors) and self.has_data[-1]:
            total -= len(self.sectors) * size - len(self.layout.bytes_of(self.sectors))
        return total

    @cached_property
    def summed_spans(self) -> Numbers:
        """The spans that have a sum: the XOR of the digests of their sectors with data.

        With all its sectors, a bundle's cells tell which one has changed. Without, a sum does.
        """
        parameters = self.layout.parameters
        if parameters.mode == "direct" or not parameters.code.span or self.has_content.all():
            return np.zeros(0, np.int64)
        return np.unique(np.flatnonzero(self.has_data) // parameters.code.span)

    def data_rows(self, span: int) -> Numbers:
        length = self.layout.parameters.code.span or 0
        return np.flatnonzero(self.has_data[span * length :][:length]) + span * length

    def sums(self, digests: Bytes) -> bytes:
        rows = map(self.data_rows, self.summed_spans.tolist())
        return b"".join(np.bitwise_xor.reduce(digests[each]).tobytes() for each in rows)
