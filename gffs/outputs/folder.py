"""A tree of files that appears whole, and replaces only what an earlier manifest lists."""

import ctypes
import errno
import fcntl
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import IO, Protocol, Self

from gffs.errors import InputError, cause, raise_if_shortage, warn
from gffs.outputs.cursor import Cursor, names_in
from gffs.outputs.draft import Draft, is_taken
from gffs.outputs.inputs import refuse_input, within
from gffs.outputs.room import require_room
from gffs.sources.locations import shown
from gffs.sources.urls import local_path

_ELSEWHERE = "name a new or an empty folder"


class Manifest(Protocol):
    """What an earlier run says that it wrote. It lists files and links, but no folders."""

    def lists(self, path: str, is_link: bool) -> bool: ...

    def lists_below(self, top: str) -> bool:
        """Whether it lists anything in this folder of the root."""


ReadManifest = Callable[[IO[str]], Manifest]
"""Raises ValueError for a file that gffs did not write."""


class OutputFolder:
    """Write through `cursor`, then `commit`. Leaving the `with` block otherwise changes nothing.

    `manifest` names the file that vouches for the rest. With `force`, each folder of the root in
    which an earlier manifest lists something is replaced. One that also holds anything else is
    refused, and whatever else lies in the root stays.
    """

    def __init__(
        self, target: str, inputs: Sequence[str], force: bool, manifest: str, read: ReadManifest
    ) -> None:
        if not (path := local_path(target)):
            raise InputError(
                f"{shown(target) or 'the output'}: files go to a local folder; name one"
            )
        self.name, self._force, self._manifest, self._read = target, force, manifest, read
        is_new = not os.path.lexists(path)
        refuse_input(path.rstrip("/") if is_new else os.path.join(path, manifest), inputs)
        with self.reporting(), ExitStack() as stack:
            self._lock(path, stack)
            if names_in(self._root) and (inner := within(path, inputs)):
                raise InputError(f"{target}: it holds the input {inner}; name another folder")
            for abandoned in Draft.all_in(self._root, manifest):
                if self._clear(abandoned):
                    self._force = True  # the run was killed before it had put this in place
            self._earlier(())
            self._draft = Draft(self._root, manifest)
            stack.callback(self._clear_own)
            self._new = self._draft.create()
            stack.callback(os.close, self._new)
            self.cursor = stack.enter_context(closing(Cursor(self._new)))
            self._resources = stack.pop_all()

    @contextmanager
    def reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise_if_shortage(error, self.name)
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            remedy = "free some space or write elsewhere" if is_full else "check the folder"
            raise InputError(
                f"{self.name}: cannot write there: {cause(error)}; {remedy}"
            ) from error

    def _lock(self, path: str, stack: ExitStack) -> None:
        """The kernel drops the lock with its process, so any draft found under it is abandoned."""
        is_new = False
        with suppress(FileExistsError):
            os.mkdir(path)
            is_new = True
        self._root = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        stack.callback(os.close, self._root)
        try:
            fcntl.flock(self._root, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{self.name}: another process is writing there; wait for it, or {_ELSEWHERE}"
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EBADF):
                raise
        if is_new:
            stack.callback(_remove_if_empty, path)

    def _clear(self, draft: Draft) -> bool:
        """Returns what `Draft.settle` does. A draft that cannot be removed is in nobody's way."""
        is_completed = draft.settle()
        try:
            draft.remove()
        except OSError as error:
            warn(f"{self._shown(draft.name)}: cannot remove it: {cause(error)}; delete it")
        return is_completed

    def _clear_own(self) -> None:
        try:
            if is_taken(self._root, self._draft.name):
                self._clear(self._draft)
        except OSError as error:
            warn(f"{self._shown(self._draft.name)} is left for the next run: {cause(error)}")

    def _shown(self, path: str) -> str:
        return os.path.join(self.name, path)

    def _earlier_manifest(self, cursor: Cursor) -> Manifest:
        not_ours = InputError(
            f"{self._shown(self._manifest)}: it is no manifest that gffs wrote; {_ELSEWHERE}"
        )
        if not stat.S_ISREG(cursor.status(self._manifest).st_mode):
            raise not_ours
        fd = os.open(self._manifest, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=self._root)
        with open(fd, encoding="utf-8", newline="") as file:
            try:
                return self._read(file)
            except ValueError:
                raise not_ours from None

    def _earlier(self, needed: Sequence[str]) -> tuple[list[str], list[str]]:
        """The names in the root that must make way, and the folders in those that were made by
        hand. `needed` are the names of the new tree. Raises if anything would be harmed."""
        drafts = {draft.name for draft in Draft.all_in(self._root, self._manifest)}
        held = [name for name in names_in(self._root) if name not in drafts]
        if not held:
            return [], []
        if self._manifest not in held:
            if needed and not any(is_taken(self._root, name) for name in needed):
                return [], []  # these came while the tree was written
            raise InputError(f"{self.name}: it is not empty; {_ELSEWHERE}")
        with closing(Cursor(self._root)) as cursor:
            manifest = self._earlier_manifest(cursor)
            if not self._force:
                raise InputError(f"{self.name}: it is not empty; replace it with --force")
            held.remove(self._manifest)
            tops = [name for name in held if name in needed or manifest.lists_below(name)]
            by_hand = [path for top in tops for path in self._survey(cursor, top, manifest)]
        return [self._manifest, *tops], by_hand

    def _survey(self, cursor: Cursor, top: str, manifest: Manifest) -> Iterator[str]:
        """Raises for anything but folders and what is listed. Yields the folders made by hand."""
        device = os.fstat(self._root).st_dev
        for path, status in cursor.walk(top):
            kind = stat.S_IFMT(status.st_mode)
            if kind == stat.S_IFDIR and status.st_dev == device:
                # Setting a folder's times, as gffs does, makes these two differ.
                if status.st_mtime_ns == status.st_ctime_ns and not names_in(cursor.enter(path)):
                    yield path
            elif kind not in (stat.S_IFREG, stat.S_IFLNK) or not manifest.lists(
                path, kind == stat.S_IFLNK
            ):
                raise InputError(
                    f"{self._shown(path)}: {self._manifest} does not list it, so it is never "
                    f"replaced; move it out of {self._shown(top)}, or {_ELSEWHERE}"
                )

    def reserve(self, most: int, needed: Callable[[], int]) -> None:
        """`needed` is asked only if there is less room than `most`."""
        room = os.fstatvfs(self._new)
        if room.f_bavail * room.f_frsize < most:
            require_room(self.name, self._new, needed())

    def _keep_folder(self, path: str) -> None:
        """Makes an empty folder again in the new tree, unless a file there has taken its place."""
        names = path.split("/")
        with suppress(NotADirectoryError):
            for depth in range(1, len(names) + 1):
                parent, name = self.cursor.beside("/".join(names[:depth]))
                with suppress(FileExistsError):
                    os.mkdir(name, dir_fd=parent)

    def commit(self) -> None:
        with self.reporting():
            if ctypes.CDLL(None, use_errno=True).syncfs(self._new):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
            earlier, by_hand = self._earlier(names_in(self._new))
            for path in by_hand:
                self._keep_folder(path)
            self._draft.replace(earlier)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()


def _remove_if_empty(path: str) -> None:
    with suppress(OSError):
        os.rmdir(path)
