"""The requests that come for each file, as ctypes callbacks that libfuse calls directly.

mfusepy's wrappers cost more than these answers do, and cannot send attributes with a listing.
"""

import ctypes
import errno
from collections.abc import Callable
from contextlib import suppress
from ctypes import c_char_p, c_int, c_int64, c_void_p
from itertools import count
from typing import Any

from gffs.errors import cause
from gffs.mount.files import OpenFolder
from gffs.mount.lifetimes import Lifetimes
from gffs.mount.thread_states import keep_thread_state
from gffs.mount.tree import Tree

_READDIR_PLUS = 1  # <fuse.h>: the kernel takes attributes with this listing
_FILL_DIR_PLUS = 2  # this entry has all of them
_DOTS = b".", b".."
# It keeps the GIL: libfuse's filler is quick, and never waits for a thread that is in a callback.
_FILLER = ctypes.PYFUNCTYPE(c_int, c_void_p, c_char_p, c_void_p, c_int64, c_int)


def _fill(out: Any, found: dict[str, int]) -> None:
    out.st_mode, out.st_ino, out.st_nlink = found["st_mode"], found["st_ino"], found["st_nlink"]
    out.st_uid, out.st_gid = found["st_uid"], found["st_gid"]
    out.st_size, out.st_blocks = found["st_size"], found["st_blocks"]
    accessed, modified, changed = out.st_atimespec, out.st_mtimespec, out.st_ctimespec
    accessed.tv_sec, accessed.tv_nsec = divmod(found["st_atime"], 10**9)
    modified.tv_sec, modified.tv_nsec = divmod(found["st_mtime"], 10**9)
    changed.tv_sec, changed.tv_nsec = divmod(found["st_ctime"], 10**9)


class FrequentRequests:
    """Each method has the arguments of its namesake in libfuse, with addresses for pointers."""

    def __init__(
        self,
        mfusepy: Any,
        tree: Tree,
        lifetimes: Lifetimes,
        encoding: str,
        complain: Callable[[str], None],
    ) -> None:
        self._stat, self._info_at = mfusepy.c_stat, mfusepy.fuse_file_info.from_address
        self._tree = tree
        self._lifetimes = lifetimes
        self._encoding = encoding
        self._complain = complain
        self._listings: dict[int, OpenFolder] = {}
        self._numbers = count(1)

    def callbacks(self) -> dict[str, Any]:
        listing = c_char_p, c_void_p, c_void_p, c_int64, c_void_p, c_int
        return {
            "getattr": self._callback(self._getattr, c_char_p, c_void_p, c_void_p),
            "open": self._callback(self._open, c_char_p, c_void_p),
            "release": self._callback(self._release, c_void_p, c_void_p),
            "opendir": self._callback(self._opendir, c_void_p, c_void_p),
            "readdir": self._callback(self._readdir, *listing),
            "releasedir": self._callback(self._releasedir, c_void_p, c_void_p),
        }

    def _callback(self, answer: Callable[..., None], *types: Any) -> Any:
        def guarded(*arguments: object) -> int:
            try:
                keep_thread_state()
                answer(*arguments)
            except OSError as error:
                return -(error.errno or errno.EIO)
            except BaseException as error:  # or ctypes would return garbage
                with suppress(Exception):
                    self._complain(f"a request failed: {cause(error)}")
                return -errno.EIO
            return 0

        return ctypes.CFUNCTYPE(c_int, *types)(guarded)

    def _getattr(self, encoded: bytes, out: int, _: int | None) -> None:
        """libfuse has cleared `out`."""
        path = encoded.decode(self._encoding, "surrogateescape")
        try:
            _fill(self._stat.from_address(out), self._tree.attributes(path))
        finally:
            self._lifetimes.set_for(path)

    def _open(self, path: bytes, address: int) -> None:
        info = self._info_at(address)
        handle = self._tree.open(path.decode(self._encoding, "surrogateescape"), info.flags)
        info.fh, info.direct_io = handle

    def _release(self, _: int, info: int) -> None:
        self._tree.release(self._info_at(info).fh)

    def _opendir(self, _: int, info: int) -> None:
        self._info_at(info).fh = next(self._numbers)

    def _releasedir(self, _: int, info: int) -> None:
        self._listings.pop(self._info_at(info).fh, None)

    def _readdir(
        self, encoded: bytes, buffer: int, filler: int, offset: int, info: int, flags: int
    ) -> None:
        """A folder that cannot be listed in full gives the names that it has, and then EIO.

        An open folder keeps its listing, until it is rewound.
        """
        tree, encoding, number = self._tree, self._encoding, self._info_at(info).fh
        path = encoded.decode(encoding, "surrogateescape")
        if not offset or number not in self._listings:
            self._listings[number] = tree.listing(path)
        listing, add = self._listings[number], _FILLER(filler)
        if offset >= len(listing.names) + len(_DOTS) and not listing.is_whole:
            raise OSError(errno.EIO, "some of its names cannot be read")
        for following, dots in enumerate(_DOTS[offset:], offset + 1):
            if add(buffer, dots, None, following, 0):
                return
        if listing.folder:
            self._lifetimes.set_for(f"{path}/")
        entry = self._stat()
        address, plus = ctypes.addressof(entry), _FILL_DIR_PLUS if flags & _READDIR_PLUS else 0
        for place in range(max(0, offset - len(_DOTS)), len(listing.names)):
            name = listing.names[place].encode(encoding, "surrogateescape")
            following = len(_DOTS) + place + 1
            if found := tree.entry_attributes(listing, place):
                _fill(entry, found)
                is_full = add(buffer, name, address, following, plus)
            else:
                is_full = add(buffer, name, None, following, 0)
            if is_full:
                return
