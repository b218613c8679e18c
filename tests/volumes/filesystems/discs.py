"""Makes and alters ISO 9660 discs, and reads them in-process as `extract` would."""

import stat
from collections import defaultdict
from dataclasses import dataclass, field

from gffs.files.worker.books import Ledger
from gffs.files.worker.protocol import Book
from gffs.volumes.detect import open_stack
from gffs.volumes.errors import Unreadable
from gffs.volumes.interface import Part
from gffs.volumes.options import VolumeOptions
from tests.lab import tool
from tests.volumes import disks
from tests.volumes.memory import device_of

BLOCK = 2048


def mastered(folder, files, *options):
    tree = disks.plant(folder / "tree", files)
    return bytearray(tool("genisoimage", "-quiet", *options, tree).stdout)


def xorriso(image, *commands):
    """Adds a session to the image, or makes it."""
    tool("xorriso", "-dev", f"stdio:{image}", *commands)
    return bytearray(image.read_bytes())


def record_of(data, identifier):
    """The position of the first directory record with that identifier."""
    at = -1
    while True:
        at = data.index(bytes([len(identifier)]) + identifier, at + 1)
        if data[at - 30 : at - 26] == data[at - 26 : at - 22][::-1] != bytes(4):
            return at - 32


def extent_of(data, identifier):
    at = record_of(data, identifier)
    return int.from_bytes(data[at + 2 : at + 6], "little") * BLOCK


def both_orders(number, width=4):
    return number.to_bytes(width, "little") + number.to_bytes(width)


@dataclass
class Reading:
    files: dict = field(default_factory=dict)
    """The bytes of each file and stream, and the target of each link."""
    nodes: dict = field(default_factory=dict)
    problems: dict = field(default_factory=dict)


def volumes(data, lost=()):
    opened = open_stack(Part("0", device_of(data, lost)), VolumeOptions())
    return {"-".join(each.path): each for each in opened}


def content(device, stream):
    if stream.decode:
        return b"".join(map(stream.decode, range(-(-stream.size // stream.unit))))
    return b"".join(device.read(at, length) for _, at, length in stream.extents())


def read(data, volume="0", lost=()):
    opened, reading, unlisted = volumes(data, lost)[volume], Reading(), defaultdict(list)
    system = opened.system
    for kind, *row in Ledger(system, lambda: None).records():
        if kind == Book.UNLISTED:
            unlisted[row[0]].append(row[1])
        elif kind == Book.GAP:
            reading.problems["volume"] = str(row)
    waiting = [("", system.root)] + [(f"$OrphanFiles/{e.name}", e) for e in unlisted[None]]
    for path, entry in waiting:
        assert path not in reading.nodes
        below = []
        try:
            node = reading.nodes[path] = system.node(entry.key)
            for name, stream in node.streams.items():
                reading.files[f"{path}:{name}"] = content(opened.device, stream)
            if node.folder is not None:
                below += unlisted[node.folder]
                below += (each for each in system.entries(node.folder) if not each.internal)
            elif stat.S_ISLNK(node.mode):
                reading.files[path] = node.target
            else:
                reading.files[path] = content(opened.device, node.content)
        except Unreadable as error:
            reading.problems[path] = str(error)
        waiting += [(f"{path}/{each.name}".lstrip("/"), each) for each in below]
    return reading


def read_whole(data, volume="0"):
    reading = read(data, volume)
    assert reading.problems == {}
    return reading.files
