"""FAT12, FAT16 and FAT32."""

import stat
import struct
from collections.abc import Iterable, Iterator
from functools import partial

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.filesystems.fat.clusters import FIRST_INODE, SLOT, ClusterTable, dos_time, slots
from gffs.volumes.interface import NO_TIMES, Entry, FileSystem, Format, Node, Stream, wide_text

_BOOT = struct.Struct("<11xHBHBHHBH8xIIH2xI")
_LONG_NAME, _LABEL, _FOLDER = 0x0F, 0x08, 0x10
_DELETED, _LAST_PART = 0xE5, 0x40
_ROOT = 0
_GONE = 1 << 32  # in the number of a folder: its chain is no more


def _matches(device: Device, at: int) -> bool:
    boot = device.peek(at, 512)
    sector, cluster, reserved, copies, _, few, media, table, many, wide, *_ = _BOOT.unpack_from(
        boot
    )
    is_sized = sector in (512, 1024, 2048, 4096) and cluster.bit_count() == 1 and (few or many)
    return bool(is_sized and reserved and 0 < copies < 5 and media >= 0xF0 and (table or wide))


def _copies(_: Device) -> Iterable[int]:
    return 6 * 512, 6 * 4096


class Fat(FileSystem):
    """A FAT file system. A key is the position of a file's slot."""

    root = Entry("", 2, _ROOT)

    def __init__(self, device: Device) -> None:
        fields = _BOOT.unpack_from(device.read(0, 512))
        sector, cluster, reserved, copies, root_slots, few, _, table, many, wide, flags, root = (
            fields
        )
        self._device, self.size = device, (few or many) * sector
        self._root_at = (reserved + copies * (table or wide)) * sector
        heap = self._root_at + -(-root_slots * SLOT // sector) * sector
        count = max(0, self.size - heap) // (cluster * sector)
        bits = 32 if not table else 12 if count < 4085 else 16
        active = flags & 15 if bits == 32 and flags & 0x80 else 0
        start, mask = (reserved + active * wide) * sector, (1 << min(bits, 28)) - 1
        self._table = ClusterTable(device, start, bits, mask, heap, cluster * sector, count)
        self._root_cluster = root if bits == 32 else _ROOT
        self._root_end = self._root_at + root_slots * SLOT
        self.name = f"fat{bits}"

    def node(self, key: int) -> Node:
        if key == _ROOT:
            return Node(stat.S_IFDIR | 0o755, NO_TIMES, folder=self._root_cluster)
        slot = self._device.read(key & ~1, SLOT)
        high, low, size = struct.unpack_from("<20xH4xHI", slot)
        first, is_gone = low | high << 16 if self._table.bits == 32 else low, key & 1
        times = (
            dos_time(b"\0\0" + slot[18:20]),
            dos_time(slot[22:26]),
            None,
            dos_time(slot[14:18], slot[13]),
        )
        if slot[11] & _FOLDER:
            return Node(stat.S_IFDIR | 0o755, times, folder=first | _GONE * is_gone)
        extents = partial(self._table.adjacent if is_gone else self._table.chain, first, size)
        return Node(stat.S_IFREG | 0o644, times, Stream(size, extents))

    def _slots(self, folder: int) -> Iterator[tuple[int, bytes | None]]:
        if folder & _GONE:
            start = self._table.place(folder - _GONE)
            is_folder = self._device.read(start, 11) == b".".ljust(11)
            return slots(self._device, [(start, start + self._table.cluster)] * is_folder)
        if folder == self._root_cluster == _ROOT:
            return slots(self._device, [(self._root_at, self._root_end)])
        return slots(self._device, self._table.folder(folder))

    def entries(self, folder: int) -> Iterator[Entry]:
        return iter(()) if folder & _GONE else self._named(folder, deleted=False)

    def deleted(self, folder: int) -> Iterator[Entry]:
        return self._named(folder, deleted=True)

    def _named(self, folder: int, deleted: bool) -> Iterator[Entry]:
        parts: list[bytes] = []
        is_sure = True  # that no part of the next long name is lost
        for at, slot in self._slots(folder):
            if slot is None:
                parts, is_sure = [], False
            elif slot[11] & 0x3F == _LONG_NAME:
                if slot[0] != _DELETED and slot[0] & _LAST_PART:
                    parts, is_sure = [], True
                parts.append(slot)
            else:
                is_gone = slot[0] == _DELETED or bool(folder & _GONE)
                is_file = not slot[11] & _LABEL and slot[:11].rstrip() not in (b".", b"..")
                if is_sure and is_file and is_gone == deleted:
                    inode = FIRST_INODE + (at - self._root_at) // SLOT
                    yield Entry(_long_name(parts, slot) or _short_name(slot), inode, at | is_gone)
                parts, is_sure = [], True

    def free(self, among: Intervals) -> Intervals:
        return self._table.free(among)


def _short_name(slot: bytes) -> str:
    first = {_DELETED: b"_", 0x05: b"\xe5"}.get(slot[0], slot[:1])
    stem, suffix = (part.rstrip(b" ").decode("cp437") for part in (first + slot[1:8], slot[8:11]))
    stem, suffix = (
        stem.lower() if slot[12] & 8 else stem,
        suffix.lower() if slot[12] & 16 else suffix,
    )
    return f"{stem}.{suffix}" if suffix else stem


def _long_name(parts: list[bytes], slot: bytes) -> str:
    if (
        slot[0] == _DELETED
    ):  # the numbers of the parts are gone, and so is the checksum's first byte
        parts = [part for part in parts if part[0] == _DELETED and part[13] == parts[-1][13]]
    else:
        checksum = 0
        for byte in slot[:11]:
            checksum = ((checksum >> 1 | checksum << 7) + byte) & 0xFF
        numbers = [(part[0] & 0x3F, part[13]) for part in parts]
        if numbers != [(number, checksum) for number in range(len(parts), 0, -1)]:
            return ""
    letters = b"".join(part[1:11] + part[14:26] + part[28:32] for part in reversed(parts))
    return wide_text(letters).partition("\0")[0]


FORMAT = Format("FAT", (0, 512), _matches, Fat, header_copies=_copies, owns_first_sector=True)
