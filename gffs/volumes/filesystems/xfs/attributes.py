"""Extended attributes: in the inode, in leaf blocks below a tree of nodes, and in remote blocks."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from gffs.volumes.errors import Malformed, Unreadable, Unsupported, chain_deferring_errors
from gffs.volumes.extents import Extent, locate
from gffs.volumes.filesystems.xfs import ondisk
from gffs.volumes.filesystems.xfs.blocks import fault
from gffs.volumes.filesystems.xfs.inodes import FMT_LOCAL, Inode
from gffs.volumes.interface import Stream, name_text

_LOCAL, _PARENT, _INCOMPLETE = 0x1, 0x8, 0x80
_PREFIXES = {0x0: "user.", 0x2: "trusted.", 0x4: "security."}
_DEEPEST = 5
_LONGEST_VALUE = 1 << 16


class _Attribute(NamedTuple):
    namespace: int
    name: bytes
    value: Stream


def attribute_streams(inode: Inode) -> tuple[dict[str, Stream], Unreadable | None]:
    """By their full names, and why some may be missing."""
    streams: dict[str, Stream] = {}
    problem: Unreadable | None = None
    try:
        for namespace, name, value in _attributes(inode):
            if namespace in _PREFIXES:
                streams[_PREFIXES[namespace] + name_text(name)] = value
            elif namespace != _PARENT:
                text = f"it has an attribute with flags that gffs does not know ({namespace:#x})"
                problem = Unsupported(text)
    except Unreadable as error:
        problem = error
    return streams, problem


def parent_pointer(inode: Inode) -> tuple[str, int] | None:
    """One of its names and the inode of that folder, if the volume records them."""
    with suppress(Unreadable):
        for namespace, name, value in _attributes(inode):
            if namespace == _PARENT and value.size == 12:  # the inode and its generation
                return name_text(name), inode.blocks.device.unpack(">Q", value.extents()[0][1])[0]
    return None


def _attributes(inode: Inode) -> Iterator[_Attribute]:
    if not inode.attributes.body:
        return
    if inode.attributes.format == FMT_LOCAL:
        yield from _shortform(inode)
    elif extents := inode.extents(inode.attributes):
        yield from _AttributeFork(inode, extents).below(0, _DEEPEST)


def _stored_at(at: int, size: int, is_embedded: bool = False) -> Stream:
    return Stream(size, lambda: [(0, at, size)] if size else [], is_embedded=is_embedded)


def _shortform(inode: Inode) -> list[_Attribute]:
    body, found, at = inode.attributes.body, [], 4
    totsize, count = struct.unpack_from(">HB", body)
    for _ in range(count):
        namelen, valuelen, flags = ondisk.ATTR_SF_ENTRY.parse(body, at)
        name_end = at + ondisk.ATTR_SF_ENTRY.size + namelen
        value = _stored_at(inode.attributes.at + name_end, valuelen, is_embedded=True)
        found.append(_Attribute(flags & ~_LOCAL, body[name_end - namelen : name_end], value))
        at = name_end + valuelen
    if at != totsize or at > len(body) or not all(each.name for each in found):
        raise Malformed(f"the attributes in inode {inode.number} do not add up to their size")
    return found


class _AttributeFork:
    def __init__(self, inode: Inode, extents: list[Extent]) -> None:
        self._blocks, self._number, self._extents = inode.blocks, inode.number, extents
        self._seen: set[int] = set()

    def _place(self, dablock: int) -> int:
        start = dablock * self._blocks.size
        if not (pieces := locate(self._extents, start, start + 1)):
            raise Malformed(f"the attributes of inode {self._number} lack their block {dablock:,}")
        return pieces[0][1]

    def below(self, dablock: int, deepest: int) -> Iterator[_Attribute]:
        blocks, at = self._blocks, self._place(dablock)
        if at in self._seen or deepest < 0:
            raise fault(ondisk.ATTR_BLOCK, self._number, at, "is out of place in its tree")
        self._seen.add(at)
        raw = blocks.read(ondisk.ATTR_BLOCK, self._number, at, blocks.size)
        count_at, node_start, leaf_start = (56, 64, 80) if blocks.is_v5 else (12, 16, 32)
        is_leaf = raw.startswith(ondisk.ATTR_LEAF_MAGICS, ondisk.ATTR_BLOCK.magic)
        start = leaf_start if is_leaf else node_start
        end = start + 8 * int.from_bytes(raw[count_at : count_at + 2])
        if end > len(raw):
            raise fault(ondisk.ATTR_BLOCK, self._number, at, "has an impossible count")
        if is_leaf:
            parts = (self._leaf_entry(raw, at, entry, end) for entry in range(start, end, 8))
        else:
            children = struct.iter_unpack(">4xI", raw[start:end])  # each follows a hash
            parts = (self.below(child, deepest - 1) for (child,) in children)
        yield from chain_deferring_errors(parts)

    def _leaf_entry(self, raw: bytes, at: int, entry: int, table_end: int) -> Iterator[_Attribute]:
        """Nothing for one that was being set or removed: the kernel hides it too."""
        nameidx, flags, _ = ondisk.ATTR_LEAF_ENTRY.parse(raw, entry)
        if flags & _INCOMPLETE:
            return
        if flags & _LOCAL:
            size, namelen = ondisk.ATTR_NAME_LOCAL.parse(raw, nameidx)
            name_end = nameidx + ondisk.ATTR_NAME_LOCAL.size + namelen
            value, end = _stored_at(at + name_end, size), name_end + size
        else:
            valueblk, size, namelen = ondisk.ATTR_NAME_REMOTE.parse(raw, nameidx)
            end = name_end = nameidx + ondisk.ATTR_NAME_REMOTE.size + namelen
            value = Stream(size, partial(self._remote_extents, valueblk, size))
        if not namelen or nameidx < table_end or end > len(raw) or size > _LONGEST_VALUE:
            raise fault(ondisk.ATTR_BLOCK, self._number, at, "has a blank or broken entry")
        yield _Attribute(flags & ~_LOCAL, raw[name_end - namelen : name_end], value)

    def _remote_extents(self, valueblk: int, size: int) -> list[Extent]:
        """In version 5 each block of a value starts with a header."""
        blocks, extents = self._blocks, []
        header = ondisk.REMOTE_HEADER_SIZE if blocks.is_v5 else 0
        room = blocks.size - header
        for dablock, offset in enumerate(range(0, size, room), valueblk):
            at = self._place(dablock)
            if blocks.is_v5:
                raw, lost = blocks.salvage(ondisk.ATTR_VALUE, self._number, at, blocks.size, 0)
                expected = offset, min(room, size - offset)
                if not lost and ondisk.REMOTE_HEADER.parse(raw) != expected:
                    raise fault(ondisk.ATTR_VALUE, self._number, at, "holds another part of it")
            extents.append((offset, at + header, room))
        return extents
