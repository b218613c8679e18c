"""The section `unacquired`: the sectors that hold filler because the imager never read them."""

import numpy as np

from gffs.errors import InputError
from gffs.intervals import Intervals

NAME = "unacquired"
MOST_RUNS = 1 << 20


def pack(sectors: Intervals, name: str) -> bytes:
    if len(sectors) > MOST_RUNS:
        raise InputError(
            f"{name}: it has {len(sectors):,} runs of unacquired sectors, and a matrix keeps "
            f"{MOST_RUNS:,}; seal it with larger sectors, or without that list"
        )
    return packed_runs(sectors)


def packed_runs(sectors: Intervals) -> bytes:
    return np.column_stack((sectors.starts, sectors.stops - sectors.starts)).astype("<u8").tobytes()


def unpack(content: bytes, sectors: int) -> Intervals:
    pairs = np.frombuffer(content, "<u8", len(content) // 16 * 2).reshape(-1, 2)
    firsts, counts = np.minimum(pairs, sectors).astype(np.int64).T
    return Intervals(firsts, firsts + counts).cut(0, sectors)
