"""What FAT and exFAT volumes do alike. Inode numbers, the files `$MBR`, `$FAT1` and `$FAT2`, and
the places of deleted files are those that The Sleuth Kit gives."""

import stat
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Set
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from gffs.intervals import END, Intervals
from gffs.volumes.device import Device, Extent, locate
from gffs.volumes.errors import Malformed, Unreadable
from gffs.volumes.filesystems.fat.clusters import ClusterTable
from gffs.volumes.filesystems.fat.directory import SECTOR, SLOT, Slots, read_slots
from gffs.volumes.footprints import Allocation, Footprint, MappedFileSystem, Role
from gffs.volumes.interface import NO_TIMES, Entry, Node, Stream, Structure, Times, Unlisted

DELETED_KEY, DELETED_FOLDER = 1, 1 << 32
POSITION = (1 << 64) - SLOT
LABEL_SUFFIX = " (Volume Label Entry)"
_FIRST_INODE = 3
_FOLDER_SIZE_SHIFT = 33
_LARGEST_FOLDER = 256 << 20
_SEARCH_STEP = 1 << 20


class Record(NamedTuple):
    """What the directory entries of a file say of its clusters."""

    role: Role
    first_cluster: int
    size: int
    is_contiguous: bool = False
    valid_size: int = END


class Geometry(NamedTuple):
    """Byte positions and sizes that the boot sector gives, beyond those of the FAT in use."""

    boot_size: int
    fats: range
    """Where each FAT starts."""
    data_start: int
    """Where the directory entry of the first inode lies."""
    volume_size: int
    root_cluster: int


class FatVolume(MappedFileSystem):
    """A key has the `POSITION` of the file's directory entry, and may have `DELETED_KEY`. A
    folder's number has its first cluster, `DELETED_FOLDER`, and its size if it has no chain."""

    root = Entry("", 2, 0)

    def __init__(self, device: Device, table: ClusterTable, geometry: Geometry) -> None:
        self._device, self._table, self._geometry = device, table, geometry
        self.size = table.heap + table.count * table.cluster_size
        self._root = Record(Role.DIRECTORY, geometry.root_cluster, 0)
        self._virtual = {-1: ("$MBR", 0, SECTOR)}
        for number, at in enumerate(geometry.fats[:2], 1):
            self._virtual[-1 - number] = f"$FAT{number}", at, geometry.fats.step
        self._damaged_folders: dict[int, int] = {}
        """The inode of each folder in whose footprint a sector was unproven."""

    @abstractmethod
    def _record(self, key: int) -> Record: ...

    @abstractmethod
    def _times(self, key: int) -> Times: ...

    @abstractmethod
    def _names(self, folder: int, deleted: bool, partial: bool = False) -> Iterator[Entry]:
        """With `partial`, also the files whose name may have lost a part, without that name."""

    @abstractmethod
    def _carve(self, start: int, data: bytes) -> Iterator[Entry]:
        """The files whose directory entries lie in this piece of free space."""

    def _free_clusters(self) -> Intervals:
        return self._table.free_clusters()

    def _inode(self, at: int) -> int:
        return _FIRST_INODE + (at - self._geometry.data_start) // SLOT

    def node(self, key: int) -> Node:
        if key in self._virtual:
            _, at, size = self._virtual[key]
            return Node(stat.S_IFREG | 0o644, NO_TIMES, Stream(size, lambda: [(0, at, size)]))
        record, times = (self._record(key), self._times(key)) if key else (self._root, NO_TIMES)
        if record.role is Role.DIRECTORY:
            return Node(stat.S_IFDIR | 0o755, times, folder=_folder_number(record, key))

        def extents() -> list[Extent]:
            stored, valid = list(self._extents(record, key)), record.valid_size
            return stored if valid >= record.size else locate(stored, 0, valid)

        return Node(stat.S_IFREG | 0o644, times, Stream(record.size, extents))

    def _extents(self, record: Record, key: int) -> Iterable[Extent]:
        if record.is_contiguous or key & DELETED_KEY:
            return self._table.contiguous(record.first_cluster, record.size)
        return self._table.chain(record.first_cluster, record.size)

    def _folder_extents(self, folder: int) -> Iterator[Extent]:
        first, size = folder % DELETED_FOLDER, folder >> _FOLDER_SIZE_SHIFT
        start, heap = self._geometry.data_start, self._table.heap
        if size:
            yield from self._table.contiguous(first, size)
        elif first:
            for offset, at, length in self._table.chain(first):
                if offset > _LARGEST_FOLDER:
                    raise Malformed(f"the directory at cluster {first:,} is larger than 256 MiB")
                yield offset, at, length
        elif not self._geometry.root_cluster:  # the root directory of FAT12 and FAT16
            yield 0, start, heap - start

    def _slots(self, folder: int) -> Slots:
        return read_slots(self._device, self._folder_extents(folder))

    def entries(self, folder: int) -> Iterator[Entry]:
        if folder == self._geometry.root_cluster:
            first = self._inode(min(self._geometry.volume_size, self._device.size))
            for inode, (key, (name, _, _)) in enumerate(self._virtual.items(), first):
                yield Entry(name, inode, key, internal=True)
        yield from self._names(folder, deleted=False)

    def deleted(self, folder: int) -> Iterator[Entry]:
        return self._names(folder, deleted=True)

    def structures(self) -> Iterator[Structure]:
        table = self._table
        _, end = table.entries_of(table.heap, self.size - table.heap)
        yield Structure("boot sector", Intervals([0], [self._geometry.boot_size]))
        yield Structure("file allocation table", Intervals([table.start], [end]))
        reserved = Intervals([0], [self._geometry.data_start])
        yield Structure("reserved sectors", reserved, is_vital=False)

    @cached_property
    def _free(self) -> Intervals:
        with suppress(Unreadable):
            return self._free_clusters()
        return Intervals()

    def free(self, among: Intervals) -> Intervals:
        return self._free & among

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        if (key := entry.key) in self._virtual:
            _, at, size = self._virtual[key]
            return Footprint([Allocation(Role.SYSTEM, [(0, at, size)], size)])
        record, folder = self._record(key) if key else self._root, None
        if record.role is Role.DIRECTORY:
            folder = _folder_number(record, key)
        extents: list[Extent] = []
        places = [(key & POSITION, (key & POSITION) + SLOT)] if key else []
        try:
            if key & DELETED_KEY:
                extents = self._guess_extents(record)
            elif folder is None:
                extents += self._extents(record, key)
            else:
                extents += self._folder_extents(folder)
        except Unreadable:
            pass  # the rest of its space is left without an owner, and that is reported
        if record.first_cluster and not (key & DELETED_KEY or record.is_contiguous):
            places += [self._table.entries_of(at, length) for _, at, length in extents]
        size = record.size
        if folder is not None:
            size = size or sum(length for _, _, length in extents)
            if key & DELETED_KEY and not (extents and extents[0][1] in self._free):
                folder = None  # its cluster belongs to another file by now
            elif any(self._device.is_lost(at, at + length) for _, at, length in extents):
                self._damaged_folders[folder] = entry.inode
        allocations = Allocation(record.role, extents, size), Allocation.describing(places)
        return Footprint(allocations, folder)

    def _guess_extents(self, record: Record) -> list[Extent]:
        """For a deleted file: the free clusters from its first on, or else only that one."""
        start, cluster = self._table.place(record.first_cluster), self._table.cluster_size
        if start not in self._free:
            return [(0, start, cluster)]
        (starts, stops), size = self._free.bounds, record.size + -record.size % cluster
        extents, offset = [], 0
        for number in range(bisect_right(stops, start), len(stops)):
            at = max(starts[number], start)
            extents.append((offset, at, min(stops[number] - at, size - offset)))
            if (offset := offset + stops[number] - at) >= size:
                return extents
        return [(0, start, cluster)]

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        """A file that is found in both ways comes last with the better name."""
        for start, stop in self._free.cut(0, self._device.size) if search_free_space else ():
            for at in range(start, stop, _SEARCH_STEP):
                data, _ = self._device.salvage(at, min(_SEARCH_STEP, stop - at) // SECTOR * SECTOR)
                for entry in self._carve(at, data):
                    if entry.inode not in seen:
                        yield Unlisted(entry, is_deleted=True)
        for folder, inode in self._damaged_folders.items():
            for deleted in False, True:
                with suppress(Unreadable):
                    for entry in self._names(folder, deleted, partial=True):
                        if entry.inode not in seen:
                            yield Unlisted(entry, bool(entry.key & DELETED_KEY), inode)


def _folder_number(record: Record, key: int) -> int:
    if key & DELETED_KEY:
        return record.first_cluster | DELETED_FOLDER | record.size << _FOLDER_SIZE_SHIFT
    return record.first_cluster | (record.size << _FOLDER_SIZE_SHIFT if record.is_contiguous else 0)
