"""Directory entries. It follows directory.rst in the kernel's Documentation/filesystems/ext4."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device, require_proven
from gffs.volumes.errors import Malformed
from gffs.volumes.interface import Entry, name_text
from gffs.volumes.structs import StructLayout

_DOTS = (0, b"."), (12, b"..")
_FT_MAX = 8
ROOT_INO = 2


class DirEntry(NamedTuple):
    inode: Annotated[int, 0x0, "I"]
    rec_len: Annotated[int, 0x4, "H"]
    name_len: Annotated[int, 0x6, "B"]
    file_type: Annotated[int, 0x7, "B"]


_ENTRY = StructLayout(DirEntry, "<")
_NAME = _ENTRY.size


def names(device: Device, start: int, size: int, last_inode: int, removed: bool) -> Iterator[Entry]:
    """The names in one block, or else those that were removed by lengthening the entry before."""
    data, lost = device.salvage(start, size)
    at, parse = 0, _ENTRY.unpack_from
    while (name_at := at + _NAME) <= size:
        inode, rec_len, name_len, _ = parse(data, at)
        if size == 1 << 16 and rec_len in (0, 0xFFFF):
            rec_len = size
        if lost:
            require_proven(lost, at, name_at + name_len)
        if rec_len % 4 or not _NAME + (name_len if inode else 0) <= rec_len <= size - at:
            raise Malformed(f"the directory entry at byte {start + at:,} has an invalid rec_len")
        if not removed:
            if inode and (at, name := data[name_at : name_at + name_len]) not in _DOTS:
                yield Entry(name_text(name), inode, inode)
        elif rec_len - name_len > 2 * _NAME:
            end = min([at + rec_len, *(first for first, _ in lost if first > at)])
            slack = data[name_at + (name_len + 3 & ~3) : end].rstrip(b"\0")
            yield from _remains(slack, last_inode)
            require_proven(lost, at, at + rec_len)
        at += rec_len


def _remains(slack: bytes, last_inode: int) -> Iterator[Entry]:
    at = 0
    while at + _NAME < len(slack):
        inode, rec_len, name_len, file_type = _ENTRY.parse(slack, at)
        name = slack[at + _NAME : at + _NAME + name_len]
        fits = 0 < name_len == len(name) <= rec_len - _NAME and rec_len % 4 == 0
        if fits and file_type < _FT_MAX and ROOT_INO < inode <= last_inode and b"\0" not in name:
            yield Entry(name_text(name), inode, inode)
            at += _NAME + (name_len + 3 & ~3)
        else:
            at += 4
