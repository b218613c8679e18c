"""The volumes, folders and files of an image, by the parser's word and under safe names."""

import stat
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import chain, islice
from typing import Any, NamedTuple

from gffs.files.names import marked, safe_name
from gffs.files.worker.client import Problem, Worker
from gffs.files.worker.feeds import view_feed
from gffs.files.worker.protocol import Word
from gffs.view.view import View
from gffs.volumes.device import Extent, locate
from gffs.volumes.interface import Times

BATCH = 256
SPECIAL_TYPES = {
    stat.S_IFCHR: "character device",
    stat.S_IFBLK: "block device",
    stat.S_IFIFO: "pipe",
    stat.S_IFSOCK: "socket",
}
_LARGEST_FILE = (1 << 63) - 1
_LARGEST_UNIT = 1 << 20


class Area(StrEnum):
    """The trees of a volume. Each has the volume's folders, and one kind of file in them."""

    FILES = "files"
    STREAMS = "streams"
    DELETED = "deleted"
    SYSTEM = "system"


class Failure(Exception):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.text)
        self.problem = problem


@dataclass(frozen=True)
class Volume:
    """A partition, or a volume within one. `root` is the inode and the key of its top folder."""

    name: str
    identity: str
    """What the parser calls it."""
    kind: str
    size: int | None
    extents: Sequence[Extent]
    root: tuple[int, int] | None
    is_layer: bool
    problem: Problem | None

    @property
    def has_files(self) -> bool:
        """Also if quarantine hides them, so that it does not pass for a volume without any."""
        is_hidden = self.problem is not None and self.problem.is_damage and not self.is_layer
        return self.root is not None or is_hidden


class Name(NamedTuple):
    """What a name in a folder stands for."""

    inode: int
    key: int
    original: str | None = None
    """If the name had to be changed."""
    stream: str | None = None
    is_deleted: bool = False


class File(NamedTuple):
    """A file, a named stream, a link or a folder."""

    volume: str
    name: Name
    mode: int
    links: int
    times: Times
    folder: int | None
    target: str | None
    size: int
    unit: int
    """The bytes that are compressed together; 0 for a file that is not."""
    extents: Sequence[Extent] | None
    streams: dict[str, list[int]]


@dataclass
class Listing:
    """The names of a folder, all of them unless there is a `problem`."""

    names: dict[str, Name] = field(default_factory=dict)
    problem: Problem | None = None
    time: float = field(default_factory=time.monotonic)
    _waiting: list[tuple[str, Name]] = field(default_factory=list)

    def add(self, original: str, name: Name) -> None:
        """A name that is safe and the first of its kind stays as it is."""
        if safe_name(original) == original and original not in self.names:
            self.names[original] = name
        else:
            self._waiting.append((original, name))

    def finished(self) -> "Listing":
        for original, name in self._waiting:
            safe = chosen = safe_name(original)
            number = 0
            while chosen in self.names:
                chosen = marked(safe, f"{name.inode}-{number}" if number else str(name.inode))
                number = len(self.names) if not number else number + 1
            self.names[chosen] = name._replace(original=original)
        self._waiting = []
        return self


class Catalog:
    """It keeps nothing but the volumes. Any thread may call anything."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._worker = Worker(view.size, view_feed(view))
        self.volumes: dict[str, Volume] = {}
        self.problem: Problem | None = None
        """Why volumes may be missing."""
        self.refresh()

    def refresh(self) -> None:
        found: list[Volume] = []

        def take(row: Any) -> None:
            name, kind, place, root, is_layer, problem = row
            size, extents = (int(place[0]), self._checked(place[1])) if place else (None, ())
            top = (int(root[0]), int(root[1])) if root else None
            about = size, extents, top, bool(is_layer), Problem.of(problem)
            found.append(Volume("", str(name), str(kind), *about))

        _, problem = self._worker.ask([Word.VOLUMES], take)
        listing = Listing()
        for number, volume in enumerate(found):
            listing.add(volume.identity[:200], Name(number, number))
        names = listing.finished().names.items()
        self.volumes = {safe: replace(found[name.key], name=safe) for safe, name in names}
        self.problem = problem

    def _checked(self, rows: Any) -> list[Extent]:
        extents, size = [(int(a), int(b), int(n)) for a, b, n in rows], self._view.size
        if not all(offset >= 0 <= n and 0 <= at <= size - n for offset, at, n in extents):
            raise ValueError
        return extents

    def root(self, volume: Volume) -> File:
        if volume.root is None:
            raise Failure(volume.problem or Problem("it holds no file system"))
        return self.file(volume.identity, Name(*volume.root))

    def file(self, volume: str, name: Name) -> File:
        if isinstance(found := self.files(volume, [name])[0], Problem):
            raise Failure(found)
        return found

    def files(self, volume: str, names: Sequence[Name]) -> list[File | Problem]:
        """One file that the parser fails on costs no other."""
        found: list[File | Problem] = []
        question = [Word.NODES, volume, [name.key for name in names]]
        _, problem = self._worker.ask(
            question, lambda row: found.append(self._file(volume, names[len(found)], row))
        )
        if len(found) == len(names):
            return found
        if len(names) == 1:
            return [problem or Problem("the parser gave no answer")]
        half = len(names) // 2
        return self.files(volume, names[:half]) + self.files(volume, names[half:])

    def _file(self, volume: str, name: Name, row: Any) -> File | Problem:
        if problem := Problem.of(row[0]):
            return problem
        _, mode, links, times, folder, target, size, unit, extents, streams = row
        if name.stream is not None:
            (size, unit), mode, folder, target, extents = (
                streams[name.stream],
                stat.S_IFREG,
                None,
                None,
                None,
            )
        if not (0 <= size <= _LARGEST_FILE and 0 <= unit <= _LARGEST_UNIT):
            return Problem("its size makes no sense")
        places = None if extents is None else self._checked(extents)
        return File(
            volume, name, mode, links, tuple(times), folder, target, size, unit, places, streams
        )

    def described(
        self, volume: str, listing: Listing
    ) -> Iterator[tuple[str, Name, File | Problem]]:
        names = iter(listing.names.items())
        while batch := list(islice(names, BATCH)):
            files = self.files(volume, [name for _, name in batch])
            yield from ((*pair, file) for pair, file in zip(batch, files, strict=True))

    def _names(self, folder: File, deleted: bool, keep: Callable[[bool], bool]) -> Listing:
        listing = Listing()

        def take(row: Any) -> None:
            if keep(bool(row[3])):
                listing.add(str(row[0]), Name(int(row[1]), int(row[2]), is_deleted=deleted))

        listing.problem = self._worker.ask(
            [Word.NAMES, folder.volume, folder.folder, deleted], take
        )[1]
        return listing.finished()

    def listing(self, folder: File, area: Area, above: Sequence[int | None]) -> Listing:
        """`above` are the folders that lead to this one."""
        if folder.folder in above:
            return Listing(problem=Problem("it lies within itself"))
        if area is Area.SYSTEM:
            return self._names(folder, False, lambda is_internal: is_internal or bool(above))
        live = Listing() if folder.name.is_deleted else self._names(folder, False, lambda i: not i)
        if area is Area.FILES:
            return live
        listing = Listing(problem=live.problem)
        for safe, name, file in chain(
            self._own(folder, above), self.described(folder.volume, live)
        ):
            if isinstance(file, Problem):
                listing.problem = listing.problem or file
                continue
            if file.folder is not None and safe:
                listing.add(safe, name)
            for stream in file.streams if area is Area.STREAMS else ():
                listing.add(f"{safe}:{stream}", name._replace(stream=stream))
        if area is Area.DELETED:
            gone = self._names(folder, True, lambda _: True)
            listing.problem = listing.problem or gone.problem
            for safe, name in gone.names.items():
                listing.add(safe, name)
        return listing.finished()

    def _own(self, folder: File, above: Sequence[int | None]) -> list[tuple[str, Name, File]]:
        """The top folder has no parent to show its streams."""
        return [] if above else [("", folder.name, folder)]

    def extents(self, file: File) -> Sequence[Extent]:
        """Where it lies in the image."""
        if file.extents is not None:
            return file.extents
        extents: list[Extent] = []
        question = [Word.EXTENTS, file.volume, file.name.key, file.name.stream]
        _, problem = self._worker.ask(question, lambda row: extents.extend(self._checked([row])))
        if problem:
            raise Failure(problem)
        return extents

    def unit(self, file: File, number: int) -> bytes:
        """A unit of a compressed file."""
        question = [Word.DECODE, file.volume, file.name.key, file.name.stream, number]
        data, problem = self._worker.ask(question, bool)
        if problem or len(data) != min(file.unit, file.size - number * file.unit):
            raise Failure(problem or Problem("its compressed data is broken"))
        return data

    def close(self) -> None:
        self._worker.close()


def pieces_of(
    extents: Sequence[Extent], start: int, stop: int
) -> Iterator[tuple[int, int | None, int]]:
    """Covers the range: a position in the file, that in the image or None for a hole, a length."""
    for offset, at, length in locate(extents, start, stop):
        if start < offset:
            yield start, None, offset - start
        yield offset, at, length
        start = offset + length
    if start < stop:
        yield start, None, stop - start
