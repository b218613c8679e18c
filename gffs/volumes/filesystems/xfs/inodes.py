"""An inode, the extents of its two forks, and a link's target."""

import stat
import struct
from collections.abc import Iterator
from typing import NamedTuple

from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.extents import Extent, locate
from gffs.volumes.filesystems.xfs import ondisk
from gffs.volumes.filesystems.xfs.blocks import Blocks, fault
from gffs.volumes.interface import Times, Whereabouts

FMT_DEV, FMT_LOCAL, FMT_EXTENTS, FMT_BTREE, FMT_META_BTREE = 0, 1, 2, 3, 5
_FORMATS = {
    stat.S_IFREG: (FMT_EXTENTS, FMT_BTREE, FMT_META_BTREE),
    stat.S_IFDIR: (FMT_LOCAL, FMT_EXTENTS, FMT_BTREE),
    stat.S_IFLNK: (FMT_LOCAL, FMT_EXTENTS, FMT_BTREE),
    **dict.fromkeys((stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK), (FMT_DEV,)),
}
_DIFLAG_REALTIME = 0x1
_DIFLAG2_REFLINK, _DIFLAG2_BIGTIME, _DIFLAG2_NREXT64, _DIFLAG2_METADATA = 0x2, 0x8, 0x10, 0x20
_DIFLAG2_KNOWN = 0x3F  # those, and DAX and a copy-on-write hint, which change no byte
_LONGEST_TARGET = 1024
_SECOND = 10**9


class Fork(NamedTuple):
    format: int
    body: bytes
    at: int
    """Where the body lies on the volume."""
    nextents: int


class Inode:
    def __init__(self, blocks: Blocks, number: int) -> None:
        self.blocks, self.number = blocks, number
        fsblock, index = divmod(number, 1 << blocks.sb.sb_inopblog)
        size = blocks.sb.sb_inodesize
        self._at = at = blocks.place(fsblock) + index * size
        raw = blocks.read(ondisk.INODE, number, at, size)
        core = ondisk.DINODE.parse(raw)
        if not core.di_mode:
            raise Malformed(f"inode {number} is not in use")
        self.core = core = core if blocks.is_v5 else core._replace(di_flags2=0)
        start = 176 if blocks.is_v5 else 100
        border = start + 8 * core.di_forkoff if core.di_forkoff else size
        if (
            core.di_version not in ((3,) if blocks.is_v5 else (1, 2))
            or core.di_format not in _FORMATS.get(stat.S_IFMT(core.di_mode), ())
            or (core.di_format == FMT_LOCAL and core.di_size > border - start)
            or core.di_size >> 63
            or border > size
        ):
            raise fault(ondisk.INODE, number, at, "has an impossible version, format or size")
        nextents, anextents = core.di_nextents, core.di_anextents
        if core.di_flags2 & _DIFLAG2_NREXT64:
            nextents, anextents = core.di_big_nextents, core.di_nextents
        self.data = Fork(core.di_format, raw[start:border], at + start, nextents)
        self.attributes = Fork(core.di_aformat, raw[border:], at + border, anextents)

    @property
    def links(self) -> int:
        return self.core.di_onlink if self.core.di_version == 1 else self.core.di_nlink

    @property
    def is_metadata(self) -> bool:
        """It belongs to the metadata directory tree."""
        return bool(self.core.di_flags2 & _DIFLAG2_METADATA)

    @property
    def may_share_blocks(self) -> bool:
        return bool(self.core.di_flags2 & _DIFLAG2_REFLINK)

    def times(self) -> Times:
        core, time = self.core, self._time
        created = time(core.di_crtime) if self.blocks.is_v5 else None
        return time(core.di_atime), time(core.di_mtime), time(core.di_ctime), created

    def _time(self, stamp: bytes) -> int:
        if self.core.di_flags2 & _DIFLAG2_BIGTIME:
            return int.from_bytes(stamp) - (1 << 31) * _SECOND
        t_sec, t_nsec = struct.unpack(">iI", stamp)
        return int(t_sec * _SECOND + t_nsec)

    def content_extents(self) -> list[Extent]:
        core = self.core
        if unknown := core.di_flags2 & ~_DIFLAG2_KNOWN:
            raise Unsupported(f"its inode has flags that gffs does not know ({unknown:#x})")
        if core.di_flags & _DIFLAG_REALTIME and self.data.nextents:
            raise Unsupported("it lies on a realtime device")
        if core.di_format in (FMT_DEV, FMT_LOCAL):
            return []
        if core.di_format == FMT_META_BTREE and self.is_metadata:
            return []
        return self.extents(self.data)

    def whereabouts(self) -> Whereabouts:
        contents, record = [], (self._at, self._at + self.blocks.sb.sb_inodesize)
        for fork in self.data, self.attributes:
            if fork.body and fork.format in (FMT_EXTENTS, FMT_BTREE):
                contents += [(at, at + n) for _, at, n in self.extents(fork, with_unwritten=True)]
        has_attributes = self.attributes.format == FMT_LOCAL and any(self.attributes.body[2:3])
        if self.data.format == FMT_LOCAL or has_attributes:
            contents.append(record)
        return Whereabouts(contents, [record])

    def extents(self, fork: Fork, with_unwritten: bool = False) -> list[Extent]:
        """An unwritten extent reads as zeros, whatever its blocks hold."""
        if fork.format == FMT_EXTENTS:
            records = self._records(fork.body, 0, fork.nextents, set())
        elif fork.format == FMT_BTREE:
            level, count = ondisk.BMDR_BLOCK.parse(fork.body)
            records = self._records(fork.body[ondisk.BMDR_BLOCK.size :], level, count, set())
        else:
            raise self._bad_map(f"has the unknown format {fork.format}")
        extents, size = [], self.blocks.size
        end = found = mapped = 0
        for record in records:
            rest, blockcount = divmod(record, 1 << 21)
            rest, startblock = divmod(rest, 1 << 52)
            is_unwritten, startoff = divmod(rest, 1 << 54)
            if not blockcount or startoff < end:
                raise self._bad_map("has an extent that is empty or out of order")
            at = self.blocks.place(startblock, blockcount)
            end, found, mapped = startoff + blockcount, found + 1, mapped + blockcount
            if with_unwritten or not is_unwritten:
                extents.append((startoff * size, at, blockcount * size))
        if found != fork.nextents or mapped > self.core.di_nblocks:
            raise self._bad_map("contradicts the inode's count of extents or blocks")
        if not (found or self.core.di_forkoff) and self.core.di_nblocks:
            raise self._bad_map("is empty, though the inode has blocks")
        return extents

    def _records(self, body: bytes, level: int, count: int, seen: set[int]) -> Iterator[int]:
        """Those in a list, or below a node of keys and pointers."""
        if 16 * count > len(body) or level > ondisk.MAX_BTREE_LEVELS:
            raise self._bad_map("has an impossible count or level")
        if not level:
            yield from (int.from_bytes(body[at : at + 16]) for at in range(0, 16 * count, 16))
            return
        blocks = self.blocks
        for fsblock in struct.unpack_from(f">{count}Q", body, len(body) // 16 * 8):
            raw = blocks.read(ondisk.BMBT, self.number, at := blocks.place(fsblock), blocks.size)
            _, child_level, numrecs = ondisk.BTREE_BLOCK.parse(raw)
            if fsblock in seen or child_level != level - 1:
                raise fault(ondisk.BMBT, self.number, at, "is out of place in its tree")
            seen.add(fsblock)
            yield from self._records(raw[72 if blocks.is_v5 else 24 :], child_level, numrecs, seen)

    def _bad_map(self, what: str) -> Malformed:
        return Malformed(f"the extent map of inode {self.number} {what}")

    def target(self) -> bytes:
        size = self.core.di_size
        if not 0 < size <= _LONGEST_TARGET:
            raise Malformed(f"inode {self.number} is a link with a target of {size:,} bytes")
        target = self.data.body[:size] if self.data.format == FMT_LOCAL else self._remote_target()
        if len(target) < size or 0 in target:
            raise Malformed(f"the link target of inode {self.number} is cut short or blank")
        return target

    def _remote_target(self) -> bytes:
        """In version 5 each extent starts with a header, whose CRC covers the extent."""
        blocks, size, target = self.blocks, self.core.di_size, b""
        header = ondisk.REMOTE_HEADER_SIZE if blocks.is_v5 else 0
        span = -(-size // (blocks.size - header)) * blocks.size
        for _, at, length in locate(self.content_extents(), 0, span):
            count = min(length - header, size - len(target))
            checked = length if blocks.is_v5 else count
            raw, _ = blocks.salvage(ondisk.SYMLINK, self.number, at, checked, header + count)
            if blocks.is_v5 and ondisk.REMOTE_HEADER.parse(raw) != (len(target), count):
                raise fault(ondisk.SYMLINK, self.number, at, "holds another part of the target")
            target += raw[header : header + count]
        return target
