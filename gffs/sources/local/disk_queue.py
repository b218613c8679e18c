"""Keeps a spinning disk from seeking between threads that work on neighbouring pieces."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache

_BULK = 256 << 10  # bytes: more than a span, and less than the short pieces of a parity pass
_SLOW = 1e9  # bytes a second: no spinning disk reaches it, and the page cache does
_READS_AFTER_A_SLOW_ONE = 32  # the kernel's read-ahead makes many of them quick


@cache
def _is_solid_state(device: int) -> bool:
    """False where the kernel does not know, as on a network."""
    folder = f"/sys/dev/block/{os.major(device)}:{os.minor(device)}"
    for disk in (folder, f"{folder}/.."):  # a partition has no queue of its own
        with suppress(OSError), open(f"{disk}/queue/rotational", "rb") as flag:
            return flag.read(1) == b"0"
    return False


class Turns:
    """A FIFO lock for bulk reads. A plain lock would not keep them in order.

    Small reads never wait. Nor does any while the source is quick, or on a solid-state disk.
    """

    def __init__(self, device: int) -> None:
        self._may_seek = not _is_solid_state(device)
        self._due = 0
        self._last = threading.Lock()
        self._queueing = threading.Lock()

    @contextmanager
    def turn(self, length: int) -> Iterator[None]:
        if length < _BULK or not self._may_seek:
            yield
            return
        with self._queued() if self._due > 0 else nullcontext():
            start = time.monotonic()
            yield
            slow = (time.monotonic() - start) * _SLOW > length
            self._due = _READS_AFTER_A_SLOW_ONE if slow else self._due - 1

    @contextmanager
    def _queued(self) -> Iterator[None]:
        mine = threading.Lock()
        with mine:
            with self._queueing:
                before, self._last = self._last, mine
            with before:
                yield
