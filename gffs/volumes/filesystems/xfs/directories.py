"""The names in a directory. Only its data blocks are read: the others are an index of them."""

import struct
from collections.abc import Iterator

from gffs.intervals import Interval
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, chain_deferring_errors
from gffs.volumes.extents import locate
from gffs.volumes.filesystems.xfs.blocks import fault
from gffs.volumes.filesystems.xfs.inodes import FMT_LOCAL, Inode
from gffs.volumes.filesystems.xfs.ondisk import DIR_DATA
from gffs.volumes.interface import Entry, name_text

_LEAF_OFFSET = 1 << 35
_FREE_TAG = b"\xff\xff"
_SINGLE_BLOCK_MAGICS = b"XD2B", b"XDB3"
_SALVAGED = "its name comes from a damaged directory block"


def directory_entries(inode: Inode) -> Iterator[Entry]:
    if inode.data.format == FMT_LOCAL:
        return _shortform_entries(inode)
    return chain_deferring_errors(_data_blocks(inode))


def _shortform_entries(inode: Inode) -> Iterator[Entry]:
    """An entry has namelen, an offset of two bytes, the name, the ftype and the inumber."""
    body, ftype_size = inode.data.body, 1 if inode.blocks.has_ftype else 0
    count, i8count = body[:2]
    inumber = struct.Struct(">Q" if i8count else ">I")
    at, entries = 2 + inumber.size, list[Entry]()  # the header ends with the parent
    while len(entries) < count and at < len(body) and body[at]:
        name_end = at + 3 + body[at]
        if (end := name_end + ftype_size + inumber.size) > inode.core.di_size:
            break
        (number,) = inumber.unpack_from(body, end - inumber.size)
        entries.append(Entry(name_text(body[at + 3 : name_end]), number, number))
        at = end
    if len(entries) == count and at == inode.core.di_size:
        yield from entries
        return
    yield from (entry._replace(note=_SALVAGED) for entry in entries)
    raise Malformed(f"the names in directory inode {inode.number} do not add up to its size")


def _data_blocks(inode: Inode) -> Iterator[Iterator[Entry]]:
    blocks = inode.blocks
    extents = locate(inode.content_extents(), 0, _LEAF_OFFSET)
    if not extents:
        raise Malformed(f"directory inode {inode.number} has no data block")
    content, step = Device(blocks.device, extents, _LEAF_OFFSET), _block_size(inode)
    for offset, at, length in extents:
        # Of what lies past the end of a truncated volume, one block is enough to report it.
        length = min(length, max(blocks.device.size - at, 0) + step)
        for start in range(offset + -offset % step, offset + length, step):
            yield _block_entries(inode, content, start, at + start - offset)


def _block_size(inode: Inode) -> int:
    return inode.blocks.size << inode.blocks.sb.sb_dirblklog


def _block_entries(inode: Inode, content: Device, start: int, place: int) -> Iterator[Entry]:
    """A block that fails its CRC gives names only if the damage shows as a break among them.

    Otherwise it may lie in any name or inode number, and the files are better left as orphans.
    """
    blocks, number = inode.blocks, inode.number
    block = _DataBlock(inode, *content.salvage(start, _block_size(inode)))
    has_magic = blocks.has_magic(DIR_DATA, block.data)
    is_sound = bool(block.lost) or blocks.has_valid_crc(DIR_DATA, block.data)
    if has_magic and is_sound:
        blocks.check_identity(DIR_DATA, number, place, block.data)
    entries, is_whole = block.scan()
    if has_magic and is_whole:
        if not is_sound:
            raise fault(DIR_DATA, number, place, "fails its checksum")
        yield from entries
    elif block.lost:
        yield from entries
        raise Unproven
    else:
        yield from (entry._replace(note=_SALVAGED) for entry in entries)
        raise fault(DIR_DATA, number, place, "is partly blank or broken")


class _DataBlock:
    """A run of entries and unused spaces. Each ends with a tag, which is its own offset."""

    def __init__(self, inode: Inode, data: bytes, lost: list[Interval]) -> None:
        self.data, self.lost, self._blocks = data, lost, inode.blocks
        self._start, self._end = 64 if inode.blocks.is_v5 else 16, len(data)
        self._overhead = 12 if inode.blocks.has_ftype else 11  # with inumber, namelen and tag
        if data.startswith(_SINGLE_BLOCK_MAGICS):  # it ends with leaf entries and their count
            end = len(data) - 8 - 8 * int.from_bytes(data[-8:-4])
            self._end = end if end > self._start else self._end

    def scan(self) -> tuple[list[Entry], bool]:
        """The entries, and whether there was no break. After one, it seeks the next valid tag."""
        data, entries, at = self.data, [], self._start
        is_whole = is_in_step = True
        while at < self._end:
            end = self._record_end(at, is_in_step)
            if end is None or (not is_in_step and self._precedes_merged_space(end)):
                at, is_whole, is_in_step = at + 8, False, False
                continue
            if not data.startswith(_FREE_TAG, at):
                number = int.from_bytes(data[at : at + 8])
                if (name := data[at + 9 : at + 9 + data[at + 8]]) not in (b".", b".."):
                    entries.append(Entry(name_text(name), number, number))
            at, is_in_step = end, True
        return entries, is_whole

    def _record_end(self, at: int, is_in_step: bool) -> int | None:
        """None if no valid record starts there. One that is in step can do without its tag."""
        data = self.data
        if data.startswith(_FREE_TAG, at):
            needed, end = at + 4, at + int.from_bytes(data[at + 2 : at + 4])
        elif at + 8 < self._end and data[at + 8]:
            if not 0 < int.from_bytes(data[at : at + 8]) < self._blocks.inode_limit:
                return None
            needed, end = at + 9 + data[at + 8], at + self._overhead + data[at + 8] + 7 & ~7
        else:
            return None
        if not at < end <= self._end or end % 8 or (self.lost and self._is_lost(at, needed)):
            return None
        has_tag = int.from_bytes(data[end - 2 : end]) == at
        return end if has_tag or (is_in_step and self._is_lost(end - 2, end)) else None

    def _precedes_merged_space(self, end: int) -> bool:
        """An entry that was removed between two unused spaces stays whole, tag and all.

        The space after it gives it away, as that one's tag now leads to the first of the three.
        """
        return self.data.startswith(_FREE_TAG, end) and self._record_end(end, True) is None

    def _is_lost(self, start: int, stop: int) -> bool:
        return any(first < stop and start < end for first, end in self.lost)
