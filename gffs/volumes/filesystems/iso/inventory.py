"""What all hierarchies of a session point to. A disc has no bitmap: the rest is free.

Inodes are numbered as in The Sleuth Kit, which counts the records of the first hierarchy in path
table order, and then the files that only a later one has.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable
from gffs.volumes.filesystems.iso import boot
from gffs.volumes.filesystems.iso.descriptors import SECTOR, SYSTEM_AREA, DescriptorSet
from gffs.volumes.filesystems.iso.hierarchy import Directory, Hierarchy, Section
from gffs.volumes.filesystems.iso.records import PARENT, SELF, Record
from gffs.volumes.interface import ORPHANS, Structure, orphan_name


class File(NamedTuple):
    """A file or a folder. A relocated folder has the first record of its own directory."""

    tree: Hierarchy
    record: Record
    name: str
    path: str
    parent: int | None
    """The key of its folder in `Inventory.files`."""
    is_valid: bool = True
    section: Section = Section.FIRST
    fork: Record | None = None


class Inventory:
    def __init__(self, device: Device, descriptors: DescriptorSet, trees: list[Hierarchy]) -> None:
        self._device, self._descriptors, self._trees = device, descriptors, trees
        self.files: dict[int, File] = {}
        """By the position of their record. Each comes after its folder."""
        self.contents: list[Interval] = []
        self.numbered: list[Record] = []
        self.problems: dict[Hierarchy, Unreadable] = {}
        """Why files of a hierarchy may be missing."""
        self.certain_starts: set[int] = set()
        """Where the content of a file is known to start."""
        self._by_path: dict[str, int] = {}
        self._by_data: dict[Interval, int] = {}
        self._directories: list[Interval] = []
        self._is_whole = True
        for tree in trees:
            self._read_tree(tree)

    def _read_tree(self, tree: Hierarchy) -> None:
        """From the root down, and then from each directory that only the path table has."""
        table = list[Directory]()
        with suppress(Unreadable):  # the directories alone give the same order
            table = tree.path_table()
        self.files.setdefault(tree.root.at, File(tree, tree.root, "", "", None))
        keys: dict[int, int] = {}
        listed: dict[int, list[tuple[Record, str]]] = {}
        for start, parent, name in [Directory(tree.root.at, None, ""), *table]:
            if start in listed or not self._add_top(tree, start, keys.get(parent or -1), name):
                continue
            waiting = [start]
            for key in waiting:  # it grows by the folders that are found
                if (first := self.files[key].record.data[0]) not in listed:
                    keys[first], listed[first] = key, []
                    waiting += self._read_directory(tree, key, listed[first])
        self._number(tree, tree.root, "")
        for start in chain([tree.root.at], (each.start for each in table), list(listed)):
            for record, path in listed.pop(start, ()):
                self._number(tree, record, path)

    def _add_top(self, tree: Hierarchy, start: int, parent: int | None, name: str) -> bool:
        if start not in self.files:
            try:
                record = tree.own_record(start)
            except Unreadable:
                self._is_whole = False
                return False
            above = f"/{ORPHANS}" if parent is None else self.files[parent].path
            name = name or orphan_name(start)
            self.files[start] = File(tree, record, name, f"{above}/{name}", parent)
        return True

    def _read_directory(
        self, tree: Hierarchy, key: int, named: list[tuple[Record, str]]
    ) -> list[int]:
        """Adds each record and its path to `named`, and returns the keys of its folders."""
        folder, below, before = self.files[key], list[int](), None
        self._directories.append(_with_attributes(folder.record, tree))
        try:
            for record, section in tree.records(*folder.record.data):
                entries, target, is_valid = {}, record, tree.agrees(record)
                try:
                    if b"CL" in (entries := tree.rock_ridge(record)):
                        target = tree.follow_child_link(entries)
                except Unreadable as error:
                    self.problems.setdefault(tree, error)
                    is_valid = False
                if record.identifier in (SELF, PARENT):
                    continue
                path = f"{folder.path}/{(name := tree.name(record, entries))}"
                named.append((record, path))
                if not record.is_directory:
                    self.contents.append(_with_attributes(record, tree))
                if section is Section.LATER or b"RE" in entries:
                    continue
                if is_valid and section is Section.FIRST and record.header.DataLength:
                    self.certain_starts.add(record.data[0])
                has_fork = before and section is Section.FIRST and before.is_fork_of(record)
                file = File(
                    tree, target, name, path, key, is_valid, section, before if has_fork else None
                )
                self.files.setdefault(record.at, file)
                if target.is_directory and is_valid:
                    below.append(record.at)
                self._is_whole &= is_valid
                before = record if section is Section.FIRST else None
        except Unreadable as error:
            self.problems.setdefault(tree, error)
        return below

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
        is_known = not (self.problems or any(self._device.is_lost(*place) for place in vital))
        if self._descriptors.has_udf or not (is_known and self._is_whole):
            return Intervals()
        return among - self._whole_blocks(Intervals.of([*self.contents, *self._boot_files(size)]))

    def _boot_files(self, size: int) -> Iterator[Interval]:
        """A boot image need be in no directory, and its entry gives only how much to load."""
        starts = {start for start, _ in self.contents} | {size}
        for catalog in boot.catalogs(self._trees[0], self._descriptors):
            yield catalog, catalog + SECTOR
            for _, at in boot.images(self._trees[0], catalog):
                if at not in starts:
                    yield at, min((start for start in starts if start > at), default=at)

    def _whole_blocks(self, places: Intervals) -> Intervals:
        return places.units(block := self._trees[0].block).scaled(block)


def _with_attributes(record: Record, tree: Hierarchy) -> Interval:
    """The extended attribute record lies before the data."""
    return max(tree.place(record.header.LocationOfExtent), 0), max(record.data[1], 0)
