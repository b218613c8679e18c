"""Reads that bypass the page cache: O_DIRECT, or dropping the cached pages first."""

import ctypes
import errno
import mmap
import os
import stat
from contextlib import suppress

from gffs.errors import shortage_behind, unless_shortage

_PAGE = 4096
_MAPPED_AT_ONCE = 1 << 30
_IN_MEMORY = (0x01021994, 0x858458F6)  # <linux/magic.h>: tmpfs and ramfs, whose medium is the cache
_LARGEST_FOLIO = 2 << 20  # the kernel drops only the folios that lie wholly in a range


def _reopen_direct(fd: int) -> int | None:
    """The same open file with O_DIRECT, if its file system has that."""
    flags = os.O_RDONLY | os.O_DIRECT
    for extra in (os.O_NOATIME, 0):
        try:
            return os.open(f"/proc/self/fd/{fd}", flags | extra)
        except OSError as error:
            if shortage_behind(error):  # or the page cache would answer for the medium
                raise
    return None


def read_medium(fd: int, offset: int, out: memoryview, unit: int) -> int:
    """Like preadv. `unit` is the smallest read that the medium may take.

    O_DIRECT is tried first, since the kernel keeps cached pages that another process has mapped.
    """
    if (direct := _reopen_direct(fd)) is not None:
        try:
            for alignment in (unit, _PAGE):
                try:
                    return _read_aligned(direct, offset, out, alignment)
                except OSError as error:
                    if error.errno != errno.EINVAL:
                        raise
        finally:
            os.close(direct)
    _drop_cached(fd, offset, len(out))
    return os.preadv(fd, [out], offset)


def empty_cache(fd: int) -> bool:
    """Prepares a file for `read_medium`. False if some reads will still come from the cache.

    It is needed even with O_DIRECT, which some file systems take and then ignore.
    """
    if stat.S_ISREG(os.fstat(fd).st_mode):
        with suppress(OSError):
            os.fdatasync(fd)  # pages that somebody has written cannot be dropped before this
    _drop_cached(fd)
    if (direct := _reopen_direct(fd)) is not None:
        os.close(direct)
        return True
    return _is_in_memory(fd) or not _has_cached_pages(fd)


def _is_in_memory(fd: int) -> bool:
    answer = (ctypes.c_ulong * 32)()  # a struct statfs, which starts with the type
    return ctypes.CDLL(None).fstatfs(fd, answer) == 0 and answer[0] in _IN_MEMORY


def _has_cached_pages(fd: int) -> bool:
    """False also where the kernel does not tell."""
    size, mincore = os.fstat(fd).st_size, ctypes.CDLL(None).mincore
    if os.fstat(fd).st_uid != os.geteuid() and os.geteuid():  # mincore tells other users nothing
        return False
    with unless_shortage(OSError, ValueError):
        for start in range(0, size, _MAPPED_AT_ONCE):
            length = min(_MAPPED_AT_ONCE, size - start)
            pages = ctypes.create_string_buffer(-(-length // mmap.PAGESIZE))
            with mmap.mmap(fd, length, access=mmap.ACCESS_COPY, offset=start) as mapped:
                address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(mapped)))
                if mincore(address, ctypes.c_size_t(length), pages) == 0 and 1 in pages.raw:
                    return True
    return False


def _drop_cached(fd: int, offset: int = 0, length: int = 0) -> None:
    """A length of 0 means all. Pages that are not yet written out stay."""
    skip = offset % _LARGEST_FOLIO
    length = length and _rounded_up(skip + length, _LARGEST_FOLIO)
    with suppress(OSError):
        os.posix_fadvise(fd, offset - skip, length, os.POSIX_FADV_DONTNEED)


def _rounded_up(length: int, unit: int) -> int:
    return -(-length // unit) * unit


def _read_aligned(fd: int, offset: int, out: memoryview, unit: int) -> int:
    skip = offset % unit
    with mmap.mmap(-1, _rounded_up(skip + len(out), unit), mmap.MAP_PRIVATE) as aligned:
        with suppress(OSError):
            aligned.madvise(mmap.MADV_HUGEPAGE)
        count = max(0, min(os.preadv(fd, [aligned], offset - skip) - skip, len(out)))
        with memoryview(aligned) as view:
            out[:count] = view[skip : skip + count]
    return count
