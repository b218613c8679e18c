"""The Linux owner and mode that WSL and Linux's ntfs3 driver keep in extended attributes."""

import stat
import struct
from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.errors import Unreadable
from gffs.volumes.filesystems.ntfs.mft import Mft
from gffs.volumes.filesystems.ntfs.records import Attribute
from gffs.volumes.interface import Node
from gffs.volumes.structs import StructLayout

_NAMES = b"$LXMOD", b"$LXUID", b"$LXGID"
_LXATTRB = struct.Struct("<4x3I")
"""The same three, as the first version of WSL stored them."""


class EaAttr(NamedTuple):
    """The name, a zero and the value follow it."""

    next_entry_offset: Annotated[int, 0, "I"]
    name_length: Annotated[int, 5, "B"]
    value_length: Annotated[int, 6, "H"]


_EA = StructLayout(EaAttr, "<")


def with_wsl_metadata(mft: Mft, attribute: Attribute, node: Node) -> Node:
    """The SIDs stay its owner and group, so the uid and the gid go into a note."""
    try:
        values = dict(_extended_attributes(mft.value([attribute])))
    except Unreadable as error:
        return node._replace(notes=[*node.notes, f"its $EA was not read, since {error}"])
    mode, uid, gid = (
        int.from_bytes(values[name], "little") if len(values.get(name, b"")) == 4 else None
        for name in _NAMES
    )
    if mode is None and len(values.get(b"LXATTRB", b"")) >= _LXATTRB.size:
        mode, uid, gid = _LXATTRB.unpack_from(values[b"LXATTRB"])
    if mode is not None:
        permissions = mode & 0o7777
        node = node._replace(mode=stat.S_IFMT(node.mode) | permissions, stored_mode=permissions)
    if ids := [f"{name} {n}" for name, n in (("uid", uid), ("gid", gid)) if n is not None]:
        node = node._replace(notes=[*node.notes, f"in WSL it has {' and '.join(ids)}"])
    return node


def _extended_attributes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while at + _EA.size <= len(data):
        step, name_length, value_length = _EA.parse(data, at)
        name_end = at + _EA.size + name_length
        yield data[at + _EA.size : name_end], data[name_end + 1 : name_end + 1 + value_length]
        if not step:
            return
        at += step
