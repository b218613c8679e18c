"""What FAT and exFAT volumes do alike. Inode numbers, the files `$MBR`, `$FAT1` and `$FAT2`, and
the places of deleted files are those that The Sleuth Kit gives."""

import stat
from abc import abstractmethod
from collections.abc import Iterator, Set
from contextlib import suppress
from functools import cached_property

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable, Unsupported, chain_deferring_errors
from gffs.volumes.extents import Extent, locate
from gffs.volumes.filesystems.fat.clusters import Chain, ClusterTable
from gffs.volumes.filesystems.fat.deleted import Claim, Claims, around_used_clusters
from gffs.volumes.filesystems.fat.directory import SECTOR, SLOT, Directory
from gffs.volumes.filesystems.fat.folders import (
    DELETED_KEY,
    POSITION,
    FolderTree,
    Geometry,
    Record,
    noted,
    number_without_clusters,
)
from gffs.volumes.filesystems.fat.timestamps import Timestamps
from gffs.volumes.footprints import Allocation, Footprint, MappedFileSystem, Role
from gffs.volumes.interface import NO_TIMES, Caveat, Entry, Node, Stream, Structure, Unlisted

LABEL_SUFFIX = " (Volume Label Entry)"
DIRTY = Caveat("its volume was not cleanly unmounted", is_gap=False, concerns_files=True)
BACKUP_BOOT_SECTOR = Caveat(
    "its volume has an invalid boot sector, and was read by the backup",
    is_gap=False,
    concerns_files=True,
)
_SEARCH_STEP = 1 << 20


class FatVolume(FolderTree, MappedFileSystem):
    root = Entry("", 2, 0)
    _keeps_deleted_chains: bool

    def __init__(self, device: Device, table: ClusterTable, geometry: Geometry) -> None:
        super().__init__(device, table, geometry)
        self.size = table.heap + table.count * table.cluster_size
        self._virtual = {-1: ("$MBR", 0, SECTOR)}
        for number, at in enumerate(geometry.fats[:2], 1):
            self._virtual[-1 - number] = f"$FAT{number}", at, geometry.fats.step
        self._damaged_folders: dict[int, int] = {}
        """The inode of each folder in whose footprint a sector was unproven."""
        self._bytes_in_footprints = 0

    @abstractmethod
    def _timestamps(self, key: int) -> Timestamps: ...

    @abstractmethod
    def _carve(self, start: int, data: bytes) -> Iterator[Entry]:
        """The files whose directory entries lie in this piece of free space."""

    @abstractmethod
    def _starts_like_folder(self, at: int) -> bool: ...

    @abstractmethod
    def _knows_all_free_space(self) -> bool: ...

    def _own_entry(self, at: int) -> Entry | None:
        """The entry by which the folder that starts at this position names itself."""
        return None

    def _has_other_parent(self, record: Record, key: int) -> bool:
        return False

    def _check_deleted_start(self, record: Record) -> None:
        """Raises if deleting the file may have changed the number of its first cluster."""

    def node(self, key: int) -> Node:
        if key in self._virtual:
            _, at, size = self._virtual[key]
            return Node(stat.S_IFREG | 0o644, NO_TIMES, Stream(size, lambda: [(0, at, size)]))
        if not key:
            return Node(stat.S_IFDIR | 0o755, NO_TIMES, folder=self._geometry.root_cluster)
        record, (times, local, notes) = self._record(key), self._timestamps(key).decoded()
        if record.role is Role.DIRECTORY:
            folder = self._folder_number(record, key)
            if key & DELETED_KEY and not self._still_has_its_names(record, key):
                folder = number_without_clusters(key)
                notes.append("its cluster may have been reused, so its names are not given")
            elif self._has_other_parent(record, key):
                notes.append("its .. entry names another folder than the one that lists it")
            return Node(stat.S_IFDIR | 0o755, times, folder=folder, local_times=local, notes=notes)
        chain = self._chain(record, key)
        notes += self._content_notes(record, key, chain)
        content = self._stream(record, key, chain)
        return Node(stat.S_IFREG | 0o644, times, content, local_times=local, notes=notes)

    def _content_notes(self, record: Record, key: int, chain: Chain) -> Iterator[str]:
        if chain.is_overlong:
            yield "its cluster chain is longer than its size needs"
        if chain.is_from_mirror:
            yield "its cluster chain is that of the second FAT, since the first does not fit it"
        if record.valid_size < record.size:
            yield f"only its first {record.valid_size:,} bytes were written, and the rest is zeros"
        if key & DELETED_KEY and record.size and not self._keeps_deleted_chains:
            yield "its place is a guess: contiguous clusters from the one that its entry names"

    def _stream(self, record: Record, key: int, chain: Chain) -> Stream:
        def extents() -> list[Extent]:
            if record.is_encrypted:
                raise Unsupported("it is encrypted with EFS")
            found = self._chain(record, key) if chain.problem else chain  # quarantine may end
            if found.problem:
                raise found.problem
            if key & DELETED_KEY and found.extents:
                self._check_deleted_start(record)
                if self._claims.contest(self._claim(record, key)):
                    raise Malformed("it is deleted, and another deleted file claims its space too")
            valid = record.valid_size
            return found.extents if valid >= record.size else locate(found.extents, 0, valid)

        return Stream(record.size, extents)

    def _still_has_its_names(self, record: Record, key: int) -> bool:
        """For a deleted folder."""
        if not record.first_cluster:
            return True
        return (
            self._table.has(record.first_cluster)
            and self._table.place(record.first_cluster) in self._free
            and not self._has_other_parent(record, key)
            and not self._claims.contest(self._claim(record, key))
        )

    def _claim(self, record: Record, key: int) -> Claim:
        (_, modified, _, created), _, _ = self._timestamps(key).decoded()
        times = modified or 0, max(modified or 0, created or 0)
        kind = record.role is Role.DIRECTORY, not self._keeps_deleted_chains
        return Claim(self._chain(record, key).places, record.size, *times, *kind)

    @cached_property
    def _claims(self) -> Claims:
        def names(folder: int) -> Iterator[Entry]:
            return chain_deferring_errors(self._listing(folder, each) for each in (False, True))

        return Claims(
            self._claim(record, key)
            for key, record in self._walk(names)
            if key & DELETED_KEY
            and not (record.role is Role.DIRECTORY and self._has_other_parent(record, key))
        )

    def entries(self, folder: int) -> Iterator[Entry]:
        if folder == self._geometry.root_cluster:
            first = self._inode(min(self._geometry.volume_size, self._device.size))
            for inode, (key, (name, _, _)) in enumerate(self._virtual.items(), first):
                yield Entry(name, inode, key, internal=True)
        yield from self._listing(folder, deleted=False)

    def deleted(self, folder: int) -> Iterator[Entry]:
        return self._listing(folder, deleted=True)

    def structures(self) -> Iterator[Structure]:
        table = self._table
        _, end = table.entries_of(table.heap, self.size - table.heap)
        yield Structure("boot sector", Intervals([0], [self._geometry.boot_size]))
        yield Structure("file allocation table", Intervals([table.start], [end]))
        reserved = Intervals([0], [self._geometry.data_start])
        yield Structure("reserved sectors", reserved, is_vital=False)
        if self._bad:
            yield Structure("bad clusters", self._bad, is_vital=False)

    @cached_property
    def _bad(self) -> Intervals:
        with suppress(Unreadable):
            return self._table.bad_clusters() - self._free
        return Intervals()

    def free(self, among: Intervals) -> Intervals:
        return self._free & among

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        if (key := entry.key) in self._virtual:
            _, at, size = self._virtual[key]
            return Footprint([Allocation(Role.SYSTEM, [(0, at, size)], size)])
        record = self._record(key) if key else self._root
        folder = self._folder_number(record, key) if record.role is Role.DIRECTORY else None
        places = [(key & POSITION, (key & POSITION) + SLOT)] if key else []
        if key & DELETED_KEY:
            extents = self._deleted_extents(record, key)
        else:  # what a broken chain does not reach is left without an owner, and that is reported
            extents = self._chain(record, key).extents
            self._bytes_in_footprints += sum(length for _, _, length in extents)
            if record.first_cluster and not record.is_contiguous:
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

    def _deleted_extents(self, record: Record, key: int) -> list[Extent]:
        table = self._table
        if not table.has(record.first_cluster):
            return []
        if self._keeps_deleted_chains and record.size and not record.is_contiguous:
            chain = table.chain(record.first_cluster, record.size)
            if chain.is_exact and not Intervals.of(chain.places) - self._free:
                return chain.extents
        start = table.place(record.first_cluster)
        return around_used_clusters(self._free, start, record.size, table.cluster_size)

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        """A file that is found in both ways comes last with the better name."""
        for start, stop in self._free.cut(0, self._device.size) if search_free_space else ():
            for at in range(start, stop, _SEARCH_STEP):
                data, _ = self._device.salvage(at, min(_SEARCH_STEP, stop - at) // SECTOR * SECTOR)
                for entry in self._carve(at, data):
                    if entry.inode not in seen:
                        yield Unlisted(entry, is_deleted=True)
        for folder, inode in list(self._damaged_folders.items()):
            for deleted in False, True:
                with suppress(Unreadable):
                    for entry in self._listing(folder, deleted, partial=True):
                        if entry.inode not in seen:
                            yield Unlisted(entry, bool(entry.key & DELETED_KEY), inode)
        for entry in self._in_lost_clusters():
            if entry.inode not in seen:
                yield Unlisted(entry, is_deleted=False)

    def _in_lost_clusters(self) -> Iterator[Entry]:
        """The files in use whose entries lie in allocated clusters that no folder leads to.

        Quarantine hides the owners of clusters, so then none counts as lost.
        """
        table, walked = self._table, self._bytes_in_footprints
        self._bytes_in_footprints = 0
        used = Intervals([self._geometry.data_start], [self.size]) - self._free - self._bad
        if walked >= used.total or self._damaged_folders or not self._knows_all_free_space():
            return
        lost = used - self._owned(lambda folder: self._listing(folder, False, partial=True))
        nameless = []
        for start, stop in lost.cut(table.heap, self._device.size - table.cluster_size + 1):
            for at in range(start, stop, table.cluster_size):
                if own := self._own_entry(at):
                    nameless.append(own)
                elif self._starts_like_folder(at):
                    yield from self._in_lost_cluster(at, lost)
        yield from nameless  # last, since one of the others may give such a folder its name

    def _in_lost_cluster(self, at: int, lost: Intervals) -> Iterator[Entry]:
        cluster = self._table.cluster_at(at)
        slots = Directory(self._device, self._table.contiguous(cluster, 1)).before_end()
        with suppress(Unreadable):
            for entry in self._names(slots, cluster, deleted=False, partial=True):
                if not entry.internal and self._is_intact(entry.key):
                    chain = self._chain(self._record(entry.key), entry.key)
                    if chain.is_exact and not Intervals.of(chain.places) - lost:
                        yield noted(entry, "its entry lies in a cluster that no folder leads to")
