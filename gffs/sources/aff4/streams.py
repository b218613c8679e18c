"""The kinds of stream that an AFF4 image is made of."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gffs.lru import Lru
from gffs.sources.aff4.archive import Member
from gffs.sources.aff4.description import SCHEMA
from gffs.sources.compression import DEFLATE, LZ4, SNAPPY, ZLIB, Codec, StoredChunk
from gffs.sources.source import Missing

MAX_CHUNK = 64 << 20
_TILE = 1 << 20
_FILLERS = {"UnreadableData": b"UNREADABLEDATA", "UnknownData": b"UNKNOWN"}
_INDEX = np.dtype([("offset", "<u8"), ("length", "<u4")])
_ENTRY = np.dtype([("start", "<i8"), ("length", "<i8"), ("target", "<i8"), ("stream", "<u4")])
_READ_AT_ONCE = 2 << 20


class Stream(Protocol):
    def read_into(self, offset: int, out: memoryview) -> None:
        """The gap of a Missing error is in offsets of this stream."""


def codecs_for(method: str | None) -> Sequence[Codec] | None:
    """Writers differ on whether deflate has zlib's frame. With no `method` known, all are tried."""
    zlibs = [ZLIB, DEFLATE]
    known: dict[str, Sequence[Codec]] = {
        "snappy": [SNAPPY],
        "lz4": [LZ4],
        "rfc1950": zlibs,
        "rfc1951": zlibs[::-1],
        "nullcompressor": [],
        "stored": [],
    }
    if method is None:
        return [SNAPPY, *zlibs, LZ4]
    return next((codecs for word, codecs in known.items() if word in method.lower()), None)


@dataclass(frozen=True)
class Pattern:
    """A symbolic stream. Its pattern starts anew at each MiB."""

    tile: bytes
    is_filler: bool

    @classmethod
    def named(cls, urn: str) -> "Pattern | None":
        name = urn.removeprefix(SCHEMA)
        byte = re.fullmatch("SymbolicStream([0-9A-Fa-f]{2})", name)
        unit = bytes.fromhex(byte[1]) if byte else b"\0" if name == "Zero" else _FILLERS.get(name)
        return cls((unit * (_TILE // len(unit) + 1))[:_TILE], name in _FILLERS) if unit else None

    def read_into(self, offset: int, out: memoryview) -> None:
        while out:
            part = memoryview(self.tile)[offset % _TILE :][: len(out)]
            out[: len(part)] = part
            offset, out = offset + len(part), out[len(part) :]


class Lost:
    """A stream that is missing altogether."""

    def read_into(self, offset: int, out: memoryview) -> None:
        raise Missing("", range(offset, offset + len(out)))


@dataclass(frozen=True)
class Chunked:
    """An image stream: bevies of chunks, each with an index.

    A damaged chunk gives what can be decoded, and then zeros. The matrix checks the bytes.
    """

    urn: str
    members: Mapping[str, Member]
    size: int
    chunk: int
    bevy_chunks: int
    codecs: Sequence[Codec]
    cache: Lru[bytes]
    on_flaw: Callable[[Member, str], None]

    def content_of(self, member: Member) -> bytes:
        """A whole member, through the cache."""
        if (data := self.cache.get(id(member))) is None:
            data, is_sound = member.whole()
            if not is_sound:
                self.on_flaw(member, f"its member at byte {member.start:,} is damaged")
            self.cache.put(id(member), data, len(data))
        return data

    def _entries(self, offset: int, count: int) -> tuple[Member, list[tuple[int, int]]]:
        """The bevy that has this byte, and the index entries of up to `count` chunks from there."""
        bevy, first = divmod(offset // self.chunk, self.bevy_chunks)
        name = f"{self.urn}/{bevy:08d}"
        data, index = self.members.get(name), self.members.get(f"{name}.index")
        packed = self.content_of(index) if data and index else b""
        entries = np.frombuffer(packed, _INDEX, len(packed) // _INDEX.itemsize)
        rows = entries[first : min(first + count, self.bevy_chunks)].tolist()
        if not (data and rows):
            raise Missing("", range(offset, (bevy + 1) * self.bevy_chunks * self.chunk))
        return data, rows

    def stored_chunk(self, offset: int) -> StoredChunk | None:
        """None in a bevy that the zip file deflates, where a chunk has no position of its own."""
        data, rows = self._entries(offset, 1)
        stored = None if data.is_deflated else self._stored(data, rows)[0]
        if not (stored and self.codecs) or len(stored) == self.chunk:
            return None
        start, position = offset - offset % self.chunk, data.start + rows[0][0]
        place = range(start, start + self.chunk)
        return StoredChunk(data.file.name, position, bytes(stored), self.codecs, self.chunk, place)

    def read_into(self, offset: int, out: memoryview) -> None:
        while out:
            wanted = -(-(offset % self.chunk + min(len(out), _READ_AT_ONCE)) // self.chunk)
            data, rows = self._entries(offset, wanted)
            for stored in self._stored(data, rows):
                skip = offset % self.chunk
                if stored is None:
                    raise Missing("", range(offset - skip, offset - skip + self.chunk))
                step = min(self.chunk - skip, len(out))
                self._inflate(data, stored, skip, out[:step])
                offset, out = offset + step, out[step:]

    def _stored(self, data: Member, rows: list[tuple[int, int]]) -> list[memoryview | None]:
        """Each chunk as it is stored; None if it is cut off, and empty if its entry is invalid."""
        inflated = memoryview(self.content_of(data)) if data.is_deflated else None
        size = data.present if inflated is None else len(inflated)
        sane = [(at, n) for at, n in rows if at + n <= size and n <= 2 * self.chunk + 64]
        low, high = min((at for at, _ in sane), default=0), max((a + n for a, n in sane), default=0)
        if inflated is None and high - low > 2 * sum(n for _, n in sane):
            return [each for row in rows for each in self._stored(data, [row])]
        if inflated is None:
            data.file.read_into(data.start + low, span := np.empty(high - low, np.uint8).data)
        else:
            span = inflated[low:high]
        absent = None if size < data.length or data.crc is None else span[:0]
        held = {(at, n): span[at - low : at - low + n] for at, n in sane}
        return [held.get(row, absent) for row in rows]

    def _inflate(self, data: Member, stored: memoryview, skip: int, out: memoryview) -> None:
        if len(stored) != self.chunk and self.codecs:
            room = out if len(out) == self.chunk else memoryview(bytearray(self.chunk))
            for codec in self.codecs:
                if (codec.decode_into(stored, room) or 0) >= skip + len(out):
                    if room is not out:
                        out[:] = room[skip : skip + len(out)]
                    return
        part = stored[skip : skip + len(out)]  # a last chunk that is short may be stored as it is
        is_plain = not self.codecs or len(stored) in (self.chunk, self.size % self.chunk)
        if len(part) < len(out) or not is_plain:
            self.on_flaw(data, "some of its chunks are damaged")
            traces = (codec.trace(stored, self.chunk).data for codec in self.codecs)
            left = max(traces, key=len, default=b"")[skip : skip + len(out)]
            part = memoryview(left.ljust(len(out), b"\0"))
        out[:] = part


class Map:
    """Extents of other streams, and `gaps` between them."""

    def __init__(self, packed: bytes, streams: Sequence[Stream], gaps: Stream) -> None:
        entries = np.frombuffer(packed, _ENTRY, len(packed) // _ENTRY.itemsize)
        sane = entries["length"] > 0
        for name in ("start", "length", "target"):
            sane &= (entries[name] >= 0) & (entries[name] < 1 << 60)
        entries = entries[sane]
        entries = entries[np.argsort(entries["start"], kind="stable")]
        starts, targets = entries["start"], entries["target"]
        stops = np.minimum(
            starts + entries["length"], np.append(starts[1:], 1 << 62)[: len(starts)]
        )
        which = np.minimum(entries["stream"], len(streams))
        is_first = np.ones(len(starts), bool)  # entries that continue each other are read as one
        is_first[1:] = (starts[1:] != stops[:-1]) | (np.diff(targets - starts) != 0)
        is_first[1:] |= which[1:] != which[:-1]
        self._starts, self._targets = starts[is_first], targets[is_first]
        self._stops, self._which = stops[np.roll(is_first, -1)], which[is_first]
        self._streams = [*streams, Lost()]
        self._gaps = gaps
        self.size = int(self._stops.max(initial=0))

    def extent_at(self, offset: int) -> tuple[int, int, Stream, int]:
        """The whole extent that has this byte; in a gap, just that byte."""
        row = np.searchsorted(self._stops, offset, "right")
        if row < len(self._starts) and self._starts[row] <= offset:
            return next(self.extents(int(self._starts[row]), int(self._stops[row])))
        return offset, offset + 1, self._gaps, offset

    def extents(self, start: int, stop: int) -> Iterator[tuple[int, int, Stream, int]]:
        """The start and the stop of each extent, its stream, and its offset in that stream."""
        low = np.searchsorted(self._stops, start, "right")
        rows = slice(low, np.searchsorted(self._starts, stop))
        columns = (
            each[rows].tolist() for each in (self._starts, self._stops, self._which, self._targets)
        )
        for first, end, which, target in zip(*columns, strict=True):
            if start < first:
                yield start, first, self._gaps, start
            if (at := max(start, first)) < (start := max(start, min(end, stop))):
                yield at, start, self._streams[which], target + at - first
        if start < stop:
            yield start, stop, self._gaps, start

    def read_into(self, offset: int, out: memoryview) -> None:
        for start, stop, stream, target in self.extents(offset, offset + len(out)):
            try:
                stream.read_into(target, out[start - offset : stop - offset])
            except Missing as error:
                gap = error.gap
                error.gap = range(
                    max(start, gap.start - target + start), min(stop, gap.stop - target + start)
                )
                raise


def stored_chunk(stream: Stream, offset: int) -> StoredChunk | None:
    """The compressed chunk that a byte of this stream comes from, if any."""
    if isinstance(stream, Map):
        start, stop, inner, target = stream.extent_at(offset)
        chunk = stored_chunk(inner, target + offset - start)
        return chunk and chunk.moved(start - target, range(start, stop))
    return stream.stored_chunk(offset) if isinstance(stream, Chunked) else None
