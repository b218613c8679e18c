"""Decides whether a file is part of a set, where its name alone does not show that.

`split.names` knows the names that always mean a set. Other names may as well belong to separate
images, so here the sizes and the first bytes are checked too, and later the matrix.
"""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from gffs.errors import unless_outage
from gffs.sources.containers import is_container, is_one_part, named_parts
from gffs.sources.disk_start import HEAD_BYTES, stated_size
from gffs.sources.locations import base_name, exists, open_file
from gffs.sources.naming.folders import Folder
from gffs.sources.naming.probe import sibling_names
from gffs.sources.naming.series import Series, is_always_a_part, related_names, series_of
from gffs.sources.source import ReadError, Source
from gffs.sources.split.source import SplitSource
from gffs.sources.urls import local_path
from gffs.text import counted

_MAX_NAMED = 8
_MAX_OPENED = 16  # of a series, to see how its files start
_DESCRIPTOR_BYTES = 1 << 16


@dataclass(frozen=True)
class _Ends:
    """A file's size, and its first and last bytes."""

    size: int = 0
    head: bytes = b""
    tail: bytes = b""

    @classmethod
    def of(cls, file: Source, head: int = HEAD_BYTES) -> "_Ends":
        with suppress(ReadError):
            tail = file.read(max(0, file.size - 512), min(512, file.size))
            return cls(file.size, file.read(0, min(head, file.size)), tail)
        return cls(file.size)


def _is_even_split(sizes: Sequence[int]) -> bool:
    """Whether one file was cut to these sizes. `split -n` spreads a remainder, or adds it last."""
    *full, last = sizes
    return min(full) > 0 and max(full) - min(full) <= 1 and last < max(full) + len(sizes)


class SiblingFiles:
    """A file and the other files in its folder."""

    def __init__(self, location: str) -> None:
        self._location = location
        self._folder, self._name = Folder.of(location)
        self._names = sibling_names(self._folder, self._name)
        self._series = series_of(self._name, self._names)

    def _read_ends(self, name: str, head: int = HEAD_BYTES) -> _Ends:
        with unless_outage(), open_file(self._folder.location(name)) as file:
            return _Ends.of(file, head) if head else _Ends(file.size)
        return _Ends()

    def _sizes(self, series: Series) -> list[int]:
        return [self._read_ends(name, 0).size for name in series.names.values()]

    def _starts(self, series: Series) -> list[_Ends]:
        return [self._read_ends(name) for name in list(series.names.values())[:_MAX_OPENED]]

    def _opened(self, series: Series, lost: bool = False, uncached: bool = False) -> SplitSource:
        stem = self._folder.prefix + self._name[: len(series.scheme.stem)]
        scheme = replace(series.scheme, stem=stem, ending=series.scheme.ending + self._folder.query)
        names = {n: name for n, name in series.names.items() if not (lost and name == self._name)}
        locations = {number: self._folder.location(name) for number, name in names.items()}
        return SplitSource(scheme, locations, uncached)

    def named_set(self, uncached: bool = False) -> SplitSource | None:
        """The set that the names suggest, for a matrix to confirm. The named file may be lost."""
        lost = not exists(self._location)
        series = next((each for each in self._series if each.is_splitter_output), None)
        series = series or next((each for each in self._series if each.names_suggest_parts), None)
        if series is None or (lost and not series.is_splitter_output):
            return None
        return self._opened(series, lost, uncached)

    def certain_set(self, known: int) -> SplitSource | None:
        """The set, if it has more than `known` files and every check says it is one raw image."""
        series = next((each for each in self._series if each.is_splitter_output), None)
        if not series or len(series.names) <= known or not series.unbroken:
            return None
        if not _is_even_split(self._sizes(series)):
            return None
        first, *later = self._starts(series)
        if is_one_part(first.head) or is_container(b"", first.tail):
            return None
        if any(is_container(e.head, b"") or stated_size(e.head) is not None for e in later):
            return None
        return self._opened(series)

    def _looks_split(self, series: Series) -> bool:
        if all(stated_size(each.head) is not None for each in self._starts(series)):
            return False  # each is a disk of its own
        if series.names_suggest_parts:
            return True
        sizes = self._sizes(series)
        has_short_last = len(sizes) > 2 and sizes[-1] < sizes[0] and series.unbroken
        return _is_even_split(sizes) and (series.padded or has_short_last)

    def _after_unnumbered(self) -> list[str]:
        """Sets such as disk.dd, disk.dd.1 and disk.dd, disk.002. Beside its own parts, an
        unnumbered file is larger than they are."""
        stem = re.sub(r"(\.\w{1,4})?(\.\d+)?$", "", self._name.lower())
        shape = re.compile(rf"{re.escape(stem)}(\.(?:dd|raw|img|bin|afm))?(?:\.(\d+))?", re.I)
        found = {name: match[2] for name in self._names if (match := shape.fullmatch(name))}
        rest = sorted((name for name in found if found[name]), key=lambda name: int(found[name]))
        for first in (name for name in found if rest and not found[name]):
            if self._name in (first, *rest):
                ends = [self._read_ends(name) for name in (first, *rest[:_MAX_OPENED])]
                cut = _is_even_split([each.size for each in ends]) and ends[0].head != ends[1].head
                if first.lower().endswith(".afm") or (cut and stated_size(ends[1].head) is None):
                    return [first, *rest]
        return []

    def _bundle_bands(self) -> list[str]:
        in_bundle = re.search(r"\.(sparse|backup)bundle/bands/$", self._folder.prefix, re.I)
        return sorted(self._names) if in_bundle else []

    def other_parts(self, covered: Collection[str], head: bytes) -> list[str]:
        """The files that seem to belong with the `covered` ones."""
        sure = is_one_part(head)
        series = next((each for each in self._series if sure or self._looks_split(each)), None)
        found = [
            *named_parts(head),
            *(series.names.values() if series else ()),
            *related_names(self._name, self._names),
            *self._after_unnumbered(),
            *self._bundle_bands(),
        ]
        return [name for name in dict.fromkeys(found) if name not in {self._name, *covered}]


def _listed(names: Sequence[str]) -> str:
    if len(names) <= _MAX_NAMED:
        return ", ".join(names)
    shown = ", ".join(names[: _MAX_NAMED - 1])
    return f"{shown} and {len(names) - _MAX_NAMED + 1:,} more, up to {names[-1]}"


def partial_warning(location: str, source: Source) -> str | None:
    """Says so if `source`, a file or a split image, seems to be less than the whole evidence."""
    head, name = _Ends.of(source, _DESCRIPTOR_BYTES).head, base_name(location)
    covered = {Folder.of(file)[1] for file in source.files}
    others = SiblingFiles(location).other_parts(covered, head)
    if not others and (path := local_path(location)) and os.path.islink(path):
        targets = {os.path.basename(os.path.realpath(file)) for file in source.files}
        others = SiblingFiles(os.path.realpath(path)).other_parts(targets, head)
    if others:
        return (
            f"{source.name} looks like one part of a set, and the seal does not cover "
            f"{_listed(others)}; seal each of them too, or join or export the set and seal that"
        )
    if is_one_part(head) or is_always_a_part(name):
        return (
            f"{source.name} looks like one part of a set, but no other part lies beside it; "
            "the seal covers this file alone, so make sure that it is all of the evidence"
        )
    numbered = source.segments or re.search(r"(\d\d|[._x-]a+)(\.\w+)?$", name, re.IGNORECASE)
    if numbered and (stated := stated_size(head) or 0) > source.size:
        return (
            f"{source.name} has {counted(source.size, 'byte')}, but its first sectors describe "
            f"{stated:,}; make sure that no later part of the image is missing"
        )
    return None
