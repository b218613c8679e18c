"""The superblock of ext2, ext3 and ext4, and where it puts the group descriptors."""

import struct
from collections.abc import Iterable

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported

HEADER = 1024, 2048
_MAGIC = b"\x53\xef"
_JOURNAL, _SPARSE_SUPER2 = 0x4, 0x200
_META_BG, _64BIT, _LARGE_FOLDERS = 0x10, 0x80, 0x4000
_EXT3_FEATURES = 0x1F
_READABLE = 0x3E7D6
"""The incompatible features that the reader knows, or that do not bear on reading."""
_SPARSE_SUPER = 0x1


def matches(device: Device, at: int) -> bool:
    shift, magic, group = struct.unpack("<24xI28x2s32xH", device.peek(at, 92))
    if magic != _MAGIC or shift > 6:
        return False
    return at == HEADER[0] or (group, at) == (1, _second_group(1024 << shift))


def copies(_: Device) -> Iterable[int]:
    return map(_second_group, (1024, 2048, 4096))


def _second_group(block: int) -> int:
    """Where mke2fs puts the first copy of the superblock."""
    return (8 * block + (block == 1024)) * block


class Superblock:
    """The geometry of an ext file system, in bytes."""

    def __init__(self, raw: bytes) -> None:
        self._raw = raw
        field = self.field
        self.compatible, self.incompatible, self.read_only = field(92), field(96), field(100)
        is_wide = self.incompatible & _64BIT
        self.block = 1024 << field(24)
        self.size = (field(4) | (field(336) << 32 if is_wide else 0)) * self.block
        self.origin = field(20) * self.block
        self.group_bytes = field(32) * self.block
        self.inodes, self.inodes_per_group = field(0), field(40)
        self.first_inode, self.inode_size = (field(84), field(88, "H")) if field(76) else (11, 128)
        self.descriptor = max(field(254, "H"), 32) if is_wide else 32
        self.large_folders = bool(self.incompatible & _LARGE_FOLDERS)
        self.first_meta_group = field(260) if self.incompatible & _META_BG else None
        self.name = "ext3" if self.compatible & _JOURNAL else "ext2"
        if self.incompatible & ~_EXT3_FEATURES:
            self.name = "ext4"

    def field(self, offset: int, layout: str = "I") -> int:
        return int(struct.unpack_from(f"<{layout}", self._raw, offset)[0])

    def require_readable(self) -> None:
        if unknown := self.incompatible & ~_READABLE:
            raise Unsupported(f"it has features that gffs does not know ({unknown:#x})")
        sizes = self.inode_size, self.descriptor
        fit = all(size.bit_count() == 1 and size <= self.block for size in sizes)
        if not (fit and self.inode_size >= 128 and self.inodes_per_group and self.group_bytes):
            raise Malformed("its superblock makes no sense")

    def has_superblock(self, group: int) -> bool:
        if self.compatible & _SPARSE_SUPER2:
            return group in (0, self.field(588), self.field(592))
        if group < 2 or not self.read_only & _SPARSE_SUPER:
            return True
        return any(base**32 % group == 0 for base in (3, 5, 7))

    def after_superblock(self, group: int) -> int:
        if group == 0:
            return max(HEADER[1], self.block)
        return self.origin + group * self.group_bytes + self.block * self.has_superblock(group)

    def is_scattered(self, group: int) -> bool:
        """Whether its descriptor lies in its own meta group, not after the superblock."""
        first = self.first_meta_group
        return first is not None and group * self.descriptor // self.block >= first

    def descriptor_at(self, group: int) -> int:
        within = group % (self.block // self.descriptor) if self.is_scattered(group) else group
        return self.after_superblock(group - within) + within * self.descriptor
