"""Allocation bitmaps."""

from typing import Literal

import numpy as np

from gffs.codes.code import Mask
from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device

_CHUNK = 512


def bits(data: bytes, order: Literal["big", "little"] = "little") -> Mask:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder=order).view(bool)


def free_in_bitmap(
    bitmap: Device, among: Intervals, unit: int, order: Literal["big", "little"] = "little"
) -> Intervals:
    """Those of the given bytes whose unit has a proven bit of 0."""
    free: list[Interval] = []
    for chunk in among.cut(0, 8 * bitmap.size * unit).units(8 * _CHUNK * unit).numbers():
        start = chunk * _CHUNK
        data, lost = bitmap.salvage(start, min(_CHUNK, bitmap.size - start))
        if not lost:
            free += Intervals.where(~bits(data, order)).scaled(unit, 8 * start * unit)
    return Intervals.of(free) & among
