"""The master file table of NTFS: records, their attributes, and run lists."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from gffs.volumes.device import Device, Extent, locate, require_proven
from gffs.volumes.errors import Malformed
from gffs.volumes.interface import wide_text

STRIDE = 512
"""The last two bytes of each such part of a record hold a check number."""
END_MARK = 0xFFFFFFFF
STANDARD, ATTRIBUTE_LIST, FILE_NAME, DATA = 0x10, 0x20, 0x30, 0x80
INDEX_ROOT, INDEX_BLOCKS, BITMAP, REPARSE = 0x90, 0xA0, 0xB0, 0xC0
NUMBER = (1 << 48) - 1
"""The bits of a file reference that are not its sequence number."""
IN_USE, IS_FOLDER = 1, 2
DOS_NAME = 2
NAME_START = 66
_LARGEST_VALUE = 16 << 20
_HEAD = struct.Struct("<4sH10xH2xHHI4xQ")
_ATTRIBUTE = struct.Struct("<IIBBHH2xIH")
_OUTSIDE = struct.Struct("<16xQ8xHB5x3Q")


class Attribute(NamedTuple):
    """One attribute, or one piece of an attribute whose runs take several records."""

    kind: int
    name: str
    flags: int
    raw: bytes
    value: bytes | None
    """None if it lies outside the record."""
    record: int
    start: int
    """The position in the record of its value, if that is there."""

    @property
    def size(self) -> int:
        return len(self.value) if self.value is not None else int(_OUTSIDE.unpack_from(self.raw)[4])

    @property
    def written(self) -> int:
        """The bytes after these read as zeros."""
        return int(_OUTSIDE.unpack_from(self.raw)[5])

    @property
    def unit_shift(self) -> int:
        return self.raw[34]


class Record(NamedTuple):
    """A file's record, or an extension of it."""

    sequence: int
    flags: int
    base: int
    attributes: list[Attribute]


def restored(raw: bytes, used: int) -> bytes:
    """Puts back the bytes that the check numbers stand in for, in the first `used` bytes."""
    array = raw[4] | raw[5] << 8
    check, data = raw[array : array + 2], bytearray(raw)
    for end in range(STRIDE, min(used + STRIDE, len(raw) + 1), STRIDE):
        array += 2
        if raw[end - 2 : end] != check or array + 2 > STRIDE:
            raise Malformed("one of its records was only half written")
        data[end - 2 : end] = raw[array : array + 2]
    return bytes(data)


def file_name(value: bytes) -> tuple[int, str | None]:
    """The parent's reference, and the name unless it is a short alias."""
    if len(value) < NAME_START:
        raise Malformed("one of its names is cut short")
    name = value[NAME_START : NAME_START + 2 * value[NAME_START - 2]]
    parent = int.from_bytes(value[:8], "little")
    return parent, None if value[NAME_START - 1] == DOS_NAME else wide_text(name)


class FileTable:
    """The master file table."""

    def __init__(self, device: Device, start: int, record_size: int, cluster: int) -> None:
        self._device = device
        self._record_size = record_size
        self._cluster = cluster
        self._table = Device(device, [(0, start, record_size)], record_size)
        # The first piece of its run list leads to the records that hold the others.
        first = [each for each in self.record(0).attributes if each[:2] == (DATA, "")]
        if not first or first[0].value is not None:
            raise Malformed("its master file table has no data")
        self._table = Device(device, self._runs(first[0], 0)[0], first[0].size)
        pieces = [each for each in self.file(0).attributes if each[:2] == (DATA, "")]
        self._table = Device(device, self.extents(pieces), min(first[0].size, device.size))
        self.count = self._table.size // record_size

    def is_blank(self, number: int) -> bool:
        return self._table.read(number * self._record_size, 4) != b"FILE"

    def record(self, number: int) -> Record:
        raw, lost = self._table.salvage(number * self._record_size, self._record_size)
        magic, _, sequence, at, flags, used, base = _HEAD.unpack_from(raw)
        if lost:
            require_proven(lost, 0, max(used, STRIDE))
        if magic != b"FILE" or used > len(raw):
            raise Malformed("its record in the master file table is none")
        data, attributes = restored(raw, used), []
        while data[at : at + 4] != b"\xff\xff\xff\xff":
            if at + 24 > used:
                raise Malformed("its record has no end")
            kind, length, outside, letters, name_at, how, size, start = _ATTRIBUTE.unpack_from(
                data, at
            )
            if (
                not (_OUTSIDE.size if outside else start + size) <= length <= used - at
                or not length
            ):
                raise Malformed("an attribute does not fit its record")
            part = data[at : at + length]
            name = wide_text(part[name_at : name_at + 2 * letters]) if letters else ""
            value = None if outside else part[start : start + size]
            attributes.append(Attribute(kind, name, how, part, value, number, at + start))
            at += length
        return Record(sequence, flags, base, attributes)

    def file(self, number: int) -> Record:
        """A record with the attributes of its extensions."""
        record = self.record(number)
        for attribute in record.attributes[:2]:
            if attribute.kind == ATTRIBUTE_LIST:
                for other in sorted(listed_records(self.value([attribute])) - {number}):
                    extension = self.record(other)
                    if extension.base & NUMBER != number:
                        raise Malformed("a part of its record belongs to another file")
                    record.attributes.extend(extension.attributes)
        return record

    def value(self, pieces: list[Attribute]) -> bytes:
        if pieces[0].value is not None:
            return pieces[0].value
        content = self.content(pieces)
        if content.size > _LARGEST_VALUE:
            raise Malformed("one of its attributes is too large")
        return content.read(0, content.size)

    def content(self, pieces: list[Attribute]) -> Device:
        return Device(self._device, self.extents(pieces), head_of(pieces).size)

    def extents(self, pieces: list[Attribute], packed: bool = False) -> list[Extent]:
        """Where an attribute lies. Compressed data counts whether it is called written or not."""
        head = head_of(pieces)
        if head.value is not None:
            return list(self._resident(head.record, head.start, head.start + len(head.value)))
        extents: list[Extent] = []
        offset = 0
        for piece in sorted(pieces, key=_first_cluster):
            runs, offset = self._runs(piece, offset)
            extents += runs
        if offset < head.size:
            raise Malformed("its runs end before it does")
        return extents if packed or head.written >= head.size else locate(extents, 0, head.written)

    def _runs(self, piece: Attribute, offset: int) -> tuple[list[Extent], int]:
        """The stored runs of a piece that must start at `offset`, and the offset of its end."""
        raw, cluster, extents, place = piece.raw, self._cluster, [], 0
        if piece.value is not None or _first_cluster(piece) * cluster != offset:
            raise Malformed("its runs have a gap")
        at = _OUTSIDE.unpack_from(raw)[1]
        while at < len(raw) and raw[at]:
            middle = at + 1 + (raw[at] & 15)
            end = middle + (raw[at] >> 4)
            length = int.from_bytes(raw[at + 1 : middle], "little") * cluster
            if middle < end:
                place += int.from_bytes(raw[middle:end], "little", signed=True) * cluster
                extents.append((offset, place, length))
            offset, at = offset + length, end
        return extents, offset

    def _resident(self, number: int, start: int, stop: int) -> Iterator[Extent]:
        """Two bytes in each stride lie in the record's head, where the check numbers put them."""
        record, at = number * self._record_size, start
        while at < stop:
            stride, within = divmod(at, STRIDE)
            place, length = at, STRIDE - 2 - within
            if length <= 0:
                (array,) = self._table.unpack("<H", record + 4)
                place, length = array + 2 * (stride + 1) - length, length + 2
            length = min(length, stop - at)
            yield from self._table.beneath([(at - start, record + place, length)])
            at += length


def _first_cluster(piece: Attribute) -> int:
    return 0 if piece.value is not None else int.from_bytes(piece.raw[16:24], "little")


def head_of(pieces: list[Attribute]) -> Attribute:
    """The piece that has the sizes."""
    return pieces[0] if len(pieces) == 1 else min(pieces, key=_first_cluster)


def listed_records(attribute_list: bytes) -> set[int]:
    at, records = 0, set()
    while at + 24 <= len(attribute_list):
        length, record = struct.unpack_from("<4xH10xQ", attribute_list, at)
        if not length:
            break
        records.add(record & NUMBER)
        at += length
    return records
