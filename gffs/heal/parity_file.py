"""The parity file: shift-XOR packets over each band of an image (see docs/format.md)."""

import os
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes, ShiftXor
from gffs.matrix import frame
from gffs.matrix.layout import MAX_IMAGE, Layout
from gffs.matrix.parameters import SECTOR_SIZES, STRIPE_BYTES
from gffs.sources.sectors import read_sectors
from gffs.sources.source import Source

SYMBOL = 512
MOST_SHARDS = 4096
MOST_PACKETS = 8
FRAGMENT = 4096
CHECK = 4

_STRIPED = struct.Struct("<32sQIIIIII255s")
_LANED = struct.Struct("<32sQIQII4x255s")
_FRAGMENTS_AT_ONCE = 1024


@dataclass(frozen=True)
class ParityHeader(ABC):
    """What a parity file belongs to, and how it cuts that image into bands."""

    seal: str
    size: int
    sector_size: int
    image: str

    @property
    @abstractmethod
    def symbol(self) -> int:
        """In bytes. It divides the sector."""

    @property
    @abstractmethod
    def bands(self) -> int: ...

    @abstractmethod
    def shape(self, band: int) -> ShiftXor: ...

    @abstractmethod
    def parts(self, band: int) -> list[tuple[int, range]]:
        """The sectors of a band in runs, each with its first symbol's number in the `shape`."""

    @abstractmethod
    def bands_of(self, sectors: range) -> list[int]: ...

    @abstractmethod
    def _is_sane(self) -> bool: ...

    @staticmethod
    def read(file: Source) -> "ParityHeader":
        packed = frame.PARITY.read(file)
        is_first = frame.version_of(packed) == 1
        fields = (_STRIPED if is_first else _LANED).unpack_from(frame.body_of(packed))
        seal, size, sector_size, *numbers, image = fields
        kind = StripedHeader if is_first else LanedHeader
        header = kind(seal.hex(), size, sector_size, os.fsdecode(image.rstrip(b"\0")), *numbers)
        if not (size <= MAX_IMAGE and sector_size in SECTOR_SIZES and header._is_sane()):
            raise frame.PARITY.unusable(file, "its header is absurd")
        return header

    def fits(self, layout: Layout) -> bool:
        """Whether it may be the parity of a matrix's image. Only decoding can tell that it is."""
        return self.size == layout.size and self.symbol <= layout.parameters.sector_size

    def to_dict(self) -> dict[str, object]:
        sizes = {"size": self.size, "sector_size": self.sector_size, "parity_size": self.file_size}
        return {"seal": self.seal, "image": self.image, **sizes}

    @property
    def sectors(self) -> int:
        return -(-self.size // self.sector_size)

    @property
    def sector_symbols(self) -> int:
        return self.sector_size // self.symbol

    @cached_property
    def _fragment(self) -> int:
        return max(FRAGMENT, self.symbol)

    def _fragments(self, band: int) -> int:
        return -(-self.shape(band).symbols * self.symbol // self._fragment)

    def _record_at(self, band: int) -> int:
        return frame.SIZE + band * self._fragments(0) * (self._fragment + CHECK)

    @property
    def file_size(self) -> int:
        if not (self.size and self.bands):
            return 2 * frame.SIZE
        last = self.bands - 1
        return frame.SIZE + self._record_at(last) + self._fragments(last) * (self._fragment + CHECK)

    def blank(self, band: int) -> Bytes:
        """Zeros for a band's packets, a symbol a row, rounded up to whole fragments."""
        return np.zeros(self._fragments(band) * self._fragment, np.uint8).reshape(-1, self.symbol)

    def rows(self, data: Bytes) -> Bytes:
        """A symbol a row; a short last one is padded with zeros."""
        short = -len(data) % self.symbol
        return (np.pad(data, (0, short)) if short else data).reshape(-1, self.symbol)

    def _checks(self, band: int, first: int, fragments: Bytes) -> Bytes:
        """Each starts from the seal and the fragment's place, so that a stray one fails too."""
        start = zlib.crc32(bytes.fromhex(self.seal) + band.to_bytes(8, "little"))
        checks = [zlib.crc32(each.data, start ^ n) for n, each in enumerate(fragments, first)]
        return np.array(checks, "<u4").view(np.uint8).reshape(-1, CHECK)

    def record(self, band: int, parity: Bytes) -> Iterator[memoryview]:
        """A band's packets as they are stored: each fragment, then its check."""
        fragments = parity.reshape(-1, self._fragment)
        for first in range(0, len(fragments), _FRAGMENTS_AT_ONCE):
            some = fragments[first : first + _FRAGMENTS_AT_ONCE]
            yield np.hstack((some, self._checks(band, first, some))).ravel().data

    def load(self, file: Source, band: int) -> tuple[Bytes, Mask]:
        """A band's packets, and which of their symbols passed the check."""
        parity, step = self.blank(band), self._fragment + CHECK
        fragments = parity.reshape(-1, self._fragment)
        good = np.empty(len(fragments), bool)
        for first in range(0, len(fragments), _FRAGMENTS_AT_ONCE):
            some = fragments[first : first + _FRAGMENTS_AT_ONCE]
            stored = np.empty((len(some), step), np.uint8)
            read_sectors(file, self._record_at(band) + first * step, stored.ravel(), 512)
            some[:] = stored[:, :-CHECK]
            matches = self._checks(band, first, some) == stored[:, -CHECK:]
            good[first:][: len(some)] = matches.all(axis=1)
        return parity, np.repeat(good, self._fragment // self.symbol)[: self.shape(band).symbols]


@dataclass(frozen=True)
class StripedHeader(ParityHeader):
    """Format 1, which is only read: a band is a stripe of the matrix, and a symbol a sector."""

    stripe_sectors: int
    shards: int
    packets: int
    short_shards: int
    """Of a last stripe that is shorter, as is `short_packets`."""
    short_packets: int

    @property
    def symbol(self) -> int:
        return self.sector_size

    @property
    def bands(self) -> int:
        return -(-self.sectors // self.stripe_sectors)

    def shape(self, band: int) -> ShiftXor:
        sectors = len(self.parts(band)[0][1])
        if sectors == self.stripe_sectors:
            return ShiftXor.fitted(sectors, self.shards, self.packets)
        return ShiftXor.fitted(sectors, self.short_shards, self.short_packets)

    def parts(self, band: int) -> list[tuple[int, range]]:
        start = max(0, band) * self.stripe_sectors
        return [(0, range(self.sectors)[start : start + self.stripe_sectors])]

    def bands_of(self, sectors: range) -> list[int]:
        length = self.stripe_sectors
        return list(range(sectors.start // length, -(-sectors.stop // length)))

    def _is_sane(self) -> bool:
        return (
            0 < self.stripe_sectors * self.sector_size <= STRIPE_BYTES
            and all(0 < k <= MOST_SHARDS for k in (self.shards, self.short_shards))
            and all(0 < r <= MOST_PACKETS for r in (self.packets, self.short_packets))
            and all(self.shape(b).symbols <= self.stripe_sectors for b in (0, self.bands - 1))
        )


@dataclass(frozen=True)
class LanedHeader(ParityHeader):
    """Format 2: the image is cut into lanes, and a band takes one shard of each."""

    lane: int
    """In sectors, as is `shard`."""
    shard: int
    packets: int

    @property
    def symbol(self) -> int:
        return SYMBOL

    @property
    def lanes(self) -> int:
        return max(1, -(-self.sectors // self.lane))

    @property
    def bands(self) -> int:
        return -(-self.lane // self.shard) if self.size else 0

    def shape(self, band: int) -> ShiftXor:
        sectors = min(self.shard, self.lane - band * self.shard)
        return ShiftXor(self.lanes, sectors * self.sector_symbols, self.packets)

    def parts(self, band: int) -> list[tuple[int, range]]:
        length, image = self.shape(band).length, range(self.sectors)
        starts = image[band * self.shard :: self.lane]
        sectors = length // self.sector_symbols
        return [(lane * length, image[at : at + sectors]) for lane, at in enumerate(starts)]

    def bands_of(self, sectors: range) -> list[int]:
        bands, at = [], sectors.start
        while at < min(sectors.stop, sectors.start + self.lane):
            band, skip = divmod(at % self.lane, self.shard)
            bands.append(band)
            at += min(self.shard - skip, self.lane - at % self.lane)
        return list(dict.fromkeys(bands))

    def _is_sane(self) -> bool:
        return (
            0 < self.shard <= self.lane <= max(1, self.sectors)
            and 0 < self.packets <= MOST_PACKETS
            and self.lanes <= MOST_SHARDS
            and self.shard * self.sector_size <= STRIPE_BYTES // 16
            and (self.shard == self.lane or self.shard * self.sector_size >= 1 << 20)
        )

    def pack(self) -> bytes:
        numbers = self.size, self.sector_size, self.lane, self.shard, self.packets
        body = _LANED.pack(bytes.fromhex(self.seal), *numbers, os.fsencode(self.image))
        return frame.PARITY.pack(body)
