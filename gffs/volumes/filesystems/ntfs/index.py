"""The $I30 index of a folder. It follows the "NTFS Documentation", with the names of layout.h."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, chain_deferring_errors
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.records import Mft, apply_fixups, parse_file_name, proven_length
from gffs.volumes.structs import StructLayout

I30 = "$I30"
_LARGE_INDEX, _INDEX_ENTRY_END = 0x1, 0x2
_ROOT_HEADER_AT, _BLOCK_HEADER_AT, _KEY_AT = 16, 24, 16

Listed = tuple[int, layout.FileNameAttr, str | None]
"""A file reference, and the index's copy of that file's $FILE_NAME."""


class IndexRoot(NamedTuple):
    index_block_size: Annotated[int, 8, "I"]


class IndexBlock(NamedTuple):
    magic: Annotated[bytes, 0, "4s"]
    usa_ofs: Annotated[int, 4, "H"]


class IndexHeader(NamedTuple):
    entries_offset: Annotated[int, 0, "I"]
    index_length: Annotated[int, 4, "I"]
    ih_flags: Annotated[int, 12, "B"]


class IndexEntry(NamedTuple):
    indexed_file: Annotated[int, 0, "Q"]
    length: Annotated[int, 8, "H"]
    key_length: Annotated[int, 10, "H"]
    ie_flags: Annotated[int, 12, "H"]


_ROOT, _BLOCK = StructLayout(IndexRoot, "<"), StructLayout(IndexBlock, "<")
_HEADER, _ENTRY = StructLayout(IndexHeader, "<"), StructLayout(IndexEntry, "<")


def read_index(mft: Mft, folder: int) -> Iterator[Listed]:
    """Yields all that it can, and then raises if any may be missing."""
    return chain_deferring_errors(_nodes(mft, folder))


def _nodes(mft: Mft, folder: int) -> Iterator[Iterator[Listed]]:
    file, what = mft.file(folder), f"the index of MFT record {folder}"
    kinds = layout.AT_INDEX_ROOT, layout.AT_INDEX_ALLOCATION, layout.AT_BITMAP
    roots, allocation, bitmap = (file.pieces(kind, I30) for kind in kinds)
    if not (roots and file.is_in_use):
        raise Malformed(f"{what} is missing")
    yield _entries(root := mft.value(roots), _ROOT_HEADER_AT, what)
    if _HEADER.parse(root, _ROOT_HEADER_AT).ih_flags & _LARGE_INDEX:
        size = _ROOT.parse(root).index_block_size
        if not (allocation and bitmap and layout.NTFS_BLOCK_SIZE <= size <= 1 << 16):
            raise Malformed(f"{what} has no valid $INDEX_ALLOCATION")
        blocks, in_use = mft.content(allocation), mft.value(bitmap)
        for number in range(min(blocks.size // size, 8 * len(in_use))):
            if in_use[number >> 3] >> (number & 7) & 1:
                yield _block(blocks, number * size, size, f"block {number} of {what}")


def _block(blocks: Device, start: int, size: int, what: str) -> Iterator[Listed]:
    raw, lost = blocks.salvage(start, size)
    if (proven := proven_length(lost)) < layout.NTFS_BLOCK_SIZE:
        raise Unproven
    if (block := _BLOCK.parse(raw)).magic != b"INDX":
        raise Malformed(f"{what} has no INDX signature")
    used = _BLOCK_HEADER_AT + _HEADER.parse(raw, _BLOCK_HEADER_AT).index_length
    data = apply_fixups(raw, lost, block.usa_ofs, used, what)[:proven]
    yield from _entries(data, _BLOCK_HEADER_AT, what, is_cut=proven < used)


def _entries(data: bytes, header_at: int, what: str, is_cut: bool = False) -> Iterator[Listed]:
    header = _HEADER.parse(data, header_at)
    at, end = header_at + header.entries_offset, min(header_at + header.index_length, len(data))
    while at + _KEY_AT <= end:
        reference, length, key_length, flags = _ENTRY.parse(data, at)
        if flags & _INDEX_ENTRY_END:
            return
        if not _KEY_AT + key_length <= length <= len(data) - at:
            break
        yield reference, *parse_file_name(data[at + _KEY_AT : at + _KEY_AT + key_length])
        at += length
    raise Unproven if is_cut else Malformed(f"{what} has an invalid entry at byte {at}")
