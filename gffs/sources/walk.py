"""The entries of a directory tree, and the walk that lists them one folder at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum

from gffs.errors import InputError


class EntryKind(Enum):
    FILE = "file"
    FOLDER = "folder"
    FOLDER_LINK = "link to a folder"
    SPECIAL = "special file"
    """A pipe, a socket or a character device."""


@dataclass(frozen=True)
class Entry:
    """One name in a tree. A folder with a `problem` could not be listed."""

    path: str
    kind: EntryKind
    problem: str | None = None


def walk(listed: Callable[[str], list[Entry]], is_online: Callable[[], bool]) -> Iterator[Entry]:
    """Lists each folder. After a failure it skips the rest, unless the root `is_online`."""
    waiting, seen, is_gone = listed(""), set[Entry](), False
    while waiting:
        if (entry := waiting.pop()) in seen:
            continue
        seen.add(entry)
        if entry.kind is EntryKind.FOLDER and is_gone:
            entry = Entry(entry.path, entry.kind, "the storage has stopped answering")
        elif entry.kind is EntryKind.FOLDER:
            try:
                waiting += listed(entry.path)
            except InputError as error:
                entry, is_gone = Entry(entry.path, entry.kind, str(error)), not is_online()
        yield entry
