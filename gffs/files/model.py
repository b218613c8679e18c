"""Volumes, names and files as the parent process knows them."""

import stat
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from gffs.files.names import marked, safe_name
from gffs.text import exact_time_text
from gffs.volumes.extents import Extent
from gffs.volumes.interface import NO_LOCAL_TIMES, Times

SPECIAL_TYPES = {
    stat.S_IFCHR: "character device",
    stat.S_IFBLK: "block device",
    stat.S_IFIFO: "pipe",
    stat.S_IFSOCK: "socket",
}


class Area(StrEnum):
    """The trees of a volume. Each has the volume's folders, and one kind of file in them."""

    FILES = "files"
    STREAMS = "streams"
    DELETED = "deleted"
    SYSTEM = "system"


@dataclass(frozen=True)
class Problem:
    """Why something cannot be had, as a clause."""

    text: str
    is_damage: bool = False
    """Sectors that it needs are quarantined or unacquired."""
    holds_no_files: bool = False
    """It is a volume that holds none by its nature, so nothing is left out."""
    is_locked: bool = False
    """It is an encrypted volume that no key has opened. The text has the remedy."""
    is_withheld: bool = False
    """With `is_damage`: all such sectors that were met are merely left out of a disclosure."""


class Failure(Exception):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.text)
        self.problem = problem


@dataclass(frozen=True)
class Volume:
    """A partition, or a volume within one. `root` is the inode and the key of its top folder."""

    name: str
    identity: str
    """What the worker calls it."""
    kind: str
    label: str | None
    size: int | None
    extents: Sequence[Extent]
    root: tuple[int, int] | None
    is_layer: bool
    problem: Problem | None
    """Why it cannot be read."""
    gaps: tuple[Problem, ...] = ()
    """Why files may be missing from it, though it can be read."""
    notes: tuple[str, ...] = ()
    """What is to be said of each of its files."""
    remarks: tuple[str, ...] = ()
    """What is to be said of it that is no gap, such as that it has snapshots."""
    is_encrypted: bool = False
    """It is read through a key."""
    lost_names: str | None = None
    """A clause on its incomplete folders, for a summary. A manifest has a row for each."""

    @property
    def has_files(self) -> bool:
        """Also if quarantine hides them, so that it does not pass for a volume without any."""
        is_hidden = self.problem is not None and self.problem.is_damage and not self.is_layer
        return self.root is not None or is_hidden

    @property
    def problem_text(self) -> str | None:
        texts = [each.text for each in (self.problem, *self.gaps) if each]
        return "; ".join(filter(None, [*texts, self.lost_names])) or None


class Name(NamedTuple):
    """What a name in a folder stands for."""

    inode: int
    key: int
    original: str | None = None
    """If the name had to be changed."""
    stream: str | None = None
    is_deleted: bool = False
    note: str | None = None


class File(NamedTuple):
    """A file, a named stream, a link or a folder. `volumes.interface.Node` explains the fields."""

    volume: str
    name: Name
    mode: int
    links: int
    times: Times
    folder: int | None
    target: str | None = None
    size: int = 0
    unit: int = 0
    """The bytes that are compressed together; 0 for a file that is not."""
    extents: Sequence[Extent] | None = None
    streams: dict[str, list[int]] | None = None
    owner: int | str | None = None
    group: int | str | None = None
    stored_mode: int | None = None
    stored_target: str | None = None
    local_times: Sequence[bool] = NO_LOCAL_TIMES
    notes: Sequence[str] = ()
    streams_problem: Problem | None = None

    def time_text(self, which: int) -> str:
        """One of its `times`. A local time has no `Z`."""
        moment = self.times[which]
        return "" if moment is None else exact_time_text(moment, not self.local_times[which])

    @property
    def mode_text(self) -> str:
        return "" if self.stored_mode is None else f"{stat.S_IMODE(self.stored_mode):04o}"


@dataclass
class Listing:
    """The names of a folder, all of them unless there is a `problem`."""

    names: dict[str, Name] = field(default_factory=dict)
    problem: Problem | None = None
    time: float = field(default_factory=time.monotonic)
    _waiting: list[tuple[str, Name]] = field(default_factory=list)

    def add(self, original: str, name: Name) -> None:
        """A name that is safe and the first of its kind stays as it is."""
        if safe_name(original) == original and original not in self.names:
            self.names[original] = name
        else:
            self._waiting.append((original, name))

    def finished(self) -> "Listing":
        for original, name in self._waiting:
            safe = chosen = safe_name(original)
            number = 0
            while chosen in self.names:
                chosen = marked(safe, f"{name.inode}-{number}" if number else str(name.inode))
                number = len(self.names) if not number else number + 1
            self.names[chosen] = name._replace(original=original)
        self._waiting = []
        return self
