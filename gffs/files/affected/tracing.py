"""Footprints for a reader that does not tell where its records lie: whatever it had to read to
answer for a file counts as that file's metadata."""

from collections.abc import Iterator, Set

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import as_unreadable
from gffs.volumes.extents import Salvaged, Storage
from gffs.volumes.footprints import Allocation, Footprint, MappedFileSystem, Role
from gffs.volumes.interface import Entry, FileSystem, Node, Structure, Unlisted


class TracingStorage:
    """Notes the `watched` bytes that are read."""

    def __init__(self, storage: Storage, watched: Intervals) -> None:
        self._storage, self._watched = storage, watched
        self.met: list[Interval] = []

    def salvage(self, offset: int, length: int, /) -> Salvaged:
        self.met += self._watched.within(offset, offset + length)
        return self._storage.salvage(offset, length)


class TracedFileSystem(MappedFileSystem):
    def __init__(self, system: FileSystem, device: Device, trace: TracingStorage) -> None:
        self.name, self.size, self.root = system.name, system.size, system.root
        self._system, self._device, self._trace = system, device, trace
        self._entries: dict[int, list[Entry]] = {}

    def node(self, key: int) -> Node:
        return self._system.node(key)

    def entries(self, folder: int) -> Iterator[Entry]:
        """They were read for the folder's footprint, which also has any problem with them."""
        return iter(self._entries.pop(folder, ()))

    def free(self, among: Intervals) -> Intervals:
        return self._system.free(among)

    def structures(self) -> Iterator[Structure]:
        return iter(self._system.structures())

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        return self._system.unlisted(seen, search_free_space)

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        allocations: list[Allocation] = []
        before, folder, problem = len(self._trace.met), None, None
        try:
            node = self._system.node(entry.key)
            for name, stream in [(None, node.content), *node.streams.items()]:
                is_system = entry.internal or (node.folder is not None and not name)
                role = Role.SYSTEM if is_system else Role.CONTENT
                allocations.append(Allocation(role, [], stream.size, name))
                extents = stream.extents()
                stored = sum(length for _, _, length in extents)
                # Any byte of compressed data may spoil any other, so all of it is one unit.
                unit = 2 * max(stream.size, stored, 1) if stream.decode else 0
                allocations[-1] = Allocation(role, extents, stream.size, name, unit)
            if (folder := node.folder) is not None:
                self._entries[folder] = []
                self._entries[folder] += self._system.entries(folder)
        except Exception as error:
            problem = as_unreadable(error)
        if met := self._trace.met[before:]:
            allocations.append(Allocation.describing(self._device.depending_on(Intervals.of(met))))
        return Footprint(allocations, folder, problem=problem)
