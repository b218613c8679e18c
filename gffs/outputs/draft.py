"""The hidden folder in which a tree of files is written, and from which it is moved into place.

What lies in it tells how far its run has come, so that any later run can settle it:

| It holds | State | To settle it |
|---|---|---|
| `new` | The tree is being written | Nothing |
| `new`, `leaving` | The earlier tree is being moved into `leaving` | Move that back |
| `new`, `left` | That is in `left`; the new tree is whole, and moving in | Move the rest in |

The manifest is the first to leave and the last to arrive, so it never stands beside half a tree.
"""

import errno
import os
import re
import secrets
import stat
from collections.abc import Iterable
from contextlib import closing
from typing import Self

from gffs.outputs.cursor import Cursor, encoded, names_in, remove_tree

_NAME = re.compile(r"\.gffs-[0-9a-f]{16}\.part")
_NEW, _LEAVING, _LEFT = "new", "leaving", "left"


def _fresh_name() -> str:
    return f".gffs-{secrets.token_hex(8)}.part"


class Draft:
    """A draft in the folder `root`. The caller holds the lock on that folder."""

    def __init__(self, root: int, manifest: str, name: str | None = None) -> None:
        self._root = root
        self._manifest = manifest
        self.name = name or _fresh_name()

    @classmethod
    def all_in(cls, root: int, manifest: str) -> list[Self]:
        return [
            cls(root, manifest, name)
            for name in names_in(root)
            if _NAME.fullmatch(name) and stat.S_ISDIR(os.lstat(name, dir_fd=root).st_mode)
        ]

    def create(self) -> int:
        """Returns a descriptor of the empty folder to write in."""
        os.mkdir(self.name, dir_fd=self._root)
        os.mkdir(f"{self.name}/{_NEW}", dir_fd=self._root)
        return os.open(f"{self.name}/{_NEW}", os.O_RDONLY | os.O_DIRECTORY, dir_fd=self._root)

    def replace(self, earlier: Iterable[str]) -> None:
        """Puts the new tree in the place of the `earlier` names in the root."""
        leaving = f"{self.name}/{_LEAVING}"
        os.mkdir(leaving, dir_fd=self._root)
        for name in sorted(earlier, key=lambda name: name != self._manifest):
            self._rename(name, f"{leaving}/{name}")
        self._rename(leaving, f"{self.name}/{_LEFT}")
        self._move_to_root(_NEW)
        try:
            os.fsync(self._root)
        except OSError as error:
            if error.errno != errno.EINVAL:  # not every file system can sync a folder
                raise

    def settle(self) -> bool:
        """Undoes or completes a `replace` that was cut short.

        Returns whether the tree in the root is the run's own, and is in place only now.
        """
        if self._names(_LEAVING) is not None:
            self._move_to_root(_LEAVING)
        elif (left := self._names(_LEFT)) is not None:
            return self._move_to_root(_NEW) and not left
        return False

    def remove(self) -> None:
        """Call `settle` first."""
        # A lock may not reach a run on another machine. Under a new name, what is left of the
        # draft cannot be moved into place by that run.
        name = _fresh_name()
        self._rename(self.name, name)
        self.name = name
        remove_tree(self._root, name)

    def _names(self, part: str) -> list[str] | None:
        with closing(Cursor(self._root)) as cursor:
            try:
                return names_in(cursor.enter(f"{self.name}/{part}"))
            except (FileNotFoundError, NotADirectoryError):
                return None

    def _move_to_root(self, part: str) -> bool:
        """Returns whether there was anything to move."""
        names = self._names(part) or []
        for name in sorted(names, key=lambda name: name == self._manifest):
            self._rename(f"{self.name}/{part}/{name}", name)
        return bool(names)

    def _rename(self, old: str, new: str) -> None:
        if is_taken(self._root, new):
            raise OSError(errno.EEXIST, f"{new} is in the way of {old}")
        os.rename(encoded(old), encoded(new), src_dir_fd=self._root, dst_dir_fd=self._root)


def is_taken(folder: int, name: str) -> bool:
    """The file system is asked, since it may take two spellings for one name."""
    try:
        os.lstat(encoded(name), dir_fd=folder)
    except FileNotFoundError:
        return False
    return True
