"""The on-disk structures, with the names of "XFS Algorithms & Data Structures"."""

from typing import Annotated, NamedTuple

from gffs.volumes.structs import StructLayout


class Superblock(NamedTuple):
    sb_blocksize: Annotated[int, 4, "I"]
    sb_dblocks: Annotated[int, 8, "Q"]
    sb_logstart: Annotated[int, 48, "Q"]
    sb_rootino: Annotated[int, 56, "Q"]
    sb_agblocks: Annotated[int, 84, "I"]
    sb_agcount: Annotated[int, 88, "I"]
    sb_logblocks: Annotated[int, 96, "I"]
    sb_versionnum: Annotated[int, 100, "H"]
    sb_sectsize: Annotated[int, 102, "H"]
    sb_inodesize: Annotated[int, 104, "H"]
    sb_inopblog: Annotated[int, 123, "B"]
    sb_agblklog: Annotated[int, 124, "B"]
    sb_dirblklog: Annotated[int, 192, "B"]
    sb_features2: Annotated[int, 200, "I"]
    sb_features_incompat: Annotated[int, 216, "I"]


class Dinode(NamedTuple):
    di_magic: Annotated[bytes, 0, "2s"]
    di_mode: Annotated[int, 2, "H"]
    di_version: Annotated[int, 4, "B"]
    di_format: Annotated[int, 5, "B"]
    di_onlink: Annotated[int, 6, "H"]
    di_nlink: Annotated[int, 16, "I"]
    di_big_nextents: Annotated[int, 24, "Q"]
    di_atime: Annotated[bytes, 32, "8s"]
    di_mtime: Annotated[bytes, 40, "8s"]
    di_ctime: Annotated[bytes, 48, "8s"]
    di_size: Annotated[int, 56, "Q"]
    di_nextents: Annotated[int, 76, "I"]
    di_forkoff: Annotated[int, 82, "B"]
    di_flags: Annotated[int, 90, "H"]
    di_flags2: Annotated[int, 120, "Q"]  # only version 3 has this field and the next
    di_crtime: Annotated[bytes, 144, "8s"]


class Agf(NamedTuple):
    agf_bno_root: Annotated[int, 16, "I"]


class BtreeBlock(NamedTuple):
    bb_magic: Annotated[bytes, 0, "4s"]
    bb_level: Annotated[int, 4, "H"]
    bb_numrecs: Annotated[int, 6, "H"]


class BmdrBlock(NamedTuple):
    """The root of a B+tree of extents, in an inode."""

    bb_level: Annotated[int, 0, "H"]
    bb_numrecs: Annotated[int, 2, "H"]


class Dir2DataEntry(NamedTuple):
    inumber: Annotated[int, 0, "Q"]
    namelen: Annotated[int, 8, "B"]


class Dir2DataUnused(NamedTuple):
    freetag: Annotated[int, 0, "H"]
    length: Annotated[int, 2, "H"]


SUPERBLOCK, DINODE = StructLayout(Superblock, ">"), StructLayout(Dinode, ">")
AGF, BTREE_BLOCK = StructLayout(Agf, ">"), StructLayout(BtreeBlock, ">")
BMDR_BLOCK = StructLayout(BmdrBlock, ">")
DATA_ENTRY, DATA_UNUSED = StructLayout(Dir2DataEntry, ">"), StructLayout(Dir2DataUnused, ">")
