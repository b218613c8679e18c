"""HFS+ and HFSX. It follows Apple's Technical Note TN1150."""

import stat
from collections.abc import Iterator, Set
from contextlib import suppress
from functools import partial

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable
from gffs.volumes.filesystems.apple import decmpfs
from gffs.volumes.filesystems.apple.attributes import Attributes
from gffs.volumes.filesystems.apple.catalog import (
    Catalog,
    CatalogRecord,
    kHFSHasLinkChainMask,
    kHFSRootFolderID,
)
from gffs.volumes.filesystems.apple.forks import (
    Fork,
    Forks,
    kDataForkType,
    kHFSBadBlockFileID,
    kHFSExtentsFileID,
    kResourceForkType,
)
from gffs.volumes.filesystems.apple.hfs_header import (
    HEADER,
    RESERVED,
    caveats,
    embedded_volume,
    kHFSContentProtectionMask,
    kHFSVolumeJournaledMask,
)
from gffs.volumes.filesystems.bitmaps import free_in_bitmap
from gffs.volumes.footprints import Footprint, MappedFileSystem, Role
from gffs.volumes.interface import (
    NO_TIMES,
    Caveat,
    Entry,
    Format,
    Node,
    Stream,
    Structure,
    Unlisted,
    Whereabouts,
    name_text,
)

kHFSCatalogFileID, kHFSAllocationFileID, kHFSStartupFileID, kHFSAttributesFileID = 4, 6, 7, 8

_SPECIAL_FILES = {
    kHFSExtentsFileID: ("$ExtentsFile", Role.VITAL),
    kHFSCatalogFileID: ("$CatalogFile", Role.VITAL),
    kHFSBadBlockFileID: ("$BadBlockFile", Role.SYSTEM),
    kHFSAllocationFileID: ("$AllocationFile", Role.VITAL),
    kHFSStartupFileID: ("$StartupFile", Role.SYSTEM),
    kHFSAttributesFileID: ("$AttributesFile", Role.VITAL),
}
_HEADER_PLACE = RESERVED, RESERVED + 512
_SECONDS_BEFORE_1970 = 2_082_844_800
_LONGEST_LINK = 1 << 16
_RESOURCES = "RSRC"  # the resource fork in a list of affected files, as The Sleuth Kit names it
_CPROTECT = "com.apple.system.cprotect"
_NO_FORK = bytes(80)


class HfsPlus(MappedFileSystem):
    """The key of a special file is its CNID. All other keys are those of `Catalog`."""

    name = "hfs+"
    root = Entry("", kHFSRootFolderID, kHFSRootFolderID)

    def __init__(self, device: Device) -> None:
        if wrapped := embedded_volume(device):
            self.overlay = device = wrapped.with_spare(_HEADER_PLACE, wrapped.size - RESERVED, 512)
        self._header = header = HEADER.read(device, RESERVED)
        if not header.is_known:
            raise Malformed("its HFS wrapper holds no HFS+ volume header")
        if header.blockSize < 512 or header.blockSize.bit_count() != 1:
            raise Malformed(f"its volume header has a block size of {header.blockSize:,}")
        self._device, self._block_size = device, header.blockSize
        self.size = header.totalBlocks * header.blockSize
        # A hybrid disc marks all blocks as used, also those that only its other tree needs.
        self.has_exclusive_space = header.freeBlocks > 0
        self._forks = forks = Forks(device, header.blockSize, header.extentsFile)
        self._special = {
            kHFSExtentsFileID: forks.extents_file,
            kHFSCatalogFileID: forks.of_file(kHFSCatalogFileID, header.catalogFile),
            kHFSAllocationFileID: forks.of_file(kHFSAllocationFileID, header.allocationFile),
            kHFSStartupFileID: forks.of_file(kHFSStartupFileID, header.startupFile),
            kHFSAttributesFileID: forks.of_file(kHFSAttributesFileID, header.attributesFile),
        }
        self._catalog = Catalog(partial(self._special[kHFSCatalogFileID].device, device))
        self._attributes = Attributes(self._special[kHFSAttributesFileID], device, forks)
        self.label, self.caveats = self._catalog.volume_name(), list(caveats(device, header))
        if wrapped:
            self.caveats.append(
                Caveat("it lies in an HFS wrapper, whose own files are not read", is_gap=False)
            )

    def entries(self, folder: int) -> Iterator[Entry]:
        """The special files come first: the volume header leads to them without the catalog."""
        if folder == kHFSRootFolderID:
            for cnid, (name, _) in _SPECIAL_FILES.items():
                if cnid == kHFSBadBlockFileID or self._special[cnid].size:
                    yield Entry(name, cnid, cnid, internal=True)
        yield from self._catalog.entries(folder)

    def _special_fork(self, cnid: int) -> Fork:
        return self._forks.bad_blocks() if cnid == kHFSBadBlockFileID else self._special[cnid]

    def node(self, key: int) -> Node:
        if key in _SPECIAL_FILES:
            return Node(stat.S_IFREG | 0o400, NO_TIMES, _stream(self._special_fork(key)))
        record, data_fork, resource_fork = item = self._catalog.item(key)
        if target := self._catalog.link_target(item):  # it was out of reach when it was listed
            record, data_fork, resource_fork = self._catalog.item(target[1])
        streams: dict[str, Stream] = {}
        node = _described(record)._replace(streams=streams)
        try:
            streams.update((name, _stream(each)) for name, each in self._attributes.of_file(record))
        except Unreadable as error:
            node = node._replace(streams_problem=error)
        if record.is_folder:
            return node
        data = self._forks.of_file(record.cnid, data_fork)
        if stat.S_ISLNK(node.mode):
            if not 0 < data.size <= _LONGEST_LINK:
                raise Malformed(f"symbolic link {record.cnid} has {data.size:,} bytes")
            path = data.device(self._device, data.size).read(0, data.size)
            return node._replace(target=name_text(path.partition(b"\0")[0]))
        if (resources := self._forks.of_file(record.cnid, resource_fork, kResourceForkType)).size:
            streams[decmpfs.RESOURCE_FORK] = _stream(resources)
        flags = record.ownerFlags if node.stored_mode else 0
        node = decmpfs.apply(node._replace(content=_stream(data)), flags, self._device)
        return self._without_ciphertext(node)

    def _without_ciphertext(self, node: Node) -> Node:
        """On iOS, each file that has this attribute is encrypted with a key of its own."""
        if not self._header.attributes & kHFSContentProtectionMask:
            return node
        if node.streams_problem:
            raise node.streams_problem
        if _CPROTECT not in node.streams:
            return node
        why, streams = "it is encrypted by content protection", dict(node.streams)
        if resources := streams.get(decmpfs.RESOURCE_FORK):
            streams[decmpfs.RESOURCE_FORK] = decmpfs.refused(resources, why)
        return node._replace(content=decmpfs.refused(node.content, why), streams=streams)

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        header = self._header
        counted = header.fileCount + header.folderCount if header.was_unmounted else None
        return self._catalog.unlisted(seen, counted)

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        """Records are left out: they lie in special files, whose damage is reported."""
        if entry.key in _SPECIAL_FILES:
            role = _SPECIAL_FILES[entry.key][1]
            return Footprint([self._special_fork(entry.key).allocation(role)])
        try:
            record, data, resources = self._catalog.item(entry.key)
        except Unreadable:  # space that is left without an owner is reported
            return Footprint((), entry.inode if entry == self.root else None)
        cnid, role, allocations = record.cnid, Role.CONTENT, []
        resource_fork = None
        if data:
            allocations.append(self._forks.allocation(cnid, data, kDataForkType, role, None))
        if resources and resources != _NO_FORK:
            resource_fork = self._forks.allocation(
                cnid, resources, kResourceForkType, role, _RESOURCES
            )
            allocations.append(resource_fork)
        if record.may_have_attributes:
            with suppress(Unreadable):
                for name, value in self._attributes.of_file(record):
                    if isinstance(value, Fork):
                        allocations.append(value.allocation(role, name))
                    elif name == decmpfs.DECMPFS and resource_fork:  # the compressed content
                        allocations.append(resource_fork._replace(stream=None))
        return Footprint(allocations, None if data else cnid, None if cnid == entry.inode else cnid)

    def whereabouts(self, entry: Entry) -> Whereabouts:
        if entry.key in _SPECIAL_FILES:
            return Whereabouts()
        record, _, _ = self._catalog.item(entry.key)
        return Whereabouts(list(self._attributes.places(record)), self._catalog.places(entry.key))

    def structures(self) -> Iterator[Structure]:
        block, end = self._block_size, self._device.size
        ends = Intervals.of([(0, _HEADER_PLACE[1]), (self.size - RESERVED, self.size)])
        reserved = ends.units(block).scaled(block)
        if end - self.size < block:  # the alternate header may lie past the last whole block
            reserved |= Intervals([end - RESERVED], [end])
        yield Structure("volume header", Intervals.of([_HEADER_PLACE]))
        yield Structure("reserved blocks", reserved, is_vital=False)

    def free(self, among: Intervals) -> Intervals:
        fork = self._special[kHFSAllocationFileID]
        bitmap = fork.device(self._device, fork.size)
        return free_in_bitmap(bitmap, among.cut(0, self.size), self._block_size, "big")


def _described(record: CatalogRecord) -> Node:
    """All that the record itself tells, but for the forks."""
    dates = record.accessDate, record.contentModDate, record.attributeModDate, record.createDate
    accessed, modified, changed, created = map(_nanoseconds, dates)
    node, mode = Node(0, (accessed, modified, changed, created)), record.fileMode
    if stat.S_IFMT(mode):  # Mac OS 9 sets no mode and no owner
        node = node._replace(owner=record.ownerID, group=record.groupID, stored_mode=mode)
    if record.is_folder:
        links = max(record.special, 2) if record.flags & kHFSHasLinkChainMask else 1
        mode = stat.S_IFDIR | (stat.S_IMODE(mode) if node.stored_mode else 0o755)
        return node._replace(mode=mode, links=links, folder=record.cnid)
    links = max(record.special, 1) if stat.S_ISREG(mode) else 1
    if stat.S_ISDIR(mode) or not node.stored_mode:
        mode = stat.S_IFREG | 0o644
    return node._replace(mode=mode, links=links)


def _stream(value: Fork | bytes) -> Stream:
    if isinstance(value, Fork):
        return Stream(value.size, lambda: list(value.extents()))
    return decmpfs.embedded(value)


def _nanoseconds(date: int) -> int | None:
    return (date - _SECONDS_BEFORE_1970) * 10**9 if date else None


def _has_header(device: Device, at: int) -> bool:
    """An alternate header counts only if its volume ends where the device does."""
    header = HEADER.peek(device, at)
    fits = 0 <= device.size - header.blockSize * header.totalBlocks < header.blockSize
    if at == RESERVED:
        return header.is_known or embedded_volume(device) is not None
    return header.is_known and fits


def may_be_hybrid(device: Device, at: int) -> bool:
    """Whether a disc's other file system may have its header there. No disc has a journal."""
    header = HEADER.peek(device, RESERVED)
    if not header.is_known:  # a wrapper, which a disc may have too
        return True
    forks = Forks(device, header.blockSize, header.extentsFile)
    files = header.allocationFile, header.extentsFile, header.catalogFile, header.attributesFile
    extents = (
        e for file in files for e in forks.fork(0, file, tuple).allocation(Role.VITAL).extents
    )
    is_taken = any(start <= at < start + length for _, start, length in extents)
    return not (is_taken or header.attributes & kHFSVolumeJournaledMask)


def _alternate_header(device: Device) -> list[int]:
    return [device.size - RESERVED]


FORMAT = Format(
    "HFS+",
    _HEADER_PLACE,
    _has_header,
    lambda device, _: HfsPlus(device),
    header_copies=_alternate_header,
)
