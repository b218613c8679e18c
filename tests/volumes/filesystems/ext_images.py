"""Reads an ext image in-process, and asks e2fsprogs and the kernel about it."""

import os
import re
import stat

from gffs.files.worker.books import Ledger
from gffs.files.worker.protocol import Book
from gffs.volumes.detect import open_stack
from gffs.volumes.device import Device
from gffs.volumes.errors import Unsupported
from gffs.volumes.interface import Part
from gffs.volumes.options import VolumeOptions
from tests.lab import tool
from tests.volumes.memory import device_of

BLOCK = 1024


class Volume:
    def __init__(self, data, lost=(), replay=False):
        device = device_of(data if isinstance(data, bytes | bytearray) else data.read_bytes(), lost)
        opened = next(open_stack(Part("", device), VolumeOptions(replay_journal=replay)))
        if opened.problem:
            raise opened.problem
        self.system, self.device = opened.system, opened.system.overlay or device

    def node(self, path):
        node = self.system.node(self.system.root.key)
        for name in path.split("/"):
            entry = next(each for each in self.system.entries(node.folder) if each.name == name)
            node = self.system.node(entry.key)
        return node

    def bytes_of(self, stream):
        return Device(self.device, stream.extents(), stream.size).read(0, stream.size)

    def read(self, path):
        return self.bytes_of(self.node(path).content)

    def attributes(self, node):
        return {name: self.bytes_of(stream) for name, stream in node.streams.items()}

    def tree(self, folder=2, above=""):
        """As `kernel_tree`. An encrypted folder has nothing below it."""
        found = {}
        try:
            entries = list(self.system.entries(folder))
        except Unsupported:
            entries = []
        for entry in entries:
            node, path = self.system.node(entry.key), above + entry.name
            content = self.bytes_of(node.content) if stat.S_ISREG(node.mode) else node.target
            about = entry.inode, node.stored_mode, node.owner, node.group, node.times[1:3]
            found[path] = *about, content, self.attributes(node)
            if node.folder is not None:
                found |= self.tree(node.folder, f"{path}/")
        return found

    def books(self):
        """What does not balance."""
        ledger = Ledger(self.system, lambda: None)
        rows = [*ledger.records(), *ledger.space(self.device.size)]
        return [row for row in rows if row[0] in (Book.GAP, Book.DOUBT, Book.UNLISTED)]


def kernel_tree(folder, above=""):
    """By path: the inode, mode, owner, group, two times, content and attributes."""
    found = {}
    for entry in os.scandir(folder):
        status, content = entry.stat(follow_symlinks=False), None
        if entry.is_symlink():
            content = os.readlink(entry)
        elif entry.is_file():
            with open(entry, "rb") as file:
                content = file.read()
        elif entry.is_dir() and entry.name != "encrypted_dir":
            found |= kernel_tree(entry, f"{above}{entry.name}/")
        names = os.listxattr(entry, follow_symlinks=False)
        attributes = {name: os.getxattr(entry, name, follow_symlinks=False) for name in names}
        about = status.st_ino, status.st_mode, status.st_uid, status.st_gid
        times = status.st_mtime_ns, status.st_ctime_ns
        found[above + entry.name] = *about, times, content, attributes
    return found


def debugfs(image, *commands):
    script = "\n".join(commands).encode()
    return tool("debugfs", "-w", "-f", "-", image, input=script).stdout.decode()


def blocks_of(image, path):
    """Where its blocks start, those of its map included."""
    return [int(n) * BLOCK for n in debugfs(image, f"blocks {path}").splitlines()[-1].split()]


def inode_of(image, path):
    """Where its inode starts."""
    block, offset = re.search(r"block (\d+), offset (\w+)", debugfs(image, f"imap {path}")).groups()
    return int(block) * BLOCK + int(offset, 16)


def flipped(image, at, mask=1):
    data = bytearray(image.read_bytes())
    data[at] ^= mask
    return data


def blanked(image, at, length=512):
    data = bytearray(image.read_bytes())
    data[at : at + length] = bytes(length)
    return data
