"""Reparse points: links, special files, and content that a filter provides. See [MS-FSCC] 2.1.2."""

import re
import stat
from typing import Annotated, NamedTuple

from gffs.volumes.errors import Malformed
from gffs.volumes.interface import name_text, wide_text
from gffs.volumes.structs import StructLayout

MOUNT_POINT, SYMLINK, LX_SYMLINK = 0xA0000003, 0xA000000C, 0xA000001D
WOF, APPEXECLINK = 0x80000017, 0x8000001B
LINK_TAGS = MOUNT_POINT, SYMLINK, LX_SYMLINK
SPECIAL_FILES = {
    0x80000023: stat.S_IFSOCK,
    0x80000024: stat.S_IFIFO,
    0x80000025: stat.S_IFCHR,
    0x80000026: stat.S_IFBLK,
}
_CLOUD, _CLOUD_MASK = 0x9000001A, 0xF000
_PATH_BUFFER_AT = {MOUNT_POINT: 16, SYMLINK: 20}
_HEADER_SIZE, _LX_TARGET_AT, _SYMLINK_FLAGS_AT, _SYMLINK_FLAG_RELATIVE = 8, 12, 16, 0x1
_DRIVE = re.compile(r"(?:\\\?\?\\|\\\\\?\\|\\DosDevices\\)?([A-Za-z]:)(?:\\|$)")


class Filter(NamedTuple):
    """A driver that provides the content of the files with its tag."""

    name: str
    may_be_local: bool = False
    """It may fill in the file's own stream and leave the tag, as for a downloaded cloud file."""


_FILTERS = {
    _CLOUD: Filter("cloud files", may_be_local=True),
    0x80000021: Filter("OneDrive", may_be_local=True),
    0x8000001E: Filter("Azure File Sync", may_be_local=True),
    0x9000001C: Filter("Projected File System", may_be_local=True),
    0x80000018: Filter("container isolation", may_be_local=True),
    0x90001018: Filter("container isolation", may_be_local=True),
    0xC0000004: Filter("hierarchical storage", may_be_local=True),
    0x80000006: Filter("hierarchical storage", may_be_local=True),
    0x80000007: Filter("Single Instance Storage"),
    0x80000008: Filter("WIM mount"),
    0x80000013: Filter("Data Deduplication"),
    0x80000014: Filter("NFS special file"),
    0x80000015: Filter("Windows 8.1 placeholder"),
}
_UNKNOWN_FILTER = Filter("unknown")


class Link(NamedTuple):
    target: str
    stored_target: str | None = None
    note: str | None = None


class LinkReparseData(NamedTuple):
    ReparseDataLength: Annotated[int, 4, "H"]
    SubstituteNameOffset: Annotated[int, 8, "H"]
    SubstituteNameLength: Annotated[int, 10, "H"]


_LINK = StructLayout(LinkReparseData, "<")


def tag_of(reparse: bytes) -> int:
    return int.from_bytes(reparse[:4], "little")


def filter_of(tag: int) -> Filter:
    return _FILTERS.get(_CLOUD if tag & ~_CLOUD_MASK == _CLOUD else tag, _UNKNOWN_FILTER)


def link_of(reparse: bytes) -> Link:
    """For one of the `LINK_TAGS`. An early WSL link has no target here, but in its content."""
    tag, (size, start, length) = tag_of(reparse), _LINK.parse(reparse)
    data = reparse[: _HEADER_SIZE + size]
    if tag == LX_SYMLINK:
        return Link(name_text(data[_LX_TARGET_AT:]))
    start += _PATH_BUFFER_AT[tag]
    if not length or start + length > len(data):
        raise Malformed("the target of its link does not fit its reparse point")
    stored = wide_text(data[start : start + length])
    if drive := _DRIVE.match(stored):
        note = f"drive {drive[1]} is assumed to be this volume"
        return Link("/" + stored[drive.end() :].replace("\\", "/"), stored, note)
    is_relative = tag == SYMLINK and data[_SYMLINK_FLAGS_AT] & _SYMLINK_FLAG_RELATIVE
    if stored.startswith("\\\\" if is_relative else "\\"):
        # Its backslashes make it a single name, which Windows allows no file to have.
        note = "it names a volume, a device or a network share, so it leads nowhere here"
        return Link(stored.replace("/", "\\"), stored, note)
    return Link(stored.replace("\\", "/"), stored)
