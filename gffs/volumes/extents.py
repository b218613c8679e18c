"""Extents, which say where the bytes of a stream or a volume lie, and the storage beneath them."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from gffs.intervals import Interval

Extent = tuple[int, int, int]
"""A position in a stream or a volume, the position beneath that holds it, and a length."""

Salvaged = tuple[bytes, list[Interval]]
"""Bytes, and the parts of them that are zeros because they are unproven."""

Fill = Callable[[int, int], Salvaged]
"""Reads from an offset, for a length that lies within the disk."""


class Storage(Protocol):
    """What lies beneath a device."""

    def salvage(self, offset: int, length: int, /) -> Salvaged: ...


def locate(extents: Sequence[Extent], start: int, stop: int) -> list[Extent]:
    """The pieces of sorted extents that hold the positions from `start` to `stop`."""
    found = []
    for number in range(max(bisect_right(extents, (start + 1,)) - 1, 0), len(extents)):
        offset, at, length = extents[number]
        if offset >= stop:
            break
        low, high = max(offset, start), min(offset + length, stop)
        if low < high:
            found.append((low, at + low - offset, high - low))
    return found


def append_extent(extents: list[Extent], offset: int, at: int, length: int) -> None:
    """Joins it to the last one if it follows that in both places."""
    if extents:
        last_offset, last_at, last_length = extents[-1]
        if last_offset + last_length == offset and last_at + last_length == at:
            extents[-1] = last_offset, last_at, last_length + length
            return
    extents.append((offset, at, length))


def pieces_of(
    extents: Sequence[Extent], start: int, stop: int
) -> Iterator[tuple[int, int | None, int]]:
    """Covers the range: a position in it, that beneath or None for a gap, and a length."""
    for offset, at, length in locate(extents, start, stop):
        if start < offset:
            yield start, None, offset - start
        yield offset, at, length
        start = offset + length
    if start < stop:
        yield start, None, stop - start
