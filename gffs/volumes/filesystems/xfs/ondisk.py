"""The on-disk structures, with the names of "XFS Algorithms & Data Structures"."""

from typing import Annotated, NamedTuple

from gffs.volumes.structs import StructLayout


class Superblock(NamedTuple):
    sb_magicnum: Annotated[bytes, 0, "4s"]
    sb_blocksize: Annotated[int, 4, "I"]
    sb_dblocks: Annotated[int, 8, "Q"]
    sb_uuid: Annotated[bytes, 32, "16s"]
    sb_logstart: Annotated[int, 48, "Q"]
    sb_rootino: Annotated[int, 56, "Q"]
    sb_rbmino: Annotated[int, 64, "Q"]
    sb_rsumino: Annotated[int, 72, "Q"]
    sb_agblocks: Annotated[int, 84, "I"]
    sb_agcount: Annotated[int, 88, "I"]
    sb_logblocks: Annotated[int, 96, "I"]
    sb_versionnum: Annotated[int, 100, "H"]
    sb_sectsize: Annotated[int, 102, "H"]
    sb_inodesize: Annotated[int, 104, "H"]
    sb_fname: Annotated[bytes, 108, "12s"]
    sb_blocklog: Annotated[int, 120, "B"]
    sb_inopblog: Annotated[int, 123, "B"]
    sb_agblklog: Annotated[int, 124, "B"]
    sb_icount: Annotated[int, 128, "Q"]
    sb_ifree: Annotated[int, 136, "Q"]
    sb_uquotino: Annotated[int, 160, "Q"]
    sb_gquotino: Annotated[int, 168, "Q"]
    sb_dirblklog: Annotated[int, 192, "B"]
    sb_features2: Annotated[int, 200, "I"]
    sb_bad_features2: Annotated[int, 204, "I"]
    sb_features_ro_compat: Annotated[int, 212, "I"]  # only version 5 has the fields from here
    sb_features_incompat: Annotated[int, 216, "I"]
    sb_pquotino: Annotated[int, 232, "Q"]
    sb_lsn: Annotated[int, 240, "q"]
    sb_meta_uuid: Annotated[bytes, 248, "16s"]


class Dinode(NamedTuple):
    di_magic: Annotated[bytes, 0, "2s"]
    di_mode: Annotated[int, 2, "H"]
    di_version: Annotated[int, 4, "B"]
    di_format: Annotated[int, 5, "B"]
    di_onlink: Annotated[int, 6, "H"]
    di_uid: Annotated[int, 8, "I"]
    di_gid: Annotated[int, 12, "I"]
    di_nlink: Annotated[int, 16, "I"]
    di_big_nextents: Annotated[int, 24, "Q"]
    di_atime: Annotated[bytes, 32, "8s"]
    di_mtime: Annotated[bytes, 40, "8s"]
    di_ctime: Annotated[bytes, 48, "8s"]
    di_size: Annotated[int, 56, "Q"]
    di_nblocks: Annotated[int, 64, "Q"]
    di_nextents: Annotated[int, 76, "I"]  # with large counters, it counts those of the attributes
    di_anextents: Annotated[int, 80, "H"]
    di_forkoff: Annotated[int, 82, "B"]
    di_aformat: Annotated[int, 83, "B"]
    di_flags: Annotated[int, 90, "H"]
    di_flags2: Annotated[int, 120, "Q"]  # only version 3 has this field and the next
    di_crtime: Annotated[bytes, 144, "8s"]


class GroupHeader(NamedTuple):
    """How both the AGF and the AGI start."""

    magicnum: Annotated[bytes, 0, "4s"]
    seqno: Annotated[int, 8, "I"]
    length: Annotated[int, 12, "I"]


class Agf(NamedTuple):
    agf_bno_root: Annotated[int, 16, "I"]


class Agi(NamedTuple):
    agi_count: Annotated[int, 16, "I"]
    agi_root: Annotated[int, 20, "I"]
    agi_freecount: Annotated[int, 28, "I"]


class BtreeBlock(NamedTuple):
    bb_magic: Annotated[bytes, 0, "4s"]
    bb_level: Annotated[int, 4, "H"]
    bb_numrecs: Annotated[int, 6, "H"]


class BmdrBlock(NamedTuple):
    """The root of a B+tree of extents, in an inode."""

    bb_level: Annotated[int, 0, "H"]
    bb_numrecs: Annotated[int, 2, "H"]


class RemoteHeader(NamedTuple):
    """In version 5, before each piece of a link's target or of an attribute's value."""

    offset: Annotated[int, 4, "I"]
    length: Annotated[int, 8, "I"]


class AttrLeafEntry(NamedTuple):
    nameidx: Annotated[int, 4, "H"]
    flags: Annotated[int, 6, "B"]
    pad2: Annotated[int, 7, "B"]


class AttrLeafNameLocal(NamedTuple):
    valuelen: Annotated[int, 0, "H"]
    namelen: Annotated[int, 2, "B"]


class AttrLeafNameRemote(NamedTuple):
    valueblk: Annotated[int, 0, "I"]
    valuelen: Annotated[int, 4, "I"]
    namelen: Annotated[int, 8, "B"]


class AttrSfEntry(NamedTuple):
    namelen: Annotated[int, 0, "B"]
    valuelen: Annotated[int, 1, "B"]
    flags: Annotated[int, 2, "B"]


class LogRecordHeader(NamedTuple):
    h_magicno: Annotated[bytes, 0, "4s"]
    h_cycle: Annotated[int, 4, "I"]
    h_version: Annotated[int, 8, "I"]
    h_len: Annotated[int, 12, "I"]
    h_num_logops: Annotated[int, 40, "I"]
    h_fs_uuid: Annotated[bytes, 304, "16s"]
    h_size: Annotated[int, 320, "I"]


class BlockKind(NamedTuple):
    """The magic numbers of a kind of metadata, and the offsets at which version 5 describes it."""

    name: str
    magics_v4: tuple[bytes, ...]
    magics_v5: tuple[bytes, ...]
    crc: int
    uuid: int
    owner: slice
    """An inode's number, or an allocation group's."""
    blkno: int | None = None
    magic: int = 0


SUPERBLOCK, DINODE = StructLayout(Superblock, ">"), StructLayout(Dinode, ">")
GROUP_HEADER = StructLayout(GroupHeader, ">")
AGF, AGI = StructLayout(Agf, ">"), StructLayout(Agi, ">")
BTREE_BLOCK, BMDR_BLOCK = StructLayout(BtreeBlock, ">"), StructLayout(BmdrBlock, ">")
REMOTE_HEADER = StructLayout(RemoteHeader, ">")
ATTR_LEAF_ENTRY, ATTR_SF_ENTRY = StructLayout(AttrLeafEntry, ">"), StructLayout(AttrSfEntry, ">")
ATTR_NAME_LOCAL = StructLayout(AttrLeafNameLocal, ">")
ATTR_NAME_REMOTE = StructLayout(AttrLeafNameRemote, ">")
LOG_RECORD = StructLayout(LogRecordHeader, ">")

BASIC_BLOCK = 512
SB_CRC_OFFSET = 224
REMOTE_HEADER_SIZE = 56
MAX_BTREE_LEVELS = 9

INODE = BlockKind("record", (b"IN",), (b"IN",), 100, 160, slice(152, 160))
AGF_SECTOR = BlockKind("free space header", (b"XAGF",), (b"XAGF",), 216, 64, slice(8, 12))
AGI_SECTOR = BlockKind("inode header", (b"XAGI",), (b"XAGI",), 312, 296, slice(8, 12))
BNOBT = BlockKind("free space B+tree", (b"ABTB",), (b"AB3B",), 52, 32, slice(48, 52), 16)
INOBT = BlockKind("inode B+tree", (b"IABT",), (b"IAB3",), 52, 32, slice(48, 52), 16)
BMBT = BlockKind("extent B+tree", (b"BMAP",), (b"BMA3",), 64, 40, slice(56, 64), 24)
DIR_DATA = BlockKind(
    "directory block", (b"XD2B", b"XD2D"), (b"XDB3", b"XDD3"), 4, 24, slice(40, 48), 8
)
SYMLINK = BlockKind("link target", (b"",), (b"XSLM",), 12, 16, slice(32, 40), 40)
ATTR_VALUE = BlockKind("attribute value", (b"",), (b"XARM",), 12, 16, slice(32, 40), 40)
ATTR_LEAF_MAGICS = b"\xfb\xee", b"\x3b\xee"
ATTR_BLOCK = BlockKind(
    "attribute block", (b"\xfb\xee", b"\xfe\xbe"), (b"\x3b\xee", b"\x3e\xbe"),
    crc=12, uuid=32, owner=slice(48, 56), blkno=16, magic=8,
)  # fmt: skip
