"""A directory tree, local or behind a URL. A path in a tree is relative and never quoted."""

import os
import stat
from contextlib import suppress
from urllib.parse import quote, unquote_to_bytes

from gffs.errors import InputError, cause
from gffs.sources.local.raw import cannot_open, is_outage, open_read_only
from gffs.sources.locations import shown, split_query
from gffs.sources.urls import is_web, local_path
from gffs.sources.walk import Entry, EntryKind, walk


def canonical(location: str) -> str:
    """The path with its folder resolved. A symbolic link in the last part is not followed."""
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

    def _quoted(self, path: str) -> str:
        return quote(os.fsencode(path)) if is_web(self.root) else path

    def location(self, path: str) -> str:
        """The path or URL to open, with the query of the root, which may hold a token."""
        return self._top + self._quoted(path) + self._query

    def shown(self, path: str) -> str:
        """The location without credentials, for a report."""
        return shown(self._top) + self._quoted(path)

    def path_of(self, other: "Tree") -> str | None:
        """Where another tree's root lies in this one: `a/b/`, empty if they are one, else None."""
        mine, theirs = (canonical(shown(tree._top)) for tree in (self, other))
        if not theirs.startswith(mine):
            return None
        return unquoted(theirs.removeprefix(mine), self.root)

    def entries(self) -> list[Entry]:
        """Everything in it, in order. Raises if the root itself cannot be listed."""
        if self._local is not None:
            found = walk(self._local_folder, self._local_root_is_online)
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

    def _local_root_is_online(self) -> bool:
        try:
            os.close(open_read_only(f"{self._local}", os.O_NONBLOCK))
        except OSError as error:
            return not is_outage(error)
        return True


def unquoted(quoted: str, root: str) -> str:
    """Undoes the percent-encoding of a path under `root`, if that is a web address."""
    return os.fsdecode(unquote_to_bytes(os.fsencode(quoted))) if is_web(root) else quoted


def _kind(entry: os.DirEntry[str]) -> EntryKind:
    """An entry whose stat fails counts as a file, so that opening it reports the error."""
    with suppress(OSError):
        if entry.is_dir():
            return EntryKind.FOLDER_LINK if entry.is_symlink() else EntryKind.FOLDER
        if not (entry.is_file() or stat.S_ISBLK(entry.stat().st_mode)):
            return EntryKind.SPECIAL
    return EntryKind.FILE
