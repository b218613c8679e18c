"""A pipe: read once, from the start, and of unknown size."""

import fcntl
import os
import stat
from contextlib import suppress

from gffs.errors import InputError, cause, warn
from gffs.sources.containers import container_warning, is_one_part
from gffs.sources.local.raw import cannot_open
from gffs.sources.source import Missing, Source, Unreadable

STANDARD_INPUT = "-"


def is_stream(location: str) -> bool:
    with suppress(OSError):
        return location == STANDARD_INPUT or stat.S_ISFIFO(os.stat(location).st_mode)
    return False


class StreamSource(Source):
    """Reads must follow one another. `size` is what has arrived, and Missing marks the end."""

    kind = "stream"

    def __init__(self, location: str) -> None:
        standard = location == STANDARD_INPUT
        self.name = "standard input" if standard else location
        self.files = ("/dev/stdin" if standard else location,)
        self.size = 0
        if standard and os.isatty(0):
            raise InputError("standard input is a terminal; pipe the image in, or name it")
        try:
            self._fd = os.dup(0) if standard else os.open(location, os.O_RDONLY)
        except OSError as error:
            raise cannot_open(self.name, error) from error
        os.set_blocking(self._fd, True)
        with suppress(OSError):  # a deep pipe keeps the acquisition going while we hash
            fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, 1 << 20)

    def read_into(self, offset: int, out: memoryview) -> None:
        if offset != self.size:
            raise ValueError("a stream is read in order")
        try:
            self._fill(out)
        finally:
            head = bytes(out[: min(self.size, 512)]) if offset == 0 else b""
            if message := container_warning(self.name, head, b""):
                warn(message)
            if is_one_part(head):
                warn(f"{self.name} looks like one part of a set; the seal covers this part alone")

    def _fill(self, out: memoryview) -> None:
        while out:
            try:
                count = os.readv(self._fd, [out])
            except OSError as error:
                raise Unreadable(self.name, cause(error), local=False) from error
            if not count:
                raise Missing(self.name, range(self.size, self.size + len(out)))
            self.size += count
            out = out[count:]

    def rest(self, limit: int) -> bytes | None:
        """Reads to the end of the stream; None if that is more than `limit` bytes."""
        start, content = self.size, bytearray()
        while len(content) <= limit:
            piece = bytearray(1 << 16)
            try:
                self.read_into(self.size, memoryview(piece))
            except Missing:
                content += piece[: self.size - start - len(content)]
                break
            content += piece
        return bytes(content) if len(content) <= limit else None

    def close(self) -> None:
        os.close(self._fd)
