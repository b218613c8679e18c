"""Reads whole sectors from a source that may fail, and says which ones did."""

import numpy as np
from numpy.typing import NDArray

from gffs.sources.source import Missing, Source, Unreadable

UNREADABLE = 3
MISSING = 4

_FAN_OUT = 64  # wide, because every attempt on a dying disk can take seconds


def read_zero_filled(file: Source, offset: int, length: int) -> bytes:
    """Unreadable or missing sectors read as zeros. The result is short at the end of the file."""
    if (length := min(length, file.size - offset)) <= 0 or offset < 0:
        return b""
    skip = offset % 512
    out = np.empty(skip + length, np.uint8)
    read_sectors(file, offset - skip, out, 512)
    return out[skip:].tobytes()


def read_head_and_tail(file: Source) -> tuple[bytes, bytes]:
    """The first and the last 512 bytes, where containers have their signatures."""
    return read_zero_filled(file, 0, 512), read_zero_filled(file, max(0, file.size - 512), 512)


def read_sectors(
    source: Source, offset: int, out: NDArray[np.uint8], sector_size: int
) -> NDArray[np.uint8] | None:
    """Fills `out`, and returns None or a fault per sector (0: none). Failed sectors are zeros."""
    faults = None
    sectors = -(-len(out) // sector_size)
    todo = [(0, sectors)]
    while todo:
        first, stop = todo.pop()
        try:
            piece = out[first * sector_size : stop * sector_size]
            source.read_into(offset + first * sector_size, piece.data)
            continue
        except Missing as error:
            low = min(max(first, (error.gap.start - offset) // sector_size), stop - 1)
            high = max(min(stop, -(-(error.gap.stop - offset) // sector_size)), low + 1)
            todo += [(a, b) for a, b in ((high, stop), (first, low)) if a < b]
            first, stop, fault = low, high, MISSING
        except Unreadable as error:
            if error.local and stop - first > 1:
                step = -(-(stop - first) // _FAN_OUT)
                todo += [(at, min(at + step, stop)) for at in reversed(range(first, stop, step))]
                continue
            fault = UNREADABLE
        if faults is None:
            faults = np.zeros(sectors, np.uint8)
        faults[first:stop] = fault
        out[first * sector_size : stop * sector_size] = 0
    return faults
