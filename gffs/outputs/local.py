"""A new local file, which gets its name only once it is complete."""

import errno
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Self

import numpy as np
from numpy.typing import NDArray

from gffs.errors import InputError, cause, raise_if_shortage
from gffs.outputs.room import has_holes, require_length, require_room
from gffs.sources.local.standard_streams import reserve_standard_streams
from gffs.sources.locations import shown

_FLUSH_EVERY = 32 << 20
_PAGE = 4096


def name_taken(name: str) -> InputError:
    return InputError(f"{name}: it exists; choose another name, or replace it with --force")


class Output:
    """Write, then `commit`. Leaving the `with` block in any other way leaves nothing behind.

    Where the file system allows, the file has no name at all until then, so that even `kill -9`
    leaves no trace.
    """

    def __init__(self, target: str, force: bool, mode: int = 0o666) -> None:
        self.name = shown(target)
        self.size = 0
        self._target = target
        self._force = force
        self._flushed = 0
        self.reserved = 0
        with self._reporting():
            self._file = self._create(mode)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise_if_shortage(error, self.name)
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = "free some space or write elsewhere" if full else "check the folder"
            raise InputError(f"{self.name}: cannot write it: {cause(error)}; {remedy}") from error

    def _create(self, mode: int) -> IO[bytes]:
        reserve_standard_streams()
        with suppress(FileNotFoundError):  # a name that is too long should fail now, not at the end
            os.lstat(self._target)
        self._folder = os.path.dirname(self._target) or "."
        self._draft = os.path.join(self._folder, f".gffs-{secrets.token_hex(8)}.part")
        try:
            fd = os.open(self._folder, os.O_TMPFILE | os.O_RDWR, mode)
            self._unnamed = True
        except OSError:
            fd = os.open(self._draft, os.O_CREAT | os.O_EXCL | os.O_RDWR, mode)
            self._unnamed = False
        return open(fd, "r+b")

    def fileno(self) -> int:
        return self._file.fileno()

    def reserve(self, size: int, data_bytes: Callable[[], int] | None = None) -> None:
        """Raises unless a file of `size` fits. A sparse one may need only its `data_bytes`."""
        with self._reporting():
            require_length(self.name, self.fileno(), size)
            free = os.fstatvfs(self.fileno())
            if data_bytes and size > free.f_bavail * free.f_frsize and has_holes(self._folder):
                size = data_bytes()
            require_room(self.name, self.fileno(), size)
        self.reserved = size

    def write_sparse(self, data: NDArray[np.uint8]) -> None:
        """Like `write`, but whole pages of zeros become holes."""
        head = min(-self.size % _PAGE, len(data))
        stop = head + (len(data) - head) // _PAGE * _PAGE
        used = data[head:stop].view(np.uint64).reshape(-1, _PAGE // 8).max(axis=1, initial=0) != 0
        edges = np.flatnonzero(np.diff(used, prepend=True, append=True)) * _PAGE + head
        done = 0
        for start, end in edges.reshape(-1, 2).tolist():
            self.write(data[done:start].data)
            self.skip(end - start)
            done = end
        self.write(data[done:].data)

    def skip(self, length: int) -> None:
        """Appends zeros, as a hole where the file system has those."""
        with self._reporting():
            self.size = self._file.seek(self.size + length)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        with self._reporting():
            self.size += self._file.write(data)
            if self.size - self._flushed >= _FLUSH_EVERY:
                self._start_writeback()

    def _start_writeback(self) -> None:
        """Has the disk work while we compute, so that the final sync finds little to do."""
        length = self.size - self._flushed
        os.posix_fadvise(self._file.fileno(), self._flushed, length, os.POSIX_FADV_DONTNEED)
        self._flushed = self.size

    def overwrite(self, offset: int, data: bytes) -> None:
        with self._reporting():
            self._file.seek(offset)
            self._file.write(data)
            self._file.seek(self.size)

    def sync(self) -> None:
        if self._file.closed:  # it was set aside
            return
        with self._reporting():
            self._file.flush()
            if os.fstat(self.fileno()).st_size < self.size:  # it ends in a hole
                self._file.truncate(self.size)
            os.fsync(self._file.fileno())

    def set_aside(self) -> None:
        """Gives up the descriptor of a complete file, which waits under a hidden name."""
        self.sync()
        with self._reporting():
            self._name_draft()
            self._file.close()

    def _name_draft(self) -> None:
        if self._unnamed:
            folder = os.open(self._folder, os.O_PATH)
            try:  # a dir_fd is what makes Python follow the link in /proc
                unnamed = f"/proc/self/fd/{self._file.fileno()}"
                os.link(unnamed, os.path.basename(self._draft), dst_dir_fd=folder)
            finally:
                os.close(folder)
            self._unnamed = False

    def has_its_name(self) -> bool:
        """Asks the folder, since an interrupt may have cut `publish` short at any point."""
        if self._unnamed or not os.path.lexists(self._target):
            return False
        return not os.path.lexists(self._draft) or os.path.samefile(self._draft, self._target)

    def publish(self) -> None:
        with self._reporting():
            self._name_draft()
            self._rename()
        with suppress(OSError):  # not every file system can sync a folder
            folder = os.open(self._folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _rename(self) -> None:
        if not self._force:
            try:
                os.link(self._draft, self._target)  # unlike rename, this never replaces
                return
            except OSError:  # the name is taken, or the file system has no links
                if os.path.lexists(self._target):
                    raise name_taken(self.name) from None
        os.replace(self._draft, self._target)

    def commit(self) -> None:
        self.sync()
        self.publish()

    def withdraw(self) -> None:
        """Takes back a published file whose siblings could not be published."""
        with suppress(OSError):
            os.unlink(self._target)

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            os.unlink(self._draft)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
