"""Scans all inode tables with numpy, for what a walk through the folders cannot tell."""

import stat
from collections.abc import Iterator, Set

import numpy as np

from gffs.codes.code import Mask
from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.filesystems.bitmaps import bits
from gffs.volumes.filesystems.ext.block_map import may_map
from gffs.volumes.filesystems.ext.groups import BlockGroups, Group
from gffs.volumes.filesystems.ext.inode import EA_INODE_FL, INODE
from gffs.volumes.filesystems.ext.superblock import Superblock
from gffs.volumes.interface import Entry, Unlisted
from gffs.volumes.structs import Table


class Census:
    def __init__(self, device: Device, sb: Superblock, groups: BlockGroups) -> None:
        self._device, self._sb, self._groups = device, sb, groups

    def _tables(self) -> Iterator[tuple[int, Group, Table]]:
        """For each group in use: the number of its first inode, and its inodes. Lost ones are 0."""
        size = self._sb.s_inode_size
        for number, group in self._groups.readable.items():
            if group.inodes:
                data = self._device.peek(group.inode_table, group.inodes * size)
                yield number * self._sb.s_inodes_per_group + 1, group, INODE.parse_table(data, size)

    def worth_visiting(self, damage: Intervals) -> Intervals:
        untouched: list[Interval] = []
        damage = self._groups.whole_clusters(damage) if self._sb.has_clusters else damage
        blocks, size = damage.units(self._groups.block), self._sb.s_inode_size
        for first, group, inodes in self._tables():
            records = group.inode_table + size * np.arange(len(inodes))
            high = inodes["l_i_file_acl_high"].astype(np.int64)
            attributes = inodes["i_file_acl_lo"] | high << 32
            worth = (inodes["i_mode"] & 0xF000 == stat.S_IFDIR) | may_map(inodes, blocks)
            worth |= damage.touching(records, records + size)
            worth |= (attributes > 0) & blocks.touching(attributes, attributes + 1)
            untouched += Intervals.where(~worth).scaled(1, first)
        return ~Intervals.of(untouched)

    def unlisted(self, seen: Set[int]) -> Iterator[Unlisted]:
        problem: Unreadable | None = None
        system_inodes = self._sb.system_inodes
        for first, group, inodes in self._tables():
            has_links, has_mode = inodes["i_links_count"] > 0, inodes["i_mode"] > 0
            is_reserved = first + np.arange(len(inodes)) < self._sb.s_first_ino
            in_use = self._bitmap(group)
            if in_use is None:
                in_use = has_links | is_reserved
                problem = problem or self._shortfall(group, int(in_use.sum()))
            known = first + np.flatnonzero(in_use | has_mode)
            # A file that was deleted while it was open has only a removed name, but owns its space.
            still_open = first + np.flatnonzero(in_use & ~has_links & has_mode)
            is_reserved |= in_use & (inodes["i_flags"] & EA_INODE_FL > 0)
            for number in sorted((set(known.tolist()) - seen).union(still_open.tolist())):
                is_system = bool(is_reserved[number - first]) or number in system_inodes
                is_deleted = not (is_system or in_use[number - first])
                yield Unlisted(Entry("", number, -number), is_deleted, is_reserved=is_system)
        if problem:
            raise problem
        self._groups.require_all()

    def _bitmap(self, group: Group) -> Mask | None:
        """Which inodes are in use, unless the bitmap is lost or the descriptor contradicts it."""
        if (length := -(-group.inodes // 8)) > self._device.size - group.inode_bitmap:
            return None
        bitmap, lost = self._device.salvage(group.inode_bitmap, length)
        in_use = bits(bitmap)[: group.inodes]
        return None if lost or group.inodes_in_use not in (None, in_use.sum()) else in_use

    def _shortfall(self, group: Group, found: int) -> Unreadable | None:
        """Why inodes may be missing from a group in whose table `found` have links."""
        if group.inodes_in_use is not None and group.inodes_in_use <= found:
            return None
        table = group.inode_table
        if self._device.is_lost(table, table + group.inodes * self._sb.s_inode_size):
            return Unproven("sectors of its inode tables")
        if group.inodes_in_use is None or not self._sb.is_clean:  # the count may be out of date
            return None
        return Malformed(f"a block group counts {group.inodes_in_use:,} inodes, but has {found:,}")
