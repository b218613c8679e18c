"""Makes NTFS volumes with ntfs-3g, changes their records, and reads them in this process."""

import os
import struct
from contextlib import contextmanager

from gffs.files.worker.books import Ledger
from gffs.volumes.device import Device
from gffs.volumes.filesystems.ntfs.volume import Ntfs
from tests.lab import MIB, tool
from tests.volumes import disks
from tests.volumes.memory import device_of

MFT, RECORD, CLUSTER = 16384, 1024, 4096
"""Where mkntfs starts the table, and its sizes."""


@contextmanager
def new_volume(path, size=4 * MIB):
    tool("mkfs.ntfs", "-FQq", "-c4096", "-L", "Évidence", disks.blank(path, size))
    flags = "no_detach,compression,streams_interface=windows,special_files=wsl"
    with disks.fuse(path.with_suffix(".mnt"), "ntfs-3g", "-o", flags, path) as root:
        yield root


def set_attributes(path, flags):
    os.setxattr(path, "system.ntfs_attrib", struct.pack("<I", flags))


def set_reparse_point(path, tag, body=bytes(16)):
    guid = b"" if tag >> 31 else bytes(16)
    os.setxattr(
        path, "system.ntfs_reparse_data", struct.pack("<IH2x", tag, len(body)) + guid + body
    )


class Volume:
    def __init__(self, data, lost_sectors=()):
        self.device = device_of(data, lost_sectors)
        self.system = Ntfs(self.device)

    def entry(self, path):
        entry = self.system.root
        for name in path.split("/"):
            entry = next(each for each in self.system.entries(entry.inode) if each.name == name)
        return entry

    def node(self, path):
        return self.system.node(self.entry(path).key)

    def read(self, path):
        return content_of(self.device, self.node(path).content)

    def books(self):
        ledger = Ledger(self.system, lambda: None)
        return [*ledger.records(), *ledger.space(self.device.size)]


def content_of(device, stream):
    extents = stream.extents()
    if stream.decode:
        units = range(-(-stream.size // stream.unit))
        return b"".join(map(stream.decode, units))[: stream.size]
    return Device(device, extents, stream.size).read(0, stream.size)


class Editable(bytearray):
    """A volume whose MFT is in one piece."""

    def record(self, path):
        return MFT + RECORD * (path if isinstance(path, int) else Volume(self).entry(path).inode)

    def attribute(self, path, kind):
        at = self.record(path)
        at += self.number(at + 20, "H")
        while self.number(at, "I") != kind:
            at += self.number(at + 4, "I")
        return at

    def value(self, path, kind):
        at = self.attribute(path, kind)
        return at + self.number(at + 20, "H")

    def first_cluster(self, path, kind=0x80):
        at = self.attribute(path, kind)
        pair = at + self.number(at + 32, "H")
        start = pair + 1 + (self[pair] & 15)
        return CLUSTER * int.from_bytes(self[start : start + (self[pair] >> 4)], "little")

    def number(self, at, code):
        return struct.unpack_from(f"<{code}", self, at)[0]

    def put(self, at, code, value):
        struct.pack_into(f"<{code}", self, at, value)
