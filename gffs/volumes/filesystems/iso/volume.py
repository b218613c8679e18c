"""An ISO 9660 volume. It follows ECMA-119, and shows Rock Ridge or else Joliet if there is one."""

import stat
from collections.abc import Iterator, Set
from functools import cached_property, partial
from itertools import count, groupby

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device, Extent
from gffs.volumes.errors import Malformed, Unproven, Unreadable, chain_deferring_errors
from gffs.volumes.filesystems.iso import rock_ridge
from gffs.volumes.filesystems.iso.descriptors import (
    CD001,
    DESCRIPTOR,
    PRIMARY,
    SECTOR,
    SUPPLEMENTARY,
    SYSTEM_AREA,
    DescriptorSet,
    find_session,
)
from gffs.volumes.filesystems.iso.hierarchy import (
    ASSOCIATED_FILE,
    SELF_AND_PARENT,
    Hierarchy,
    Record,
)
from gffs.volumes.filesystems.iso.inventory import Inventory
from gffs.volumes.footprints import Allocation, Footprint, MappedFileSystem, Role
from gffs.volumes.interface import Entry, Format, Node, Part, Stream, Structure, Unlisted, name_text

_POSITIONS = 1 << 48


class Iso9660(MappedFileSystem):
    """One session of a disc. A key is the position of a directory record."""

    name = "iso9660"
    has_exclusive_space = False

    def __init__(self, device: Device, start: int = SYSTEM_AREA) -> None:
        self._device, self._descriptors = device, DescriptorSet(device, start)
        if not (primaries := list(self._descriptors.of_type(PRIMARY).values())):
            if device.is_lost(start, self._descriptors.stop):
                raise Unproven(f"sectors of the volume descriptors at byte {start:,}")
            raise Malformed("it has no primary volume descriptor")
        primary = Hierarchy(device, primaries[0])
        others = [
            Hierarchy(device, each) for each in self._descriptors.of_type(SUPPLEMENTARY).values()
        ]
        self._trees = sorted([primary, *others], key=lambda tree: not tree.is_joliet)
        self._tree = self._trees[0] if primary.susp_offset is None else primary
        if primary.susp_offset is None and self._tree is primary and self._descriptors.has_gap:
            raise Unproven("sectors of a volume descriptor that may be Joliet's")
        self.root = Entry("", self._tree.root.at, self._tree.root.at)
        # Some writers give a later session the size of that session alone.
        self.size = (
            primaries[0].VolumeSpaceSize * primary.block if start == SYSTEM_AREA else device.size
        )

    def node(self, key: int) -> Node:
        tree = self._tree
        if b"CL" in (entries := tree.rock_ridge(record := tree.record(key))):
            entries = tree.rock_ridge(record := tree.follow_child_link(entries))
        mode, links = rock_ridge.PX.parse(entries[b"PX"][0]) if b"PX" in entries else (0o644, 1)
        times = rock_ridge.times(entries, record.header.RecordingDateAndTime)
        if record.is_directory:
            return Node(stat.S_IFDIR | mode & 0o777, times, folder=_folder(record))
        if b"SL" in entries:
            return Node(
                stat.S_IFLNK | 0o777, times, target=name_text(rock_ridge.link_target(entries))
            )
        extents = list(tree.sections(record))
        content = Stream(sum(length for _, _, length in extents), extents.copy)
        if b"ZF" in entries:
            content = rock_ridge.decompressed(entries, self._device, content)
        is_special = stat.S_IFMT(mode) not in (0, stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
        return Node(mode if is_special else stat.S_IFREG | mode & 0o777, times, content, links)

    def entries(self, folder: int) -> Iterator[Entry]:
        size, start = divmod(folder, _POSITIONS)
        records = self._tree.records(start, start + size)
        return chain_deferring_errors(
            self._entry(each) for each, continues in records if continues is False
        )

    def _entry(self, record: Record) -> Iterator[Entry]:
        if record.identifier not in SELF_AND_PARENT and b"RE" not in (
            entries := self._tree.rock_ridge(record)
        ):
            is_associated = bool(record.header.FileFlags & ASSOCIATED_FILE)
            yield Entry(self._tree.name(record, entries), record.at, record.at, is_associated)

    @cached_property
    def _inventory(self) -> Inventory:
        return Inventory(self._device, self._descriptors, self._trees)

    def structures(self) -> list[Structure]:
        return self._inventory.structures()

    def free(self, among: Intervals) -> Intervals:
        return self._inventory.free(among, self.size)

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        tree, record, _ = file = self._inventory.files[entry.key]
        inode = self._inventory.inode(file)
        if record.is_directory:  # it also lies in the hierarchy that its inode belongs to
            twin = record if inode is None else self._inventory.numbered[inode]
            places = sorted((stop - start, start) for start, stop in {record.data, twin.data})
            allocations = [Allocation(Role.DIRECTORY, [(0, at, size)], size) for size, at in places]
            return Footprint(allocations, _folder(record), inode)
        extents, problem = list[Extent](), None
        try:
            extents += tree.sections(record)
        except Unreadable as error:
            problem = error
        size = sum(length for _, _, length in extents)
        blocks = [(offset, at, length + -length % tree.block) for offset, at, length in extents]
        return Footprint([Allocation(Role.CONTENT, blocks, size)], None, inode, problem)

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        """The files that only another hierarchy leads to, each under its whole path there."""
        files = self._inventory.files
        listed: set[Interval] = {files[at].record.data for at in seen if at in files}
        for _, group in groupby(files.values(), key=lambda file: file.tree):
            rest = [file for file in group if file.record.data not in listed]
            listed.update(file.record.data for file in rest)
            for _, record, path in rest:
                if not record.is_directory:
                    yield Unlisted(Entry(path[1:], record.at, record.at), False, self.root.inode)

    def other_trees(self) -> Iterator[Part]:
        """The later sessions. Their positions count from the start of the disc too."""
        session, end = self, self.size
        for number in count(2):
            end = max(
                end, session._descriptors.stop, *(stop for _, stop in session._inventory.contents)
            )
            if (start := find_session(self._device, end)) is None:
                return
            session = Iso9660(self._device, start)
            yield Part(f"session{number}", self._device, partial(Iso9660, self._device, start))


def _folder(record: Record) -> int:
    return record.header.DataLength * _POSITIONS + record.data[0]


def may_be_hidden(device: Device) -> bool:
    """Whether a first descriptor may be lost. A disc has at least a terminator after it."""
    descriptors = DescriptorSet(device, SYSTEM_AREA)
    return SYSTEM_AREA not in descriptors.proven and descriptors.stop > SYSTEM_AREA + SECTOR


FORMAT = Format(
    "ISO 9660",
    (SYSTEM_AREA, SYSTEM_AREA + SECTOR),
    lambda device, at: DESCRIPTOR.peek(device, at).StandardIdentifier == CD001,
    lambda device, _: Iso9660(device),
    header_copies=lambda device: DescriptorSet(device, SYSTEM_AREA + SECTOR).of_type(PRIMARY),
)
