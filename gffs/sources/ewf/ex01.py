"""One segment of an Ex01. Each is opened alone, so libewf cannot reject the whole set."""

import re
import struct
from collections.abc import Callable, Iterator

from gffs.lru import Lru
from gffs.sources.case_details import CaseDetails
from gffs.sources.ewf.case_text import parse_case_text
from gffs.sources.ewf.chunks import ChunkOffsets
from gffs.sources.ewf.ex01_chunks import DESCRIPTOR, SECTOR_TABLE, Ex01Run, sections_backwards
from gffs.sources.ewf.libewf import Media, Rejected
from gffs.sources.ewf.sections import closing_kind, passes_adler32
from gffs.sources.ewf.segment import Geometry, MediaInfo, MediaKind, inflated_text
from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Source

_ERROR_TABLE = 5
_IS_IMAGE = 1
_ERROR_HEADER = 32
_TEXT_SECTION = re.compile(rb"[\x01\x02]\0\0\0")
_MAX_TEXT_BYTES = 1 << 16
_MAX_TABLE_BYTES = 16 << 20


class Ex01Segment:
    """The counterpart of `Segment`. One without metadata is opened together with `first`."""

    def __init__(
        self,
        file: Source,
        info: MediaInfo,
        on_flaw: Callable[[str], None],
        first: "Ex01Segment | None",
    ) -> None:
        self.file = file
        self.number = int.from_bytes(read_zero_filled(file, 12, 4), "little")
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
            self._run = Ex01Run(media, start, file)
            geometry = Geometry(media.size, media.chunk_size, media.media_sector)
            info.geometry = info.geometry or geometry
            info.kind = info.kind or MediaKind(media.media_type, media.media_flags | _IS_IMAGE)
            info.digests |= media.stored_digests
            info.read_errors += _read_errors(file)
            break
        if not info.case_details:
            info.case_texts["case data"] = _case_details(file)
        if not self.closing:
            on_flaw("this segment is cut short")
        elif self.media is None:
            on_flaw(f"libewf rejects this segment ({cause})")

    def guess_chunk_size(self) -> int | None:
        return None

    def runs(self, chunk_size: int, cache: Lru[ChunkOffsets]) -> Iterator[Source | None]:
        yield self._run
        if not self.closing:
            yield None

    def check(self) -> None:
        return


def _case_details(file: Source) -> CaseDetails:
    """From the sections device information and case data. pyewf omits the former."""
    details, start = CaseDetails(), read_zero_filled(file, 0, _MAX_TEXT_BYTES)
    for at in (found.start() for found in _TEXT_SECTION.finditer(start)):
        descriptor = start[at : at + DESCRIPTOR.size]
        if len(descriptor) == DESCRIPTOR.size and passes_adler32(descriptor):
            text = inflated_text(start[max(0, at - DESCRIPTOR.unpack(descriptor)[2]) : at])
            details = details.completed_by(parse_case_text(text or b""))
    return details


def _read_errors(file: Source) -> Iterator[range]:
    """pyewf does not give them."""
    for kind, body in sections_backwards(file):
        if kind == _ERROR_TABLE and _ERROR_HEADER <= (length := len(body)) <= _MAX_TABLE_BYTES:
            table = read_zero_filled(file, body.start, length)
            count = min(int.from_bytes(table[:4], "little"), (length - _ERROR_HEADER) // 16)
            for first, sectors in struct.iter_unpack("<QI4x", table[_ERROR_HEADER:][: 16 * count]):
                yield range(first, first + sectors)
        if kind == SECTOR_TABLE:  # the errors come after the last chunks
            return
