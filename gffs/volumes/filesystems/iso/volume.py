"""An ISO 9660 volume. It follows ECMA-119, and shows Rock Ridge or else Joliet if there is one."""

from collections.abc import Iterator, Set
from contextlib import suppress
from enum import IntEnum
from functools import cached_property, partial

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import (
    Malformed,
    Unproven,
    Unreadable,
    Unsupported,
    chain_deferring_errors,
)
from gffs.volumes.extents import Extent
from gffs.volumes.filesystems.iso import boot, nodes
from gffs.volumes.filesystems.iso.comparison import Comparison
from gffs.volumes.filesystems.iso.descriptors import (
    CD001,
    DESCRIPTOR,
    PRIMARY,
    SECTOR,
    SUPPLEMENTARY,
    SYSTEM_AREA,
    DescriptorSet,
    is_high_sierra,
)
from gffs.volumes.filesystems.iso.hierarchy import RESOURCE_FORK, Hierarchy, Section
from gffs.volumes.filesystems.iso.inventory import Inventory
from gffs.volumes.filesystems.iso.records import PARENT, SELF, Record
from gffs.volumes.filesystems.iso.sessions import (
    Session,
    missed_session,
    other_sessions,
    session_at,
)
from gffs.volumes.footprints import Allocation, Footprint, MappedFileSystem, Role
from gffs.volumes.interface import Entry, Format, Node, Part, Structure, Unlisted, Whereabouts
from gffs.volumes.probing import probing

_POSITIONS, _TREES = 1 << 44, 64
_KEYS = 1 << 56
_MOST_PADDING = 2 << 20  # 150 sectors for a drive's run-out, and the rest of a hybrid's cylinder
_SMALLEST_SECTION = 1 << 30
"""Mastering programs split a file only where it is too large for one record."""
_AFTER_GAP = "its record follows a gap in its folder, where an earlier part of it may have been"


class _Kind(IntEnum):
    """What a key's position holds."""

    RECORD = 0
    FORK_AND_RECORD = 1
    BOOT_ENTRY = 2
    RECORD_AFTER_UNPROVEN = 3
    RECORD_AFTER_INVALID = 4


class Iso9660(MappedFileSystem):
    """One session of a disc. An inode is the position of a directory record.

    A key has that position, the number of the record's hierarchy, and a `_Kind`.
    """

    name = "iso9660"
    has_exclusive_space = False

    def __init__(self, device: Device, session: Session | None = None) -> None:
        if is_high_sierra(device, SYSTEM_AREA):
            raise Unsupported("it is in the High Sierra format, which gffs cannot read")
        self._session = session = session or session_at(device, SYSTEM_AREA)
        self._device, self._descriptors = device, DescriptorSet(device, session.start)
        if not (primaries := list(self._descriptors.of_type(PRIMARY).values())):
            if device.is_lost(session.start, self._descriptors.stop):
                raise Unproven(f"sectors of the volume descriptors at byte {session.start:,}")
            raise Malformed("it has no primary volume descriptor")
        trees = [primary := Hierarchy(device, primaries[0], session)]
        self._problem = self._descriptors.problem
        for each in self._descriptors.of_type(SUPPLEMENTARY).values():
            try:
                trees.append(Hierarchy(device, each, session))
            except Unreadable as error:
                self._problem = error
        self._trees = sorted(trees, key=lambda tree: not tree.is_joliet)
        self._tree = self._trees[0] if primary.susp_offset is None else primary
        if primary.susp_offset is None and self._tree is primary and self._descriptors.has_gap:
            raise Unproven("sectors of a volume descriptor that may be Joliet's")
        self.root = Entry("", self._tree.root.at, self._key(self._tree, self._tree.root.at))
        self.label = max(self._tree.label, primary.label, key=len) or None  # Joliet's is cut to 16
        size = primaries[0].VolumeSpaceSize * primary.block
        # Writers differ on where the size of a later session counts from.
        is_later = session != Session(SYSTEM_AREA)
        self.size = device.size if is_later or 0 < size - device.size <= _MOST_PADDING else size

    def _key(self, tree: Hierarchy, at: int, kind: _Kind = _Kind.RECORD) -> int:
        return (kind * _TREES + self._trees.index(tree)) * _POSITIONS + at

    def _locate(self, key: int) -> tuple[Hierarchy, int, _Kind]:
        rest, at = divmod(key, _POSITIONS)
        return self._trees[rest % _TREES], at, _Kind(rest // _TREES)

    def _folder(self, tree: Hierarchy, record: Record) -> int:
        return record.header.DataLength * _KEYS + self._key(tree, max(record.data[0], 0))

    def node(self, key: int) -> Node:
        tree, at, kind = self._locate(key)
        if kind is _Kind.BOOT_ENTRY:
            return boot.image_node(tree, at)
        if kind is _Kind.RECORD_AFTER_UNPROVEN:
            raise Unproven("sectors of its folder that may hold its first record")
        if kind is _Kind.RECORD_AFTER_INVALID:
            raise Malformed(_AFTER_GAP)
        if kind is _Kind.FORK_AND_RECORD:
            return self._with_fork(tree, tree.record(at))
        if at != tree.root.at:
            return self._node(tree, tree.record(at))
        try:
            return self._node(tree, tree.own_record(at))
        except Malformed:  # the descriptor has a copy, and `entries` says what is wrong
            return self._node(tree, tree.root)

    def _node(self, tree: Hierarchy, record: Record) -> Node:
        if b"CL" in (entries := tree.rock_ridge(record)):
            entries = tree.rock_ridge(record := tree.follow_child_link(entries))
        node = nodes.describe(tree, record, entries)
        return node._replace(folder=self._folder(tree, record)) if record.is_directory else node

    def _with_fork(self, tree: Hierarchy, fork: Record) -> Node:
        *_, last = tree.sections(fork)
        node = self._node(tree, tree.following(last))
        try:
            stream = nodes.content(tree, fork, tree.rock_ridge(fork))
        except Unreadable as error:
            return node._replace(streams_problem=error)
        return node._replace(streams={**node.streams, RESOURCE_FORK: stream})

    def entries(self, folder: int) -> Iterator[Entry]:
        size, key = divmod(folder, _KEYS)
        tree, start, _ = self._locate(key)
        listed = chain_deferring_errors(
            self._entry(tree, *each) for each in _files(tree, start, size)
        )
        images = self._boot_images() if start == self.root.inode else ()
        return chain_deferring_errors([listed, images])

    def _entry(
        self, tree: Hierarchy, record: Record, section: Section, fork: Record | None
    ) -> Iterator[Entry]:
        if b"RE" not in (entries := tree.rock_ridge(record)):
            name = tree.name(record, entries)
            name = f"{name}:{RESOURCE_FORK}" if record.is_associated else name
            yield self._named(name, tree, record, section, fork)

    def _named(
        self, name: str, tree: Hierarchy, record: Record, section: Section, fork: Record | None
    ) -> Entry:
        kind, note = _Kind.RECORD, None
        if fork:
            return Entry(name, record.at, self._key(tree, fork.at, _Kind.FORK_AND_RECORD))
        if section is not Section.FIRST and not self._starts_a_file(record):
            if section is Section.AFTER_UNPROVEN:
                kind = _Kind.RECORD_AFTER_UNPROVEN
            elif record.data[0] >= _SMALLEST_SECTION:
                kind = _Kind.RECORD_AFTER_INVALID
            else:
                note = _AFTER_GAP
        return Entry(name, record.at, self._key(tree, record.at, kind), note=note)

    def _starts_a_file(self, record: Record) -> bool:
        """Whether another hierarchy says so."""
        with probing():
            return len(self._trees) > 1 and record.data[0] in self._inventory.certain_starts

    def _boot_images(self) -> Iterator[Entry]:
        """Whether a directory lists one too is known only after a whole walk, so all are given."""
        with suppress(Unreadable):  # no file depends on the catalog
            catalogs = boot.catalogs(self._tree, self._descriptors)
            images = (image for each in catalogs for image in boot.images(self._tree, each))
            for number, (at, _) in enumerate(images, 1):
                key = self._key(self._tree, at, _Kind.BOOT_ENTRY)
                yield Entry(f"$BootImage{number}", at, key, internal=True)

    @cached_property
    def _inventory(self) -> Inventory:
        return Inventory(self._device, self._descriptors, self._trees)

    def structures(self) -> list[Structure]:
        return self._inventory.structures()

    def free(self, among: Intervals) -> Intervals:
        return self._inventory.free(among, self.size)

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        if self._locate(entry.key)[2] is _Kind.BOOT_ENTRY:  # its end is not known for certain
            return Footprint(())
        file = self._inventory.files[entry.inode]
        tree, record, inode = file.tree, file.record, self._inventory.inode(file)
        if record.is_directory:  # it also lies in the hierarchy that its inode belongs to
            twin = record if inode is None else self._inventory.numbered[inode]
            places = sorted((stop - start, start) for start, stop in {record.data, twin.data})
            allocations = [Allocation(Role.DIRECTORY, [(0, at, size)], size) for size, at in places]
            return Footprint(
                allocations, self._folder(tree, record) if file.is_valid else None, inode
            )
        allocations, problem = [], None
        for stream, first in (None, record), (RESOURCE_FORK, file.fork):
            extents = list[Extent]()
            try:
                extents += tree.extents(first) if first else ()
            except Unreadable as error:
                problem = error
            size = sum(length for _, _, length in extents)
            blocks = [(offset, at, length + -length % tree.block) for offset, at, length in extents]
            allocations += [Allocation(Role.CONTENT, blocks, size, stream)] if first else []
        return Footprint(allocations, None, inode, problem)

    def whereabouts(self, entry: Entry) -> Whereabouts:
        tree, at, kind = self._locate(entry.key)
        if kind is not _Kind.RECORD or at == tree.root.at:
            return Whereabouts()
        record, areas = tree.record(at), list[Interval]()
        trees = self._trees if record.is_directory else ()
        tables = [place for each in trees for place in each.path_table_places()]  # they name it
        if not tree.rock_ridge(record, areas).keys() & {b"SL", b"AL"}:  # a target, or attributes
            return Whereabouts(records=tables)
        return Whereabouts([(at, at + record.length), *areas], tables)

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        """What only another hierarchy or a path table leads to."""
        inventory = self._inventory
        comparison = Comparison(inventory.files, seen, self.root.inode)
        for tree in self._trees:
            for at, name, parent in comparison.missing(tree):
                file = inventory.files[at]
                entry = self._named(
                    name, tree, file.record._replace(at=at), file.section, file.fork
                )
                note = f"it was found in the {'Joliet' if tree.is_joliet else 'ISO 9660'} hierarchy"
                yield Unlisted(entry._replace(note=entry.note or note), False, parent)
        if self._problem:
            raise self._problem
        for tree, problem in inventory.problems.items():
            if tree.root.at != self.root.inode:  # or else a folder has told of it
                if isinstance(problem, Unproven):
                    raise Unproven("sectors of its other directory hierarchy")
                raise Malformed(f"its other directory hierarchy cannot be read whole: {problem}")
        if self._session.start == SYSTEM_AREA:
            unowned = Intervals([self._descriptors.stop], [self._device.size])
            unowned -= Intervals.of(inventory.contents)
            if start := missed_session(self._device, unowned, self.size):
                raise Unsupported(
                    f"the session whose descriptors are at byte {start:,} is not read, "
                    "since it does not follow the end of another"
                )

    def other_trees(self) -> Iterator[Part]:
        for number, session in other_sessions(self._device):
            yield Part(f"session{number}", self._device, partial(Iso9660, self._device, session))


def _files(
    tree: Hierarchy, start: int, size: int
) -> Iterator[tuple[Record, Section, Record | None]]:
    """The first record of each file in a directory, and that of its resource fork."""
    held: tuple[Record, Section] | None = None
    problem = None
    try:
        for record, section in tree.records(start, start + size):
            if section is Section.LATER or record.identifier in (SELF, PARENT):
                continue
            fork = None
            if held and held[1] is section is Section.FIRST and held[0].is_fork_of(record):
                fork = held[0]
            elif held:
                yield *held, None
            held = (record, section) if record.is_associated else None
            if not held:
                yield record, section, fork
    except Unreadable as error:
        problem = error
    if held:
        yield *held, None
    if problem:
        raise problem


def may_be_hidden(device: Device) -> bool:
    """Whether a first descriptor may be lost. A disc has at least a terminator after it."""
    descriptors = DescriptorSet(device, SYSTEM_AREA)
    return SYSTEM_AREA not in descriptors.proven and descriptors.stop > SYSTEM_AREA + SECTOR


FORMAT = Format(
    "ISO 9660",
    (SYSTEM_AREA, SYSTEM_AREA + SECTOR),
    lambda device, at: (
        DESCRIPTOR.peek(device, at).StandardIdentifier == CD001 or is_high_sierra(device, at)
    ),
    lambda device, _: Iso9660(device),
    header_copies=lambda device: DescriptorSet(device, SYSTEM_AREA + SECTOR).of_type(PRIMARY),
)
