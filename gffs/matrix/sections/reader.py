"""Reads a matrix's named sections, each fragment from whichever copy of it is sound."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.errors import DamageError
from gffs.matrix.sections.directory import CHECK, FRAGMENT, Section

_BATCH = 256  # fragments in one read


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
                content = b"".join(filter(None, self.sound_fragments(section, places)))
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
        """Bytes `start` to `stop` of the content, and for each fragment that they touch, whether it
        passes its check. The others read as zeros. A check finds rot, and stops no forger, so
        the section is first held against its SHA-256."""
        self.check_digests()
        wanted = range(start // FRAGMENT, -(-min(stop, section.length) // FRAGMENT))
        data, sound = np.zeros(len(wanted) * FRAGMENT, np.uint8), np.zeros(len(wanted), bool)
        for number, fragment in enumerate(self.sound_fragments(section, wanted=wanted)):
            if fragment is not None:
                data[number * FRAGMENT :][: len(fragment)] = np.frombuffer(fragment, np.uint8)
                sound[number] = True
        return data[start % FRAGMENT :][: max(0, min(stop, section.length) - start)], sound

    def check_part(self, part: int, parts: int) -> None:
        """Looks for rot in that part of the fragments of every section."""
        for section in self._places:
            start, stop = (section.fragments * n // parts for n in (part, part + 1))
            for _ in self.sound_fragments(section, wanted=range(start, stop)):
                pass

    def check_digests(self) -> None:
        """Holds each copy of each section, once, to the SHA-256 that a signature covers."""
        if self._digests_checked:
            return
        for section, places in self._places.items():
            if not all(self.is_whole(section, [place]) for place in places):
                self._stored.note_rot()
        self._digests_checked = True

    def is_whole(self, section: Section, places: list[int] | None = None) -> bool:
        """Whether the sound fragments of its copies, or of those at `places`, have its hash."""
        state = hashlib.sha256()
        for fragment in self.sound_fragments(section, places):
            if fragment is None:
                return False
            state.update(fragment)
        return state.digest() == section.digest

    def sound_fragments(
        self, section: Section, places: list[int] | None = None, wanted: range | None = None
    ) -> Iterator[bytes | None]:
        """The content fragment by fragment, with None for a fragment that is lost."""
        places = places or self._places[section]
        wanted = range(section.fragments) if wanted is None else wanted
        for first in wanted[::_BATCH]:
            batch = range(first, min(first + _BATCH, wanted.stop))
            copies = [copy for place in places for copy in self._copies(section, place, batch)]
            for versions in zip(*copies, strict=True):
                if None in versions:
                    self._stored.note_rot()
                yield next((fragment for fragment in versions if fragment is not None), None)

    def _copies(self, section: Section, place: int, batch: range) -> Iterator[list[bytes | None]]:
        step = FRAGMENT + CHECK
        start, stop = batch.start * step, min(batch.stop * step, section.stored_bytes)
        for stored in self._stored.readings(place + start, stop - start):
            fragments = (stored[at : at + step] for at in range(0, len(stored), step))
            yield list(map(section.checked, batch, fragments))
