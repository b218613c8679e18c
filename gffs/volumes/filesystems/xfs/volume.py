"""XFS, versions 4 and 5. libfsxfs cannot give a name that is no UTF-8."""

import stat
import struct
from collections.abc import Iterator
from functools import partial

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device, Extent, locate, require_proven
from gffs.volumes.errors import Malformed, Unsupported, chain_deferring_errors
from gffs.volumes.interface import Entry, FileSystem, Format, Node, Stream, Structure, name_text

_LOCAL, _EXTENTS, _TREE = 1, 2, 3
_REALTIME = 1
_BIG_TIME, _MANY_EXTENTS = 8, 16
_HAS_TYPES, _READABLE = 1, 0x3FF
_NAMES_END = 1 << 35  # what follows in a folder is its index
_DEEPEST = 9
_SECOND = 10**9


def _matches(device: Device, at: int) -> bool:
    return device.peek(at, 4) == b"XFSB"


class Xfs(FileSystem):
    """An XFS file system as it lies on the disk: its log is not replayed."""

    name = "xfs"

    def __init__(self, device: Device) -> None:
        self._device, head = device, device.read(0, 512)
        self._block, blocks, log, root = struct.unpack_from(">4xIQ32x2Q", head)
        fields = struct.unpack_from(">84x2I4xI3H17x2B", head)
        self._group_blocks, self._groups, log_blocks, version, self._sector = fields[:5]
        self._inode_size, self._inode_bits, self._group_bits = fields[5:]
        self._is_new = version & 15 == 5
        old_features, features = struct.unpack_from(">200xI12xI", head)
        self._has_types = bool(features & _HAS_TYPES if self._is_new else old_features & 0x200)
        self._folder_block = self._block << head[192]
        if self._is_new and features & ~_READABLE:
            raise Unsupported(f"it has features that gffs does not know ({features:#x})")
        if not (512 <= self._block <= self._folder_block <= 1 << 16 and self._inode_size >= 256):
            raise Malformed("its superblock makes no sense")
        self.size, self.root = blocks * self._block, Entry("", root, root)
        start = self._place(log)
        self._log = start, start + log_blocks * self._block * bool(log)

    def _place(self, block: int) -> int:
        group, within = divmod(block, 1 << self._group_bits)
        return int((group * self._group_blocks + within) * self._block)

    def _inode(self, number: int) -> tuple[bytes, bytes]:
        """All of it, and its data fork."""
        block, index = divmod(number, 1 << self._inode_bits)
        raw = self._device.read(self._place(block) + index * self._inode_size, self._inode_size)
        if raw[:2] != b"IN" or raw[2:4] == b"\0\0":
            raise Malformed("its inode is not in use")
        return raw, raw[176 if raw[4] > 2 else 100 :][: 8 * raw[82] or None]

    def node(self, key: int) -> Node:
        raw, fork = self._inode(key)
        mode, old_links, links, size = struct.unpack_from(">2xH2xH8xI36xQ", raw)
        is_big = raw[4] > 2 and raw[127] & _BIG_TIME
        accessed, modified, changed, created = (_time(raw, at, is_big) for at in (32, 40, 48, 144))
        times = accessed, modified, changed, created if raw[4] > 2 else None
        content = Stream(size, partial(self._extents, raw, fork))
        if stat.S_ISDIR(mode):
            return Node(mode, times, content, folder=key)
        if not stat.S_ISLNK(mode):
            return Node(
                mode, times, content if stat.S_ISREG(mode) else Stream(0, tuple), links or old_links
            )
        skip = 56 * self._is_new
        stored = (
            self._device.read(at + skip, min(n - skip, 1024)) for _, at, n in content.extents()
        )
        target = fork if raw[5] == _LOCAL else b"".join(stored)
        return Node(mode, times, content, target=name_text(target[:size]))

    def _extents(self, raw: bytes, fork: bytes) -> list[Extent]:
        if raw[91] & _REALTIME:
            raise Unsupported("it lies on a realtime device")
        if raw[5] == _EXTENTS:
            count = int.from_bytes(
                raw[24:32] if raw[4] > 2 and raw[127] & _MANY_EXTENTS else raw[76:80]
            )
            return list(self._records(fork, count))
        if raw[5] == _TREE:
            return list(self._below(fork, 4, _DEEPEST, set()))
        if stat.S_ISREG(int.from_bytes(raw[2:4])):
            raise Malformed("its inode does not say where it lies")
        return []

    def _records(self, packed: bytes, count: int) -> Iterator[Extent]:
        if 16 * count > len(packed):
            raise Malformed("its list of extents is cut short")
        for at in range(0, 16 * count, 16):
            value = int.from_bytes(packed[at : at + 16])
            if not value >> 127:  # or it is reserved, and reads as zeros
                place = self._place(value >> 21 & (1 << 52) - 1)
                yield (value >> 73) * self._block, place, (value & (1 << 21) - 1) * self._block

    def _below(self, node: bytes, header: int, deepest: int, seen: set[int]) -> Iterator[Extent]:
        """The root, in the inode, has a header of four bytes."""
        level, count = struct.unpack_from(">2H", node, 0 if header == 4 else 4)
        if not level:
            yield from self._records(node[header:], count)
            return
        for block in struct.unpack_from(
            f">{count}Q", node, header + (len(node) - header) // 16 * 8
        ):
            child = self._device.read(self._place(block), self._block)
            if level > deepest or block in seen or child[:3] != b"BMA":
                raise Malformed("its tree of extents is broken")
            seen.add(block)
            yield from self._below(child, 72 if self._is_new else 24, level - 1, seen)

    def entries(self, folder: int) -> Iterator[Entry]:
        raw, fork = self._inode(folder)
        if raw[5] == _LOCAL:
            return self._short_names(fork)
        extents, step = locate(self._extents(raw, fork), 0, _NAMES_END), self._folder_block
        blocks = Device(self._device, extents, _NAMES_END)
        starts = (
            at
            for offset, _, n in extents
            for at in range(-(-offset // step) * step, offset + n, step)
        )
        return chain_deferring_errors(self._names(blocks, start) for start in starts)

    def _short_names(self, fork: bytes) -> Iterator[Entry]:
        width = 8 if fork[1] else 4
        at = 2 + width
        for _ in range(fork[0]):
            name, at = fork[at + 3 :][: fork[at]], at + 3 + fork[at] + self._has_types + width
            (inode,) = struct.unpack(">Q" if width == 8 else ">I", fork[at - width : at])
            yield Entry(name_text(name), inode, inode)

    def _names(self, blocks: Device, start: int) -> Iterator[Entry]:
        data, lost = blocks.salvage(start, end := self._folder_block)
        require_proven(lost, 0, at := 64 if self._is_new else 16)
        if data[:4] in (b"XD2B", b"XDB3"):  # its index is in the same block
            require_proven(lost, end - 8, end)
            end -= 8 + 8 * int.from_bytes(data[-8:-4])
        elif data[:4] not in (b"XD2D", b"XDD3"):
            raise Malformed("one of its blocks is no list of names")
        while at < end:
            require_proven(lost, at, at + 4)
            if data[at : at + 2] == b"\xff\xff":
                at += max(8, int.from_bytes(data[at + 2 : at + 4]))
                continue
            inode, letters = struct.unpack_from(">QB", data, at)
            require_proven(lost, at, at + 9 + letters)
            if (name := data[at + 9 : at + 9 + letters]) not in (b".", b".."):
                yield Entry(name_text(name), inode, inode)
            at += (18 + letters + self._has_types) // 8 * 8

    def free(self, among: Intervals) -> Intervals:
        step = self._group_blocks * self._block
        free: list[tuple[int, int]] = []
        for group in among.cut(0, self._groups * step).units(step).numbers():
            (root,) = self._device.unpack(">16xI", group * step + self._sector)
            free += self._free_below(group * step, root, _DEEPEST)
        return Intervals.of(free) & among

    def _free_below(self, group: int, block: int, deepest: int) -> Iterator[Interval]:
        node, header = (
            self._device.read(group + block * self._block, self._block),
            56 if self._is_new else 16,
        )
        level, count = struct.unpack_from(">4x2H", node)
        if level > deepest or node[:4] not in (b"ABTB", b"AB3B"):
            raise Malformed("its tree of free space is broken")
        for first, length in () if level else struct.iter_unpack(">2I", node[header:][: 8 * count]):
            yield group + first * self._block, group + (first + length) * self._block
        pointers = header + (len(node) - header) // 12 * 8
        for child in struct.unpack_from(f">{count}I", node, pointers) if level else ():
            yield from self._free_below(group, child, level - 1)

    def structures(self) -> Iterator[Structure]:
        step = self._group_blocks * self._block
        heads = (
            (at, at + 4 * self._sector) for at in range(0, min(self.size, self._device.size), step)
        )
        yield Structure("log and group headers", Intervals.of([self._log, *heads]), is_vital=False)


def _time(raw: bytes, at: int, is_big: object) -> int:
    if is_big:
        return int.from_bytes(raw[at : at + 8]) - (1 << 31) * _SECOND
    seconds, nanoseconds = struct.unpack_from(">iI", raw, at)
    return int(seconds * _SECOND + nanoseconds)


FORMAT = Format("XFS", (0, 512), _matches, Xfs)
