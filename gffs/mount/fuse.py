"""Translates between libfuse, through mfusepy, and the tree."""

import errno
import os
import re
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from gffs.audit.access import Reader
from gffs.errors import InputError, cause, require_spare_descriptors
from gffs.mount import points
from gffs.mount.frequent_requests import FrequentRequests
from gffs.mount.lifetimes import Lifetimes
from gffs.mount.native_read import direct_callbacks, native_read
from gffs.mount.thread_states import keep_thread_state
from gffs.mount.tree import Tree

_INSTALL = "install it with: sudo apt install fuse3"
_AUTO_INVAL_DATA = 1 << 12  # <fuse_common.h>: would cost a getattr for each cached read
_READDIRPLUS_AUTO = 1 << 14  # would ask for attributes with the first page of a listing alone


@cache
def _binding() -> Any:
    os.environ["FUSE_LIBRARY_NAME"] = "fuse3"  # or it would prefer libfuse 2
    try:
        import mfusepy
    except OSError:
        require_spare_descriptors(8)  # the search for a library runs ldconfig
        raise InputError(f"mounting needs libfuse 3, which is missing; {_INSTALL}") from None
    return mfusepy


def require_usable(access: str | None) -> None:
    """Finds what would stop the mount before an hour of verifying does."""
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise InputError(
            "/dev/fuse: FUSE is not available to this user; run `sudo modprobe fuse`, "
            "or give a container --device /dev/fuse --cap-add SYS_ADMIN"
        )
    _binding()
    if not os.geteuid():
        return
    if not shutil.which("fusermount3"):
        raise InputError(f"mounting needs fusermount3, which is missing; {_INSTALL}")
    with suppress(OSError):
        settings = Path("/etc/fuse.conf").read_bytes()
        if access and not re.search(rb"^\s*user_allow_other", settings, re.MULTILINE):
            raise InputError(
                f"/etc/fuse.conf: it does not permit --{access.replace('_', '-')}; "
                "have root add the line user_allow_other, or mount with sudo"
            )


def _reader() -> Reader:
    uid, _, thread = _binding().fuse_get_context()
    return Reader.of(thread, uid)


class _Operations:
    """The file-system operations, which mfusepy calls by name, beside `FrequentRequests`."""

    use_ns = True

    def __init__(self, tree: Tree, ready: Callable[[], None], complain: Callable[[str], None]):
        self._tree = tree
        self._ready = ready
        self._complain = complain
        self.lifetimes = Lifetimes()

    def _guarded(self, call: Callable[..., Any], *arguments: object) -> Any:
        """mfusepy would turn an unexpected exception into EINVAL."""
        keep_thread_state()
        try:
            return call(*arguments)
        except OSError:
            raise
        except Exception as error:
            self._complain(f"a request failed: {cause(error)}")
            raise OSError(errno.EIO, cause(error)) from error

    def init_with_config(self, connection: Any, config: Any) -> None:
        connection.want &= ~_AUTO_INVAL_DATA
        config.attr_timeout = 0  # the audit files grow
        if self._tree.files:
            connection.want &= ~_READDIRPLUS_AUTO
            config.use_ino = 1
            self.lifetimes.control(config)
        self._ready()

    def getxattr(self, path: str, name: str, _: int = 0) -> Any:
        return self._guarded(self._tree.attribute, path, name)

    def listxattr(self, path: str) -> Any:
        return self._guarded(self._tree.attribute_names, path)

    def readlink(self, path: str) -> Any:
        return self._guarded(self._tree.link, path)

    def statfs(self, _: str) -> dict[str, int]:
        blocks = -(-self._tree.view.size // 4096)
        return {"f_bsize": 4096, "f_frsize": 4096, "f_blocks": blocks, "f_namemax": 255}

    def read_on_miss(self, number: int, offset: int, out: memoryview) -> int:
        """Not for mfusepy: `native_read` calls it."""
        keep_thread_state()
        try:
            return self._tree.read(number, offset, out, _reader)
        except OSError:
            raise
        except Exception as error:
            self._complain(f"a read at byte {offset:,} failed: {cause(error)}")
            raise


class _CapturedStderr:
    """What libfuse prints while it mounts, kept so that a failure becomes one line."""

    def __init__(self) -> None:
        self._kept, writing = os.pipe()
        for end in (self._kept, writing):
            os.set_blocking(end, False)  # nobody reads until the mount has succeeded or failed
        self._standard: int | None = os.dup(2)
        os.dup2(writing, 2)
        os.close(writing)

    def release(self) -> str:
        standard, self._standard = self._standard, None
        if standard is None:
            return ""
        os.dup2(standard, 2)
        os.close(standard)
        with open(self._kept, "rb", buffering=0) as kept:
            return " ".join(os.fsdecode(kept.read() or b"").split())


def serve(
    tree: Tree,
    folder: str,
    access: str | None,
    ready: Callable[[], None],
    complain: Callable[[str], None],
) -> None:
    """Mounts, calls `ready`, and returns after an unmount, SIGTERM or Ctrl-C."""
    binding, captured = _binding(), _CapturedStderr()
    outcome: list[Exception | None] = []

    def started() -> None:
        captured.release()
        try:
            ready()
            outcome.append(None)
            if not os.geteuid():  # it waits for the mount to answer
                threading.Thread(target=points.raise_read_ahead, args=[folder], daemon=True).start()
        except Exception as error:
            outcome.append(error)
            binding.fuse_exit()

    operations = _Operations(tree, started, complain)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # libfuse handles only what nobody else does
    flags = {"ro": True, "fsname": points.device_name(), "subtype": points.SUBTYPE}
    try:
        encoding = "utf-8" if tree.files else sys.getfilesystemencoding()
        flags |= {access: True} if access else {}
        frequent = FrequentRequests(binding, tree, operations.lifetimes, encoding, complain)
        with (
            native_read(binding, tree.view.cache, tree.image_path, operations.read_on_miss),
            direct_callbacks(binding, frequent.callbacks()),
        ):
            binding.FUSE(operations, folder, True, encoding, foreground=True, **flags)
    except RuntimeError as error:  # also how it ends after a signal
        if not outcome:
            why = captured.release() or f"libfuse gave up with code {error}"
            raise InputError(f"{folder}: cannot mount here: {why}; check that FUSE works") from None
    finally:
        captured.release()
    if outcome and outcome[0]:
        raise outcome[0]
