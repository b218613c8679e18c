"""The superblock: its features, its own checks, and its copies in the other allocation groups."""

from collections.abc import Iterator
from contextlib import suppress
from enum import IntFlag

from gffs.volumes.checksums import crc32c
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable, Unsupported
from gffs.volumes.filesystems.xfs import ondisk
from gffs.volumes.filesystems.xfs.ondisk import Superblock
from gffs.volumes.interface import Caveat

MAGIC = b"XFSB"
_VERSION_SHARED, _VERSION_DIRV2, _VERSION_MOREBITS = 0x200, 0x2000, 0x8000
_VERSION2_CRC, _VERSION2_FTYPE = 0x100, 0x200
_VERSION2_KNOWN = 0x2 | 0x8 | 0x80 | _VERSION2_FTYPE  # lazy counters, attr2, 32-bit project ids
_RO_COMPAT_KNOWN = 0xF  # finobt, rmapbt, reflink and inobtcount
_SIZES = tuple(1 << power for power in range(9, 17))
_GROUPS_SEARCHED = 64


class Incompat(IntFlag):
    """The incompatible features that are known. The last two concern only realtime files."""

    FTYPE = 0x1
    SPINODES = 0x2
    META_UUID = 0x4
    BIGTIME = 0x8
    NEEDSREPAIR = 0x10
    NREXT64 = 0x20
    EXCHRANGE = 0x40
    PARENT = 0x80
    METADIR = 0x100
    ZONED = 0x200
    ZONE_GAPS = 0x400


def is_v5(sb: Superblock) -> bool:
    return sb.sb_versionnum & 15 == 5


def has_feature(sb: Superblock, feature: Incompat) -> bool:
    return is_v5(sb) and bool(sb.sb_features_incompat & feature)


def has_ftype(sb: Superblock) -> bool:
    return has_feature(sb, Incompat.FTYPE) if is_v5(sb) else bool(_features2(sb) & _VERSION2_FTYPE)


def _features2(sb: Superblock) -> int:
    """Some kernels wrote these bits into the next field, so both count."""
    return sb.sb_features2 | sb.sb_bad_features2 if sb.sb_versionnum & _VERSION_MOREBITS else 0


def has_valid_crc(raw: bytes, at: int) -> bool:
    """The CRC at `at` covers all of `raw`, with zeros in its own place."""
    crc = crc32c(b"".join((raw[:at], b"\0\0\0\0", raw[at + 4 :])))
    return crc ^ 0xFFFFFFFF == int.from_bytes(raw[at : at + 4], "little")


def read_superblock(device: Device) -> tuple[Superblock, list[Caveat]]:
    """The primary one, or a copy if that fails its checks."""
    caveats = []
    try:
        sb = _read_valid(device, 0)
    except Malformed as error:
        if (copy := next(superblock_copies(device), None)) is None:
            raise
        sb = _read_valid(device, copy)
        caveats.append(Caveat(f"{error}, so the copy at byte {copy:,} was read", is_gap=False))
    _require_known_features(sb)
    if has_feature(sb, Incompat.NEEDSREPAIR):
        text = "it is marked as needing xfs_repair, so files may be missing or wrong"
        caveats.append(Caveat(text, concerns_files=True))
    if is_v5(sb) and (unknown := sb.sb_features_ro_compat & ~_RO_COMPAT_KNOWN):
        text = f"it has read-only compatible features that gffs does not know ({unknown:#x})"
        caveats.append(Caveat(text, is_gap=False))
    return sb, caveats


def _require_known_features(sb: Superblock) -> None:
    """Those of the log are left out: they only matter to one who replays it."""
    if (version := sb.sb_versionnum & 15) not in (4, 5):
        raise Unsupported(f"it is XFS version {version}, which gffs cannot read")
    if version == 5:
        unknown = sb.sb_features_incompat & ~sum(Incompat)
    elif not sb.sb_versionnum & _VERSION_DIRV2:
        raise Unsupported("it has the version 1 directories of IRIX, which gffs cannot read")
    else:
        unknown = _features2(sb) & ~_VERSION2_KNOWN or sb.sb_versionnum & _VERSION_SHARED
    if unknown:
        raise Unsupported(f"it has features that gffs does not know ({unknown:#x})")


def _read_valid(device: Device, at: int) -> Superblock:
    sb = ondisk.SUPERBLOCK.read(device, at)
    if sb.sb_magicnum != MAGIC or not _has_possible_geometry(sb):
        raise Malformed("its superblock has an impossible geometry")
    # A large sector ends in zeros, so it can be checked even if that part is unproven.
    raw = device.peek(at, sb.sb_sectsize)
    has_crc = is_v5(sb) or _features2(sb) & _VERSION2_CRC  # the version itself may be damaged
    if has_crc and not has_valid_crc(raw, ondisk.SB_CRC_OFFSET):
        raise Malformed("its superblock fails its checksum")
    return sb


def _has_possible_geometry(sb: Superblock) -> bool:
    block, blocks, groups = sb.sb_blocksize, sb.sb_agblocks, sb.sb_agcount
    return (
        block == 1 << sb.sb_blocklog == sb.sb_inodesize << sb.sb_inopblog
        and sb.sb_sectsize in _SIZES
        and sb.sb_sectsize <= block <= block << sb.sb_dirblklog <= _SIZES[-1]
        and 256 <= sb.sb_inodesize <= 2048
        and blocks >= 64
        and sb.sb_agblklog == (blocks - 1).bit_length()
        and 0 <= (groups - 1) * blocks < sb.sb_dblocks <= groups * blocks
        and 0 < sb.sb_rootino >> sb.sb_inopblog < groups << sb.sb_agblklog
    )


def superblock_copies(device: Device) -> Iterator[int]:
    """The positions of the valid copies. mkfs leaves the root inode out of some.

    The headers that follow the primary superblock tell how many blocks a group has. Without them
    nothing is sought: a copy alone may be the remains of an earlier file system.
    """
    headers = (ondisk.GROUP_HEADER.peek(device, n * size) for size in _SIZES[:4] for n in (1, 2))
    lengths = {length for magic, ag, length in headers if magic in (b"XAGF", b"XAGI") and not ag}
    for length in sorted(lengths - {0}):
        for ag in range(1, _GROUPS_SEARCHED):
            for block in _SIZES:
                if device.peek(at := ag * length * block, 4) != MAGIC:
                    continue
                with suppress(Unreadable):
                    sb = _read_valid(device, at)
                    if (sb.sb_agblocks, sb.sb_blocksize) == (length, block):
                        yield at
