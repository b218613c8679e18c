"""Finds the bytes that a reader needs to open a volume and to find some files in it.

It reads them through a fresh stack, and notes each read. The probes among these stay only if a
reader who lacks them comes to another result.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from gffs.files.worker.books import Ledger
from gffs.files.worker.protocol import Book
from gffs.intervals import END, Interval, Intervals
from gffs.volumes.detect import Opened, open_stack
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable, as_unreadable
from gffs.volumes.extents import Salvaged, Storage
from gffs.volumes.footprints import MappedFileSystem, Role
from gffs.volumes.interface import Entry, FileSystem
from gffs.volumes.layers.partition_table import PartitionTable
from gffs.volumes.layout import read_layout
from gffs.volumes.options import VolumeOptions
from gffs.volumes.probing import IS_PROBING, probing


class Task(NamedTuple):
    sector: int
    is_whole: bool
    """All of the volume's own bytes are given anyway."""
    files: list[list[int]]
    """The inode and the key of each, and whether it is wanted or merely leads to one that is."""
    unlisted: list[int]
    """The inodes of those among them that only the books lead to."""


class _Recorder:
    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self.reads, self.probes = set[Interval](), set[Interval]()

    def salvage(self, offset: int, length: int, /) -> Salvaged:
        (self.probes if IS_PROBING.get() else self.reads).add((offset, offset + length))
        return self._storage.salvage(offset, length)


class _Restricted:
    """Only the `given` bytes are proven."""

    def __init__(self, storage: Storage, given: Intervals) -> None:
        self._storage, self._given, self._hidden = storage, given, ~given

    def salvage(self, offset: int, length: int, /) -> Salvaged:
        data, stop = bytearray(length), offset + length
        lost = [(a - offset, b - offset) for a, b in self._hidden.within(offset, stop)]
        for first, end in self._given.within(offset, stop):
            at = first - offset
            data[at : end - offset], flaws = self._storage.salvage(first, end - first)
            lost += [(at + a, at + b) for a, b in flaws]
        return bytes(data), sorted(lost)


class _Reading:
    """One run of a reader through the task. Equal results mean that it has seen the same."""

    def __init__(
        self, options: VolumeOptions, path: tuple[str, ...], task: Task, advance: Callable[[], None]
    ) -> None:
        self._options, self._path, self._task, self._advance = options, path, task, advance
        self.landmarks = Intervals()
        """The tables on the way, and the first sector of each volume."""

    def result(self, disk: Device) -> int:
        result = 0
        try:
            for step in self._steps(disk):
                result = hash((result, repr(step)))
                self._advance()
        except Exception as error:
            return hash((result, str(error)))
        return result

    def _steps(self, disk: Device) -> Iterator[object]:
        layout = read_layout(disk)
        self._note_table(layout.table)
        top = next(part for part in layout.parts() if part.name == self._path[0])
        for opened in open_stack(top, self._options, self._path):
            if opened.path != self._path[: len(opened.path)]:
                continue
            if device := opened.device:
                self.landmarks |= Intervals.of(device.sources(0, 1))
            self._note_table(opened.layer)
            yield opened.path, opened.kind, opened.caveats, str(opened.problem)
            if opened.path == self._path:
                yield opened.label, device and (device.size, hash(tuple(device.extents)))
                if opened.system and not self._task.is_whole:
                    yield from self._files(opened.system)
                return

    def _note_table(self, table: object) -> None:
        if isinstance(table, PartitionTable):
            self.landmarks |= table.device.all_sources(table.places)

    def _files(self, system: FileSystem) -> Iterator[object]:
        for _, key, is_wanted in self._task.files:
            try:
                yield from _described(system, key, bool(is_wanted))
            except Exception as error:
                yield str(as_unreadable(error))
        if wanted := set(self._task.unlisted):
            with probing():
                rows = list(Ledger(system, self._advance).records())
            yield [row for row in rows if row[0] == Book.UNLISTED and row[2].inode in wanted]


def _described(system: FileSystem, key: int, is_wanted: bool) -> Iterator[object]:
    node = system.node(key)
    streams = dict(node.streams) if is_wanted else {}
    yield node.mode, node.times, node.target, node.owner, node.group, node.notes
    yield is_wanted and str(node.streams_problem)
    for name, stream in [*streams.items(), *([("", node.content)] if node.folder is None else [])]:
        try:
            yield name, stream.size, list(stream.extents())
        except Unreadable as error:
            yield str(error)
    if node.folder is not None:
        yield from system.entries(node.folder)


def _own_records(volume: Opened, task: Task, advance: Callable[[], None]) -> Intervals:
    """Such as the entries of a FAT, which are read by the page."""
    places: list[Interval] = []
    if not (volume.device and isinstance(system := volume.system, MappedFileSystem)):
        return Intervals()
    for inode, key, _ in task.files:
        advance()
        with suppress(Exception):  # the trials find what is missing
            for each in system.footprint(Entry("", inode, key), None).allocations:
                if each.role is Role.RECORD:
                    places += [(at, at + length) for _, at, length in each.extents]
    return (system.overlay or volume.device).all_sources(Intervals.of(places))


def _fewest(given: Intervals, spare: Intervals, suffices: Callable[[Intervals], bool]) -> Intervals:
    """The part of `spare` that must be added to `given`. All of it is known to suffice."""
    if suffices(given):
        return Intervals()
    if spare.total <= 1:
        return spare
    middle = spare.starts[len(spare) // 2] if len(spare) > 1 else spare.starts[0] + spare.total // 2
    first, second = spare.cut(0, middle), spare.cut(middle, END)
    second = _fewest(given | first, second, suffices)
    return _fewest(given | second, first, suffices) | second


def needs(
    disk: Device, options: VolumeOptions, volume: Opened, task: Task, advance: Callable[[], None]
) -> Intervals:
    """In sectors."""
    reading, recorder = _Reading(options, volume.path, task, advance), _Recorder(disk.storage)
    expected = reading.result(disk.with_storage(recorder))
    probes, given = Intervals.of(recorder.probes), Intervals.of(recorder.reads) | reading.landmarks
    if task.is_whole and volume.device:
        given |= volume.device.all_sources(Intervals([0], [volume.device.size]))
    given = (given | probes & _own_records(volume, task, advance)).units(task.sector)

    def suffices(sectors: Intervals) -> bool:
        restricted = _Restricted(disk.storage, sectors.scaled(task.sector))
        return reading.result(disk.with_storage(restricted)) == expected

    return given | _fewest(given, probes.units(task.sector) - given, suffices)
