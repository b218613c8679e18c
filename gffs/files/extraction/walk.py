"""Goes through the files of an image that are wanted."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from gffs.files.catalog import Area, Catalog, Failure, File, Name
from gffs.files.names import safe_name
from gffs.files.worker.client import Problem


@dataclass(frozen=True)
class Found:
    """What a walk comes to: a file, or a place that could not be read."""

    path: str
    name: Name | None
    file: File | Problem
    kind: str = "file"

    @property
    def is_damaged(self) -> bool:
        return isinstance(self.file, Problem) and self.file.is_damage


def _names_of(path: str) -> list[str]:
    """The bytes of an argument are taken as UTF-8 if they can be, and else as the locale says."""
    with suppress(UnicodeError):
        path = os.fsencode(path).decode()
    return [name for name in path.split("/") if name not in ("", ".")]


class Walk:
    """The wanted files of all volumes, each folder before what is in it."""

    def __init__(self, catalog: Catalog, paths: Sequence[str]) -> None:
        self._catalog = catalog
        self._paths = {path: _names_of(path) for path in paths}
        self.unmatched = set(paths)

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

    def _lost(self, words: list[str], name: Name | None, problem: Problem, kind: str) -> Found:
        self.unmatched.clear()  # they may have been in there
        return Found("/".join(words), name, problem, kind)

    def __iter__(self) -> Iterator[Found]:
        if self._catalog.problem:
            yield self._lost([], None, self._catalog.problem, "disk")
        for volume in self._catalog.volumes.values():
            if self._wanted([volume.name]) is False:
                continue
            if volume.problem and (volume.problem.is_damage or (volume.kind and not self._paths)):
                yield self._lost([volume.name], None, volume.problem, "volume")
            elif volume.root:
                try:
                    root = self._catalog.root(volume)
                except Failure as failure:
                    yield self._lost([volume.name], None, failure.problem, "volume")
                else:
                    yield from self._below([volume.name], root)

    def _below(self, top: list[str], root: File) -> Iterator[Found]:
        waiting, seen = [(top, root)], set()
        yield from self._with_streams(top, root, bool(self._wanted(top)))
        while waiting:
            words, folder = waiting.pop()
            above = [folder.folder] if folder.folder in seen else []
            listing = self._catalog.listing(folder, Area.FILES, above)
            seen.add(folder.folder)
            if listing.problem:
                yield self._lost(words, folder.name, listing.problem, "folder")
            if self._paths:
                listing.names = {
                    s: n for s, n in listing.names.items() if self._wanted([*words, s]) is not False
                }
            for safe, name, file in self._catalog.described(folder.volume, listing):
                if isinstance(file, Problem):
                    yield self._lost([*words, safe], name, file, "")
                elif (is_wanted := bool(self._wanted([*words, safe]))) or file.folder is not None:
                    yield from self._with_streams([*words, safe], file, is_wanted)
                    if file.folder is not None:
                        waiting.append(([*words, safe], file))

    def _with_streams(self, words: list[str], file: File, is_wanted: bool) -> Iterator[Found]:
        path = "/".join(words)
        yield Found(path, file.name, file, "file" if file.folder is None else "folder")
        for stream in file.streams if is_wanted else ():
            name = file.name._replace(stream=stream)
            own = words[-1] if len(words) > 1 else ""
            named = "/".join([*(words[:-1] or words), safe_name(f"{own}:{stream}")])
            yield Found(named, name, self._catalog.files(file.volume, [name])[0], "stream")
