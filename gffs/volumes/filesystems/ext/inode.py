"""Inodes. It follows inodes.rst, inlinedata.rst and attributes.rst in the kernel's ext4 pages."""

import stat
from typing import Annotated, NamedTuple

from gffs.volumes.device import Extent
from gffs.volumes.errors import Malformed
from gffs.volumes.filesystems.ext.superblock import GOOD_OLD_INODE_SIZE
from gffs.volumes.interface import Times
from gffs.volumes.structs import StructLayout

ENCRYPT_FL, EXTENTS_FL, INLINE_DATA_FL = 0x800, 0x80000, 0x10000000
I_BLOCK_SIZE = 60
_XATTR_MAGIC = b"\0\0\2\xea"
_SYSTEM_DATA = 7, b"data"


class Inode(NamedTuple):
    i_mode: Annotated[int, 0x0, "H"]
    i_size_lo: Annotated[int, 0x4, "I"]
    i_atime: Annotated[int, 0x8, "i"]
    i_ctime: Annotated[int, 0xC, "i"]
    i_mtime: Annotated[int, 0x10, "i"]
    i_links_count: Annotated[int, 0x1A, "H"]
    i_flags: Annotated[int, 0x20, "I"]
    i_block: Annotated[bytes, 0x28, "60s"]
    i_file_acl_lo: Annotated[int, 0x68, "I"]
    i_size_high: Annotated[int, 0x6C, "I"]
    l_i_file_acl_high: Annotated[int, 0x76, "H"]

    @property
    def has_content(self) -> bool:
        """If not, `i_block` holds a device number or the target of a fast symbolic link."""
        if stat.S_ISLNK(self.i_mode):
            return self.i_size_lo >= I_BLOCK_SIZE
        return stat.S_IFMT(self.i_mode) in (stat.S_IFREG, stat.S_IFDIR, 0)  # 0: the bad blocks


class InodeExtra(NamedTuple):
    i_extra_isize: Annotated[int, 0x80, "H"]
    i_ctime_extra: Annotated[int, 0x84, "I"]
    i_mtime_extra: Annotated[int, 0x88, "I"]
    i_atime_extra: Annotated[int, 0x8C, "I"]
    i_crtime: Annotated[int, 0x90, "i"]
    i_crtime_extra: Annotated[int, 0x94, "I"]


class XattrEntry(NamedTuple):
    e_name_len: Annotated[int, 0x0, "B"]
    e_name_index: Annotated[int, 0x1, "B"]
    e_value_offs: Annotated[int, 0x2, "H"]
    e_value_size: Annotated[int, 0x8, "I"]
    e_hash: Annotated[int, 0xC, "I"]


class Record(NamedTuple):
    """An inode as it was found."""

    number: int
    at: int
    raw: bytes
    inode: Inode
    size: int


INODE = StructLayout(Inode, "<")
_EXTRA, _XATTR = StructLayout(InodeExtra, "<"), StructLayout(XattrEntry, "<")


def _extra(raw: bytes) -> InodeExtra:
    extra = _EXTRA.parse(raw.ljust(_EXTRA.size, b"\0"))
    return extra if extra.i_extra_isize >= 16 else InodeExtra(extra.i_extra_isize, 0, 0, 0, 0, 0)


def inode_times(inode: Inode, raw: bytes) -> Times:
    extra = _extra(raw)
    return (
        _time(inode.i_atime, extra.i_atime_extra),
        _time(inode.i_mtime, extra.i_mtime_extra),
        _time(inode.i_ctime, extra.i_ctime_extra),
        _time(extra.i_crtime, extra.i_crtime_extra) if extra.i_extra_isize >= 24 else None,
    )


def _time(seconds: int, extra: int) -> int:
    """The extra field has the nanoseconds, and two more bits for the seconds."""
    return (seconds + ((extra & 3) << 32)) * 10**9 + (extra >> 2)


def inline_extents(record: Record) -> list[Extent]:
    """Inline data starts in `i_block`, and goes on in the extended attribute `system.data`."""
    number, at, raw, _, _ = record
    head = 0, at + INODE.offsets["i_block"], I_BLOCK_SIZE
    first = GOOD_OLD_INODE_SIZE + _extra(raw).i_extra_isize + len(_XATTR_MAGIC)
    entry = first if raw[:first].endswith(_XATTR_MAGIC) else len(raw)
    while (name_at := entry + _XATTR.size) <= len(raw) and any(raw[entry : entry + 4]):
        name_len, name_index, value_offs, size, _ = _XATTR.parse(raw, entry)
        name, value_at = raw[name_at : name_at + name_len], first + value_offs
        if (name_index, name) == _SYSTEM_DATA and value_at + size <= len(raw):
            return [head, (I_BLOCK_SIZE, at + value_at, size)] if size else [head]
        entry = name_at + (name_len + 3 & ~3)
    raise Malformed(f"inode {number} has inline data, but no system.data attribute")
