"""Goes through the files of an image that are wanted, and tells of all that it must leave out."""

import os
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from gffs.files.catalog import Catalog, stream_of
from gffs.files.model import Failure, File, Name, Problem, Volume
from gffs.files.names import safe_name

_LOOP = Problem("it lies within itself, or under another name too")
_MOST_NAMES_OF_A_FOLDER = 4096


@dataclass(frozen=True)
class Found:
    """What a walk comes to: a file, or a place that could not be read."""

    path: str
    name: Name | None
    file: File | Problem
    kind: str = "file"
    is_partly_read: bool = False

    @property
    def is_damaged(self) -> bool:
        return isinstance(self.file, Problem) and self.file.is_damage and not self.file.is_withheld


class _Place(NamedTuple):
    """A folder that is still to be listed."""

    words: list[str]
    folder: File
    parent: "_Place | None"
    is_linked: bool
    """It or a folder above it has hard links, as in the backups of Time Machine."""
    notes: tuple[str, ...] = ()
    """On its name and those above it. A folder has no row, so its files carry them."""

    def lies_within_itself(self) -> bool:
        above = self.parent
        while above and above.folder.folder != self.folder.folder:
            above = above.parent
        return above is not None


def _names_of(path: str) -> list[str]:
    """The bytes of an argument are taken as UTF-8 if they can be, and else as the locale says."""
    with suppress(UnicodeError):
        path = os.fsencode(path).decode()
    return [name for name in path.split("/") if name not in ("", ".")]


class Walk:
    """The wanted files of all volumes, each folder before what is in it."""

    def __init__(
        self, catalog: Catalog, paths: Sequence[str], among: Container[str] | None = None
    ) -> None:
        """With `among`, it keeps to the volumes with these names."""
        self._catalog, self._among = catalog, among
        self._paths = {path: _names_of(path) for path in paths}
        self.unmatched = set(paths)
        self.has_gaps = False
        """Something could not be read, so an unmatched path may exist all the same."""
        self.wants_a_folder = not paths

    def _wanted(self, words: list[str]) -> bool | None:
        """True at or below a wanted path, and None on the way to one."""
        if not self._paths:
            return True
        answer: bool | None = False
        for path, parts in self._paths.items():
            in_this_volume = [words[0], *parts]
            for wanted in [in_this_volume] if path.startswith("/") else [in_this_volume, parts]:
                if words[: len(wanted)] == wanted:
                    self.unmatched.discard(path)
                    answer = True
                elif wanted[: len(words)] == words:
                    answer = answer or None
        return answer

    def wants(self, found: Found) -> bool:
        """False for what only lies on the way to a wanted path."""
        return found.kind == "stream" or bool(self._wanted(found.path.split("/")))

    def names(self, found: Found) -> bool:
        """Whether one of the paths is that of this very file."""
        words = found.path.split("/")
        return any(
            parts == words[1:] or (parts == words and not path.startswith("/"))
            for path, parts in self._paths.items()
        )

    def is_asked_for(self, volume: Volume) -> bool:
        """False if every path starts with the name of another volume."""
        for path, parts in self._paths.items():
            names_a_volume = (
                not path.startswith("/") and parts and parts[0] in self._catalog.volumes
            )
            if not names_a_volume or f"{volume.name}-".startswith(f"{parts[0]}-"):
                return True
        return not self._paths

    def _lost(
        self, words: list[str], name: Name | None, problem: Problem, kind: str, partly: bool = False
    ) -> Found:
        self.has_gaps |= not problem.holds_no_files
        return Found("/".join(words), name, problem, kind, partly)

    def __iter__(self) -> Iterator[Found]:
        if self._catalog.problem:
            yield self._lost([], None, self._catalog.problem, "disk")
        for volume in self._catalog.volumes.values():
            if self._among is not None and volume.name not in self._among:
                continue
            words = [volume.name]
            if self.is_asked_for(volume):
                self._wanted(words)
                if volume.problem:
                    yield self._lost(words, None, volume.problem, "volume")
                if volume.gaps:
                    text = "; ".join(gap.text for gap in volume.gaps)
                    is_withheld = all(gap.is_withheld for gap in volume.gaps)
                    yield self._lost(
                        words, None, Problem(text, is_withheld=is_withheld), "volume", partly=True
                    )
            if volume.root:
                try:
                    root = self._catalog.root(volume)
                except Failure as failure:
                    if self.is_asked_for(volume):
                        yield self._lost(words, None, failure.problem, "volume")
                else:
                    yield from self._below(words, root)

    def _below(self, top: list[str], root: File) -> Iterator[Found]:
        waiting, entered = [_Place(top, root, None, is_linked=False)], Counter[int | None]()
        yield from self._with_streams(top, root, bool(self._wanted(top)))
        while waiting:
            words, folder, parent, is_linked, notes = place = waiting.pop()
            entered[folder.folder] += 1
            allowed = _MOST_NAMES_OF_A_FOLDER if is_linked and not place.lies_within_itself() else 1
            if entered[folder.folder] > allowed:
                yield self._lost(words, folder.name, _LOOP, "folder", partly=True)
                continue
            # A file of the file system's own comes out only if a path names it.
            with_internal = bool(self._paths) and not self._wanted(top)
            listing = self._catalog.live_names(folder, parent is None, with_internal)
            if listing.problem:
                yield self._lost(words, folder.name, listing.problem, "folder", partly=True)
            if self._paths:
                listing.names = {
                    s: n for s, n in listing.names.items() if self._wanted([*words, s]) is not False
                }
            for safe, name, file in self._catalog.described(folder.volume, listing):
                path = [*words, safe]
                if isinstance(file, Problem):
                    yield self._lost(path, name, file, "")
                elif (is_wanted := bool(self._wanted(path))) or file.folder is not None:
                    noted = file._replace(notes=(*file.notes, *notes)) if notes else file
                    yield from self._with_streams(path, noted, is_wanted)
                    if file.folder is not None:
                        own = (f"of its folder {safe}: {name.note}",) if name.note else ()
                        has_links = is_linked or file.links > 1
                        waiting.append(_Place(path, file, place, has_links, notes + own))

    def _with_streams(self, words: list[str], file: File, is_wanted: bool) -> Iterator[Found]:
        path = "/".join(words)
        self.wants_a_folder |= is_wanted and file.folder is not None
        yield Found(path, file.name, file, "file" if file.folder is None else "folder")
        own, beside = (words[-1], words[:-1]) if len(words) > 1 else ("", words)
        for stream in (file.streams or ()) if is_wanted else ():
            name = file.name._replace(stream=stream)
            named = "/".join([*beside, safe_name(f"{own}:{stream}")])
            yield Found(named, name, stream_of(file, stream), "stream")
        if file.streams_problem and is_wanted:
            yield self._lost([*beside, f"{own}:"], file.name, file.streams_problem, "stream")
