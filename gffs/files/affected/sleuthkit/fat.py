"""FAT12, FAT16, FAT32 and exFAT."""

import struct
from collections.abc import Iterable

import numpy as np
import pytsk3

from gffs.codes.code import Mask
from gffs.intervals import Intervals
from gffs.volumes.affected.region import Region
from gffs.volumes.affected.sleuthkit.base import Entry, FileSystem, Role, Stream, Structure

_SECTOR_SIZES = (512, 1024, 2048, 4096)
_WIDTHS = {pytsk3.TSK_FS_TYPE_FAT12: 12, pytsk3.TSK_FS_TYPE_FAT16: 16}
_ENTRY = 32
_FIRST_INODE = 3
_FIRST_CLUSTER = 2
_BITMAP, _UP_CASE, _STREAM = 0x81, 0x82, 0xC0
_NO_CHAIN = 2


class _FatFamily(FileSystem):
    """A FAT or exFAT file system. An inode is the number of a directory entry."""

    header = 0, 512
    owns_first_sector = True

    _table: int
    _width: int
    """Bits for each cluster in the table."""
    _heap: int
    _cluster: int
    _clusters: int
    _entries: int
    """Where the directory entry of the first inode would lie."""

    def _lay_out(self, boot: int, tables: int, table_size: int) -> None:
        region, table = self.region, self._table
        used = table, table + -(-(self._clusters + _FIRST_CLUSTER) * self._width // 8)
        self.structures = [
            Structure("boot sector", Intervals([0], [boot])),
            Structure("file allocation table", Intervals.of([used])),
            Structure("reserved sectors", Intervals([0], [self._entries]), vital=False),
        ]
        region.fill_quarantine(*used, table + table_size if tables > 1 else None)
        self.open_tsk()
        self.size = self._heap + self._clusters * self._cluster
        links = region.damage.cut(*used).scaled(8, -8 * table).units(self._width)
        self._unlinked = links.scaled(self._cluster, self._cluster_start(0)).cut(
            self._heap, self.size
        )
        entries = region.damage.cut(self._entries, self.size)
        self.special = entries.units(_ENTRY, self._entries).scaled(1, _FIRST_INODE)

    def _cluster_start(self, number: int) -> int:
        return self._heap + (number - _FIRST_CLUSTER) * self._cluster

    def _entry_start(self, inode: int) -> int:
        return self._entries + (inode - _FIRST_INODE) * _ENTRY

    def _is_chained(self, inode: int) -> bool:
        return True

    def watched(self) -> Intervals:
        return self.region.damage | self._unlinked

    def wants_orphanage(self, free_space_damaged: bool) -> bool:
        """The search reads all free space, and orphans own nothing else."""
        return free_space_damaged

    def interpret(self, stream: Stream, inode: int, entry: Entry, attribute: Entry) -> bool:
        if entry.info.meta.type == pytsk3.TSK_FS_META_TYPE_VIRT:
            stream.role = Role.SYSTEM
        return super().interpret(stream, inode, entry, attribute)

    def streams(self, inode: int, entry: Entry | None, parent: int | None) -> list[Stream]:
        streams = super().streams(inode, entry, parent)
        places = []
        if inode in self.special:
            places.append((self._entry_start(inode), self._entry_start(inode + 1)))
        meta = entry and entry.info.meta
        if self._unlinked and meta and meta.flags & pytsk3.TSK_FS_META_FLAG_ALLOC:
            extents = [extent for stream in streams for extent in stream.extents]
            parts = [p for _, at, length in extents for p in self._unlinked.within(at, at + length)]
            if parts and self._is_chained(inode):
                clusters = Intervals.of(parts).units(self._cluster, self._cluster_start(0))
                places += clusters.scaled(self._width).units(8).scaled(1, self._table)
        return [*streams, Stream.describing(places)]


class Fat(_FatFamily):
    """A FAT12, FAT16 or FAT32 file system."""

    family = "FAT"
    tsk_type = pytsk3.TSK_FS_TYPE_FAT_DETECT

    @classmethod
    def matches(cls, region: Region, at: int) -> bool:
        sector, cluster, reserved, tables, media = region.unpack("<11xHBHB4xB", at)
        sane = sector in _SECTOR_SIZES and cluster.bit_count() == 1 and reserved and 0 < tables < 9
        # A boot loader may leave a stale parameter block in an MBR, but no table behind it.
        table = reserved * sector
        starts_right = region.read(table + 1, 1)[0] & 0x0F == 0x0F and media >= 0xF0
        return bool(sane) and (starts_right or region.quarantined.touches(table, table + 2))

    @classmethod
    def spare_headers(cls, region: Region) -> Iterable[int]:
        return (6 * size for size in _SECTOR_SIZES)

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self.open_tsk()
        sector, cluster, reserved, tables, root, short, long = region.unpack("<11xHBHBH3xH12xI", 0)
        table_size = (short or long) * sector
        self._width = _WIDTHS.get(self.tsk.info.ftype, 32)
        self.name = f"fat{self._width}"
        self._table = reserved * sector
        self._entries = self._table + tables * table_size
        self._heap = self._entries + -(-root * _ENTRY // sector) * sector
        self._cluster = cluster * sector
        self._clusters = (self.tsk.info.block_count * sector - self._heap) // self._cluster
        self._lay_out(self.header[1], tables, table_size)

    def free(self) -> Intervals:
        def in_use(first: int, count: int) -> Mask:
            start = self._table + (first + _FIRST_CLUSTER) * self._width // 8
            data = self.region.read(start, (count + 1) // 2 * self._width // 4)
            if self._width == 12:
                a, b, c = np.frombuffer(data, np.uint8).reshape(-1, 3).T
                return np.column_stack((a | b & 0x0F, b & 0xF0 | c)).ravel().astype(bool)
            links = np.frombuffer(data, f"<u{self._width // 8}").astype(np.uint32)
            return (links & 0x0FFFFFFF).astype(bool)

        return self.free_units(self._heap, self._cluster, self._clusters, in_use)


class ExFat(_FatFamily):
    """An exFAT file system."""

    family = "exFAT"
    name = "exfat"
    tsk_type = pytsk3.TSK_FS_TYPE_EXFAT
    _width = 32

    @classmethod
    def matches(cls, region: Region, at: int) -> bool:
        return region.read(at + 3, 8) == b"EXFAT   "

    @classmethod
    def spare_headers(cls, region: Region) -> Iterable[int]:
        return (12 * size for size in _SECTOR_SIZES)

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        table, length, heap, self._clusters, root, shift, more, tables = region.unpack(
            "<5I8x3B", 80
        )
        self._table = table << shift
        self._entries = self._heap = heap << shift
        self._cluster = 1 << shift + more
        self._bitmap = Stream(Role.VITAL, [])
        entries = region.read(self._cluster_start(root), min(self._cluster, 1 << 16))
        for kind, first, size in struct.iter_unpack("<B19xIQ", entries):
            if kind == _BITMAP and not self._bitmap.extents:
                start = self._cluster_start(first)
                self._bitmap.extents.append((0, start, size))
                region.fill_quarantine(start, start + size)
        self._lay_out(12 << shift, tables, length << shift)

    def free(self) -> Intervals:
        return self.free_in_bitmap(
            self._bitmap, self._heap, self._cluster, self._clusters, "little"
        )

    def interpret(self, stream: Stream, inode: int, entry: Entry, attribute: Entry) -> bool:
        if inode >= _FIRST_INODE and self._entry_head(inode)[0] in (_BITMAP, _UP_CASE):
            stream.role = Role.VITAL
        return super().interpret(stream, inode, entry, attribute)

    def _is_chained(self, inode: int) -> bool:
        kind, flags = self._entry_head(inode + 1)
        return not (kind == _STREAM and flags & _NO_CHAIN)

    def _entry_head(self, inode: int) -> bytes:
        return self.region.read(self._entry_start(inode), 2)
