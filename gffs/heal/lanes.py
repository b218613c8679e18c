"""Chooses the lanes, shards and packets of a new parity file."""

from dataclasses import replace

import numpy as np

from gffs.heal.parity_file import CHECK, FRAGMENT, MOST_PACKETS, MOST_SHARDS, SYMBOL, LanedHeader
from gffs.matrix import frame
from gffs.matrix.layout import Layout
from gffs.matrix.parameters import STRIPE_BYTES

_SHARD_BYTES = 9 << 20  # long enough to pay for a seek; six packets of it are held in memory
_MOST_OVERHEAD = 0.022  # what the shifts may add to six packets
_MOST_SHORTENED = 0.025
_CANDIDATES = 96
_MOST_REPEATS = 256


def plan(layout: Layout, seal: str, image: str, percent: float) -> LanedHeader:
    """Three separate runs need a third of the packets each, so there are three or six."""
    blank = LanedHeader(seal, layout.size, layout.parameters.sector_size, image, 1, 1, 1)
    if layout.size >= STRIPE_BYTES:
        for packets in (6, 3):
            header = _longest(replace(blank, packets=packets), layout.size * percent / 100)
            if header and (packets == 3 or _overhead(header) <= _MOST_OVERHEAD):
                return _out_of_step(header, layout.parameters.block_sectors)
    lanes, packets = _small_shape(-(-layout.size // SYMBOL), percent)
    return _with_lane(replace(blank, packets=packets), max(1, -(-layout.sectors // lanes)))


def _small_shape(symbols: int, percent: float) -> tuple[int, int]:
    """The lanes and packets that mend the most within `percent`.

    Three packets mend scattered damage far better than one, but each further packet is longer, so
    a small image may afford fewer.
    """
    budget = symbols * percent / 100 * FRAGMENT / (FRAGMENT + CHECK)
    lanes = np.arange(1, MOST_SHARDS + 1)
    for packets in range(min(max(3, round(percent * 0.6)), MOST_PACKETS), 0, -1):
        needed = packets * -(-symbols // lanes) + packets * (packets - 1) // 2 * (lanes - 1)
        if (fitting := lanes[needed <= budget]).size:
            return int(fitting[0]), packets
    return MOST_SHARDS, 1


def _with_lane(header: LanedHeader, lane: int, unit: int = 1) -> LanedHeader:
    bands = -(-lane * header.sector_size // _SHARD_BYTES)
    return replace(header, lane=lane, shard=min(lane, -(-lane // (bands * unit)) * unit))


def _overhead(header: LanedHeader) -> float:
    return header.file_size / (header.packets * header.lane * header.sector_size) - 1


def _longest(header: LanedHeader, budget: float) -> LanedHeader | None:
    step = header.packets * header.sector_size
    lane = int(budget // step)
    while lane > 0 and (header := _with_lane(header, lane)).lanes <= MOST_SHARDS:
        if (excess := header.file_size - 2 * frame.SIZE - budget) <= 0:
            return header
        lane -= int(excess // step) + 1
    return None


def _out_of_step(header: LanedHeader, block: int) -> LanedHeader:
    """File systems repeat their structures at powers of two. The lane is shortened a little, so
    that such repeats fall as far apart in it as they can, and not into one band."""
    unit = block if header.lane * _MOST_SHORTENED > 16 * block else 1
    room = int(header.lane * _MOST_SHORTENED) // unit
    steps = range(header.lane // unit, header.lane // unit - room - 1, -max(1, room // _CANDIDATES))
    powers = (1 << power for power in range(header.sectors.bit_length()))
    periods = [each for each in powers if 2 <= header.sectors // each <= _MOST_REPEATS]

    def spread(lane: int) -> float:
        places = (np.sort(np.arange(0, header.sectors, period) % lane) for period in periods)
        return min(int(np.diff(p, append=p[0] + lane).min()) * len(p) / lane for p in places)

    lanes = [step * unit for step in steps if header.sectors <= step * unit * MOST_SHARDS]
    return _with_lane(header, max(lanes, key=spread), unit) if lanes else header
