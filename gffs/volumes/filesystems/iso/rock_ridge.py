"""The system use entries of a directory record. It follows SUSP 1.12, RRIP 1.12 and AAIP 2.0."""

import calendar
import struct
from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.interface import Times, name_text
from gffs.volumes.structs import StructLayout

SP_ENTRY = b"SP\x07\x01\xbe\xef"
"""All of it but its last byte, LEN_SKP."""
_CONTINUE, _CURRENT, _PARENT, _ROOT = 1, 2, 4, 8
_COMPONENTS = {_CURRENT: b".", _PARENT: b"..", _ROOT: b""}
_CREATION, _MODIFY, _ACCESS, _ATTRIBUTES, _LONG_FORM = 1, 2, 4, 8, 0x80
_MOST_CONTINUATIONS = 64
_NEEDED = b"CE", b"CL", b"NM", b"PX", b"SF", b"SL", b"TF", b"ZF", b"Z2"
_NAMESPACES = {1: b"", 2: b"system.", 3: b"user.", 4: b"isofs.", 5: b"trusted.", 6: b"security."}
_WIDEST_OFFSET = 52

Entries = dict[bytes, list[bytes]]
"""By their signature. Each is without its header of four bytes, and offsets count from there."""


class ContinuationArea(NamedTuple):
    BlockLocation: Annotated[int, 0, "I"]
    Offset: Annotated[int, 8, "I"]
    Length: Annotated[int, 16, "I"]


class PosixAttributes(NamedTuple):
    FileMode: Annotated[int, 0, "I"]
    Links: Annotated[int, 8, "I"]
    UserId: Annotated[int, 16, "I"]
    GroupId: Annotated[int, 24, "I"]


_CE = StructLayout(ContinuationArea, "<")
PX = StructLayout(PosixAttributes, "<")


def parse_entries(area: bytes, read: Callable[[ContinuationArea], bytes], at: int) -> Entries:
    entries: Entries = {}
    for _ in range(_MOST_CONTINUATIONS):
        while len(area) >= 4 and 4 <= (length := area[2]) <= len(area) and area[:2] != b"ST":
            entries.setdefault(area[:2], []).append(area[4:length])
            area = area[length:]
        if area[:2] in _NEEDED:
            name = area[:2].decode()
            raise Malformed(f"the {name} entry of the directory record at byte {at:,} is invalid")
        if b"CE" not in entries:
            return entries
        if (area := read(_CE.parse(entries.pop(b"CE")[0]))).startswith(bytes(4)):
            raise Malformed(f"a continuation area of the directory record at byte {at:,} is blank")
    raise Malformed(f"the continuation areas of the directory record at byte {at:,} never end")


def times(entries: Entries, recording_time: bytes) -> Times:
    stamps = {_MODIFY: recording_time}
    for entry in filter(None, entries.get(b"TF", [])):
        flags, width = entry[0], 17 if entry[0] & _LONG_FORM else 7
        present = [flag for flag in (_CREATION, _MODIFY, _ACCESS, _ATTRIBUTES) if flags & flag]
        stamps |= {flag: entry[1 + n * width :][:width] for n, flag in enumerate(present)}
    get = {flag: _time(stamp) for flag, stamp in stamps.items()}.get
    return get(_ACCESS), get(_MODIFY), get(_ATTRIBUTES), get(_CREATION)


def _time(stamp: bytes) -> int | None:
    """The digits of ECMA-119, 8.4.26.1, or the seven bytes of 9.1.5."""
    if len(stamp) == 17 and stamp[:16].isdigit():
        *fields, hundredths = (int(each) for each in struct.unpack("4s2s2s2s2s2s2sx", stamp))
    elif len(stamp) == 7:
        fields, hundredths = [1900 + stamp[0], *stamp[1:6]], 0
    else:
        return None
    year, month, day, hour, minute, second = fields
    is_date = year and 1 <= month <= 12 and 1 <= day <= 31
    if not (is_date and hour < 24 and minute < 60 and second <= 60):
        return None
    quarter_hours = int.from_bytes(stamp[-1:], signed=True)
    offset = 900 * quarter_hours if abs(quarter_hours) <= _WIDEST_OFFSET else 0  # as Linux has it
    return (calendar.timegm(tuple(fields)) - offset) * 10**9 + hundredths * 10**7


def _components(parts: list[bytes], what: str) -> Iterator[tuple[int, bytes]]:
    """The flags and the bytes of each component of some SL or AL entries."""
    data, at = b"".join(part[1:] for part in parts), 0
    if not parts[-1] or parts[-1][0] & _CONTINUE:
        raise Malformed(f"the end of its {what} is missing")
    while at + 2 <= len(data):
        if (end := at + 2 + data[at + 1]) > len(data):
            raise Malformed(f"the end of its {what} is missing")
        yield data[at], data[at + 2 : end]
        at = end


def link_target(entries: Entries) -> bytes:
    target, separator = b"", b""
    for flags, text in _components(entries[b"SL"], "link target"):
        if (special := flags & ~_CONTINUE) and special not in _COMPONENTS:
            raise Unsupported(f"its link target has a component with the flags {flags:#04x}")
        target += separator + _COMPONENTS.get(special, text)
        separator = b"" if flags & _CONTINUE else b"/"
    return target or b"/"


def extended_attributes(entries: Entries) -> dict[str, bytes]:
    """Without the ACL, whose name is empty, and without those that describe the image itself."""
    texts = [b""]
    for flags, text in _components(entries[b"AL"], "extended attributes"):
        texts[-1] += text
        if not flags & _CONTINUE:
            texts.append(b"")
    pairs = zip(texts[0::2], texts[1::2], strict=False)
    named = {_NAMESPACES.get(n[0], n[:1]) + n[1:]: value for n, value in pairs if n}
    return {name_text(n): value for n, value in named.items() if not n.startswith(b"isofs.")}
