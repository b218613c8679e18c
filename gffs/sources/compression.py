"""How containers compress a chunk, and what is left of one that is damaged.

The formats are those of RFC 1950 and RFC 1951, Snappy's format description and LZ4's block format.
"""

import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

Stored = bytes | memoryview

_STEP = 16
_MOST_STEPS = 1 << 15


@dataclass(frozen=True)
class Trace:
    """What decodes before any error. The first `inputs[i]` bytes yield `outputs[i]` of it."""

    data: bytes
    inputs: Sequence[int]
    outputs: Sequence[int]

    def input_for(self, length: int) -> int:
        """How much input yields `length` bytes; if none does, how much could be decoded."""
        return self.inputs[min(bisect_left(self.outputs, length), len(self.inputs) - 1)]


class Codec(Protocol):
    @property
    def has_checksum(self) -> bool: ...

    def decode_into(self, stored: Stored, out: memoryview) -> int | None:
        """How much came out. None if the stream is not valid, or too long for `out`."""

    def trace(self, stored: Stored, size: int) -> Trace:
        """Decodes up to `size` bytes, and ignores the stream's frame and stated length."""


@dataclass(frozen=True)
class Deflate:
    has_checksum: bool
    """Whether it has zlib's frame: a header of two bytes, and an Adler-32 at the end."""

    def inflater(self) -> "zlib._Decompress":
        return zlib.decompressobj(zlib.MAX_WBITS if self.has_checksum else -zlib.MAX_WBITS)

    def decode_into(self, stored: Stored, out: memoryview) -> int | None:
        with suppress(zlib.error):
            inflater = self.inflater()
            data = inflater.decompress(stored, len(out) + 1)
            if inflater.eof and len(data) <= len(out):
                out[: len(data)] = data
                return len(data)
        return None

    def trace(self, stored: Stored, size: int) -> Trace:
        start = at = 2 if self.has_checksum else 0
        data, inputs, outputs = bytearray(), [start], [0]
        # A call that fails loses its output, so that step is taken again byte by byte.
        for step in (max(_STEP, len(stored) // _MOST_STEPS), 1):
            inflater = zlib.decompressobj(-zlib.MAX_WBITS)
            inflater.decompress(stored[start:at])
            with suppress(zlib.error):
                while at < len(stored) and len(data) < size and not inflater.eof:
                    data += inflater.decompress(stored[at : at + step], size - len(data))
                    at += step
                    inputs.append(at)
                    outputs.append(len(data))
                break
        return Trace(bytes(data), inputs, outputs)


_Element = tuple[int, int, int, int]
"""Where its literals start and stop in the input, and the distance and length of its copy."""


def _snappy_elements(stored: Stored) -> Iterator[_Element]:
    at = next((n + 1 for n, byte in enumerate(stored[:5]) if byte < 0x80), len(stored))
    while at < len(stored):
        kind, length, at = stored[at] & 3, (stored[at] >> 2) + 1, at + 1
        width = (max(0, length - 60), 1, 2, 4)[kind]
        value, at = int.from_bytes(stored[at : at + width], "little"), at + width
        if kind == 0:
            start, at = at, at + (value + 1 if width else length)
            yield start, at, 0, 0
        elif kind == 1:
            yield at, at, (length - 1) >> 3 << 8 | value, (length - 1) % 8 + 4
        else:
            yield at, at, value, length


def _lz4_elements(stored: Stored) -> Iterator[_Element]:
    def extended(length: int, at: int) -> tuple[int, int]:
        goes_on = length == 15
        while goes_on and at < len(stored):
            length, goes_on, at = length + stored[at], stored[at] == 255, at + 1
        return length, at

    at = 0
    while at < len(stored):
        token = stored[at]
        count, start = extended(token >> 4, at + 1)
        yield start, (at := start + count), 0, 0
        distance = int.from_bytes(stored[at : at + 2], "little")
        length, at = extended(token & 15, at + 2)
        yield at, at, distance, length + 4


def _snappy(stored: Stored, out: memoryview) -> int:
    import cramjam

    return int(cramjam.snappy.decompress_raw_into(stored, out))


def _lz4(stored: Stored, out: memoryview) -> int:
    import cramjam

    return int(cramjam.lz4.decompress_block_into(stored, out, output_len=len(out)))


@dataclass(frozen=True)
class Lz77:
    """A format of literals and copies. Its library gives nothing of a damaged stream."""

    library: Callable[[Stored, memoryview], int]
    elements: Callable[[Stored], Iterator[_Element]]
    has_checksum: bool = False

    def decode_into(self, stored: Stored, out: memoryview) -> int | None:
        with suppress(Exception):  # each library has errors of its own
            return self.library(stored, out)
        return None

    def trace(self, stored: Stored, size: int) -> Trace:
        data, inputs, outputs = bytearray(), [0], [0]
        for start, stop, distance, length in self.elements(stored):
            stop = min(stop, len(stored))
            for at in range(start, stop, 4 * _STEP):
                inputs.append(min(at + 4 * _STEP, stop))
                data += stored[at : inputs[-1]]
                outputs.append(len(data))
            if length := max(0, min(length, size - len(data))):
                if is_valid := 0 < distance <= len(data):
                    source = data[len(data) - distance : len(data) - distance + length]
                    data += (source * -(-length // distance))[:length]
                inputs.append(stop)
                outputs.append(len(data))
                if not is_valid:
                    break
            if len(data) >= size:
                break
        return Trace(bytes(data[:size]), inputs, outputs)


ZLIB, DEFLATE = Deflate(has_checksum=True), Deflate(has_checksum=False)
SNAPPY, LZ4 = Lz77(_snappy, _snappy_elements), Lz77(_lz4, _lz4_elements)


@dataclass(frozen=True)
class StoredChunk:
    """A compressed chunk, as it lies at `position` in the container's `file`."""

    file: str
    position: int
    stored: bytes
    codecs: Sequence[Codec]
    """It is in one of these."""
    size: int
    """The most that it decodes to."""
    place: range
    """The bytes of the source that it fills, from byte `skip` of what it decodes to."""
    skip: int = 0

    def decodes(self, with_checksum: bool = False) -> bool:
        """Whether it is a valid stream of enough bytes; if asked, one that passes a checksum."""
        room, least = memoryview(bytearray(self.size)), self.skip + len(self.place)
        codecs = (codec for codec in self.codecs if codec.has_checksum or not with_checksum)
        return any((codec.decode_into(self.stored, room) or 0) >= least for codec in codecs)

    def moved(self, by: int, within: range) -> "StoredChunk":
        """For a source that has the bytes `by` later, and only those `within` a range."""
        start, stop = self.place.start + by, self.place.stop + by
        place = range(max(start, within.start), min(stop, within.stop))
        return replace(self, place=place, skip=self.skip + place.start - start)
