"""APFS, through libfsapfs. A key is the number of an inode."""

import stat
from collections.abc import Iterator
from functools import partial
from typing import Any

from gffs.volumes.device import Device, DeviceFile, Extent
from gffs.volumes.errors import Malformed, Unsupported, chain_deferring_errors
from gffs.volumes.filesystems.apple import libyal
from gffs.volumes.interface import Entry, FileSystem, Format, Layer, Node, Part, Stream

ROOT_DIR_INO_NUM = 2
SYMLINK_EA_NAME = "com.apple.fs.symlink"
_EXTENT_IS_SPARSE = 1


class Apfs(FileSystem):
    """One volume of a container."""

    name = "apfs"
    root = Entry("", ROOT_DIR_INO_NUM, ROOT_DIR_INO_NUM)

    def __init__(self, device: Device, number: int) -> None:
        self.size, self._number = device.size, number
        self._library = libyal.LibraryVolume(device, self._open)
        self._library.ask(ROOT_DIR_INO_NUM, lambda _: None)

    def _open(self, file: DeviceFile) -> Any:
        self._container = _container(file)
        if (volume := self._container.get_volume(self._number)).is_locked():
            raise Unsupported("it is encrypted with FileVault")
        return volume

    def node(self, key: int) -> Node:
        return self._library.ask(key, self._node)

    def _node(self, entry: Any) -> Node:
        times = (
            entry.get_access_time_as_integer(),
            entry.get_modification_time_as_integer(),
            entry.get_inode_change_time_as_integer(),
            entry.get_creation_time_as_integer(),
        )
        if stat.S_ISLNK(mode := entry.file_mode):
            return Node(mode, times, target=entry.symbolic_link_target or "")
        count = entry.number_of_extended_attributes
        names = [entry.get_extended_attribute(n).name for n in range(count)]
        streams = {name: self._stream(entry, name) for name in names if name != SYMLINK_EA_NAME}
        if stat.S_ISDIR(mode):
            return Node(mode, times, folder=entry.identifier, streams=streams)
        if header := streams.pop(libyal.DECMPFS, None):
            extents = streams.pop(libyal.RESOURCE_FORK, header).extents
            decode = partial(self._library.decode, entry.identifier, None)
            content = Stream(entry.get_size(), extents, decode, libyal.UNIT)
        else:
            content = self._stream(entry, None)
        return Node(mode, times, content, entry.number_of_links or 1, streams=streams)

    def _stream(self, entry: Any, attribute: str | None) -> Stream:
        """What lies within a record is read by the library."""
        inode, stream = entry.identifier, libyal.stream_of(entry, attribute)
        extents = partial(self._library.ask, inode, partial(_extents, attribute))
        if not (size := stream.get_size()) or _count_extents(stream, attribute):
            return Stream(size, extents)
        return Stream(size, extents, partial(self._library.decode, inode, attribute), libyal.UNIT)

    def entries(self, folder: int) -> Iterator[Entry]:
        count = self._library.ask(folder, lambda entry: entry.number_of_sub_file_entries)
        return chain_deferring_errors(self._entry(folder, number) for number in range(count))

    def _entry(self, folder: int, number: int) -> Iterator[Entry]:
        def named(parent: Any) -> Entry:
            child = parent.get_sub_file_entry(number)
            return Entry(child.name, child.identifier, child.identifier)

        yield self._library.ask(folder, named)


def _count_extents(stream: Any, attribute: str | None) -> int:
    """The library may fail for an attribute that lies within its record."""
    try:
        return int(stream.get_number_of_extents())
    except OSError:
        if attribute is None:
            raise
        return 0


def _extents(attribute: str | None, entry: Any) -> list[Extent]:
    stream, extents, offset = libyal.stream_of(entry, attribute), [], 0
    for at, length, flags in map(stream.get_extent, range(_count_extents(stream, attribute))):
        if not flags & _EXTENT_IS_SPARSE:
            extents.append((offset, at, length))
        offset += length
    return extents


def _container(file: DeviceFile) -> Any:
    import pyfsapfs

    return libyal.opened(pyfsapfs.container(), file)


class ApfsContainer(Layer):
    """The volumes that share an APFS container."""

    def __init__(self, device: Device) -> None:
        self._device = device

    def parts(self) -> Iterator[Part]:
        file = DeviceFile(self._device)
        try:
            container = _container(file)
            names = [container.get_volume(n).name for n in range(container.number_of_volumes)]
        except OSError:
            raise Malformed("libfsapfs cannot open it") from None
        finally:
            file.check()  # or the library would fall back on an older checkpoint
        for number, name in enumerate(names):
            yield Part(name or str(number), self._device, partial(Apfs, self._device, number))


def _has_nx_magic(device: Device, at: int) -> bool:
    return device.peek(at + 32, 4) == b"NXSB"


FORMAT = Format("APFS", (0, 512), _has_nx_magic, split=ApfsContainer)
