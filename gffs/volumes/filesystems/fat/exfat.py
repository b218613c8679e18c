"""exFAT. It follows Microsoft's exFAT file system specification, sections 3, 6 and 7."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Annotated, NamedTuple

import numpy as np

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable
from gffs.volumes.filesystems.bitmaps import free_in_bitmap
from gffs.volumes.filesystems.fat.clusters import ClusterTable
from gffs.volumes.filesystems.fat.directory import SECTOR, SLOT, Slots, dos_time, read_slots
from gffs.volumes.filesystems.fat.volume import (
    DELETED_FOLDER,
    DELETED_KEY,
    LABEL_SUFFIX,
    POSITION,
    FatVolume,
    Geometry,
    Record,
)
from gffs.volumes.footprints import Role
from gffs.volumes.interface import NO_TIMES, Entry, Format, Times, wide_text
from gffs.volumes.structs import StructLayout

IN_USE = 0x80  # in EntryType
ALLOCATION_BITMAP, UP_CASE_TABLE, VOLUME_LABEL, FILE = 0x81, 0x82, 0x83, 0x85
VOLUME_GUID, STREAM_EXTENSION, FILE_NAME = 0xA0, 0xC0, 0xC1
ACTIVE_FAT, NO_FAT_CHAIN, DIRECTORY, OFFSET_VALID = 0x01, 0x02, 0x10, 0x80
_SYSTEM_FILES = {
    ALLOCATION_BITMAP: "$ALLOC_BITMAP",
    UP_CASE_TABLE: "$UPCASE_TABLE",
    VOLUME_GUID: "$VOLUME_GUID",
}
_BOOT_REGION_SECTORS = 12
_SECTOR_SHIFTS = range(9, 13)
_LARGEST_SET = 19 * SLOT
_STREAM_SHIFT = 64  # above this bit, a key has the position of the Stream Extension entry


class BootSector(NamedTuple):
    FileSystemName: Annotated[bytes, 3, "8s"]
    VolumeLength: Annotated[int, 72, "Q"]
    FatOffset: Annotated[int, 80, "I"]
    FatLength: Annotated[int, 84, "I"]
    ClusterHeapOffset: Annotated[int, 88, "I"]
    ClusterCount: Annotated[int, 92, "I"]
    FirstClusterOfRootDirectory: Annotated[int, 96, "I"]
    VolumeFlags: Annotated[int, 106, "H"]
    BytesPerSectorShift: Annotated[int, 108, "B"]
    SectorsPerClusterShift: Annotated[int, 109, "B"]
    NumberOfFats: Annotated[int, 110, "B"]


class FileEntry(NamedTuple):
    EntryType: Annotated[int, 0, "B"]
    FileAttributes: Annotated[int, 4, "H"]
    CreateTimestamp: Annotated[int, 8, "I"]
    LastModifiedTimestamp: Annotated[int, 12, "I"]
    LastAccessedTimestamp: Annotated[int, 16, "I"]
    Create10msIncrement: Annotated[int, 20, "B"]
    LastModified10msIncrement: Annotated[int, 21, "B"]
    CreateUtcOffset: Annotated[int, 22, "B"]
    LastModifiedUtcOffset: Annotated[int, 23, "B"]
    LastAccessedUtcOffset: Annotated[int, 24, "B"]


class StreamExtension(NamedTuple):
    """The entries of the bitmap and the up-case table have its last two fields too."""

    GeneralSecondaryFlags: Annotated[int, 1, "B"]
    NameLength: Annotated[int, 3, "B"]
    ValidDataLength: Annotated[int, 8, "Q"]
    FirstCluster: Annotated[int, 20, "I"]
    DataLength: Annotated[int, 24, "Q"]


class NameEntry(NamedTuple):
    """A File Name entry, or with `CharacterCount` a Volume Label entry."""

    CharacterCount: Annotated[int, 1, "B"]
    FileName: Annotated[bytes, 2, "30s"]


_BOOT, _FILE = StructLayout(BootSector, "<"), StructLayout(FileEntry, "<")
_STREAM, _NAME = StructLayout(StreamExtension, "<"), StructLayout(NameEntry, "<")


def _matches(device: Device, at: int) -> bool:
    return _BOOT.peek(device, at).FileSystemName == b"EXFAT   "


def _copies(_: Device) -> Iterable[int]:
    return [_BOOT_REGION_SECTORS << shift for shift in _SECTOR_SHIFTS]


class ExFat(FatVolume):
    name = "exfat"

    def __init__(self, device: Device) -> None:
        boot = _BOOT.read(device, 0)
        shift = boot.BytesPerSectorShift
        start, step = boot.FatOffset << shift, boot.FatLength << shift
        heap, cluster = boot.ClusterHeapOffset << shift, 1 << shift + boot.SectorsPerClusterShift
        if not (shift in _SECTOR_SHIFTS and cluster <= 32 << 20 and step):
            raise Malformed("its boot sector gives an invalid size for a sector, cluster or FAT")
        fats = range(start, start + boot.NumberOfFats * step, step)
        if boot.VolumeFlags & ACTIVE_FAT:  # the other FAT is stale, so neither is a spare
            start += step
        table = ClusterTable(device, start, 32, 0xFFFFFFFF, heap, cluster, boot.ClusterCount)
        size, root = boot.VolumeLength << shift, boot.FirstClusterOfRootDirectory
        geometry = Geometry(_BOOT_REGION_SECTORS << shift, fats, heap, size, root)
        super().__init__(device, table, geometry)

    def _record(self, key: int) -> Record:
        file = _FILE.read(self._device, key & POSITION)
        stream = _STREAM.read(self._device, key >> _STREAM_SHIFT or key)
        first, size = stream.FirstCluster, stream.DataLength
        if file.EntryType in (ALLOCATION_BITMAP, UP_CASE_TABLE):
            return Record(Role.VITAL, first, size)
        if file.EntryType | IN_USE != FILE:
            return Record(Role.SYSTEM, 0, 0)
        role = Role.DIRECTORY if file.FileAttributes & DIRECTORY else Role.CONTENT
        is_contiguous = bool(stream.GeneralSecondaryFlags & NO_FAT_CHAIN)
        return Record(role, first, size, is_contiguous, stream.ValidDataLength)

    def _times(self, key: int) -> Times:
        file = _FILE.read(self._device, key & POSITION)
        if file.EntryType | IN_USE != FILE:
            return NO_TIMES
        modified = file.LastModifiedTimestamp, file.LastModified10msIncrement
        return (
            _time(file.LastAccessedTimestamp, 0, file.LastAccessedUtcOffset),
            _time(*modified, file.LastModifiedUtcOffset),
            None,
            _time(file.CreateTimestamp, file.Create10msIncrement, file.CreateUtcOffset),
        )

    def _names(self, folder: int, deleted: bool, partial: bool = False) -> Iterator[Entry]:
        flag = DELETED_KEY if deleted or folder & DELETED_FOLDER else 0
        return self._entry_sets(self._slots(folder), 0 if deleted else IN_USE, flag, partial)

    def _entry_sets(self, slots: Slots, in_use: int, flag: int, partial: bool) -> Iterator[Entry]:
        """Those with that InUse bit. Each key gets the `flag`."""
        start, key, name_size, name = 0, 0, 0, b""
        expected = broken = None
        for at, slot in slots:
            kind = slot[0] ^ in_use ^ IN_USE if slot else None
            if slot and kind == expected == STREAM_EXTENSION:
                key, expected = start | at << _STREAM_SHIFT | flag, FILE_NAME
                name_size, name = 2 * _STREAM.parse(slot).NameLength, b""
            elif slot and kind == expected == FILE_NAME and name_size:
                if len(name := name + _NAME.parse(slot).FileName) >= name_size:
                    yield Entry(wide_text(name[:name_size]), self._inode(start), key)
                    expected = None
            else:
                if expected and slot:
                    broken = start
                if expected == FILE_NAME and partial:
                    yield Entry("", self._inode(start), key)
                start, expected = at, STREAM_EXTENSION if kind == FILE else None
                if slot and in_use and not (flag or expected) and (own := _system_name(slot)):
                    yield Entry(own, self._inode(at), at, internal=True)
        if in_use and (broken or expected):
            raise Malformed(f"the directory entry set at byte {broken or start:,} is incomplete")

    def _carve(self, start: int, data: bytes) -> Iterator[Entry]:
        kinds = np.frombuffer(data, np.uint8)[::SLOT] | IN_USE
        is_likely = (kinds == FILE) & (np.append(kinds[1:], STREAM_EXTENSION) == STREAM_EXTENSION)
        for at in (np.flatnonzero(is_likely) * SLOT).tolist():
            slots = read_slots(self._device, [(0, start + at, _LARGEST_SET)])
            with suppress(Unreadable, StopIteration):
                entry = next(self._entry_sets(slots, data[at] & IN_USE, DELETED_KEY, partial=True))
                record = self._record(entry.key)
                if record.first_cluster < self._table.count + 2 and record.size <= self.size:
                    yield entry

    def _free_clusters(self) -> Intervals:
        table = self._table
        for at, slot in self._slots(self._geometry.root_cluster):
            if slot and slot[0] == ALLOCATION_BITMAP:
                record = self._record(at)
                bitmap = Device(self._device, list(self._extents(record, at)), record.size)
                heap = Intervals([0], [self.size - table.heap])
                return free_in_bitmap(bitmap, heap, table.cluster_size).scaled(1, table.heap)
        return Intervals()


def _system_name(slot: bytes) -> str | None:
    if slot[0] == VOLUME_LABEL and (label := _NAME.parse(slot)).CharacterCount:
        return wide_text(label.FileName[: 2 * label.CharacterCount]) + LABEL_SUFFIX
    return _SYSTEM_FILES.get(slot[0])


def _time(timestamp: int, hundredths: int, utc_offset: int) -> int | None:
    quarter_hours = (utc_offset & 63) - (utc_offset & 64) if utc_offset & OFFSET_VALID else 0
    return dos_time(timestamp >> 16, timestamp & 0xFFFF, hundredths, 15 * quarter_hours)


FORMAT = Format(
    "exFAT",
    (0, SECTOR),
    _matches,
    lambda device, _: ExFat(device),
    header_copies=_copies,
    owns_first_sector=True,
)
