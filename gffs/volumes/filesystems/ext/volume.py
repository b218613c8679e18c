"""ext2, ext3 and ext4."""

import stat
import struct
from collections.abc import Iterator
from functools import cache, partial

from gffs.volumes.device import Device, Extent, append_extent, require_proven
from gffs.volumes.errors import Malformed, Unsupported, chain_deferring_errors
from gffs.volumes.filesystems.ext.superblock import HEADER, Superblock, copies, matches
from gffs.volumes.interface import Entry, FileSystem, Format, Node, Stream, name_text

EXTENT_MAGIC = 0xF30A
UNWRITTEN = 32768
DEEPEST = 5
USES_EXTENTS = 0x80000
_ENCRYPTED, _INLINE = 0x800, 0x10000000
_ROOT = 2
_DOTS = (0, b"."), (12, b"..")
_MAP, _MAP_SIZE = 40, 60
_DIRECT = 12
_OLD_INODE = 128
_ATTRIBUTE_MAGIC = b"\0\0\2\xea"
_SYSTEM_ATTRIBUTE = 7
_INODE = struct.Struct("<H2xI3i6xH4xI72xI")
_EXTRA = struct.Struct("<H2x3IiI")
_ENTRY = struct.Struct("<IHB")
_SECOND = 10**9


class Ext(FileSystem):
    """An ext2, ext3 or ext4 file system as it lies on the disk: its journal is not replayed."""

    root = Entry("", _ROOT, _ROOT)

    def __init__(self, device: Device) -> None:
        self._device = device
        self._super = superblock = Superblock(device.read(HEADER[0], HEADER[1] - HEADER[0]))
        superblock.require_readable()
        self.name, self.size, self._block = superblock.name, superblock.size, superblock.block
        self._table = cache(self._find_table)

    def _find_table(self, group: int) -> int:
        at = self._super.descriptor_at(group)
        (low,) = self._device.unpack("<I", at + 8)
        (high,) = self._device.unpack("<I", at + 40) if self._super.descriptor >= 64 else (0,)
        return int(low | high << 32) * self._block

    def _record(self, inode: int) -> tuple[int, bytes]:
        superblock = self._super
        if not 0 < inode <= superblock.inodes:
            raise Malformed("its inode does not exist")
        group, index = divmod(inode - 1, superblock.inodes_per_group)
        at = self._table(group) + index * superblock.inode_size
        return at, self._device.read(at, superblock.inode_size)

    def node(self, key: int) -> Node:
        at, raw = self._record(key)
        mode, size, accessed, changed, modified, links, flags, high = _INODE.unpack_from(raw)
        if not stat.S_IFMT(mode):
            raise Malformed("its inode is not in use")
        size |= high << 32 if stat.S_ISREG(mode) or self._super.large_folders else 0
        room, *extra = _EXTRA.unpack_from(raw, _OLD_INODE) if len(raw) > _OLD_INODE else (0,)
        fine_changed, fine_modified, fine_accessed = extra[:3] if room >= 16 else (0, 0, 0)
        times = (
            _time(accessed, fine_accessed),
            _time(modified, fine_modified),
            _time(changed, fine_changed),
            _time(*extra[3:]) if room >= 24 else None,
        )
        content = Stream(size, partial(self._extents, at, raw, flags, size))
        if stat.S_ISREG(mode):
            return Node(mode, times, content, links)
        if stat.S_ISDIR(mode):
            return Node(mode, times, content, folder=key)
        if not stat.S_ISLNK(mode):
            return Node(mode, times, links=links)
        if size < _MAP_SIZE and not flags & _ENCRYPTED:
            return Node(mode, times, target=name_text(raw[_MAP : _MAP + size]))
        target = Device(self._device, content.extents(), size).read(0, min(size, self._block))
        return Node(mode, times, content, target=name_text(target))

    def _extents(self, at: int, raw: bytes, flags: int, size: int) -> list[Extent]:
        if flags & _ENCRYPTED:
            raise Unsupported("it is encrypted")
        if flags & _INLINE:
            return [(0, at + _MAP, _MAP_SIZE), *_inline_rest(at, raw)]
        extents: list[Extent] = []
        root = raw[_MAP : _MAP + _MAP_SIZE]
        if flags & USES_EXTENTS:
            self._follow_tree(root, DEEPEST, extents, set())
            return extents
        pointers, offset = struct.unpack("<15I", root), 0
        for number, pointer in enumerate(pointers):
            depth = max(number - _DIRECT + 1, 0)
            self._follow_pointer(pointer, depth, offset, size, extents)
            offset += self._block * (self._block // 4) ** depth
        return extents

    def _follow_tree(
        self, node: bytes, deepest: int, extents: list[Extent], seen: set[int]
    ) -> None:
        magic, count, _, depth = struct.unpack_from("<4H", node)
        if magic != EXTENT_MAGIC or depth > deepest or 12 * (count + 1) > len(node):
            raise Malformed("its extent tree is broken")
        entries, block = node[12 : 12 * (count + 1)], self._block
        if depth == 0:
            for offset, length, high, low in struct.iter_unpack("<IHHI", entries):
                if length <= UNWRITTEN:
                    extents.append((offset * block, (low | high << 32) * block, length * block))
            return
        for low, high in struct.iter_unpack("<4xIH2x", entries):
            if (child := (low | high << 32) * block) in seen:
                raise Malformed("its extent tree has a loop")
            seen.add(child)
            (count,) = self._device.unpack("<H", child + 2)
            used = self._device.read(child, min(12 * (count + 1), block))
            self._follow_tree(used, depth - 1, extents, seen)

    def _follow_pointer(
        self, pointer: int, depth: int, offset: int, size: int, extents: list[Extent]
    ) -> None:
        block = self._block
        if not pointer or offset >= size:
            return
        if not depth:
            append_extent(extents, offset, pointer * block, block)
            return
        step = block * (block // 4) ** (depth - 1)
        count = min(block // 4, -((offset - size) // step))
        for number, child in enumerate(self._device.unpack(f"<{count}I", pointer * block)):
            self._follow_pointer(child, depth - 1, offset + number * step, size, extents)

    def entries(self, folder: int) -> Iterator[Entry]:
        return chain_deferring_errors(self._names(*place, False) for place in self._blocks(folder))

    def deleted(self, folder: int) -> Iterator[Entry]:
        """ext hides a name by lengthening the entry before it. In a deleted folder all count."""
        is_gone = not _INODE.unpack_from(self._record(folder)[1])[5]
        places = self._blocks(folder)
        searches = (True, False) if is_gone else (True,)
        found = chain_deferring_errors(
            self._names(*place, hidden) for place in places for hidden in searches
        )
        return chain_deferring_errors(map(self._if_unlinked, found))

    def _if_unlinked(self, entry: Entry) -> Iterator[Entry]:
        mode, *_, links, _, _ = _INODE.unpack_from(self._record(entry.inode)[1])
        if stat.S_IFMT(mode) and not links:
            yield entry

    def _blocks(self, folder: int) -> Iterator[tuple[int, int]]:
        """The place and the length of each list of entries."""
        content = self.node(folder).content
        for offset, at, length in content.extents():
            if at % self._block:  # it lies in the inode, and starts with the parent's number
                skip = 0 if offset else 4
                yield at + skip, length - skip
                continue
            for start in range(at, at + min(length, content.size - offset), self._block):
                yield start, self._block

    def _names(self, start: int, size: int, hidden: bool) -> Iterator[Entry]:
        data, lost = self._device.salvage(start, size)
        at = 0
        while at + 8 <= size:
            inode, length, letters = _ENTRY.unpack_from(data, at)
            if lost:
                require_proven(lost, at, at + 8 + letters)
            if size == 1 << 16 and length in (0, 0xFFFF):
                length = size
            if length % 4 or not 8 + (letters if inode else 0) <= length <= size - at:
                raise Malformed("one of its blocks is no list of names")
            name = data[at + 8 : at + 8 + letters]
            if hidden:
                require_proven(lost, at, at + length)
                yield from self._hidden_names(data[at + 8 + (letters + 3 & ~3) : at + length])
            elif inode and (at, name) not in _DOTS:
                yield Entry(name_text(name), inode, inode)
            at += length

    def _hidden_names(self, slack: bytes) -> Iterator[Entry]:
        at = 0
        while at + 8 < len(slack):
            inode, length, letters = _ENTRY.unpack_from(slack, at)
            name = slack[at + 8 : at + 8 + letters]
            fits = 0 < letters == len(name) <= length - 8 and length % 4 == 0 and slack[at + 7] < 8
            if fits and _ROOT < inode <= self._super.inodes and b"\0" not in name:
                yield Entry(name_text(name), inode, inode)
                at += 4 + (letters + 3 & ~3)
            at += 4


def _time(seconds: int, fine: int) -> int:
    """The second field has nanoseconds, and two more bits for the seconds."""
    return (seconds + ((fine & 3) << 32)) * _SECOND + (fine >> 2)


def _inline_rest(at: int, raw: bytes) -> list[Extent]:
    """Inline data goes on in the attribute `system.data`."""
    first = _OLD_INODE + int.from_bytes(raw[_OLD_INODE : _OLD_INODE + 2], "little") + 4
    entry = first if raw[first - 4 : first] == _ATTRIBUTE_MAGIC else len(raw)
    while entry + 16 <= len(raw) and any(raw[entry : entry + 4]):
        letters, space, value, size = struct.unpack_from("<BBH4xI", raw, entry)
        name = raw[entry + 16 : entry + 16 + letters]
        if (space, name) == (_SYSTEM_ATTRIBUTE, b"data") and first + value + size <= len(raw):
            return [(_MAP_SIZE, at + first + value, size)] if size else []
        entry += 16 + (letters + 3 & ~3)
    raise Malformed("its inline data is missing")


FORMAT = Format("ext", HEADER, matches, Ext, header_copies=copies)
