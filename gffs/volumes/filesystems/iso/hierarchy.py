"""The directory hierarchy of one volume descriptor. It follows ECMA-119, section 9, and Joliet."""

import re
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Annotated, NamedTuple

from gffs.intervals import Interval
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.extents import Extent
from gffs.volumes.filesystems.iso.descriptors import PRIMARY, SECTOR, VolumeDescriptor
from gffs.volumes.filesystems.iso.records import (
    DIRECTORY,
    LONGEST_RECORD,
    MULTI_EXTENT,
    RECORD,
    SELF,
    Record,
    agreeing_fields,
    split_sector,
)
from gffs.volumes.filesystems.iso.rock_ridge import (
    SP_ENTRY,
    ContinuationArea,
    Entries,
    parse_entries,
)
from gffs.volumes.filesystems.iso.sessions import Session
from gffs.volumes.interface import name_text, wide_text
from gffs.volumes.structs import StructLayout

RESOURCE_FORK = "com.apple.ResourceFork"
XA_SIZE = 14  # CD-ROM XA puts its own field first in each system use area
_UCS2_ESCAPE = b"%/"
_BLOCK_SIZES = 512, 1024, 2048
_LARGEST_PATH_TABLE = 1 << 26
_VERSION = re.compile(r"\.?;1$")


class PathTableRecord(NamedTuple):
    LengthOfDirectoryIdentifier: Annotated[int, 0, "B"]
    ExtendedAttributeRecordLength: Annotated[int, 1, "B"]
    LocationOfExtent: Annotated[int, 2, "I"]
    ParentDirectoryNumber: Annotated[int, 6, "H"]


_TYPE_L, _TYPE_M = StructLayout(PathTableRecord, "<"), StructLayout(PathTableRecord, ">")


class Directory(NamedTuple):
    """What the path table says of one. `start` and `parent` are positions."""

    start: int
    parent: int | None
    name: str


class Section(Enum):
    """Which of its file's records a record is."""

    FIRST = auto()
    LATER = auto()
    AFTER_UNPROVEN = auto()
    AFTER_INVALID = auto()


class Hierarchy:
    def __init__(self, device: Device, descriptor: VolumeDescriptor, session: Session) -> None:
        self.device, self.descriptor, self.block = device, descriptor, descriptor.LogicalBlockSize
        if self.block not in _BLOCK_SIZES:
            raise Malformed(f"its volume descriptor gives a logical block size of {self.block:,}")
        self._session = session
        is_primary = descriptor.VolumeDescriptorType == PRIMARY
        self.is_joliet = not is_primary and descriptor.EscapeSequences == _UCS2_ESCAPE
        root = self._parse(descriptor.RootDirectoryRecord, 0)
        self.require_in_image(root.data[0])
        self.root = root._replace(at=root.data[0], is_directory=True)
        self._has_both_orders = agreeing_fields(root.header) == 2
        """Some mastering programs get the big-endian numbers wrong throughout."""
        self.continuation_areas: set[Interval] = set()
        """Those that have been needed so far."""
        self.susp_offset: int | None = 0 if is_primary else None
        """None if it is known to have no Rock Ridge."""
        with suppress(Unreadable):
            self.susp_offset = _susp_offset(self.record(self.root.at)) if is_primary else None

    @property
    def label(self) -> str:
        return self._text(self.descriptor.VolumeIdentifier).rstrip(" \0")

    def place(self, block: int) -> int:
        return block * self.block - self._session.shift

    def require_in_image(self, at: int) -> int:
        if at < self._session.floor:
            raise Unsupported(
                "it lies in an earlier session, which is not in its place in the image"
            )
        return at

    def agrees(self, record: Record) -> bool:
        """Whether its location and its length are the same in both byte orders."""
        return not self._has_both_orders or agreeing_fields(record.header) == 2

    def check(self, record: Record) -> None:
        if not self.agrees(record):
            raise Malformed(
                f"the two byte orders of the directory record at byte {record.at:,} disagree"
            )

    def _parse(self, raw: bytes, at: int) -> Record:
        if len(raw) <= RECORD.size:
            raise Malformed(f"the directory record at byte {at:,} is cut short")
        header, rest = RECORD.parse(raw), raw[RECORD.size :]
        start = self.place(header.LocationOfExtent + header.ExtendedAttributeRecordLength)
        length, data = header.LengthOfFileIdentifier, (start, start + header.DataLength)
        is_directory = bool(header.FileFlags & DIRECTORY)
        return Record(at, len(raw), header, rest[:length], rest[length | 1 :], data, is_directory)

    def record(self, at: int) -> Record:
        length = self.device.read(self.require_in_image(at), 1)[0]
        return self._parse(self.device.read(at, length), at)

    def own_record(self, start: int) -> Record:
        """The first of a directory, which describes that directory."""
        if not _is_own(record := self.record(start), start):
            raise Malformed(f"there is no directory at byte {start:,}")
        return record

    def following(self, record: Record) -> Record:
        at = record.at + record.length
        return self.record(at if self.device.read(at, 1)[0] else at + -at % SECTOR)

    def records(self, start: int, stop: int) -> Iterator[tuple[Record, Section]]:
        """Yields all that it can, and then raises if any may be missing."""
        problem: Unreadable | None = None
        before: Record | Unreadable | None = None
        for found in self._records_and_gaps(self.require_in_image(start), stop):
            if isinstance(found, Unreadable):
                problem = problem or found
            elif before is None and not _is_own(found, start):
                raise Malformed(f"there is no directory at byte {start:,}")
            elif isinstance(before, Unreadable) and not found.is_directory:
                is_unproven = isinstance(before, Unproven)
                yield found, Section.AFTER_UNPROVEN if is_unproven else Section.AFTER_INVALID
            elif isinstance(before, Record) and before.is_continued_by(found):
                yield found, Section.LATER
            else:
                yield found, Section.FIRST
            before = found
        if problem:
            raise problem

    def _records_and_gaps(self, start: int, stop: int) -> Iterator[Record | Unreadable]:
        """A sector is left for the next only when a record does not fit, so more room is a gap."""
        at, stop, room = start, max(stop + -stop % self.block, start + self.block), 0
        while at < stop:
            end = min(at - at % SECTOR + SECTOR, stop)
            if end > self.device.size:
                yield Malformed("it reaches past the end of its volume")
                return
            data, lost = self.device.salvage(at, end - at)
            proven, used = min(lost)[0] if lost else len(data), 0
            for offset, raw in split_sector(data, self._has_both_orders):
                if offset + (len(raw) if raw else data[offset] + 1) > proven or (lost and not raw):
                    break
                if room > LONGEST_RECORD:
                    yield _invalid(at - room)
                yield self._parse(raw, at + offset) if raw else _invalid(at + offset)
                room, used = 0, offset + len(raw or b"")
            if lost and (used >= proven or data[used] or room > LONGEST_RECORD or end < stop):
                yield Unproven()
            elif not used and room <= LONGEST_RECORD:
                yield _invalid(at)
            at, room = end, 0 if lost else room + len(data) - used

    def path_table(self) -> list[Directory]:
        """The big-endian copy stands in for one that is unproven or invalid."""
        try:
            return self._path_table(self.descriptor.TypeLPathTable, _TYPE_L)
        except Unreadable:
            return self._path_table(int.from_bytes(self.descriptor.TypeMPathTable), _TYPE_M)

    def _path_table(self, block: int, layout: StructLayout[PathTableRecord]) -> list[Directory]:
        size, at, found = self.descriptor.PathTableSize, 0, list[Directory]()
        if size > _LARGEST_PATH_TABLE:
            raise Malformed("its path table is too large")
        table = self.device.read(self.require_in_image(self.place(block)), size)
        while at < size:
            length, skipped, location, parent = layout.parse(table, at)
            if not length:
                raise Malformed("its path table is invalid")
            name = self._text(table[at + layout.size : at + layout.size + length])
            above = found[parent - 1].start if 0 < parent <= len(found) else None
            found.append(Directory(self.place(location + skipped), above, name))
            at += layout.size + length + length % 2
        return found

    def path_table_places(self) -> list[Interval]:
        own = self.descriptor
        type_m = map(int.from_bytes, (own.TypeMPathTable, own.OptionalTypeMPathTable))
        blocks = own.TypeLPathTable, own.OptionalTypeLPathTable, *type_m
        return [(self.place(n), self.place(n) + own.PathTableSize) for n in blocks if n]

    def rock_ridge(self, record: Record, areas: list[Interval] | None = None) -> Entries:
        """It adds the places of the record's continuation areas to `areas`."""
        if self.susp_offset is None:
            return {}
        area = record.system_use
        area = area if area.startswith(SP_ENTRY) else area[self.susp_offset :]
        return parse_entries(area, partial(self._read_continuation, areas), record.at)

    def _read_continuation(self, areas: list[Interval] | None, area: ContinuationArea) -> bytes:
        start = self.require_in_image(self.place(area.BlockLocation) + area.Offset)
        length = min(area.Length, SECTOR)
        self.continuation_areas.add((start, start + length))
        if areas is not None:
            areas.append((start, start + length))
        return self.device.read(start, length)

    def follow_child_link(self, entries: Entries) -> Record:
        """The first record of a directory that was relocated for being too deep."""
        return self.own_record(self.place(int.from_bytes(entries[b"CL"][0][:4], "little")))

    def _text(self, stored: bytes) -> str:
        return wide_text(stored, "utf-16-be") if self.is_joliet else name_text(stored)

    def name(self, record: Record, entries: Entries) -> str:
        if b"NM" in entries:
            return name_text(b"".join(part[1:] for part in entries[b"NM"]))
        return _VERSION.sub("", self._text(record.identifier))

    def sections(self, record: Record) -> Iterator[Record]:
        """A file has a record for each of its extents, and these follow one another."""
        yield record
        while record.header.FileFlags & MULTI_EXTENT:
            if not record.is_continued_by(following := self.following(record)):
                raise Malformed("the record of its last extent is missing")
            yield (record := following)

    def extents(self, record: Record) -> Iterator[Extent]:
        offset = 0
        for section in self.sections(record):
            self.check(section)
            if size := section.header.DataLength:
                self._require_on_this_disc(section)
                if section.header.FileUnitSize:
                    raise Unsupported("it is interleaved")
                yield offset, self.require_in_image(section.data[0]), size
                offset += size

    def _require_on_this_disc(self, record: Record) -> None:
        number, count = record.header.VolumeSequenceNumber, self.descriptor.VolumeSetSize
        own = self.descriptor.VolumeSequenceNumber, self.root.header.VolumeSequenceNumber
        if count > 1 and 0 < number <= count and number not in own:
            raise Unsupported(f"its data is on disc {number} of a volume set")


def _invalid(at: int) -> Malformed:
    return Malformed(f"its directory records at byte {at:,} are blank or invalid")


def _is_own(record: Record, start: int) -> bool:
    return record.is_directory and record.identifier == SELF and record.data[0] == start


def _susp_offset(root: Record) -> int | None:
    for at in 0, XA_SIZE:
        if root.system_use.startswith(SP_ENTRY, at) and (skip := root.system_use[at + 6 : at + 7]):
            return max(at, skip[0])
    return None
