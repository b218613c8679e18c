"""The superblock. It follows super.rst in the kernel's Documentation/filesystems/ext4."""

from collections.abc import Iterable
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.structs import StructLayout

HEADER = 1024, 2048
GOOD_OLD_INODE_SIZE = 128
COMPAT_HAS_JOURNAL, COMPAT_SPARSE_SUPER2 = 0x4, 0x200
INCOMPAT_RECOVER, INCOMPAT_META_BG, INCOMPAT_64BIT, INCOMPAT_LARGEDIR = 0x4, 0x10, 0x80, 0x4000
RO_COMPAT_SPARSE_SUPER, RO_COMPAT_GDT_CSUM, RO_COMPAT_METADATA_CSUM = 0x1, 0x10, 0x400
RO_COMPAT_BIGALLOC = 0x200
_INCOMPAT_OF_EXT3 = 0x1F
_INCOMPAT_READABLE = 0x3E7D6
"""The incompatible features that the reader knows, or that do not bear on reading."""


class Superblock(NamedTuple):
    s_inodes_count: Annotated[int, 0x0, "I"]
    s_blocks_count_lo: Annotated[int, 0x4, "I"]
    s_first_data_block: Annotated[int, 0x14, "I"]
    s_log_block_size: Annotated[int, 0x18, "I"]
    s_log_cluster_size: Annotated[int, 0x1C, "I"]
    s_blocks_per_group: Annotated[int, 0x20, "I"]
    s_inodes_per_group: Annotated[int, 0x28, "I"]
    s_magic: Annotated[int, 0x38, "H"]
    s_rev_level: Annotated[int, 0x4C, "I"]
    s_first_ino: Annotated[int, 0x54, "I"]
    s_inode_size: Annotated[int, 0x58, "H"]
    s_block_group_nr: Annotated[int, 0x5A, "H"]
    s_feature_compat: Annotated[int, 0x5C, "I"]
    s_feature_incompat: Annotated[int, 0x60, "I"]
    s_feature_ro_compat: Annotated[int, 0x64, "I"]
    s_reserved_gdt_blocks: Annotated[int, 0xCE, "H"]
    s_journal_inum: Annotated[int, 0xE0, "I"]
    s_desc_size: Annotated[int, 0xFE, "H"]
    s_first_meta_bg: Annotated[int, 0x104, "I"]
    s_blocks_count_hi: Annotated[int, 0x150, "I"]
    s_backup_bgs_0: Annotated[int, 0x24C, "I"]
    s_backup_bgs_1: Annotated[int, 0x250, "I"]

    @property
    def version(self) -> str:
        if self.s_feature_incompat & ~_INCOMPAT_OF_EXT3:
            return "ext4"
        return "ext3" if self.s_feature_compat & COMPAT_HAS_JOURNAL else "ext2"

    def is_in_group(self, group: int) -> bool:
        """Whether that block group starts with the superblock or a backup of it."""
        if self.s_feature_compat & COMPAT_SPARSE_SUPER2:
            return group in (0, self.s_backup_bgs_0, self.s_backup_bgs_1)
        if group < 2 or not self.s_feature_ro_compat & RO_COMPAT_SPARSE_SUPER:
            return True
        return any(base**32 % group == 0 for base in (3, 5, 7))


_SUPERBLOCK = StructLayout(Superblock, "<")


def read_superblock(device: Device) -> Superblock:
    """The fields that its revision or its features leave undefined get their fixed values."""
    sb = _SUPERBLOCK.read(device, HEADER[0])
    if unknown := sb.s_feature_incompat & ~_INCOMPAT_READABLE:
        raise Unsupported(f"it has features that gffs does not know ({unknown:#x})")
    if not sb.s_rev_level:
        sb = sb._replace(s_first_ino=11, s_inode_size=GOOD_OLD_INODE_SIZE)
    if not sb.s_feature_incompat & INCOMPAT_64BIT:
        sb = sb._replace(s_desc_size=32, s_blocks_count_hi=0)
    if not sb.s_feature_ro_compat & RO_COMPAT_BIGALLOC:
        sb = sb._replace(s_log_cluster_size=sb.s_log_block_size)
    sb, block = sb._replace(s_desc_size=max(sb.s_desc_size, 32)), 1024 << sb.s_log_block_size
    fit = all(size.bit_count() == 1 and size <= block for size in (sb.s_inode_size, sb.s_desc_size))
    if not fit or sb.s_inode_size < GOOD_OLD_INODE_SIZE:
        raise Malformed("its superblock has an impossible size for an inode or a group descriptor")
    if not (0 < sb.s_inodes_per_group <= 8 * block and sb.s_blocks_per_group):
        raise Malformed("its superblock has an impossible size for a block group")
    return sb


def matches(device: Device, at: int) -> bool:
    sb = _SUPERBLOCK.peek(device, at)
    if sb.s_magic != 0xEF53 or sb.s_log_block_size > 6:
        return False
    return at == HEADER[0] or (sb.s_block_group_nr, at) == (1, _backup(1024 << sb.s_log_block_size))


def backups(_: Device) -> Iterable[int]:
    return map(_backup, (1024, 2048, 4096))


def _backup(block: int) -> int:
    """Where mke2fs starts group 1, whose first block has the first backup."""
    first_data_block = 1 if block == 1024 else 0
    return (first_data_block + 8 * block) * block
