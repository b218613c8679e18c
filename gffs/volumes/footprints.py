"""Where a file lies, all of it: what a reader adds so that damage can be traced to files.

`FileSystem.node` is strict, since bytes are served by it. A footprint is lenient: it gives whatever
is still known of a damaged file, because the point is to name that file.
"""

from collections.abc import Container, Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol, runtime_checkable

from gffs.intervals import Interval, Intervals
from gffs.volumes.errors import Unreadable
from gffs.volumes.extents import Extent
from gffs.volumes.interface import Entry, FileSystem


class Role(Enum):
    """What an allocation is for, which decides what its loss costs."""

    CONTENT = auto()
    DIRECTORY = auto()
    """The names in a folder."""
    SYSTEM = auto()
    """The content of a file that belongs to the file system."""
    VITAL = auto()
    """The same, if finding other files depends on it."""
    RECORD = auto()
    """It describes the file: an inode, an MFT record, a directory entry or a FAT chain."""
    MAP = auto()
    """The same, if finding the file's content depends on it and no `Structure` covers it."""


class Allocation(NamedTuple):
    """Space that a file owns for one purpose."""

    role: Role
    extents: Sequence[Extent]
    """All of it: also what is unwritten, and the slack past `size`."""
    size: int = 0
    stream: str | None = None
    unit: int = 0
    """The bytes that are compressed together, if any are."""
    is_lost: bool = False
    """The content lay somewhere in a record that is in quarantine."""

    @classmethod
    def describing(cls, places: Iterable[Interval], role: Role = Role.RECORD) -> "Allocation":
        return cls(role, [(0, start, stop - start) for start, stop in places])


class Footprint(NamedTuple):
    allocations: Sequence[Allocation]
    folder: int | None = None
    """As in `Node`, if it is a folder that can still be listed."""
    inode: int | None = None
    """The number that `istat` takes, if that is not the entry's."""
    problem: Unreadable | None = None
    """Why it may own more, unless a vital structure or one of its allocations tells that."""
    is_stale: bool = False
    """The record does not answer to the entry, so the entry does not count as listing it."""


@runtime_checkable
class MappedFileSystem(FileSystem, Protocol):
    """A file system that knows the place of each file's own metadata.

    For any other, the metadata of a file is whatever had to be read to find it.
    """

    has_exclusive_space: bool = True
    """It records which space is allocated, and no two files share any. Its books then balance:
    each byte is free, in a structure, or in the footprint of a file that is in use."""

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        """`parent` is the folder in which the entry was found. Quarantine raises no error."""

    def worth_visiting(self, damage: Intervals) -> Container[int] | Intervals | None:
        """A short cut: the inodes of all folders and of all files that the damage may touch."""
        return None
