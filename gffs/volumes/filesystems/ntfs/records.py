"""An MFT record and its attributes. It follows the "NTFS Documentation"."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

from gffs.intervals import END, Interval
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.layout import NTFS_BLOCK_SIZE
from gffs.volumes.interface import wide_text

_NAME_LENGTH_AT = layout.FILE_NAME.offsets["file_name_length"]
_REFERENCE_BITS = 64
_RESIDENT_HEADER_SIZE = 24


class Attribute(NamedTuple):
    """One attribute, or one piece of an attribute whose run list takes several records."""

    type: int
    name: str
    flags: int
    size: int
    non_resident: layout.NonResidentAttr | None
    body: bytes
    """Its value, or its run list if it is non-resident."""
    record: int
    offset: int
    """Where the body lies in that record."""

    @property
    def lowest_vcn(self) -> int:
        return self.non_resident.lowest_vcn if self.non_resident else 0


class File(NamedTuple):
    """A record with its extension records, as far as they can be read."""

    header: layout.MftRecord
    attributes: list[Attribute]
    records: list[int]
    problems: list[Unreadable]
    stream_problems: list[Unreadable]
    """Those of the extension records that hold nothing but named streams."""

    @property
    def is_in_use(self) -> bool:
        return bool(self.header.flags & layout.MFT_RECORD_IN_USE)

    @property
    def is_directory(self) -> bool:
        return bool(self.header.flags & layout.MFT_RECORD_IS_DIRECTORY)

    def answers_to(self, reference: int) -> bool:
        """A reference without a sequence number takes any file."""
        sequence = reference >> 48 & 0xFFFF
        return not sequence or (sequence == self.header.sequence_number and self.is_in_use)

    def lacks_name_in(self, key: int) -> bool:
        """The key is from an index, and the file is known not to have that name in that folder."""
        if not (wanted := key >> _REFERENCE_BITS) or self.problems:
            return False
        for each in self.attributes:
            if each.type == layout.AT_FILE_NAME:
                folder = int.from_bytes(each.body[:6], "little")
                if _name_checksum(folder, each.body) == wanted:
                    return False
        return True

    def pieces(self, kind: int, name: str = "") -> list[Attribute]:
        return [each for each in self.attributes if each.type == kind and each.name == name]

    def names(self) -> Iterator[tuple[int, str]]:
        """Each long name, after the reference of its folder."""
        for each in self.attributes:
            if each.type == layout.AT_FILE_NAME and len(each.body) == each.size:
                fields, name = parse_file_name(each.body)
                if name is not None:
                    yield fields.parent_directory, name


def entry_key(reference: int, folder: int, file_name: bytes) -> int:
    """A reference with a checksum of the name, so that listing a folder need read no records."""
    return reference | _name_checksum(folder, file_name) << _REFERENCE_BITS


def _name_checksum(folder: int, file_name: bytes) -> int:
    length = int.from_bytes(file_name[_NAME_LENGTH_AT : _NAME_LENGTH_AT + 1], "little")
    return zlib.crc32(file_name[layout.FILE_NAME.size :][: 2 * length], folder)


def proven_length(lost: list[Interval], at: int = 0) -> int:
    """How many bytes from `at` on come before the next unproven one."""
    return min(max(start - at, 0) if stop > at else END for start, stop in lost) if lost else END


def apply_fixups(raw: bytes, lost: list[Interval], usa_ofs: int, used: int, what: str) -> bytes:
    """Puts back what the update sequence array holds of the first `used` bytes."""
    number, data = raw[usa_ofs : usa_ofs + 2], bytearray(raw)
    for end in range(NTFS_BLOCK_SIZE, min(used + NTFS_BLOCK_SIZE, len(raw) + 1), NTFS_BLOCK_SIZE):
        usa_ofs += 2
        is_torn = raw[end - 2 : end] != number and proven_length(lost, end - 2) >= 2
        if is_torn or usa_ofs + 2 > NTFS_BLOCK_SIZE:
            raise Malformed(f"{what} has a wrong update sequence number, as after a torn write")
        data[end - 2 : end] = raw[usa_ofs : usa_ofs + 2]
    return bytes(data)


def parse_file_name(value: bytes) -> tuple[layout.FileNameAttr, str | None]:
    """The name is None if it is a short alias."""
    fields, start = layout.FILE_NAME.parse(value), layout.FILE_NAME.size
    if fields.file_name_type == layout.FILE_NAME_DOS:
        return fields, None
    return fields, wide_text(value[start : start + 2 * fields.file_name_length])


def first_piece(pieces: list[Attribute]) -> Attribute:
    """The piece that has the sizes."""
    return pieces[0] if len(pieces) == 1 else min(pieces, key=lambda each: each.lowest_vcn)


def _parse_attributes(
    data: bytes, lost: list[Interval], at: int, used: int, record: int
) -> Iterator[Attribute]:
    """A value ends at its first unproven byte. Half of a run list or of a name is never used."""
    while data[at : at + 4] != layout.AT_END:
        if (proven := proven_length(lost, at)) < layout.ATTR_RECORD.size:
            return
        fields = layout.ATTR_RECORD.parse(data, at)
        kind, length, is_non_resident, name_length, name_offset, flags, size, start = fields
        needed = layout.NON_RESIDENT.size if is_non_resident else start + size
        name_end = name_offset + 2 * name_length
        if not 0 < length <= used - at or needed > length:
            raise Malformed(f"the attribute at byte {at} of MFT record {record} does not fit it")
        raw = data[at : at + min(length, proven)]
        if proven < (length if is_non_resident else name_end):
            return
        name = wide_text(raw[name_offset:name_end]) if name_length else ""
        non_resident, stop = None, start + size
        if is_non_resident:
            non_resident = layout.NON_RESIDENT.parse(raw)
            size, start, stop = non_resident.data_size, non_resident.mapping_pairs_offset, length
        header_size = layout.NON_RESIDENT.size if is_non_resident else _RESIDENT_HEADER_SIZE
        is_name_misplaced = name_length and not header_size <= name_offset <= name_end <= start
        if is_name_misplaced or (size and start < header_size):
            raise Malformed(f"the attribute at byte {at} of MFT record {record} overlaps itself")
        yield Attribute(kind, name, flags, size, non_resident, raw[start:stop], record, at + start)
        at += length


def parse_record(raw: bytes, lost: list[Interval], number: int) -> File:
    """One record without its extensions, as far as it is proven."""
    if (proven := proven_length(lost)) < NTFS_BLOCK_SIZE:
        raise Unproven
    header, what = layout.MFT_RECORD.parse(raw), f"MFT record {number}"
    if header.magic == b"BAAD":
        raise Malformed(f"{what} is marked BAAD, as after a torn write")
    if header.magic != b"FILE":
        raise Malformed(f"{what} has no FILE signature")
    if (used := header.bytes_in_use) > len(raw):
        raise Malformed(f"{what} uses more bytes than it has")
    # Some drivers leave the number at zero.
    if header.mft_record_number not in (number, 0) and header.usa_ofs >= layout.MFT_RECORD.size:
        raise Malformed(f"{what} has the number of record {header.mft_record_number}")
    data = apply_fixups(raw, lost, header.usa_ofs, used, what)
    attributes = list(_parse_attributes(data, lost, header.attrs_offset, used, number))
    return File(header, attributes, [number], [Unproven()] if proven < used else [], [])
