"""What a reader of a file system or of a layer provides. `detect` lists the readers.

A reader gets a `Device`, and raises `Unreadable` for what it cannot tell in full. It never fills a
gap with a guess. Positions are bytes of that device; names are text with surrogate escapes, exactly
as stored, and are made safe elsewhere.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, Protocol

from gffs.intervals import Interval, Intervals
from gffs.volumes.decryption import Decryption
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable
from gffs.volumes.extents import Extent
from gffs.volumes.options import VolumeOptions

Times = tuple[int | None, int | None, int | None, int | None]
"""Accessed, modified, changed and created, in nanoseconds since 1970; None if not recorded."""

NO_TIMES: Times = None, None, None, None
NO_LOCAL_TIMES = False, False, False, False

ORPHANS = "$OrphanFiles"
"""The made-up folder of the files that no other lists, named as The Sleuth Kit names it."""


class Entry(NamedTuple):
    """A name in a folder."""

    name: str
    inode: int
    key: int
    """What `FileSystem.node` needs to find the file, in this process or in a later one."""
    internal: bool = False
    """It belongs to the file system, and a driver would hide it."""
    note: str | None = None
    """What must be said of the name, such as that its code page is a guess."""


class Stream(NamedTuple):
    """The content of a file, or one of its named streams."""

    size: int
    extents: Callable[[], Sequence[Extent]]
    """Sorted. What none covers is a hole. They may reach past `size`, into the slack."""
    decode: Callable[[int], bytes] | None = None
    """If the content is compressed: gives the unit with that number. `extents` then only tell
    which bytes of the volume it depends on."""
    unit: int = 0
    is_embedded: bool = False
    """It lies within the file's own record, so deleting the file has not freed its space."""
    decryption: Callable[[], Decryption] | None = None
    """If its file system encrypts it apart from other streams. `decode` gives plain text anyway."""
    has_sparse_units: bool = False
    """With `decode`: its extents have the positions of its units, and a unit with none is zeros."""


EMPTY = Stream(0, tuple)


class Node(NamedTuple):
    """A file, a folder or a link."""

    mode: int
    """As in `stat`: the type and the permissions."""
    times: Times
    content: Stream = EMPTY
    links: int = 1
    """For a folder: 1, unless it may have several names, as in the backups of Time Machine."""
    folder: int | None = None
    """For a folder: what `FileSystem.entries` takes. It is the same under each of its names."""
    target: str | None = None
    """For a symbolic link, with `/` between the names."""
    streams: Mapping[str, Stream] = MappingProxyType({})
    owner: int | str | None = None
    """A uid or a SID, if one is stored."""
    group: int | str | None = None
    stored_mode: int | None = None
    """None where the permissions in `mode` are made up."""
    stored_target: str | None = None
    """If `target` is not the link's target exactly as stored."""
    local_times: Sequence[bool] = NO_LOCAL_TIMES
    """Which of the `times` are stored without a zone, and are given as if that were UTC."""
    notes: Sequence[str] = ()
    """Clauses for the manifest."""
    streams_problem: Unreadable | None = None
    """Why some of its named streams may be missing. The content does not depend on them."""
    has_exclusive_space: bool = False
    """For a file system that is not mapped: its content may lie neither in free space nor in that
    of another such file."""


class Unlisted(NamedTuple):
    """A record that is in use, or once was, and that no folder leads to."""

    entry: Entry
    """Its name is empty unless the record holds one."""
    is_deleted: bool
    parent: int | None = None
    """The inode of its folder, if the record tells."""
    is_reserved: bool = False
    """It is a nameless part of the file system, such as ext's journal."""


class Caveat(NamedTuple):
    """Something that must be said of a volume that can be read, such as a pending journal."""

    text: str
    is_gap: bool = True
    """Files may be missing, so the volume is incomplete."""
    concerns_files: bool = False
    """Each of its files carries the text as a note."""


class Structure(NamedTuple):
    """A part of a volume that belongs to no file, such as an inode table."""

    name: str
    """It completes the sentence "there are quarantined sectors in its ..."."""
    places: Intervals
    is_vital: bool = True
    """Finding the files depends on it. A spare copy is not vital."""


class Whereabouts(NamedTuple):
    """Where a file lies, beyond what its streams and its footprint tell."""

    contents: Sequence[Interval] = ()
    """What may hold its content, its attributes, its link's target or, of a folder, its names."""
    records: Sequence[Interval] = ()
    """What describes it."""
    has_content_in_records: bool = False
    """Any part of its records, also of those in its footprint, may hold such content."""


class FileSystem(Protocol):
    """An open file system. A class that names this one as its base inherits the defaults."""

    name: str
    """As reports spell it, such as `ext4`."""
    size: int
    root: Entry
    label: str | None = None
    caveats: Sequence[Caveat] = ()
    overlay: Device | None = None
    """The device that its positions refer to, if that is not the one that it was opened on, as
    when a journal has been replayed over that."""
    is_encrypted: bool = False
    """It encrypts its files by itself, with one key for all."""

    def node(self, key: int) -> Node: ...

    def entries(self, folder: int) -> Iterator[Entry]:
        """Without `.` and `..`. Yields all that it can, and then raises if any may be missing."""

    def deleted(self, folder: int) -> Iterator[Entry]:
        """The same for the deleted files whose records still stand."""
        return iter(())

    def free(self, among: Intervals) -> Intervals:
        """Those of the given bytes that are known to be unallocated."""
        return Intervals()

    def structures(self) -> Iterable[Structure]:
        return ()

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        """The records whose inodes are not among the `seen` ones.

        It yields all that it can, and then raises if records in use may be missing.
        """
        return iter(())

    def whereabouts(self, entry: Entry) -> Whereabouts:
        return Whereabouts()

    def logged(self) -> Intervals:
        """The part of its journal that is read when it is opened, and may hold any file's data."""
        return Intervals()

    def superseded(self, places: Intervals) -> Intervals:
        """Where the device beneath its `overlay` has earlier versions of these bytes."""
        return Intervals()

    def other_trees(self) -> Iterator["Part"]:
        """Further trees of files in the same bytes, such as the later sessions of a disc.

        Each has `open`, or else a `problem`. One that only repeats another's files is left out.
        """
        return iter(())


class Purpose(NamedTuple):
    """What a partition is for, by its type or its place in the table."""

    text: str
    """It completes the sentence "it is ..."."""
    holds_files: bool = False
    """If not, a file system that is recognised in it is read all the same."""
    may_be_spread: bool = False
    """What starts in it may be spanned or striped over other places."""


@dataclass(frozen=True)
class Part:
    """A volume within a volume; or, with `open`, one of several file systems that share it."""

    name: str
    device: Device | None
    """None if it cannot be had, and `problem` says why."""
    open: Callable[[], FileSystem] | None = None
    problem: Unreadable | None = None
    """With a `device`: why its bytes must not be read as a volume."""
    label: str | None = None
    purpose: Purpose | None = None
    caveats: tuple[Caveat, ...] = ()
    has_own_table: bool = True
    """False if it starts with the table that names it."""
    kind: str = ""
    """With a `problem`: what it is known to hold."""


class Layer(Protocol):
    """A volume that holds others: a partition table, a volume manager or a container."""

    def parts(self) -> Iterator[Part]:
        """Yields all that it can, and then raises if any may be missing."""

    def free(self, among: Intervals) -> Intervals:
        """Those of the given bytes that are known to be in no part."""
        return Intervals()

    def structures(self) -> Iterable[Structure]:
        return ()


def _no_copies(_: Device) -> Iterable[int]:
    return ()


@dataclass(frozen=True)
class Format:
    """A kind of content that gffs can read: by `open` a file system, or by `split` volumes."""

    family: str
    header: Interval
    matches: Callable[[Device, int], bool]
    """Whether its header, or a copy of it, lies at that position. It uses `Device.peek`."""
    open: Callable[[Device, VolumeOptions], FileSystem] | None = None
    split: Callable[[Device, VolumeOptions], Layer] | None = None
    header_copies: Callable[[Device], Iterable[int]] = _no_copies
    owns_first_sector: bool = False
    """What looks like a partition table in that sector is then its boot code."""


def orphan_name(inode: int) -> str:
    return f"OrphanFile-{inode}"


def name_text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def wide_text(name: bytes, encoding: str = "utf-16-le") -> str:
    """A UTF-16 name. Half of a surrogate pair becomes three bytes that are no UTF-8."""
    try:
        return name.decode(encoding)
    except UnicodeDecodeError:
        text = name[: len(name) & ~1].decode(encoding, "surrogatepass")
        return name_text(text.encode(errors="surrogatepass"))
