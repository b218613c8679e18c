"""The B-trees of folders and of $Secure, as in the "NTFS Documentation" and layout.h."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, chain_deferring_errors
from gffs.volumes.filesystems.bitmaps import bits
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.mft import Mft
from gffs.volumes.filesystems.ntfs.records import (
    apply_fixups,
    entry_key,
    parse_file_name,
    proven_length,
)
from gffs.volumes.structs import StructLayout

I30 = "$I30"
_INDEX_ENTRY_NODE, _INDEX_ENTRY_END, _LARGE_INDEX = 0x1, 0x2, 0x1
_ROOT_HEADER_AT, _BLOCK_HEADER_AT, _KEY_AT = 16, 24, 16
_DEEPEST = 32

Listed = tuple[int, layout.FileNameAttr, str | None]
"""An `entry_key`, and the index's copy of that file's $FILE_NAME."""

_Item = tuple[int, bytes | None, int | None]
"""A file reference; the key and what follows it, or None at the end of a node; a child's VCN."""


class IndexRoot(NamedTuple):
    index_block_size: Annotated[int, 8, "I"]


class IndexBlock(NamedTuple):
    magic: Annotated[bytes, 0, "4s"]
    usa_ofs: Annotated[int, 4, "H"]
    index_block_vcn: Annotated[int, 16, "Q"]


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
    for reference, file_name in Index(mft, folder, I30).entries():
        yield entry_key(reference, folder, file_name), *parse_file_name(file_name)


class Index:
    def __init__(self, mft: Mft, number: int, name: str) -> None:
        self._mft, self._name, self._what = mft, name, f"the index of MFT record {number}"
        self._file = file = mft.salvage(number)
        if not ((roots := file.pieces(layout.AT_INDEX_ROOT, name)) and file.is_in_use):
            raise self._lacking("$INDEX_ROOT")
        self._root = mft.value(roots)
        self._block_size = _ROOT.parse(self._root).index_block_size
        self._vcn_size = mft.cluster if mft.cluster <= self._block_size else layout.NTFS_BLOCK_SIZE

    def _lacking(self, attribute: str) -> Unreadable:
        problems = self._file.problems
        return problems[0] if problems else Malformed(f"{self._what} has no valid {attribute}")

    @cached_property
    def _blocks(self) -> Device:
        allocation, size = (
            self._file.pieces(layout.AT_INDEX_ALLOCATION, self._name),
            self._block_size,
        )
        if not (allocation and layout.NTFS_BLOCK_SIZE <= size <= 1 << 16 and size.bit_count() == 1):
            raise self._lacking("$INDEX_ALLOCATION")
        try:
            return self._mft.content(allocation)
        except Malformed:
            raise self._lacking("$INDEX_ALLOCATION") from None

    def find(self, compare: Callable[[bytes], int]) -> tuple[int, bytes] | None:
        """`compare` is negative for a key that sorts before the wanted one, and 0 for that one."""
        vcn = None
        for _ in range(_DEEPEST):
            for reference, key, child in self._node(vcn):
                vcn = child
                if key is None or (order := compare(key)) > 0:
                    break
                if order == 0:
                    return reference, key
            if vcn is None:
                return None
        raise Malformed(f"{self._what} leads in a circle")

    def entries(self) -> Iterator[tuple[int, bytes]]:
        """Those of each block that the bitmap or the tree has. Errors come after all others."""
        return chain_deferring_errors(self._nodes())

    def _nodes(self) -> Iterator[Iterator[tuple[int, bytes]]]:
        waiting = self._allocated()
        known = set(waiting)

        def keyed(vcn: int | None) -> Iterator[tuple[int, bytes]]:
            for reference, key, child in self._node(vcn):
                if child is not None and child not in known:
                    known.add(child)
                    waiting.append(child)
                if key is not None:
                    yield reference, key

        yield keyed(None)
        for vcn in waiting:  # it grows by the blocks that the bitmap lacks
            yield keyed(vcn)

    def _allocated(self) -> list[int]:
        """The VCNs of the blocks in use. Without the bitmap, the tree still leads to them."""
        bitmap = self._file.pieces(layout.AT_BITMAP, self._name)
        if bitmap and _HEADER.parse(self._root, _ROOT_HEADER_AT).ih_flags & _LARGE_INDEX:
            with suppress(Unreadable):
                count = min(self._blocks.size, self._mft.device.size) // self._block_size
                numbers = np.flatnonzero(bits(self._mft.value(bitmap))[:count]).tolist()
                return [number * self._block_size // self._vcn_size for number in numbers]
        return []

    def _node(self, vcn: int | None) -> Iterator[_Item]:
        """The root, or the block with that VCN."""
        if vcn is None:
            return _items(self._root, _ROOT_HEADER_AT, self._what)
        raw, lost = self._blocks.salvage(start := vcn * self._vcn_size, self._block_size)
        what = f"block {start // self._block_size} of {self._what}"
        if (proven := proven_length(lost)) < layout.NTFS_BLOCK_SIZE:
            raise Unproven
        if (block := _BLOCK.parse(raw)).magic != b"INDX":
            raise Malformed(f"{what} has no INDX signature")
        if block.index_block_vcn != vcn:
            raise Malformed(f"{what} has the VCN of another block")
        used = _BLOCK_HEADER_AT + _HEADER.parse(raw, _BLOCK_HEADER_AT).index_length
        data = apply_fixups(raw, lost, block.usa_ofs, used, what)[:proven]
        return _items(data, _BLOCK_HEADER_AT, what, is_cut=proven < used)


def _items(data: bytes, header_at: int, what: str, is_cut: bool = False) -> Iterator[_Item]:
    header = _HEADER.parse(data, header_at)
    at, end = header_at + header.entries_offset, min(header_at + header.index_length, len(data))
    while at + _KEY_AT <= end:
        reference, length, key_length, flags = _ENTRY.unpack_from(data, at)
        stop, child = at + length, None
        if not _KEY_AT <= length <= len(data) - at:
            break
        if flags & _INDEX_ENTRY_NODE:
            child = int.from_bytes(data[stop - 8 : stop], "little")
        if flags & _INDEX_ENTRY_END:
            if key_length and stop < end:  # a stray flag, before the true end
                break
            yield reference, None, child
            return
        if _KEY_AT + key_length > length:
            break
        yield reference, data[at + _KEY_AT : stop], child
        at = stop
    raise Unproven if is_cut else Malformed(f"{what} has an invalid entry at byte {at}")
