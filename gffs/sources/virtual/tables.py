"""Reads the headers and allocation tables of files that may be cut short."""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gffs.intervals import Interval
from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Source
from gffs.sources.virtual.layer import Refused

Entries = NDArray[np.int64]
Mask = NDArray[np.bool_]

SECTOR = 512
LARGEST_DISK = 1 << 56
_MAX_ENTRIES = 1 << 26


def read_fields(file: Source, layout: str, offset: int = 0) -> tuple[Any, ...]:
    """Fields past the end of the file are zero."""
    size = struct.calcsize(layout)
    return struct.unpack(layout, read_zero_filled(file, offset, size).ljust(size, b"\0"))


def read_table(file: Source, dtype: str, offset: int, count: int) -> Entries:
    """As many of the `count` entries as the file still has."""
    width = np.dtype(dtype).itemsize
    if min(count, (file.size - offset) // width) > _MAX_ENTRIES:
        raise Refused(file, f"it has a table of {count:,} entries, which is too large to check")
    data = read_zero_filled(file, offset, count * width)
    return np.frombuffer(data, dtype, len(data) // width).astype(np.int64)


def blocks_past_end(
    file_size: int, offsets: Entries, is_allocated: Mask, block_size: int, origin: int = 0
) -> Iterator[Interval]:
    """The bytes of the disk that would lie past the end of the file.

    `offsets` are the places in the file of consecutive blocks of the disk, from `origin` on.
    """
    is_cut = is_allocated & (offsets >= 0) & (offsets > file_size - block_size)
    for number in np.flatnonzero(is_cut).tolist():
        start = origin + number * block_size
        yield start + max(0, file_size - int(offsets[number])), start + block_size


def entries_past_end(
    table: Entries, count: int, bytes_per_entry: int, origin: int = 0
) -> Iterator[Interval]:
    """The bytes of the disk whose entries are cut off a table that should have `count`."""
    if len(table) < count:
        yield origin + len(table) * bytes_per_entry, origin + count * bytes_per_entry


def lost_blocks(
    file_size: int,
    offsets: Entries,
    is_allocated: Mask,
    count: int,
    block_size: int,
    origin: int = 0,
) -> list[Interval]:
    """The bytes of `count` blocks whose table entry or whose data lies past the end of the file."""
    return [
        *entries_past_end(offsets, count, block_size, origin),
        *blocks_past_end(file_size, offsets, is_allocated, block_size, origin),
    ]
