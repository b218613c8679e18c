"""HFS+ and APFS, through libfshfs and libfsapfs."""

import stat
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

from gffs.volumes.device import Device, DeviceFile, Extent
from gffs.volumes.errors import Malformed, Unsupported, chain_deferring_errors
from gffs.volumes.interface import (
    Entry,
    FileSystem,
    Format,
    Layer,
    Node,
    Part,
    Stream,
    Times,
)

T = TypeVar("T")

_ROOT = 2
_SPARSE = 1
_UNIT = 1 << 16
_COMPRESSED, _FORK, _LINK = "com.apple.decmpfs", "com.apple.ResourceFork", "com.apple.fs.symlink"
_PRIVATE = ("HFS+ Private Data", ".HFS+ Private Directory Data", ".journal", ".journal_info_block")
_HFS_EPOCH = 2_082_844_800


class _Library(FileSystem):
    """A file system behind one of libyal's libraries. A key is the file's identifier.

    After a read has failed the library is opened anew, since it may have kept half an answer.
    """

    root = Entry("", _ROOT, _ROOT)

    def __init__(self, device: Device, open_volume: Callable[[DeviceFile], Any]) -> None:
        self._file, self._open_volume, self.size = DeviceFile(device), open_volume, device.size
        self._volume: Any = None
        self._latest: tuple[int, Any] | None = None
        self._ask(_ROOT, lambda _: None)

    def _ask(self, key: int, question: Callable[[Any], T]) -> T:
        try:
            try:
                self._volume = self._volume or self._open_volume(self._file)
                if self._latest is None or self._latest[0] != key:
                    self._latest = key, self._volume.get_file_entry_by_identifier(key)
                return question(self._latest[1])
            except (OSError, AttributeError, MemoryError, OverflowError, UnicodeError):
                raise Malformed("its library makes no sense of it") from None
            finally:
                self._file.check()
        except Exception:
            self._volume = self._latest = None
            raise

    def _times(self, entry: Any) -> Times:
        raise NotImplementedError

    def _forks(self, entry: Any) -> dict[str, Callable[[Any], Any]]:
        """For each named stream, the way to it from the entry."""
        names = [
            entry.get_extended_attribute(n).name for n in range(entry.number_of_extended_attributes)
        ]
        return {name: partial(_attribute, name) for name in names if name != _LINK}

    def node(self, key: int) -> Node:
        return self._ask(key, partial(self._node, key))

    def _node(self, key: int, entry: Any) -> Node:
        mode, times, forks = entry.file_mode, self._times(entry), self._forks(entry)
        if stat.S_ISLNK(mode):
            return Node(mode, times, target=entry.symbolic_link_target or "")
        packed = (
            [forks.pop(name) for name in (_COMPRESSED, _FORK) if name in forks]
            if _COMPRESSED in forks
            else []
        )
        streams = {name: self._stream(key, entry, way, []) for name, way in forks.items()}
        if stat.S_ISDIR(mode) or (not stat.S_IFMT(mode) and entry.number_of_sub_file_entries):
            return Node(stat.S_IFDIR | mode, times, folder=key, streams=streams)
        content = self._stream(key, entry, lambda each: each, packed)
        links = entry.number_of_links or 1
        return Node(
            mode if stat.S_IFMT(mode) else stat.S_IFREG | 0o644,
            times,
            content,
            links,
            streams=streams,
        )

    def _stream(
        self, key: int, entry: Any, way: Callable[[Any], Any], packed: list[Callable[[Any], Any]]
    ) -> Stream:
        """What is compressed, or lies within a record, is read by the library."""
        size = way(entry).get_size()

        def extents() -> list[Extent]:
            return self._ask(key, lambda each: _extents((packed[-1] if packed else way)(each)))

        def decode(number: int) -> bytes:
            wanted = min(_UNIT, size - number * _UNIT)
            return bytes(
                self._ask(key, lambda each: way(each).read_buffer_at_offset(wanted, number * _UNIT))
            )

        is_plain = not packed and (not size or _count_extents(way(entry)))
        return Stream(size, extents) if is_plain else Stream(size, extents, decode, _UNIT)

    def entries(self, folder: int) -> Iterator[Entry]:
        count = self._ask(folder, lambda entry: entry.number_of_sub_file_entries)
        return chain_deferring_errors(self._entry(folder, number) for number in range(count))

    def _entry(self, folder: int, number: int) -> Iterator[Entry]:
        def named(parent: Any) -> Entry:
            child = parent.get_sub_file_entry(number)
            is_private = folder == _ROOT and child.name.strip("\0\u2400\r\u240d") in _PRIVATE
            return Entry(
                child.name, child.identifier, child.identifier, is_private and self.name == "hfs+"
            )

        yield self._ask(folder, named)


def _attribute(name: str, entry: Any) -> Any:
    return entry.get_extended_attribute_by_name(name)


def _count_extents(stream: Any) -> int:
    """libfshfs fails for an attribute that lies within its record."""
    try:
        return int(stream.get_number_of_extents())
    except OSError:
        if not hasattr(stream, "file_mode"):
            return 0
        raise


def _extents(stream: Any) -> list[Extent]:
    extents, offset = [], 0
    for at, length, flags in (stream.get_extent(n) for n in range(_count_extents(stream))):
        extents += [(offset, at, length)] * (not flags & _SPARSE)
        offset += length
    return extents


class HfsPlus(_Library):
    """An HFS+ or HFSX file system."""

    name = "hfs+"

    def __init__(self, device: Device) -> None:
        import pyfshfs

        super().__init__(device, partial(_opened, pyfshfs.volume))

    def _times(self, entry: Any) -> Times:
        kinds = "access", "modification", "entry_modification", "creation"
        seconds = (getattr(entry, f"get_{kind}_time_as_integer")() for kind in kinds)
        accessed, modified, changed, created = (
            each and (each - _HFS_EPOCH) * 10**9 for each in seconds
        )
        return accessed or None, modified or None, changed or None, created or None

    def _forks(self, entry: Any) -> dict[str, Callable[[Any], Any]]:
        forks = super()._forks(entry)
        if entry.has_resource_fork():
            forks[_FORK] = lambda each: each.get_resource_fork()
        return forks


class Apfs(_Library):
    """One volume of an APFS container."""

    name = "apfs"

    def __init__(self, device: Device, number: int) -> None:
        self._number = number
        super().__init__(device, self._open)

    def _open(self, file: DeviceFile) -> Any:
        self._container = _container(file)
        if (volume := self._container.get_volume(self._number)).is_locked():
            raise Unsupported("it is encrypted with FileVault")
        return volume

    def _times(self, entry: Any) -> Times:
        kinds = "access", "modification", "inode_change", "creation"
        accessed, modified, changed, created = (
            getattr(entry, f"get_{kind}_time_as_integer")() for kind in kinds
        )
        return accessed, modified, changed, created


def _opened(kind: Callable[[], Any], file: DeviceFile) -> Any:
    opened = kind()
    opened.open_file_object(file)
    return opened


def _container(file: DeviceFile) -> Any:
    import pyfsapfs

    return _opened(pyfsapfs.container, file)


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


def _is_hfs_plus(device: Device, at: int) -> bool:
    return device.peek(at, 4) in (b"H+\0\4", b"HX\0\5")


def _is_apfs(device: Device, at: int) -> bool:
    return device.peek(at + 32, 4) == b"NXSB"


HFS_PLUS = Format("HFS+", (1024, 1536), _is_hfs_plus, HfsPlus)
APFS = Format("APFS", (0, 512), _is_apfs, split=ApfsContainer)
