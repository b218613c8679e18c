"""Derived sections: those that the sector digests of an image give, in the pass that seals it."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol, Self

from gffs.codes.shiftxor import Bytes
from gffs.matrix.hashing import Hasher
from gffs.matrix.sections.directory import Section
from gffs.matrix.wide_parity import NAME as WIDE
from gffs.matrix.wide_parity import WideParityMaker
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
        self.maker = MAKERS[name](hasher, setting)
        self.spool = Spool(target)
        self._hash = hashlib.sha256()

    def keep(self, parts: Iterable[bytes]) -> None:
        for part in parts:
            self.spool.write(part)
            self._hash.update(part)

    def section(self) -> Section:
        return Section(self._name, self.spool.size, False, self._setting, self._hash.digest())


class DerivedSections:
    """The derived sections of one pass, set aside near `target` until the records are written."""

    def __init__(self, settings: Mapping[str, int], hasher: Hasher, target: str) -> None:
        self._drafts = [_Draft(name, setting, hasher, target) for name, setting in settings.items()]

    def add(self, digests: Bytes | None) -> None:
        for draft in self._drafts:
            draft.keep(draft.maker.add(digests))

    def finish(self) -> Iterator[tuple[Section, Iterator[bytes]]]:
        """Each section that has any content, and its fragments as they are stored."""
        for draft in self._drafts:
            draft.keep(draft.maker.finish())
            draft.spool.rewind()
            if (section := draft.section()).length:
                yield section, section.stored(draft.spool.read)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for draft in self._drafts:
            draft.spool.close()


def settings_of(sections: Iterable[Section]) -> Mapping[str, int]:
    """The derived sections among `sections` that this gffs can compute again."""
    return {s.name: s.setting for s in sections if not s.is_attached and s.name in MAKERS}
