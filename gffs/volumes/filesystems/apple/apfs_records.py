"""The records of an APFS file-system tree. It follows the Apple File System Reference."""

import struct
from typing import Annotated, NamedTuple

from gffs.volumes.errors import Malformed
from gffs.volumes.interface import name_text
from gffs.volumes.structs import StructLayout

APFS_TYPE_INODE, APFS_TYPE_XATTR, APFS_TYPE_FILE_EXTENT, APFS_TYPE_DIR_REC = 3, 4, 8, 9
INO_EXT_TYPE_NAME, INO_EXT_TYPE_DSTREAM = 4, 8
OBJ_ID_MASK, OBJ_TYPE_SHIFT = (1 << 60) - 1, 60
_XFIELDS = 92


class JInodeVal(NamedTuple):
    parent_id: Annotated[int, 0, "Q"]
    private_id: Annotated[int, 8, "Q"]
    create_time: Annotated[int, 16, "q"]
    mod_time: Annotated[int, 24, "q"]
    change_time: Annotated[int, 32, "q"]
    access_time: Annotated[int, 40, "q"]
    nlink: Annotated[int, 56, "i"]
    """`nchildren` in a folder."""
    bsd_flags: Annotated[int, 68, "I"]
    owner: Annotated[int, 72, "I"]
    group: Annotated[int, 76, "I"]
    mode: Annotated[int, 80, "H"]


class JDrecVal(NamedTuple):
    file_id: Annotated[int, 0, "Q"]


class JXattrVal(NamedTuple):
    flags: Annotated[int, 0, "H"]
    xdata_len: Annotated[int, 2, "H"]


class JXattrDstream(NamedTuple):
    xattr_obj_id: Annotated[int, 0, "Q"]
    size: Annotated[int, 8, "Q"]


class JFileExtentVal(NamedTuple):
    len_and_flags: Annotated[int, 0, "Q"]
    phys_block_num: Annotated[int, 8, "Q"]


class JFileExtentCrypto(NamedTuple):
    """The rest of that value, which the extents of a sealed volume lack."""

    crypto_id: Annotated[int, 16, "Q"]


INODE, DREC = StructLayout(JInodeVal, "<"), StructLayout(JDrecVal, "<")
XATTR, XATTR_DSTREAM = StructLayout(JXattrVal, "<"), StructLayout(JXattrDstream, "<")
FILE_EXTENT = StructLayout(JFileExtentVal, "<")
FILE_EXTENT_CRYPTO = StructLayout(JFileExtentCrypto, "<")


def order(oid: int, kind: int, rest: int = 0) -> int:
    return (oid << 4 | kind) << 64 | rest


def split_order(number: int) -> tuple[int, int, int]:
    return number >> 68, number >> 64 & 15, number % (1 << 64)


def order_of(key: bytes) -> int:
    """Names are not compared, so none has to be normalised or hashed: all of them count as 1."""
    header = int.from_bytes(key[:8], "little")
    if (kind := header >> OBJ_TYPE_SHIFT) == APFS_TYPE_FILE_EXTENT:
        return order(header & OBJ_ID_MASK, kind, int.from_bytes(key[8:16], "little"))
    return order(header & OBJ_ID_MASK, kind, 0 if kind == APFS_TYPE_INODE else 1)


def order_in_extent_tree(key: bytes) -> int:
    """A sealed volume keeps its extents in a tree of their own, whose keys have no type."""
    oid, offset = int.from_bytes(key[:8], "little"), int.from_bytes(key[8:16], "little")
    return order(oid, APFS_TYPE_FILE_EXTENT, offset)


def name_in_key(key: bytes, is_hashed: bool = False) -> str:
    length = int.from_bytes(key[8:10], "little") & 0x3FF
    name = key[12:] if is_hashed else key[10:]
    if len(name) != length:
        raise Malformed("a name in its file-system tree has the wrong length")
    return name_text(name.removesuffix(b"\0"))


def extended_field(inode: bytes, wanted: int) -> bytes:
    """Empty if the inode has no such field."""
    count = int.from_bytes(inode[_XFIELDS : _XFIELDS + 2], "little")
    if not count:
        return b""
    if (at := _XFIELDS + 4 + 4 * count) > len(inode):
        raise Malformed("the extended fields of its inode overrun it")
    for kind, size in struct.iter_unpack("<BxH", inode[_XFIELDS + 4 : at]):
        if at + size > len(inode):
            raise Malformed("the extended fields of its inode overrun it")
        if kind == wanted:
            return inode[at : at + size]
        at += size + -size % 8
    return b""
