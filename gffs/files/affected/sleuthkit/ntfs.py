"""NTFS."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Set

import pytsk3

from gffs.intervals import Interval, Intervals
from gffs.volumes.affected.region import Region
from gffs.volumes.affected.sleuthkit import mft
from gffs.volumes.affected.sleuthkit.base import (
    Entry,
    FileSystem,
    Role,
    Stream,
    Structure,
    name_text,
)
from gffs.volumes.filesystems.ntfs_records import listed_records

_MFT, _ATTRIBUTE_NAMES, _BITMAP, _UP_CASE = 0, 4, 6, 10
_VITAL_FILES = {_MFT, _ATTRIBUTE_NAMES, _BITMAP, _UP_CASE}
_SYSTEM_FILES = 16
_RESERVED = 24
_MIRRORED = 4
_CHUNK = 4096
_INDEX_ROOT = pytsk3.TSK_FS_ATTR_TYPE_NTFS_IDXROOT
_INDEX = pytsk3.TSK_FS_ATTR_TYPE_NTFS_IDXALLOC
_MAPS = {
    mft.ATTRIBUTE_LIST,
    pytsk3.TSK_FS_ATTR_TYPE_NTFS_BITMAP,
    pytsk3.TSK_FS_ATTR_TYPE_NTFS_REPARSE,
}
_FILE_INDEX = b"$I30"
_COMPRESSED_CLUSTERS = 16


class Ntfs(FileSystem):
    """An NTFS file system."""

    family = "NTFS"
    name = "ntfs"
    tsk_type = pytsk3.TSK_FS_TYPE_NTFS_DETECT
    header = 0, 512
    owns_first_sector = True

    @classmethod
    def matches(cls, region: Region, at: int) -> bool:
        magic, sector, sectors = region.unpack("<3x8sH27xQ", at)
        return bool(magic == b"NTFS    " and at in (0, sector * sectors))

    @classmethod
    def spare_headers(cls, region: Region) -> Iterable[int]:
        return region.size - 512, region.size - 4096

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        sector, sectors, first, mirror, record = region.unpack("<11xH27x3Qb", 0)
        (cluster,) = region.unpack("B", 13)
        cluster = sector * (cluster if cluster <= 128 else 1 << 256 - cluster)
        self._record_size: int = record * cluster if record > 0 else 1 << -record
        # The mirror has the first four records, without which nothing else can be found.
        mirrored = first * cluster, first * cluster + _MIRRORED * self._record_size
        region.fill_quarantine(*mirrored, mirror * cluster)
        self.open_tsk()
        self.size = sector * sectors // cluster * cluster
        self._table = self.main_stream(_MFT)
        self._offsets = [offset for offset, _, _ in self._table.extents]
        self._sizes: tuple[int, dict[int, tuple[int, int]]] = -1, {}
        table = Intervals.of(self._table.places(0, self._table.size))
        self.structures = [
            Structure("boot sector", Intervals.of([self.header])),
            Structure("master file table", table),
            Structure(
                "spare boot sector", Intervals([self.size], [sector * (sectors + 1)]), vital=False
            ),
        ]
        self.records_lost = bool(table & region.quarantined)
        touched = self._touched_records()
        if self.records_lost:
            for inode in touched.numbers():
                if inode >= _MIRRORED and (head := self._record(inode)):
                    self._patch_torn_record(inode, head)
            self.open_tsk()
        self._extensions = self._extensions_among(touched)
        self.special = touched | Intervals.of((base, base + 1) for base in self._extensions)

    def _places(self, inode: int, start: int = 0, stop: int | None = None) -> list[Interval]:
        """Where a record, or a part of it, lies."""
        size = self._record_size
        at = inode * size
        low, high = bisect_right(self._offsets, at) - 1, bisect_right(self._offsets, at + size)
        near = Stream(Role.VITAL, self._table.extents[max(low, 0) : high])
        return near.places(at + start, at + (size if stop is None else stop))

    def _record(self, inode: int) -> mft.Record | None:
        raw = b"".join(self.region.read(a, b - a) for a, b in self._places(inode))
        return mft.Record.parse(raw) if len(raw) == self._record_size else None

    def _touched_records(self) -> Intervals:
        touched = Intervals.of(
            (start - at + offset, stop - at + offset)
            for offset, at, length in self._table.extents
            for start, stop in self.region.damage.within(at, at + length)
        ).cut(0, self._table.size)
        return touched.units(self._record_size)

    def _extensions_among(self, records: Intervals) -> dict[int, set[int]]:
        """Asks each file with an attribute list: a lost extension no longer names its file."""
        found = {}
        for first, data in self._table_in_chunks() if records else ():
            for inode in mft.with_attribute_list(data, self._record_size, first):
                listed = listed_records(self._attribute(inode, mft.ATTRIBUTE_LIST))
                if touched := {number for number in listed - {inode} if number in records}:
                    found[inode] = touched
        return found

    def _table_in_chunks(self) -> Iterator[tuple[int, bytes]]:
        step = _CHUNK * self._record_size
        size = min(self._table.size, self.region.size)
        for at in range(0, size, step):
            places = self._table.places(at, min(at + step, size))
            yield at // self._record_size, b"".join(self.region.read(a, b - a) for a, b in places)

    def _attribute(self, inode: int, kind: int, name: bytes | None = None) -> bytes:
        """Empty if it cannot be had."""
        try:
            entry = self.tsk.open_meta(inode)
            for info in [attribute.info for attribute in entry]:
                if info.type == kind and (info.name or None) == name and info.size:
                    size = min(info.size, self.region.size)
                    return bytes(entry.read_random(0, size, info.type, info.id))
        except (OSError, RuntimeError):
            pass
        return b""

    def _patch_torn_record(self, inode: int, record: mft.Record) -> None:
        """Lets The Sleuth Kit read the proven start of a record whose end is lost."""
        for end in range(mft.STRIDE, self._record_size + 1, mft.STRIDE):
            if self._is_lost(inode, end - 2, end):
                self.region.patch(self._places(inode, end - 2, end)[0][0], record.check)
        for each in record.attributes():
            if each.value is None and self._is_lost(inode, each.start, each.stop):
                # Half a list of runs would point at the clusters of other files.
                self.region.patch(self._places(inode, each.start)[0][0], mft.END_MARK)
                return

    def _is_lost(self, inode: int, start: int, stop: int) -> bool:
        return any(self.region.quarantined.touches(*p) for p in self._places(inode, start, stop))

    def free(self) -> Intervals:
        bitmap = self.main_stream(_BITMAP)
        return self.free_in_bitmap(bitmap, 0, self.block, self.size // self.block, "little")

    def interpret(self, stream: Stream, inode: int, entry: Entry, attribute: Entry) -> bool:
        kind, name = int(attribute.type), attribute.name
        if kind == _INDEX and name == _FILE_INDEX:
            stream.role = Role.DIRECTORY
        elif kind in (mft.DATA, _INDEX):
            stream.name = name_text(name) if name else None
            if inode < _SYSTEM_FILES or kind == _INDEX:
                # The table is a structure too, and has its own reason.
                stream.role = Role.VITAL if inode in _VITAL_FILES - {_MFT} else Role.SYSTEM
            if attribute.flags & pytsk3.TSK_FS_ATTR_COMP:
                stream.unit = _COMPRESSED_CLUSTERS * self.block
        else:
            stream.role = Role.MAP if kind in _MAPS else Role.RECORD
        return bool(stream.extents) or kind == mft.DATA

    def streams(self, inode: int, entry: Entry | None, parent: int | None) -> list[Stream]:
        streams = super().streams(inode, entry, parent)
        if inode not in self.special:
            return streams
        for number in (inode, *self._extensions.get(inode, ())):
            streams.append(Stream.describing(self._places(number)))
            if record := self._record(number):
                streams += self._resident(number, record)
        known = any(s.name is None and s.role not in (Role.RECORD, Role.MAP) for s in streams)
        if not known and parent is not None:
            allocated, size = self._indexed_sizes(parent).get(inode, (0, 0))
            is_resident = size < self._record_size and allocated == -(-size // 8) * 8
            streams.append(Stream(Role.CONTENT, [], size, lost=is_resident))
        return streams

    def _resident(self, inode: int, record: mft.Record) -> Iterator[Stream]:
        for each in record.attributes():
            if each.kind == mft.DATA and each.value:
                stream = Stream(Role.CONTENT, [], len(each.value), each.name)
                offset = 0
                for start, stop in self._places(inode, each.value.start, each.value.stop):
                    stream.extents.append((offset, start, stop - start))
                    offset += stop - start
                yield stream

    def _indexed_sizes(self, directory: int) -> dict[int, tuple[int, int]]:
        if self._sizes[0] != directory:
            parts = (
                self._attribute(directory, kind, _FILE_INDEX) for kind in (_INDEX_ROOT, _INDEX)
            )
            self._sizes = directory, mft.indexed_sizes(*parts)
        return self._sizes[1]

    def inodes_outside(self, seen: Set[int]) -> Iterator[int]:
        for inode in range(min(self._table.size, self.region.size) // self._record_size):
            record = None if inode in seen else self._record(inode)
            if record and record.base is None and any(record.attributes()):
                yield inode

    def is_reserved(self, inode: int) -> bool:
        return inode < _RESERVED and self.link(inode) == super().link(inode)

    def link(self, inode: int) -> tuple[int | None, bytes]:
        record = self._record(inode)
        link = record.link() if record else None
        if link is None:
            return super().link(inode)
        parent, sequence, name = link
        # Deleting a directory raises its sequence number, and so does using its record again.
        above = self._record(parent)
        is_same = above is None or above.sequence == sequence + (not above.in_use)
        return parent if is_same else None, name.encode()
