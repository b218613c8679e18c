"""The master file table: where records and attributes lie. It follows the "NTFS Documentation"."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.extents import Extent, locate
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.layout import MFT_REF_MASK, NTFS_BLOCK_SIZE
from gffs.volumes.filesystems.ntfs.records import (
    Attribute,
    File,
    first_piece,
    parse_record,
    proven_length,
)

_MIRRORED_RECORDS = 4
_LARGEST_VALUE = 16 << 20


class Mft:
    """$MFTMirr stands in for its first records if they are unproven or invalid."""

    def __init__(self, device: Device, boot: layout.BootSector) -> None:
        self.device, self.cluster, self.record_size = device, boot.cluster_size, boot.record_size
        start, mirror = boot.mft_lcn * self.cluster, boot.mftmirr_lcn * self.cluster
        mirrored = start, start + _MIRRORED_RECORDS * self.record_size
        self._mirror = device.slice(min(mirror, device.size), _MIRRORED_RECORDS * self.record_size)
        if device.is_lost(*mirrored):
            device = device.with_spare(mirrored, mirror, self.record_size)
        self._distrusts_record_0 = False
        try:
            self._find_table(device, start)
            if self.table.sources(0, 1) != [(start, start + 1)]:
                raise Malformed("MFT record 0 and the boot sector disagree on where the MFT starts")
        except Malformed as error:
            self._distrusts_record_0 = True
            try:
                self._find_table(device, start)
            except Unreadable:
                raise error from None
        self.count = self.table.size // self.record_size

    def _find_table(self, device: Device, start: int) -> None:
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

    def record(self, number: int) -> File:
        """One record without its extensions, as far as it is proven."""
        if number == layout.FILE_MFT and self._distrusts_record_0:
            return self._record_in(self._mirror, number)
        try:
            return self._record_in(self.table, number)
        except Malformed as error:
            if not layout.FILE_MFT < number < _MIRRORED_RECORDS:
                raise
            try:
                return self._record_in(self._mirror, number)
            except Unreadable:
                raise error from None

    def _record_in(self, table: Device, number: int) -> File:
        raw, lost = table.salvage(number * self.record_size, self.record_size)
        return parse_record(raw, lost, number)

    def salvage(self, number: int) -> File:
        """Whatever is known of a file. It raises only if its base record cannot be used at all."""
        file = self.record(number)
        for attribute in file.attributes[:2]:  # they are sorted by type
            if attribute.type == layout.AT_ATTRIBUTE_LIST:
                listed: dict[int, list[layout.AttrListEntry]] = {}
                try:
                    for entry in self._list_entries(attribute):
                        listed.setdefault(entry.mft_reference & MFT_REF_MASK, []).append(entry)
                except Unreadable as error:
                    file.problems.append(error)
                for other in sorted(listed.keys() - {number}):
                    self._add_extension(file, other, listed[other])
        return file

    def file(self, number: int) -> File:
        if (file := self.salvage(number)).problems:
            raise file.problems[0]
        return file

    def _list_entries(self, attribute: Attribute) -> Iterator[layout.AttrListEntry]:
        data, at = self._proven_value([attribute]), 0
        while at + layout.ATTR_LIST_ENTRY.size <= len(data):
            entry = layout.ATTR_LIST_ENTRY.parse(data, at)
            if not layout.ATTR_LIST_ENTRY.size <= entry.length <= attribute.size - at:
                raise Malformed(f"the attribute list of MFT record {attribute.record} is invalid")
            yield entry
            at += entry.length
        if len(data) < attribute.size:
            raise Unproven

    def _add_extension(self, file: File, number: int, listed: list[layout.AttrListEntry]) -> None:
        has_only_streams = all(each.type == layout.AT_DATA and each.name_length for each in listed)
        problems, base = (
            file.stream_problems if has_only_streams else file.problems,
            file.records[0],
        )
        try:
            extension = self.record(number)
            if file.is_in_use:
                is_current = extension.answers_to(listed[0].mft_reference)
            else:
                is_current = not extension.is_in_use
            if extension.header.base_mft_record & MFT_REF_MASK != base or not is_current:
                raise Malformed(f"MFT record {number} is no extension of record {base}")
        except Unreadable as error:
            problems.append(error)
            if isinstance(error, Unproven):
                file.records.append(number)
            return
        file.records.append(number)
        file.attributes.extend(extension.attributes)
        problems.extend(extension.problems)
        found = {(each.type, each.lowest_vcn) for each in extension.attributes}
        if file.is_in_use and not found >= {(each.type, each.lowest_vcn) for each in listed}:
            problems.append(Malformed(f"MFT record {number} lacks an attribute of record {base}"))

    @cached_property
    def system_space(self) -> Intervals:
        """The clusters of the file system's own files, as far as their records can be read."""
        runs: list[Extent] = []
        for number in range(layout.FILE_EXTEND):
            with suppress(Unreadable):
                for name in "", "$SDS":
                    if pieces := self.file(number).pieces(layout.AT_DATA, name):
                        runs += self.extents(pieces) if pieces[0].non_resident else []
        return Intervals.of((at, at + length) for _, at, length in runs)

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
            if len(pieces) > 1:
                raise Malformed(f"MFT record {head.record} has two attributes of one name")
            return list(self._resident_extents(head))
        extents: list[Extent] = []
        end, initialized = 0, head.non_resident.initialized_size
        for piece in sorted(pieces, key=lambda each: each.lowest_vcn):
            if not piece.non_resident or piece.lowest_vcn * self.cluster != end:
                raise Malformed(f"a run list in MFT record {piece.record} follows a gap")
            runs, end = self.runs(piece)
            if piece.non_resident.highest_vcn not in (end // self.cluster - 1, 0):
                raise Malformed(f"a run list in MFT record {piece.record} has the wrong length")
            extents += runs
        if end < head.size:
            raise Malformed(f"a run list of MFT record {head.record} ends before its data does")
        if initialized > head.size:
            raise Malformed(f"MFT record {head.record} has more initialized data than data")
        if is_compressed or initialized == head.size:
            return extents
        return locate(extents, 0, initialized)

    def runs(self, piece: Attribute) -> tuple[list[Extent], int]:
        """Decodes a run list into the runs that are not sparse, and the offset of its end."""
        pairs, cluster, extents = piece.body, self.cluster, []
        at, place, offset = 0, 0, piece.lowest_vcn * cluster
        while at < len(pairs) and pairs[at]:
            middle = at + 1 + (pairs[at] & 15)
            end = middle + (pairs[at] >> 4)
            if end > len(pairs):
                break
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
