"""Directory records, and how they lie in a directory. It follows ECMA-119, sections 6.8 and 9.1."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.intervals import Interval
from gffs.volumes.structs import StructLayout

DIRECTORY, ASSOCIATED_FILE, PROTECTION, MULTI_EXTENT = 2, 4, 0x10, 0x80
SELF, PARENT = b"\0", b"\1"
LONGEST_RECORD = 255
_DISK_SECTOR = 512
_MOST_TRAILING_ZEROS = 32  # a sound record ends in fewer, such as the owner and group of root


class DirectoryRecord(NamedTuple):
    ExtendedAttributeRecordLength: Annotated[int, 1, "B"]
    LocationOfExtent: Annotated[int, 2, "I"]
    LocationOfExtentMsb: Annotated[bytes, 6, "4s"]
    DataLength: Annotated[int, 10, "I"]
    DataLengthMsb: Annotated[bytes, 14, "4s"]
    RecordingDateAndTime: Annotated[bytes, 18, "7s"]
    FileFlags: Annotated[int, 25, "B"]
    FileUnitSize: Annotated[int, 26, "B"]
    InterleaveGapSize: Annotated[int, 27, "B"]
    VolumeSequenceNumber: Annotated[int, 28, "H"]
    VolumeSequenceNumberMsb: Annotated[bytes, 30, "2s"]
    LengthOfFileIdentifier: Annotated[int, 32, "B"]


RECORD = StructLayout(DirectoryRecord, "<")


class Record(NamedTuple):
    """A directory record, with the place of its data in bytes."""

    at: int
    length: int
    header: DirectoryRecord
    identifier: bytes
    system_use: bytes
    data: Interval
    is_directory: bool

    @property
    def is_associated(self) -> bool:
        return bool(self.header.FileFlags & ASSOCIATED_FILE) and not self.is_directory

    def is_continued_by(self, other: "Record") -> bool:
        return (
            bool(self.header.FileFlags & MULTI_EXTENT)
            and self.identifier == other.identifier
            and self.is_associated == other.is_associated
        )

    def is_fork_of(self, other: "Record") -> bool:
        """Apple stores a resource fork as an associated file, right before its data fork."""
        is_file = not (other.is_associated or other.is_directory)
        return self.is_associated and is_file and self.identifier == other.identifier


def agreeing_fields(header: DirectoryRecord) -> int:
    """How many of its location and its length are the same in both byte orders."""
    return (
        header.LocationOfExtent == int.from_bytes(header.LocationOfExtentMsb),
        header.DataLength == int.from_bytes(header.DataLengthMsb),
    ).count(True)


def is_own_record(raw: bytes, location: int) -> bool:
    """Whether it is the first record of a directory that lies at that logical block."""
    if len(raw) <= RECORD.size or raw[0] <= RECORD.size:
        return False
    header = RECORD.parse(raw)
    is_self = header.LengthOfFileIdentifier == 1 and raw.startswith(SELF, RECORD.size)
    return is_self and bool(header.FileFlags & DIRECTORY) and header.LocationOfExtent == location


def split_sector(data: bytes, has_both_orders: bool) -> Iterator[tuple[int, bytes | None]]:
    """The offset and the bytes of each record. None stands for bytes that must have held some."""
    at = 0
    while data.count(0, at) < len(data) - at:
        if _is_record(data, at, has_both_orders) and not _swallows_another(data, at):
            yield at, None if _is_cut(data, at) else data[at : at + data[at]]
            at += data[at]
            continue
        following = next((n for n in range(at + 1, len(data)) if _is_header(data, n)), len(data))
        if data[at] or _is_header(data, at) or following < len(data):  # else it is stale padding
            yield at, None
        at = following


def _is_record(data: bytes, at: int, has_both_orders: bool) -> bool:
    if not RECORD.size < data[at] <= len(data) - at:
        return False
    header = RECORD.parse(data, at)
    has_name = 0 < header.LengthOfFileIdentifier <= data[at] - RECORD.size
    is_garbled = not agreeing_fields(header) or (header.FileUnitSize and not _has_number(header))
    return has_name and not (has_both_orders and is_garbled)


def _is_header(data: bytes, at: int) -> bool:
    """For where no record is expected. Rock Ridge has numbers in both byte orders too."""
    if at + RECORD.size >= len(data) or data[at + 28] != data[at + 31]:
        return False
    header = RECORD.parse(data, at)
    is_plain = not (header.FileUnitSize or header.InterleaveGapSize)
    return is_plain and _has_number(header) and agreeing_fields(header) == 2


def _has_number(header: DirectoryRecord) -> bool:
    return 0 < header.VolumeSequenceNumber == int.from_bytes(header.VolumeSequenceNumberMsb)


def _swallows_another(data: bytes, at: int) -> bool:
    """Its neighbour would have the same volume sequence number."""
    offset = RECORD.offsets["FileUnitSize"]
    mark = data[at + offset : at + RECORD.size - 1]
    stop = at + data[at] - 1 + offset + len(mark)
    found = data.find(mark, at + RECORD.size + offset, stop)
    while found >= 0 and not _is_header(data, found - offset):
        found = data.find(mark, found + 1, stop)
    return found >= 0


def _is_cut(data: bytes, at: int) -> bool:
    """Whether it ends in a sector of the image that has been blanked."""
    end = at + data[at]
    blank = (end - 1) // _DISK_SECTOR * _DISK_SECTOR
    if blank <= at or any(data[blank : blank + _DISK_SECTOR]):
        return False
    lacks_name = blank < at + RECORD.size + data[at + RECORD.size - 1] - 1
    return lacks_name or end - blank > _MOST_TRAILING_ZEROS or any(data[blank:])
