"""One segment of an Ex01. It stands alone: if libewf rejects it, it is lost."""

import struct
from collections.abc import Callable, Iterator

from gffs.lru import Lru
from gffs.sources.ewf.chunks import Edges
from gffs.sources.ewf.libewf import Media, Rejected
from gffs.sources.ewf.sections import closing_kind, is_summed
from gffs.sources.ewf.segment import Geometry, Statements
from gffs.sources.sectors import read_boldly
from gffs.sources.source import Slice, Source

_DESCRIPTOR = struct.Struct("<I4xQQ40x")
_ERROR_TABLE = 5
_SECTOR_TABLE = 4
_ERROR_HEADER = 32
_MOST_TABLE_BYTES = 16 << 20


class Ex01Segment:
    """The counterpart of `Segment`. One that does not describe the media leans on `first`."""

    def __init__(
        self,
        file: Source,
        said: Statements,
        on_flaw: Callable[[str], None],
        first: "Ex01Segment | None",
    ) -> None:
        self.file = file
        self.number = int.from_bytes(read_boldly(file, 12, 4), "little")
        self.closing = closing_kind(file)
        self.media: Media | None = None
        self._run: Source | None = None
        tries = [([file], 0)]
        if first and first._run:
            tries.append(([first.file, file], first._run.size))
        for parts, start in tries:
            try:
                self.media = media = Media(file.name, parts)
            except Rejected as error:
                cause = error.cause
                continue
            self._run = Slice(media, start, media.present_end() - start, file.name)
            geometry = Geometry(media.size, media.chunk_size, media.media_sector)
            said.geometry = said.geometry or geometry
            said.digests |= media.stored_digests
            said.read_errors += _read_errors(file)
            break
        if not self.closing:
            on_flaw("this segment is cut short")
        elif self.media is None:
            on_flaw(f"libewf rejects this segment ({cause})")

    def guess_chunk_size(self) -> int | None:
        return None

    def runs(self, chunk_size: int, cache: Lru[Edges]) -> Iterator[Source | None]:
        yield self._run
        if not self.closing:
            yield None

    def check(self) -> None:
        return


def _read_errors(file: Source) -> Iterator[range]:
    """pyewf does not give them. Each descriptor follows its data, and points to the one before."""
    at = file.size - _DESCRIPTOR.size
    while at > 0 and is_summed(descriptor := read_boldly(file, at, _DESCRIPTOR.size)):
        kind, before, length = _DESCRIPTOR.unpack(descriptor)
        if kind == _ERROR_TABLE and _ERROR_HEADER <= length <= min(at, _MOST_TABLE_BYTES):
            table = read_boldly(file, at - length, length)
            count = min(int.from_bytes(table[:4], "little"), (length - _ERROR_HEADER) // 16)
            for first, sectors in struct.iter_unpack("<QI4x", table[_ERROR_HEADER:][: 16 * count]):
                yield range(first, first + sectors)
        if before >= at or kind == _SECTOR_TABLE:  # the errors come after the last chunks
            return
        at = before
