"""Decodes a chunk with each of its bits flipped in turn, and drops a wrong try early."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from gffs.sources.compression import Codec, Deflate, StoredChunk

TRY = 2048
"""The cost of starting a try. The unit of all costs is one inflated byte."""

_WINDOW = 128
_GLANCE = 24  # the input after a flip that is inflated before the first comparison
_REALIGNED = 192  # the input after which two decodings have mostly fallen into step again
_LONGEST_HEADER = 320
_LZ77_SPEEDUP = 4


class Variant(NamedTuple):
    """What the chunk decodes to with this bit of this stored byte flipped."""

    byte: int
    bit: int
    data: bytes


@dataclass(frozen=True)
class Sieve:
    """What the right decoding is known to be like. It may let wrong ones through."""

    start: bytes
    """It starts with these bytes."""
    probe: range = range(0)
    is_probe_right: Callable[[bytes], bool] = lambda _: True
    """Tests the bytes of `probe`, so that a try need not be decoded beyond them."""
    probe_input: int = 0
    """Where the input that yields the damaged bytes of `probe` ends."""
    growth: int | None = None
    """A guess: how much more than the damaged stream it has yielded soon after the flip."""


class Variants:
    """The tries on one chunk. They end when they have cost `allowed`."""

    def __init__(self, chunk: StoredChunk, codec: Codec, allowed: int) -> None:
        self._chunk = chunk
        self._codec = codec
        self._allowed = allowed
        self._least = chunk.skip + len(chunk.place)
        self.cost = 0

    @property
    def is_exhausted(self) -> bool:
        return self.cost >= self._allowed

    def passing(self, stretches: Iterable[range], sieve: Sieve) -> Iterator[Variant]:
        """The valid streams that pass. Each stretch of the input is tried from its end back."""
        for stretch in stretches:
            for stop in range(min(stretch.stop, len(self._chunk.stored)), stretch.start, -_WINDOW):
                if self.is_exhausted:
                    return
                window = range(max(0, stretch.start, stop - _WINDOW), stop)
                if isinstance(self._codec, Deflate):
                    yield from self._inflated(self._codec, window, sieve)
                else:
                    yield from self._decoded(window, sieve)

    def _decoded(self, window: range, sieve: Sieve) -> Iterator[Variant]:
        stored, room = bytearray(self._chunk.stored), bytearray(self._chunk.size)
        flipped, out, probe = memoryview(stored), memoryview(room), sieve.probe
        for at in window:
            for bit in () if self.is_exhausted else range(8):
                stored[at] ^= 1 << bit
                length = self._codec.decode_into(flipped, out) or 0
                stored[at] ^= 1 << bit
                self.cost += TRY + len(room) // _LZ77_SPEEDUP
                is_likely = length >= self._least and room.startswith(sieve.start)
                if is_likely and sieve.is_probe_right(bytes(out[probe.start : probe.stop])):
                    yield Variant(at, bit, bytes(out[:length]))

    def _inflated(self, codec: Deflate, window: range, sieve: Sieve) -> Iterator[Variant]:
        """Each try goes on from a copy of the inflater as it is before the flipped byte."""
        stored, size, inflater = self._chunk.stored, self._chunk.size, codec.inflater()
        head, fed = bytearray(), 0
        lengths = None if sieve.growth is None else self._lengths_ahead(codec, window)
        for at in window:
            try:
                head += (fresh := inflater.decompress(stored[fed:at], size + 1 - len(head)))
            except zlib.error:
                return
            fed, self.cost = at, self.cost + len(fresh)
            if len(head) > size or inflater.eof or self.is_exhausted:
                return
            for bit in range(8):
                self.cost += TRY
                try:
                    if lengths and sieve.growth is not None:
                        ahead = bytes([stored[at] ^ 1 << bit]) + stored[at + 1 : at + _REALIGNED]
                        self.cost += (length := len(inflater.copy().decompress(ahead, size)))
                        if len(head) + length != lengths[at] + sieve.growth:
                            continue
                    if data := self._go_on(inflater.copy(), head, at, bit, sieve):
                        yield Variant(at, bit, data)
                except zlib.error:
                    pass

    def _lengths_ahead(self, codec: Deflate, window: range) -> dict[int, int]:
        """For each byte, how much the damaged stream has yielded some way after it."""
        inflater, lengths, length, fed = codec.inflater(), {}, 0, 0
        for at in window:
            with suppress(zlib.error):
                length += len(inflater.decompress(self._chunk.stored[fed : at + _REALIGNED]))
            lengths[at], fed = length, at + _REALIGNED
        self.cost += length
        return lengths

    def _go_on(
        self, inflater: "zlib._Decompress", head: bytearray, at: int, bit: int, sieve: Sieve
    ) -> bytes | None:
        stored, done, probe = self._chunk.stored, len(head), sieve.probe
        room, fed = self._chunk.size + 1 - done, at + _GLANCE
        tail = inflater.decompress(bytes([stored[at] ^ 1 << bit]) + stored[at + 1 : fed], room)
        self.cost += len(tail)
        if len(tail) == room or not tail.startswith(sieve.start[done : done + len(tail)]):
            return None
        if probe:
            if (lacking := probe.stop - done - len(tail)) > 0:
                self.cost += lacking
                reach = max(fed, sieve.probe_input + 2 * len(probe) + _LONGEST_HEADER)
                tail += inflater.decompress(memoryview(stored)[fed:reach], lacking)
                fed = min(reach, len(stored)) - len(inflater.unconsumed_tail)
            probed = tail[max(0, probe.start - done) : max(0, probe.stop - done)]
            if not sieve.is_probe_right(bytes(head[probe.start : probe.stop]) + probed):
                return None
        self.cost += room - len(tail)
        tail += inflater.decompress(memoryview(stored)[fed:], room - len(tail))
        if not (inflater.eof and self._least <= done + len(tail) <= self._chunk.size):
            return None
        data = bytes(head) + tail
        return data if data.startswith(sieve.start) else None


def shortfall(chunk: StoredChunk, codec: Codec) -> int | None:
    """How much too little a damaged deflate stream yields, if it can be inflated to its end."""
    if not isinstance(codec, Deflate):
        return None
    with suppress(zlib.error):
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        data = inflater.decompress(chunk.stored[2 if codec.has_checksum else 0 :], 2 * chunk.size)
        if inflater.eof:
            return chunk.skip + len(chunk.place) - len(data)
    return None
