"""The files of ext2, ext3 and ext4. It follows the kernel's Documentation/filesystems/ext4."""

import stat
from collections.abc import Iterator, Set
from contextlib import suppress

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, chain_deferring_errors
from gffs.volumes.extents import Extent
from gffs.volumes.filesystems.ext import superblock
from gffs.volumes.filesystems.ext.attributes import has_attributes_in_inode
from gffs.volumes.filesystems.ext.block_map import BlockMap
from gffs.volumes.filesystems.ext.census import Census
from gffs.volumes.filesystems.ext.contents import Contents
from gffs.volumes.filesystems.ext.directory import ROOT_INO, DirectoryBlock
from gffs.volumes.filesystems.ext.groups import BlockGroups
from gffs.volumes.filesystems.ext.inode import (
    EA_INODE_FL,
    INLINE_DATA_FL,
    InodeTables,
    Record,
    inode_times,
)
from gffs.volumes.footprints import Allocation, Footprint, MappedFileSystem, Role
from gffs.volumes.interface import (
    EMPTY,
    Entry,
    Node,
    Stream,
    Structure,
    Unlisted,
    Whereabouts,
    name_text,
)
from gffs.volumes.layers.journal import Journal

_RESIZE_INO = 7
_SPECIAL_FILES = stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK


class Ext(MappedFileSystem):
    """An ext2, ext3 or ext4 file system as it lies on a device. `recovery` sees to its journal.

    A key is the number of an inode. It is negated where no live name leads there, and only then
    may the inode be a deleted one.

    A folder is the number of its inode. A footprint gives that number negated, which also lists an
    encrypted folder: no file may be served under a name in ciphertext, but it can be reported.
    """

    root = Entry("", ROOT_INO, ROOT_INO)

    def __init__(self, device: Device, replayed: "tuple[Journal, Ext] | None" = None) -> None:
        """`replayed` has the journal that led to this `device`, and the file system before it."""
        self._device, self._replayed = device, replayed
        self.superblock = sb = superblock.read_superblock(device)
        self._groups = BlockGroups(device, sb)
        self._inodes = InodeTables(device, sb, self._groups)
        self._contents = Contents(device, sb, self._groups, self._inodes)
        self._census = Census(device, sb, self._groups)
        self.name, self.size, self._block = sb.version, self._groups.size, self._groups.block
        self.label = name_text(sb.s_volume_name.partition(b"\0")[0]) or None
        self.overlay = device if replayed else None
        self.has_exclusive_space = sb.has_exclusive_space

    def journal(self) -> Stream:
        return self._contents.of(self._inodes.read(self.superblock.s_journal_inum))

    def node(self, key: int) -> Node:
        number, _, _, inode, _, _ = record = self._inodes.read(abs(key))
        mode, links, kind = inode.i_mode, inode.i_links_count, stat.S_IFMT(inode.i_mode)
        if not kind or (key > 0 and not links):
            raise Malformed(f"inode {number} is not in use")
        is_reserved = number < self.superblock.s_first_ino and number != ROOT_INO
        if is_reserved or inode.i_flags & EA_INODE_FL:
            raise Malformed(f"inode {number} belongs to the file system")
        content, folder, target = EMPTY, None, None
        if kind == stat.S_IFDIR:
            content, links, folder = self._contents.of(record), 1, number
        elif number == ROOT_INO:
            raise Malformed("its root inode is not a directory")
        elif kind == stat.S_IFREG:
            content = self._contents.of(record)
        elif kind == stat.S_IFLNK:
            links, (content, target) = 1, self._link(record)
        elif kind not in _SPECIAL_FILES:
            raise Malformed(f"inode {number} has the unknown type {kind:#o}")
        streams, streams_problem = self._contents.attributes(record)
        return Node(
            mode,
            inode_times(record),
            content,
            links,
            folder,
            target,
            streams,
            owner=inode.i_uid | inode.l_i_uid_high << 16,
            group=inode.i_gid | inode.l_i_gid_high << 16,
            stored_mode=mode,
            streams_problem=streams_problem,
        )

    def _link(self, record: Record) -> tuple[Stream, str]:
        content, size = EMPTY, record.size
        record.require_plain_content()
        if record.inode.has_content:
            content = self._contents.of(record)
            target = Device(self._device, content.extents(), size).read(0, min(size, self._block))
        else:
            target = record.inode.i_block[:size]
        if record.inode.i_links_count and (not 0 < size <= self._block or 0 in target):
            raise Malformed(f"inode {record.number} is a symbolic link with an invalid target")
        return content, name_text(target)

    def entries(self, folder: int) -> Iterator[Entry]:
        return chain_deferring_errors(self._names(folder, removed=False))

    def deleted(self, folder: int) -> Iterator[Entry]:
        """In a deleted folder all names count."""
        found = chain_deferring_errors(self._names(folder, removed=True))
        if not self._inodes.read(abs(folder)).inode.i_links_count:
            found = chain_deferring_errors([found, self.entries(folder)])
        return chain_deferring_errors(map(self._if_unlinked, found))

    def _if_unlinked(self, entry: Entry) -> Iterator[Entry]:
        with suppress(Malformed):  # the remains of a name may lead anywhere
            inode = self._inodes.read(entry.inode).inode
            if stat.S_IFMT(inode.i_mode) and not inode.i_links_count:
                yield entry._replace(key=-entry.inode)

    def _has_links(self, number: int) -> bool:
        with suppress(Unreadable):
            return self._inodes.read(number).inode.i_links_count > 0
        return False

    def _names(self, folder: int, removed: bool) -> Iterator[Iterator[Entry]]:
        """For each block, or each part of the inline data."""
        record = self._inodes.read(abs(folder))
        if folder > 0:
            record.require_plain_content()
        found, listed = BlockMap(self._device, self._block, record), 0
        is_inline = record.inode.i_flags & INLINE_DATA_FL
        for offset, at, length in found.written:
            if is_inline:
                skip = 0 if offset else 4  # the inode of its parent
                yield self._block_names(record, (at + skip, at + length), False, removed)
                continue
            stop = min(at + min(length, record.size - offset), self._device.size + self._block)
            for start in range(at, stop, self._block):
                if (listed := listed + self._block) > self._device.size:
                    raise Malformed(f"the directory in inode {record.number} exceeds its volume")
                place = start, start + self._block
                yield self._block_names(record, place, not offset and start == at, removed)
        if found.problem:
            raise found.problem
        may_have_holes = self.superblock.s_feature_incompat & superblock.INCOMPAT_LARGEDIR
        is_short = not listed or (listed < record.size and not may_have_holes)
        if is_short and record.inode.i_links_count and not is_inline:
            raise Malformed(f"the directory in inode {record.number} lacks blocks")

    def _block_names(
        self, folder: Record, place: Interval, is_first: bool, removed: bool
    ) -> Iterator[Entry]:
        start, stop = place
        last_inode = self.superblock.s_inodes_count
        block = DirectoryBlock(self._device, folder, start, stop - start, last_inode)
        yield from block.removed_names() if removed else block.names(is_first, self._has_links)

    def structures(self) -> Iterator[Structure]:
        return self._groups.structures()

    def free(self, among: Intervals) -> Intervals:
        return self._groups.free(among)

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        number, sb = entry.inode, self.superblock
        try:
            _, at, _, inode, size, _ = record = self._inodes.read_zero_filled(number)
        except Unproven:
            copies = self._groups.descriptor_copies((number - 1) // sb.s_inodes_per_group)
            return Footprint([Allocation.describing([next(copies)])])
        records = [(at, at + sb.s_inode_size)]
        if block := inode.attribute_block * self._block:
            start = block - block % self._groups.cluster
            records.append((start, start + self._groups.cluster))
        if sb.has_ea_inodes:
            records += self._values_in_inodes(record)
        role = Role.DIRECTORY if stat.S_ISDIR(inode.i_mode) else Role.CONTENT
        needs_recovery = sb.s_feature_incompat & superblock.INCOMPAT_RECOVER and not self.overlay
        if number == sb.s_journal_inum and needs_recovery:
            role = Role.VITAL  # a mount would replay it over any file
        allocations, extents = [Allocation.describing(records)], []
        if inode.has_content:
            found = BlockMap(self._device, self._block, record)
            map_role = Role.RECORD if number == _RESIZE_INO else Role.MAP
            allocations.append(Allocation.describing(found.own_blocks, map_role))
            extents = found.written + found.unwritten
            if sb.has_clusters and not inode.i_flags & INLINE_DATA_FL:
                # The content of the resize inode lies in the clusters of the descriptors.
                content = [] if number == _RESIZE_INO else extents
                extents += self._cluster_slack(content, found.own_blocks, size)
        allocations.append(Allocation(role, extents, size))
        return Footprint(allocations, -number if role is Role.DIRECTORY else None)

    def whereabouts(self, entry: Entry) -> Whereabouts:
        _, at, raw, inode, _, _ = record = self._inodes.read(entry.inode)
        contents: list[Interval] = []
        if block := inode.attribute_block * self._block:
            contents += self._groups.whole_clusters(Intervals([block], [block + self._block]))
        is_fast_link = stat.S_ISLNK(inode.i_mode) and not inode.has_content
        has_attributes = has_attributes_in_inode(record) and any(raw[record.extra_end + 4 :])
        if is_fast_link or inode.i_flags & INLINE_DATA_FL or has_attributes:
            contents.append((at, at + len(raw)))
        if self._replayed:
            contents += self._contents_before_replay(record)
        return Whereabouts(contents)

    def _contents_before_replay(self, record: Record) -> Iterator[Interval]:
        assert self._replayed
        with suppress(Unreadable):
            earlier, number = self._replayed[1], record.number
            if earlier._inodes.read(number).inode.i_generation == record.inode.i_generation:
                entry = Entry("", number, number)
                yield from earlier.whereabouts(entry).contents
                for each in earlier.footprint(entry, None).allocations:
                    if each.role in (Role.CONTENT, Role.DIRECTORY):
                        yield from ((at, at + length) for _, at, length in each.extents)

    def logged(self) -> Intervals:
        if not self.superblock.s_journal_inum:
            return Intervals()
        content = self.journal()
        log = Device(self._device, content.extents(), content.size)
        return Intervals.of(log.sources(self._block, log.size))

    def superseded(self, places: Intervals) -> Intervals:
        return self._replayed[0].versions_of(places) if self._replayed else Intervals()

    def _values_in_inodes(self, record: Record) -> Iterator[Interval]:
        for stream in self._contents.attributes(record)[0].values():
            with suppress(Unreadable):
                yield from ((at, at + length) for _, at, length in stream.extents())

    def _cluster_slack(self, content: list[Extent], own: Set[Interval], size: int) -> list[Extent]:
        """The blocks of its clusters that it does not use, as if they lay past its end."""
        used = Intervals.of([*((at, at + length) for _, at, length in content), *own])
        return [(size, at, stop - at) for at, stop in self._groups.whole_clusters(used) - used]

    def worth_visiting(self, damage: Intervals) -> Intervals | None:
        """Only its attributes tell which other inodes hold their values."""
        return None if self.superblock.has_ea_inodes else self._census.worth_visiting(damage)

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        return self._census.unlisted(seen)
