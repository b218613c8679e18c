"""What a directory record says of its file, with Rock Ridge, CD-ROM XA and Apple's extensions."""

import re
import stat

from gffs.volumes.errors import Malformed, Unreadable, Unsupported
from gffs.volumes.filesystems.iso import rock_ridge, zisofs
from gffs.volumes.filesystems.iso.hierarchy import XA_SIZE, Hierarchy
from gffs.volumes.filesystems.iso.records import PROTECTION, Record
from gffs.volumes.filesystems.iso.rock_ridge import Entries
from gffs.volumes.interface import Node, Stream, name_text

_XA_FIELD = re.compile(rb".{4}(..)XA.\0{5}", re.DOTALL)
_XA_KINDS = {
    0x4000: "it stands for an audio track (CD-DA)",
    0x1000: "it is stored in CD-ROM XA Mode 2 Form 2 sectors, which hold 2,324 bytes each",
    0x2000: "it is stored in interleaved CD-ROM XA sectors",
}
_FINDER_INFO = re.compile(rb"(?:AA\x0e\x02|BA[\x02-\x06])(.{4})(.{4})", re.DOTALL)


def describe(tree: Hierarchy, record: Record, entries: Entries) -> Node:
    """All of it but the number of a folder."""
    tree.check(record)
    times = rock_ridge.times(entries, record.header.RecordingDateAndTime)
    node = Node(0o644, times, notes=_finder_notes(record))
    if b"PX" in entries:
        mode, links, owner, group = rock_ridge.PX.parse(entries[b"PX"][0])
        node = node._replace(mode=mode, links=links, owner=owner, group=group, stored_mode=mode)
    elif record.header.ExtendedAttributeRecordLength and record.header.FileFlags & PROTECTION:
        at = tree.require_in_image(tree.place(record.header.LocationOfExtent))
        owner, group = tree.device.unpack("<H2xH", at)
        node = node._replace(owner=owner, group=group)
    if b"AL" in entries:
        node = _with_attributes(node, entries)
    kind, permissions = stat.S_IFMT(node.mode & 0xFFFF), node.mode & 0o777
    if record.is_directory:
        tree.require_in_image(record.data[0])
        return node._replace(mode=stat.S_IFDIR | permissions, links=1)
    if b"SL" in entries:
        target = name_text(rock_ridge.link_target(entries))
        return node._replace(mode=stat.S_IFLNK | 0o777, links=1, target=target)
    if kind in (stat.S_IFDIR, stat.S_IFLNK):
        raise Malformed("its Rock Ridge mode is that of a folder or a link, but it is neither")
    mode = stat.S_IFREG | permissions if kind in (0, stat.S_IFREG) else node.mode
    return node._replace(mode=mode, content=content(tree, record, entries))


def content(tree: Hierarchy, record: Record, entries: Entries) -> Stream:
    if b"SF" in entries:
        raise Unsupported("it is a Rock Ridge sparse file")
    if xa := _XA_FIELD.match(record.system_use):
        for flag, why in _XA_KINDS.items():
            if int.from_bytes(xa[1]) & flag and record.header.DataLength:
                raise Unsupported(why)
    extents = list(tree.extents(record))
    stored = Stream(sum(length for _, _, length in extents), extents.copy)
    if compression := entries.get(b"ZF") or entries.get(b"Z2"):
        return zisofs.decompressed(compression[0], tree.device, stored)
    return stored


def _with_attributes(node: Node, entries: Entries) -> Node:
    try:
        values = rock_ridge.extended_attributes(entries)
    except Unreadable as error:
        return node._replace(streams_problem=error)
    return node._replace(streams={name: _held(value) for name, value in values.items()})


def _held(value: bytes) -> Stream:
    return Stream(len(value), tuple, lambda _: value, max(len(value), 1))


def _finder_notes(record: Record) -> tuple[str, ...]:
    start = XA_SIZE if _XA_FIELD.match(record.system_use) else 0
    if (found := _FINDER_INFO.match(record.system_use, start)) and any(found[1] + found[2]):
        type_, creator = (code.decode("mac-roman") for code in found.groups())
        return (f"its Finder type is {type_!r} and its creator is {creator!r}",)
    return ()
