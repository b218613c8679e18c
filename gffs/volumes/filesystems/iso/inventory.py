"""What all hierarchies of a session point to. A disc has no bitmap: the rest is free.

The boot catalog follows El Torito 1.0. Inodes are numbered as in The Sleuth Kit, which counts the
records of the first hierarchy in path table order, and then the files that only a later one has.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, NamedTuple

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable
from gffs.volumes.filesystems.iso.descriptors import BOOT_RECORD, SECTOR, SYSTEM_AREA, DescriptorSet
from gffs.volumes.filesystems.iso.hierarchy import SELF_AND_PARENT, Hierarchy, Record
from gffs.volumes.interface import ORPHANS, Structure, orphan_name
from gffs.volumes.structs import StructLayout

_BOOTABLE = 0x88
_BOOT_ENTRY_SIZE = 32


class BootEntry(NamedTuple):
    BootIndicator: Annotated[int, 0, "B"]
    LoadRBA: Annotated[int, 8, "I"]


_BOOT_ENTRY = StructLayout(BootEntry, "<")


class File(NamedTuple):
    tree: Hierarchy
    record: Record
    path: str


class Inventory:
    def __init__(self, device: Device, descriptors: DescriptorSet, trees: list[Hierarchy]) -> None:
        self._device, self._descriptors, self._trees = device, descriptors, trees
        self.files: dict[int, File] = {}
        """Folders too, by the position of their record."""
        self.contents: list[Interval] = []
        self.numbered: list[Record] = []
        self._by_path: dict[str, int] = {}
        self._by_data: dict[Interval, int] = {}
        self._directories: list[Interval] = []
        self._is_whole = True
        for tree in trees:
            self._read_tree(tree)

    def _read_tree(self, tree: Hierarchy) -> None:
        root = self.files.setdefault(tree.root.at, File(tree, tree.root, ""))
        self._number(tree, tree.root, "")
        folders, waiting, done = {tree.root.at: root}, [tree.root.at], set()
        with suppress(Unreadable):  # the directories alone give the same order
            waiting += tree.path_table()
        for start in waiting:  # it grows by the folders that are found
            if start in done:
                continue
            done.add(start)
            try:
                folder = folders.get(start)
                folder = folder or File(
                    tree, tree.record(start), f"/{ORPHANS}/{orphan_name(start)}"
                )
                self._directories.append(_with_attributes(folder.record, tree.block))
                for record, continues in tree.records(*folder.record.data):
                    file = self._add(tree, record, folder.path, is_first_section=not continues)
                    if file and file.record.is_directory:
                        folders.setdefault(file.record.data[0], file)
                        waiting.append(file.record.data[0])
            except Unreadable:
                self._is_whole = False

    def _add(
        self, tree: Hierarchy, record: Record, parent: str, is_first_section: bool
    ) -> File | None:
        entries, target = {}, record
        try:
            if b"CL" in (entries := tree.rock_ridge(record)):
                target = tree.follow_child_link(entries)
        except Unreadable:
            self._is_whole = False
        if record.identifier in SELF_AND_PARENT:
            return None
        path = f"{parent}/{tree.name(record, entries)}"
        self._number(tree, record, path)
        if not record.is_directory:
            self.contents.append(_with_attributes(record, tree.block))
        if not is_first_section or b"RE" in entries:
            return None
        return self.files.setdefault(record.at, File(tree, target, path))

    def _number(self, tree: Hierarchy, record: Record, path: str) -> None:
        is_duplicate = record.header.DataLength and record.data in self._by_data
        if tree is self._trees[0] or not (record.is_directory or is_duplicate):
            self._by_path.setdefault(path, len(self.numbered))
            self._by_data.setdefault(record.data, len(self.numbered))
            self.numbered.append(record)

    def inode(self, file: File) -> int | None:
        """None for a folder that the first hierarchy lacks, or has under another name."""
        if (number := self._by_path.get(file.path)) is not None:
            twin = self.numbered[number]
            if twin.data == file.record.data or (twin.is_directory and file.record.is_directory):
                return number
        return self._by_data.get(file.record.data)

    def structures(self) -> list[Structure]:
        directories, places = Intervals.of(self._directories), list[Interval]()
        for tree in self._trees:
            directories |= Intervals.of(tree.continuation_areas)
            places += tree.path_table_places()
        tables, descriptors = Intervals.of(places), self._descriptors
        return [
            Structure("volume descriptors", Intervals([descriptors.start], [descriptors.stop])),
            Structure("path tables", tables),
            Structure("directories", directories),
            Structure("first sector, which may hold a partition table", Intervals([0], [512])),
            Structure("system area", Intervals([0], [SYSTEM_AREA]), is_vital=False),
            Structure("padding", self._whole_blocks(tables | directories), is_vital=False),
        ]

    def free(self, among: Intervals, size: int) -> Intervals:
        """UDF, or a structure that is lost, may point to any sector."""
        vital = (place for each in self.structures() if each.is_vital for place in each.places)
        is_known = self._is_whole and not any(self._device.is_lost(*place) for place in vital)
        if self._descriptors.has_udf or not is_known:
            return Intervals()
        return among - self._whole_blocks(Intervals.of([*self.contents, *self._boot_files(size)]))

    def _boot_files(self, size: int) -> Iterator[Interval]:
        """A boot image need be in no directory, and its entry gives only how much to load."""
        starts = {start for start, _ in self.contents} | {size}
        for descriptor in self._descriptors.of_type(BOOT_RECORD).values():
            catalog = self._device.read(at := descriptor.BootCatalogPointer * SECTOR, SECTOR)
            yield at, at + SECTOR
            for offset in range(_BOOT_ENTRY_SIZE, SECTOR, _BOOT_ENTRY_SIZE):
                entry = _BOOT_ENTRY.parse(catalog, offset)
                if (
                    entry.BootIndicator == _BOOTABLE
                    and (at := entry.LoadRBA * SECTOR) not in starts
                ):
                    yield at, min((start for start in starts if start > at), default=at)

    def _whole_blocks(self, places: Intervals) -> Intervals:
        return places.units(block := self._trees[0].block).scaled(block)


def _with_attributes(record: Record, block: int) -> Interval:
    """The extended attribute record lies before the data."""
    return record.header.LocationOfExtent * block, record.data[1]
