"""A read-only, seekable binary file over a positional read."""

import errno
import io
import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from gffs.errors import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


class ProvenReader(io.RawIOBase):
    """A read that touches a quarantined sector fails whole with OSError(EIO), and leaves the
    position where it was. It is unbuffered, so that this is exact to the sector."""

    def __init__(self, name: str, size: int, fill: Callable[[int, memoryview], object]) -> None:
        super().__init__()
        self._read_into = fill
        self._position = 0
        self.name = name
        self.size = size
        """In bytes, as it was sealed."""

    def pread(self, length: int, offset: int) -> bytes:
        """Reads without using the position; several threads may do so at once."""
        if length < 0 or offset < 0:
            raise OSError(errno.EINVAL, "negative length or offset", self.name)
        out = bytearray(max(0, min(length, self.size - offset)))
        self._fill(offset, memoryview(out))
        return bytes(out)

    def _fill(self, offset: int, out: memoryview) -> None:
        self._require_open()
        try:
            if out:
                self._read_into(offset, out)
        except BaseException as error:
            out[:] = bytes(len(out))  # it may hold a part of the data, or ciphertext
            if isinstance(error, InputError):
                raise OSError(errno.EIO, str(error), self.name) from error
            raise

    def _require_open(self) -> None:
        if self.closed:
            raise ValueError("I/O operation on closed file")

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        out = memoryview(buffer).cast("B")[: max(0, self.size - self._position)]
        self._fill(self._position, out)
        self._position += len(out)
        return len(out)

    def read(self, size: int | None = -1, /) -> bytes:
        data = self.pread(self.size if size is None or size < 0 else size, self._position)
        self._position += len(data)
        return data

    def readall(self) -> bytes:
        return self.read()

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._require_open()
        bases = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        if whence not in bases or bases[whence] + offset < 0:
            raise OSError(errno.EINVAL, "invalid seek", self.name)
        self._position = bases[whence] + offset
        return self._position

    def write(self, _: object, /) -> int:
        raise io.UnsupportedOperation("evidence is never written")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
