"""All that a reader says of a volume in memory, for the tests of HFS+ and APFS."""

from gffs.volumes.detect import open_stack
from gffs.volumes.errors import Unreadable
from gffs.volumes.extents import locate
from gffs.volumes.interface import Part
from gffs.volumes.keys import NO_KEYS
from gffs.volumes.options import VolumeOptions
from tests.volumes.memory import device_of


def volumes(data, lost_sectors=(), keyring=NO_KEYS):
    stack = open_stack(
        Part("0", device_of(bytes(data), lost_sectors)), VolumeOptions(keyring=keyring)
    )
    return [each for each in stack if each.problem or not each.is_layer]


class Walked:
    """`files` has the bytes of each file and stream, and `problems` why others are missing."""

    def __init__(self, data, lost_sectors=(), keyring=NO_KEYS):
        (self.volume,) = volumes(data, lost_sectors, keyring)
        self.system = system = self.volume.system
        assert system, self.volume.problem
        self.nodes, self.inodes, self.files, self.problems = {}, {}, {}, {}
        self._visit("", system.root)
        self.unlisted = []
        try:
            self.unlisted += system.unlisted(set(self.inodes.values()), False)
        except Unreadable as error:
            self.problems["volume"] = str(error)

    def _visit(self, path, entry):
        self.inodes[path] = entry.inode
        try:
            self.nodes[path] = node = self.system.node(entry.key)
            for name, stream in node.streams.items():
                self.files[f"{path}:{name}"] = self.read(stream)
            if node.folder is not None:
                for child in self.system.entries(node.folder):
                    self._visit(f"{path}/{child.name}", child)
            elif node.target is None and not entry.internal:
                self.files[path] = self.read(node.content)
        except Unreadable as error:
            self.problems[path or "/"] = str(error)

    def read(self, stream):
        if stream.decode:
            return b"".join(map(stream.decode, range(-(-stream.size // stream.unit))))
        device = self.system.overlay or self.volume.device
        if stream.decryption:
            device = device.decrypted(stream.decryption())
        extents = locate(stream.extents(), 0, stream.size)
        return device.part(extents, stream.size).read(0, stream.size)
