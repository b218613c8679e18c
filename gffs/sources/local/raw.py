"""A local file or block device."""

import errno
import fcntl
import mmap
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gffs.errors import InputError, Outage, cause, shortage_behind, unless_shortage, warn
from gffs.sources.local.direct import empty_cache, read_medium
from gffs.sources.local.disk_queue import Turns
from gffs.sources.outages import Fault, Kind, OpenSegments, Retries
from gffs.sources.source import Missing, Source, Unreadable

_BLKSSZGET = 0x1268  # <linux/fs.h>: the logical sector size
_PROBED_OFFSETS = 16

_GONE = {
    *(errno.ENOTCONN, errno.ECONNABORTED, errno.ECONNREFUSED, errno.ECONNRESET, errno.ESHUTDOWN),
    *(errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETRESET, errno.ENETUNREACH),
    *(errno.ESTALE, errno.ENODEV, errno.ENXIO, errno.ENOMEDIUM, errno.ENOLINK, errno.ECOMM),
    *(errno.EAGAIN, errno.EBUSY),
}
_LOCKED = {errno.EACCES, errno.EPERM, errno.ENOKEY, errno.EKEYEXPIRED, errno.EKEYREVOKED}


def open_read_only(path: str, flags: int = 0) -> int:
    """Opens without changing even the access time, which only the owner may ask for."""
    try:
        return os.open(path, os.O_RDONLY | os.O_NOATIME | flags)
    except PermissionError:
        return os.open(path, os.O_RDONLY | flags)


def is_outage(error: OSError) -> bool:
    """Whether an error of stat or open means offline storage or a shortage of resources."""
    if shortage_behind(error):
        return True
    return error.errno in _GONE or error.errno in (errno.EIO, errno.ETIMEDOUT)


def cannot_open(path: str, error: OSError) -> InputError:
    if shortage := shortage_behind(error, path):
        return shortage
    if is_outage(error):
        return Outage(f"{path}: {cause(error)}; try again when the storage is back")
    remedy = "ask for read access" if isinstance(error, PermissionError) else "check the path"
    return InputError(f"{path}: {cause(error)}; {remedy}")


class RawSource(Source):
    """With `keep_open` false, each read opens the file anew: thousands of segments need no more
    descriptors than there are threads. With `uncached`, every read bypasses the page cache."""

    def __init__(self, path: str, keep_open: bool = True, uncached: bool = False) -> None:
        self.name = path
        self._path = os.path.join(os.getcwd(), path) if not os.path.isabs(path) else path
        self.files = (self._path,)
        self._fd: int | None = None
        self._stamp: object = None
        self._last_good: int | None = None
        try:
            status = os.stat(path)
            if not (stat.S_ISREG(status.st_mode) or stat.S_ISBLK(status.st_mode)):
                what = "a directory" if stat.S_ISDIR(status.st_mode) else "a pipe or the like"
                raise InputError(f"{path}: it is {what}; name a file or a block device")
            self._fd = self.descriptor = fd = open_read_only(path)
            self.size = os.lseek(fd, 0, os.SEEK_END)
            if stat.S_ISBLK(status.st_mode):
                answer = fcntl.ioctl(fd, _BLKSSZGET, bytes(4))
                self.sector_size = int.from_bytes(answer, sys.byteorder)
                self.kind = f"block device with {self.sector_size}-byte sectors"
        except OSError as error:
            self.close()
            raise cannot_open(path, error) from error
        self._sparse = stat.S_ISREG(status.st_mode) and status.st_blocks * 512 < self.size
        self._unit = self.sector_size or 512
        self._turns = Turns(status.st_rdev or status.st_dev)
        self._retries = Retries(path, status.st_rdev or status.st_dev)
        self._folder = os.path.dirname(self._path)
        if uncached:
            try:
                self.bypass_cache()
            except BaseException:
                self.close()
                raise
        if not keep_open:
            _SEGMENTS.add(self._folder, self)
            self.close()

    @contextmanager
    def _opened(self) -> Iterator[int]:
        if self._fd is not None:
            yield self._fd
            return
        fd = open_read_only(self._path)
        try:
            yield fd
        finally:
            os.close(fd)

    def read_into(self, offset: int, out: memoryview) -> None:
        if self._sparse and self.is_hole(offset, len(out)):
            out[:] = bytes(len(out))
        else:
            self._retries.run(lambda: self._attempt(offset, out))

    def _attempt(self, offset: int, out: memoryview) -> None:
        try:
            self._fill(offset, out, self.is_uncached)
        except OSError as error:
            if shortage_behind(error):
                raise _fault(error) from error
            if error.errno not in _GONE | _LOCKED and self._storage_is_online():
                # The storage may have come back just now. And the page cache fails a whole page
                # for one bad sector, where direct I/O reaches the others.
                is_absent = isinstance(error, FileNotFoundError)
                if (is_absent or len(out) <= mmap.PAGESIZE) and self._try_direct(offset, out):
                    return
                if is_absent:
                    raise Missing(self.name, range(offset, offset + len(out))) from None
                raise Unreadable(self.name, cause(error)) from error
            if not (self._reopen() and self._try_direct(offset, out)):
                raise _fault(error) from error

    def _fill(self, offset: int, out: memoryview, uncached: bool) -> None:
        with self._opened() as fd:
            while out:
                with self._turns.turn(len(out)):
                    if uncached:
                        count = read_medium(fd, offset, out, self._unit)
                    else:
                        count = os.preadv(fd, [out], offset)
                if not count:
                    end = min(offset, os.lseek(fd, 0, os.SEEK_END))
                    if self.sector_size and end < self.size:  # an unplugged disk has no size
                        raise OSError(errno.ENODEV, "the device is gone or has shrunk")
                    raise Missing(self.name, range(end, offset + len(out)))
                self._last_good = offset
                offset, out = offset + count, out[count:]

    def _try_direct(self, offset: int, out: memoryview) -> bool:
        try:
            self._fill(offset, out, uncached=True)
        except Missing:
            return False
        except OSError as error:
            if shortage_behind(error):
                raise _fault(error) from error
            return False
        return True

    def _has_readable_sector(self) -> bool:
        """Probes sectors across the file. Holes are skipped, since they need no I/O."""
        spread = [self.size * place // _PROBED_OFFSETS for place in range(_PROBED_OFFSETS)]
        places = dict.fromkeys([self._last_good or 0, self.size - 1, *spread])
        byte = memoryview(bytearray(1))
        return any(
            at >= 0 and not self.is_hole(at, 1) and self._try_direct(at, byte) for at in places
        )

    def _storage_is_online(self) -> bool:
        others = _SEGMENTS.of(self._folder, self, lambda each: each._path)
        return any(file._has_readable_sector() for file in (self, *others))

    def _reopen(self) -> bool:
        """A remounted file system invalidates old descriptors. The number stays the same, since the
        C loader holds it. A device is not reopened, since its name may now be another disk's."""
        if self._fd is None or self.sector_size:
            return False
        with suppress(OSError):
            fd = open_read_only(self._path, os.O_NONBLOCK)  # whatever now has this name
            try:
                status = os.fstat(fd)
                if stat.S_ISREG(status.st_mode) and status.st_size == self.size:
                    os.set_blocking(fd, True)
                    os.dup2(fd, self._fd, inheritable=False)
                    return True
            finally:
                os.close(fd)
        return False

    def bypass_cache(self) -> None:
        if self.is_uncached:
            return
        with unless_shortage(OSError, name=self.name), self._opened() as fd:
            if not empty_cache(fd):
                warn(
                    f"{self.name}: another process keeps parts of it in memory, and its file "
                    "system has no direct I/O; end that process to have the medium itself read"
                )
        self.is_uncached, self.descriptor = True, None

    def is_hole(self, offset: int, length: int) -> bool:
        if not self._sparse:
            return False
        with suppress(OSError), self._opened() as fd:
            return _next_data(fd, offset) >= offset + length
        return False

    def stamp(self) -> object:
        """A device has none: its node's times say nothing of the disk."""
        if not self.sector_size:
            with suppress(OSError):  # an outage does not count as a change
                status = os.stat(self._path if self._fd is None else self._fd)
                self._stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return self._stamp

    def close(self) -> None:
        fd, self._fd, self.descriptor = self._fd, None, None
        if fd is not None:
            os.close(fd)


_SEGMENTS: OpenSegments[RawSource] = OpenSegments()


def _fault(error: OSError) -> Fault:
    if error.errno in _LOCKED:
        return Fault(Kind.REFUSED, cause(error), "unlock the storage, or renew the credentials")
    everywhere = "" if error.errno in _GONE else " in every part that was tried"
    return Fault(Kind.GONE, cause(error) + everywhere)


def _next_data(fd: int, offset: int) -> int:
    try:
        return os.lseek(fd, offset, os.SEEK_DATA)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return os.lseek(fd, 0, os.SEEK_END)
