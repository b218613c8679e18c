"""Puts the C read callback of the cache, and ctypes callbacks, into mfusepy's table of operations.

A hit in the cache of proven blocks is then served without entering Python. mfusepy has no way to
take a C callback: it builds libfuse's table in `FUSE.__init__`, and hands it to its module global
`fuse_main_real`. So that global is wrapped while the mount runs. This is the only place that
depends on it, and tests/mount/test_native_read.py fails if mfusepy changes it.
"""

import ctypes
import errno
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from gffs.kernels import Cache

OnMiss = Callable[[int, int, memoryview], int]
"""Takes the file handle, the offset and the buffer, and returns the count of bytes."""

_READ = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int64, ctypes.c_void_p
)
_WRITABLE = 0x200  # PyBUF_WRITE
_memory = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)


@contextmanager
def native_read(mfusepy: Any, cache: Cache, path: str, on_miss: OnMiss) -> Iterator[None]:
    """Within this, a mount reads `path` from `cache`; all other reads go to `on_miss`."""
    fuse_main, file_info = mfusepy.fuse_main_real, mfusepy.fuse_file_info

    def miss(_: int, buffer: int, size: int, offset: int, info: int) -> int:
        try:
            out = _memory(buffer, size, _WRITABLE)
            return on_miss(file_info.from_address(info).fh, offset, out)
        except BaseException:  # or ctypes would return garbage, which counts as good bytes
            return -errno.EIO

    callback = _READ(miss)

    def main_with_read(count: int, words: Any, table: Any, *rest: object) -> Any:
        read = cache.bind(os.fsencode(path), ctypes.cast(callback, ctypes.c_void_p).value or 0)
        table.contents.read = type(table.contents.read)(read)
        return fuse_main(count, words, table, *rest)

    mfusepy.fuse_main_real = main_with_read
    try:
        yield
    finally:
        mfusepy.fuse_main_real = fuse_main


@contextmanager
def direct_callbacks(mfusepy: Any, callbacks: Mapping[str, Any]) -> Iterator[None]:
    """Within this, libfuse calls these ctypes functions for the operations that they are under."""
    fuse_main = mfusepy.fuse_main_real

    def main_with_callbacks(count: int, words: Any, table: Any, *rest: object) -> Any:
        for name, callback in callbacks.items():
            prototype = type(getattr(table.contents, name))
            setattr(table.contents, name, ctypes.cast(callback, prototype))
        return fuse_main(count, words, table, *rest)

    mfusepy.fuse_main_real = main_with_callbacks
    try:
        yield
    finally:
        mfusepy.fuse_main_real = fuse_main
