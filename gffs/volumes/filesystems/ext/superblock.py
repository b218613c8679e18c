"""The superblock. It follows super.rst in the kernel's Documentation/filesystems/ext4."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.checksums import crc32c
from gffs.volumes.device import Device
from gffs.volumes.errors import HoldsNoFiles, Malformed, Unsupported
from gffs.volumes.structs import StructLayout

HEADER = 1024, 2048
GOOD_OLD_INODE_SIZE, _GOOD_OLD_FIRST_INO = 128, 11
OS_LINUX = 0
VALID_FS, ERROR_FS = 0x1, 0x2
COMPAT_HAS_JOURNAL, COMPAT_SPARSE_SUPER2, COMPAT_ORPHAN_FILE = 0x4, 0x200, 0x1000
INCOMPAT_RECOVER, INCOMPAT_JOURNAL_DEV, INCOMPAT_META_BG, INCOMPAT_64BIT = 0x4, 0x8, 0x10, 0x80
INCOMPAT_MMP, INCOMPAT_FLEX_BG, INCOMPAT_EA_INODE = 0x100, 0x200, 0x400
INCOMPAT_CSUM_SEED, INCOMPAT_LARGEDIR, INCOMPAT_INLINE_DATA = 0x2000, 0x4000, 0x8000
RO_COMPAT_SPARSE_SUPER, RO_COMPAT_GDT_CSUM, RO_COMPAT_QUOTA = 0x1, 0x10, 0x100
RO_COMPAT_BIGALLOC, RO_COMPAT_METADATA_CSUM = 0x200, 0x400
_INCOMPAT_OF_EXT3 = 0x1F
_INCOMPAT_READABLE = 0x3E7D6
"""filetype, needs_recovery, meta_bg, extent, 64bit, mmp, flex_bg, ea_inode, metadata_csum_seed,
large_dir, inline_data, encrypt and casefold."""
_INCOMPAT_REFUSED = {0x1: "compression", 0x1000: "dirdata"}
_RO_COMPAT_EXCLUSIVE = 0x1B77F
"""The features under which each block has one owner that the reader finds: all that are defined
but snapshot, replica and shared_blocks. No feature of this class bears on reading a file."""
_MAGIC, _MAX_LOG_BLOCK_SIZE, _MAX_LOG_CLUSTER_SIZE = 0xEF53, 6, 20
_GROUPS_WITH_BACKUPS = 1, 3, 5, 7, 9, 25, 27, 49


class Superblock(NamedTuple):
    s_inodes_count: Annotated[int, 0x0, "I"]
    s_blocks_count_lo: Annotated[int, 0x4, "I"]
    s_first_data_block: Annotated[int, 0x14, "I"]
    s_log_block_size: Annotated[int, 0x18, "I"]
    s_log_cluster_size: Annotated[int, 0x1C, "I"]
    s_blocks_per_group: Annotated[int, 0x20, "I"]
    s_inodes_per_group: Annotated[int, 0x28, "I"]
    s_magic: Annotated[int, 0x38, "H"]
    s_state: Annotated[int, 0x3A, "H"]
    s_creator_os: Annotated[int, 0x48, "I"]
    s_rev_level: Annotated[int, 0x4C, "I"]
    s_first_ino: Annotated[int, 0x54, "I"]
    s_inode_size: Annotated[int, 0x58, "H"]
    s_block_group_nr: Annotated[int, 0x5A, "H"]
    s_feature_compat: Annotated[int, 0x5C, "I"]
    s_feature_incompat: Annotated[int, 0x60, "I"]
    s_feature_ro_compat: Annotated[int, 0x64, "I"]
    s_uuid: Annotated[bytes, 0x68, "16s"]
    s_volume_name: Annotated[bytes, 0x78, "16s"]
    s_reserved_gdt_blocks: Annotated[int, 0xCE, "H"]
    s_journal_inum: Annotated[int, 0xE0, "I"]
    s_desc_size: Annotated[int, 0xFE, "H"]
    s_first_meta_bg: Annotated[int, 0x104, "I"]
    s_blocks_count_hi: Annotated[int, 0x150, "I"]
    s_mmp_block: Annotated[int, 0x168, "Q"]
    s_usr_quota_inum: Annotated[int, 0x240, "I"]
    s_grp_quota_inum: Annotated[int, 0x244, "I"]
    s_backup_bgs_0: Annotated[int, 0x24C, "I"]
    s_backup_bgs_1: Annotated[int, 0x250, "I"]
    s_prj_quota_inum: Annotated[int, 0x26C, "I"]
    s_checksum_seed: Annotated[int, 0x270, "I"]
    s_orphan_file_inum: Annotated[int, 0x280, "I"]
    s_checksum: Annotated[int, 0x3FC, "I"]

    @property
    def has_checksums(self) -> bool:
        return bool(self.s_feature_ro_compat & RO_COMPAT_METADATA_CSUM)

    @property
    def has_clusters(self) -> bool:
        return self.s_log_cluster_size > self.s_log_block_size

    @property
    def has_ea_inodes(self) -> bool:
        return bool(self.s_feature_incompat & INCOMPAT_EA_INODE)

    @property
    def is_clean(self) -> bool:
        return bool(self.s_state & VALID_FS) and not self.s_feature_incompat & INCOMPAT_RECOVER

    @property
    def has_exclusive_space(self) -> bool:
        return not self.s_feature_ro_compat & ~_RO_COMPAT_EXCLUSIVE

    @property
    def is_backup(self) -> bool:
        """The kernel does not update a backup, so it says nothing of the volume's state."""
        return self.s_block_group_nr != 0

    @property
    def system_inodes(self) -> set[int]:
        """Files of the file system itself that have no name, and may have an ordinary number."""
        found = {self.s_orphan_file_inum} if self.s_feature_compat & COMPAT_ORPHAN_FILE else set()
        if self.s_feature_ro_compat & RO_COMPAT_QUOTA:
            found |= {self.s_usr_quota_inum, self.s_grp_quota_inum, self.s_prj_quota_inum}
        return found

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
    """The primary one, or else the first backup that is valid."""
    try:
        return _checked(device.read(HEADER[0], _SUPERBLOCK.size))
    except Malformed:
        for at in backups(device):
            if matches(device, at):
                return _checked(device.read(at, _SUPERBLOCK.size))
        raise


def _checked(raw: bytes) -> Superblock:
    """The fields that its revision or its features leave undefined get their fixed values."""
    sb = _SUPERBLOCK.parse(raw)
    if sb.s_magic != _MAGIC or sb.s_log_block_size > _MAX_LOG_BLOCK_SIZE:
        raise Malformed("its superblock has no magic number or an impossible block size")
    if _fails_checksum(sb, raw):
        raise Malformed("its superblock fails its checksum")
    _refuse_unknown(sb)
    if not sb.s_feature_incompat & INCOMPAT_CSUM_SEED:
        sb = sb._replace(s_checksum_seed=crc32c(sb.s_uuid))
    if not sb.s_rev_level:
        sb = sb._replace(s_first_ino=_GOOD_OLD_FIRST_INO, s_inode_size=GOOD_OLD_INODE_SIZE)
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
    if not sb.s_log_block_size <= sb.s_log_cluster_size <= _MAX_LOG_CLUSTER_SIZE:
        raise Malformed("its superblock has an impossible size for a cluster")
    blocks = (sb.s_blocks_count_lo | sb.s_blocks_count_hi << 32) - sb.s_first_data_block
    inodes = -(-blocks // sb.s_blocks_per_group) * sb.s_inodes_per_group
    if not _GOOD_OLD_FIRST_INO <= sb.s_first_ino <= sb.s_inodes_count == inodes:
        raise Malformed("its superblock has a count of inodes that does not fit its block groups")
    return sb


def _fails_checksum(sb: Superblock, raw: bytes) -> bool:
    return sb.has_checksums and crc32c(raw[:-4]) != sb.s_checksum


def _refuse_unknown(sb: Superblock) -> None:
    if sb.s_feature_incompat & INCOMPAT_JOURNAL_DEV:
        raise HoldsNoFiles("it is the external journal of another file system")
    for flag, name in _INCOMPAT_REFUSED.items():
        if sb.s_feature_incompat & flag:
            raise Unsupported(f"it has the feature {name}, which gffs does not read")
    if unknown := sb.s_feature_incompat & ~_INCOMPAT_READABLE:
        raise Unsupported(f"it has features that gffs does not know ({unknown:#x})")
    if sb.s_rev_level > 1:
        raise Unsupported(f"it has revision {sb.s_rev_level}, which gffs does not know")


def matches(device: Device, at: int) -> bool:
    """A backup must be valid, and lie where it says that it does."""
    sb = _SUPERBLOCK.parse(raw := device.peek(at, _SUPERBLOCK.size))
    if sb.s_magic != _MAGIC or sb.s_log_block_size > _MAX_LOG_BLOCK_SIZE:
        return False
    if at == HEADER[0]:
        return True
    first_block = sb.s_first_data_block + sb.s_block_group_nr * sb.s_blocks_per_group
    is_in_place = sb.is_backup and at == first_block << 10 + sb.s_log_block_size
    is_whole = not device.is_lost(at, at + _SUPERBLOCK.size)
    return is_in_place and is_whole and not _fails_checksum(sb, raw)


def backups(device: Device) -> Iterator[int]:
    """Where the primary says that they are, and then where mke2fs puts them by default."""
    sb = _SUPERBLOCK.peek(device, HEADER[0])
    layouts = [(1024, 1, 8192), (2048, 0, 16384), (4096, 0, 32768), (65536, 0, 65528)]
    if sb.s_blocks_per_group and sb.s_log_block_size <= _MAX_LOG_BLOCK_SIZE:
        layouts.insert(
            0, (1024 << sb.s_log_block_size, sb.s_first_data_block, sb.s_blocks_per_group)
        )
    for group in _GROUPS_WITH_BACKUPS:
        for block, first_data_block, blocks_per_group in layouts:
            yield (first_data_block + group * blocks_per_group) * block
