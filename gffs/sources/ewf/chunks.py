"""The chunks of an E01 or s01 segment: by their table, or by their own checksums without one."""

import re
import struct
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray

from gffs.lru import Lru
from gffs.sources.compression import ZLIB, StoredChunk
from gffs.sources.ewf.sections import Section, passes_adler32
from gffs.sources.inflating import inflate_whole, is_deflated_zeros, longest_zeros
from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Missing, ReadError, Source

ChunkOffsets = NDArray[np.int64]
"""For each chunk twice its offset, plus 1 if it is compressed; and then the same for their end."""

_HEADER = struct.Struct("<I4xQ8x")
_MAX_ENTRIES = 1 << 22
_FLAG = 1 << 31
_READ_AT_ONCE = 1 << 20
_ZLIB_HEADER = re.compile(rb"\x78[\x01\x5e\x9c\xda]")
_MAX_CANDIDATES = 64
_SLACK = 64  # what deflate may add to a chunk, beyond its length again


@dataclass(frozen=True)
class Table:
    """One copy of a table whose header is valid."""

    section: Section
    count: int
    base: int

    @classmethod
    def of(cls, file: Source, section: Section) -> "Table | None":
        header = read_zero_filled(file, section.body.start, _HEADER.size)
        if len(header) < _HEADER.size or not passes_adler32(header):
            return None
        count, base = _HEADER.unpack(header)
        fits = count <= _MAX_ENTRIES and _HEADER.size + 4 * count <= len(section.body)
        return cls(section, count, base) if fits and base <= file.size else None

    @property
    def entries(self) -> range:
        start = self.section.body.start + _HEADER.size
        return range(start, start + 4 * self.count)

    @property
    def holds_chunks(self) -> bool:
        """The oldest formats, such as s01, keep the chunks in the table section itself."""
        return self.section.end - self.entries.stop > 8

    def chunk_offsets(self, file: Source, data: range) -> ChunkOffsets | None:
        """None unless the entries are valid. `data` is where the chunks lie."""
        packed = read_zero_filled(file, self.entries.start, len(self.entries) + 4)
        is_checked = self.count and self.section.end - self.entries.stop == 4
        if len(packed) < len(self.entries) or (is_checked and not passes_adler32(packed)):
            return None
        entries = np.frombuffer(packed, "<u4", self.count).astype(np.int64)
        offsets, compressed = entries % _FLAG, entries // _FLAG
        if data.stop - self.base > _FLAG and (wraps := np.flatnonzero(np.diff(offsets) < 0)).size:
            # EnCase 6 runs past 2 GiB with plain chunks, whose offsets then take all 32 bits.
            offsets[wraps[0] + 1 :], compressed[wraps[0] + 1 :] = entries[wraps[0] + 1 :], 0
        offsets = np.append(offsets + self.base, data.stop)
        if offsets[0] < data.start or (np.diff(offsets) <= 0).any():
            return None
        packed_offsets: ChunkOffsets = 2 * offsets + np.append(compressed, 0)
        return packed_offsets


def _has_zlib_header(data: memoryview) -> bool:
    return len(data) > 2 and data[0] & 15 == 8 and not (data[0] << 8 | data[1]) % 31


def _stored_length(data: memoryview, size: int) -> tuple[int, bool] | None:
    """The stored length of a valid chunk at the start of `data`, and whether it is compressed."""
    if _has_zlib_header(data):
        with suppress(zlib.error):
            for step in (256, 2 * size + _SLACK):  # what is unused gets copied, so zeros stop early
                inflater = zlib.decompressobj()
                length = len(inflater.decompress(data[:step], size + 1))
                if inflater.eof and 0 < length <= size:
                    return len(data[:step]) - len(inflater.unused_data), True
    stored = bytes(data[: size + 4])
    return (len(stored), False) if passes_adler32(stored) else None


def carve(file: Source, data: range, size: int) -> tuple[ChunkOffsets, bool]:
    """Finds the chunks in `data` without a table, and says whether they reach its end.

    If not, the last one is the first invalid chunk, which may be partly right.
    """
    offsets, at, held, held_at = [], data.start, memoryview(b""), data.start
    room = 3 * size + 2 * _SLACK
    while at < data.stop:
        if at + room > held_at + len(held) < data.stop or not held:
            length = min(max(_READ_AT_ONCE, 2 * room), data.stop - at)
            held, held_at = memoryview(read_zero_filled(file, at, length)), at
        ahead = held[at - held_at :]
        found = _stored_length(ahead, size)
        if not found and _stored_length(ahead[size + 4 :], size):  # a plain one that has changed
            found = size + 4, False
        if not found:
            if len(ahead) > 4:
                is_deflated = _has_zlib_header(ahead)
                offsets.append(2 * at + is_deflated)
                at = min(at + (2 * size + _SLACK if is_deflated else size + 4), data.stop)
            return np.array([*offsets, 2 * at], np.int64), False
        offsets.append(2 * at + found[1])
        at += found[0]
    return np.array([*offsets, 2 * at], np.int64), True


def first_chunk(file: Source, data: range, size: int) -> int | None:
    """Where a whole compressed chunk lies near the start of a range without a descriptor."""
    held = read_zero_filled(file, data.start, min(len(data), _READ_AT_ONCE + 2 * size))
    for found in islice(_ZLIB_HEADER.finditer(held, 0, _READ_AT_ONCE), _MAX_CANDIDATES):
        chunk, is_sound = _inflated(memoryview(held)[found.start() :][: 2 * size + _SLACK], size)
        if is_sound and len(chunk) == size:
            return data.start + found.start()
    return None


def _inflated(stored: memoryview, size: int) -> tuple[bytes, bool]:
    """The bytes that inflate before any error, and whether the stream is valid."""
    with suppress(zlib.error):
        inflater = zlib.decompressobj()
        chunk = inflater.decompress(stored, size + 1)
        return chunk[:size], inflater.eof and len(chunk) <= size
    with suppress(zlib.error):  # mostly just its checksum fails
        return zlib.decompressobj(-zlib.MAX_WBITS).decompress(stored[2:], size), False
    return ZLIB.trace(stored, size).data, False


class ChunkRun(Source):
    """Consecutive chunks of one segment. `load` gives their offsets, which `cache` keeps a while.

    A damaged chunk gives what can be decoded, and calls `on_flaw`. The matrix checks the bytes.
    """

    def __init__(
        self,
        file: Source,
        count: int,
        chunk_size: int,
        load: Callable[[], ChunkOffsets],
        cache: Lru[ChunkOffsets],
        on_flaw: Callable[[], None],
    ) -> None:
        self.name, self.size = file.name, count * chunk_size
        self._file = file
        self._chunk_size = chunk_size
        self._load = load
        self._cache = cache
        self._on_flaw = on_flaw

    def _offsets(self) -> ChunkOffsets:
        if (offsets := self._cache.get(id(self))) is None:
            offsets = self._load()
            self._cache.put(id(self), offsets, offsets.nbytes)
        return offsets

    def read_into(self, offset: int, out: memoryview) -> None:
        """Raises Missing with a gap that counts from the start of the run."""
        offsets, size = self._offsets(), self._chunk_size
        while out:
            first, skip = divmod(offset, size)
            wanted = -(-(skip + min(len(out), _READ_AT_ONCE)) // size)
            marks = offsets[first : first + wanted + 1].tolist()
            if len(marks) < 2:
                raise Missing(self.name, range(first * size, self.size))
            start = marks[0] >> 1
            length = min((marks[-1] >> 1) - start, wanted * (2 * size + _SLACK))
            stored = np.empty(max(0, min(length, self._file.size - start)), np.uint8).data
            try:
                self._file.read_into(start, stored)
            except Missing:
                raise Missing(self.name, range(offset, offset + len(out))) from None
            if wanted > 1 and self._are_zeros(marks, stored):
                step = min((len(marks) - 1) * size - skip, len(out))
                np.frombuffer(out[:step], np.uint8).fill(0)
                offset, out = offset + step, out[step:]
                continue
            for mark, following in pairwise(marks):
                chunk = self._unpacked(stored[(mark >> 1) - start : (following >> 1) - start], mark)
                part = chunk[skip : skip + len(out)]
                out[: len(part)] = part
                step = min(size - skip, len(out))
                if len(part) < step:
                    out[len(part) : step] = bytes(step - len(part))
                    self._on_flaw()
                offset, out, skip = offset + step, out[step:], 0

    def is_hole(self, offset: int, length: int) -> bool:
        """The stored bytes are read each time, so that damage to them is still found."""
        size = self._chunk_size
        first, stop = offset // size, -(-(offset + length) // size)
        with suppress(ReadError):
            marks = self._offsets()[first : stop + 1]
            if offset < 0 or not 0 < stop - first == len(marks) - 1:
                return False
            if (np.diff(marks >> 1) > longest_zeros(size)).any():
                return False
            step = max(1, _READ_AT_ONCE // longest_zeros(size))
            parts = (marks[at : at + step + 1].tolist() for at in range(0, stop - first, step))
            return all(self._are_zeros(part, self._stored(part)) for part in parts)
        return False

    def _stored(self, marks: list[int]) -> memoryview:
        return memoryview(self._file.read(marks[0] >> 1, (marks[-1] >> 1) - (marks[0] >> 1)))

    def _are_zeros(self, marks: list[int], stored: memoryview) -> bool:
        """Whether all these chunks are compressed, and are one and the same stream of zeros."""
        count, length = len(marks) - 1, (marks[1] >> 1) - (marks[0] >> 1)
        if not marks[0] & 1 or not 0 < length <= longest_zeros(self._chunk_size):
            return False
        form = bytes(stored[:length])
        return (
            marks[:-1] == list(range(marks[0], marks[0] + 2 * length * count, 2 * length))
            and bytes(stored) == form * count
            and is_deflated_zeros(form, self._chunk_size)
        )

    def stored_chunk(self, offset: int) -> StoredChunk | None:
        size, number = self._chunk_size, offset // self._chunk_size
        marks = self._offsets()[number : number + 2].tolist()
        if len(marks) < 2 or not marks[0] & 1:
            return None
        start, stop = marks[0] >> 1, marks[1] >> 1
        stored = self._file.read(start, min(stop - start, 2 * size + _SLACK))
        place = range(number * size, (number + 1) * size)
        return StoredChunk(self._file.name, start, stored, [ZLIB], size, place)

    def _unpacked(self, stored: memoryview, mark: int) -> memoryview:
        if mark & 1:
            size = self._chunk_size
            if len(stored) <= longest_zeros(size) and is_deflated_zeros(bytes(stored), size):
                return memoryview(bytes(size))
            if (whole := inflate_whole(stored, size)) is not None:
                return memoryview(whole)
            chunk, is_sound = _inflated(stored, self._chunk_size)
            data = memoryview(chunk)
        else:
            data = stored[: min(self._chunk_size, max(0, len(stored) - 4))]
            is_sound = zlib.adler32(data) == int.from_bytes(stored[len(data) :][:4], "little")
            data = data if is_sound else stored[: self._chunk_size]
        if not is_sound:
            self._on_flaw()
        return data
