"""Block groups. It follows blockgroup.rst and group_descr.rst in Documentation/filesystems/ext4."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from typing import Annotated, NamedTuple

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Unproven, Unreadable
from gffs.volumes.filesystems.bitmaps import free_in_bitmap
from gffs.volumes.filesystems.ext import superblock
from gffs.volumes.interface import Structure
from gffs.volumes.structs import StructLayout

_BG_INODE_UNINIT, _BG_BLOCK_UNINIT = 0x1, 0x2
_GROUP_CHECKSUMS = superblock.RO_COMPAT_GDT_CSUM | superblock.RO_COMPAT_METADATA_CSUM


class GroupDescriptor(NamedTuple):
    bg_block_bitmap_lo: Annotated[int, 0x0, "I"]
    bg_inode_bitmap_lo: Annotated[int, 0x4, "I"]
    bg_inode_table_lo: Annotated[int, 0x8, "I"]
    bg_flags: Annotated[int, 0x12, "H"]
    bg_itable_unused_lo: Annotated[int, 0x1C, "H"]
    bg_block_bitmap_hi: Annotated[int, 0x20, "I"]
    bg_inode_bitmap_hi: Annotated[int, 0x24, "I"]
    bg_inode_table_hi: Annotated[int, 0x28, "I"]
    bg_itable_unused_hi: Annotated[int, 0x32, "H"]


_DESCRIPTOR = StructLayout(GroupDescriptor, "<")


class Group(NamedTuple):
    """What a descriptor says, with positions in bytes."""

    block_bitmap: int
    inode_bitmap: int
    inode_table: int
    inodes: int
    """How many at the start of the table may ever have been used."""
    is_empty: bool
    """No file has a block in it, and its block bitmap was never written."""


class BlockGroups:
    """The geometry of the file system, in bytes."""

    def __init__(self, device: Device, sb: superblock.Superblock) -> None:
        self._device, self._sb = device, sb
        self.block = 1024 << sb.s_log_block_size
        self.size = (sb.s_blocks_count_lo | sb.s_blocks_count_hi << 32) * self.block
        first, step = sb.s_first_data_block * self.block, sb.s_blocks_per_group * self.block
        self._starts = range(first, self.size, step)
        self._present = range(len(range(first, min(self.size, device.size), step)))
        self._per_block = self.block // sb.s_desc_size
        self._table_blocks = -(-len(self._starts) // self._per_block)
        """The descriptors that these blocks do not hold lie in their own meta block groups."""
        if sb.s_feature_incompat & superblock.INCOMPAT_META_BG:
            self._table_blocks = min(sb.s_first_meta_bg, self._table_blocks)
        self.group = cache(self._read_group)

    def _after_superblock(self, group: int) -> int:
        if group == 0:
            return max(superblock.HEADER[1], self.block)
        return self._starts[group] + (self.block if self._sb.is_in_group(group) else 0)

    def _descriptor_blocks(self, group: int) -> int:
        """How many blocks of descriptors, or of room for them, follow its superblock's place."""
        if group // self._per_block >= self._table_blocks:
            return 1 if group % self._per_block in (0, 1, self._per_block - 1) else 0
        if self._sb.is_in_group(group):
            return self._table_blocks + self._sb.s_reserved_gdt_blocks
        return 0

    def descriptor_copies(self, group: int) -> Iterator[Interval]:
        """The primary descriptor of a group, and then its backups."""
        first, count, size = 0, self._table_blocks * self._per_block, self._sb.s_desc_size
        if group >= count:
            first, count = group - group % self._per_block, self._per_block
        for holder in filter(self._descriptor_blocks, self._present[first:][:count]):
            at = self._after_superblock(holder) + (group - first) * size
            yield at, at + size

    def _read_group(self, group: int) -> Group:
        for is_backup, (start, stop) in enumerate(self.descriptor_copies(group)):
            raw, lost = self._device.salvage(start, stop - start)
            if lost:
                continue
            bg = _DESCRIPTOR.parse(raw.ljust(_DESCRIPTOR.size, b"\0"))
            # The kernel does not update the backups, so only their locations hold.
            if is_backup or not self._sb.s_feature_ro_compat & _GROUP_CHECKSUMS:
                bg = bg._replace(bg_flags=0, bg_itable_unused_lo=0, bg_itable_unused_hi=0)
            unused = bg.bg_itable_unused_lo | bg.bg_itable_unused_hi << 16
            inodes = max(self._sb.s_inodes_per_group - unused, 0)
            return Group(
                (bg.bg_block_bitmap_lo | bg.bg_block_bitmap_hi << 32) * self.block,
                (bg.bg_inode_bitmap_lo | bg.bg_inode_bitmap_hi << 32) * self.block,
                (bg.bg_inode_table_lo | bg.bg_inode_table_hi << 32) * self.block,
                0 if bg.bg_flags & _BG_INODE_UNINIT else inodes,
                bool(bg.bg_flags & _BG_BLOCK_UNINIT),
            )
        raise Unproven

    @cached_property
    def readable(self) -> dict[int, Group]:
        """The groups whose descriptors can be had, and point into the file system."""
        found = {}
        for number in self._present:
            with suppress(Unreadable):
                group = self.group(number)
                places = group.block_bitmap, group.inode_bitmap, group.inode_table
                if all(0 < at < self.size for at in places):
                    found[number] = group
        return found

    def structures(self) -> Iterator[Structure]:
        block, groups, inode_size = self.block, self.readable.values(), self._sb.s_inode_size
        descriptors, spare = [], [(0, superblock.HEADER[1])]
        for number in self._present:
            descriptors.append(next(self.descriptor_copies(number)))
            stop = self._after_superblock(number) + self._descriptor_blocks(number) * block
            spare.append((self._starts[number], stop))
        table_size = -(-self._sb.s_inodes_per_group * inode_size // block) * block
        spare += [(each.inode_table, each.inode_table + table_size) for each in groups]
        bitmaps = [(at, at + block) for g in groups for at in (g.block_bitmap, g.inode_bitmap)]
        tables = [(g.inode_table, g.inode_table + g.inodes * inode_size) for g in groups]
        yield Structure("superblock", Intervals.of([superblock.HEADER]))
        yield Structure("group descriptors", Intervals.of(descriptors))
        yield Structure("allocation bitmaps", Intervals.of(bitmaps))
        yield Structure("inode table", Intervals.of(tables))
        yield Structure("copies and reserves", Intervals.of(spare), is_vital=False)

    def free(self, among: Intervals) -> Intervals:
        free: list[Interval] = []
        for number, group in self.readable.items():
            start = self._starts[number]
            if among.touches(start, stop := min(start + self._starts.step, self.size)):
                here = among.cut(start, stop).scaled(1, -start)
                if not group.is_empty:
                    bitmap = self._device.slice(group.block_bitmap, self.block)
                    here = free_in_bitmap(bitmap, here, 1024 << self._sb.s_log_cluster_size)
                free += here.scaled(1, start)
        # A group without a bitmap still holds its backups and its tables.
        return Intervals.of(free) - Intervals.of(at for s in self.structures() for at in s.places)
