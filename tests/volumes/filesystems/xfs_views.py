"""An XFS volume as our reader, the kernel and xfs_db see it, in forms that can be compared."""

import errno
import mmap
import os
import stat

from gffs.volumes.device import Device
from gffs.volumes.filesystems.xfs.volume import Xfs
from tests.lab import tool
from tests.volumes.memory import device_of

PIECE = 512


def private_copy(image):
    """Bytes that can be changed without changing the file."""
    with open(image, "rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)


def xfs_db(image, *commands, flag="-r"):
    script = "".join(f"{command}\n" for command in commands).encode()
    return tool("xfs_db", flag, image, input=script).stdout.decode().replace("xfs_db> ", "")


def pieces(read, ranges, size):
    """The sectors of a file that are not blank, by offset, so that a huge hole costs nothing."""
    found = {}
    for start, stop in ranges:
        data = read(start, max(min(stop, size) - start, 0))
        found |= {start + at: data[at : at + PIECE] for at in range(0, len(data), PIECE)}
    return {at: piece for at, piece in found.items() if piece.strip(b"\0")}


def read_stream(device, stream):
    return Device(device, stream.extents(), stream.size).read(0, stream.size)


def walk(system, folder=None, path=""):
    """Yields each path with its inode and its node."""
    for entry in system.entries(folder or system.root.key):
        node = system.node(entry.key)
        yield path + entry.name, entry.inode, node
        if node.folder:
            yield from walk(system, node.folder, f"{path}{entry.name}/")


def our_content(device, node):
    if not stat.S_ISREG(node.mode):
        return node.target
    extents, size = node.content.extents(), node.content.size
    ranges = [(offset, offset + length) for offset, _, length in extents]
    return size, pieces(Device(device, extents, size).read, ranges, size)


def our_view(image):
    device, found = device_of(private_copy(image)), {}
    for path, inode, node in walk(Xfs(device)):
        assert not node.streams_problem
        attributes = {name: read_stream(device, each) for name, each in node.streams.items()}
        about = inode, node.stored_mode, node.owner, node.group, node.times[:3]
        found[path] = *about, our_content(device, node), attributes
    return found


def _data_ranges(file):
    stop = 0
    try:
        while True:
            start = os.lseek(file, stop, os.SEEK_DATA)
            yield start, (stop := os.lseek(file, start, os.SEEK_HOLE))
    except OSError as error:
        assert error.errno == errno.ENXIO


def kernel_view(root):
    found = {}
    for path in root.rglob("*"):
        status, content = path.lstat(), None
        if path.is_symlink():
            content = os.readlink(path)
        elif path.is_file():
            with open(path, "rb") as file:
                fd, size = file.fileno(), status.st_size
                ranges = list(_data_ranges(fd))
                content = size, pieces(lambda at, n, fd=fd: os.pread(fd, n, at), ranges, size)
        names = os.listxattr(path, follow_symlinks=False)
        attributes = {name: os.getxattr(path, name, follow_symlinks=False) for name in names}
        times = status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns
        about = status.st_ino, status.st_mode, status.st_uid, status.st_gid, times
        found[str(path.relative_to(root))] = *about, content, attributes
    return found
