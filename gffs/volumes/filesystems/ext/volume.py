"""The files of ext2, ext3 and ext4. It follows the kernel's Documentation/filesystems/ext4."""

import stat
from collections.abc import Iterator, Set
from functools import partial

import numpy as np

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device, Extent
from gffs.volumes.errors import Malformed, Unproven, Unsupported, chain_deferring_errors
from gffs.volumes.filesystems.bitmaps import bits
from gffs.volumes.filesystems.ext import superblock
from gffs.volumes.filesystems.ext.block_map import BlockMap, may_map
from gffs.volumes.filesystems.ext.directory import ROOT_INO, names
from gffs.volumes.filesystems.ext.groups import BlockGroups, Group
from gffs.volumes.filesystems.ext.inode import (
    ENCRYPT_FL,
    INLINE_DATA_FL,
    INODE,
    Record,
    inode_times,
)
from gffs.volumes.footprints import Allocation, Footprint, MappedFileSystem, Role
from gffs.volumes.interface import Entry, Format, Node, Stream, Structure, Unlisted, name_text
from gffs.volumes.structs import Table

_RESIZE_INO = 7


class Ext(MappedFileSystem):
    """An ext2, ext3 or ext4 file system as it lies on the disk: its journal is not replayed.

    A folder is the number of its inode. A footprint gives that number negated, which also lists an
    encrypted folder: no file may be served under a name in ciphertext, but it can be reported.
    """

    root = Entry("", ROOT_INO, ROOT_INO)

    def __init__(self, device: Device) -> None:
        self._device, self._sb = device, superblock.read_superblock(device)
        self._groups = BlockGroups(device, self._sb)
        self.name, self.size, self._block = self._sb.version, self._groups.size, self._groups.block

    def _record(self, number: int, zero_filled: bool = False) -> Record:
        sb = self._sb
        if not 0 < number <= sb.s_inodes_count:
            raise Malformed(f"inode {number} does not exist")
        group, index = divmod(number - 1, sb.s_inodes_per_group)
        at = self._groups.group(group).inode_table + index * sb.s_inode_size
        raw = (self._device.peek if zero_filled else self._device.read)(at, sb.s_inode_size)
        inode = INODE.parse(raw)
        size = inode.i_size_lo
        if stat.S_ISREG(inode.i_mode) or sb.s_feature_incompat & superblock.INCOMPAT_LARGEDIR:
            size |= inode.i_size_high << 32
        return Record(number, at, raw, inode, size)

    def node(self, key: int) -> Node:
        _, _, raw, inode, size = record = self._record(key)
        mode, times = inode.i_mode, inode_times(inode, raw)
        if not stat.S_IFMT(mode):
            raise Malformed(f"inode {key} is not in use")
        content = Stream(size, partial(self._extents, record))
        if stat.S_ISREG(mode):
            return Node(mode, times, content, inode.i_links_count)
        if stat.S_ISDIR(mode):
            return Node(mode, times, content, folder=key)
        if not stat.S_ISLNK(mode):
            return Node(mode, times, links=inode.i_links_count)
        if not (inode.has_content or inode.i_flags & ENCRYPT_FL):
            return Node(mode, times, target=name_text(inode.i_block[:size]))
        target = Device(self._device, content.extents(), size).read(0, min(size, self._block))
        return Node(mode, times, content, target=name_text(target))

    def _block_map(self, record: Record, as_stored: bool = False) -> BlockMap:
        if record.inode.i_flags & ENCRYPT_FL and not as_stored:
            raise Unsupported("it is encrypted")
        return BlockMap(self._device, self._block, record)

    def _extents(self, record: Record) -> list[Extent]:
        found = self._block_map(record)
        if found.problem:
            raise found.problem
        return found.written

    def entries(self, folder: int) -> Iterator[Entry]:
        return chain_deferring_errors(self._names(folder, removed=False))

    def deleted(self, folder: int) -> Iterator[Entry]:
        """In a deleted folder all names count."""
        found = chain_deferring_errors(self._names(folder, removed=True))
        if not self._record(abs(folder)).inode.i_links_count:
            found = chain_deferring_errors([found, self.entries(folder)])
        return chain_deferring_errors(map(self._if_unlinked, found))

    def _if_unlinked(self, entry: Entry) -> Iterator[Entry]:
        inode = self._record(entry.inode).inode
        if stat.S_IFMT(inode.i_mode) and not inode.i_links_count:
            yield entry

    def _names(self, folder: int, removed: bool) -> Iterator[Iterator[Entry]]:
        """For each block, or each part of the inline data."""
        found = self._block_map(record := self._record(abs(folder)), as_stored=folder < 0)
        parse = partial(names, self._device, last_inode=self._sb.s_inodes_count, removed=removed)
        for offset, at, length in found.written:
            if record.inode.i_flags & INLINE_DATA_FL:
                skip = 0 if offset else 4  # the inode of its parent
                yield parse(at + skip, length - skip)
                continue
            for start in range(at, at + min(length, record.size - offset), self._block):
                yield parse(start, self._block)
        if found.problem:
            raise found.problem

    def structures(self) -> Iterator[Structure]:
        return self._groups.structures()

    def free(self, among: Intervals) -> Intervals:
        return self._groups.free(among)

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        number, sb = entry.inode, self._sb
        try:
            _, at, _, inode, size = record = self._record(number, zero_filled=True)
        except Unproven:
            copies = self._groups.descriptor_copies((number - 1) // sb.s_inodes_per_group)
            return Footprint([Allocation.describing([next(copies)])])
        records = [(at, at + sb.s_inode_size)]
        if attributes := (inode.i_file_acl_lo | inode.l_i_file_acl_high << 32) * self._block:
            records.append((attributes, attributes + self._block))
        role = Role.DIRECTORY if stat.S_ISDIR(inode.i_mode) else Role.CONTENT
        if number == sb.s_journal_inum and sb.s_feature_incompat & superblock.INCOMPAT_RECOVER:
            role = Role.VITAL  # a mount would replay it over any file
        allocations, extents = [Allocation.describing(records)], []
        if inode.has_content:
            found = BlockMap(self._device, self._block, record)
            map_role = Role.RECORD if number == _RESIZE_INO else Role.MAP
            allocations.append(Allocation.describing(found.own_blocks, map_role))
            extents = found.written + found.unwritten
        allocations.append(Allocation(role, extents, size))
        return Footprint(allocations, -number if role is Role.DIRECTORY else None)

    def _tables(self) -> Iterator[tuple[int, Group, Table]]:
        """For each group in use: the number of its first inode, and its inodes. Lost ones are 0."""
        size = self._sb.s_inode_size
        for number, group in self._groups.readable.items():
            if group.inodes:
                data = self._device.peek(group.inode_table, group.inodes * size)
                yield number * self._sb.s_inodes_per_group + 1, group, INODE.parse_table(data, size)

    def worth_visiting(self, damage: Intervals) -> Intervals:
        untouched: list[Interval] = []
        blocks, size = damage.units(self._block), self._sb.s_inode_size
        for first, group, inodes in self._tables():
            records = group.inode_table + size * np.arange(len(inodes))
            high = inodes["l_i_file_acl_high"].astype(np.int64)
            attributes = inodes["i_file_acl_lo"] | high << 32
            worth = (inodes["i_mode"] & 0xF000 == stat.S_IFDIR) | may_map(inodes, blocks)
            worth |= damage.touching(records, records + size)
            worth |= (attributes > 0) & blocks.touching(attributes, attributes + 1)
            untouched += Intervals.where(~worth).scaled(1, first)
        return ~Intervals.of(untouched)

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        for first, group, inodes in self._tables():
            bitmap, lost = self._device.salvage(group.inode_bitmap, -(-len(inodes) // 8))
            has_links = inodes["i_links_count"] > 0
            in_use = has_links if lost else bits(bitmap)[: len(inodes)]
            known = first + np.flatnonzero(in_use | (inodes["i_mode"] > 0))
            # A file that was deleted while it was open has only a removed name, but owns its space.
            still_open = first + np.flatnonzero(in_use & ~has_links & (inodes["i_mode"] > 0))
            for number in sorted((set(known.tolist()) - seen).union(still_open.tolist())):
                is_reserved = number < self._sb.s_first_ino
                is_deleted = not (is_reserved or in_use[number - first])
                yield Unlisted(Entry("", number, number), is_deleted, is_reserved=is_reserved)


FORMAT = Format(
    "ext",
    superblock.HEADER,
    superblock.matches,
    lambda device, _: Ext(device),
    header_copies=superblock.backups,
)
