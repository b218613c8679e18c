"""Extent trees and indirect blocks. It follows ifork.rst in Documentation/filesystems/ext4."""

import struct
from typing import Annotated, NamedTuple

import numpy as np

from gffs.codes.code import Mask
from gffs.intervals import Interval, Intervals
from gffs.volumes.checksums import crc32c
from gffs.volumes.device import Device, require_proven
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.extents import Extent, append_extent, locate
from gffs.volumes.filesystems.ext.attributes import inline_extents
from gffs.volumes.filesystems.ext.inode import EXTENTS_FL, HUGE_FILE_FL, INLINE_DATA_FL, Record
from gffs.volumes.structs import StructLayout, Table

_EXT_MAGIC, _EXT_INIT_MAX_LEN, _MAX_EXTENT_DEPTH = 0xF30A, 32768, 5
_ENTRY_SIZE = 12
_NDIR_BLOCKS = 12


class ExtentHeader(NamedTuple):
    eh_magic: Annotated[int, 0x0, "H"]
    eh_entries: Annotated[int, 0x2, "H"]
    eh_max: Annotated[int, 0x4, "H"]
    eh_depth: Annotated[int, 0x6, "H"]


class ExtentIndex(NamedTuple):
    ei_block: Annotated[int, 0x0, "I"]
    ei_leaf_lo: Annotated[int, 0x4, "I"]
    ei_leaf_hi: Annotated[int, 0x8, "H"]


class ExtentLeaf(NamedTuple):
    ee_block: Annotated[int, 0x0, "I"]
    ee_len: Annotated[int, 0x4, "H"]
    ee_start_hi: Annotated[int, 0x6, "H"]
    ee_start_lo: Annotated[int, 0x8, "I"]


_HEADER = StructLayout(ExtentHeader, "<")
_INDEX, _LEAF = StructLayout(ExtentIndex, "<"), StructLayout(ExtentLeaf, "<")


class BlockMap:
    """Where the content of an inode lies, as far as is known. `problem` says if that is not all."""

    def __init__(self, device: Device, block: int, record: Record) -> None:
        self._device, self._block = device, block
        self._number, _, _, inode, self._size, self._seed = record
        self._inode = inode
        self._next_block = 0
        """The extents of a tree are in order: this is the least at which the next may start."""
        self.written: list[Extent] = []
        self.unwritten: list[Extent] = []
        self.own_blocks: set[Interval] = set()
        self.problem: Unreadable | None = None
        try:
            if inode.i_flags & INLINE_DATA_FL:
                self.written = locate(inline_extents(record), 0, record.size)
            elif inode.i_flags & EXTENTS_FL:
                self._extent_node(inode.i_block, [], None)
            else:
                self._pointers(inode.i_block[: 4 * _NDIR_BLOCKS], [], 0, 0)
                offset = _NDIR_BLOCKS * block
                for depth in range(3):
                    at = 4 * (_NDIR_BLOCKS + depth)
                    self._pointers(inode.i_block[at : at + 4], [], depth + 1, offset)
                    offset += block * (block // 4) ** (depth + 1)
        except Unreadable as error:
            self.problem = error

    def has_lost_blocks(self) -> bool:
        """Whether it has holes and fewer blocks than the inode counts, as after a blank pointer."""
        if sum(length for _, _, length in self.written) >= self._size:
            return False
        mapped = sum(length for _, _, length in self.written + self.unwritten)
        others = len(self.own_blocks) + (1 if self._inode.attribute_block else 0)
        unit = self._block if self._inode.i_flags & HUGE_FILE_FL else 512
        return mapped + others * self._block < self._inode.i_blocks_lo * unit

    def _descend(self, block_number: int, depth: int, offset: int | None = None) -> None:
        """Into a node of the extent tree, or into the indirect block that maps from `offset`."""
        at = block_number * self._block
        try:
            data, lost = self._device.salvage(at, self._block)
            if (place := (at, at + self._block)) in self.own_blocks:
                raise Malformed(f"the map of inode {self._number} has block {block_number} twice")
            self.own_blocks.add(place)
            if offset is None:
                self._extent_node(data, lost, depth)
            else:
                self._pointers(data, lost, depth, offset)
        except Unreadable as error:
            self.problem = self.problem or error

    def _invalid(self, what: str) -> Malformed:
        return Malformed(f"the extent tree of inode {self._number} {what}")

    def _extent_node(self, data: bytes, lost: list[Interval], expected_depth: int | None) -> None:
        """The root, which lies in the inode, has no expected depth and no checksum of its own."""
        require_proven(lost, 0, _ENTRY_SIZE)
        magic, entries, room, depth = _HEADER.parse(data)
        end, tail, block = _ENTRY_SIZE * (entries + 1), _ENTRY_SIZE * (room + 1), self._block
        if magic != _EXT_MAGIC or depth > _MAX_EXTENT_DEPTH or not end <= tail <= len(data):
            raise self._invalid("has an invalid header")
        if expected_depth not in (None, depth) or (depth and not entries):
            raise self._invalid("has a node of the wrong depth")
        if expected_depth is not None and not lost and self._fails_checksum(data, tail):
            raise self._invalid("has a block that fails its checksum")
        for at in range(_ENTRY_SIZE, end, _ENTRY_SIZE):
            if lost and any(first < at + _ENTRY_SIZE and at < stop for first, stop in lost):
                self.problem = self.problem or Unproven()
            elif depth:
                index = _INDEX.parse(data, at)
                self._advance(index.ei_block, 0)
                self._descend(index.ei_leaf_lo | index.ei_leaf_hi << 32, depth - 1)
            else:
                leaf = _LEAF.parse(data, at)
                extents, length = self.written, leaf.ee_len
                if length > _EXT_INIT_MAX_LEN:
                    extents, length = self.unwritten, length - _EXT_INIT_MAX_LEN
                start = leaf.ee_start_lo | leaf.ee_start_hi << 32
                if not length:
                    raise self._invalid("has an empty extent")
                self._advance(leaf.ee_block, length)
                extents.append((leaf.ee_block * block, start * block, length * block))

    def _fails_checksum(self, data: bytes, tail: int) -> bool:
        stored = int.from_bytes(data[tail : tail + 4], "little")
        return self._seed is not None and crc32c(data[:tail], self._seed) != stored

    def _advance(self, first_block: int, length: int) -> None:
        if first_block < self._next_block:
            raise self._invalid("has extents that overlap or run backwards")
        self._next_block = first_block + length

    def _pointers(self, data: bytes, lost: list[Interval], depth: int, offset: int) -> None:
        """A lost pointer reads as a hole until the others have been followed."""
        step = self._block * (self._block // 4) ** depth
        offsets = range(offset, self._size, step)[: len(data) // 4]
        pointers = struct.unpack_from(f"<{len(offsets)}I", data)
        for start, pointer in zip(offsets, pointers, strict=True):
            if pointer and depth:
                self._descend(pointer, depth - 1, start)
            elif pointer:
                append_extent(self.written, start, pointer * self._block, self._block)
        require_proven(lost, 0, 4 * len(offsets))


def may_map(inodes: Table, damaged_blocks: Intervals) -> Mask:
    """For many inodes at once: whether `i_block` leads to damage, or to further blocks of a map."""
    i_block = inodes["i_block"]
    header = _HEADER.parse_table(i_block.tobytes(), i_block.shape[1])
    leaves = _LEAF.parse_table(i_block[:, _ENTRY_SIZE:].tobytes(), _ENTRY_SIZE).reshape(-1, 4)
    starts = leaves["ee_start_lo"] | leaves["ee_start_hi"].astype(np.int64) << 32
    in_tree = damaged_blocks.touching(starts, starts + leaves["ee_len"]).any(axis=1)
    found: Mask = in_tree | (header["eh_depth"] > 0)
    is_indirect = inodes["i_flags"] & EXTENTS_FL == 0
    pointers = i_block[is_indirect].view("<u4").astype(np.int64)
    found[is_indirect] = pointers[:, _NDIR_BLOCKS:].any(axis=1)
    found[is_indirect] |= (damaged_blocks.touching(pointers, pointers + 1) & (pointers > 0)).any(1)
    return found
