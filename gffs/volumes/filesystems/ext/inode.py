"""Inodes. It follows inodes.rst in the kernel's Documentation/filesystems/ext4."""

import stat
import struct
from typing import Annotated, NamedTuple

from gffs.volumes.checksums import crc32c
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.filesystems.ext import superblock
from gffs.volumes.filesystems.ext.groups import BlockGroups
from gffs.volumes.filesystems.ext.superblock import GOOD_OLD_INODE_SIZE
from gffs.volumes.interface import Times
from gffs.volumes.structs import StructLayout

ENCRYPT_FL, HUGE_FILE_FL, EXTENTS_FL = 0x800, 0x40000, 0x80000
EA_INODE_FL, INLINE_DATA_FL = 0x200000, 0x10000000
I_BLOCK_SIZE = 60
_REFUSED_FLAGS = {
    ENCRYPT_FL: "it is encrypted",
    0x200: "it is compressed with e2compr",
    0x1000000: "it is a Next3 snapshot",
}
"""All 32 flags are defined. The others, such as verity and casefold, leave the content as it is."""
_ANY_REFUSED_FLAG = sum(_REFUSED_FLAGS)
_CHECKSUM_LO, _CHECKSUM_HI = 0x7C, 0x82
_NUMBER_AND_GENERATION = struct.Struct("<II")


class Inode(NamedTuple):
    i_mode: Annotated[int, 0x0, "H"]
    i_uid: Annotated[int, 0x2, "H"]
    i_size_lo: Annotated[int, 0x4, "I"]
    i_atime: Annotated[int, 0x8, "i"]
    i_ctime: Annotated[int, 0xC, "i"]
    i_mtime: Annotated[int, 0x10, "i"]
    i_gid: Annotated[int, 0x18, "H"]
    i_links_count: Annotated[int, 0x1A, "H"]
    i_blocks_lo: Annotated[int, 0x1C, "I"]
    i_flags: Annotated[int, 0x20, "I"]
    i_block: Annotated[bytes, 0x28, "60s"]
    i_generation: Annotated[int, 0x64, "I"]
    i_file_acl_lo: Annotated[int, 0x68, "I"]
    i_size_high: Annotated[int, 0x6C, "I"]
    l_i_file_acl_high: Annotated[int, 0x76, "H"]
    l_i_uid_high: Annotated[int, 0x78, "H"]
    l_i_gid_high: Annotated[int, 0x7A, "H"]

    @property
    def attribute_block(self) -> int:
        return self.i_file_acl_lo | self.l_i_file_acl_high << 32

    @property
    def has_content(self) -> bool:
        """If not, `i_block` holds a device number or the target of a fast symbolic link."""
        if stat.S_ISLNK(self.i_mode):
            return self.i_size_lo >= I_BLOCK_SIZE
        return stat.S_IFMT(self.i_mode) in (stat.S_IFREG, stat.S_IFDIR, 0)  # 0: the bad blocks


class InodeExtra(NamedTuple):
    i_ctime_extra: Annotated[int, 0x84, "I"]
    i_mtime_extra: Annotated[int, 0x88, "I"]
    i_atime_extra: Annotated[int, 0x8C, "I"]
    i_crtime: Annotated[int, 0x90, "i"]
    i_crtime_extra: Annotated[int, 0x94, "I"]


class Record(NamedTuple):
    """An inode as it was found."""

    number: int
    at: int
    raw: bytes
    inode: Inode
    size: int
    seed: int | None
    """Of the checksums of the inode and of its blocks of metadata, if they have any."""

    @property
    def extra_end(self) -> int:
        """Where its fields end, and its extended attributes may start."""
        return GOOD_OLD_INODE_SIZE + int.from_bytes(self.raw[0x80:0x82], "little")

    def require_plain_content(self) -> None:
        if flags := self.inode.i_flags & _ANY_REFUSED_FLAG:
            raise Unsupported(next(why for flag, why in _REFUSED_FLAGS.items() if flags & flag))


INODE = StructLayout(Inode, "<")
_EXTRA = StructLayout(InodeExtra, "<")


class InodeTables:
    """Finds an inode by its number, and checks it."""

    def __init__(self, device: Device, sb: superblock.Superblock, groups: BlockGroups) -> None:
        self._device, self._sb, self._groups = device, sb, groups
        self._seed = sb.s_checksum_seed if sb.has_checksums else None

    def place(self, number: int) -> int:
        if not 0 < number <= self._sb.s_inodes_count:
            raise Malformed(f"inode {number} does not exist")
        group, index = divmod(number - 1, self._sb.s_inodes_per_group)
        return self._groups.group(group).inode_table + index * self._sb.s_inode_size

    def read(self, number: int) -> Record:
        at = self.place(number)
        record = self._parse(number, at, self._device.read(at, self._sb.s_inode_size))
        self._check(record)
        return record

    def read_zero_filled(self, number: int) -> Record:
        """For a footprint. What is in quarantine reads as zeros, and cannot be checked."""
        at = self.place(number)
        raw, lost = self._device.salvage(at, self._sb.s_inode_size)
        record = self._parse(number, at, raw)
        if not lost:
            self._check(record)
        return record

    def _parse(self, number: int, at: int, raw: bytes) -> Record:
        inode, seed = INODE.parse(raw), self._seed
        size, features = inode.i_size_lo, self._sb.s_feature_incompat
        if stat.S_ISREG(inode.i_mode) or features & superblock.INCOMPAT_LARGEDIR:
            size |= inode.i_size_high << 32
        if inode.l_i_file_acl_high and not features & superblock.INCOMPAT_64BIT:
            inode = inode._replace(l_i_file_acl_high=0)
        if seed is not None:
            seed = crc32c(_NUMBER_AND_GENERATION.pack(number, inode.i_generation), seed)
        return Record(number, at, raw, inode, size, seed)

    def _check(self, record: Record) -> None:
        number, _, raw, inode, size, seed = record
        end = record.extra_end
        fails = seed is not None and not _has_checksum(raw, seed, end > _CHECKSUM_HI)
        if fails and any(raw) and self._sb.s_creator_os == superblock.OS_LINUX:
            raise Malformed(f"inode {number} fails its checksum")
        if end > len(raw) or end % 4 or size > self._groups.block << 32:
            raise Malformed(f"inode {number} has an impossible size")
        has_feature = self._sb.s_feature_incompat & superblock.INCOMPAT_INLINE_DATA
        if inode.i_flags & INLINE_DATA_FL and not has_feature:
            raise Malformed(f"inode {number} has inline data on a volume without that feature")


def _has_checksum(raw: bytes, seed: int, has_upper_half: bool) -> bool:
    low, high = _CHECKSUM_LO, _CHECKSUM_HI
    if has_upper_half:
        zeroed = b"\0\0".join((raw[:low], raw[low + 2 : high], raw[high + 2 :]))
        return (
            crc32c(zeroed, seed).to_bytes(4, "little") == raw[low : low + 2] + raw[high : high + 2]
        )
    zeroed = raw[:low] + b"\0\0" + raw[low + 2 :]
    return crc32c(zeroed, seed).to_bytes(4, "little")[:2] == raw[low : low + 2]


def inode_times(record: Record) -> Times:
    inode, end = record.inode, record.extra_end
    extra = _EXTRA.parse(record.raw[:end].ljust(_EXTRA.size, b"\0"))
    has_crtime = end > _EXTRA.offsets["i_crtime"]
    return (
        _time(inode.i_atime, extra.i_atime_extra),
        _time(inode.i_mtime, extra.i_mtime_extra),
        _time(inode.i_ctime, extra.i_ctime_extra),
        _time(extra.i_crtime, extra.i_crtime_extra) if has_crtime else None,
    )


def _time(seconds: int, extra: int) -> int:
    """The extra field has the nanoseconds, and two more bits for the seconds."""
    return (seconds + ((extra & 3) << 32)) * 10**9 + (extra >> 2)
