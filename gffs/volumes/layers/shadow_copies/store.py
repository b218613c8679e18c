"""A store: what became of a volume's blocks between one shadow copy and the next."""

from itertools import islice
from typing import Annotated, NamedTuple

import numpy as np

from gffs.codes.code import Numbers
from gffs.intervals import END, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.extent_table import ExtentTable
from gffs.volumes.filesystems.bitmaps import bits
from gffs.volumes.layers.shadow_copies.catalog import (
    BLOCK,
    BLOCK_HEADER_SIZE,
    RecordType,
    StoreEntry,
    read_chain,
)
from gffs.volumes.structs import StructLayout, Table

_SECTOR = 512
_FORWARDER, _OVERLAY, _NOT_USED = 0x1, 0x2, 0x4
_KNOWN_FLAGS = 0xFF
"""Windows sets the other five too. They do not change what a block reads as."""
_BITS_IN_A_BLOCK = 8 * (BLOCK - BLOCK_HEADER_SIZE)
_MOST_DESCRIPTORS = 1 << 23  # for 128 GiB of changes


class BlockDescriptor(NamedTuple):
    original_offset: Annotated[int, 0, "q"]
    relative_offset: Annotated[int, 8, "q"]
    store_offset: Annotated[int, 16, "q"]
    flags: Annotated[int, 24, "I"]
    allocation_bitmap: Annotated[int, 28, "I"]


_DESCRIPTOR = StructLayout(BlockDescriptor, "<")


class Store(NamedTuple):
    """All positions are bytes of the volume."""

    copied: ExtentTable
    """Blocks that were saved before they were overwritten, and where they are now."""
    forwarded: ExtentTable
    """Blocks that were moved, and where they lie in the next copy, or in the live volume."""
    overlays: ExtentTable
    """Sectors that were written to the copy itself. No older copy has them."""
    unused: Intervals
    """Blocks that Windows overwrites without saving them: free ones, and excluded files."""
    targets: Intervals
    """Blocks that hold what was moved."""
    moved_back: Intervals
    """Forwarded blocks that have left their target again, which anything may then overwrite."""


def read_store(volume: Device, entry: StoreEntry, size: int, name: str) -> Store:
    """`size` is that of the volume when the copy was made."""
    what = f"the block list of {name}"
    table = _descriptors(volume, entry.block_list_offset, what)
    _check(table, size, what)
    is_overlay = table["flags"] & _OVERLAY != 0
    overlays, table = _overlays(table[is_overlay]), table[~is_overlay]
    is_forwarder = table["flags"] & _FORWARDER != 0
    originals = table["original_offset"].copy()
    places = np.where(is_forwarder, table["relative_offset"], table["store_offset"])
    targets = _follow_forwarders(originals, places, np.flatnonzero(is_forwarder))
    is_back = is_forwarder & (originals == places)
    latest = _latest(originals, np.flatnonzero(~is_back))
    latest_of_all = _latest(originals, np.arange(len(originals))) if is_back.any() else latest
    copied, forwarded = (
        ExtentTable.joined(ExtentTable(originals[rows], places[rows], np.full(len(rows), BLOCK)))
        for rows in (latest[~is_forwarder[latest]], latest[is_forwarder[latest]])
    )
    moved_back = _blocks(originals[latest_of_all[is_back[latest_of_all]]]) & forwarded.covered
    unused = _unused(volume, entry, size, f"the bitmap of {name}")
    return Store(copied, forwarded, overlays, unused, _blocks(targets), moved_back)


def _blocks(starts: Numbers) -> Intervals:
    return Intervals(starts, starts + BLOCK)


def _descriptors(volume: Device, at: int, what: str) -> Table:
    """Those that are in use, in the order in which they were written."""
    if not at:
        raise Malformed(f"{what} is missing")
    data = bytearray()
    for block in read_chain(volume, at, RecordType.BLOCK_LIST, what):
        sectors = np.frombuffer(bytes(BLOCK_HEADER_SIZE) + block, np.uint64).reshape(-1, 64)
        if (np.diff(sectors[1:].any(axis=1).astype(np.int8)) > 0).any():
            raise Malformed(f"{what} has a blank sector among its descriptors")
        data += block
        if len(data) > _MOST_DESCRIPTORS * _DESCRIPTOR.size:
            raise Unsupported(f"{what} has over {_MOST_DESCRIPTORS:,} descriptors")
    table = _DESCRIPTOR.parse_table(bytes(data), _DESCRIPTOR.size)
    is_filled = np.frombuffer(data, np.uint64).reshape(-1, 4).any(axis=1)
    in_use: Table = table[is_filled & (table["flags"] & _NOT_USED == 0)]
    return in_use


def _check(table: Table, size: int, what: str) -> None:
    flags, originals = table["flags"], table["original_offset"]
    both = _FORWARDER | _OVERLAY
    if len(unknown := flags[(flags > _KNOWN_FLAGS) | (flags & both == both)]):
        raise Unsupported(f"{what} has a descriptor with the unknown flags {unknown[0]:#x}")
    is_forwarder = flags & _FORWARDER != 0
    places = np.where(is_forwarder, table["relative_offset"], table["store_offset"])
    is_valid = (originals >= 0) & (originals < size) & (originals % BLOCK == 0)
    is_valid &= (places >= 0) & (places < END // 2)
    is_valid &= np.where(is_forwarder, places % BLOCK == 0, (places > 0) & (places % _SECTOR == 0))
    if len(invalid := originals[~is_valid]):
        raise Malformed(f"{what} has an invalid descriptor for byte {invalid[0]:,}")


def _follow_forwarders(originals: Numbers, places: Numbers, forwarders: Numbers) -> Numbers:
    """A descriptor for a forwarder's target is about the block that was moved there.

    Corrects the `originals` accordingly, and returns the targets that still hold a moved block.
    """
    is_forwarder = np.zeros(len(originals), bool)
    is_forwarder[forwarders] = True
    moved_to: dict[int, int] = {}
    for row in np.flatnonzero(is_forwarder | np.isin(originals, places[forwarders])).tolist():
        written = originals.item(row)
        originals[row] = original = moved_to.pop(written, written)
        if is_forwarder[row] and (target := places.item(row)) != original:
            moved_to[target] = original
    return np.fromiter(moved_to, np.int64)


def _latest(originals: Numbers, rows: Numbers) -> Numbers:
    """Of these rows the last one for each block, in the order of the blocks."""
    latest: Numbers = rows[::-1][np.unique(originals[rows[::-1]], return_index=True)[1]]
    return latest


def _overlays(table: Table) -> ExtentTable:
    """The first overlay of a block tells where its sectors lie. Later ones add sectors."""
    blocks, firsts, which = np.unique(
        table["original_offset"], return_index=True, return_inverse=True
    )
    bitmaps = np.zeros(len(blocks), "<u4")
    np.bitwise_or.at(bitmaps, which, table["allocation_bitmap"])
    is_set = bits(bitmaps.tobytes()).reshape(-1, BLOCK // _SECTOR)
    rows, edges = np.nonzero(np.diff(is_set, prepend=False, append=False))
    rows, starts, stops = rows[0::2], edges[0::2] * _SECTOR, edges[1::2] * _SECTOR
    places = table["store_offset"][firsts]
    return ExtentTable(blocks[rows] + starts, places[rows] + starts, stops - starts)


def _unused(volume: Device, entry: StoreEntry, size: int, what: str) -> Intervals:
    """The previous bitmap keeps in use what only older copies need."""
    count = -(-size // (_BITS_IN_A_BLOCK * BLOCK))

    def bitmap(at: int) -> bytes:
        return b"".join(islice(read_chain(volume, at, RecordType.BITMAP, what), count))

    current = bitmap(entry.current_bitmap_offset)
    if current and 8 * len(current) < size // BLOCK:
        raise Malformed(f"{what} is shorter than the volume")
    unused = Intervals.where(bits(current))
    if entry.previous_bitmap_offset:
        unused &= Intervals.where(bits(bitmap(entry.previous_bitmap_offset)))
    return unused.scaled(BLOCK)
