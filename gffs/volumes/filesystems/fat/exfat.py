"""exFAT. It follows Microsoft's exFAT file system specification.

Above the position of a file's File entry, its key has that of its Stream Extension entry, and
then those of its other entries that own clusters. Its lowest bits tell what the set fails.
"""

from collections.abc import Iterator, Set
from contextlib import suppress
from itertools import islice
from uuid import UUID

import numpy as np

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.filesystems.bitmaps import free_in_bitmap
from gffs.volumes.filesystems.fat import exfat_boot
from gffs.volumes.filesystems.fat.clusters import Chain
from gffs.volumes.filesystems.fat.directory import SECTOR, SLOT, Directory, Slots
from gffs.volumes.filesystems.fat.exfat_entries import (
    ALLOCATION_BITMAP,
    ALLOCATION_POSSIBLE,
    BENIGN,
    DIRECTORY,
    ENCRYPTED,
    FILE,
    FILE_ENTRY,
    FILE_NAME,
    IN_USE,
    NO_FAT_CHAIN,
    SECONDARY,
    STREAM,
    STREAM_EXTENSION,
    UP_CASE_TABLE,
    VOLUME_GUID,
    VOLUME_LABEL,
    EntrySet,
    entry_sets,
    label_in,
)
from gffs.volumes.filesystems.fat.folders import DELETED_FOLDER, DELETED_KEY, POSITION, Record
from gffs.volumes.filesystems.fat.timestamps import Timestamp, Timestamps
from gffs.volumes.filesystems.fat.volume import BACKUP_BOOT_SECTOR, DIRTY, LABEL_SUFFIX, FatVolume
from gffs.volumes.footprints import Allocation, Footprint, Role
from gffs.volumes.interface import Entry, Format, Node, Unlisted
from gffs.volumes.options import VolumeOptions

_SYSTEM_FILES = {
    ALLOCATION_BITMAP: "$ALLOC_BITMAP",
    UP_CASE_TABLE: "$UPCASE_TABLE",
    VOLUME_GUID: "$VOLUME_GUID",
}
_WRONG_CHECKSUM, _UNKNOWN_CRITICAL, _UNPROVEN_SET = 2, 4, 8  # in a key
_POSITION_BITS = 64
_MOST_VENDOR_ALLOCATIONS = 16
_LARGEST_SET = 19 * SLOT
_SLOTS_READ_ON_OPENING = 512


class ExFat(FatVolume):
    name = "exfat"
    _keeps_deleted_chains = True

    def __init__(self, device: Device, _: VolumeOptions) -> None:
        boot = exfat_boot.read_boot(device)
        super().__init__(device, boot.table, boot.geometry)
        self._active_fat = boot.active_fat
        said = (DIRTY, boot.is_dirty), (BACKUP_BOOT_SECTOR, boot.is_backup)
        self.caveats = [caveat for caveat, applies in said if applies]
        with suppress(Unreadable):
            top = self._directory(boot.geometry.root_cluster).before_end()
            slots = (slot for _, slot in islice(top, _SLOTS_READ_ON_OPENING) if slot)
            self.label = next((label_in(s) for s in slots if s[0] == VOLUME_LABEL), "") or None

    def _record(self, key: int) -> Record:
        file = FILE_ENTRY.read(self._device, key & POSITION)
        stream = STREAM.read(self._device, (key >> _POSITION_BITS or key) & POSITION)
        first, size = stream.FirstCluster, stream.DataLength
        if file.EntryType in (ALLOCATION_BITMAP, UP_CASE_TABLE):
            return Record(Role.VITAL, first, size)
        if file.EntryType | IN_USE != FILE:
            if file.EntryType & BENIGN and file.FileAttributes & ALLOCATION_POSSIBLE:
                return Record(Role.SYSTEM, first, size, bool(file.FileAttributes & NO_FAT_CHAIN))
            return Record(Role.SYSTEM, 0, 0)
        role = Role.DIRECTORY if file.FileAttributes & DIRECTORY else Role.CONTENT
        is_contiguous = bool(stream.GeneralSecondaryFlags & NO_FAT_CHAIN)
        is_encrypted = bool(file.Reserved1 & ENCRYPTED)
        return Record(role, first, size, is_contiguous, stream.ValidDataLength, is_encrypted)

    def _vendor_allocations(self, key: int) -> Iterator[tuple[str, Record]]:
        """Each is a stream of the file, and is named by its VendorGuid."""
        rest = max(key, 0) >> 2 * _POSITION_BITS
        while rest:
            slot, rest = self._device.read(rest & POSITION, SLOT), rest >> _POSITION_BITS
            entry = STREAM.parse(slot)
            is_contiguous = bool(entry.GeneralSecondaryFlags & NO_FAT_CHAIN)
            record = Record(Role.CONTENT, entry.FirstCluster, entry.DataLength, is_contiguous)
            yield f"vendor-{UUID(bytes_le=slot[2:18])}", record

    def _timestamps(self, key: int) -> Timestamps:
        file = FILE_ENTRY.read(self._device, key & POSITION)
        if file.EntryType | IN_USE != FILE or key & _WRONG_CHECKSUM:
            return Timestamps()
        modified = file.LastModified10msIncrement, file.LastModifiedUtcOffset
        created = file.Create10msIncrement, file.CreateUtcOffset
        return Timestamps(
            Timestamp(*divmod(file.LastAccessedTimestamp, 1 << 16), 0, file.LastAccessedUtcOffset),
            Timestamp(*divmod(file.LastModifiedTimestamp, 1 << 16), *modified),
            Timestamp(*divmod(file.CreateTimestamp, 1 << 16), *created),
        )

    def node(self, key: int) -> Node:
        node = super().node(key)
        if key <= 0:
            return node
        if key & _UNKNOWN_CRITICAL and not key & _WRONG_CHECKSUM:
            raise Unsupported("it has a critical secondary directory entry of an unknown type")
        if node.folder is None and key & _WRONG_CHECKSUM:
            raise Malformed("its directory entry set fails its checksum")
        if node.folder is None and key & _UNPROVEN_SET:
            raise Unproven
        streams = {
            name: self._stream(record, key, self._chain(record, key))
            for name, record in self._vendor_allocations(key)
        }
        return node._replace(streams=streams) if streams else node

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        footprint = super().footprint(entry, parent)
        for name, record in self._vendor_allocations(entry.key):
            more = Allocation(
                record.role, self._chain(record, entry.key).extents, record.size, name
            )
            footprint = footprint._replace(allocations=[*footprint.allocations, more])
        return footprint

    def _file_chain(self, record: Record, key: int) -> Chain:
        if record.size <= self._table.cluster_size:  # the bitmap allocates it, and not the FAT
            return self._table.contiguous(record.first_cluster, record.size)
        chain = self._table.chain(record.first_cluster, record.size)
        if key & DELETED_KEY and not (chain.is_exact or isinstance(chain.problem, Unproven)):
            return Chain([], Malformed("it is deleted, and its cluster chain has not survived"))
        return chain

    def _names(self, slots: Slots, folder: int, deleted: bool, partial: bool) -> Iterator[Entry]:
        in_deleted_folder = bool(folder & DELETED_FOLDER)
        problem: Unreadable | None = None
        previous = 0
        for each in entry_sets(slots):
            first_byte, at = each.slots[0][0], each.positions[0]
            is_wanted = (in_deleted_folder or not first_byte & IN_USE) == deleted
            entry = None
            if is_wanted and each.kind == FILE:
                entry = self._file(each, DELETED_KEY if deleted else 0)
                if entry and (entry.name or partial):
                    yield entry
            elif is_wanted and not deleted and (name := _system_name(each)):
                yield Entry(name, self._inode(at), at, internal=True)
            if is_wanted and not (deleted or problem):
                problem = self._problem(each, entry, previous)
            previous = first_byte
        if problem:
            raise problem

    def _problem(self, each: EntrySet, entry: Entry | None, previous: int) -> Unreadable | None:
        """Why a set that is in use makes its folder incomplete."""
        where = f"at byte {each.positions[0]:,} of the volume"
        if each.kind == FILE:
            if not (entry and entry.name):
                return Malformed(f"its directory entry set {where} is incomplete")
            if entry.key & _WRONG_CHECKSUM:
                return Malformed(f"its directory entry set {where} fails its checksum")
        elif each.kind == STREAM_EXTENSION:
            if previous | IN_USE != FILE:  # some drivers delete only the primary entry
                return Malformed(f"its Stream Extension entry {where} belongs to no file")
        elif not each.kind & BENIGN and each.kind not in (*_SYSTEM_FILES, VOLUME_LABEL, FILE_NAME):
            return Unsupported(f"its entry {where} has the unknown critical type 0x{each.kind:02X}")
        return None

    def _file(self, each: EntrySet, flags: int) -> Entry | None:
        """Its name is empty if a part of that is missing."""
        if not each.has_stream:
            return None
        name, note, positions = each.name(), None, each.positions[:2]
        if each.meets_gap:
            flags |= _UNPROVEN_SET
        elif each.is_cut_short or not each.has_right_checksum():
            flags, note = flags | _WRONG_CHECKSUM, "its directory entry set fails its checksum"
        elif each.has_wrong_hash(name):
            note = "its name does not match its NameHash, so a driver would not find it by name"
        for at, slot in each.extensions():
            if not slot[0] & BENIGN:
                flags |= _UNKNOWN_CRITICAL
            elif slot[1] & ALLOCATION_POSSIBLE and STREAM.parse(slot).DataLength:
                positions.append(at)
        for number, at in enumerate(positions[: 2 + _MOST_VENDOR_ALLOCATIONS]):
            flags |= at << number * _POSITION_BITS
        return Entry(name, self._inode(positions[0]), flags, note=note)

    def _is_intact(self, key: int) -> bool:
        return not key & (_WRONG_CHECKSUM | _UNPROVEN_SET)

    def _starts_like_folder(self, at: int) -> bool:
        return any(kind | IN_USE == FILE for kind in self._device.peek(at, _LARGEST_SET)[::SLOT])

    def _carve(self, start: int, data: bytes) -> Iterator[Entry]:
        kinds = np.frombuffer(data, np.uint8)[::SLOT] | IN_USE
        is_likely = (kinds == FILE) & (np.append(kinds[1:], STREAM_EXTENSION) == STREAM_EXTENSION)
        for at in (np.flatnonzero(is_likely) * SLOT).tolist():
            slots = Directory(self._device, Chain([(0, start + at, _LARGEST_SET)])).before_end()
            with suppress(Unreadable, StopIteration):
                each = next(entry_sets(slots))
                if each.positions[0] == start + at and (entry := self._file(each, DELETED_KEY)):
                    record = self._record(entry.key)
                    if record.first_cluster < self._table.count + 2 and record.size <= self.size:
                        yield entry

    def _bitmap(self) -> Device:
        root = self._directory(self._geometry.root_cluster)
        for at, slot in root.before_end():
            if slot and slot[0] == ALLOCATION_BITMAP and slot[1] & 1 == self._active_fat:
                chain = self._chain(record := self._record(at), at)
                if isinstance(chain.problem, Unproven):
                    raise chain.problem
                if chain.problem or 8 * record.size < self._table.count:
                    break
                return Device(self._device, chain.extents, -(-self._table.count // 8))
        else:
            root.require_whole()
        raise Malformed("its allocation bitmap is missing or broken")

    def _free_clusters(self) -> Intervals:
        table = self._table
        heap = Intervals([0], [self.size - table.heap])
        return free_in_bitmap(self._bitmap(), heap, table.cluster_size).scaled(1, table.heap)

    def _knows_all_free_space(self) -> bool:
        with suppress(Unreadable):
            bitmap = self._bitmap()
            return not bitmap.is_lost(0, bitmap.size)
        return False

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        yield from super().unlisted(seen, search_free_space)
        with suppress(Unproven):
            self._bitmap()


def _system_name(each: EntrySet) -> str | None:
    if each.kind == VOLUME_LABEL and (label := label_in(each.slots[0])):
        return label + LABEL_SUFFIX
    if each.kind & (SECONDARY | BENIGN) == BENIGN and each.kind != VOLUME_GUID:
        owns_clusters = FILE_ENTRY.parse(each.slots[0]).FileAttributes & ALLOCATION_POSSIBLE
        return f"$ENTRY_{each.kind:02X}" if owns_clusters else None
    return _SYSTEM_FILES.get(each.kind)


FORMAT = Format(
    "exFAT",
    (0, SECTOR),
    exfat_boot.matches,
    ExFat,
    header_copies=exfat_boot.copies,
    owns_first_sector=True,
)
