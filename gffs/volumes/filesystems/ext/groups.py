"""Block groups. It follows blockgroup.rst and group_descr.rst in Documentation/filesystems/ext4."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from itertools import islice
from typing import Annotated, NamedTuple

from gffs.intervals import Interval, Intervals
from gffs.volumes.checksums import crc16, crc32c, crc32c_without
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.filesystems.bitmaps import free_in_bitmap
from gffs.volumes.filesystems.ext import superblock
from gffs.volumes.interface import Structure
from gffs.volumes.structs import StructLayout

_BG_INODE_UNINIT, _BG_BLOCK_UNINIT = 0x1, 0x2
_MOST_COPIES = 16
_GROUP_CHECKSUMS = superblock.RO_COMPAT_GDT_CSUM | superblock.RO_COMPAT_METADATA_CSUM


class GroupDescriptor(NamedTuple):
    bg_block_bitmap_lo: Annotated[int, 0x0, "I"]
    bg_inode_bitmap_lo: Annotated[int, 0x4, "I"]
    bg_inode_table_lo: Annotated[int, 0x8, "I"]
    bg_free_inodes_count_lo: Annotated[int, 0xE, "H"]
    bg_flags: Annotated[int, 0x12, "H"]
    bg_block_bitmap_csum_lo: Annotated[int, 0x18, "H"]
    bg_itable_unused_lo: Annotated[int, 0x1C, "H"]
    bg_checksum: Annotated[int, 0x1E, "H"]
    bg_block_bitmap_hi: Annotated[int, 0x20, "I"]
    bg_inode_bitmap_hi: Annotated[int, 0x24, "I"]
    bg_inode_table_hi: Annotated[int, 0x28, "I"]
    bg_free_inodes_count_hi: Annotated[int, 0x2E, "H"]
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
    inodes_in_use: int | None = None
    bitmap_checksum: int | None = None
    """The lower half of that of its block bitmap."""


class BlockGroups:
    """The geometry of the file system, in bytes."""

    def __init__(self, device: Device, sb: superblock.Superblock) -> None:
        self._device, self._sb = device, sb
        self.block = 1024 << sb.s_log_block_size
        self.cluster = 1024 << sb.s_log_cluster_size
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

    @cached_property
    def _table_holders(self) -> list[int]:
        groups = self._present[: self._table_blocks * self._per_block]
        return list(islice(filter(self._descriptor_blocks, groups), _MOST_COPIES))

    def descriptor_copies(self, group: int) -> Iterator[Interval]:
        """The primary descriptor of a group, and then its backups."""
        first, holders, size = 0, self._table_holders, self._sb.s_desc_size
        if group >= self._table_blocks * self._per_block:
            first = group - group % self._per_block
            holders = list(
                filter(self._descriptor_blocks, self._present[first:][: self._per_block])
            )
        for holder in holders:
            at = self._after_superblock(holder) + (group - first) * size
            yield at, at + size

    def _read_group(self, group: int) -> Group:
        problem: Unreadable = Malformed(f"the descriptor of block group {group:,} is invalid")
        unchecked = None
        for is_backup, (start, stop) in enumerate(self.descriptor_copies(group)):
            raw, lost = self._device.salvage(start, stop - start)
            bg = _DESCRIPTOR.parse(raw.ljust(_DESCRIPTOR.size, b"\0"))
            if lost:
                problem = Unproven()
            elif located := self._located(group, bg):
                if self._checksum(group, raw) in (None, bg.bg_checksum):
                    # The kernel does not update the backups, so only their locations hold.
                    return located if is_backup else self._with_state(located, bg)
                if located == unchecked:  # two copies agree
                    return located
                unchecked = unchecked or located
        if unchecked and self._sb.has_checksums:  # each inode's checksum covers its number
            return unchecked
        raise problem

    def _located(self, group: int, bg: GroupDescriptor) -> Group | None:
        """None if the descriptor points where no bitmap or table of that group can be."""
        block_bitmap = (bg.bg_block_bitmap_lo | bg.bg_block_bitmap_hi << 32) * self.block
        inode_bitmap = (bg.bg_inode_bitmap_lo | bg.bg_inode_bitmap_hi << 32) * self.block
        table = (bg.bg_inode_table_lo | bg.bg_inode_table_hi << 32) * self.block
        start, stop = superblock.HEADER[1], self.size
        if not self._sb.s_feature_incompat & superblock.INCOMPAT_FLEX_BG:
            start = max(start, self._starts[group])
            stop = min(stop, self._starts[group] + self._starts.step)
        if not all(start <= at < stop for at in (block_bitmap, inode_bitmap, table)):
            return None
        return Group(block_bitmap, inode_bitmap, table, self._sb.s_inodes_per_group, False)

    def _with_state(self, group: Group, bg: GroupDescriptor) -> Group:
        free = bg.bg_free_inodes_count_lo | bg.bg_free_inodes_count_hi << 16
        group = group._replace(inodes_in_use=group.inodes - free)
        if not self._sb.s_feature_ro_compat & _GROUP_CHECKSUMS:
            return group
        unused = bg.bg_itable_unused_lo | bg.bg_itable_unused_hi << 16
        return group._replace(
            inodes=0 if bg.bg_flags & _BG_INODE_UNINIT else max(group.inodes - unused, 0),
            is_empty=bool(bg.bg_flags & _BG_BLOCK_UNINIT),
            bitmap_checksum=bg.bg_block_bitmap_csum_lo if self._sb.has_checksums else None,
        )

    def _checksum(self, group: int, raw: bytes) -> int | None:
        number, at = group.to_bytes(4, "little"), _DESCRIPTOR.offsets["bg_checksum"]
        if self._sb.has_checksums:
            return crc32c_without(raw, at, 2, crc32c(number, self._sb.s_checksum_seed)) & 0xFFFF
        if self._sb.s_feature_ro_compat & superblock.RO_COMPAT_GDT_CSUM:
            return crc16(self._sb.s_uuid + number + raw[:at] + raw[at + 2 :])
        return None

    @cached_property
    def readable(self) -> dict[int, Group]:
        """The groups whose descriptors can be had."""
        found = {}
        for number in self._present:
            with suppress(Unreadable):
                found[number] = self.group(number)
        return found

    def require_all(self) -> None:
        """Raises unless all groups are `readable`."""
        if len(self._present) < len(self._starts):
            raise Malformed("its last block groups lie past the end of the volume")
        for number in self._present:
            self.group(number)

    def whole_clusters(self, places: Intervals) -> Intervals:
        return places.units(self.cluster).scaled(self.cluster)

    @cached_property
    def metadata(self) -> Intervals:
        """All the `structures`. No ordinary file has a block there."""
        return Intervals.of(place for each in self.structures() for place in each.places)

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
        mmp = self._sb.s_mmp_block * block
        if self._sb.s_feature_incompat & superblock.INCOMPAT_MMP and mmp < self.size:
            spare.append((mmp, mmp + block))
        used = Intervals.of(spare + bitmaps)
        spare += self.whole_clusters(used) - used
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
                    here = self._free_in_group(group, here)
                free += here.scaled(1, start)
        # A group without a bitmap still holds its backups and its tables.
        return Intervals.of(free) - self.metadata

    def _free_in_group(self, group: Group, among: Intervals) -> Intervals:
        bitmap = self._device.slice(group.block_bitmap, self.block)
        if group.bitmap_checksum is not None:
            data, lost = bitmap.salvage(0, min(self._starts.step // self.cluster // 8, bitmap.size))
            if (
                not lost
                and crc32c(data, self._sb.s_checksum_seed) & 0xFFFF != group.bitmap_checksum
            ):
                return Intervals()
        return free_in_bitmap(bitmap, among, self.cluster)
