"""Derived sections: those that the sector digests of an image give, in the pass that seals it."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Protocol, Self

import numpy as np

from gffs.codes.shiftxor import Bytes
from gffs.matrix.hashing import Hasher
from gffs.matrix.sections.directory import Section
from gffs.matrix.wide_parity import BY_SIZE, FLOOR_SIZE, WideParityMaker, for_size
from gffs.matrix.wide_parity import NAME as WIDE
from gffs.outputs.spool import Spool


class SectionMaker(Protocol):
    """Computes one derived section. It learns the image's size only at `finish`, as for a pipe.

    The same digests and setting must always give the same bytes: `repair` depends on that.
    """

    def add(self, digests: Bytes | None) -> Iterable[bytes]:
        """Takes the next stripe's sector digests, or None for a whole stripe of zero sectors, and
        gives the content that is now complete. `digests` is overwritten afterwards."""

    def finish(self) -> Iterable[bytes]:
        """The rest of the content. A section with no content at all is left out."""


MAKERS: dict[str, Callable[[Hasher, int], SectionMaker]] = {WIDE: WideParityMaker}
"""For each name, what starts its maker from a setting. It raises InputError for a bad setting."""


class _Draft:
    """One section in the making."""

    def __init__(self, name: str, setting: int, hasher: Hasher, target: str) -> None:
        self._name = name
        self._setting = setting
        self._maker = MAKERS[name](hasher, setting)
        self.spool = Spool(target)
        self._hash = hashlib.sha256()

    def add(self, digests: Bytes | None) -> None:
        self._keep(self._maker.add(digests))

    def finish(self) -> None:
        self._keep(self._maker.finish())
        self.spool.rewind()

    def _keep(self, parts: Iterable[bytes]) -> None:
        for part in parts:
            self.spool.write(part)
            self._hash.update(part)

    def section(self) -> Section:
        return Section(self._name, self.spool.size, False, self._setting, self._hash.digest())


class _Backlog:
    """The digests of a pipe, set aside until its size tells how much wide parity it gets."""

    def __init__(self, hasher: Hasher, target: str) -> None:
        self._parameters = hasher.parameters
        self._spool = Spool(target)
        self._rows: list[int | None] = []
        self.size = 0

    def add(self, digests: Bytes | None) -> None:
        parameters = self._parameters
        self._rows.append(None if digests is None else len(digests))
        self.size += (self._rows[-1] or parameters.stripe_sectors) * parameters.sector_size
        if digests is not None:
            self._spool.write(digests.tobytes())

    def __iter__(self) -> Iterator[Bytes | None]:
        width = self._parameters.hash_size
        self._spool.rewind()
        for rows in self._rows:
            stored = rows and self._spool.read(rows * width)
            yield np.frombuffer(stored, np.uint8).reshape(-1, width) if stored else None

    def close(self) -> None:
        self._spool.close()


class DerivedSections:
    """The derived sections of one pass, set aside near `target` until the records are written."""

    def __init__(self, settings: Mapping[str, int], hasher: Hasher, target: str) -> None:
        self._settings, self._hasher, self._target = settings, hasher, target
        self._drafts: list[_Draft] = []
        self._backlog = _Backlog(hasher, target) if settings.get(WIDE) == BY_SIZE else None
        if self._backlog is None:
            self._start(settings)

    def _start(self, settings: Mapping[str, int]) -> None:
        self._drafts += (_Draft(*each, self._hasher, self._target) for each in settings.items())

    def _catch_up(self, size: int) -> None:
        backlog, self._backlog = self._backlog, None
        if backlog is not None:
            with closing(backlog):
                self._start(for_size(self._hasher.parameters, size, self._settings))
                for digests in backlog:
                    self.add(digests)

    def add(self, digests: Bytes | None) -> None:
        if self._backlog is None:
            for draft in self._drafts:
                draft.add(digests)
            return
        self._backlog.add(digests)
        if self._backlog.size >= FLOOR_SIZE:
            self._catch_up(self._backlog.size)

    def finish(self, size: int) -> Iterator[tuple[Section, Iterator[bytes]]]:
        """Each section that has any content, and its fragments as they are stored."""
        self._catch_up(size)
        for draft in self._drafts:
            draft.finish()
            if (section := draft.section()).length:
                yield section, section.stored(draft.spool.read)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._backlog is not None:
            self._backlog.close()
        for draft in self._drafts:
            draft.spool.close()


def settings_of(sections: Iterable[Section]) -> Mapping[str, int]:
    """The derived sections among `sections` that this gffs can compute again."""
    return {
        s.name: s.setting for s in sections if not s.is_attached and s.setting and s.name in MAKERS
    }
