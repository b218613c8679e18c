"""Public XFS volumes against the kernel, and against xfs_db for version 4."""

import re
import stat
import time

import pytest

from gffs.volumes.errors import Malformed
from gffs.volumes.filesystems.xfs.volume import Xfs
from tests.lab import SECTOR, run, unpacked
from tests.volumes.filesystems.xfs_views import (
    kernel_view,
    our_view,
    pieces,
    private_copy,
    read_stream,
    walk,
    xfs_db,
)
from tests.volumes.memory import device_of
from tests.volumes.trees import kernel_mount

V5, V4 = "xfuse/xfs4096.img.zst", "xfuse/xfsv4.img.zst"


def test_version_5_is_read_as_the_kernel_reads_it(tmp_path):
    with kernel_mount(unpacked(V5), tmp_path / "mnt", "loop,ro,nouuid") as root:
        assert our_view(unpacked(V5)) == kernel_view(root)


def answers(image, questions):
    """What xfs_db prints for each list of commands."""
    commands = [command for question in questions for command in (*question, "echo ===")]
    return xfs_db(image, *commands).split("===")[:-1]


def test_version_4_is_read_as_xfs_db_reads_it(monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    ours, data = our_view(image := unpacked(V4)), private_copy(image)
    listed = re.findall(r"^ *(\d+) (.*?)(?:/\.)?$", xfs_db(image, "blockget -n", "ncheck"), re.M)
    assert {(int(inode), path) for inode, path in listed} <= {(v[0], k) for k, v in ours.items()}
    files = {each[0]: each for each in ours.values()}
    assert files.keys() == {int(inode) for inode, _ in listed}  # ncheck gives one name of each
    ag_blocks = int(xfs_db(image, "sb 0", "p agblocks").split()[-1])
    asked = "p core.mode core.uid core.gid core.size core.atime core.mtime core.ctime"
    printed = answers(image, [(f"inode {inode}", asked, "bmap -d") for inode in files])
    for (_, mode, uid, gid, times, content, _), text in zip(files.values(), printed, strict=True):
        core = dict(re.findall(r"core\.(\S+) = (.*)", text))
        assert (mode, uid, gid) == (int(core["mode"], 8), int(core["uid"]), int(core["gid"]))
        for name, stamp in zip(("atime", "mtime", "ctime"), times, strict=True):
            assert time.asctime(time.gmtime(stamp // 10**9)) == core[f"{name}.sec"]
            assert stamp % 10**9 == int(core[f"{name}.nsec"])
        if stat.S_ISREG(mode):
            size, expected = int(core["size"]), {}
            for extent in re.findall(r"offset (\d+) .*\((\d+)/(\d+)\) count (\d+) flag 0", text):
                offset, ag, block, count = (int(number) * SECTOR for number in extent)
                shift = ag * ag_blocks + block - offset
                read = lambda at, n, shift=shift: data[at + shift : at + shift + n]  # noqa: E731
                expected |= pieces(read, [(offset, offset + count)], size)
            assert content == (size, expected)


def test_the_attributes_of_version_4_are_those_that_xfs_db_prints():
    image = unpacked(V4)
    system = Xfs(device := device_of(private_copy(image)))
    tagged = {inode: node for _, inode, node in walk(system) if node.streams}
    assert tagged
    for inode, node in tagged.items():
        extents = re.findall(
            r"offset (\d+) .* count (\d+)", xfs_db(image, f"inode {inode}", "bmap -a")
        )
        blocks = [int(first) + n for first, count in extents for n in range(int(count))]
        questions = [(f"inode {inode}", f"ablock {block}", "p") for block in blocks]
        text = "".join(answers(image, [(f"inode {inode}", "p a"), *questions]))
        stored = re.findall(r'\.name = "(.*)"\n.*\.value = "(.*)"', text)
        ours = {name: read_stream(device, each).decode() for name, each in node.streams.items()}
        assert ours == {f"user.{name}": value for name, value in stored}


def test_a_blank_sector_in_a_version_4_directory_is_found_without_a_crc():
    system = Xfs(device_of(data := private_copy(unpacked(V4))))
    folder = max((node for _, _, node in walk(system) if node.folder), key=lambda n: n.content.size)
    whole, found = {entry[:2] for entry in system.entries(folder.folder)}, set()
    at = folder.content.extents()[0][1] + SECTOR
    data[at : at + SECTOR] = bytes(SECTOR)
    with pytest.raises(Malformed, match="blank"):
        found.update(entry[:2] for entry in system.entries(folder.folder))
    assert found < whole
    assert len(whole - found) <= SECTOR // 16


@pytest.mark.parametrize("name", [V5, V4])
def test_a_sound_volume_is_extracted_whole(name, tmp_path):
    run("seal", unpacked(name), tmp_path / "matrix")
    run("extract", unpacked(name), tmp_path / "matrix", tmp_path / "out")
    assert not (tmp_path / "out/0/$OrphanFiles").exists()
    assert any(path.is_file() for path in (tmp_path / "out/streams").rglob("*:user.*"))
