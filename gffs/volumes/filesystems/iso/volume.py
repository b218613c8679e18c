"""ISO 9660, with Rock Ridge, Joliet and zisofs."""

import calendar
import re
import stat
import struct
import zlib
from collections.abc import Iterator
from functools import partial

from gffs.volumes.device import Device, Extent, require_proven
from gffs.volumes.errors import Malformed, Unsupported, chain_deferring_errors
from gffs.volumes.interface import Entry, FileSystem, Format, Node, Stream, name_text, wide_text

_SECTOR = 2048
_DESCRIPTORS = 16 * _SECTOR
_ROOT_RECORD = 156
_RECORD = struct.Struct("<BBI4xI4x7sBB5xB")
_FOLDER, _ASSOCIATED, _CONTINUED = 2, 4, 0x80
_MOST_DESCRIPTORS = 64
_MOST_CONTINUATIONS = 64
_LINK_WORDS = {2: b".", 4: b"..", 8: b""}

Fields = dict[bytes, list[bytes]]
"""The entries of Rock Ridge by their two letters, each without its first four bytes."""


def _matches(device: Device, at: int) -> bool:
    return device.peek(at + 1, 5) == b"CD001"


class Iso(FileSystem):
    """The first session of a disc, by its richest tree. A key is the position of a record."""

    name = "iso9660"

    def __init__(self, device: Device) -> None:
        self._device, self._is_wide, self._skip = device, False, None
        trees: dict[bool, int] = {}
        for at in range(_DESCRIPTORS, device.size, _SECTOR)[:_MOST_DESCRIPTORS]:
            head = device.read(at, _ROOT_RECORD)
            if head[0] == 255 or head[1:6] != b"CD001":
                break
            if head[0] == 1 or (head[0] == 2 and head[88:90] == b"%/"):
                trees.setdefault(head[0] == 2, at)
        if False not in trees:
            raise Malformed("it has no primary volume descriptor")
        blocks, self._block = device.unpack("<I44xH", trees[False] + 80)
        self.size = blocks * self._block
        own = self._record(self._start(self._record(trees[False] + _ROOT_RECORD)))
        if own[34:36] == b"SP" and own[38:40] == b"\xbe\xef":
            self._skip = own[40]
        self._is_wide = self._skip is None and True in trees
        key = self._start(self._record(trees[self._is_wide] + _ROOT_RECORD))
        self.root = Entry("", key, key)

    def _record(self, at: int) -> bytes:
        record = self._device.read(at, self._device.read(at, 1)[0])
        if len(record) <= _RECORD.size:
            raise Malformed("one of its records is cut short")
        return record

    def _start(self, record: bytes) -> int:
        return int((record[1] + int.from_bytes(record[2:6], "little")) * self._block)

    def _fields(self, record: bytes) -> Fields:
        fields: Fields = {}
        area = b"" if self._skip is None else record[_RECORD.size + (record[32] | 1) + self._skip :]
        for _ in range(_MOST_CONTINUATIONS):
            while len(area) >= 4 and 4 <= area[2] <= len(area) and area[:2] != b"ST":
                fields.setdefault(area[:2], []).append(area[4 : area[2]])
                area = area[area[2] :]
            if b"CE" not in fields:
                return fields
            block, offset, length = struct.unpack_from("<I4xI4xI", fields.pop(b"CE")[0])
            area = self._device.read(block * self._block + offset, min(length, _SECTOR))
        raise Malformed("its record never ends")

    def node(self, key: int) -> Node:
        record = self._record(key)
        fields = self._fields(record)
        if b"CL" in fields:  # a deep folder that was moved
            record = self._record(int.from_bytes(fields[b"CL"][0][:4], "little") * self._block)
            fields = self._fields(record)
        _, _, _, size, recorded, flags, _, _ = _RECORD.unpack_from(record)
        mode, links = (
            struct.unpack_from("<I4xI", fields[b"PX"][0]) if b"PX" in fields else (0o644, 1)
        )
        stamps = _stamps(fields[b"TF"][0]) if b"TF" in fields else {}
        times = stamps.get(2), stamps.get(1, _time(recorded)), stamps.get(3), stamps.get(0)
        if flags & _FOLDER:
            return Node(stat.S_IFDIR | mode & 0o777, times, folder=self._start(record) | size << 48)
        if b"SL" in fields:
            return Node(stat.S_IFLNK | 0o777, times, target=name_text(_link(fields[b"SL"])))
        extents = self._extents(key, record)
        content = Stream(sum(length for _, _, length in extents), extents.copy)
        if b"ZF" in fields:
            shift, size = struct.unpack_from("<3xBI", fields[b"ZF"][0])
            stored, unit = Device(self._device, extents, content.size), 1 << min(shift, 20)
            content = Stream(size, extents.copy, partial(_unzip, stored, unit, size), unit)
        is_special = stat.S_IFMT(mode) not in (0, stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
        return Node(mode if is_special else stat.S_IFREG | mode & 0o777, times, content, links)

    def _extents(self, at: int, record: bytes) -> list[Extent]:
        extents: list[Extent] = []
        offset = 0
        while True:
            _, _, _, size, _, flags, interleaved, _ = _RECORD.unpack_from(record)
            if interleaved:
                raise Unsupported("it is interleaved")
            extents += [(offset, self._start(record), size)] * bool(size)
            if not flags & _CONTINUED:
                return extents
            offset, at = offset + size, at + len(record)
            at += 0 if self._device.read(at, 1)[0] else -at % _SECTOR
            record = self._record(at)

    def entries(self, folder: int) -> Iterator[Entry]:
        size, start = divmod(folder, 1 << 48)
        sectors = range(start, min(start + size, self._device.size), _SECTOR)
        records = chain_deferring_errors(self._records(at, at == start) for at in sectors)
        return chain_deferring_errors(self._entry(*each) for each in records)

    def _records(self, start: int, is_first: bool) -> Iterator[tuple[int, bytes]]:
        """The first of each file. A large one has several, and they may cross into this sector."""
        data, lost = self._device.salvage(start, _SECTOR)
        at, is_rest = 0, None if not is_first else False
        while at < _SECTOR:
            require_proven(lost, at, at + max(1, data[at]))
            if data[at] <= _RECORD.size:
                return
            record = data[at : at + data[at]]
            if is_rest is None:
                is_rest = self._ends_continued(start - _SECTOR)
            if not is_rest:
                yield start + at, record
            at, is_rest = at + len(record), bool(record[25] & _CONTINUED)

    def _ends_continued(self, start: int) -> bool:
        data, at, flags = self._device.read(start, _SECTOR), 0, 0
        while at + _RECORD.size < _SECTOR and data[at]:
            flags, at = data[at + 25], at + data[at]
        return bool(flags & _CONTINUED)

    def _entry(self, at: int, record: bytes) -> Iterator[Entry]:
        stored = record[_RECORD.size :][: record[32]]
        if stored in (b"\0", b"\1") or b"RE" in (fields := self._fields(record)):
            return
        if b"NM" in fields:
            name = name_text(b"".join(part[1:] for part in fields[b"NM"]))
        else:
            name = wide_text(stored, "utf-16-be") if self._is_wide else name_text(stored)
            name = re.sub(r"\.?;1$", "", name)
        yield Entry(name, at, at, bool(record[25] & _ASSOCIATED))


def _time(packed: bytes) -> int | None:
    if len(packed) == 17 and packed[:16].isdigit():
        year, *rest = (int(each) for each in struct.unpack("4s2s2s2s2s2s3x", packed))
    else:
        year, *rest = 1900 + packed[0], *packed[1:6]
    if not (year and 1 <= rest[0] <= 12):
        return None
    quarters = int.from_bytes(packed[-1:], signed=True)
    return (calendar.timegm((year, *rest)) - 900 * quarters) * 10**9


def _stamps(field: bytes) -> dict[int, int | None]:
    """By bit: created, modified, accessed, changed."""
    width, present = 17 if field[0] & 0x80 else 7, [bit for bit in range(4) if field[0] >> bit & 1]
    return {bit: _time(field[1 + n * width :][:width]) for n, bit in enumerate(present)}


def _link(fields: list[bytes]) -> bytes:
    target, is_open = b"", True
    for rest in (field[1:] for field in fields):
        while len(rest) >= 2:
            word = _LINK_WORDS.get(rest[0] & 14, rest[2 : 2 + rest[1]])
            target += b"/" * (not is_open) + word
            is_open, rest = bool(rest[0] & 1), rest[2 + rest[1] :]
    return target or b"/"


def _unzip(stored: Device, unit: int, size: int, number: int) -> bytes:
    start, stop = stored.unpack("<2I", 4 * stored.read(12, 1)[0] + 4 * number)
    wanted = min(unit, size - number * unit)
    if not 0 <= stop - start <= 2 * unit:
        raise Malformed("its compressed data is broken")
    packed = stored.read(start, stop - start)
    return zlib.decompressobj().decompress(packed, wanted) if packed else bytes(wanted)


FORMAT = Format("ISO 9660", (_DESCRIPTORS, _DESCRIPTORS + _SECTOR), _matches, Iso)
