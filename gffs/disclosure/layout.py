"""Where the parts of a disclosure lie (see docs/format.md)."""

import struct
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from gffs.intervals import Intervals
from gffs.matrix import frame
from gffs.matrix.layout import Layout


class Part(IntEnum):
    """What is stored before the records, and again after them."""

    MATRIX_HEADER = 0
    RUNS = 1
    TABLE = 2
    OFFSETS = 3
    INDEXES = 4
    NOTES = 5
    UNACQUIRED = 6
    SIGNATURES = 7
    TIME_STAMP = 8


_BODY = struct.Struct(f"<Q{len(Part)}Q{len(Part)}I")


def crc_of(pieces: Iterable[bytes | memoryview]) -> int:
    crc = 0
    for piece in pieces:
        crc = zlib.crc32(piece, crc)
    return crc


@dataclass(frozen=True)
class Contents:
    """The header. Its checks only tell rot; nothing in it vouches for a sector."""

    records_bytes: int
    lengths: Sequence[int]
    crcs: Sequence[int]

    @classmethod
    def unpack(cls, header: bytes) -> Self:
        records_bytes, *numbers = _BODY.unpack_from(frame.body_of(header))
        return cls(records_bytes, numbers[: len(Part)], numbers[len(Part) :])

    def pack(self) -> bytes:
        return frame.DISCLOSURE.pack(_BODY.pack(self.records_bytes, *self.lengths, *self.crcs))

    @property
    def records_at(self) -> int:
        return frame.SIZE + sum(self.lengths)

    @property
    def file_size(self) -> int:
        return 2 * self.records_at + self.records_bytes

    def copies(self, part: Part) -> tuple[int, int]:
        before = sum(self.lengths[:part])
        return frame.SIZE + before, self.records_at + self.records_bytes + before


def bundles_of(layout: Layout, disclosed: Intervals) -> Intervals:
    """Those that have a record."""
    return disclosed.units(layout.parameters.bundle_sectors)


def stripes_of(layout: Layout, disclosed: Intervals) -> Intervals:
    """Those whose index is stored."""
    return disclosed.units(layout.parameters.stripe_sectors)
