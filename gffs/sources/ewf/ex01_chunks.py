"""Where the chunks of an Ex01 segment lie, which pyewf does not tell."""

import struct
from collections.abc import Iterator
from functools import cached_property

from gffs.sources.compression import ZLIB, StoredChunk
from gffs.sources.ewf.libewf import Media
from gffs.sources.ewf.sections import passes_adler32
from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Slice, Source

DESCRIPTOR = struct.Struct("<I4xQQ40x")
SECTOR_TABLE = 4

_TABLE_HEADER = struct.Struct("<8xI20x")
_TABLE_ENTRY = struct.Struct("<QII")
_COMPRESSED, _PATTERN_FILL = 1, 4


def sections_backwards(file: Source) -> Iterator[tuple[int, range]]:
    """The type and the data of each. A descriptor follows its data, and points to the last."""
    at = file.size - DESCRIPTOR.size
    while at > 0 and passes_adler32(descriptor := read_zero_filled(file, at, DESCRIPTOR.size)):
        kind, before, length = DESCRIPTOR.unpack(descriptor)
        yield kind, range(at - length if length <= at else at, at)
        if before >= at:
            return
        at = before


class Ex01Run(Slice):
    """The media in one segment, which starts at `start` in what libewf has opened."""

    def __init__(self, media: Media, start: int, file: Source) -> None:
        super().__init__(media, start, media.present_end() - start, file.name)
        self._file = file
        self._chunk_size = media.chunk_size

    @cached_property
    def _tables(self) -> list[range]:
        """For each table in the order of the media, the positions of its entries."""
        tables = []
        for kind, body in sections_backwards(self._file):
            if kind == SECTOR_TABLE and len(body) >= _TABLE_HEADER.size:
                header = read_zero_filled(self._file, body.start, _TABLE_HEADER.size)
                entries = body[_TABLE_HEADER.size :: _TABLE_ENTRY.size]
                tables.append(entries[: _TABLE_HEADER.unpack(header)[0]])
        return tables[::-1]

    def stored_chunk(self, offset: int) -> StoredChunk | None:
        size = self._chunk_size
        row = offset // size
        place = range(row * size, (row + 1) * size)
        for table in self._tables:
            if row < len(table):
                entry = self._file.read(table[row], _TABLE_ENTRY.size)
                position, length, flags = _TABLE_ENTRY.unpack(entry)
                if flags & (_COMPRESSED | _PATTERN_FILL) != _COMPRESSED or length > 2 * size:
                    return None
                stored = self._file.read(position, length)
                return StoredChunk(self.name, position, stored, [ZLIB], size, place)
            row -= len(table)
        return None
