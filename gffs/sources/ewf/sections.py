"""Walks the sections of an E01 or s01 segment, and resynchronises after damage."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Source

E01, EX01 = SIGNATURES = (b"EVF\t\r\n\xff\x00", b"EVF2\r\n\x81\x00")
FILE_HEADER = 13
DESCRIPTOR = 76
CLOSING = ("next", "done")

_FIELDS = struct.Struct("<16sQQ40xI")
_EX01_CLOSING = {b"\x0d\0\0\0": "next", b"\x0f\0\0\0": "done"}
_KINDS = (b"table", b"table2", b"next", b"done", b"sectors", b"data", b"volume", b"disk")
_RARER_KINDS = (b"header", b"header2", b"error2", b"digest", b"hash", b"session")
_SEARCHED_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Section:
    """Its descriptor lies at `at`. With no `kind`, it is a range without a valid descriptor."""

    kind: str | None
    at: int
    end: int

    @property
    def body(self) -> range:
        return range(self.at + DESCRIPTOR, self.end)


def passes_adler32(data: bytes) -> bool:
    """Whether it ends in the Adler-32 of the rest."""
    return len(data) > 4 and zlib.adler32(data[:-4]) == int.from_bytes(data[-4:], "little")


def _section(descriptor: bytes, at: int) -> Section | None:
    """Its offsets must match `at` too, since the media may itself hold E01 files."""
    if len(descriptor) < DESCRIPTOR or not passes_adler32(descriptor):
        return None
    padded, following, size, _ = _FIELDS.unpack(descriptor)
    kind = padded.partition(b"\0")[0].decode("latin-1")
    if kind in CLOSING:
        return Section(kind, at, at + DESCRIPTOR) if following - at in (0, DESCRIPTOR) else None
    fits = following >= at + DESCRIPTOR and (not size or (following - at - size) % (1 << 32) == 0)
    return Section(kind, at, following) if fits else None


def section_at(file: Source, at: int) -> Section | None:
    return _section(read_zero_filled(file, at, DESCRIPTOR), at) if 0 <= at < file.size else None


def closing_kind(file: Source) -> str | None:
    """`next` or `done`, if a segment of either version ends as it should."""
    at = max(0, file.size - DESCRIPTOR)
    tail = read_zero_filled(file, at, DESCRIPTOR)
    if (section := _section(tail, at)) and section.kind in CLOSING:
        return section.kind
    return _EX01_CLOSING.get(tail[-64:-60]) if passes_adler32(tail[-64:]) else None


def has_sections(file: Source) -> bool:
    """Whether it is a segment, even if its signature is damaged."""
    return bool(section_at(file, FILE_HEADER) or closing_kind(file))


def _next_descriptor(file: Source, start: int) -> int:
    """Where the next valid descriptor lies; the end of the file if there is none."""
    for block in range(start, file.size, _SEARCHED_AT_ONCE):
        data = read_zero_filled(file, block, _SEARCHED_AT_ONCE + DESCRIPTOR)
        is_far = start < block < file.size - 2 * _SEARCHED_AT_ONCE  # among chunks, a table is next
        found = []
        for kind in _KINDS[:2] if is_far else _KINDS + _RARER_KINDS:
            at = data.find(kind + b"\0")
            while at >= 0 and not _section(data[at : at + DESCRIPTOR], block + at):
                at = data.find(kind + b"\0", at + 1)
            if at >= 0:
                found.append(block + at)
        if found:
            return min(found)
    return file.size


def sections(file: Source) -> Iterator[Section]:
    """They cover the file from its header on. The last may reach past its end."""
    at = FILE_HEADER
    while at < file.size:
        descriptor = read_zero_filled(file, at, DESCRIPTOR).ljust(DESCRIPTOR, b"\0")
        if not (section := _section(descriptor, at)):
            _, following, size, _ = _FIELDS.unpack(descriptor)
            is_linked = following == at + size and size and section_at(file, following)
            section = Section(None, at, following if is_linked else _next_descriptor(file, at + 1))
        yield section
        if section.kind in CLOSING:
            return
        at = section.end
