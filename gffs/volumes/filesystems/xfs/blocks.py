"""Finds blocks by their numbers, and holds metadata to what its header says of itself."""

from gffs.volumes.device import Device, require_proven
from gffs.volumes.errors import Malformed
from gffs.volumes.extents import Salvaged
from gffs.volumes.filesystems.xfs import ondisk
from gffs.volumes.filesystems.xfs.ondisk import BlockKind, Superblock
from gffs.volumes.filesystems.xfs.superblock import (
    Incompat,
    has_feature,
    has_ftype,
    has_valid_crc,
    is_v5,
)

_GROUP_KINDS = ondisk.AGF_SECTOR, ondisk.AGI_SECTOR, ondisk.BNOBT, ondisk.INOBT


class Blocks:
    def __init__(self, device: Device, sb: Superblock) -> None:
        self.device, self.sb = device, sb
        self.size, self.ag_size = sb.sb_blocksize, sb.sb_agblocks * sb.sb_blocksize
        self.is_v5, self.has_ftype = is_v5(sb), has_ftype(sb)
        self.inode_limit = sb.sb_agcount << sb.sb_agblklog + sb.sb_inopblog
        self._uuid = sb.sb_meta_uuid if has_feature(sb, Incompat.META_UUID) else sb.sb_uuid

    def place(self, fsblock: int, count: int = 1) -> int:
        """The position of a run of blocks. None crosses the end of an allocation group."""
        return self.place_in_group(*divmod(fsblock, 1 << self.sb.sb_agblklog), count)

    def place_in_group(self, ag: int, agblock: int, count: int = 1) -> int:
        block = ag * self.sb.sb_agblocks + agblock
        if agblock + count > self.sb.sb_agblocks or not 0 < block <= self.sb.sb_dblocks - count:
            raise Malformed(f"it points to block {agblock:,} of group {ag:,}, where none can lie")
        return block * self.size

    def read(self, kind: BlockKind, owner: int, at: int, length: int) -> bytes:
        raw = self.device.read(at, length)
        self.check(kind, owner, at, raw)
        return raw

    def salvage(self, kind: BlockKind, owner: int, at: int, length: int, needed: int) -> Salvaged:
        """For metadata of which only the first `needed` bytes must be proven."""
        raw, lost = self.device.salvage(at, length)
        require_proven(lost, 0, needed)
        if not lost:
            self.check(kind, owner, at, raw)
        elif needed and not self.has_magic(kind, raw):
            raise fault(kind, owner, at, "has no magic number")
        return raw, lost

    def check(self, kind: BlockKind, owner: int, at: int, raw: bytes) -> None:
        if not self.has_magic(kind, raw):
            raise fault(kind, owner, at, "has no magic number")
        if not self.has_valid_crc(kind, raw):
            raise fault(kind, owner, at, "fails its checksum")
        self.check_identity(kind, owner, at, raw)

    def has_magic(self, kind: BlockKind, raw: bytes) -> bool:
        return raw.startswith(kind.magics_v5 if self.is_v5 else kind.magics_v4, kind.magic)

    def has_valid_crc(self, kind: BlockKind, raw: bytes) -> bool:
        return not self.is_v5 or has_valid_crc(raw, kind.crc)

    def check_identity(self, kind: BlockKind, owner: int, at: int, raw: bytes) -> None:
        if not self.is_v5:
            return
        if not raw.startswith(self._uuid, kind.uuid):
            raise fault(kind, owner, at, "belongs to another file system")
        if int.from_bytes(raw[kind.owner]) != owner:
            raise fault(kind, owner, at, "names another owner")
        if kind.blkno and not raw.startswith((at // ondisk.BASIC_BLOCK).to_bytes(8), kind.blkno):
            raise fault(kind, owner, at, "was written for another place")


def fault(kind: BlockKind, owner: int, at: int, what: str) -> Malformed:
    whose = f"allocation group {owner}" if kind in _GROUP_KINDS else f"inode {owner}"
    return Malformed(f"the {kind.name} of {whose} at byte {at:,} {what}")
