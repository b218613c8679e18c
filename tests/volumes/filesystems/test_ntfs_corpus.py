"""The NTFS reader against ntfs-3g, on public volumes. Windows wrote all but testfs1."""

import ctypes
import mmap
import os
import struct
from contextlib import contextmanager

import pytest

from gffs.volumes.detect import read_layout
from tests.lab import MIB, corpus, loop_device, run, tool, unpacked
from tests.volumes import disks
from tests.volumes.filesystems.ntfs_volumes import Volume, content_of
from tests.volumes.memory import device_of

SAMPLES = [f"ntfs-samples/ntfs-{name}.raw.gz" for name in ("2m", "ramslack", "si-vs-fn")]
SHADOWED = "dfvfs/vsstest.qcow2"
SHADOW_STORE = "{3808876b-c176-4e48-b7ae-04046e6cc752}"
"""Windows writes these past the file system, to which they are uninitialized."""
EPOCH = 116_444_736_000_000_000
FLAGS = "no_detach,ro,streams_interface=xattr"


@contextmanager
def both_readers(name, folder):
    path = unpacked(name)
    if name == SHADOWED:
        tool("qemu-img", "convert", "-Oraw", path, path := folder / "raw")
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
        table = read_layout(device_of(data)).table
        start = table.partitions[0].offset if table else 0
        with (
            memoryview(data)[start:] as view,
            loop_device(path, "--read-only", "--offset", start) as device,
            disks.fuse(folder / "mnt", "ntfs-3g", "-o", FLAGS, device) as root,
        ):
            yield Volume(view), root


def descriptor_of(path):
    """`os.getxattr` first tries a small buffer, to which ntfs-3g answers with EIO."""
    buffer = ctypes.create_string_buffer(1 << 16)
    length = ctypes.CDLL(None).getxattr(bytes(path), b"system.ntfs_acl", buffer, len(buffer))
    assert length > 0
    return buffer.raw[:length]


def sid_at(descriptor, field):
    (at,) = struct.unpack_from("<I", descriptor, field)
    parts = struct.unpack_from(f"<{descriptor[at + 1]}I", descriptor, at + 8)
    return "-".join(map(str, ["S-1", descriptor[at + 7], *parts]))


def compare(volume, entry, path):
    """Returns the number of files at and below `path`."""
    node = volume.system.node(entry.key)
    created, modified, accessed, changed = (
        (ticks - EPOCH) * 100
        for ticks in struct.unpack("<4q", os.getxattr(path, "system.ntfs_times"))
    )
    assert node.times == (accessed, modified, changed, created), path
    descriptor = descriptor_of(path)
    assert (node.owner, node.group) == (sid_at(descriptor, 4), sid_at(descriptor, 8)), path
    streams = {f"user.{k}": content_of(volume.device, each) for k, each in node.streams.items()}
    assert streams == {name: os.getxattr(path, name) for name in os.listxattr(path)}, path
    assert not node.streams_problem, path
    assert bool(node.notes) == path.name.endswith(SHADOW_STORE), path
    if node.folder is None:
        assert (entry.inode, node.content.size) == (path.stat().st_ino, path.stat().st_size)
        size = min(node.content.size, 8 * MIB)  # only the store of the shadow copies is larger
        with open(path, "rb") as file:
            assert content_of(volume.device, node.content._replace(size=size)) == file.read(size), (
                path
            )
        return 1
    entries = [each for each in volume.system.entries(node.folder) if not each.internal]
    assert sorted(each.name for each in entries) == sorted(os.listdir(path))
    return 1 + sum(compare(volume, each, path / each.name) for each in entries)


@pytest.mark.parametrize("name", ["ntfs/testfs1", SHADOWED, *SAMPLES])
def test_all_files_agree_with_ntfs_3g_and_nothing_is_amiss(name, tmp_path):
    with both_readers(name, tmp_path) as (volume, root):
        assert compare(volume, volume.system.root, root) > 2
        assert (volume.system.caveats, volume.books()) == ([], [])


@pytest.mark.parametrize("name", ["ntfs/testfs1", "aff4/Base-Linear.aff4"])
def test_a_sound_volume_is_extracted_with_nothing_left_out(name, tmp_path):
    inside = ["--inside"] if name.endswith(".aff4") else []
    run("seal", *inside, corpus(name), tmp_path / "matrix")
    run("extract", corpus(name), tmp_path / "matrix", tmp_path / "out")
    assert ",proven," in (tmp_path / "out/manifest.csv").read_text()
