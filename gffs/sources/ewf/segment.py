"""One segment of an E01 or s01, read by itself."""

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial, reduce

from gffs.lru import Lru
from gffs.sources.case_details import CaseDetails
from gffs.sources.ewf.case_text import parse_case_text
from gffs.sources.ewf.chunks import ChunkOffsets, ChunkRun, Table, carve, first_chunk
from gffs.sources.ewf.sections import (
    CLOSING,
    DESCRIPTOR,
    E01,
    FILE_HEADER,
    Section,
    passes_adler32,
    sections,
)
from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Source

_MAX_CHUNK = 64 << 20
_MAX_BODY_BYTES = 16 << 20
_TEXTS = {"header": "case text", "header2": "case text", "xheader": "case text"}
_TEXTS |= {"xhash": "stored hash"}
_HASHES = {"hash": {"md5": (0, 16)}, "digest": {"md5": (0, 16), "sha1": (16, 36)}}
_ERROR_HEADER = 520
_SESSION_HEADER = 36
_SMART_VOLUME = 94
_SHORTEST_CHUNK = 8

MAX_READ_ERRORS = (_MAX_BODY_BYTES - _ERROR_HEADER - 4) // 8


@dataclass(frozen=True)
class Geometry:
    """The sizes of the media, of its chunks and of its sectors, in bytes."""

    size: int
    chunk: int
    sector: int = 512


@dataclass(frozen=True)
class MediaKind:
    """In the codes of the volume section. The default is the image of a whole fixed disk."""

    media_type: int = 1
    media_flags: int = 3
    error_granularity: int = 0
    sessions: bytes = b""
    """The body of the session section of an optical disc."""


@dataclass
class MediaInfo:
    """The metadata of the media, collected from all segments."""

    geometry: Geometry | None = None
    digests: dict[str, str] = field(default_factory=dict)
    read_errors: list[range] = field(default_factory=list)
    """The sectors that the imager could not read."""
    kind: MediaKind | None = None
    case_texts: dict[str, CaseDetails] = field(default_factory=dict)
    """By the kind of section, from the first sound one."""

    @property
    def case_details(self) -> CaseDetails:
        """A header comes last, since it has neither Unicode nor a time zone."""
        kinds = sorted(self.case_texts, key=lambda kind: (kind == "header", kind))
        return reduce(
            CaseDetails.completed_by, map(self.case_texts.__getitem__, kinds), CaseDetails()
        )


class Segment:
    """Opening it adds its metadata to `info`, and reports any damage to `on_flaw`."""

    def __init__(self, file: Source, info: MediaInfo, on_flaw: Callable[[str], None]) -> None:
        self.file = file
        self._info = info
        self._flaw = on_flaw
        self._tables: list[tuple[Table, range]] = []
        header = read_zero_filled(file, 0, FILE_HEADER)
        self.number = int.from_bytes(header[9:11], "little")
        self._sections = list(sections(file))
        last = self._sections[-1] if self._sections else None
        self.closing = last.kind if last and last.kind in CLOSING else None
        if last is None or (not self.closing and (last.kind or file.size - last.at < DESCRIPTOR)):
            on_flaw("this segment is cut short")
        if len(header) == FILE_HEADER and header[:9] + header[11:] != E01 + b"\1\0\0":
            on_flaw("its signature is damaged")
        for section in self._sections:
            if section.kind is None:
                on_flaw(f"the descriptor of its section at byte {section.at:,} is damaged")
            elif section.end <= file.size and len(section.body) <= _MAX_BODY_BYTES:
                self._parse_section(section.kind, section)

    def _parse_section(self, kind: str, section: Section) -> None:
        if kind not in ("volume", "disk", "data", "error2", "session", *_HASHES, *_TEXTS):
            return
        body = read_zero_filled(self.file, section.body.start, len(section.body))
        if kind in _TEXTS:
            if (text := inflated_text(body)) is None:
                self._flaw(f"its {_TEXTS[kind]} is damaged")
            elif kind != "xhash":
                self._info.case_texts.setdefault(kind, parse_case_text(text))
        elif kind == "session":
            if passes_adler32(body[:_SESSION_HEADER]) and passes_adler32(body[_SESSION_HEADER:]):
                self._info.kind = replace(self._info.kind or MediaKind(), sessions=body)
        elif kind == "error2":
            self._parse_read_errors(body)
        elif kind in _HASHES and not passes_adler32(body):
            self._flaw("its stored hash is damaged")
        elif kind in _HASHES:
            values = {name: body[a:b] for name, (a, b) in _HASHES[kind].items()}
            self._info.digests |= {name: each.hex() for name, each in values.items() if any(each)}
        elif geometry := _geometry(body):
            self._info.geometry = self._info.geometry or geometry
            if len(body) > _SMART_VOLUME and not self._info.kind:
                self._info.kind = MediaKind(*struct.unpack_from("<B35xB19xI", body))
        else:
            self._flaw("its description of the media is damaged")

    def _parse_read_errors(self, body: bytes) -> None:
        count = int.from_bytes(body[:4], "little")
        entries = body[_ERROR_HEADER:][: 8 * count + 4]
        is_whole = len(entries) == 8 * count + 4 and passes_adler32(entries)
        if not passes_adler32(body[:_ERROR_HEADER]) or (count and not is_whole):
            self._flaw("its list of read errors is damaged")
        elif count:
            pairs = struct.iter_unpack("<II", entries[:-4])
            self._info.read_errors += [range(first, first + length) for first, length in pairs]

    def guess_chunk_size(self) -> int | None:
        """For a container that has lost every volume, disk and data section."""
        for section in self._sections:
            if section.kind == "sectors":
                start = read_zero_filled(self.file, section.body.start, 4 << 20)
                with suppress(zlib.error):
                    return len(zlib.decompressobj().decompress(start, _MAX_CHUNK)) or None
                sizes = (512 << shift for shift in range(14))
                return next((size for size in sizes if passes_adler32(start[: size + 4])), None)
        return None

    def _chunk_sections(self) -> Iterator[tuple[Section, list[Table]]]:
        """Each section that may hold chunks, with the valid copies of their table."""
        payload: Section | None = None
        tables: list[Table] = []
        is_closed = False  # whether the table of these chunks has been passed
        for section in self._sections:
            if section.kind in ("table", "table2"):
                table = Table.of(self.file, section)
                if table is None:
                    self._flaw(f"its {section.kind} at byte {section.at:,} is damaged")
                if section.kind == "table" and (payload is None or is_closed):
                    if payload:
                        yield payload, tables
                    payload, tables = section, []
                tables += [table] if table else []
                is_closed = True
            elif section.kind is None and payload and not is_closed and payload.kind == "sectors":
                is_closed = True  # the table has lost its descriptor; its copy may follow
            elif section.kind is None and [section.end - section.at] == [
                table.section.end - table.section.at for table in tables if not table.holds_chunks
            ]:
                continue  # table2 has lost its descriptor
            else:
                if payload:
                    yield payload, tables
                payload = section if section.kind in ("sectors", None) else None
                tables, is_closed = [], False
        if payload:
            yield payload, tables

    def runs(self, chunk_size: int, cache: Lru[ChunkOffsets]) -> Iterator[ChunkRun | None]:
        """Its chunks in order, with None wherever an unknown number of them may be lost."""
        on_flaw = partial(self._flaw, "some of its chunks are damaged")
        for payload, tables in self._chunk_sections():
            data = range(payload.body.start, payload.end)
            if tables and tables[0].holds_chunks:
                data = range(tables[0].entries.stop, tables[0].section.end)
            elif tables and payload.kind is None:
                data = range(payload.at, payload.end)
            if tables:
                self._tables += [(table, data) for table in tables]
                load = partial(self._load_offsets, tables, data, chunk_size)
                yield ChunkRun(self.file, tables[0].count, chunk_size, load, cache, on_flaw)
            elif len(data) >= _SHORTEST_CHUNK:
                data = range(data.start, min(data.stop, self.file.size))
                offsets, is_whole = carve(self.file, data, chunk_size)
                if (
                    len(offsets) <= 2
                    and not payload.kind
                    and (at := first_chunk(self.file, data, chunk_size))
                ):
                    yield None
                    offsets, is_whole = carve(self.file, range(at, data.stop), chunk_size)
                is_whole = is_whole and payload.end <= self.file.size
                if payload.kind or len(offsets) > 2:  # else a damaged section of another kind
                    count = len(offsets) - 1
                    yield ChunkRun(self.file, count, chunk_size, offsets.copy, cache, on_flaw)
                if not is_whole:
                    yield None
        if not self.closing:
            yield None

    def _load_offsets(self, tables: list[Table], data: range, chunk_size: int) -> ChunkOffsets:
        for table in tables:
            is_copy = table.count == tables[0].count
            if is_copy and (offsets := self._read_table(table, data)) is not None:
                return offsets
        # The range may start with a damaged descriptor, or with the checksum of an s01 table.
        starts = data.start + DESCRIPTOR, data.start, data.start + 4
        carved = (carve(self.file, range(start, data.stop), chunk_size)[0] for start in starts)
        return max(carved, key=len)[: tables[0].count + 1]

    def _read_table(self, table: Table, data: range) -> ChunkOffsets | None:
        if (offsets := table.chunk_offsets(self.file, data)) is None:
            self._flaw(f"its {table.section.kind} at byte {table.section.at:,} is damaged")
        return offsets

    def check(self) -> None:
        """Reads both copies of each table, of which a read needs only one."""
        for table, data in self._tables:
            self._read_table(table, data)


def inflated_text(body: bytes) -> bytes | None:
    with suppress(zlib.error):
        inflater = zlib.decompressobj()
        text = inflater.decompress(body, _MAX_BODY_BYTES)
        return text if inflater.eof else None
    return None


def _geometry(body: bytes) -> Geometry | None:
    if len(body) < 28 or not passes_adler32(body):
        return None
    per_chunk, sector, sectors = struct.unpack_from(
        "<8xIIQ" if len(body) > _SMART_VOLUME else "<8xIII", body
    )
    is_sane = 0 < per_chunk * sector <= _MAX_CHUNK and sectors * sector < 1 << 62
    return Geometry(sectors * sector, per_chunk * sector, sector) if is_sane else None
