"""The records of NTFS, as far as pytsk3 hides them: where resident data lies, and a lost name."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

STRIDE = 512
"""The last two bytes of each such part of a record hold a check number."""
END_MARK = b"\xff" * 4
ATTRIBUTE_LIST, FILE_NAME, DATA = 0x20, 0x30, 0x80

_NUMBER = (1 << 48) - 1
_DOS_NAME = 2
_LAST_ENTRY = 2
_NAME_START = 66


@dataclass(frozen=True)
class Attribute:
    """The place of one attribute within its record."""

    kind: int
    name: str | None
    start: int
    stop: int
    value: range | None
    """Where its value lies, if that is in the record."""


@dataclass(frozen=True)
class Record:
    """A record of the master file table, with its check numbers undone."""

    data: bytes
    sequence: int
    base: int | None
    """The record of which this one is an extension."""
    check: bytes

    @classmethod
    def parse(cls, raw: bytes) -> Self | None:
        if raw[:4] != b"FILE":
            return None
        array, sequence, base = struct.unpack_from("<4xH10xH14xQ", raw)
        return cls(_fixed(raw), sequence, base & _NUMBER if base else None, raw[array : array + 2])

    @property
    def in_use(self) -> bool:
        return bool(self.data[22] & 1)

    def attributes(self) -> Iterator[Attribute]:
        data = self.data
        (at,) = struct.unpack_from("<H", data, 20)
        while at + 24 <= len(data) and data[at : at + 4] != END_MARK:
            kind, length, outside, letters, name_at, size, value_at = struct.unpack_from(
                "<IIBBH4xIH", data, at
            )
            if not 24 <= length <= len(data) - at:
                return
            name = _text(data[at + name_at :][: 2 * letters]) or None
            value = None if outside else range(at + value_at, at + min(value_at + size, length))
            yield Attribute(kind, name, at, at + length, value)
            at += length

    def link(self) -> tuple[int, int, str] | None:
        """The parent's number and sequence, and the long name."""
        for attribute in self.attributes():
            if attribute.kind == FILE_NAME and len(attribute.value or ()) > _NAME_START:
                assert attribute.value
                value = self.data[attribute.value.start : attribute.value.stop]
                parent, letters, space = struct.unpack_from("<Q56xBB", value)
                if space != _DOS_NAME:
                    return parent & _NUMBER, parent >> 48, _text(value[_NAME_START:][: 2 * letters])
        return None


def with_attribute_list(table: bytes, record_size: int, first: int) -> list[int]:
    """Attributes are sorted by type, so a list is always the second of a file's first record."""
    count, last = len(table) // record_size, record_size // 4 - 2
    words = np.frombuffer(table, "<u4", count * record_size // 4).reshape(count, record_size // 4)
    rows = np.arange(count)
    start = np.minimum((words[:, 5] & 0xFFFF) // 4, last)
    second = np.minimum(start + words[rows, start + 1] // 4, last)
    return [first + int(row) for row in np.flatnonzero(words[rows, second] == ATTRIBUTE_LIST)]


def indexed_sizes(root: bytes, blocks: bytes) -> dict[int, tuple[int, int]]:
    """The allocated and the real size of each file, by the copies in its directory's index."""
    if len(root) < 32:
        return {}
    step = max(struct.unpack_from("<I", root, 8)[0], STRIDE)
    found = (blocks[at : at + step] for at in range(0, len(blocks) - step + 1, step))
    nodes = [root[16:], *(_fixed(block)[24:] for block in found if block[:4] == b"INDX")]
    sizes = {}
    for node in nodes:
        at, end = struct.unpack_from("<II", node)
        while at + 16 + _NAME_START <= min(end, len(node)):
            file, length, flags, allocated, size = struct.unpack_from("<QH2xH42xQQ", node, at)
            if flags & _LAST_ENTRY or length < 16:
                break
            sizes[file & _NUMBER] = allocated, size
            at += length
    return sizes


def _fixed(raw: bytes) -> bytes:
    """Puts back the bytes that the check numbers stand in for."""
    data = bytearray(raw)
    (array,) = struct.unpack_from("<H", raw, 4)
    for number, end in enumerate(range(STRIDE, len(raw) + 1, STRIDE), 1):
        data[end - 2 : end] = raw[array + 2 * number :][:2].ljust(2, b"\0")
    return bytes(data)


def _text(name: bytes) -> str:
    return name.decode("utf-16-le", errors="replace")
