"""HFS+ and HFSX. It follows Apple's Technical Note TN1150; libfshfs decompresses files."""

import stat
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.device import Device, DeviceFile
from gffs.volumes.errors import Malformed, Unreadable
from gffs.volumes.filesystems.apple import libyal
from gffs.volumes.filesystems.apple.attributes import Attributes
from gffs.volumes.filesystems.apple.catalog import Catalog, kHFSRootFolderID
from gffs.volumes.filesystems.apple.forks import (
    Fork,
    Forks,
    kHFSBadBlockFileID,
    kHFSExtentsFileID,
    kResourceForkType,
)
from gffs.volumes.filesystems.bitmaps import free_in_bitmap
from gffs.volumes.footprints import Footprint, MappedFileSystem, Role
from gffs.volumes.interface import NO_TIMES, Entry, Format, Node, Stream, Structure, name_text
from gffs.volumes.structs import StructLayout

kHFSCatalogFileID, kHFSAllocationFileID, kHFSStartupFileID, kHFSAttributesFileID = 4, 6, 7, 8
kHFSVolumeJournaledMask = 1 << 13

_SPECIAL_FILES = {
    kHFSExtentsFileID: ("$ExtentsFile", Role.VITAL),
    kHFSCatalogFileID: ("$CatalogFile", Role.VITAL),
    kHFSBadBlockFileID: ("$BadBlockFile", Role.SYSTEM),
    kHFSAllocationFileID: ("$AllocationFile", Role.VITAL),
    kHFSStartupFileID: ("$StartupFile", Role.SYSTEM),
    kHFSAttributesFileID: ("$AttributesFile", Role.VITAL),
}
_RESERVED = 1024  # before the volume header, and from its alternate to the end
_HEADER_PLACE = _RESERVED, _RESERVED + 512
_SECONDS_BEFORE_1970 = 2_082_844_800
_LONGEST_LINK = 1 << 16
_RESOURCES = "RSRC"  # the resource fork in a list of affected files, as The Sleuth Kit names it


class HFSPlusVolumeHeader(NamedTuple):
    signature: Annotated[bytes, 0, "2s"]
    version: Annotated[int, 2, "H"]
    attributes: Annotated[int, 4, "I"]
    blockSize: Annotated[int, 40, "I"]
    totalBlocks: Annotated[int, 44, "I"]
    allocationFile: Annotated[bytes, 112, "80s"]
    extentsFile: Annotated[bytes, 192, "80s"]
    catalogFile: Annotated[bytes, 272, "80s"]
    attributesFile: Annotated[bytes, 352, "80s"]
    startupFile: Annotated[bytes, 432, "80s"]


_HEADER = StructLayout(HFSPlusVolumeHeader, ">")


class HfsPlus(MappedFileSystem):
    """The key of a special file is its CNID. All other keys are those of `Catalog`."""

    name = "hfs+"
    root = Entry("", kHFSRootFolderID, kHFSRootFolderID)

    def __init__(self, device: Device) -> None:
        header = _HEADER.read(device, _RESERVED)
        if header.blockSize < 512 or header.blockSize.bit_count() != 1:
            raise Malformed(f"its volume header has a block size of {header.blockSize:,}")
        self._device, self._block_size = device, header.blockSize
        self.size = header.totalBlocks * header.blockSize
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
        self._library = libyal.LibraryVolume(device, _open_library)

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
        record = self._catalog.record(key)
        cnid, mode = record.cnid, record.fileMode
        dates = record.accessDate, record.contentModDate, record.attributeModDate, record.createDate
        accessed, modified, changed, created = map(_nanoseconds, dates)
        times = accessed, modified, changed, created
        streams = {name: _stream(value) for name, value in self._attributes.of_file(record)}
        if record.is_folder:
            return Node(stat.S_IFDIR | stat.S_IMODE(mode), times, folder=cnid, streams=streams)
        data, resources = self._file_forks(key, cnid)
        if stat.S_ISLNK(mode):
            if data.size > _LONGEST_LINK:
                raise Malformed(f"symbolic link {cnid} has {data.size:,} bytes")
            target = data.device(self._device, data.size).read(0, data.size)
            return Node(mode, times, target=name_text(target.partition(b"\0")[0]))
        if resources and resources.size:
            streams[libyal.RESOURCE_FORK] = _stream(resources)
        content = _stream(data)
        if header := streams.pop(libyal.DECMPFS, None):
            size = self._library.ask(cnid, lambda entry: entry.get_size())
            extents = streams.pop(libyal.RESOURCE_FORK, header).extents
            content = Stream(size, extents, partial(self._library.decode, cnid, None), libyal.UNIT)
        links = max(record.special, 1) if stat.S_ISREG(mode) else 1
        mode = mode if stat.S_IFMT(mode) else stat.S_IFREG | 0o644  # Mac OS 9 sets none
        return Node(mode, times, content, links, streams=streams)

    def _file_forks(self, key: int, cnid: int) -> tuple[Fork, Fork | None]:
        data, resources = self._catalog.forks(key)
        fork = self._forks.of_file(cnid, resources, kResourceForkType) if any(resources) else None
        return self._forks.of_file(cnid, data), fork

    def footprint(self, entry: Entry, parent: int | None) -> Footprint:
        """Records are left out: they lie in special files, whose damage is reported."""
        role = _SPECIAL_FILES[entry.key][1] if entry.key in _SPECIAL_FILES else Role.CONTENT
        folder, allocations = entry.inode if entry == self.root else None, []
        with suppress(Unreadable):  # space that is left without an owner is reported
            if entry.key in _SPECIAL_FILES:
                return Footprint([self._special_fork(entry.key).allocation(role)])
            record = self._catalog.record(entry.key)
            if record.is_folder:
                folder = record.cnid
            else:
                data, resources = self._file_forks(entry.key, record.cnid)
                allocations.append(data.allocation(role))
                if resources:
                    allocations.append(resources.allocation(role, _RESOURCES))
            for name, value in self._attributes.of_file(record):
                if isinstance(value, Fork):
                    allocations.append(value.allocation(role, name))
                elif name == libyal.DECMPFS and not record.is_folder and resources:
                    allocations.append(resources.allocation(role))  # the compressed content
        return Footprint(allocations, folder)

    def structures(self) -> Iterator[Structure]:
        block, end = self._block_size, self._device.size
        ends = Intervals.of([(0, _HEADER_PLACE[1]), (self.size - _RESERVED, self.size)])
        reserved = ends.units(block).scaled(block)
        if end - self.size < block:  # the alternate header may lie past the last whole block
            reserved |= Intervals([end - _RESERVED], [end])
        yield Structure("volume header", Intervals.of([_HEADER_PLACE]))
        yield Structure("reserved blocks", reserved, is_vital=False)

    def free(self, among: Intervals) -> Intervals:
        fork = self._special[kHFSAllocationFileID]
        bitmap = fork.device(self._device, fork.size)
        return free_in_bitmap(bitmap, among.cut(0, self.size), self._block_size, "big")


def _stream(value: Fork | bytes) -> Stream:
    if isinstance(value, Fork):
        return Stream(value.size, lambda: list(value.extents()))
    return Stream(len(value), tuple, lambda _: value, libyal.UNIT)


def _nanoseconds(date: int) -> int | None:
    return (date - _SECONDS_BEFORE_1970) * 10**9 if date else None


def _open_library(file: DeviceFile) -> Any:
    import pyfshfs

    return libyal.opened(pyfshfs.volume(), file)


def _has_header(device: Device, at: int) -> bool:
    """An alternate header counts only if its volume ends where the device does."""
    header = _HEADER.peek(device, at)
    fits = 0 <= device.size - header.blockSize * header.totalBlocks < header.blockSize
    is_known = (header.signature, header.version) in ((b"H+", 4), (b"HX", 5))
    return is_known and (at == _RESERVED or fits)


def may_be_hybrid(device: Device, at: int) -> bool:
    """Whether a disc's other file system may have its header there. No disc has a journal."""
    header = _HEADER.peek(device, _RESERVED)
    forks = Forks(device, header.blockSize, header.extentsFile)
    files = header.allocationFile, header.extentsFile, header.catalogFile, header.attributesFile
    extents = (
        e for file in files for e in forks.fork(0, file, tuple).allocation(Role.VITAL).extents
    )
    is_taken = any(start <= at < start + length for _, start, length in extents)
    return not (is_taken or header.attributes & kHFSVolumeJournaledMask)


def _alternate_header(device: Device) -> list[int]:
    return [device.size - _RESERVED]


FORMAT = Format(
    "HFS+",
    _HEADER_PLACE,
    _has_header,
    lambda device, _: HfsPlus(device),
    header_copies=_alternate_header,
)
