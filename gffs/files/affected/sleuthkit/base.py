"""What the search for affected files needs to know of a file system.

Positions are bytes within the volume.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, Literal

import numpy as np
import pytsk3

from gffs.codes.code import Mask
from gffs.intervals import Interval, Intervals
from gffs.volumes.affected.region import Region, TskImage

Entry = Any
"""An object of pytsk3, which has no types."""

Extent = tuple[int, int, int]
"""A position in a stream, the position in the volume that holds it, and a length."""

_NOT_STORED = pytsk3.TSK_FS_ATTR_RUN_FLAG_SPARSE | pytsk3.TSK_FS_ATTR_RUN_FLAG_FILLER
_DIRECTORY = int(pytsk3.TSK_FS_META_TYPE_DIR)
_CHUNK = 1 << 18


class Role(Enum):
    """What a stream is for, which decides what its loss costs."""

    CONTENT = auto()
    DIRECTORY = auto()
    SYSTEM = auto()
    """The content of a file that belongs to the file system."""
    VITAL = auto()
    """The same, if finding other files depends on it."""
    RECORD = auto()
    """It describes the file."""
    MAP = auto()
    """The same, if finding the file's content depends on it and no `Structure` covers it."""


@dataclass(slots=True)
class Stream:
    """One run list of a file: its content, a named stream, or something that describes it."""

    role: Role
    extents: list[Extent]
    size: int = 0
    name: str | None = None
    unit: int = 0
    """The bytes that are compressed together, if any are."""
    lost: bool = False
    """It lay somewhere in a record that is in quarantine."""

    @classmethod
    def describing(cls, places: Iterable[Interval], role: Role = Role.RECORD) -> "Stream":
        return cls(role, [(0, start, stop - start) for start, stop in places])

    def places(self, start: int, stop: int) -> list[Interval]:
        """Where a part of the stream lies."""
        return [
            (at + max(start - offset, 0), at + min(stop - offset, length))
            for offset, at, length in self.extents
            if offset < stop and start < offset + length
        ]


@dataclass(frozen=True)
class Structure:
    """A part of a file system that belongs to no file, such as its inode table."""

    name: str
    places: Intervals
    vital: bool = True
    """Whether finding the files depends on it."""


class FileSystem(ABC):
    """A file system that The Sleuth Kit reads, with its structures and its free space.

    The constructor raises OSError if the volume is not of its kind after all.
    """

    family: ClassVar[str]
    tsk_type: ClassVar[int]
    header: ClassVar[Interval]
    owns_first_sector: ClassVar[bool] = False
    """If so, what looks like a partition table in that sector is none."""
    has_orphanage: ClassVar[bool] = True
    """Whether The Sleuth Kit's last inode is its made-up directory of orphans."""

    name: str
    size: int
    structures: list[Structure]
    special = Intervals()
    """The inodes whose `streams` may be touched though The Sleuth Kit's runs are not."""
    records_lost = False
    """Whether damage is to blame when a file cannot be loaded."""

    def __init__(self, region: Region) -> None:
        self.region = region

    def open_tsk(self) -> None:
        """To be called again after a patch to the region: The Sleuth Kit has a cache."""
        image = TskImage(self.region.read, self.region.size)
        self.tsk = pytsk3.FS_Info(image, 0, self.tsk_type)
        self._image = image
        self.block: int = self.tsk.info.block_size

    @classmethod
    @abstractmethod
    def matches(cls, region: Region, at: int) -> bool:
        """Whether its header, or a copy of it, lies there."""

    @classmethod
    def readings(cls, region: Region) -> Iterator["FileSystem"]:
        """The file system, in each state that the volume still holds."""
        yield cls(region)

    @classmethod
    def spare_headers(cls, region: Region) -> Iterable[int]:
        return ()

    @abstractmethod
    def free(self) -> Intervals:
        """The free space, at least where it is damaged."""

    def watched(self) -> Intervals:
        """The bytes that make a file worth a closer look."""
        return self.region.damage

    def streams(self, inode: int, entry: Entry | None, parent: int | None) -> list[Stream]:
        streams = []
        if entry is not None:
            try:
                for attribute in entry:
                    extents = [
                        (run.offset * self.block, run.addr * self.block, run.len * self.block)
                        for run in attribute
                        if not run.flags & _NOT_STORED
                    ]
                    info = attribute.info
                    stream = Stream(Role.CONTENT, extents, info.size)
                    if self.interpret(stream, inode, entry, info):
                        streams.append(stream)
            except (OSError, RuntimeError):
                pass  # its space is left without an owner, and `find_owners` says so
        return streams

    def interpret(self, stream: Stream, inode: int, entry: Entry, attribute: Entry) -> bool:
        """Sets the role and the name of a stream. Returns whether it counts at all."""
        if is_directory(entry.info.meta):
            stream.role = Role.DIRECTORY
        return True

    def load(self, inode: int) -> Entry | None:
        try:
            return self.tsk.open_meta(inode)
        except OSError:
            return None

    def wants_orphanage(self, free_space_damaged: bool) -> bool:
        """Whether The Sleuth Kit should search for orphans; `inodes_outside` is the faster way."""
        return False

    def inodes_outside(self, seen: Set[int]) -> Iterable[int]:
        """The other inodes that are, or once were, in use."""
        return ()

    def is_reserved(self, inode: int) -> bool:
        return False

    def link(self, inode: int) -> tuple[int | None, bytes]:
        """The parent and the name of a file that no directory lists."""
        return None, b"OrphanFile-%d" % inode

    def free_units(
        self,
        origin: int,
        unit: int,
        count: int,
        in_use: Callable[[int, int], Mask],
        chunk: int = _CHUNK,
    ) -> Intervals:
        """`free` for `count` units from `origin`, of which `in_use(first, count)` tells."""
        damaged = self.region.damage.cut(origin, origin + count * unit).units(unit, origin)
        free: list[Interval] = []
        for first in (number * chunk for number in damaged.units(chunk).numbers()):
            wanted = min(chunk, count - first)
            unused = Intervals.where(~in_use(first, wanted)[:wanted])
            free += unused.scaled(unit, origin + first * unit)
        return Intervals.of(free)

    def free_in_bitmap(
        self, bitmap: Stream, origin: int, unit: int, count: int, order: Literal["big", "little"]
    ) -> Intervals:
        def in_use(first: int, count: int) -> Mask:
            places = bitmap.places(first // 8, (first + count + 7) // 8)
            return bits(b"".join(self.read_bitmap(places)), order)

        return self.free_units(origin, unit, count, in_use)

    def read_bitmap(self, places: Iterable[Interval]) -> Iterator[bytearray]:
        """Parts of a bitmap, with ones for the quarantined bytes."""
        for start, stop in places:
            data = bytearray(self.region.read(start, stop - start))
            for first, end in self.region.quarantined.within(start, stop):
                data[first - start : end - start] = b"\xff" * (end - first)
            yield data

    def main_stream(self, inode: int) -> Stream:
        """The content of one of the file system's own files; empty if it cannot be had."""
        streams = FileSystem.streams(self, inode, self.load(inode), None)
        found = (s for s in streams if s.name is None and s.role in (Role.VITAL, Role.SYSTEM))
        return next(found, Stream(Role.VITAL, []))


def bits(data: bytes, order: Literal["big", "little"] = "little") -> Mask:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder=order).view(bool)


def is_directory(meta: Entry) -> bool:
    return meta is not None and meta.type == _DIRECTORY


def name_text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")
