"""NTFS."""

import stat
import struct
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device, require_proven
from gffs.volumes.errors import Malformed, Unproven, Unreadable, chain_deferring_errors
from gffs.volumes.filesystems.bitmaps import free_in_bitmap
from gffs.volumes.filesystems.ntfs import records as mft
from gffs.volumes.filesystems.ntfs.streams import link_target, reparsed, stream_of
from gffs.volumes.interface import EMPTY, NO_TIMES, Entry, FileSystem, Format, Node, wide_text

_ROOT, _BITMAP, _SYSTEM_FILES = 5, 6, 16
_ORPHANS = -1
_FILE_INDEX = "$I30"
_LAST_ENTRY = 2
_SYSTEM_FLAG = 0x4
_INTERIX_LINK = b"IntxLNK\1"
_LONGEST_LINK = 8 + 2 * 4096
_EPOCH = 116_444_736_000_000_000
_STANDARD = struct.Struct("<4qI")
_INDEX_ENTRY = struct.Struct("<QHHH")


def _matches(device: Device, at: int) -> bool:
    magic, sector, sectors = struct.unpack("<3x8sH27xQ", device.peek(at, 48))
    return bool(magic == b"NTFS    " and at in (0, sector * sectors))


def _copies(device: Device) -> Iterable[int]:
    return device.size - 512, device.size - 4096


def geometry(boot: bytes) -> tuple[int, int]:
    """The bytes in a cluster and in a record."""
    sector, cluster, record = struct.unpack_from("<11xHB50xb", boot)
    cluster = sector * (cluster if cluster <= 128 else 1 << 256 - cluster)
    return cluster, record * cluster if record > 0 else 1 << -record


class Ntfs(FileSystem):
    """An NTFS file system. A key is a file reference; one without a sequence number takes any."""

    name = "ntfs"
    root = Entry("", _ROOT, _ROOT)

    def __init__(self, device: Device) -> None:
        boot = device.read(0, 512)
        self._cluster, record = geometry(boot)
        if self._cluster.bit_count() != 1 or record not in (1024, 2048, 4096):
            raise Malformed("its boot sector makes no sense")
        sector, sectors, first = struct.unpack_from("<11xH27x2Q", boot)
        self.size = sector * (sectors + 1)
        self._clusters = sector * sectors // self._cluster
        self._device = device
        self._table = mft.FileTable(device, first * self._cluster, record, self._cluster)

    def node(self, key: int) -> Node:
        if key == _ORPHANS:
            return Node(stat.S_IFDIR | 0o755, NO_TIMES, folder=key)
        record = self._table.file(key & mft.NUMBER)
        if key > mft.NUMBER and (key >> 48 != record.sequence or not record.flags & mft.IN_USE):
            raise Malformed("its name leads to the record of another file")
        standard, links, reparse = b"", 0, b""
        data: dict[str, list[mft.Attribute]] = {}
        for each in record.attributes:
            if each.kind == mft.DATA:
                data.setdefault(each.name, []).append(each)
            elif each.kind == mft.STANDARD:
                standard = each.value or b""
            elif each.kind == mft.FILE_NAME and each.value:
                links += each.value[mft.NAME_START - 1] != mft.DOS_NAME
            elif each.kind == mft.REPARSE:
                reparse = self._table.value([each])
        if len(standard) < _STANDARD.size:
            raise Malformed("its record has no times")
        created, modified, changed, accessed, flags = _STANDARD.unpack_from(standard)
        times = _time(accessed), _time(modified), _time(changed), _time(created)
        streams = {
            name: stream_of(self._device, self._table, self._cluster, pieces)
            for name, pieces in data.items()
        }
        content = streams.pop("", EMPTY)
        target = link_target(reparse) if reparse else None
        if flags & _SYSTEM_FLAG and 8 < content.size <= _LONGEST_LINK and content.size % 2 == 0:
            target = self._interix_target(data[""]) if key & mft.NUMBER >= _SYSTEM_FILES else None
        if target is not None:
            return Node(stat.S_IFLNK | 0o777, times, content, target=target, streams=streams)
        if record.flags & mft.IS_FOLDER:
            return Node(stat.S_IFDIR | 0o755, times, folder=key & mft.NUMBER, streams=streams)
        if reparse:
            content = reparsed(self._device, reparse, content, streams)
        return Node(stat.S_IFREG | 0o644, times, content, links, streams=streams)

    def _interix_target(self, pieces: list[mft.Attribute]) -> str | None:
        """ntfs-3g keeps a symbolic link as a system file that starts with a magic number."""
        content = self._table.content(pieces)
        if content.read(0, 8) != _INTERIX_LINK:
            return None
        return wide_text(content.read(8, content.size - 8))

    def entries(self, folder: int) -> Iterator[Entry]:
        if folder == _ORPHANS:
            return
        listed = array("Q")
        try:
            for entry in chain_deferring_errors(self._index_nodes(folder)):
                listed.append(entry.inode)
                if (entry.inode, entry.name) != (folder, "."):
                    yield entry
        except Unproven:  # each record names its folder too
            others = set(self._children[0].get((folder, True), ())).difference(listed)
            for number in sorted(others - {folder}):
                yield from self._names_in(number, folder)
            raise

    def _index_nodes(self, folder: int) -> Iterator[Iterator[Entry]]:
        parts: dict[int, list[mft.Attribute]] = {}
        for each in self._table.file(folder).attributes:
            if each.name == _FILE_INDEX:
                parts.setdefault(each.kind, []).append(each)
        root = self._table.value(parts[mft.INDEX_ROOT]) if mft.INDEX_ROOT in parts else b""
        if len(root) < 32 or (root[28] & 1 and not {mft.INDEX_BLOCKS, mft.BITMAP} <= parts.keys()):
            raise Malformed("its index is missing")
        yield _index_entries(root, 16, [])
        if root[28] & 1:
            blocks = self._table.content(parts[mft.INDEX_BLOCKS])
            size = int.from_bytes(root[8:12], "little")
            if not mft.STRIDE <= size <= 1 << 16:
                raise Malformed("its index makes no sense")
            in_use = self._table.value(parts[mft.BITMAP])
            for number in range(min(blocks.size // size, 8 * len(in_use))):
                if in_use[number >> 3] >> (number & 7) & 1:
                    yield _index_block(blocks, number * size, size)

    def deleted(self, folder: int) -> Iterator[Entry]:
        children, failure = self._children
        if folder == _ROOT and (_ORPHANS, False) in children:
            yield Entry("$OrphanFiles", self._table.count, _ORPHANS)
        for number in children.get((folder, False), ()):
            yield from self._names_in(number, folder)
        if failure:
            raise Unproven

    def _names_in(self, number: int, folder: int) -> Iterator[Entry]:
        for parent, name in self._names(self._table.file(number)):
            if folder in (parent & mft.NUMBER, _ORPHANS):
                yield Entry(name, number, number, number < _SYSTEM_FILES)

    def _names(self, record: mft.Record) -> Iterator[tuple[int, str]]:
        for each in record.attributes:
            if each.kind == mft.FILE_NAME and each.value:
                parent, name = mft.file_name(each.value)
                if name is not None:
                    yield parent, name

    @cached_property
    def _children(self) -> tuple[dict[tuple[int, bool], "array[int]"], bool]:
        """The records by their folder and by whether they are in use, and whether any is lost."""
        children: dict[tuple[int, bool], array[int]] = defaultdict(lambda: array("Q"))
        is_lost = False
        for number in range(self._table.count):
            try:
                if self._table.is_blank(number) or (record := self._table.file(number)).base:
                    continue
                in_use = bool(record.flags & mft.IN_USE)
                for parent in {parent for parent, _ in self._names(record)}:
                    is_known = in_use or self._still_stands(parent)
                    children[parent & mft.NUMBER if is_known else _ORPHANS, in_use].append(number)
            except Unreadable as error:
                is_lost |= isinstance(error, Unproven)
        return children, is_lost

    def _still_stands(self, folder: int) -> bool:
        """Deleting a folder raises its sequence number, and so does using its record again."""
        with suppress(Malformed):
            record = self._table.record(folder & mft.NUMBER)
            expected = (folder >> 48) + (not record.flags & mft.IN_USE)
            return bool(record.flags & mft.IS_FOLDER) and record.sequence == expected
        return False

    def free(self, among: Intervals) -> Intervals:
        content = self.node(_BITMAP).content
        bitmap = Device(self._device, content.extents(), content.size)
        return free_in_bitmap(bitmap, among.cut(0, self._clusters * self._cluster), self._cluster)


def _time(ticks: int) -> int:
    return (ticks - _EPOCH) * 100


def _index_block(blocks: Device, start: int, size: int) -> Iterator[Entry]:
    raw, lost = blocks.salvage(start, size)
    require_proven(lost, 0, mft.STRIDE)
    if raw[:4] != b"INDX":
        raise Malformed("a block of its index is none")
    used = 24 + int.from_bytes(raw[28:32], "little")
    yield from _index_entries(mft.restored(raw, min(chain([used], *lost))), 24, lost)


def _index_entries(data: bytes, node: int, lost: list[Interval]) -> Iterator[Entry]:
    at, end = (node + offset for offset in struct.unpack_from("<II", data, node))
    while at + 16 <= min(end, len(data)):
        file, length, key_length, flags = _INDEX_ENTRY.unpack_from(data, at)
        if lost:
            require_proven(lost, 0, at + max(length, 16))
        if flags & _LAST_ENTRY:
            return
        if length < 16 + key_length:
            break
        if (name := mft.file_name(data[at + 16 : at + 16 + key_length])[1]) is not None:
            yield Entry(name, file & mft.NUMBER, file, file & mft.NUMBER < _SYSTEM_FILES)
        at += length
    raise Malformed("its index is broken")


FORMAT = Format("NTFS", (0, 512), _matches, Ntfs, header_copies=_copies, owns_first_sector=True)
