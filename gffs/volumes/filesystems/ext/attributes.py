"""Extended attributes. It follows attributes.rst and inlinedata.rst in the kernel's ext4 pages."""

import struct
from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.checksums import crc32c, crc32c_without
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.extents import Extent
from gffs.volumes.filesystems.ext.inode import I_BLOCK_SIZE, INODE, Record
from gffs.volumes.interface import name_text
from gffs.volumes.structs import StructLayout

_MAGIC = b"\0\0\2\xea"
_BLOCK_HEADER_SIZE = 32
_PREFIXES = {
    0: "",
    1: "user.",
    2: "system.posix_acl_access",
    3: "system.posix_acl_default",
    4: "trusted.",
    5: "lustre.",
    6: "security.",
    7: "system.",
    8: "system.richacl",
    10: "gnu.",
}
_SYSTEM_DATA, _ENCRYPTION_CONTEXT = (7, b"data"), (9, b"c")


class XattrHeader(NamedTuple):
    h_magic: Annotated[bytes, 0x0, "4s"]
    h_blocks: Annotated[int, 0x8, "I"]
    h_checksum: Annotated[int, 0x10, "I"]


class XattrEntry(NamedTuple):
    e_name_len: Annotated[int, 0x0, "B"]
    e_name_index: Annotated[int, 0x1, "B"]
    e_value_offs: Annotated[int, 0x2, "H"]
    e_value_inum: Annotated[int, 0x4, "I"]
    e_value_size: Annotated[int, 0x8, "I"]
    e_hash: Annotated[int, 0xC, "I"]


_HEADER, _ENTRY = StructLayout(XattrHeader, "<"), StructLayout(XattrEntry, "<")


class Attribute(NamedTuple):
    name_index: int
    suffix: bytes
    at: int
    size: int
    inode: int
    """If not 0, the value is the content of that inode, and does not lie at `at`."""
    hash: int
    """Of the name and the value, or 0."""
    padded_value: bytes

    @property
    def is_internal(self) -> bool:
        return self[:2] in (_SYSTEM_DATA, _ENCRYPTION_CONTEXT)

    @property
    def name(self) -> str:
        if self.name_index not in _PREFIXES:
            raise Unsupported(f"it has an attribute of the unknown name index {self.name_index}")
        return _PREFIXES[self.name_index] + name_text(self.suffix)

    def extents(self, check_hash: bool) -> list[Extent]:
        if check_hash and self.hash and not any(self.hash == self._hash(code) for code in "Bb"):
            raise Malformed(f"the attribute {self.name} fails its hash")
        return [(0, self.at, self.size)] if self.size else []

    def _hash(self, char_code: str) -> int:
        """Kernels before 6.2 took the characters of the name as signed on some processors."""
        found = 0
        for (char,) in struct.iter_unpack(char_code, self.suffix):
            found = (found << 5 ^ found >> 27 ^ char) & 0xFFFFFFFF
        for (word,) in struct.iter_unpack("<I", self.padded_value):
            found = (found << 16 ^ found >> 16 ^ word) & 0xFFFFFFFF
        return int(found)


def has_attributes_in_inode(record: Record) -> bool:
    return record.raw.startswith(_MAGIC, record.extra_end)


def attributes_in_inode(record: Record) -> Iterator[Attribute]:
    if has_attributes_in_inode(record):
        first = record.extra_end + len(_MAGIC)
        yield from _entries(record.raw[first:], record.at + first, 0)


def attributes_in_block(data: bytes, number: int, seed: int | None) -> Iterator[Attribute]:
    """`seed` is the volume's, since inodes may share the block."""
    header = _HEADER.parse(data)
    if header.h_magic != _MAGIC or header.h_blocks != 1:
        raise Malformed(f"attribute block {number:,} has an invalid header")
    if seed is not None:
        seed = crc32c(number.to_bytes(8, "little"), seed)
        if crc32c_without(data, _HEADER.offsets["h_checksum"], 4, seed) != header.h_checksum:
            raise Malformed(f"attribute block {number:,} fails its checksum")
    return _entries(data, number * len(data), _BLOCK_HEADER_SIZE)


def _entries(data: bytes, start: int, at: int) -> Iterator[Attribute]:
    """`data` lies at `start` in the volume, and the offsets of the values count from there."""
    while any(data[at : at + 4]):
        name_len, name_index, value_offs, inode, size, hash_ = _ENTRY.parse(data, at)
        name_end = at + _ENTRY.size + name_len
        name = data[at + _ENTRY.size : name_end]
        value_end = value_offs if inode else value_offs + (size + 3 & ~3)
        has_room = inode or not size or (name_end <= value_offs and value_end <= len(data))
        if name_end > len(data) or 0 in name or not has_room:
            raise Malformed(f"the extended attribute at byte {start + at:,} is invalid")
        value = data[value_offs:value_end]
        yield Attribute(name_index, name, start + value_offs, size, inode, hash_, value)
        at = name_end + 3 & ~3


def inline_extents(record: Record) -> list[Extent]:
    """Inline data starts in `i_block`, and goes on in the extended attribute `system.data`."""
    head = 0, record.at + INODE.offsets["i_block"], I_BLOCK_SIZE
    for each in attributes_in_inode(record):
        if each[:2] == _SYSTEM_DATA and not each.inode:
            return [head, (I_BLOCK_SIZE, each.at, each.size)] if each.size else [head]
    raise Malformed(f"inode {record.number} has inline data, but no system.data attribute")
