"""XFS, versions 4 and 5. It follows "XFS Algorithms & Data Structures"."""

import stat
import struct
from collections.abc import Iterator
from functools import partial

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device, Extent, locate, require_proven
from gffs.volumes.errors import Malformed, Unsupported, chain_deferring_errors
from gffs.volumes.filesystems.xfs import ondisk
from gffs.volumes.interface import Entry, FileSystem, Format, Node, Stream, Structure, name_text

_FMT_LOCAL, _FMT_EXTENTS, _FMT_BTREE = 1, 2, 3
_DIFLAG_REALTIME, _DIFLAG2_BIGTIME, _DIFLAG2_NREXT64 = 0x1, 0x8, 0x10
_VERSION2_FTYPE, _INCOMPAT_FTYPE, _INCOMPAT_READABLE = 0x200, 0x1, 0x3FF
_DIR2_LEAF_OFFSET, _DIR2_DATA_FREE_TAG = 1 << 35, 0xFFFF
_MAX_LEVELS = 9
_SECOND = 10**9


def _matches(device: Device, at: int) -> bool:
    return device.peek(at, 4) == b"XFSB"


class Xfs(FileSystem):
    """An XFS file system as it lies on the disk: its log is not replayed."""

    name = "xfs"

    def __init__(self, device: Device) -> None:
        self._device = device
        self._sb = sb = ondisk.SUPERBLOCK.read(device, 0)
        self._block, self._dir_block = sb.sb_blocksize, sb.sb_blocksize << sb.sb_dirblklog
        self._ag_size = sb.sb_agblocks * self._block
        self._is_v5 = sb.sb_versionnum & 15 == 5
        features = sb.sb_features_incompat
        has_ftype = features & _INCOMPAT_FTYPE if self._is_v5 else sb.sb_features2 & _VERSION2_FTYPE
        self._ftype_size = 1 if has_ftype else 0
        if self._is_v5 and features & ~_INCOMPAT_READABLE:
            raise Unsupported(f"it has features that gffs does not know ({features:#x})")
        if not (512 <= self._block <= self._dir_block <= 1 << 16 and sb.sb_inodesize >= 256):
            raise Malformed("its superblock has an impossible size for a block or an inode")
        self.size, self.root = sb.sb_dblocks * self._block, Entry("", sb.sb_rootino, sb.sb_rootino)

    def _place(self, fsblock: int) -> int:
        ag, within = divmod(fsblock, 1 << self._sb.sb_agblklog)
        return ag * self._ag_size + within * self._block

    def _inode(self, number: int) -> tuple[ondisk.Dinode, bytes]:
        """Its core and its data fork."""
        fsblock, index = divmod(number, 1 << self._sb.sb_inopblog)
        size = self._sb.sb_inodesize
        raw = self._device.read(self._place(fsblock) + index * size, size)
        core = ondisk.DINODE.parse(raw)
        if core.di_magic != b"IN" or not core.di_mode:
            raise Malformed(f"inode {number} is not in use")
        if core.di_version < 3:
            return core._replace(di_flags2=0), raw[100:][: 8 * core.di_forkoff or None]
        return core, raw[176:][: 8 * core.di_forkoff or None]

    def node(self, key: int) -> Node:
        core, fork = self._inode(key)
        mode, links, time = core.di_mode, core.di_nlink or core.di_onlink, partial(_time, core)
        created = time(core.di_crtime) if core.di_version >= 3 else None
        times = time(core.di_atime), time(core.di_mtime), time(core.di_ctime), created
        content = Stream(core.di_size, partial(self._extents, key, core, fork))
        if stat.S_ISREG(mode):
            return Node(mode, times, content, links)
        if stat.S_ISDIR(mode):
            return Node(mode, times, content, folder=key)
        if not stat.S_ISLNK(mode):
            return Node(mode, times, links=links)
        header, read = 56 if self._is_v5 else 0, self._device.read
        remote = (read(at + header, min(n - header, 1024)) for _, at, n in content.extents())
        target = fork if core.di_format == _FMT_LOCAL else b"".join(remote)
        return Node(mode, times, content, target=name_text(target[: core.di_size]))

    def _extents(self, number: int, core: ondisk.Dinode, fork: bytes) -> list[Extent]:
        if core.di_flags & _DIFLAG_REALTIME:
            raise Unsupported("it lies on a realtime device")
        if core.di_format == _FMT_EXTENTS:
            count = core.di_big_nextents if core.di_flags2 & _DIFLAG2_NREXT64 else core.di_nextents
            return list(self._bmbt(number, fork, 0, count, set()))
        if core.di_format == _FMT_BTREE:
            level, count = ondisk.BMDR_BLOCK.parse(fork)
            return list(self._bmbt(number, fork[ondisk.BMDR_BLOCK.size :], level, count, set()))
        if stat.S_ISREG(core.di_mode):
            raise Malformed(f"inode {number} is a regular file with fork format {core.di_format}")
        return []

    def _bmbt(
        self, number: int, body: bytes, level: int, count: int, seen: set[int]
    ) -> Iterator[Extent]:
        """The written extents in a list of records, or below a node of keys and pointers."""
        if 16 * count > len(body) or level > _MAX_LEVELS:
            raise Malformed(f"the extent map of inode {number} has an impossible count or level")
        if not level:
            for at in range(0, 16 * count, 16):
                rest, blockcount = divmod(int.from_bytes(body[at : at + 16]), 1 << 21)
                rest, startblock = divmod(rest, 1 << 52)
                is_unwritten, startoff = divmod(rest, 1 << 54)
                if not is_unwritten:
                    yield startoff * self._block, self._place(startblock), blockcount * self._block
            return
        for fsblock in struct.unpack_from(f">{count}Q", body, len(body) // 16 * 8):
            raw = self._device.read(self._place(fsblock), self._block)
            magic, child_level, numrecs = ondisk.BTREE_BLOCK.parse(raw)
            if fsblock in seen or child_level >= level or magic not in (b"BMAP", b"BMA3"):
                raise Malformed(f"block {fsblock} is no node of the extent tree of inode {number}")
            seen.add(fsblock)
            below = raw[72 if self._is_v5 else 24 :]
            yield from self._bmbt(number, below, child_level, numrecs, seen)

    def entries(self, folder: int) -> Iterator[Entry]:
        core, fork = self._inode(folder)
        if core.di_format == _FMT_LOCAL:
            return self._shortform_names(fork)
        extents = locate(self._extents(folder, core, fork), 0, _DIR2_LEAF_OFFSET)
        blocks, step = Device(self._device, extents, _DIR2_LEAF_OFFSET), self._dir_block
        starts = (at for low, _, n in extents for at in range(low + -low % step, low + n, step))
        return chain_deferring_errors(self._names(folder, blocks, start) for start in starts)

    def _shortform_names(self, fork: bytes) -> Iterator[Entry]:
        """An entry has namelen, an offset of two bytes, the name, the ftype and the inumber."""
        count, i8count = fork[:2]
        inumber = struct.Struct(">Q" if i8count else ">I")
        at = 2 + inumber.size  # the header ends with the parent
        for _ in range(count):
            name_end = at + 3 + fork[at]
            (inode,) = inumber.unpack_from(fork, name_end + self._ftype_size)
            yield Entry(name_text(fork[at + 3 : name_end]), inode, inode)
            at = name_end + self._ftype_size + inumber.size

    def _names(self, folder: int, blocks: Device, start: int) -> Iterator[Entry]:
        data, lost = blocks.salvage(start, end := self._dir_block)
        require_proven(lost, 0, at := 64 if self._is_v5 else 16)
        if data.startswith((b"XD2B", b"XDB3")):  # it ends with leaf entries and their count
            require_proven(lost, end - 8, end)
            end -= 8 + 8 * int.from_bytes(data[-8:-4])
        elif not data.startswith((b"XD2D", b"XDD3")):
            raise Malformed(f"directory inode {folder} has no data block magic at byte {start:,}")
        while at < end:
            require_proven(lost, at, at + ondisk.DATA_UNUSED.size)
            freetag, length = ondisk.DATA_UNUSED.parse(data, at)
            if freetag == _DIR2_DATA_FREE_TAG:
                at += max(8, length)
                continue
            inumber, namelen = ondisk.DATA_ENTRY.parse(data, at)
            require_proven(lost, at, name_end := at + ondisk.DATA_ENTRY.size + namelen)
            if (name := data[name_end - namelen : name_end]) not in (b".", b".."):
                yield Entry(name_text(name), inumber, inumber)
            at = name_end + self._ftype_size + 2 + 7 & ~7  # a tag of two bytes, and padding

    def free(self, among: Intervals) -> Intervals:
        free: list[Interval] = []
        size = self._ag_size
        for ag in among.cut(0, self._sb.sb_agcount * size).units(size).numbers():
            agf = ondisk.AGF.read(self._device, ag * size + self._sb.sb_sectsize)
            free += self._free_below(ag, agf.agf_bno_root, _MAX_LEVELS)
        return Intervals.of(free) & among

    def _free_below(self, ag: int, agblock: int, deepest: int) -> Iterator[Interval]:
        origin, block = ag * self._ag_size, self._block
        raw = self._device.read(origin + agblock * block, block)
        magic, level, count = ondisk.BTREE_BLOCK.parse(raw)
        if level > deepest or magic not in (b"ABTB", b"AB3B"):
            raise Malformed(f"block {agblock} of AG {ag} is no node of its free space B+tree")
        body = raw[56 if self._is_v5 else 16 :]
        if level:
            for child in struct.unpack_from(f">{count}I", body, len(body) // 12 * 8):
                yield from self._free_below(ag, child, level - 1)
            return
        for startblock, blockcount in struct.iter_unpack(">2I", body[: 8 * count]):
            yield origin + startblock * block, origin + (startblock + blockcount) * block

    def structures(self) -> Iterator[Structure]:
        sb, starts = self._sb, range(0, min(self.size, self._device.size), self._ag_size)
        places = [(at, at + 4 * sb.sb_sectsize) for at in starts]
        if sb.sb_logstart:  # or else the log is on another device
            log = self._place(sb.sb_logstart)
            places.append((log, log + sb.sb_logblocks * self._block))
        yield Structure("log and group headers", Intervals.of(places), is_vital=False)


def _time(core: ondisk.Dinode, stamp: bytes) -> int:
    if core.di_flags2 & _DIFLAG2_BIGTIME:
        return int.from_bytes(stamp) - (1 << 31) * _SECOND
    t_sec, t_nsec = struct.unpack(">iI", stamp)
    return int(t_sec * _SECOND + t_nsec)


FORMAT = Format("XFS", (0, 512), _matches, lambda device, _: Xfs(device))
