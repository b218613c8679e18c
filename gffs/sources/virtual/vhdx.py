"""VHDX, by Microsoft's specification [MS-VHDX]."""

from uuid import UUID

import numpy as np

from gffs.sources.source import Source
from gffs.sources.virtual.layer import MERGE_IT, USE_A_COMPLETE_COPY, Layer, Refused
from gffs.sources.virtual.tables import LARGEST_DISK, SECTOR, lost_blocks, read_fields, read_table

_HEADERS, _REGION_TABLE = (64 << 10, 128 << 10), 192 << 10
_MAX_TABLE_ENTRIES = 2047
_BAT = UUID("2dc27766-f623-4200-9d64-115e9bfd4a08")
_METADATA = UUID("8b7ca206-4790-4b9a-b8fe-575f050f886e")
_FILE_PARAMETERS = UUID("caa16737-fa36-4d43-b3b6-33f0aa44e76b")
_DISK_SIZE = UUID("2fa54224-cd1b-4876-b211-5dbed83bf4b8")
_DISK_ID = UUID("beca12ab-b2e6-4523-93ef-c309e000c746")
_LOGICAL_SECTOR_SIZE = UUID("8141bf1d-a96f-4709-ba47-f233a8faab5f")
_PHYSICAL_SECTOR_SIZE = UUID("cda348c7-445d-4471-9cc9-e9885251c556")
_PARENT_LOCATOR = UUID("a8d35f2d-b30b-454d-abf7-d3d84834ab0c")
_NEEDED_ITEMS = {_FILE_PARAMETERS, _DISK_SIZE, _LOGICAL_SECTOR_SIZE}
_KNOWN_ITEMS = {*_NEEDED_ITEMS, _DISK_ID, _PHYSICAL_SECTOR_SIZE, _PARENT_LOCATOR}
_ITEM_IS_REQUIRED, _HAS_PARENT = 4, 2
_FULLY_PRESENT, _PARTIALLY_PRESENT = 6, 7
_BAD_METADATA = "its VHDX metadata is damaged"


def describe(file: Source) -> Layer:
    layer = Layer(file, "vhdx")
    regions = _read_regions(file)
    is_cut = file.size < max((sum(place) for place in regions.values()), default=1 << 20)
    items = _read_metadata_table(layer, regions[_METADATA][0]) if _METADATA in regions else {}
    if _BAT not in regions or not items.keys() >= _NEEDED_ITEMS:
        if is_cut:
            return layer.mark_unreadable("it is cut short", USE_A_COMPLETE_COPY)
        return layer.mark_unreadable(_BAD_METADATA)
    block_size, flags = read_fields(file, "<II", items[_FILE_PARAMETERS])
    (size,) = read_fields(file, "<Q", items[_DISK_SIZE])
    (sector_size,) = read_fields(file, "<I", items[_LOGICAL_SECTOR_SIZE])
    if flags & _HAS_PARENT or _PARENT_LOCATOR in items:
        problem = "it is a differencing VHDX (a checkpoint), whose parent qemu cannot read"
        raise Refused(file, problem, MERGE_IT)
    if sector_size == 4096:
        raise Refused(file, "it has logical sectors of 4,096 bytes, which qemu cannot read")
    if sector_size != SECTOR or not 1 << 20 <= block_size <= 1 << 28 or size >= LARGEST_DISK:
        return layer.mark_unreadable(_BAD_METADATA)
    layer.size = size
    if _has_open_log(file):
        layer.refusal_if_rejected = Refused(
            file,
            "it was not closed cleanly, and its log must be replayed, which would write to it",
            "replay the log in a copy with `qemu-img check -r all`",
        )
    _check_blocks(layer, *regions[_BAT], block_size)
    return layer


def _read_regions(file: Source) -> dict[UUID, tuple[int, int]]:
    """The offset and the length of the two regions that hold the disk."""
    signature, count = read_fields(file, "<4s4xI", _REGION_TABLE)
    regions = {}
    for number in range(min(count, _MAX_TABLE_ENTRIES) if signature == b"regi" else 0):
        guid, offset, length = read_fields(file, "<16sQI", _REGION_TABLE + 16 + 32 * number)
        if (region := UUID(bytes_le=guid)) in (_BAT, _METADATA):
            regions[region] = offset, length
    return regions


def _read_metadata_table(layer: Layer, start: int) -> dict[UUID, int]:
    """The offset of each item in the file."""
    signature, count = read_fields(layer.file, "<8s2xH", start)
    items = {}
    for number in range(min(count, _MAX_TABLE_ENTRIES) if signature == b"metadata" else 0):
        guid, offset, flags = read_fields(layer.file, "<16sI4xI", start + 32 + 32 * number)
        if (item := UUID(bytes_le=guid)) not in _KNOWN_ITEMS and flags & _ITEM_IS_REQUIRED:
            raise Refused(layer.file, f"it requires the metadata item {item}, which is not known")
        items[item] = start + offset
    return items


def _has_open_log(file: Source) -> bool:
    """Whether the current header names a log. qemu finds out whether that has any entry."""
    headers = [read_fields(file, "<4s4xQ32x16s", offset) for offset in _HEADERS]
    logs = [(sequence, guid) for signature, sequence, guid in headers if signature == b"head"]
    return bool(logs) and any(max(logs)[1])


def _check_blocks(layer: Layer, bat_offset: int, bat_length: int, block_size: int) -> None:
    file, blocks = layer.file, -(-(layer.size or 0) // block_size)
    chunk_ratio = (1 << 23) * SECTOR // block_size
    bat = read_table(file, "<i8", bat_offset, bat_length // 8)
    # After every `chunk_ratio` entries for blocks stands one for a sector bitmap.
    bat = bat[np.arange(len(bat)) % (chunk_ratio + 1) != chunk_ratio][:blocks]
    lost = lost_blocks(file.size, bat >> 20 << 20, bat & 7 == _FULLY_PRESENT, blocks, block_size)
    layer.needs_padding = bool(lost)
    layer.add_cut_if_lost(file, lost)
    if (bat & 7 == _PARTIALLY_PRESENT).any():
        layer.add_flaw("it leaves parts of its blocks to a parent, and names no parent")
