"""ISO 9660, with Joliet and Rock Ridge."""

import struct
from collections.abc import Iterator

import pytsk3

from gffs.intervals import Interval, Intervals
from gffs.volumes.affected.region import Region
from gffs.volumes.affected.sleuthkit.base import FileSystem, Structure

_SECTOR = 2048
_DESCRIPTORS = 16 * _SECTOR
_MAGIC = b"CD001"
_UDF_MAGICS = (b"BEA01", b"NSR02", b"NSR03", b"TEA01")
_WITH_TREE = (1, 2)
_BOOT_RECORD = 0
_BOOTABLE = 0x88
_SEARCHED_AT_ONCE = 1 << 20
_IS_DIRECTORY = 2
_RECORD = 33
_CONTINUATION = b"CE\x1c\x01"


def _sessions(region: Region, start: int) -> Iterator[int]:
    """The places of later primary descriptors."""
    for at in range(start // _SECTOR * _SECTOR, region.size, _SEARCHED_AT_ONCE):
        data = region.read(at, _SEARCHED_AT_ONCE)
        for skip in range(0, len(data), _SECTOR):
            if data.startswith(b"\1" + _MAGIC + b"\1", skip):
                yield at + skip


class Iso9660(FileSystem):
    """An ISO 9660 file system.

    A disc has no bitmap, and several trees of which The Sleuth Kit shows one.
    So all trees are read here: what none of them points to is free.
    """

    family = "ISO 9660"
    name = "iso9660"
    tsk_type = pytsk3.TSK_FS_TYPE_ISO9660_DETECT
    header = _DESCRIPTORS, _DESCRIPTORS + _SECTOR

    @classmethod
    def matches(cls, region: Region, at: int) -> bool:
        return region.read(at + 1, 5) == _MAGIC

    @classmethod
    def readings(cls, region: Region) -> Iterator[FileSystem]:
        """A disc that was appended to has descriptors in each session, which count from the start
        of the disc. Put in the place of the first ones, they show that session."""
        yield (first := cls(region))
        for start in _sessions(region, first.size):
            view = region.part(0, region.size)
            count = 1
            while region.read(start + count * _SECTOR + 1, 5) == _MAGIC:
                count += 1
            copy, blocks = bytearray(region.read(start, count * _SECTOR)), region.size // _SECTOR
            for at in range(0, len(copy), _SECTOR):
                if copy[at] in _WITH_TREE:  # some writers give the size of the session alone
                    copy[at + 80 : at + 88] = blocks.to_bytes(4, "little") + blocks.to_bytes(4)
            view.patch(_DESCRIPTORS, bytes(copy) + bytes(_SECTOR))
            session = cls(view)
            descriptors = Intervals([start], [start + count * _SECTOR])
            session.structures.append(Structure("volume descriptors", descriptors))
            yield session

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self.open_tsk()
        if self.tsk.info.last_inum == self.tsk.info.root_inum:
            # It would take the root for its directory of orphans, and deadlock in there.
            raise OSError("The Sleuth Kit found no directory")
        self.size = self.tsk.info.block_count * self.block
        self._directories: dict[int, int] = {}
        self._continuations: list[Interval] = []
        self._contents: list[Interval] = []
        tables: list[Interval] = []
        at, boot = _DESCRIPTORS, 0
        while (head := region.unpack("<B5s", at))[1] in (_MAGIC, *_UDF_MAGICS):
            if head[1] != _MAGIC:
                self._contents.append((0, self.size))  # UDF may use any sector
            elif head[0] == _BOOT_RECORD:
                boot = region.unpack("<I", at + 71)[0] * _SECTOR
            elif head[0] in _WITH_TREE:
                size, *little = region.unpack("<I4x2I", at + 132)
                starts = [n * self.block for n in (*little, *region.unpack(">2I", at + 148)) if n]
                tables += [(start, start + size) for start in starts]
                self._read_tree(region.read(at + 156, _RECORD + 1))
            at += _SECTOR
        if head[1] == bytes(5) and region.quarantined.touches(at, at + 6):
            at += _SECTOR
        if boot:
            self._read_boot_catalog(boot)
        self.size = max([self.size, *(stop for _, stop in self._contents)])
        directories = Intervals.of([*self._directories.items(), *self._continuations])
        self.structures = [
            Structure("volume descriptors", Intervals([_DESCRIPTORS], [at])),
            Structure("path tables", Intervals.of(tables)),
            Structure("directories", directories),
            Structure("first sector, which may hold a partition table", Intervals([0], [512])),
            Structure("system area", Intervals([0], [_DESCRIPTORS]), vital=False),
            Structure(
                "padding", self._whole_blocks(Intervals.of(tables) | directories), vital=False
            ),
        ]

    def _read_boot_catalog(self, at: int) -> None:
        """A boot image need be in no directory, and its entry gives only how much to load."""
        starts = sorted({start for start, _ in self._contents} | {self.size})
        self._contents.append((at, at + _SECTOR))
        for mark, first in struct.iter_unpack("<B7xI20x", self.region.read(at + 32, _SECTOR - 32)):
            if mark == _BOOTABLE and (start := first * _SECTOR) not in starts:
                self._contents.append((start, next((s for s in starts if s > start), start)))

    def _whole_blocks(self, intervals: Intervals) -> Intervals:
        return intervals.units(self.block).scaled(self.block)

    def _read_tree(self, root: bytes) -> None:
        records = [root]
        while records:
            record = records.pop()
            skipped, first, size, flags = struct.unpack_from("<xBI4xI11xB", record)
            start = first * self.block
            stop = min(start + skipped * self.block + size, self.region.size)
            if (at := record.find(_CONTINUATION, _RECORD + record[32], -24)) > 0:
                block, offset, length = struct.unpack_from("<I4xI4xI", record, at + 4)
                begin = block * self.block + offset
                self._continuations.append((begin, begin + length))
            if not flags & _IS_DIRECTORY:
                self._contents.append((start, stop))
            elif start not in self._directories:
                self._directories[start] = stop
                records += self._records(start + skipped * self.block, stop)

    def _records(self, start: int, stop: int) -> Iterator[bytes]:
        for sector in range(start, stop, _SECTOR):
            data = self.region.read(sector, _SECTOR)
            while data and _RECORD < data[0] <= len(data):
                yield data[: data[0]]
                data = data[data[0] :]

    def free(self) -> Intervals:
        if any(s.vital and s.places & self.region.quarantined for s in self.structures):
            return Intervals()
        return ~self._whole_blocks(Intervals.of(self._contents))
