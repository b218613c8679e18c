"""exFAT."""

import stat
import struct
from collections.abc import Iterable, Iterator

from gffs.intervals import Interval, Intervals
from gffs.volumes.device import Device, Extent, locate
from gffs.volumes.errors import Malformed
from gffs.volumes.filesystems.bitmaps import free_in_bitmap
from gffs.volumes.filesystems.fat.clusters import FIRST_INODE, SLOT, ClusterTable, dos_time, slots
from gffs.volumes.interface import NO_TIMES, Entry, FileSystem, Format, Node, Stream, wide_text

_BOOT = struct.Struct("<72xQ5I6xHBB")
_STREAM = struct.Struct("<xB6xQ4xIQ")
_IN_USE = 0x80
_BITMAP, _FILE, _STREAM_SLOT, _NAME = 0x01, 0x05, 0x40, 0x41
_FOLDER, _ADJACENT = 0x10, 2
_ROOT = 0
_SECOND = 64  # a key has the position of the file's first slot, and above that of its second


def _matches(device: Device, at: int) -> bool:
    return device.peek(at + 3, 8) == b"EXFAT   "


def _copies(_: Device) -> Iterable[int]:
    return 12 * 512, 12 * 4096


class ExFat(FileSystem):
    """An exFAT file system. The number of a folder is its first cluster, and above that its size
    if it has no chain."""

    name = "exfat"
    root = Entry("", 2, _ROOT)

    def __init__(self, device: Device) -> None:
        sectors, table, length, heap, count, root, flags, shift, more = _BOOT.unpack_from(
            device.read(0, 512)
        )
        if not (9 <= shift <= 12 and shift + more <= 25):
            raise Malformed("its boot sector makes no sense")
        self._device, self.size, self._root_cluster = device, sectors << shift, root
        start = table + length * (flags & 1) << shift
        self._table = ClusterTable(
            device, start, 32, 0xFFFFFFFF, heap << shift, 1 << shift + more, count
        )

    def node(self, key: int) -> Node:
        if key == _ROOT:
            return Node(stat.S_IFDIR | 0o755, NO_TIMES, folder=self._root_cluster)
        file, second = (self._device.read(at, SLOT) for at in divmod(key, 1 << _SECOND)[::-1])
        flags, written, first, size = _STREAM.unpack(second)
        is_adjacent = flags & _ADJACENT or not file[0] & _IN_USE
        accessed = dos_time(file[16:20], 0, _zone(file[24]))
        modified = dos_time(file[12:16], file[21], _zone(file[23]))
        times = accessed, modified, None, dos_time(file[8:12], file[20], _zone(file[22]))
        if file[4] & _FOLDER:
            return Node(
                stat.S_IFDIR | 0o755, times, folder=first | (size << 32 if is_adjacent else 0)
            )

        def extents() -> list[Extent]:
            stored = (self._table.adjacent if is_adjacent else self._table.chain)(first, size)
            return stored if written >= size else locate(stored, 0, written)

        return Node(stat.S_IFREG | 0o644, times, Stream(size, extents))

    def _slots(self, folder: int) -> Iterator[tuple[int, bytes | None]]:
        size, first = divmod(folder, 1 << 32)
        places: Iterator[Interval] = (
            ((at, at + length) for _, at, length in self._table.adjacent(first, size))
            if size
            else self._table.folder(first)
        )
        return slots(self._device, places if first else [])

    def entries(self, folder: int) -> Iterator[Entry]:
        return self._named(folder, _IN_USE)

    def deleted(self, folder: int) -> Iterator[Entry]:
        return self._named(folder, 0)

    def _named(self, folder: int, state: int) -> Iterator[Entry]:
        held: list[tuple[int, bytes]] = []
        is_whole = True
        for at, slot in self._slots(folder):
            expected = state | (_STREAM_SLOT if len(held) == 1 else _NAME)
            if slot is not None and held and slot[0] == expected:
                held.append((at, slot))
                if 15 * (len(held) - 2) >= (letters := held[1][1][3]) > 0:
                    name = wide_text(b"".join(each[2:] for _, each in held[2:])[: 2 * letters])
                    inode = FIRST_INODE + (held[0][0] - self._table.heap) // SLOT
                    yield Entry(name, inode, held[0][0] | held[1][0] << _SECOND)
                    held = []
                continue
            is_whole &= not (held and state and slot)
            held = [(at, slot)] if slot is not None and slot[0] == state | _FILE else []
        if not is_whole or (held and state):
            raise Malformed("one of its entries is broken")

    def free(self, among: Intervals) -> Intervals:
        table = self._table
        for _, slot in self._slots(self._root_cluster):
            if slot is not None and slot[0] == _IN_USE | _BITMAP:
                _, _, first, size = _STREAM.unpack(slot)
                bitmap = Device(self._device, table.chain(first, size), size)
                within = among.scaled(1, -table.heap).cut(0, table.count * table.cluster)
                return free_in_bitmap(bitmap, within, table.cluster).scaled(1, table.heap)
        return Intervals()


def _zone(packed: int) -> int:
    """Minutes east of Greenwich."""
    return 15 * ((packed & 63) - (packed & 64)) if packed & 128 else 0


FORMAT = Format("exFAT", (0, 512), _matches, ExFat, header_copies=_copies, owns_first_sector=True)
