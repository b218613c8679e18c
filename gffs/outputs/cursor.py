"""Moves through a tree of folders by descriptor, so that no path is ever too long or too deep."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import closing, suppress

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


def encoded(name: str) -> bytes:
    """Names in a tree are UTF-8, whatever the locale."""
    return name.encode(errors="surrogateescape")


def names_in(folder: int) -> list[str]:
    return sorted(os.fsencode(name).decode(errors="surrogateescape") for name in os.listdir(folder))


class Cursor:
    """A position in the tree below a folder. It holds one descriptor, and follows no link.

    A path is relative to that folder, with `/` between its names.
    """

    def __init__(self, root: int) -> None:
        self._fd = os.dup(root)
        self._names: list[str] = []
        self._above: list[os.stat_result] = []
        self._path: str | None = ""

    def enter(self, path: str) -> int:
        """The descriptor of a folder, which is valid until the cursor moves again."""
        if path == self._path:
            return self._fd
        wanted, shared = path.split("/") if path else [], 0
        for name, other in zip(self._names, wanted, strict=False):
            if name != other:
                break
            shared += 1
        self._path = None
        while len(self._names) > shared:
            self._ascend()
        for name in wanted[shared:]:
            self._descend(name)
        self._path = path
        return self._fd

    def beside(self, path: str) -> tuple[int, bytes]:
        """The folder that holds `path`, and the name in it: what calls with a `dir_fd` take."""
        parent, _, name = path.rpartition("/")
        return self.enter(parent), encoded(name)

    def status(self, path: str) -> os.stat_result:
        folder, name = self.beside(path)
        return os.lstat(name, dir_fd=folder)

    def _descend(self, name: str) -> None:
        here = os.fstat(self._fd)
        self._move(os.open(encoded(name), _FOLDER, dir_fd=self._fd))
        self._names.append(name)
        self._above.append(here)

    def _ascend(self) -> None:
        parent = os.open("..", _FOLDER, dir_fd=self._fd)
        if not os.path.samestat(os.fstat(parent), self._above[-1]):
            os.close(parent)
            raise OSError(errno.ESTALE, "a folder in it was moved meanwhile")
        self._move(parent)
        del self._names[-1], self._above[-1]

    def _move(self, fd: int) -> None:
        left, self._fd = self._fd, fd
        os.close(left)

    def walk(self, top: str) -> Iterator[tuple[str, os.stat_result]]:
        """`top` and all below it, each folder before it is entered. The caller may move on."""
        waiting = [top]
        while waiting:
            path = waiting.pop()
            status = self.status(path)
            yield path, status
            if stat.S_ISDIR(status.st_mode):
                waiting += [f"{path}/{name}" for name in names_in(self.enter(path))]

    def close(self) -> None:
        os.close(self._fd)


def remove_tree(root: int, top: str) -> None:
    """Removes a folder and what is in it, but nothing of another file system."""
    device, folders = os.fstat(root).st_dev, []
    with closing(Cursor(root)) as cursor:
        for path, status in cursor.walk(top):
            parent, name = cursor.beside(path)
            if not stat.S_ISDIR(status.st_mode):
                os.unlink(name, dir_fd=parent)
                continue
            if status.st_dev != device:
                raise OSError(errno.EBUSY, "something is mounted in it")
            if status.st_mode & stat.S_IRWXU != stat.S_IRWXU:
                with suppress(OSError):
                    os.chmod(name, stat.S_IRWXU, dir_fd=parent)
            folders.append(path)
        for path in reversed(folders):
            parent, name = cursor.beside(path)
            os.rmdir(name, dir_fd=parent)
