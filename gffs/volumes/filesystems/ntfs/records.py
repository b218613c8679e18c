"""The master file table: records, attributes and run lists. It follows the "NTFS Documentation"."""

from collections.abc import Iterator
from typing import NamedTuple

from gffs.intervals import END, Interval
from gffs.volumes.device import Device, Extent, locate
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.layout import MFT_REF_MASK, NTFS_BLOCK_SIZE
from gffs.volumes.interface import wide_text

_MIRRORED_RECORDS = 4
_LARGEST_VALUE = 16 << 20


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

    @property
    def is_in_use(self) -> bool:
        return bool(self.header.flags & layout.MFT_RECORD_IN_USE)

    @property
    def is_directory(self) -> bool:
        return bool(self.header.flags & layout.MFT_RECORD_IS_DIRECTORY)

    def answers_to(self, reference: int) -> bool:
        """A reference without a sequence number takes any file."""
        sequence = reference >> 48
        return not sequence or (sequence == self.header.sequence_number and self.is_in_use)

    def pieces(self, kind: int, name: str = "") -> list[Attribute]:
        return [each for each in self.attributes if each.type == kind and each.name == name]

    def names(self) -> Iterator[tuple[int, str]]:
        """Each long name, after the reference of its folder."""
        for each in self.attributes:
            if each.type == layout.AT_FILE_NAME and len(each.body) == each.size:
                fields, name = parse_file_name(each.body)
                if name is not None:
                    yield fields.parent_directory, name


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
        if not 0 < length <= used - at or needed > length:
            raise Malformed(f"the attribute at byte {at} of MFT record {record} does not fit it")
        raw, name_end = data[at : at + min(length, proven)], name_offset + 2 * name_length
        if proven < (length if is_non_resident else name_end):
            return
        name = wide_text(raw[name_offset:name_end]) if name_length else ""
        non_resident, stop = None, start + size
        if is_non_resident:
            non_resident = layout.NON_RESIDENT.parse(raw)
            size, start, stop = non_resident.data_size, non_resident.mapping_pairs_offset, length
        yield Attribute(kind, name, flags, size, non_resident, raw[start:stop], record, at + start)
        at += length


class Mft:
    """The master file table. $MFTMirr stands in for its first records if they are unproven."""

    def __init__(self, device: Device, boot: layout.BootSector) -> None:
        self.device, self.cluster, self.record_size = device, boot.cluster_size, boot.record_size
        start = boot.mft_lcn * self.cluster
        mirrored = start, start + _MIRRORED_RECORDS * self.record_size
        if device.is_lost(*mirrored):
            device = device.with_spare(mirrored, boot.mftmirr_lcn * self.cluster, self.record_size)
        self.table = Device(device, [(0, start, self.record_size)], self.record_size)
        # Each piece of its run list may lead to the records that hold further pieces.
        known: list[Attribute] = []
        while len(found := self.salvage(layout.FILE_MFT).pieces(layout.AT_DATA)) > len(known):
            known, size = found, min(first_piece(found).size, device.size)
            runs = sorted(run for piece in known for run in self.runs(piece)[0])
            self.table = Device(device, runs, size)
        if not (pieces := self.file(layout.FILE_MFT).pieces(layout.AT_DATA)):
            raise Malformed("MFT record 0 has no $DATA attribute")
        extents = [(offset, at, min(n, device.size - at)) for offset, at, n in self.extents(pieces)]
        self.table = Device(device, [each for each in extents if each[2] > 0], self.table.size)
        self.count = self.table.size // self.record_size

    def record(self, number: int) -> File:
        """One record without its extensions, as far as it is proven."""
        raw, lost = self.table.salvage(number * self.record_size, self.record_size)
        if (proven := proven_length(lost)) < NTFS_BLOCK_SIZE:
            raise Unproven
        header, what = layout.MFT_RECORD.parse(raw), f"MFT record {number}"
        if header.magic != b"FILE":
            raise Malformed(f"{what} has no FILE signature")
        if (used := header.bytes_in_use) > self.record_size:
            raise Malformed(f"{what} uses more bytes than it has")
        data = apply_fixups(raw, lost, header.usa_ofs, used, what)
        attributes = list(_parse_attributes(data, lost, header.attrs_offset, used, number))
        return File(header, attributes, [number], [Unproven()] if proven < used else [])

    def salvage(self, number: int) -> File:
        """Whatever is known of a file. It raises only if its base record cannot be used at all."""
        file = self.record(number)
        for attribute in file.attributes[:2]:  # they are sorted by type
            if attribute.type == layout.AT_ATTRIBUTE_LIST:
                for other in sorted(self._listed_records(file, attribute) - {number}):
                    self._add_extension(file, other)
        return file

    def file(self, number: int) -> File:
        if (file := self.salvage(number)).problems:
            raise file.problems[0]
        return file

    def _listed_records(self, file: File, attribute: Attribute) -> set[int]:
        data, at, records = self._proven_value([attribute]), 0, set()
        if len(data) < attribute.size:
            file.problems.append(Unproven())
        while at + layout.ATTR_LIST_ENTRY.size <= len(data):
            if not (entry := layout.ATTR_LIST_ENTRY.parse(data, at)).length:
                break
            records.add(entry.mft_reference & MFT_REF_MASK)
            at += entry.length
        return records

    def _add_extension(self, file: File, number: int) -> None:
        try:
            extension, base = self.record(number), file.records[0]
            if extension.header.base_mft_record & MFT_REF_MASK != base:
                raise Malformed(f"MFT record {number} is no extension of record {base}")
            file.attributes.extend(extension.attributes)
            file.problems.extend(extension.problems)
        except Unreadable as error:
            file.problems.append(error)
            if not isinstance(error, Unproven):
                return
        file.records.append(number)

    def value(self, pieces: list[Attribute]) -> bytes:
        if len(data := self._proven_value(pieces)) < first_piece(pieces).size:
            raise Unproven
        return data

    def _proven_value(self, pieces: list[Attribute]) -> bytes:
        if not pieces[0].non_resident:
            return pieces[0].body
        if (content := self.content(pieces)).size > _LARGEST_VALUE:
            raise Malformed(f"an attribute of MFT record {pieces[0].record} is too large")
        data, lost = content.salvage(0, content.size)
        return data[: proven_length(lost)]

    def content(self, pieces: list[Attribute]) -> Device:
        return Device(self.device, self.extents(pieces), first_piece(pieces).size)

    def extents(self, pieces: list[Attribute], is_compressed: bool = False) -> list[Extent]:
        """Where an attribute lies. Compressed data counts whether it is initialized or not."""
        head = first_piece(pieces)
        if not head.non_resident:
            return list(self._resident_extents(head))
        extents: list[Extent] = []
        end, initialized = 0, head.non_resident.initialized_size
        for piece in sorted(pieces, key=lambda each: each.lowest_vcn):
            if not piece.non_resident or piece.lowest_vcn * self.cluster != end:
                raise Malformed(f"a run list in MFT record {piece.record} follows a gap")
            runs, end = self.runs(piece)
            extents += runs
        if end < head.size:
            raise Malformed(f"a run list of MFT record {head.record} ends before its data does")
        if is_compressed or initialized >= head.size:
            return extents
        return locate(extents, 0, initialized)

    def runs(self, piece: Attribute) -> tuple[list[Extent], int]:
        """Decodes a run list into the runs that are not sparse, and the offset of its end."""
        pairs, cluster, extents = piece.body, self.cluster, []
        at, place, offset = 0, 0, piece.lowest_vcn * cluster
        while at < len(pairs) and pairs[at]:
            middle = at + 1 + (pairs[at] & 15)
            end = middle + (pairs[at] >> 4)
            length = int.from_bytes(pairs[at + 1 : middle], "little") * cluster
            if middle < end:
                place += int.from_bytes(pairs[middle:end], "little", signed=True) * cluster
                extents.append((offset, place, length))
            offset, at = offset + length, end
        return extents, offset

    def _resident_extents(self, attribute: Attribute) -> Iterator[Extent]:
        """The last two bytes of each block of the record lie in its update sequence array."""
        record, done = attribute.record * self.record_size, 0
        while done < attribute.size:
            block, within = divmod(place := attribute.offset + done, NTFS_BLOCK_SIZE)
            if (length := NTFS_BLOCK_SIZE - 2 - within) <= 0:
                usa_ofs = layout.MFT_RECORD.read(self.table, record).usa_ofs
                place, length = usa_ofs + 2 * (block + 1) - length, length + 2
            length = min(length, attribute.size - done)
            yield from self.table.beneath([(done, record + place, length)])
            done += length
