"""One part of the disk as the parser sees it. Positions count from the start of that part."""

import struct
from bisect import bisect_left, insort
from collections.abc import Callable
from typing import Any, Protocol

import pytsk3

from gffs.errors import cause
from gffs.intervals import Intervals
from gffs.volumes.affected.message_writer import MessageWriter

_PATCH = 4096


class Disk(Protocol):
    """An image with zeros for its `quarantined` bytes: the `damaged` and the `unacquired` ones."""

    quarantined: Intervals
    damaged: Intervals
    unacquired: Intervals
    healed: Intervals

    def read(self, offset: int, length: int) -> bytes: ...


class Region:
    """A volume, or the whole disk: its bytes, and which of them are damaged."""

    def __init__(self, disk: Disk, messages: MessageWriter, offset: int, size: int) -> None:
        self._disk = disk
        self.messages = messages
        self.offset = offset
        self.size = size
        self.quarantined = disk.quarantined.scaled(1, -offset).cut(0, size)
        self.healed = disk.healed.scaled(1, -offset).cut(0, size)
        self.damaged = disk.damaged.scaled(1, -offset).cut(0, size)
        self.unacquired = disk.unacquired.scaled(1, -offset).cut(0, size)
        self.damage = self.quarantined | self.healed
        self._patches: list[tuple[int, bytes]] = []

    def part(self, offset: int, size: int) -> "Region":
        size = max(0, min(size, self.size - offset))
        return Region(self._disk, self.messages, self.offset + offset, size)

    def read(self, offset: int, length: int) -> bytes:
        """Always `length` bytes: zeros stand for those outside."""
        self.messages.reading(length)
        if not 0 <= offset < self.size:
            return bytes(length)
        try:
            data = self._disk.read(self.offset + offset, min(length, self.size - offset))
        except Exception as error:
            self.messages.give_up(f"the image cannot be read ({cause(error)})")
        data = data.ljust(length, b"\0")
        return self._patched(offset, data) if self._patches else data

    def unpack(self, layout: str, offset: int) -> tuple[Any, ...]:
        return struct.unpack(layout, self.read(offset, struct.calcsize(layout)))

    def patch(self, offset: int, data: bytes) -> None:
        """Shows the parser other bytes where zeros would mislead it or stop it."""
        for at in range(0, len(data), _PATCH):
            insort(self._patches, (offset + at, data[at : at + _PATCH]))

    def fill_quarantine(self, start: int, stop: int, spare: int | None = None) -> None:
        """Replaces the quarantined bytes of a structure with those of its copy at `spare`.

        Where there is none they become ones. In a bitmap or a FAT that reads as "in use", so lost
        bookkeeping never makes a file look deleted or its space free.
        """
        for first, end in self.quarantined.within(start, stop):
            data = bytearray(b"\xff" * (end - first))
            if spare is not None:
                source = spare + first - start
                data[:] = self.read(source, len(data))
                for a, b in self.quarantined.within(source, source + len(data)):
                    data[a - source : b - source] = b"\xff" * (b - a)
            self.patch(first, bytes(data))

    def _patched(self, offset: int, data: bytes) -> bytes:
        low, high = (
            bisect_left(self._patches, (at,)) for at in (offset - _PATCH, offset + len(data))
        )
        result = bytearray(data)
        for at, patch in self._patches[low:high]:
            start, stop = max(at, offset), min(at + len(patch), offset + len(data))
            if start < stop:
                result[start - offset : stop - offset] = patch[start - at : stop - at]
        return bytes(result)


class TskImage(pytsk3.Img_Info):  # type: ignore[misc]
    """A reader in the form that pytsk3 takes: the only way in which it gets at bytes."""

    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._read = read
        self._size = size
        super().__init__()

    def read(self, offset: int, length: int) -> bytes:
        return self._read(offset, length)

    def get_size(self) -> int:
        return self._size

    def close(self) -> None:
        return
