"""The files and folders of a volume, in the manner of `pathlib`."""

import errno
import io
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import partial, total_ordering
from pathlib import PurePosixPath
from typing import Literal, TextIO, overload

from gffs.audit.access import Reader
from gffs.errors import InputError, os_error
from gffs.library.reader import ProvenReader
from gffs.mount.files import FileTrees

_MOST_LINKS = 40
_ABSENT = errno.ENOENT, errno.ENOTDIR, errno.ELOOP
_NO_READER = Reader(0, 0, None)  # only the log of a mount asks who reads


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise OSError(errno.EIO, str(error), name) from error
    except OSError as error:
        raise OSError(error.errno, error.strerror, name) from None


def open_reader(trees: Callable[[], FileTrees], path: str, name: str) -> ProvenReader:
    """`path` is one of a mount, and `trees` raises once the image is closed."""
    with _naming(name):
        file = trees().open(path)

    def fill(offset: int, out: memoryview) -> None:
        trees()
        with _naming(name):
            file.read(offset, out, lambda: _NO_READER)

    return ProvenReader(name, file.size, fill)


@total_ordering
class EvidencePath:
    """A read-only path within one volume. It is no `os.PathLike`, since it is on no disk.

    What rests on a quarantined sector raises OSError(EIO). So does the question whether a name
    exists, in a folder that has lost names. Links are followed, and never out of the volume.
    """

    def __init__(
        self, trees: Callable[[str], FileTrees], volume: str, path: PurePosixPath | None = None
    ) -> None:
        self._trees_of, self._volume = trees, volume
        self._path = path or PurePosixPath("/")

    def __str__(self) -> str:
        return str(self._path)

    def __repr__(self) -> str:
        return f"EvidencePath({self._volume!r}, {str(self)!r})"

    def __hash__(self) -> int:
        return hash((self._volume, self._path))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EvidencePath) and vars(self) == vars(other)

    def __lt__(self, other: "EvidencePath") -> bool:
        return (self._volume, self._path) < (other._volume, other._path)

    def _at(self, path: PurePosixPath) -> "EvidencePath":
        return EvidencePath(self._trees_of, self._volume, path)

    def joinpath(self, *names: str | os.PathLike[str]) -> "EvidencePath":
        return self._at(self._path.joinpath(*names))

    def __truediv__(self, name: str | os.PathLike[str]) -> "EvidencePath":
        return self.joinpath(name)

    def relative_to(self, other: "EvidencePath | str") -> PurePosixPath:
        return self._path.relative_to(str(other))

    @property
    def parent(self) -> "EvidencePath":
        return self._at(self._path.parent)

    @property
    def parts(self) -> tuple[str, ...]:
        return self._path.parts

    @property
    def name(self) -> str:
        return self._path.name

    @property
    def stem(self) -> str:
        return self._path.stem

    @property
    def suffix(self) -> str:
        return self._path.suffix

    @property
    def _trees(self) -> FileTrees:
        return self._trees_of(self._volume)

    def _in_mount(self, follow: bool = True) -> str:
        """Its path in a mount, with no link on the way. `follow` is about the last name."""
        trees, top, links = self._trees, f"/files/{self._volume}", 0
        path, waiting = top, list(reversed(self.parts[1:]))
        while waiting:
            if (name := waiting.pop()) == "..":
                path = path if path == top else path.rpartition("/")[0]
            elif trees.file(f"{path}/{name}").target is None or not (follow or waiting):
                path = f"{path}/{name}"
            elif (links := links + 1) > _MOST_LINKS:
                raise os_error(errno.ELOOP)
            else:
                waiting += reversed(PurePosixPath(trees.link(f"{path}/{name}")).parts)
        return path

    def resolve(self) -> "EvidencePath":
        with _naming(str(self)):
            return self._at(PurePosixPath("/", *self._in_mount().split("/")[3:]))

    def readlink(self) -> PurePosixPath:
        """As in a mount: relative, and within the volume."""
        with _naming(str(self)):
            return PurePosixPath(self._trees.link(self._in_mount(follow=False)))

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        """As in a mount, but `st_ino` is the file system's own number."""
        with _naming(str(self)):
            path = self._in_mount(follow_symlinks)
            inode, found = self._trees.file(path).name.inode, self._trees.attributes(path)
        times = {name: found[name] for name in ("st_atime", "st_mtime", "st_ctime")}
        fields = found["st_mode"], inode, 0, found.get("st_nlink", 1), 0, 0, found.get("st_size", 0)
        exact: dict[str, float] = {name: time / 10**9 for name, time in times.items()}
        exact |= {f"{name}_ns": time for name, time in times.items()}
        return os.stat_result((*fields, *(time // 10**9 for time in times.values())), exact)

    def lstat(self) -> os.stat_result:
        return self.stat(follow_symlinks=False)

    def _type(self, follow: bool = True) -> int | None:
        try:
            return stat.S_IFMT(self.stat(follow_symlinks=follow).st_mode)
        except OSError as error:
            if error.errno not in _ABSENT:
                raise
            return None

    def exists(self) -> bool:
        return self._type() is not None

    def is_dir(self) -> bool:
        return self._type() == stat.S_IFDIR

    def is_file(self) -> bool:
        return self._type() == stat.S_IFREG

    def is_symlink(self) -> bool:
        return self._type(follow=False) == stat.S_IFLNK

    def iterdir(self) -> Iterator["EvidencePath"]:
        """A folder that has lost names gives those that are left, and then OSError(EIO)."""
        with _naming(str(self)):
            names, is_whole = self._trees.names(self._in_mount())
        yield from map(self.joinpath, names)
        if not is_whole:
            raise OSError(errno.EIO, "some of its names cannot be read", str(self))

    def walk(
        self, top_down: bool = True, on_error: Callable[[OSError], object] | None = None
    ) -> Iterator[tuple["EvidencePath", list[str], list[str]]]:
        """As `pathlib.Path.walk`, but no loss goes untold: without `on_error`, the first error is
        raised at the end, after all that could be read. A name of unknown type counts as a file."""
        errors: list[OSError] = []
        waiting: list[EvidencePath | tuple[EvidencePath, list[str], list[str]]] = [self]
        while waiting:
            if not isinstance(folder := waiting.pop(), EvidencePath):
                yield folder
                continue
            folders, files = folder._sorted_out(on_error or errors.append)
            if top_down:
                yield folder, folders, files
            else:
                waiting.append((folder, folders, files))
            waiting += map(folder.joinpath, reversed(folders))
        if errors:
            raise errors[0]

    def _sorted_out(self, on_error: Callable[[OSError], object]) -> tuple[list[str], list[str]]:
        children: list[EvidencePath] = []
        try:
            for child in self.iterdir():
                children.append(child)
        except OSError as error:
            on_error(error)
        folders, files = list[str](), list[str]()
        for child in children:
            try:
                is_folder = child._type(follow=False) == stat.S_IFDIR
            except OSError as error:
                on_error(error)
                is_folder = False
            (folders if is_folder else files).append(child.name)
        return folders, files

    def glob(self, pattern: str) -> Iterator["EvidencePath"]:
        """Letter case counts. `**` stands for any folders, and follows no link."""
        first, _, rest = pattern.partition("/")
        if first == "**":
            found: Iterator[EvidencePath] = (folder for folder, _, _ in self.walk())
        else:
            found = (each for each in self.iterdir() if fnmatchcase(each.name, first))
        for each in found:
            if not rest:
                yield each
            elif each.is_dir():
                yield from each.glob(rest)

    def rglob(self, pattern: str) -> Iterator["EvidencePath"]:
        for folder, folders, files in self.walk():
            found = map(folder.joinpath, folders + files)
            yield from (each for each in found if each.relative_to(self).match(pattern))

    @overload
    def open(self, mode: Literal["rb"]) -> ProvenReader: ...
    @overload
    def open(
        self, mode: Literal["r", "rt"] = "r", encoding: str | None = None, errors: str | None = None
    ) -> TextIO: ...
    def open(
        self, mode: str = "r", encoding: str | None = None, errors: str | None = None
    ) -> TextIO | ProvenReader:
        """In binary mode it is unbuffered, so that an error is exact to the sector."""
        if set(mode) - set("rbt"):
            raise OSError(errno.EROFS, "evidence is never written", str(self))
        with _naming(str(self)):
            if self._trees.file(path := self._in_mount()).folder is not None:
                raise os_error(errno.EISDIR)
        reader = open_reader(partial(self._trees_of, self._volume), path, str(self))
        if "b" in mode:
            return reader
        return io.TextIOWrapper(io.BufferedReader(reader), encoding or "utf-8", errors)

    def read_bytes(self) -> bytes:
        with self.open("rb") as file:
            return file.read()

    def read_text(self, encoding: str | None = None, errors: str | None = None) -> str:
        with self.open("r", encoding, errors) as file:
            return file.read()
