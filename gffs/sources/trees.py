"""A folder or a URL with all that lies below it. A path in a tree is relative and never quoted."""

import os
import stat
from contextlib import suppress
from urllib.parse import quote, unquote_to_bytes

from gffs.errors import InputError, cause
from gffs.sources.local.direct import read_medium
from gffs.sources.local.raw import cannot_open, is_outage, open_read_only
from gffs.sources.locations import shown, split_query
from gffs.sources.urls import is_web, local_path
from gffs.sources.walk import Entry, EntryKind, walk


def canonical(location: str) -> str:
    """One spelling for each name of a file. A link keeps its own name."""
    if (path := local_path(location)) is None:
        return location
    folder, name = os.path.split(path)
    return os.path.join(os.path.realpath(folder), name)


class Tree:
    """The folders and files under `root`."""

    def __init__(self, root: str) -> None:
        self.root = root
        self.name = shown(root)
        top, self._query = split_query(root)
        self._top = top if top.endswith("/") else top + "/"
        self._local = local_path(self._top)

    def _spelled(self, path: str) -> str:
        return quote(os.fsencode(path)) if is_web(self.root) else path

    def location(self, path: str) -> str:
        """What to open. A token in the root's query goes with it."""
        return self._top + self._spelled(path) + self._query

    def shown(self, path: str) -> str:
        """The location as it may stand in a report."""
        return shown(self._top) + self._spelled(path)

    def path_of(self, other: "Tree") -> str | None:
        """Where another tree's root lies in this one: `a/b/`, empty if they are one, else None."""
        mine, theirs = (canonical(shown(tree._top)) for tree in (self, other))
        if not theirs.startswith(mine):
            return None
        return unquoted(theirs.removeprefix(mine), self.root)

    def entries(self) -> list[Entry]:
        """Everything in it, in order. Raises if the root itself cannot be listed."""
        if self._local is not None:
            found = walk(self._local_folder, self.answers)
        else:
            from gffs.sources.remote.trees import remote_entries

            found = remote_entries(self.location)
        return sorted(found, key=lambda entry: entry.path)

    def _local_folder(self, path: str) -> list[Entry]:
        try:
            with os.scandir(f"{self.root and self._local}{path}") as found:
                return [Entry(os.path.join(path, each.name), _kind(each)) for each in found]
        except OSError as error:
            if path:
                raise InputError(cause(error)) from error
            if isinstance(error, FileNotFoundError | NotADirectoryError):
                remedy = "name a folder or a URL that holds images"
                raise InputError(f"{self.name}: no such folder; {remedy}") from error
            raise cannot_open(self.name, error) from error

    def answers(self, path: str = "") -> bool:
        """Whether the storage gives the first byte of a file, at the first attempt."""
        if self._local is None:
            from gffs.sources.remote.trees import gives_a_byte

            return gives_a_byte(self.location(path))
        try:
            fd = open_read_only(self._local + path, os.O_NONBLOCK)
        except OSError as error:
            return not (path or is_outage(error))
        try:
            return not path or read_medium(fd, 0, memoryview(bytearray(1)), 512) > 0
        except OSError:
            return False
        finally:
            os.close(fd)


def unquoted(spelled: str, root: str) -> str:
    """The path that stands as `spelled` in a location under `root`."""
    return os.fsdecode(unquote_to_bytes(os.fsencode(spelled))) if is_web(root) else spelled


def _kind(entry: os.DirEntry[str]) -> EntryKind:
    """What cannot be looked at passes for a file, and says why when it is opened."""
    with suppress(OSError):
        if entry.is_dir():
            return EntryKind.FOLDER_LINK if entry.is_symlink() else EntryKind.FOLDER
        if not (entry.is_file() or stat.S_ISBLK(entry.stat().st_mode)):
            return EntryKind.SPECIAL
    return EntryKind.FILE
