"""What `--files` found: the files and areas of the disk that the damage touches.

Names come from the image. They are untrusted, and bytes that are no text are surrogate escapes.
"""

from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Volume:
    """A partition, or a whole disk that holds a bare file system."""

    partition: int | None
    """As `mmls` numbers it; None for a bare file system."""
    offset: int
    size: int
    filesystem: str | None
    name: str | None = None
    """Of a logical volume or an APFS volume within the partition."""


@dataclass(frozen=True, slots=True)
class ByteRange:
    """Consecutive bytes of a stream."""

    offset: int
    length: int


@dataclass(frozen=True, slots=True)
class AffectedFile:
    """One stream of one file. The ranges are positions within that stream."""

    volume: Volume
    path: str
    inode: int
    stream: str | None
    deleted: bool
    size: int
    damaged: tuple[ByteRange, ...] = ()
    healed: tuple[ByteRange, ...] = ()
    metadata: bool = False
    """The record that describes the file is touched."""
    slack: bool = False
    """The unused end of its last cluster is touched."""
    unacquired: tuple[ByteRange, ...] = ()

    @property
    def unacquired_bytes(self) -> int:
        return sum(each.length for each in self.unacquired)

    @property
    def damaged_bytes(self) -> int:
        return sum(each.length for each in self.damaged)

    @property
    def healed_bytes(self) -> int:
        return sum(each.length for each in self.healed)


@dataclass(frozen=True)
class Area:
    """A part of a quarantined or healed run, in sectors, and what lies there."""

    first: int
    count: int
    healed: bool
    volume: Volume | None
    kind: str
    """`content`, `metadata`, `slack`, `unallocated`, `partition table`, `unpartitioned` or
    `unknown`."""
    files: tuple[int, ...] = ()
    """Positions in `Listing.files`."""
    unacquired: bool = False
    """Nothing else is found against it."""


@dataclass(frozen=True)
class Listing:
    """The affected files and areas of one report."""

    files: tuple[AffectedFile, ...] = ()
    areas: tuple[Area, ...] = ()
    """Sorted. Together they cover every quarantined, healed and unacquired sector."""
    incomplete: tuple[str, ...] = ()
    """Why files may be missing from the list, a sentence each; empty if none can be."""

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Self:
        """The reverse of `dataclasses.asdict`, after the way through JSON."""
        for file in document["files"]:
            file["volume"] = Volume(**file["volume"])
            for name in "damaged", "healed", "unacquired":
                file[name] = tuple(ByteRange(**each) for each in file[name])
        for area in document["areas"]:
            area["volume"] = area["volume"] and Volume(**area["volume"])
            area["files"] = tuple(area["files"])
        return cls(
            tuple(AffectedFile(**file) for file in document["files"]),
            tuple(Area(**area) for area in document["areas"]),
            tuple(document["incomplete"]),
        )
