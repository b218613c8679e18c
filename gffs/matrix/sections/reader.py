"""Reads a matrix's named sections, each page from whichever copy of it is sound."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.errors import DamageError
from gffs.matrix.sections.directory import CHECK, PAGE, Section

_BATCH = 256  # pages in one read


class SectionLost(DamageError):
    """The header names a section that no copy gives back. That is never the same as none."""


class Storage(Protocol):
    """What the reader needs of a `StoredMatrix`."""

    name: str

    def readings(self, offset: int, length: int) -> Iterator[bytes]: ...

    def note_rot(self) -> None: ...


class SectionReader:
    """The named sections of an open matrix. The seal vouches for none of them; a signature does.

    Rot that is met marks the matrix as damaged. Any thread may call anything.
    """

    def __init__(self, stored: Storage, places: Mapping[Section, list[int]]) -> None:
        """`places` has the offset of each copy of each section."""
        self._stored = stored
        self._places = places
        self._digests_checked = False

    def get(self, name: str) -> Section | None:
        return next((each for each in self._places if each.name == name), None)

    def content(self, name: str) -> bytes | None:
        """All of an attached section, held to the header's SHA-256; None if there never was one."""
        if (section := self.get(name)) is None:
            return None
        if section.is_attached:
            copies = self._places[section]
            for places in copies, copies[::-1]:
                content = b"".join(page or b"" for page in self.sound_pages(section, places))
                if hashlib.sha256(content).digest() == section.digest:
                    return content
                self._stored.note_rot()
        raise SectionLost(
            f"{self._stored.name}: both copies of its section {name!r} are damaged; "
            "use another copy of the matrix"
        )

    def attached(self) -> dict[str, bytes]:
        """The content of every attached section."""
        names = (section.name for section in self._places if section.is_attached)
        return {name: self.content(name) or b"" for name in names}

    def read(self, section: Section, start: int, stop: int) -> tuple[Bytes, Mask]:
        """Bytes `start` to `stop` of the content, and for each page that they touch, whether it
        passes its check. The others read as zeros. A check finds rot, and stops no forger, so
        the section is first held against its SHA-256."""
        self.check_digests()
        wanted = range(start // PAGE, -(-min(stop, section.length) // PAGE))
        data, sound = np.zeros(len(wanted) * PAGE, np.uint8), np.zeros(len(wanted), bool)
        pages = self.sound_pages(section, wanted=wanted)
        for number, page in enumerate(pages):
            if page is not None:
                data[number * PAGE :][: len(page)] = np.frombuffer(page, np.uint8)
                sound[number] = True
        return data[start % PAGE :][: max(0, min(stop, section.length) - start)], sound

    def check_part(self, part: int, parts: int) -> None:
        """Looks for rot in that share of the pages of every section."""
        for section in self._places:
            share = range(section.pages * part // parts, section.pages * (part + 1) // parts)
            for _ in self.sound_pages(section, wanted=share):
                pass

    def check_digests(self) -> None:
        """Holds each copy of each section, once, to the SHA-256 that a signature covers."""
        if self._digests_checked:
            return
        for section in self._places:
            for place in self._places[section]:
                if not self.is_whole(section, [place]):
                    self._stored.note_rot()
        self._digests_checked = True

    def is_whole(self, section: Section, places: list[int] | None = None) -> bool:
        """Whether the sound pages of its copies, or those at `places`, match the header's hash."""
        state = hashlib.sha256()
        for page in self.sound_pages(section, places):
            if page is None:
                return False
            state.update(page)
        return state.digest() == section.digest

    def sound_pages(
        self, section: Section, places: list[int] | None = None, wanted: range | None = None
    ) -> Iterator[bytes | None]:
        """The content page by page, with None for a page that is lost."""
        places = places or self._places[section]
        wanted = range(section.pages) if wanted is None else wanted
        for first in wanted[::_BATCH]:
            batch = range(first, min(first + _BATCH, wanted.stop))
            copies = [copy for place in places for copy in self._copies(section, place, batch)]
            for versions in zip(*copies, strict=True):
                if None in versions:
                    self._stored.note_rot()
                yield next((page for page in versions if page is not None), None)

    def _copies(self, section: Section, place: int, batch: range) -> Iterator[list[bytes | None]]:
        step = PAGE + CHECK
        start, stop = batch.start * step, min(batch.stop * step, section.stored_bytes)
        for stored in self._stored.readings(place + start, stop - start):
            pages = (stored[at : at + step] for at in range(0, len(stored), step))
            yield [
                page[:-CHECK] if section.check_of(number, page[:-CHECK]) == page[-CHECK:] else None
                for number, page in zip(batch, pages, strict=True)
            ]
