"""Writes media as a set of E01 segments, compressed on all cores."""

import hashlib
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

import deflate

from gffs.intervals import Intervals
from gffs.outputs import e01_sections as sections
from gffs.outputs.segment_set import MOST_SEGMENTS, SegmentSet
from gffs.parallel import in_order
from gffs.sources.case_details import CaseDetails
from gffs.sources.ewf.sections import DESCRIPTOR
from gffs.sources.ewf.segment import Geometry, MediaKind

_LEVEL = 2  # libdeflate's lowest level that packs tighter than zlib's level 1, which is "fast"
_BATCH_BYTES = 1 << 20
_MOST_BYTES_IN_WORK = 64 << 20
_TABLE_ENTRIES = 16375  # what every reader takes
_TABLE_BYTES = 1 << 30  # an entry has 31 bits for the offset of its chunk
_COMPRESSED = 1 << 31
_TABLE_OVERHEAD = 3 * DESCRIPTOR + 2 * 28  # of the sections sectors, table and table2
_ENTRY_BYTES = 8  # in table and table2
_CHUNK_OVERHEAD = 4 + _ENTRY_BYTES
_CLOSING_BYTES = 3 * DESCRIPTOR + 80 + 36  # digest, hash and done
_OPENING_BYTES = 13 + DESCRIPTOR + 1052  # the file header and the data section

_Chunk = tuple[bytes, bool]
"""As it is stored, and whether it is compressed."""


@dataclass(frozen=True)
class E01Form:
    """All that an E01 says before its media."""

    geometry: Geometry
    kind: MediaKind
    case: CaseDetails
    segment_size: int
    """The most bytes in a file. It has room for at least one chunk."""

    @property
    def most_segments(self) -> int:
        """If nothing shrinks. The case text and the table of errors may each fill one more."""
        chunk, chunks = self.geometry.chunk, -(-self.geometry.size // self.geometry.chunk)
        tables = 1 + self.segment_size // min(_TABLE_BYTES // 2, _TABLE_ENTRIES * chunk)
        room = self.segment_size - _OPENING_BYTES - _CLOSING_BYTES - tables * _TABLE_OVERHEAD
        return -(-chunks // max(1, room // (chunk + _CHUNK_OVERHEAD))) + 2

    @property
    def has_enough_names(self) -> bool:
        return self.most_segments <= MOST_SEGMENTS


def _batches(pieces: Iterable[memoryview | int], size: int) -> Iterator[bytes]:
    """Copies the pieces into batches of `size` bytes. A number stands for so many zeros."""
    zeros, held = bytes(size), bytearray()
    for piece in pieces:
        done, length = 0, piece if isinstance(piece, int) else len(piece)
        while count := min(size - len(held), length - done):
            if count == size:
                yield zeros if isinstance(piece, int) else bytes(piece[done : done + size])
            else:
                held += zeros[:count] if isinstance(piece, int) else piece[done : done + count]
            if len(held) == size:
                yield bytes(held)
                held.clear()
            done += count
    if held:
        yield bytes(held)


class E01Writer:
    """Call `write_media`, then `finish`. The caller commits the `files`."""

    def __init__(self, files: SegmentSet, form: E01Form) -> None:
        self._files = files
        self._form = form
        self._volume = sections.volume(form.geometry, form.kind, uuid.uuid4().bytes_le)
        self._zeros = bytes(form.geometry.chunk)
        self._packed_zeros = zlib.compress(self._zeros, 9), True
        self._entries: list[int] = []
        self._base_offset = 0
        self._out = files.add()
        self._out.write(sections.file_header(1))
        for _ in range(2):
            self._section("header2", sections.header2(form.case))
        self._section("header", sections.header(form.case))
        self._section("volume", self._volume)

    def write_media(self, pieces: Iterable[memoryview | int], jobs: int) -> dict[str, str]:
        """Returns the MD5 and the SHA-1. A number among the pieces stands for so many zeros."""
        chunk = self._form.geometry.chunk
        size = max(1, _BATCH_BYTES // chunk) * chunk
        window = max(2, min(2 * jobs + 2, _MOST_BYTES_IN_WORK // size))
        hashes = [hashlib.new(name, usedforsecurity=False) for name in ("md5", "sha1")]
        hashing: list[Future[None]] = []
        with (
            ThreadPoolExecutor(min(jobs, len(hashes)), "gffs") as hashers,
            closing(in_order(self._pack, _batches(pieces, size), jobs, window)) as packed,
        ):
            for batch, chunks in packed:
                for future in hashing:
                    future.result()
                hashing = [hashers.submit(each.update, batch) for each in hashes]
                for stored, is_compressed in chunks:
                    self._add_chunk(stored, is_compressed)
            for future in hashing:
                future.result()
        self._close_table()
        return {each.name: each.hexdigest() for each in hashes}

    def finish(self, digests: dict[str, str], errors: Intervals) -> None:
        """`errors` are the sectors for the table of errors, as far as they are `listable`."""
        lists = [("session", self._form.kind.sessions)] if self._form.kind.sessions else []
        if errors:
            lists.append(("error2", sections.error2(errors)))
        if lists and not self._has_room(sum(DESCRIPTOR + len(body) for _, body in lists)):
            self._next_segment()
        for kind, body in (*lists, *sections.hashes(digests)):
            self._section(kind, body)
        self._section("done")

    def _pack(self, batch: bytes) -> tuple[bytes, Sequence[_Chunk]]:
        size, chunks = len(self._zeros), list[_Chunk]()
        for at in range(0, len(batch), size):
            if batch.startswith(self._zeros, at):
                chunks.append(self._packed_zeros)
                continue
            plain = memoryview(batch)[at : at + size]
            packed = deflate.zlib_compress(plain, _LEVEL)
            if len(packed) < len(plain):
                chunks.append((bytes(packed), True))
            else:
                chunks.append((b"".join((plain, sections.adler32(plain))), False))
        return batch, chunks

    def _section(self, kind: str, body: bytes = b"") -> None:
        self._out.write(sections.descriptor(kind, self._out.size, len(body)) + body)

    def _has_room(self, length: int) -> bool:
        return self._out.size + length + _CLOSING_BYTES <= self._form.segment_size

    def _add_chunk(self, stored: bytes, is_compressed: bool) -> None:
        entries = self._entries
        if len(entries) == _TABLE_ENTRIES or self._out.size - self._base_offset > _TABLE_BYTES:
            self._close_table()
        if not self._has_room(len(stored) + _TABLE_OVERHEAD + _ENTRY_BYTES * (len(entries) + 1)):
            self._close_table()
            self._next_segment()
        if not entries:
            self._base_offset = self._out.size
            self._out.write(bytes(DESCRIPTOR))  # until the size of the section is known
        offset = self._out.size - self._base_offset
        entries.append(offset | _COMPRESSED if is_compressed else offset)
        self._out.write(stored)

    def _close_table(self) -> None:
        if self._entries:
            at = self._base_offset
            size = self._out.size - at - DESCRIPTOR
            self._out.overwrite(at, sections.descriptor("sectors", at, size))
            table = sections.table(at, self._entries)
            self._section("table", table)
            self._section("table2", table)
            self._entries.clear()

    def _next_segment(self) -> None:
        self._section("next")
        self._out = self._files.add()
        self._out.write(sections.file_header(len(self._files.names)))
        self._section("data", self._volume)
