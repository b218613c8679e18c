"""An NTFS volume: its files, folders and structures. It follows the "NTFS Documentation"."""

import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator, Set
from contextlib import suppress
from functools import cache, cached_property, lru_cache

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.filesystems.bitmaps import free_in_bitmap
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.allocations import attribute_allocations, record_allocation
from gffs.volumes.filesystems.ntfs.index import read_index
from gffs.volumes.filesystems.ntfs.layout import FILE_FIRST_USER, FILE_ROOT, MFT_REF_MASK
from gffs.volumes.filesystems.ntfs.records import Mft
from gffs.volumes.filesystems.ntfs.scan import Scan, scan_mft
from gffs.volumes.filesystems.ntfs.streams import node_of
from gffs.volumes.footprints import Allocation, Footprint, MappedFileSystem, Role
from gffs.volumes.interface import NO_TIMES, ORPHANS, Entry, Format, Node, Structure, Unlisted

_BOOT_SECTOR = 0, 512
_ORPHANS_KEY = -1
_RESERVED_RECORDS = 24


def _matches(device: Device, at: int) -> bool:
    boot = layout.BOOT_SECTOR.peek(device, at)
    return boot.oem_id == b"NTFS    " and at in (0, boot.bytes_per_sector * boot.number_of_sectors)


def _copies(device: Device) -> Iterable[int]:
    return device.size - 512, device.size - 4096


class Ntfs(MappedFileSystem):
    """An NTFS file system. A key is a file reference."""

    name = "ntfs"
    root = Entry("", FILE_ROOT, FILE_ROOT)

    def __init__(self, device: Device) -> None:
        self._boot = boot = layout.BOOT_SECTOR.read(device, 0)
        if boot.cluster_size.bit_count() != 1 or boot.record_size not in (1024, 2048, 4096):
            raise Malformed("its boot sector has an invalid cluster size or MFT record size")
        self.size = boot.bytes_per_sector * boot.number_of_sectors & -boot.cluster_size
        self._mft = Mft(device, boot)
        self._indexed_names = lru_cache(1)(self._read_indexed_names)

    @cached_property
    def _scan(self) -> Scan:
        return scan_mft(self._mft)

    def node(self, key: int) -> Node:
        if key == _ORPHANS_KEY:
            return Node(stat.S_IFDIR | 0o755, NO_TIMES, folder=key)
        if not (file := self._mft.file(key & MFT_REF_MASK)).answers_to(key):
            raise Malformed(f"MFT record {key & MFT_REF_MASK} is free or belongs to another file")
        return node_of(self._mft, file)

    def entries(self, folder: int) -> Iterator[Entry]:
        if folder == _ORPHANS_KEY:
            return
        listed = {folder}
        try:
            for reference, _, name in read_index(self._mft, folder):
                number = reference & MFT_REF_MASK
                if name is not None and (number != folder or name != "."):
                    listed.add(number)
                    yield Entry(name, number, reference, number < FILE_FIRST_USER)
        except Unproven:  # each record names its folder too
            numbers, parents, _ = self._scan.names.T
            children = set(numbers[parents & MFT_REF_MASK == folder].tolist())
            yield from self._named_by_records(children - listed, folder, is_in_use=True)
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
        with suppress(Unreadable):
            if (file := self._mft.salvage(entry.inode)).answers_to(entry.key):
                records, folder = file.records, entry.inode if file.is_directory else None
                allocations += attribute_allocations(self._mft, file)
        is_sized = any(not a.stream and a.role not in (Role.RECORD, Role.MAP) for a in allocations)
        if not is_sized and folder is None and parent is not None:
            allocations += self._indexed_content(entry.inode, parent)
        return Footprint([record_allocation(self._mft, records), *allocations], folder)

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
        folder_of = cache(self._folder_of)
        for number in self._scan.bases.tolist():
            if number in seen:
                continue
            with suppress(Unreadable):
                if (file := self._mft.salvage(number)).attributes:
                    parent, name = next(file.names(), (None, ""))
                    entry = Entry(name, number, number, number < FILE_FIRST_USER)
                    folder = None if parent is None else folder_of(parent)
                    is_reserved = number < _RESERVED_RECORDS and not name
                    yield Unlisted(entry, not file.is_in_use, folder, is_reserved)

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
