"""An NTFS volume: its files, folders and structures. It follows the "NTFS Documentation"."""

import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator, Set
from contextlib import suppress
from functools import cache, cached_property, lru_cache

import numpy as np

from gffs.intervals import Intervals
from gffs.text import counted
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.filesystems.bitmaps import bits, free_in_bitmap
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.allocations import attribute_allocations, record_allocation
from gffs.volumes.filesystems.ntfs.index import read_index
from gffs.volumes.filesystems.ntfs.layout import FILE_FIRST_USER, FILE_ROOT, MFT_REF_MASK
from gffs.volumes.filesystems.ntfs.mft import Mft
from gffs.volumes.filesystems.ntfs.nodes import is_link, node_of
from gffs.volumes.filesystems.ntfs.scan import Scan, scan_mft
from gffs.volumes.filesystems.ntfs.security import Owners
from gffs.volumes.filesystems.ntfs.state import caveats_of, label_of
from gffs.volumes.footprints import Allocation, Footprint, MappedFileSystem, Role
from gffs.volumes.interface import (
    NO_TIMES,
    ORPHANS,
    Entry,
    Format,
    Node,
    Structure,
    Unlisted,
    Whereabouts,
)

_BOOT_SECTOR = 0, 512
_ORPHANS_KEY = -1


def _matches(device: Device, at: int) -> bool:
    boot = layout.BOOT_SECTOR.peek(device, at)
    return boot.oem_id == b"NTFS    " and at in (0, boot.bytes_per_sector * boot.number_of_sectors)


def _copies(device: Device) -> Iterable[int]:
    return device.size - 512, device.size - 4096


class Ntfs(MappedFileSystem):
    """An NTFS file system. A key is a file reference, or an `entry_key`."""

    name = "ntfs"
    root = Entry("", FILE_ROOT, FILE_ROOT)
    is_shadow_copy = False

    def __init__(self, device: Device) -> None:
        self._boot = boot = layout.BOOT_SECTOR.read(device, 0)
        if boot.cluster_size.bit_count() != 1 or boot.record_size not in (1024, 2048, 4096):
            raise Malformed("its boot sector has an invalid cluster size or MFT record size")
        self.size = boot.bytes_per_sector * boot.number_of_sectors & -boot.cluster_size
        self._mft = Mft(device, boot)
        self._owners = Owners(self._mft)
        self.label = label_of(self._mft)
        self.caveats = list(caveats_of(self._mft, self.size, self.is_shadow_copy))
        self._indexed_names = lru_cache(1)(self._read_indexed_names)

    @cached_property
    def _scan(self) -> Scan:
        return scan_mft(self._mft)

    def node(self, key: int) -> Node:
        if key == _ORPHANS_KEY:
            return Node(stat.S_IFDIR | 0o755, NO_TIMES, folder=key)
        file = self._mft.salvage(number := key & MFT_REF_MASK)
        if not file.answers_to(key) or file.header.base_mft_record:
            raise Malformed(f"MFT record {number} is free or belongs to another file")
        if file.lacks_name_in(key):
            raise Malformed(f"its folder lists MFT record {number}, which has another name")
        return node_of(self._mft, file, self._owners)

    def entries(self, folder: int) -> Iterator[Entry]:
        if folder == _ORPHANS_KEY:
            return
        listed = set[int]()  # a stale block repeats names
        try:
            for key, _, name in read_index(self._mft, folder):
                number = key & MFT_REF_MASK
                if name is not None and (number != folder or name != ".") and key not in listed:
                    listed.add(key)
                    yield Entry(name, number, key, number < FILE_FIRST_USER)
        except Unreadable:  # each record names its folder too
            numbers, parents, _ = self._scan.names.T
            children = set(numbers[parents & MFT_REF_MASK == folder].tolist())
            children -= {folder, *(key & MFT_REF_MASK for key in listed)}
            yield from self._named_by_records(children, folder, is_in_use=True)
            raise

    def deleted(self, folder: int) -> Iterator[Entry]:
        children = self._deleted_children
        if folder == FILE_ROOT and _ORPHANS_KEY in children:
            yield Entry(ORPHANS, self._mft.count, _ORPHANS_KEY)
        yield from self._named_by_records(children.get(folder, ()), folder, is_in_use=False)
        if len(self._scan.unproven):
            raise Unproven

    def _named_by_records(
        self, numbers: Iterable[int], folder: int, is_in_use: bool
    ) -> Iterator[Entry]:
        for number in sorted(numbers):
            with suppress(Malformed, Unproven):  # `Scan.unproven` tells of the latter
                file = self._mft.file(number)
                if file.is_in_use == is_in_use and not file.header.base_mft_record:
                    for parent, name in file.names():
                        if folder in (parent & MFT_REF_MASK, _ORPHANS_KEY):
                            yield Entry(name, number, number, number < FILE_FIRST_USER)

    @cached_property
    def _deleted_children(self) -> dict[int, set[int]]:
        children, folder_of = defaultdict(set), cache(self._folder_of)
        numbers, parents, in_use = self._scan.names.T
        deleted = zip(numbers[in_use == 0].tolist(), parents[in_use == 0].tolist(), strict=True)
        for number, parent in deleted:
            folder = folder_of(parent % (1 << 64))
            children[_ORPHANS_KEY if folder is None else folder].add(number)
        return children

    def _folder_of(self, reference: int) -> int | None:
        """The record of a folder, unless it is known to be another file's by now."""
        try:
            file = self._mft.record(reference & MFT_REF_MASK)
        except Unreadable as error:
            return reference & MFT_REF_MASK if isinstance(error, Unproven) else None
        # Deleting a folder raises its sequence number, and so does using its record again.
        sequence = file.header.sequence_number - (0 if file.is_in_use else 1)
        return file.records[0] if file.is_directory and sequence == reference >> 48 else None

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        records, allocations, folder = [entry.inode], list[Allocation](), None
        is_stale = False
        with suppress(Unreadable):
            file = self._mft.salvage(entry.inode)
            is_stale = not file.answers_to(entry.key) or file.lacks_name_in(entry.key)
            if file.answers_to(entry.key):
                records = file.records
                if file.is_directory and not is_link(self._mft, file):
                    folder = entry.inode
                allocations += attribute_allocations(self._mft, file)
        is_sized = any(not a.stream and a.role not in (Role.RECORD, Role.MAP) for a in allocations)
        if not is_sized and folder is None and parent is not None:
            allocations += self._indexed_content(entry.inode, parent)
        allocations.insert(0, record_allocation(self._mft, records))
        return Footprint(allocations, folder, is_stale=is_stale)

    def whereabouts(self, entry: Entry) -> Whereabouts:
        """The slack of a record keeps data that once was resident."""
        return Whereabouts(has_content_in_records=True)

    def _indexed_content(self, inode: int, folder: int) -> Iterator[Allocation]:
        """The folder's index has a copy of the sizes that were in a lost record."""
        if name := self._indexed_names(folder).get(inode):
            size = name.data_size
            is_resident = size < self._mft.record_size and name.allocated_size == size + -size % 8
            yield Allocation(Role.CONTENT, [], size, is_lost=is_resident)

    def _read_indexed_names(self, folder: int) -> dict[int, layout.FileNameAttr]:
        names = {}
        with suppress(Unreadable):
            for reference, fields, _ in read_index(self._mft, folder):
                names[reference & MFT_REF_MASK] = fields
        return names

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        folder_of, unreadable = cache(self._folder_of), list[int]()
        for number in self._scan.bases.tolist():
            if number in seen:
                continue
            try:
                file = self._mft.salvage(number)
                parent, name = next(file.names(), (None, ""))
            except Unreadable:
                unreadable.append(number)
                continue
            if not file.attributes:
                unreadable.append(number)
                continue
            entry = Entry(name, number, number, number < FILE_FIRST_USER)
            folder = None if parent is None else folder_of(parent)
            is_reserved = number < layout.RESERVED_RECORDS and not name
            yield Unlisted(entry, not file.is_in_use, folder, is_reserved)
        self._require_all_records(seen, unreadable)

    def _require_all_records(self, seen: Set[int], unreadable: list[int]) -> None:
        """Holds the records that could be read against the MFT's own $BITMAP."""
        scan = self._scan
        try:
            bitmap = self._mft.file(layout.FILE_MFT).pieces(layout.AT_BITMAP)
            allocated = np.flatnonzero(bits(self._mft.value(bitmap) if bitmap else b""))
        except Unreadable:  # any record that cannot speak for itself may then be in use
            allocated = scan.unproven
        suspects = np.union1d(
            np.setdiff1d(allocated, scan.in_use, assume_unique=True),
            np.intersect1d(np.array(unreadable, np.int64), scan.in_use, assume_unique=True),
        )
        missing = [n for n in suspects.tolist() if n >= layout.RESERVED_RECORDS and n not in seen]
        if invalid := sorted(set(missing).difference(scan.unproven.tolist())):
            which = counted(len(invalid), "allocated MFT record")
            raise Malformed(f"no file can be read from {which}, starting with record {invalid[0]}")
        if missing:
            raise Unproven("sectors of its master file table")

    def worth_visiting(self, damage: Intervals) -> Set[int]:
        numbers, starts, stops = self._scan.runs.T
        in_runs = numbers[damage.touching(starts, stops)].tolist()
        in_records = self._mft.table.depending_on(damage).units(self._mft.record_size).numbers()
        return {*self._scan.intricate.tolist(), *in_runs, *in_records}

    def structures(self) -> Iterator[Structure]:
        boot, table = self._boot, self._mft.table
        end = boot.bytes_per_sector * (boot.number_of_sectors + 1)
        yield Structure("boot sector", Intervals.of([_BOOT_SECTOR]))
        yield Structure("master file table", Intervals.of(table.sources(0, table.size)))
        yield Structure("spare boot sector", Intervals([self.size], [end]), is_vital=False)

    def free(self, among: Intervals) -> Intervals:
        content = self.node(layout.FILE_BITMAP).content
        bitmap = Device(self._mft.device, content.extents(), content.size)
        return free_in_bitmap(bitmap, among.cut(0, self.size), self._mft.cluster)


FORMAT = Format(
    "NTFS",
    _BOOT_SECTOR,
    _matches,
    lambda device, _: Ntfs(device),
    header_copies=_copies,
    owns_first_sector=True,
)
