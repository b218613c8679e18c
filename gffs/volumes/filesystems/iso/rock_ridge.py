"""The system use entries of a directory record. It follows SUSP 1.12, RRIP 1.12 and zisofs."""

import calendar
import struct
import zlib
from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed
from gffs.volumes.interface import Stream, Times
from gffs.volumes.structs import StructLayout

SP_ENTRY = b"SP\x07\x01\xbe\xef"
"""All of it but its last byte, LEN_SKP."""
_CONTINUE, _CURRENT, _PARENT, _ROOT = 1, 2, 4, 8
_COMPONENTS = {_CURRENT: b".", _PARENT: b"..", _ROOT: b""}
_CREATION, _MODIFY, _ACCESS, _ATTRIBUTES, _LONG_FORM = 1, 2, 4, 8, 0x80
_MOST_CONTINUATIONS = 64

Entries = dict[bytes, list[bytes]]
"""By their signature. Each is without its header of four bytes, and offsets count from there."""


class ContinuationArea(NamedTuple):
    BlockLocation: Annotated[int, 0, "I"]
    Offset: Annotated[int, 8, "I"]
    Length: Annotated[int, 16, "I"]


class PosixAttributes(NamedTuple):
    FileMode: Annotated[int, 0, "I"]
    Links: Annotated[int, 8, "I"]


class Zisofs(NamedTuple):
    HeaderSizeDiv4: Annotated[int, 2, "B"]
    Log2OfBlockSize: Annotated[int, 3, "B"]
    UncompressedSize: Annotated[int, 4, "I"]


_CE, _ZF = StructLayout(ContinuationArea, "<"), StructLayout(Zisofs, "<")
PX = StructLayout(PosixAttributes, "<")


def parse_entries(area: bytes, read: Callable[[ContinuationArea], bytes], at: int) -> Entries:
    entries: Entries = {}
    for _ in range(_MOST_CONTINUATIONS):
        while len(area) >= 4 and 4 <= (length := area[2]) <= len(area) and area[:2] != b"ST":
            entries.setdefault(area[:2], []).append(area[4:length])
            area = area[length:]
        if b"CE" not in entries:
            return entries
        area = read(_CE.parse(entries.pop(b"CE")[0]))
    raise Malformed(f"the continuation areas of the directory record at byte {at:,} never end")


def times(entries: Entries, recording_time: bytes) -> Times:
    stamps = {_MODIFY: recording_time}
    for entry in entries.get(b"TF", [])[:1]:
        flags, width = entry[0], 17 if entry[0] & _LONG_FORM else 7
        present = [flag for flag in (_CREATION, _MODIFY, _ACCESS, _ATTRIBUTES) if flags & flag]
        stamps |= {flag: entry[1 + n * width :][:width] for n, flag in enumerate(present)}
    get = {flag: _time(stamp) for flag, stamp in stamps.items()}.get
    return get(_ACCESS), get(_MODIFY), get(_ATTRIBUTES), get(_CREATION)


def _time(stamp: bytes) -> int | None:
    """The digits of ECMA-119, 8.4.26.1, or the seven bytes of 9.1.5."""
    if len(stamp) == 17 and stamp[:16].isdigit():
        year, month, *rest = (int(each) for each in struct.unpack("4s2s2s2s2s2s3x", stamp))
    else:
        year, month, *rest = 1900 + stamp[0], *stamp[1:6]
    if not (year and 1 <= month <= 12):
        return None
    quarter_hours = int.from_bytes(stamp[-1:], signed=True)
    return (calendar.timegm((year, month, *rest)) - 900 * quarter_hours) * 10**9


def link_target(entries: Entries) -> bytes:
    target, separator = b"", b""
    for components in (entry[1:] for entry in entries[b"SL"]):
        while len(components) >= 2:
            flags, end = components[0], 2 + components[1]
            special = flags & (_CURRENT | _PARENT | _ROOT)
            target += separator + _COMPONENTS.get(special, components[2:end])
            separator, components = b"" if flags & _CONTINUE else b"/", components[end:]
    return target or b"/"


def decompressed(entries: Entries, device: Device, stored: Stream) -> Stream:
    zf = _ZF.parse(entries[b"ZF"][0])
    data, unit = Device(device, stored.extents(), stored.size), 1 << min(zf.Log2OfBlockSize, 20)
    return Stream(zf.UncompressedSize, stored.extents, partial(_inflate, data, zf, unit), unit)


def _inflate(data: Device, zf: Zisofs, unit: int, number: int) -> bytes:
    start, stop = data.unpack("<2I", 4 * (zf.HeaderSizeDiv4 + number))
    wanted = min(unit, zf.UncompressedSize - number * unit)
    if not 0 <= stop - start <= 2 * unit:
        raise Malformed(f"the pointers to its zisofs block {number:,} are invalid")
    packed = data.read(start, stop - start)
    return zlib.decompressobj().decompress(packed, wanted) if packed else bytes(wanted)
