"""The tree of a FAT or exFAT volume: the clusters of a file, and the names in a folder.

A key has the `POSITION` of the file's directory entry, and may have `DELETED_KEY`. A folder's
number has its first cluster, `DELETED_FOLDER`, and its size if it has no chain. That of a folder
without clusters has the position of its entry in place of the size.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from gffs.intervals import END, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable
from gffs.volumes.filesystems.fat.clusters import LARGEST_FOLDER, Chain, ClusterTable
from gffs.volumes.filesystems.fat.directory import SLOT, Directory, Slots
from gffs.volumes.footprints import Role
from gffs.volumes.interface import Entry
from gffs.volumes.probing import probing

DELETED_KEY, DELETED_FOLDER = 1, 1 << 32
POSITION = (1 << 64) - SLOT
_FIRST_INODE = 3
_FOLDER_SIZE_SHIFT = 33


class Record(NamedTuple):
    """What the directory entries of a file say of its clusters."""

    role: Role
    first_cluster: int
    size: int
    is_contiguous: bool = False
    """Its clusters follow each other, and the FAT says nothing of them."""
    valid_size: int = END
    is_encrypted: bool = False


class Geometry(NamedTuple):
    """Byte positions and sizes that the boot sector gives, beyond those of the FAT in use."""

    boot_size: int
    fats: range
    """Where each FAT starts."""
    data_start: int
    """Where the directory entry of the first inode lies."""
    volume_size: int
    root_cluster: int


class FolderTree(ABC):
    def __init__(self, device: Device, table: ClusterTable, geometry: Geometry) -> None:
        self._device, self._table, self._geometry = device, table, geometry
        self._root = Record(Role.DIRECTORY, geometry.root_cluster, 0)

    @abstractmethod
    def _record(self, key: int) -> Record: ...

    @abstractmethod
    def _names(self, slots: Slots, folder: int, deleted: bool, partial: bool) -> Iterator[Entry]:
        """With `partial`, also the files whose name may have lost a part, without that name."""

    @abstractmethod
    def _is_intact(self, key: int) -> bool:
        """Whether its directory entries pass every check. Stray bytes do not."""

    @abstractmethod
    def _file_chain(self, record: Record, key: int) -> Chain:
        """For a file that has a size and is not marked as contiguous."""

    @abstractmethod
    def _free_clusters(self) -> Intervals: ...

    @cached_property
    def _free(self) -> Intervals:
        with suppress(Unreadable):
            return self._free_clusters()
        return Intervals()

    def _inode(self, at: int) -> int:
        return _FIRST_INODE + (at - self._geometry.data_start) // SLOT

    def _chain(self, record: Record, key: int) -> Chain:
        if record.role is Role.DIRECTORY:
            return self._folder_chain(self._folder_number(record, key))
        if not record.size:
            return Chain([])
        if record.is_contiguous:
            return self._table.contiguous(record.first_cluster, record.size)
        return self._file_chain(record, key)

    def _folder_number(self, record: Record, key: int) -> int:
        first, size = record.first_cluster, record.size
        if key and (not first or (record.is_contiguous and not size)):
            return number_without_clusters(key)
        if key & DELETED_KEY:
            has_chain = not record.is_contiguous and size > self._table.cluster_size
            return first | DELETED_FOLDER | (0 if has_chain else size << _FOLDER_SIZE_SHIFT)
        return first | (size << _FOLDER_SIZE_SHIFT if record.is_contiguous else 0)

    def _folder_chain(self, folder: int) -> Chain:
        first, size = folder % DELETED_FOLDER, folder >> _FOLDER_SIZE_SHIFT
        if folder == self._geometry.root_cluster == 0:  # the root directory of FAT12 and FAT16
            start = self._geometry.data_start
            return Chain([(0, start, self._table.heap - start)])
        if not first:
            return Chain([])
        if size > LARGEST_FOLDER:
            return Chain([], Malformed("its size is over the 256 MiB of a directory"))
        chain = self._table.contiguous(first, size) if size else self._table.chain(first)
        if not folder & DELETED_FOLDER:
            return chain
        extents = [
            (offset + start - at, start, stop - start)
            for offset, at, length in chain.extents
            for start, stop in self._free.within(at, at + length)
        ]
        return Chain(extents)

    def _directory(self, folder: int) -> Directory:
        return Directory(self._device, self._folder_chain(folder))

    def _listing(self, folder: int, deleted: bool, partial: bool = False) -> Iterator[Entry]:
        """All names, also those that an end mark in the wrong place hides from a driver."""
        if folder & DELETED_FOLDER and not deleted:
            return
        directory, problem = self._directory(folder), None
        try:
            yield from self._names(directory.before_end(), folder, deleted, partial)
        except Unreadable as error:
            problem = error
        if not folder & DELETED_FOLDER and (hidden := self._behind_end(directory, folder)):
            if deleted:
                yield from self._names(directory.after_end(), folder, deleted, partial=False)
            else:
                yield from hidden
                what = "a blank sector" if directory.ends_with_blank_sector else "an end mark"
                where = f"at byte {directory.end_mark:,} of the volume"
                problem = Malformed(f"it has {what} {where}, and files in use after that")
        directory.require_whole()
        if problem:
            raise problem

    def _behind_end(self, directory: Directory, folder: int) -> list[Entry]:
        """The files in use whose entries lie behind the end mark.

        Drivers may leave old entries there. The clusters of those are free, or are another file's.
        An empty file has none to judge it by, so it goes with its neighbours.
        """
        found, has_used, has_stale = [], False, False
        with suppress(Unreadable):
            for entry in self._names(directory.after_end(), folder, deleted=False, partial=True):
                if entry.internal or not self._is_intact(entry.key):
                    continue
                chain = self._chain(self._record(entry.key), entry.key)
                if not chain.is_exact or any(map(self._is_free_or_owned, chain.places)):
                    has_stale = True
                else:
                    has_used |= bool(chain.extents)
                    found.append(noted(entry, "its entry lies behind the end mark of its folder"))
        return found if has_used or (directory.ends_with_blank_sector and not has_stale) else []

    def _is_free_or_owned(self, place: tuple[int, int]) -> bool:
        with probing():
            return self._free.touches(*place) or self._owned_before_ends.touches(*place)

    @cached_property
    def _owned_before_ends(self) -> Intervals:
        return self._owned(
            lambda folder: self._names(self._directory(folder).before_end(), folder, False, True)
        )

    def _owned(self, names: Callable[[int], Iterable[Entry]]) -> Intervals:
        chains = (self._chain(record, key) for key, record in self._walk(names))
        return Intervals.of(place for chain in chains for place in chain.places)

    def _walk(self, names: Callable[[int], Iterable[Entry]]) -> Iterator[tuple[int, Record]]:
        """The key and the record of the root, and of all that `names` leads to from there."""
        yield 0, self._root
        waiting = [self._geometry.root_cluster]
        entered = set(waiting)
        while waiting:
            with suppress(Unreadable):
                for entry in names(waiting.pop()):
                    yield entry.key, (record := self._record(entry.key))
                    if record.role is not Role.DIRECTORY:
                        continue
                    if (folder := self._folder_number(record, entry.key)) not in entered:
                        entered.add(folder)
                        waiting.append(folder)


def number_without_clusters(key: int) -> int:
    return (key & POSITION) << _FOLDER_SIZE_SHIFT | (DELETED_FOLDER if key & DELETED_KEY else 0)


def noted(entry: Entry, note: str) -> Entry:
    return entry._replace(note=f"{entry.note}; {note}" if entry.note else note)
