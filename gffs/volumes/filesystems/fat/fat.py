"""FAT12, FAT16 and FAT32. It follows Microsoft's FAT specification (fatgen103)."""

import re
from collections.abc import Iterable, Iterator
from typing import Annotated, NamedTuple

import numpy as np

from gffs.volumes.device import Device
from gffs.volumes.filesystems.fat.clusters import ClusterTable
from gffs.volumes.filesystems.fat.directory import SECTOR, SLOT, dos_time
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
from gffs.volumes.interface import Entry, Format, Times, wide_text
from gffs.volumes.layers.mbr import BOOT_INDICATORS, records_at
from gffs.volumes.structs import StructLayout

ATTR_VOLUME_ID, ATTR_DIRECTORY, ATTR_LONG_NAME, ATTR_LONG_NAME_MASK = 0x08, 0x10, 0x0F, 0x3F
LAST_LONG_ENTRY = 0x40
_FREE_ENTRY, _ESCAPED_E5 = 0xE5, 0x05
_LOWER_CASE_BASE, _LOWER_CASE_EXTENSION = 0x08, 0x10  # in DIR_NTRes
_CASES = _LOWER_CASE_BASE | _LOWER_CASE_EXTENSION
_ACTIVE_FAT, _NO_MIRRORING = 0x0F, 0x80  # in BPB_ExtFlags
_SECTOR_SIZES = 512, 1024, 2048, 4096
_BACKUP_BOOT_SECTOR = 6
_DOT, _DOT_DOT = b".".ljust(11), b"..".ljust(11)
_NAME_PART = re.compile(rb'[^\0-\x20"*+,./:;<=>?[\\\]|]* *')


class BootSector(NamedTuple):
    BPB_BytsPerSec: Annotated[int, 11, "H"]
    BPB_SecPerClus: Annotated[int, 13, "B"]
    BPB_RsvdSecCnt: Annotated[int, 14, "H"]
    BPB_NumFATs: Annotated[int, 16, "B"]
    BPB_RootEntCnt: Annotated[int, 17, "H"]
    BPB_TotSec16: Annotated[int, 19, "H"]
    BPB_Media: Annotated[int, 21, "B"]
    BPB_FATSz16: Annotated[int, 22, "H"]
    BPB_TotSec32: Annotated[int, 32, "I"]
    BPB_FATSz32: Annotated[int, 36, "I"]
    BPB_ExtFlags: Annotated[int, 40, "H"]
    BPB_RootClus: Annotated[int, 44, "I"]


class DirectoryEntry(NamedTuple):
    DIR_Name: Annotated[bytes, 0, "11s"]
    DIR_Attr: Annotated[int, 11, "B"]
    DIR_NTRes: Annotated[int, 12, "B"]
    DIR_CrtTimeTenth: Annotated[int, 13, "B"]
    DIR_CrtTime: Annotated[int, 14, "H"]
    DIR_CrtDate: Annotated[int, 16, "H"]
    DIR_LstAccDate: Annotated[int, 18, "H"]
    DIR_FstClusHI: Annotated[int, 20, "H"]
    DIR_WrtTime: Annotated[int, 22, "H"]
    DIR_WrtDate: Annotated[int, 24, "H"]
    DIR_FstClusLO: Annotated[int, 26, "H"]
    DIR_FileSize: Annotated[int, 28, "I"]


class LongDirectoryEntry(NamedTuple):
    LDIR_Ord: Annotated[int, 0, "B"]
    LDIR_Name1: Annotated[bytes, 1, "10s"]
    LDIR_Chksum: Annotated[int, 13, "B"]
    LDIR_Name2: Annotated[bytes, 14, "12s"]
    LDIR_Name3: Annotated[bytes, 28, "4s"]


_BOOT, _ENTRY = StructLayout(BootSector, "<"), StructLayout(DirectoryEntry, "<")
_LONG_ENTRY = StructLayout(LongDirectoryEntry, "<")
_ATTR_AT = _ENTRY.offsets["DIR_Attr"]


def _matches(device: Device, at: int) -> bool:
    boot = _BOOT.peek(device, at)
    if not (
        boot.BPB_BytsPerSec in _SECTOR_SIZES
        and boot.BPB_SecPerClus.bit_count() == 1
        and boot.BPB_RsvdSecCnt
        and boot.BPB_NumFATs
        and boot.BPB_Media >= 0xF0
        and (boot.BPB_TotSec16 or boot.BPB_TotSec32)
        and (boot.BPB_FATSz16 or boot.BPB_FATSz32)
    ):
        return False
    # A boot loader may leave a stale BPB in an MBR, with no FAT behind it. Linux does not check
    # FAT[0], so that entry decides only where the sector could be either.
    fat = boot.BPB_RsvdSecCnt * boot.BPB_BytsPerSec
    has_fat = device.peek(fat + 1, 1)[0] & 0x0F == 0x0F or device.is_lost(fat, fat + 2)
    records = records_at(device, at)
    return has_fat or not any(r.BootIndicator in BOOT_INDICATORS and r.StartingLBA for r in records)


def _copies(_: Device) -> Iterable[int]:
    return [_BACKUP_BOOT_SECTOR * size for size in _SECTOR_SIZES]


class Fat(FatVolume):
    def __init__(self, device: Device) -> None:
        boot = _BOOT.read(device, 0)
        sector, is_fat32 = boot.BPB_BytsPerSec, not boot.BPB_FATSz16
        start, step = boot.BPB_RsvdSecCnt * sector, (boot.BPB_FATSz16 or boot.BPB_FATSz32) * sector
        fats = range(start, start + boot.BPB_NumFATs * step, step)
        heap = fats.stop + -(-boot.BPB_RootEntCnt * SLOT // sector) * sector
        size = (boot.BPB_TotSec16 or boot.BPB_TotSec32) * sector
        cluster = boot.BPB_SecPerClus * sector
        count = max(0, size - heap) // cluster
        bits = 32 if is_fat32 else 12 if count < 4085 else 16
        mirrored = device
        if is_fat32 and boot.BPB_ExtFlags & _NO_MIRRORING:
            start += (boot.BPB_ExtFlags & _ACTIVE_FAT) * step
        else:
            for spare in fats[1:2]:
                mirrored = device.with_spare((start, start + step), spare)
        table = ClusterTable(mirrored, start, bits, (1 << min(bits, 28)) - 1, heap, cluster, count)
        root = boot.BPB_RootClus if is_fat32 else 0
        super().__init__(device, table, Geometry(SECTOR, fats, fats.stop, size, root))
        self.name = f"fat{bits}"

    def _first_cluster(self, entry: DirectoryEntry) -> int:
        return entry.DIR_FstClusLO | (entry.DIR_FstClusHI << 16 if self._table.bits == 32 else 0)

    def _record(self, key: int) -> Record:
        entry = _ENTRY.read(self._device, key & POSITION)
        if entry.DIR_Attr & ATTR_DIRECTORY:  # of a deleted one, only the first cluster is known
            size = self._table.cluster_size if key & DELETED_KEY else 0
            return Record(Role.DIRECTORY, self._first_cluster(entry), size)
        return Record(Role.CONTENT, self._first_cluster(entry), entry.DIR_FileSize)

    def _times(self, key: int) -> Times:
        entry = _ENTRY.read(self._device, key & POSITION)
        written = dos_time(entry.DIR_WrtDate, entry.DIR_WrtTime)
        created = dos_time(entry.DIR_CrtDate, entry.DIR_CrtTime, entry.DIR_CrtTimeTenth)
        return dos_time(entry.DIR_LstAccDate), written, None, created

    def _names(self, folder: int, deleted: bool, partial: bool = False) -> Iterator[Entry]:
        if in_deleted_folder := bool(folder & DELETED_FOLDER):
            start = self._table.place(folder % DELETED_FOLDER)
            if not (deleted and (partial or _ENTRY.read(self._device, start).DIR_Name == _DOT)):
                return
        parts: list[bytes] = []
        is_name_whole = True
        for at, slot in self._slots(folder):
            if slot is None:
                parts, is_name_whole = [], False
            elif slot[_ATTR_AT] & ATTR_LONG_NAME_MASK == ATTR_LONG_NAME:
                if slot[0] != _FREE_ENTRY and slot[0] & LAST_LONG_ENTRY:
                    parts, is_name_whole = [], True
                parts.append(slot)
            else:
                is_deleted = slot[0] == _FREE_ENTRY or in_deleted_folder
                if is_deleted == deleted and (is_name_whole or partial):
                    entry, key = _ENTRY.parse(slot), at | DELETED_KEY if deleted else at
                    is_doubtful = partial and in_deleted_folder and not self._is_plausible(entry)
                    if _is_file(entry) and not is_doubtful:
                        name = _long_name(parts, entry) if is_name_whole else ""
                        yield Entry(name or _short_name(entry), self._inode(at), key)
                    elif entry.DIR_Attr & ATTR_VOLUME_ID and not deleted:
                        name = entry.DIR_Name.decode("cp437") + LABEL_SUFFIX
                        yield Entry(name, self._inode(at), key, internal=True)
                parts, is_name_whole = [], True

    def _carve(self, start: int, data: bytes) -> Iterator[Entry]:
        """Only in sectors that start with a directory entry."""
        heads = _ENTRY.parse_table(data, SECTOR)
        is_likely = (heads["DIR_Name"][:, 0] != 0) & (heads["DIR_NTRes"] | _CASES == _CASES)
        for sector in (np.flatnonzero(is_likely) * SECTOR).tolist():
            for at in range(sector, sector + SECTOR, SLOT):
                entry = _ENTRY.parse(data, at)
                if _is_file(entry) and self._is_plausible(entry):
                    key = start + at | DELETED_KEY
                    yield Entry(_short_name(entry), self._inode(start + at), key)
                elif at == sector and entry.DIR_Name != _DOT and entry.DIR_Attr != ATTR_LONG_NAME:
                    break

    def _is_plausible(self, entry: DirectoryEntry) -> bool:
        name, first = _name_bytes(entry), self._first_cluster(entry)
        dates = entry.DIR_CrtDate, entry.DIR_LstAccDate, entry.DIR_WrtDate
        return bool(
            entry.DIR_Attr <= ATTR_LONG_NAME_MASK
            and entry.DIR_NTRes | _CASES == _CASES
            and first < self._table.count + 2
            and entry.DIR_FileSize <= (self.size if first else 0)
            and not name.startswith(b" ")
            and all(_NAME_PART.fullmatch(part) for part in (name[:8], name[8:]))
            and all(dos_time(date) for date in dates if date)
        )


def _is_file(entry: DirectoryEntry) -> bool:
    return not entry.DIR_Attr & ATTR_VOLUME_ID and entry.DIR_Name not in (_DOT, _DOT_DOT)


def _name_bytes(entry: DirectoryEntry) -> bytes:
    name = entry.DIR_Name
    return {_FREE_ENTRY: b"_", _ESCAPED_E5: b"\xe5"}.get(name[0], name[:1]) + name[1:]


def _short_name(entry: DirectoryEntry) -> str:
    name = _name_bytes(entry).decode("cp437")
    base, extension = name[:8].rstrip(" "), name[8:].rstrip(" ")
    if entry.DIR_NTRes & _LOWER_CASE_BASE:
        base = base.lower()
    if entry.DIR_NTRes & _LOWER_CASE_EXTENSION:
        extension = extension.lower()
    return f"{base}.{extension}" if extension else base


def _long_name(slots: list[bytes], entry: DirectoryEntry) -> str:
    """Empty if the long entries do not belong to this short one."""
    if not (parts := [_LONG_ENTRY.parse(slot) for slot in reversed(slots)]):
        return ""
    if entry.DIR_Name[0] == _FREE_ENTRY:  # the ordinals are gone, and a byte of the checked name
        checksum = parts[0].LDIR_Chksum
        parts = [p for p in parts if p.LDIR_Ord == _FREE_ENTRY and p.LDIR_Chksum == checksum]
    else:
        checksum = 0
        for byte in entry.DIR_Name:
            checksum = ((checksum >> 1 | checksum << 7) + byte) & 0xFF
        for ordinal, part in enumerate(parts, 1):
            if part.LDIR_Ord % LAST_LONG_ENTRY != ordinal or part.LDIR_Chksum != checksum:
                return ""
    letters = b"".join([part.LDIR_Name1 + part.LDIR_Name2 + part.LDIR_Name3 for part in parts])
    return wide_text(letters).partition("\0")[0]


FORMAT = Format(
    "FAT",
    (0, SECTOR),
    _matches,
    lambda device, _: Fat(device),
    header_copies=_copies,
    owns_first_sector=True,
)
