"""Calls libfsapfs and libfshfs, so that a failed read is never taken for an answer."""

from collections.abc import Callable
from typing import Any, TypeVar

from gffs.volumes.device import Device, DeviceFile
from gffs.volumes.errors import Malformed

T = TypeVar("T")

DECMPFS, RESOURCE_FORK = "com.apple.decmpfs", "com.apple.ResourceFork"
UNIT = 1 << 16
"""The bytes that decmpfs compresses together."""


class LibraryVolume:
    """It is opened on first use, and anew after a failure, since it may keep half an answer."""

    def __init__(self, device: Device, open_volume: Callable[[DeviceFile], Any]) -> None:
        self._file, self._open_volume = DeviceFile(device), open_volume
        self._volume: Any = None
        self._latest: tuple[int, Any] | None = None

    def ask(self, inode: int, question: Callable[[Any], T]) -> T:
        """`question` gets the library's file entry."""
        try:
            try:
                self._volume = self._volume or self._open_volume(self._file)
                if self._latest is None or self._latest[0] != inode:
                    self._latest = inode, self._volume.get_file_entry_by_identifier(inode)
                if self._latest[1].identifier != inode:  # libfshfs confuses similar names
                    raise Malformed(f"its library takes another file for inode {inode}")
                return question(self._latest[1])
            except (OSError, AttributeError, MemoryError, OverflowError, UnicodeError):
                raise Malformed(f"its library cannot parse inode {inode}") from None
            finally:
                self._file.check()
        except Exception:
            self._volume = self._latest = None
            raise

    def decode(self, inode: int, attribute: str | None, number: int) -> bytes:
        """A unit of a file's content, or of one of its extended attributes."""

        def read(entry: Any) -> bytes:
            stream = stream_of(entry, attribute)
            wanted = min(UNIT, stream.get_size() - number * UNIT)
            return bytes(stream.read_buffer_at_offset(wanted, number * UNIT))

        return self.ask(inode, read)


def stream_of(entry: Any, attribute: str | None) -> Any:
    return entry if attribute is None else entry.get_extended_attribute_by_name(attribute)


def opened(handle: Any, file: DeviceFile) -> Any:
    handle.open_file_object(file)
    return handle
