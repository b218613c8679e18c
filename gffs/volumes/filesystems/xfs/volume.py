"""XFS, versions 4 and 5. It follows "XFS Algorithms & Data Structures"."""

import stat
from collections.abc import Iterator, Set
from contextlib import suppress
from itertools import chain

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable, chain_deferring_errors
from gffs.volumes.filesystems.xfs.attributes import attribute_streams, parent_pointer
from gffs.volumes.filesystems.xfs.blocks import Blocks
from gffs.volumes.filesystems.xfs.directories import directory_entries
from gffs.volumes.filesystems.xfs.groups import Group
from gffs.volumes.filesystems.xfs.inodes import Inode
from gffs.volumes.filesystems.xfs.log import log_caveat
from gffs.volumes.filesystems.xfs.superblock import MAGIC, read_superblock, superblock_copies
from gffs.volumes.interface import (
    EMPTY,
    Entry,
    FileSystem,
    Format,
    Node,
    Stream,
    Structure,
    Unlisted,
    Whereabouts,
    name_text,
)

_UNLINKED = "it has no links: it was deleted while open, or made as a temporary file"


class Xfs(FileSystem):
    """An XFS file system as it lies on the disk: its log is not replayed."""

    name = "xfs"

    def __init__(self, device: Device) -> None:
        sb, caveats = read_superblock(device)
        self._sb, self._blocks = sb, Blocks(device, sb)
        self.size = sb.sb_dblocks * sb.sb_blocksize
        self.root = Entry("", sb.sb_rootino, sb.sb_rootino)
        self.label = name_text(sb.sb_fname.partition(b"\0")[0]) or None
        if pending := log_caveat(self._blocks):
            caveats.append(pending)
        self.caveats = caveats
        self._reserved = {sb.sb_rbmino, sb.sb_rsumino, sb.sb_uquotino, sb.sb_gquotino}
        if self._blocks.is_v5:
            self._reserved.add(sb.sb_pquotino)

    def node(self, key: int) -> Node:
        inode = Inode(self._blocks, key)
        core, kind = inode.core, stat.S_IFMT(inode.core.di_mode)
        has_content = kind in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
        streams, streams_problem = attribute_streams(inode)
        return Node(
            core.di_mode,
            inode.times(),
            Stream(core.di_size, inode.content_extents) if has_content else EMPTY,
            links=1 if kind == stat.S_IFDIR else max(inode.links, 1),
            folder=key if kind == stat.S_IFDIR else None,
            target=name_text(inode.target()) if kind == stat.S_IFLNK else None,
            streams=streams,
            owner=core.di_uid,
            group=core.di_gid,
            stored_mode=core.di_mode,
            notes=() if inode.links else (_UNLINKED,),
            streams_problem=streams_problem,
            has_exclusive_space=not inode.may_share_blocks,
        )

    def entries(self, folder: int) -> Iterator[Entry]:
        return directory_entries(Inode(self._blocks, folder))

    def whereabouts(self, entry: Entry) -> Whereabouts:
        return Inode(self._blocks, entry.key).whereabouts()

    def free(self, among: Intervals) -> Intervals:
        groups = among.cut(0, self.size).units(self._blocks.ag_size).numbers()
        free = chain.from_iterable(Group(self._blocks, ag).free_space() for ag in groups)
        return Intervals.of(free) & among

    def _group_starts(self) -> range:
        return range(0, min(self.size, self._blocks.device.size), self._blocks.ag_size)

    def structures(self) -> Iterator[Structure]:
        sb = self._sb
        places = [(at, at + 4 * sb.sb_sectsize) for at in self._group_starts()]
        yield Structure(
            "log and group headers", Intervals.of(places) | self.logged(), is_vital=False
        )

    def logged(self) -> Intervals:
        sb = self._sb
        with suppress(Unreadable):  # the log is on another device, or a caveat tells its fault
            log = self._blocks.place(sb.sb_logstart, sb.sb_logblocks)
            return Intervals([log], [log + sb.sb_logblocks * sb.sb_blocksize])
        return Intervals()

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        groups = (Group(self._blocks, ag) for ag in range(len(self._group_starts())))
        found = {number for number in self._reserved if 0 < number < self._blocks.inode_limit}
        try:
            for number in chain_deferring_errors(group.inodes_in_use() for group in groups):
                if number not in seen:
                    found.add(number)
                    yield self._unlisted(number)
        except Unreadable:
            # After a clean unmount the superblock's count is exact, and can show that none is lost.
            if self.caveats or len(found | seen) != self._sb.sb_icount - self._sb.sb_ifree:
                raise

    def _unlisted(self, number: int) -> Unlisted:
        name, parent, is_reserved = "", None, number in self._reserved
        with suppress(Unreadable):  # `node` gives the reason
            inode = Inode(self._blocks, number)
            is_reserved = is_reserved or inode.is_metadata
            name, parent = parent_pointer(inode) or (name, parent)
        return Unlisted(Entry(name, number, number, is_reserved), False, parent, is_reserved)


def _matches(device: Device, at: int) -> bool:
    return device.peek(at, 4) == MAGIC


FORMAT = Format(
    "XFS", (0, 512), _matches, lambda device, _: Xfs(device), header_copies=superblock_copies
)
