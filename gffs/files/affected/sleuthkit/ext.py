"""ext2, ext3 and ext4."""

import struct
from collections.abc import Iterable, Set
from dataclasses import dataclass

import numpy as np
import pytsk3

from gffs.codes.code import Mask
from gffs.intervals import Interval, Intervals
from gffs.volumes.affected.region import Region
from gffs.volumes.affected.sleuthkit.base import Entry, FileSystem, Role, Stream, Structure, bits

_SUPERBLOCK = 1024
_MAGIC = b"\x53\xef"
_NAMES = {pytsk3.TSK_FS_TYPE_EXT2: "ext2", pytsk3.TSK_FS_TYPE_EXT3: "ext3"}
_SPARSE_SUPER2 = 0x200
_RECOVER, _META_BG, _64BIT = 0x4, 0x10, 0x80
_SPARSE_SUPER, _GROUP_CHECKSUMS, _BIGALLOC = 0x1, 0x410, 0x200
_INODES_UNINIT, _BLOCKS_UNINIT = 1, 2
_RESIZE_INODE = 7
_USES_EXTENTS = 0x80000
_EXTENT_MAGIC = 0xF30A
_UNWRITTEN = 32768
_DEEPEST = 5


@dataclass(frozen=True, slots=True)
class _Group:
    """A block group, as its descriptor gives it."""

    descriptor: int
    block_bitmap: int
    inode_bitmap: int
    table: int
    """Like the bitmaps, in bytes; 0 if the descriptor is lost."""
    inodes: int
    """How many at the start of the table have ever been used."""
    has_bitmap: bool


class Ext(FileSystem):
    """An ext2, ext3 or ext4 file system."""

    family = "ext"
    tsk_type = pytsk3.TSK_FS_TYPE_EXT_DETECT
    header = _SUPERBLOCK, 2 * _SUPERBLOCK

    @classmethod
    def matches(cls, region: Region, at: int) -> bool:
        shift, magic, group = region.unpack("<24xI28x2s32xH", at)
        if magic != _MAGIC or shift > 6:
            return False
        return at == _SUPERBLOCK or (group, at) == (1, _second_group(1024 << shift))

    @classmethod
    def spare_headers(cls, region: Region) -> Iterable[int]:
        return map(_second_group, (1024, 2048, 4096))

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self.open_tsk()
        self.name = _NAMES.get(self.tsk.info.ftype, "ext4")
        self._superblock = region.read(_SUPERBLOCK, _SUPERBLOCK)
        field = self._field
        self._compatible, self._incompatible, self._read_only = field(92), field(96), field(100)
        self.size = self.tsk.info.block_count * self.block
        self._origin = field(20) * self.block
        self._group_bytes = field(32) * self.block
        self._cluster = 1024 << field(28) if self._read_only & _BIGALLOC else self.block
        self._per_group = field(40)
        # A mount would replay such a journal over any file.
        self._pending_journal = field(224) if self._incompatible & _RECOVER else None
        self._first_inode, self._inode_size = (
            (field(84), field(88, "H")) if field(76) else (11, 128)
        )
        self._descriptor = max(field(254, "H"), 32) if self._incompatible & _64BIT else 32
        self._count = -(-(min(self.size, region.size) - self._origin) // self._group_bytes)
        self._groups = [self._group(number) for number in range(self._count)]
        self.structures = self._structures()
        for group in self._groups:
            if group.table:
                region.fill_quarantine(group.inode_bitmap, group.inode_bitmap + self.block)
        self.open_tsk()
        self._read_tables()

    def _field(self, offset: int, layout: str = "I") -> int:
        return int(struct.unpack_from(f"<{layout}", self._superblock, offset)[0])

    def _has_superblock(self, group: int) -> bool:
        if self._compatible & _SPARSE_SUPER2:
            return group in (0, self._field(588), self._field(592))
        if group < 2 or not self._read_only & _SPARSE_SUPER:
            return True
        return any(base**32 % group == 0 for base in (3, 5, 7))

    def _after_superblock(self, group: int) -> int:
        start = self._origin + group * self._group_bytes
        if group == 0:
            return max(2 * _SUPERBLOCK, self.block)
        return start + self.block * self._has_superblock(group)

    def _is_scattered(self, group: int) -> bool:
        """Whether its descriptor lies in its own meta group, not after the superblock."""
        index = group * self._descriptor // self.block
        return bool(self._incompatible & _META_BG) and index >= self._field(260)

    def _group(self, number: int) -> _Group:
        within = number % (self.block // self._descriptor) if self._is_scattered(number) else number
        at = self._after_superblock(number - within) + within * self._descriptor
        raw = self.region.read(at, min(self._descriptor, 64)).ljust(64, b"\0")
        *low, flags, unused = struct.unpack_from("<3I6xH8xH", raw)
        *high, unused_high = struct.unpack_from("<3I6xH", raw, 32)
        places = [(a | b << 32) * self.block for a, b in zip(low, high, strict=True)]
        if not all(0 < place < self.size for place in places):
            return _Group(at, 0, 0, 0, 0, True)
        if not self._read_only & _GROUP_CHECKSUMS:
            flags = unused = unused_high = 0
        used = 0 if flags & _INODES_UNINIT else self._per_group - (unused | unused_high << 16)
        return _Group(at, places[0], places[1], places[2], max(used, 0), not flags & _BLOCKS_UNINIT)

    def _structures(self) -> list[Structure]:
        block, groups = self.block, [group for group in self._groups if group.table]
        table = -(-self._per_group * self._inode_size // block) * block
        per_block = block // self._descriptor
        descriptors = -(-self._count // per_block)
        if self._incompatible & _META_BG:
            descriptors = self._field(260)
        spare: list[Interval] = [(0, self._after_superblock(0))]
        for number in range(self._count):
            blocks = 0
            if self._is_scattered(number):
                blocks = int(number % per_block in (0, 1, per_block - 1))
            elif self._has_superblock(number):
                blocks = descriptors + self._field(206, "H")
            start = self._origin + number * self._group_bytes
            spare.append((start, self._after_superblock(number) + blocks * block))
        bitmaps = [(at, at + block) for g in groups for at in (g.block_bitmap, g.inode_bitmap)]
        spare += [(group.table, group.table + table) for group in groups]
        in_use = [(group.table, group.table + group.inodes * self._inode_size) for group in groups]
        listed = [(group.descriptor, group.descriptor + self._descriptor) for group in self._groups]
        return [
            Structure("superblock", Intervals.of([self.header])),
            Structure("group descriptors", Intervals.of(listed)),
            Structure("allocation bitmaps", Intervals.of(bitmaps)),
            Structure("inode table", Intervals.of(in_use)),
            Structure("copies and reserves", Intervals.of(spare), vital=False),
        ]

    def _read_tables(self) -> None:
        """Finds the inodes in use, and those that need more than The Sleuth Kit's runs."""
        damage, size = self.region.damage, self._inode_size
        used, special = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for number, group in enumerate(self._groups):
            first = number * self._per_group + 1
            if not group.table:
                special.append(np.arange(first, first + self._per_group))
            if not (count := min(group.inodes, self.region.size // size)):
                continue
            words = np.frombuffer(self.region.read(group.table, count * size), "<u2")
            words = words.reshape(count, size // 2)
            records = group.table + size * np.arange(count)
            attributes = words[:, [52, 53, 59]] @ np.array([1, 1 << 16, 1 << 32])
            attributes = np.minimum(attributes, self.size // self.block) * self.block
            # The Sleuth Kit gives up on a broken extent tree, and misreads unwritten extents.
            irregular = (words[:, 23] > 0) | (words[:, 28:47:6] > _UNWRITTEN).any(axis=1)
            odd = damage.touching(records, records + size)
            odd |= (attributes > 0) & damage.touching(attributes, attributes + self.block)
            odd |= (words[:, 20] == _EXTENT_MAGIC) & irregular
            used.append(first + np.flatnonzero(words[:, 0]))
            special.append(first + np.flatnonzero(odd))
        self._used = np.concatenate(used)
        numbers = np.concatenate(special)
        self.special = Intervals(numbers, numbers + 1)

    def free(self) -> Intervals:
        per_group = self._group_bytes // self._cluster

        def in_use(first: int, count: int) -> Mask:
            group = self._groups[first // per_group]
            if not (group.table and group.has_bitmap):
                return np.full(count, group.has_bitmap)
            place = group.block_bitmap, group.block_bitmap + self.block
            return bits(b"".join(self.read_bitmap([place])))

        count = (self.size - self._origin) // self._cluster
        return self.free_units(self._origin, self._cluster, count, in_use, per_group)

    def inodes_outside(self, seen: Set[int]) -> Iterable[int]:
        others = set(self._used.tolist()) - seen
        # The bad-block inode has no mode.
        return sorted(others | {1})

    def is_reserved(self, inode: int) -> bool:
        return inode < self._first_inode

    def interpret(self, stream: Stream, inode: int, entry: Entry, attribute: Entry) -> bool:
        if attribute.type != pytsk3.TSK_FS_ATTR_TYPE_DEFAULT:
            stream.role = Role.RECORD if inode == _RESIZE_INODE else Role.MAP
            return True
        if inode == self._pending_journal:
            stream.role = Role.VITAL
        return super().interpret(stream, inode, entry, attribute)

    def streams(self, inode: int, entry: Entry | None, parent: int | None) -> list[Stream]:
        if inode not in self.special:
            return super().streams(inode, entry, parent)
        number, index = divmod(inode - 1, self._per_group)
        group = self._groups[number]
        if not group.table:
            return [Stream.describing([(group.descriptor, group.descriptor + self._descriptor)])]
        at = group.table + index * self._inode_size
        raw = self.region.read(at, 128)
        mode, size, flags, root, low, size_high, high = struct.unpack(
            "<H2xI24xI4x60s4xII6xH8x", raw
        )
        record = [(at, at + self._inode_size)]
        if attributes := (low | high << 32) * self.block:
            record.append((attributes, attributes + self.block))
        if not flags & _USES_EXTENTS:
            return [Stream.describing(record), *super().streams(inode, entry, parent)]
        role = Role.DIRECTORY if mode >> 12 == 4 else Role.CONTENT
        if inode == self._pending_journal:
            role = Role.VITAL
        content, nodes = Stream(role, [], size | size_high << 32), set[int]()
        self._follow(root, _DEEPEST, content, nodes)
        tree = Stream.describing(((node, node + self.block) for node in nodes), Role.MAP)
        return [Stream.describing(record), tree, content]

    def _follow(self, node: bytes, deepest: int, content: Stream, nodes: set[int]) -> None:
        magic, count, _, depth = struct.unpack_from("<4H", node)
        if magic != _EXTENT_MAGIC or depth > deepest:
            return
        entries, block = node[12:][: 12 * min(count, len(node) // 12 - 1)], self.block
        if depth == 0:
            for offset, length, high, low in struct.iter_unpack("<IHHI", entries):
                length -= _UNWRITTEN if length > _UNWRITTEN else 0
                if start := (low | high << 32) * block:
                    content.extents.append((offset * block, start, length * block))
            return
        for low, high in struct.iter_unpack("<4xIH2x", entries):
            if (child := (low | high << 32) * block) and child not in nodes:
                nodes.add(child)
                self._follow(self.region.read(child, block), depth - 1, content, nodes)


def _second_group(block: int) -> int:
    """Where mke2fs puts the first copy of the superblock."""
    return (8 * block + (block == 1024)) * block
