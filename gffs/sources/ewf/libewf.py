"""The segments of an Ex01, as libewf reads them.

libewf returns wrong bytes for a corrupt chunk without an error, which only the matrix
detects. It reads the segments through our own sources, so it cannot write to them.
"""

import os
import re
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from gffs.errors import InputError, Outage, missing_extra, require_spare_memory, shortage_behind
from gffs.sources.source import Missing, Source, Unreadable

_HEADER = 14  # as far as the segment's number
_NO_CHUNK = re.compile(
    "(?:missing segment file|unable to retrieve chunk data) for offset: ([0-9]+)"
)
_PIECE = 1 << 18  # libewf returns a new bytes object per read; this size stays in the cache


class Rejected(Unreadable):
    """The segments could be read, but libewf cannot parse them."""


def _outage_in(errors: list[InputError]) -> Outage | None:
    """libewf may continue after a failed read, and treat the bytes as lost."""
    return errors[0] if errors and isinstance(errors[0], Outage) else None


class _Cursor:
    """The file object that libewf wants. It keeps the last error, which libewf would hide."""

    def __init__(self, source: Source, number: int, errors: list[InputError]) -> None:
        self._source = source
        self._number = number
        self._errors = errors
        self._position = 0

    def read(self, size: int) -> bytes:
        try:
            return self._read(max(0, min(size, self._source.size - self._position)))
        except InputError as error:
            self._keep(error)
            raise
        except MemoryError as error:
            self._keep(shortage_behind(error, self._source.name))
            raise

    def _read(self, size: int) -> bytes:
        data = self._source.read(self._position, size)
        if self._position < _HEADER <= self._source.size:
            renumbered = self._source.read(0, _HEADER - 2) + self._number.to_bytes(2, "little")
            header = renumbered[self._position :][:size]
            data = header + data[len(header) :]
        self._position += size
        return data

    def _keep(self, error: InputError | None) -> None:
        if error and not _outage_in(self._errors):
            self._errors[:] = [error]

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> None:
        self._position = offset + (0, self._position, self._source.size)[whence]

    def tell(self) -> int:
        return self._position

    def get_size(self) -> int:
        return self._source.size


class Media(Source):
    """A libewf handle serves one read at a time, so each busy thread gets its own.

    libewf refuses a set with a gap, so the segments are renumbered as 1, 2, 3 and so on.
    """

    def __init__(self, name: str, parts: Sequence[Source]) -> None:
        try:
            import pyewf
        except ImportError:
            raise missing_extra(f"{name}: an Ex01 container", "ewf") from None
        self.name = name
        self._new_handle = pyewf.handle
        self.parts = parts
        self._idle: SimpleQueue[tuple[Any, list[InputError]]] = SimpleQueue()
        handle, errors = self._open()
        try:
            self.size = handle.get_media_size()
            self.chunk_size = int(handle.get_chunk_size())
            self.media_sector = int(handle.get_bytes_per_sector())
            self.media_type, self.media_flags = handle.get_media_type(), handle.get_media_flags()
            stored = handle.get_hash_values()
        except (OSError, ValueError) as error:
            require_spare_memory(name)
            raise Rejected(name, _first_cause(error), local=False) from None
        if not self.chunk_size:
            raise Rejected(name, "it has no description of its media", local=False)
        self.stored_digests = {
            name.lower(): value.lower()
            for name, value in stored.items()
            if name in ("MD5", "SHA1") and value and value.strip("0")
        }
        self._idle.put((handle, errors))

    def _open(self) -> tuple[Any, list[InputError]]:
        errors: list[InputError] = []
        handle = self._new_handle()
        try:
            handle.open_file_objects([_Cursor(f, n, errors) for n, f in enumerate(self.parts, 1)])
        except (OSError, MemoryError) as error:
            if outage := _outage_in(errors):
                raise outage from None
            require_spare_memory(self.name)
            if errors and isinstance(errors[0], Unreadable) and errors[0].cause:
                raise Unreadable(self.name, errors[0].cause, local=False) from None
            raise Rejected(self.name, _first_cause(error), local=False) from None
        if outage := _outage_in(errors):
            handle.close()
            raise outage
        return handle, errors

    def read_into(self, offset: int, out: memoryview) -> None:
        self._require_within(offset, out)
        try:
            handle, errors = self._idle.get_nowait()
        except Empty:
            handle, errors = self._open()
        try:
            for at in range(0, len(out), _PIECE):
                self._fill(handle, errors, offset + at, out[at : at + _PIECE])
        finally:
            if _outage_in(errors):
                handle.close()  # it may remember chunks as lost
            else:
                self._idle.put((handle, errors))

    def _fill(self, handle: Any, errors: list[InputError], offset: int, out: memoryview) -> None:
        errors.clear()
        try:
            data = handle.read_buffer_at_offset(len(out), offset)
        except (OSError, MemoryError) as error:
            if errors and isinstance(errors[0], Unreadable | Outage):
                raise errors[0] from None
            require_spare_memory(self.name)
            if not (lost := _NO_CHUNK.match(_first_cause(error))):
                raise Unreadable(self.name, _first_cause(error)) from None
            start = int(lost[1]) // self.chunk_size * self.chunk_size
            raise Missing(self.name, range(start, start + self.chunk_size)) from None
        if outage := _outage_in(errors):
            raise outage
        if len(data) != len(out):
            raise Unreadable(self.name, "libewf returned too few bytes")
        out[:] = data

    def _lacks(self, offset: int) -> bool:
        with suppress(Unreadable):
            try:
                self.read(offset, 1)
            except Missing:
                return True
        return False

    def present_end(self) -> int:
        """The end of the last chunk that these segments hold."""
        chunks = range(0, self.size, self.chunk_size)
        is_short = bool(chunks) and self._lacks(chunks[-1])
        count = bisect_left(chunks, True, key=self._lacks) if is_short else len(chunks)
        return count * self.chunk_size

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get()[0].close()


def _first_cause(error: Exception) -> str:
    """libewf reports its whole call stack; the innermost entry is the second."""
    causes = re.findall(r"\w+_\w+: (.*?)\.(?: |$)", str(error))
    return str(causes[min(1, len(causes) - 1)]) if causes else "no reason given"
