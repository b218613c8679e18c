"""The owner and the group of a file, from $Secure or its own descriptor. See [MS-DTYP] 2.4."""

import struct
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.index import Index
from gffs.volumes.filesystems.ntfs.mft import Mft
from gffs.volumes.filesystems.ntfs.records import Attribute
from gffs.volumes.structs import StructLayout

Sids = tuple[str | None, str | None]

_SECURITY_ID = slice(52, 56)
"""Its place in $STANDARD_INFORMATION, which ends earlier before NTFS 3.0."""
_SDS_BLOCK = 256 << 10
"""Each such block of $SDS is followed by a copy of itself."""
_CACHED = 4096
_INVALID = "its security descriptor is invalid"


class SecurityDescriptorHeader(NamedTuple):
    """It precedes a descriptor in $SDS, and follows the key in $SII."""

    hash: Annotated[int, 0, "I"]
    security_id: Annotated[int, 4, "I"]
    offset: Annotated[int, 8, "Q"]
    length: Annotated[int, 16, "I"]


class SecurityDescriptor(NamedTuple):
    Revision: Annotated[int, 0, "B"]
    OffsetOwner: Annotated[int, 4, "I"]
    OffsetGroup: Annotated[int, 8, "I"]


class Sid(NamedTuple):
    Revision: Annotated[int, 0, "B"]
    SubAuthorityCount: Annotated[int, 1, "B"]
    IdentifierAuthority: Annotated[bytes, 2, "6s"]


_HEADER = StructLayout(SecurityDescriptorHeader, "<")
_DESCRIPTOR, _SID = StructLayout(SecurityDescriptor, "<"), StructLayout(Sid, "<")


class Owners:
    def __init__(self, mft: Mft) -> None:
        self._mft = mft
        self._by_id = lru_cache(_CACHED)(self._look_up)
        self._by_descriptor = lru_cache(64)(_sids)

    def of(self, standard_information: bytes, descriptor: Attribute | None) -> Sids:
        if security_id := int.from_bytes(standard_information[_SECURITY_ID], "little"):
            return self._by_id(security_id)
        if descriptor is None:
            return None, None
        if descriptor.size > _SDS_BLOCK:
            raise Malformed(_INVALID)
        return self._by_descriptor(self._mft.value([descriptor]))

    @cached_property
    def _secure(self) -> tuple[Index, Device]:
        if not (pieces := self._mft.file(layout.FILE_SECURE).pieces(layout.AT_DATA, "$SDS")):
            raise Malformed("$Secure has no $SDS stream")
        return Index(self._mft, layout.FILE_SECURE, "$SII"), self._mft.content(pieces)

    def _look_up(self, security_id: int) -> Sids:
        index, stream = self._secure
        if not (found := index.find(lambda key: int.from_bytes(key[:4], "little") - security_id)):
            raise Malformed(f"$Secure has no descriptor with the id {security_id}")
        header = _HEADER.parse(found[1], 4)
        if header.security_id != security_id or not _HEADER.size < header.length <= _SDS_BLOCK:
            raise Malformed(_INVALID)
        try:
            return _sids(_checked_descriptor(stream, header.offset, header))
        except Unreadable:
            return _sids(_checked_descriptor(stream, header.offset + _SDS_BLOCK, header))


def _checked_descriptor(stream: Device, at: int, header: SecurityDescriptorHeader) -> bytes:
    entry, digest = stream.read(at, header.length), 0
    descriptor = entry[_HEADER.size :]
    for word in struct.unpack_from(f"<{len(descriptor) // 4}I", descriptor):
        digest = ((digest << 3 | digest >> 29) + word) & 0xFFFFFFFF
    if _HEADER.parse(entry) != header or digest != header.hash:
        raise Malformed("its security descriptor fails its hash")
    return descriptor


def _sids(descriptor: bytes) -> Sids:
    revision, owner, group = _DESCRIPTOR.parse(descriptor)
    if revision != 1:
        raise Malformed(_INVALID)
    return _sid(descriptor, owner), _sid(descriptor, group)


def _sid(descriptor: bytes, at: int) -> str | None:
    if not at:
        return None
    revision, count, authority = _SID.parse(descriptor, at)
    if revision != 1 or at + _SID.size + 4 * count > len(descriptor):
        raise Malformed(_INVALID)
    parts = struct.unpack_from(f"<{count}I", descriptor, at + _SID.size)
    return "-".join(map(str, ("S", revision, int.from_bytes(authority, "big"), *parts)))
