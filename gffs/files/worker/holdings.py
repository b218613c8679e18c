"""All the bytes that belong to a file, and the files to which some bytes belong."""

from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from itertools import starmap
from typing import NamedTuple

from gffs.files.model import Listing, Name
from gffs.files.names import safe_name
from gffs.intervals import Interval, Intervals, merged
from gffs.volumes.detect import Opened
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable
from gffs.volumes.extents import Extent, locate
from gffs.volumes.footprints import MappedFileSystem, Role
from gffs.volumes.interface import ORPHANS, Entry, FileSystem, Node, Unlisted, orphan_name


class Holdings(NamedTuple):
    contents: list[Interval]
    """What may hold its content, streams or names: with the slack, and what is unwritten."""
    records: list[Interval]
    has_content_in_records: bool


class Owner(NamedTuple):
    """A name of a file, and which of its parts lie in the bytes that were asked about."""

    path: str
    inode: int
    is_folder: bool
    is_deleted: bool
    in_contents: bool
    in_records: bool
    is_within: bool
    """It has content, and all of that lies in them."""


def _places(extents: Iterable[Extent]) -> list[Interval]:
    return [(at, at + length) for _, at, length in extents]


def _holdings(system: FileSystem, entry: Entry, node: Node | None) -> Holdings:
    """Raises unless they are known in full."""
    more = system.whereabouts(entry)
    contents, records = list(more.contents), list(more.records)
    if isinstance(system, MappedFileSystem):
        footprint = system.footprint(entry, None)
        if footprint.problem:
            raise footprint.problem
        for each in footprint.allocations:
            is_record = each.role in (Role.RECORD, Role.MAP)
            (records if is_record else contents).extend(_places(each.extents))
    for stream in (node.content, *node.streams.values()) if node else ():
        with suppress(Unreadable):  # such as an encrypted one, whose allocations are known
            contents += _places(stream.extents())
    return Holdings(merged(contents), merged(records), more.has_content_in_records)


def _sources(device: Device, places: Iterable[Interval]) -> list[Interval]:
    return [source for place in places for source in device.sources(*place)]


def held_by(
    volume: Opened, files: list[list[int]], advance: Callable[[], None]
) -> Iterator[Holdings]:
    """As positions in the image. Those of a replayed journal include all earlier versions."""
    system, beneath = volume.system, volume.device
    assert system and beneath
    device, every = system.overlay or beneath, list[Interval]()
    for inode, key in files:
        advance()
        contents, records, is_mixed = _holdings(system, Entry("", inode, key), system.node(key))
        every += contents
        yield Holdings(_sources(device, contents), _sources(device, records), is_mixed)
    yield Holdings(_sources(beneath, system.superseded(Intervals.of(every))), [], False)


class _Search:
    def __init__(self, system: FileSystem, places: Intervals, advance: Callable[[], None]) -> None:
        self._system, self._places, self._advance = system, places, advance
        self._seen, self._paths, self._listed = set[int](), dict[int, str](), set[int]()
        self._worth_visiting: Container[int] | Intervals | None = None
        if isinstance(system, MappedFileSystem):
            self._worth_visiting = system.worth_visiting(places)

    def below(self, path: str, top: Entry, is_deleted: bool = False) -> Iterator[Owner]:
        waiting = [(path, top)]
        while waiting:
            path, entry = waiting.pop()
            self._advance()
            self._seen.add(entry.inode)
            if self._worth_visiting is not None and entry.inode not in self._worth_visiting:
                continue
            node = None
            with suppress(Exception):  # it may be one of the file system's own
                node = self._system.node(entry.key)
            with suppress(Exception):  # what cannot be read is reported by the books
                yield from self._owner(path, entry, node, is_deleted)
            if node and node.folder is not None and not is_deleted:
                self._paths.setdefault(entry.inode, path)
                waiting += [(f"{path}/{name}", each) for name, each in self._names(node.folder)]

    def _names(self, folder: int) -> Iterator[tuple[str, Entry]]:
        listing, entries = Listing(), list[Entry]()
        if folder not in self._listed:
            self._listed.add(folder)
            with suppress(Exception):
                entries += self._system.entries(folder)
        for number, entry in enumerate(entries):
            listing.add(entry.name, Name(entry.inode, number))
        return ((safe, entries[name.key]) for safe, name in listing.finished().names.items())

    def _owner(
        self, path: str, entry: Entry, node: Node | None, is_deleted: bool
    ) -> Iterator[Owner]:
        places = self._places
        contents, records, _ = _holdings(self._system, entry, node)
        in_records = any(starmap(places.touches, records))
        # The space of a deleted file is another's by now, unless it lies within its record.
        in_contents = any(starmap(places.touches, contents)) and (in_records or not is_deleted)
        if (in_contents or in_records) and not entry.internal:
            is_folder, data = bool(node and node.folder is not None), []
            if node and not is_folder:
                with suppress(Unreadable):
                    data = _places(locate(sorted(node.content.extents()), 0, node.content.size))
            is_within = bool(data) and all(places.within(*each) == [each] for each in data)
            parts = in_contents, in_records, is_within
            yield Owner(path, entry.inode, is_folder, is_deleted, *parts)

    def unlisted(self) -> Iterator[Owner]:
        records: list[Unlisted] = []
        with suppress(Exception):
            records += self._system.unlisted(self._seen, search_free_space=False)
        for entry, is_deleted, parent, is_reserved in records:
            if not is_reserved and entry.inode not in self._seen:
                folder = self._paths.get(parent or 0, f"/{ORPHANS}")
                name = safe_name(entry.name or orphan_name(entry.inode))
                yield from self.below(f"{folder}/{name}", entry, is_deleted)


def owners(system: FileSystem, places: Intervals, advance: Callable[[], None]) -> Iterator[Owner]:
    """Each name of each file that has a share in the `places`. The file system's own are not."""
    if places:
        search = _Search(system, places, advance)
        yield from search.below("", system.root)
        yield from search.unlisted()
