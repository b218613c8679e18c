"""The worker's answers about volumes, folders and files. Each method is named for its question."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any

from gffs.files.worker.books import Ledger
from gffs.files.worker.holdings import Holdings, Owner, held_by, owners
from gffs.files.worker.needs import Task, needs
from gffs.files.worker.protocol import Book, packed_extents, problem_row
from gffs.intervals import Interval, Intervals
from gffs.volumes.decryption import REFUSED, Decryption
from gffs.volumes.detect import Opened, open_disk
from gffs.volumes.device import BlockCache, Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported, as_unreadable
from gffs.volumes.extents import Extent, locate
from gffs.volumes.interface import Entry, FileSystem, Node, Stream
from gffs.volumes.options import VolumeOptions

_KEPT_NAMES = 50_000
_EXTENTS_WITH_A_NODE = 16


class Trees:
    def __init__(self, disk: Device, options: VolumeOptions, advance: Callable[[], None]) -> None:
        self._disk, self._options, self._advance = disk, options, advance
        self._opened: dict[str, Opened] = {}
        self._latest: tuple[object, Node] | None = None
        self._listings: tuple[str, dict[int, list[Entry]]] = "", {}
        """What the latest books have read of a volume's folders. Each is given out once."""

    def volumes(self) -> Iterator[list[Any]]:
        self._opened, hiding = {}, list[Unproven]()
        self._listings = "", {}
        numbers: dict[Decryption, int] = {}
        for opened in open_disk(self._disk, self._options):
            if (name := "-".join(opened.path)) in self._opened:
                name = f"{name}~{len(self._opened)}"
            self._opened[name] = opened
            raw = None if opened.is_shared else opened.device
            place = None if raw is None else [raw.size, packed_extents(raw.extents)]
            root = opened.system and [opened.system.root.inode, opened.system.root.key]
            about = name, opened.kind, opened.label, place, root, opened.is_layer
            stack = opened.device.decryptions if opened.device else ()
            new = [each.as_row() for each in stack if each not in numbers]
            used = [numbers.setdefault(each, len(numbers)) for each in stack]
            is_encrypted = bool(stack or (opened.system and opened.system.is_encrypted))
            yield [*about, problem_row(opened.problem), opened.caveats, new, used, is_encrypted]
            self._advance()  # sends a large row at once
            if isinstance(opened.problem, Unproven) and (opened.is_layer or not opened.kind):
                hiding.append(opened.problem)  # it may have been a table, or a list of volumes
        if hiding:
            error = Unproven("sectors that tell of its volumes")
            error.is_withheld = all(each.is_withheld for each in hiding)
            raise error

    def _find(self, volume: str) -> Opened:
        if volume not in self._opened:  # this process has taken over from one that failed
            with suppress(Unreadable):
                list(self.volumes())
        if volume not in self._opened:
            raise Unproven
        return self._opened[volume]

    def _system(self, volume: str) -> tuple[FileSystem, Device]:
        opened = self._find(volume)
        if opened.system is None or opened.device is None:
            raise opened.problem or Unproven()
        return opened.system, opened.system.overlay or opened.device

    def books(self, volume: str) -> Iterator[list[Any]]:
        system, device = self._system(volume)
        cache, ledger = self._disk.storage, Ledger(system, self._advance, _KEPT_NAMES)
        assert isinstance(cache, BlockCache)
        before = cache.flawed_reads
        yield from ledger.records()
        rows = []
        with suppress(Unproven):
            rows = list(ledger.space(device.size))
        # Quarantine hides owners, and a pending journal has the latest bitmaps. Both are said.
        met_quarantine = cache.flawed_reads > before
        self._listings = volume, {} if met_quarantine else ledger.listings
        if not (met_quarantine or any(caveat.is_gap for caveat in system.caveats)):
            yield from rows
        yield [Book.TOTAL, len(ledger.seen), met_quarantine]

    def needs(self, volume: str, *task: Any) -> Iterable[Interval]:
        return needs(self._disk, self._options, self._find(volume), Task(*task), self._advance)

    def holdings(self, volume: str, files: list[list[int]]) -> Iterator[Holdings]:
        self._system(volume)
        return held_by(self._find(volume), files, self._advance)

    def owners(self, volume: str, places: list[Interval]) -> Iterator[Owner]:
        system, device = self._system(volume)
        return owners(system, device.depending_on(Intervals.of(places)), self._advance)

    def logged(self, volume: str) -> Iterable[Interval]:
        system, device = self._system(volume)
        return device.all_sources(system.logged())

    def names(self, volume: str, folder: int, deleted: bool) -> Iterator[Entry]:
        system, _ = self._system(volume)
        balanced, listings = self._listings
        if volume == balanced and not deleted and folder in listings:
            return iter(listings.pop(folder))
        return system.deleted(folder) if deleted else system.entries(folder)

    def nodes(self, volume: str, keys: list[int]) -> Iterator[list[Any]]:
        system, device = self._system(volume)
        for key in keys:
            try:
                node = system.node(key)
            except Exception as error:
                yield [problem_row(as_unreadable(error))]
                continue
            streams = {name: [each.size, each.unit] for name, each in node.streams.items()}
            content, extents = node.content, None
            is_small = content.size <= _EXTENTS_WITH_A_NODE << 16
            if node.folder is None and is_small and not content.decryption:
                with suppress(Exception):  # asking for its extents gives the reason
                    extents = _placed(device, content)
                    extents = extents if len(extents) <= _EXTENTS_WITH_A_NODE else None
            about = node.mode, node.links, node.times, node.folder, node.target
            stored = node.owner, node.group, node.stored_mode, node.stored_target
            remarks = node.local_times, node.notes, problem_row(node.streams_problem)
            yield [None, *about, content.size, content.unit, extents, streams, *stored, *remarks]

    def _stream(self, volume: str, key: int, name: str | None) -> Stream:
        if self._latest is None or self._latest[0] != (volume, key):
            self._latest = (volume, key), self._system(volume)[0].node(key)
        node = self._latest[1]
        return node.content if name is None else node.streams[name]

    def extents(self, volume: str, key: int, name: str | None, is_deleted: bool) -> list[Any]:
        """The last row holds the stream's own decryption alone, if it has one."""
        (system, device), stream = self._system(volume), self._stream(volume, key, name)
        placed = _placed(device, stream)
        if is_deleted and not stream.is_embedded:
            space = Intervals.of((at, at + length) for _, at, length in _used(stream))
            if space - system.free(space):
                raise Malformed("it is deleted, and its space is not known to be still free")
        return [*placed, [stream.decryption().as_row()]] if stream.decryption else placed

    def sparse(self, volume: str, key: int, name: str | None) -> list[bool]:
        return [self._stream(volume, key, name).has_sparse_units]

    def decode(self, volume: str, key: int, name: str | None, number: int) -> bytes:
        stream = self._stream(volume, key, name)
        wanted = min(stream.unit, stream.size - number * stream.unit)
        if stream.decode is None or len(data := stream.decode(number)) < wanted:
            raise Malformed(f"unit {number:,} of its compressed data is broken")
        return data[:wanted]


def _placed(device: Device, stream: Stream) -> list[Extent]:
    """The extents of a stream as positions in the image."""
    placed = device.beneath(_used(stream))
    for refused in (each.refused for each in device.decryptions if each.refused):
        if any(refused.touches(at, at + length) for _, at, length in placed):
            raise Unsupported(REFUSED)
    return placed


def _used(stream: Stream) -> list[Extent]:
    extents = sorted(stream.extents())
    if any(a + length > b for (a, _, length), (b, _, _) in pairwise(extents)):
        raise Malformed("its extents overlap")
    if stream.decode:
        return extents
    whole = max(bisect_left(extents, (stream.size,)) - 1, 0)  # a long list is not copied
    rest = locate(extents[whole:], 0, stream.size)
    return [each for each in islice(extents, whole) if each[2]] + rest
