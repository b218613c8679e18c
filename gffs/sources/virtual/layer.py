"""What the headers and tables say about one file of a backing chain."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from gffs.errors import InputError
from gffs.intervals import Interval
from gffs.sources.source import Flaws, Source

USE_A_SOUND_COPY = "use a sound copy"
USE_A_COMPLETE_COPY = "use a complete copy"
EXPORT_IT = "export the disk as raw with the tool that made it"
MERGE_IT = "merge a copy of it with its parent, using the tool that made them"


class Refused(InputError):
    """A container uses a feature that is not read, or names a file that is not followed."""

    def __init__(self, file: Source, problem: str, remedy: str = EXPORT_IT) -> None:
        super().__init__(f"{file.name}: {problem}; {remedy}")


@dataclass(frozen=True)
class Parent:
    """A backing file, as its child describes it."""

    names: tuple[str, ...]
    """The spellings of its name, the likeliest first. Empty if the child does not name it."""
    format: str | None = None
    content_id: int | None = None


@dataclass(frozen=True)
class Extent:
    """A part of a VMDK. One without a file reads as zeros."""

    sectors: int
    type: str = "FLAT"
    file: Source | None = None
    first_sector: int = 0
    has_footer: bool = False


@dataclass
class Layer:
    """One file of a backing chain, with the files that hold its data."""

    file: Source
    driver: str
    """The block driver of qemu that reads it."""
    size: int | None = None
    """The size of its disk, or None if the header is too damaged to tell."""
    slack: int = 0
    """The bytes that qemu serves after the end of the disk."""
    is_readable: bool = True
    """False if qemu would misread the whole of it."""
    options: dict[str, str | int] = field(default_factory=dict)
    """For the driver."""
    parent: Parent | None = None
    files: list[Source] = field(default_factory=list)
    """The other files that hold its data."""
    lost: list[Interval] = field(default_factory=list)
    """The bytes of the disk that this layer should hold and does not."""
    flaws: Flaws = field(default_factory=Flaws)
    """Damage. It prevents sealing, and every report lists it."""
    doubts: Flaws = field(default_factory=Flaws)
    """Problems that prevent sealing, but are only warnings when the disk is verified."""
    notices: list[str] = field(default_factory=list)
    """Warnings that prevent nothing."""
    snapshots: int = 0
    geometry_size: int | None = None
    """What a VHD's cylinders, heads and sectors amount to."""
    needs_padding: bool = False
    """Whether its tables point past its end, for which some drivers refuse the whole file."""
    refusal_if_rejected: Refused | None = None
    """The error to raise if qemu cannot open it."""
    optional_compressions: dict[str, list[int]] = field(default_factory=dict)
    """For each compression that only some builds of qemu have, offsets on the disk that use it."""
    has_data_file: bool = False
    """Whether it is a qcow2 whose data lies in `files`, which is empty if that file is lost."""
    extents: list[Extent] = field(default_factory=list)
    content_id: int | None = None
    """The CID of a VMDK."""

    def add_flaw(self, text: str, remedy: str = USE_A_SOUND_COPY) -> None:
        self.flaws.add(self.file.name, text, remedy)

    def add_cut(self, file: Source, lost: Iterable[Interval] = ()) -> None:
        self.flaws.add(file.name, "it is cut short", USE_A_COMPLETE_COPY)
        self.lost += lost

    def add_cut_if_lost(self, file: Source, lost: Iterable[Interval]) -> None:
        """A file may end inside its last block, if the disk ends there too."""
        size = self.size or 0
        if on_disk := [(start, min(stop, size)) for start, stop in lost if start < size]:
            self.add_cut(file, on_disk)

    def add_missing(self, path: str, role: str) -> None:
        self.flaws.add(path, f"this {role} is missing", "put it there")

    def mark_unreadable(self, text: str, remedy: str = USE_A_SOUND_COPY) -> "Layer":
        self.add_flaw(text, remedy)
        self.is_readable = False
        return self
