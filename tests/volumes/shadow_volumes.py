"""Writes shadow copies into a volume, as libvshadow's description of the format has them."""

import io
import os
import struct
from itertools import pairwise
from uuid import UUID

import numpy as np
import pyvshadow

from tests.lab import MIB, tool
from tests.volumes import disks

BLOCK = 16384
FORWARDER, OVERLAY, NOT_USED = 1, 2, 4
VSS = UUID("3808876b-c176-4e48-b7ae-04046e6cc752").bytes_le
NEW_YEAR_2024 = 133_485_408_000_000_000
DAY = 86_400 * 10**7
_ROOM = BLOCK - 128


class Stores:
    """Takes the blocks that it needs from `area`. Copies are added oldest first."""

    def __init__(self, volume, area):
        self.volume, self._free, self._entries = volume, iter(area), []
        self.catalog = self.block()
        self.block_lists, self.bitmaps = [], []
        """Where each store's first block of that kind lies."""
        header = struct.pack("<16sIIQQ8xQ", VSS, 1, 1, 0x1E00, 0x1E00, self.catalog)
        volume[0x1E00:0x2000] = header.ljust(512, b"\0")
        self._chain(2, b"", self.catalog)

    def block(self, data=b""):
        at = next(self._free) * BLOCK
        self.volume[at : at + len(data)] = data
        return at

    def _chain(self, kind, data, first=None, information_size=0):
        starts = range(0, max(len(data), 1), _ROOM)
        places = [first or self.block(), *(self.block() for _ in starts[1:])]
        for number, (at, following) in enumerate(zip(places, [*places[1:], 0], strict=True)):
            fields = VSS, 1, kind, number * BLOCK, at, following, information_size
            block = struct.pack("<16sIIQQQQ72x", *fields) + data[starts[number] :][:_ROOM]
            self.volume[at : at + BLOCK] = block.ljust(BLOCK, b"\0")
        return places[0]

    def _bitmap(self, blocks):
        flags = np.zeros(len(self.volume) // BLOCK, bool)
        flags[list(blocks)] = True
        return self._chain(6, np.packbits(flags, bitorder="little").tobytes())

    def add(self, descriptors, unused=(), previous=None):
        """A descriptor has the original, relative and store offsets, flags and a bitmap."""
        number = len(self._entries) // 2 + 1
        guid, time = bytes([number]) * 16, NEW_YEAR_2024 + (number - 1) * DAY
        header = self._chain(4, guid * 3 + bytes(20), information_size=68)
        table = b"".join(struct.pack("<QQQII", *each) for each in descriptors)
        self.block_lists.append(self._chain(3, table))
        self.bitmaps.append(self._bitmap(unused))
        earlier = 0 if previous is None else self._bitmap(previous)
        places = header, self._chain(5, b""), self.bitmaps[-1], earlier
        self._entries += [
            struct.pack("<QQ16sQQQ72x", 2, len(self.volume), guid, number, 0x40, time),
            struct.pack("<QQ16sQQQ16xQ48x", 3, self.block_lists[-1], guid, *places),
        ]
        self._chain(2, b"".join(self._entries), self.catalog)


def by_libvshadow(file):
    """Its stores, oldest first."""
    volume = pyvshadow.volume()
    volume.open_file_object(io.BytesIO(file) if isinstance(file, bytes | bytearray) else file)
    return list(volume.stores)


def _filled(**sizes):
    return {name: disks.filling(f"{name}{size}", size) for name, size in sizes.items()}


_ALWAYS = _filled(kept=40_000, tiny=90)
VERSIONS = [
    _ALWAYS | _filled(changed=50_000, removed=30_000, note=100),
    _ALWAYS | _filled(changed=50_001, added=20_000, note=101),
    _ALWAYS | _filled(changed=50_002, added=20_000, latest=70_000),
]
"""The files of shadow1, of shadow2 and of the live volume, besides `stores`."""


def empty_ntfs(path):
    tool("mkfs.ntfs", "-FQq", "-c4096", disks.blank(path, 4 * MIB))
    return path


def ntfs_with_copies(path):
    return add_copies(empty_ntfs(path))


def add_copies(path):
    """The file `stores` holds the stores, and is excluded from the copies as a page file is."""
    states, mark, size = [], disks.filling("stores", 4096), path.stat().st_size
    for files in VERSIONS:
        folder = path.with_suffix(f".mnt{len(states)}")
        with disks.fuse(folder, "ntfs-3g", "-o", "no_detach", path) as root:
            if not states:
                (root / "stores").write_bytes(mark * 256)
            for name in set().union(*VERSIONS) & set(os.listdir(root)) - set(files):
                (root / name).unlink()
            for name, data in files.items():
                if not (root / name).exists() or (root / name).read_bytes() != data:
                    (root / name).write_bytes(data)
        states.append(path.read_bytes())
    blocks = [[each[at : at + BLOCK] for at in range(0, size, BLOCK)] for each in states]
    area = [number for number, data in enumerate(blocks[0]) if data == mark * 4]
    stores = Stores(bytearray(states[-1]), area)
    for then, later in pairwise(blocks):
        changed = [number for number, data in enumerate(then) if data != later[number]]
        stores.add([(n * BLOCK, 0, stores.block(then[n]), 0, 0) for n in changed], area, area)
    path.write_bytes(stores.volume)
    return stores
