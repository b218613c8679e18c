"""HFS+ and HFSX."""

from collections.abc import Iterable, Set

import pytsk3

from gffs.intervals import Intervals
from gffs.volumes.affected.region import Region
from gffs.volumes.affected.sleuthkit.base import (
    Entry,
    FileSystem,
    Role,
    Stream,
    Structure,
    name_text,
)

_RESERVED = 1024
_ALLOCATION_FILE = 6
_VITAL_FILES = {
    3: b"$ExtentsFile",
    4: b"$CatalogFile",
    _ALLOCATION_FILE: b"$AllocationFile",
    8: b"$AttributesFile",
}
_SYSTEM_FILES = range(3, 16)
_DATA_FORKS = (pytsk3.TSK_FS_ATTR_TYPE_HFS_DEFAULT, pytsk3.TSK_FS_ATTR_TYPE_HFS_DATA)


class HfsPlus(FileSystem):
    """An HFS+ or HFSX file system."""

    family = "HFS+"
    name = "hfs+"
    tsk_type = pytsk3.TSK_FS_TYPE_HFS_DETECT
    header = _RESERVED, _RESERVED + 512
    has_orphanage = False

    @classmethod
    def matches(cls, region: Region, at: int) -> bool:
        magic, block, count = region.unpack(">4s36xII", at)
        fits = at == _RESERVED or 0 <= region.size - block * count < block
        return magic in (b"H+\0\4", b"HX\0\5") and fits

    @classmethod
    def spare_headers(cls, region: Region) -> Iterable[int]:
        return [region.size - _RESERVED]

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self.open_tsk()
        self.size = self.tsk.info.block_count * self.block
        ends = Intervals.of([(0, self.header[1]), (self.size - _RESERVED, self.size)])
        spare = ends.units(self.block).scaled(self.block)
        if region.size - self.size < self.block:
            spare |= Intervals([region.size - _RESERVED], [region.size])
        self.structures = [
            Structure("volume header", Intervals.of([self.header])),
            Structure("reserved blocks", spare, vital=False),
        ]

    def free(self) -> Intervals:
        bitmap = self.main_stream(_ALLOCATION_FILE)
        return self.free_in_bitmap(bitmap, 0, self.block, self.size // self.block, "big")

    def inodes_outside(self, seen: Set[int]) -> Iterable[int]:
        """The volume header leads to these even if the catalog is lost."""
        return sorted(_VITAL_FILES.keys() - seen)

    def link(self, inode: int) -> tuple[int | None, bytes]:
        return self.tsk.info.root_inum, _VITAL_FILES[inode]

    def interpret(self, stream: Stream, inode: int, entry: Entry, attribute: Entry) -> bool:
        if inode in _SYSTEM_FILES:
            stream.role = Role.VITAL if inode in _VITAL_FILES else Role.SYSTEM
        elif attribute.type not in _DATA_FORKS:
            stream.name = name_text(attribute.name or b"RSRC")
        return bool(stream.extents)
