"""FAT12, FAT16 and FAT32. It follows Microsoft's FAT specification (fatgen103)."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.filesystems.fat import fat_boot
from gffs.volumes.filesystems.fat.clusters import Chain
from gffs.volumes.filesystems.fat.directory import SECTOR, SLOT, Slots
from gffs.volumes.filesystems.fat.fat_entries import (
    ATTR_DIRECTORY,
    ATTR_LONG_NAME,
    ATTR_LONG_NAME_MASK,
    ATTR_VOLUME_ID,
    CASES,
    DOT,
    DOT_DOT,
    ENCRYPTED,
    ENTRY,
    FREE_ENTRY,
    LAST_LONG_ENTRY,
    MOST_LONG_ENTRIES,
    DirectoryEntry,
    file_name,
    oem_text,
)
from gffs.volumes.filesystems.fat.folders import (
    DELETED_FOLDER,
    DELETED_KEY,
    POSITION,
    Record,
    noted,
)
from gffs.volumes.filesystems.fat.timestamps import Timestamp, Timestamps, days_since_1970
from gffs.volumes.filesystems.fat.volume import BACKUP_BOOT_SECTOR, DIRTY, LABEL_SUFFIX, FatVolume
from gffs.volumes.footprints import Role
from gffs.volumes.interface import Entry, Format, Structure
from gffs.volumes.options import VolumeOptions

_ATTR_AT = ENTRY.offsets["DIR_Attr"]
_LOW_WORD = 1 << 16
_DOT_SLOTS = 4  # some drivers give . and .. a long name each
_SLOTS_READ_ON_OPENING = 512
_LARGEST_SHIFT = 1 << 20


class Fat(FatVolume):
    _keeps_deleted_chains = False

    def __init__(self, device: Device, options: VolumeOptions) -> None:
        boot = fat_boot.read_boot(device)
        super().__init__(device, boot.table, boot.geometry)
        self.name, self._code_page = f"fat{boot.table.bits}", options.code_page
        said = (DIRTY, boot.is_dirty), (BACKUP_BOOT_SECTOR, boot.is_backup)
        self.caveats = [caveat for caveat, applies in said if applies]
        top: list[DirectoryEntry] = []
        with suppress(Unreadable):
            slots = self._directory(boot.geometry.root_cluster).before_end()
            for _, slot in islice(slots, _SLOTS_READ_ON_OPENING):
                if slot and slot[0] != FREE_ENTRY and not _is_long(slot):
                    top.append(ENTRY.parse(slot))
        top = [entry for entry in top if not self._is_garbage(entry)]
        label = next((e.name_bytes for e in top if e.DIR_Attr & ATTR_VOLUME_ID), boot.label)
        self.label = oem_text(label.rstrip(b" \0"), self._code_page)[0] or None
        self._check_heap([self._first_cluster(e) for e in top if e.DIR_Attr & ATTR_DIRECTORY])

    def _check_heap(self, folders: list[int]) -> None:
        """The BPB has no checksum, but each folder's . entry tells the number of its cluster."""
        folders = [cluster for cluster in folders if self._table.has(cluster)]
        if any(self._has_own_dot(cluster) is not False for cluster in folders):
            return
        for cluster in folders[:4]:
            start = max(self._table.place(cluster) - _LARGEST_SHIFT, 0)
            heads = ENTRY.parse_table(self._device.peek(start, 2 * _LARGEST_SHIFT), SECTOR)
            is_dot = (heads["DIR_Name"] == np.frombuffer(DOT, np.uint8)).all(axis=1)
            if (is_dot & (heads["DIR_FstClusLO"] == cluster)).any():
                raise Malformed("its folders do not lie where its boot sector puts their clusters")

    def _first_cluster(self, entry: DirectoryEntry) -> int:
        return entry.DIR_FstClusLO | (entry.DIR_FstClusHI << 16 if self._table.bits == 32 else 0)

    def _record(self, key: int) -> Record:
        entry = ENTRY.read(self._device, key & POSITION)
        first, size = self._first_cluster(entry), entry.DIR_FileSize
        if entry.DIR_Attr & ATTR_DIRECTORY:  # of a deleted one, only the first cluster is known
            return Record(
                Role.DIRECTORY, first, self._table.cluster_size if key & DELETED_KEY else 0
            )
        is_encrypted = bool(size and entry.DIR_NTRes & ENCRYPTED)
        return Record(Role.CONTENT, first, size, is_encrypted=is_encrypted)

    def _timestamps(self, key: int) -> Timestamps:
        entry = ENTRY.read(self._device, key & POSITION)
        return Timestamps(
            Timestamp(entry.DIR_LstAccDate),
            Timestamp(entry.DIR_WrtDate, entry.DIR_WrtTime),
            Timestamp(entry.DIR_CrtDate, entry.DIR_CrtTime, entry.DIR_CrtTimeTenth),
        )

    def _file_chain(self, record: Record, key: int) -> Chain:
        find = self._table.contiguous if key & DELETED_KEY else self._table.chain
        return find(record.first_cluster, record.size)

    def _check_deleted_start(self, record: Record) -> None:
        """Windows clears the high word on FAT32. A cluster that is blank or in use is no rival."""
        first, table = record.first_cluster, self._table
        for other in (
            range(first + _LOW_WORD, table.count + 2, _LOW_WORD) if first < _LOW_WORD else ()
        ):
            if (at := table.place(other)) in self._free and at + SECTOR <= self._device.size:
                data, lost = self._device.salvage(at, SECTOR)
                if lost or any(data):
                    raise Malformed(
                        "deleting it may have cleared the high word of its first cluster, "
                        f"which may be {first:,} or {other:,}"
                    )

    @cached_property
    def _free_in_first_fat(self) -> Intervals:
        return self._table.free_clusters()

    def _free_clusters(self) -> Intervals:
        mirror = self._table.mirror
        return self._free_in_first_fat - (mirror.used_clusters() if mirror else Intervals())

    def _knows_all_free_space(self) -> bool:
        table = self._table
        return not table.device.is_lost(*table.entries_of(table.heap, self.size - table.heap))

    def structures(self) -> Iterator[Structure]:
        yield from super().structures()
        with suppress(Unreadable):
            if disputed := self._free_in_first_fat - self._free:
                yield Structure("clusters that only the second FAT allocates", disputed, False)

    def _dots(self, cluster: int) -> dict[bytes, int] | None:
        """The clusters that a folder's . and .. entries name, or None if that is unproven."""
        at = self._table.place(cluster)
        if self._device.is_lost(at, at + SECTOR):
            return None
        data = self._device.peek(at, _DOT_SLOTS * SLOT)
        entries = [ENTRY.parse(data, skip) for skip in range(0, len(data), SLOT)]
        return {e.DIR_Name: self._first_cluster(e) for e in entries if e.DIR_Name in (DOT, DOT_DOT)}

    def _has_own_dot(self, cluster: int) -> bool | None:
        dots = self._dots(cluster)
        return None if dots is None else dots.get(DOT) in (cluster, cluster % _LOW_WORD)

    def _has_other_parent(self, record: Record, key: int) -> bool:
        table, at = self._table, key & POSITION
        if not table.has(record.first_cluster) or at == table.place(record.first_cluster):
            return False
        if (parent := (self._dots(record.first_cluster) or {}).get(DOT_DOT)) is None:
            return False
        chain = self._folder_chain(parent or self._geometry.root_cluster)
        if any(start <= at < stop for start, stop in chain.places):
            return False
        return chain.is_exact or (at not in self._free and isinstance(chain.problem, Malformed))

    def _still_has_its_names(self, record: Record, key: int) -> bool:
        first = record.first_cluster
        has_dot = self._table.has(first) and self._has_own_dot(first) is not False
        return has_dot and super()._still_has_its_names(record, key)

    def _own_entry(self, at: int) -> Entry | None:
        entry = ENTRY.peek(self._device, at)
        is_dot = entry.DIR_Name == DOT and entry.DIR_Attr & ATTR_DIRECTORY
        if is_dot and self._first_cluster(entry) == self._table.cluster_at(at):
            return Entry("", self._inode(at), at)
        return None

    def _starts_like_folder(self, at: int) -> bool:
        entry = ENTRY.peek(self._device, at)
        return entry.DIR_Attr == ATTR_LONG_NAME or self._is_plausible(entry)

    def entries(self, folder: int) -> Iterator[Entry]:
        yield from super().entries(folder)
        if folder == self._geometry.root_cluster or folder & DELETED_FOLDER:
            return
        if not self._has_own_dot(first := folder % DELETED_FOLDER):
            raise Malformed(f"its first cluster, {first:,}, has no . entry that names it")

    def _names(self, slots: Slots, folder: int, deleted: bool, partial: bool) -> Iterator[Entry]:
        if in_deleted_folder := bool(folder & DELETED_FOLDER):
            first = folder % DELETED_FOLDER
            is_folder = self._table.has(first) and (partial or self._has_own_dot(first))
            if is_folder is None:
                raise Unproven
            if not is_folder:
                return
        parts: list[bytes] = []
        is_name_whole, invalid = True, None
        for at, slot in slots:
            if slot is None:
                parts, is_name_whole = [], False
                continue
            if _is_long(slot):
                if slot[0] != FREE_ENTRY and slot[0] & LAST_LONG_ENTRY:
                    parts, is_name_whole = [], True
                parts = [*parts[1 - MOST_LONG_ENTRIES :], slot]
                continue
            if (slot[0] == FREE_ENTRY or in_deleted_folder) == deleted and (
                is_name_whole or partial
            ):
                entry, key = ENTRY.parse(slot), at | DELETED_KEY if deleted else at
                is_label = bool(entry.DIR_Attr & ATTR_VOLUME_ID)
                if self._is_garbage(entry) or (is_label and folder != self._geometry.root_cluster):
                    invalid = invalid or at
                elif is_label and not deleted:
                    name = oem_text(entry.DIR_Name, self._code_page)[0] + LABEL_SUFFIX
                    yield Entry(name, self._inode(at), key, internal=True)
                elif entry.is_file and (
                    not (partial and in_deleted_folder) or self._is_plausible(entry)
                ):
                    yield self._entry(entry, key, parts if is_name_whole else None)
            parts, is_name_whole = [], True
        if invalid and not deleted:
            raise Malformed(f"its directory entry at byte {invalid:,} of the volume is invalid")

    def _entry(self, entry: DirectoryEntry, key: int, long_slots: list[bytes] | None) -> Entry:
        name, note = file_name(entry, long_slots or [], self._code_page)
        found = Entry(name, self._inode(key & POSITION), key, note=note)
        return noted(found, "it may have had a long name") if long_slots is None else found

    def _carve(self, start: int, data: bytes) -> Iterator[Entry]:
        """Only in sectors that start with a directory entry."""
        heads = ENTRY.parse_table(data, SECTOR)
        is_likely = (heads["DIR_Name"][:, 0] != 0) & (heads["DIR_NTRes"] | CASES == CASES)
        for sector in (np.flatnonzero(is_likely) * SECTOR).tolist():
            for at in range(sector, sector + SECTOR, SLOT):
                entry = ENTRY.parse(data, at)
                if entry.is_file and self._is_plausible(entry):
                    yield self._entry(entry, start + at | DELETED_KEY, None)
                elif at == sector and entry.DIR_Name != DOT and entry.DIR_Attr != ATTR_LONG_NAME:
                    break

    def _count_faults(self, entry: DirectoryEntry) -> int:
        first, day = self._first_cluster(entry), entry.DIR_WrtDate
        return [
            entry.DIR_Attr <= ATTR_LONG_NAME_MASK,
            entry.has_legal_name,
            first < self._table.count + 2 and entry.DIR_FileSize <= self.size,
            not day or days_since_1970(day) is not None,
        ].count(False)

    def _is_garbage(self, entry: DirectoryEntry) -> bool:
        """Careless drivers leave one field wrong. More than that is no directory entry at all."""
        return self._count_faults(entry) > 1

    def _is_intact(self, key: int) -> bool:
        return not self._count_faults(ENTRY.read(self._device, key & POSITION))

    def _is_plausible(self, entry: DirectoryEntry) -> bool:
        """The strictest test, for bytes that no folder vouches for."""
        first = self._first_cluster(entry)
        dates = entry.DIR_CrtDate, entry.DIR_LstAccDate, entry.DIR_WrtDate
        return bool(
            entry.DIR_Attr <= ATTR_LONG_NAME_MASK
            and entry.DIR_NTRes | CASES == CASES
            and first < self._table.count + 2
            and entry.DIR_FileSize <= (self.size if first else 0)
            and entry.has_usual_name
            and all(days_since_1970(day) for day in dates if day)
        )


def _is_long(slot: bytes) -> bool:
    """The first cluster of a long entry is 0. That keeps other data from passing for one."""
    return slot[_ATTR_AT] & ATTR_LONG_NAME_MASK == ATTR_LONG_NAME and (
        slot[_ATTR_AT] == ATTR_LONG_NAME or not ENTRY.parse(slot).DIR_FstClusLO
    )


FORMAT = Format(
    "FAT",
    (0, SECTOR),
    fat_boot.matches,
    Fat,
    header_copies=fat_boot.copies,
    owns_first_sector=True,
)
