"""The directory hierarchy of one volume descriptor. It follows ECMA-119, section 9, and Joliet."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, NamedTuple

from gffs.intervals import Interval
from gffs.volumes.device import Device, Extent, require_proven
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.filesystems.iso.descriptors import PRIMARY, SECTOR, VolumeDescriptor
from gffs.volumes.filesystems.iso.rock_ridge import (
    SP_ENTRY,
    ContinuationArea,
    Entries,
    parse_entries,
)
from gffs.volumes.interface import name_text, wide_text
from gffs.volumes.structs import StructLayout

DIRECTORY, ASSOCIATED_FILE, MULTI_EXTENT = 2, 4, 0x80
SELF_AND_PARENT = b"\0", b"\1"
_UCS2_ESCAPE = b"%/"
_XA_SIZE = 14  # CD-ROM XA puts its own field first in each system use area
_VERSION = re.compile(r"\.?;1$")


class DirectoryRecord(NamedTuple):
    ExtendedAttributeRecordLength: Annotated[int, 1, "B"]
    LocationOfExtent: Annotated[int, 2, "I"]
    DataLength: Annotated[int, 10, "I"]
    RecordingDateAndTime: Annotated[bytes, 18, "7s"]
    FileFlags: Annotated[int, 25, "B"]
    FileUnitSize: Annotated[int, 26, "B"]
    LengthOfFileIdentifier: Annotated[int, 32, "B"]


class PathTableRecord(NamedTuple):
    LengthOfDirectoryIdentifier: Annotated[int, 0, "B"]
    ExtendedAttributeRecordLength: Annotated[int, 1, "B"]
    LocationOfExtent: Annotated[int, 2, "I"]
    ParentDirectoryNumber: Annotated[int, 6, "H"]


_RECORD, _PATH_RECORD = StructLayout(DirectoryRecord, "<"), StructLayout(PathTableRecord, "<")


class Record(NamedTuple):
    """A directory record, with the place of its data in bytes."""

    at: int
    length: int
    header: DirectoryRecord
    identifier: bytes
    system_use: bytes
    data: Interval
    is_directory: bool


class Hierarchy:
    def __init__(self, device: Device, descriptor: VolumeDescriptor) -> None:
        self._device, self.descriptor, self.block = device, descriptor, descriptor.LogicalBlockSize
        is_primary = descriptor.VolumeDescriptorType == PRIMARY
        self.is_joliet = not is_primary and descriptor.EscapeSequences == _UCS2_ESCAPE
        root = self._parse(descriptor.RootDirectoryRecord, 0)
        self.root = root._replace(at=root.data[0])
        self.continuation_areas: set[Interval] = set()
        """Those that have been needed so far."""
        self.susp_offset: int | None = 0 if is_primary else None
        """None if it is known to have no Rock Ridge."""
        with suppress(Unproven):
            self.susp_offset = _susp_offset(self.record(self.root.at)) if is_primary else None

    def _parse(self, raw: bytes, at: int) -> Record:
        if len(raw) <= _RECORD.size:
            raise Malformed(f"the directory record at byte {at:,} is cut short")
        header, rest = _RECORD.parse(raw), raw[_RECORD.size :]
        start = (header.LocationOfExtent + header.ExtendedAttributeRecordLength) * self.block
        length, data = header.LengthOfFileIdentifier, (start, start + header.DataLength)
        is_directory = bool(header.FileFlags & DIRECTORY)
        return Record(at, len(raw), header, rest[:length], rest[length | 1 :], data, is_directory)

    def record(self, at: int) -> Record:
        return self._parse(self._device.read(at, self._device.read(at, 1)[0]), at)

    def records(self, start: int, stop: int) -> Iterator[tuple[Record, bool | None]]:
        """Each with whether it continues the file of the one before; None if that one is lost."""
        continues: bool | None = False
        problem = None
        for sector in range(start, min(stop, self._device.size), SECTOR):
            try:
                (data, lost), at = self._device.salvage(sector, SECTOR), 0
                while at < SECTOR:
                    if lost:
                        require_proven(lost, at, at + max(1, data[at]))
                    if (length := data[at]) <= _RECORD.size:
                        break
                    yield (record := self._parse(data[at : at + length], sector + at)), continues
                    at, continues = at + length, bool(record.header.FileFlags & MULTI_EXTENT)
            except Unreadable as error:
                problem, continues = problem or error, None
        if problem:
            raise problem

    def path_table(self) -> Iterator[int]:
        """Where each directory starts."""
        size, at = self.descriptor.PathTableSize, 0
        table = self._device.read(self.descriptor.TypeLPathTable * self.block, size)
        while at < size:
            length, skipped, location, _ = _PATH_RECORD.parse(table, at)
            yield (location + skipped) * self.block
            at += _PATH_RECORD.size + length + length % 2

    def path_table_places(self) -> list[Interval]:
        own = self.descriptor
        type_m = map(int.from_bytes, (own.TypeMPathTable, own.OptionalTypeMPathTable))
        blocks = own.TypeLPathTable, own.OptionalTypeLPathTable, *type_m
        return [(n * self.block, n * self.block + own.PathTableSize) for n in blocks if n]

    def rock_ridge(self, record: Record) -> Entries:
        if self.susp_offset is None:
            return {}
        area = record.system_use
        area = area if area.startswith(SP_ENTRY) else area[self.susp_offset :]
        return parse_entries(area, self._read_continuation, record.at)

    def _read_continuation(self, area: ContinuationArea) -> bytes:
        start, length = area.BlockLocation * self.block + area.Offset, min(area.Length, SECTOR)
        self.continuation_areas.add((start, start + length))
        return self._device.read(start, length)

    def follow_child_link(self, entries: Entries) -> Record:
        """The first record of a directory that was relocated for being too deep."""
        return self.record(int.from_bytes(entries[b"CL"][0][:4], "little") * self.block)

    def name(self, record: Record, entries: Entries) -> str:
        if b"NM" in entries:
            return name_text(b"".join(part[1:] for part in entries[b"NM"]))
        if self.is_joliet:
            return _VERSION.sub("", wide_text(record.identifier, "utf-16-be"))
        return _VERSION.sub("", name_text(record.identifier))

    def sections(self, record: Record) -> Iterator[Extent]:
        """The extents of a file. Each has a record, and these follow one another."""
        offset = 0
        while True:
            if record.header.FileUnitSize:
                raise Unsupported("it is interleaved")
            if size := record.header.DataLength:
                yield offset, record.data[0], size
            if not record.header.FileFlags & MULTI_EXTENT:
                return
            offset, at = offset + size, record.at + record.length
            record = self.record(at if self._device.read(at, 1)[0] else at + -at % SECTOR)


def _susp_offset(root: Record) -> int | None:
    for at in 0, _XA_SIZE:
        if root.system_use.startswith(SP_ENTRY, at):
            return max(at, root.system_use[at + len(SP_ENTRY)])
    return None
