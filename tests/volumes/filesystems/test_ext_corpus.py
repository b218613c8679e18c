"""The ext reader against the kernel, on public images and on volumes that the kernel has filled."""

import os
import random
import shutil

import pytest

from tests.lab import MIB, SECTOR, corpus, run, tool, unpacked
from tests.volumes import disks
from tests.volumes.filesystems.ext_images import Volume, kernel_tree
from tests.volumes.trees import kernel_mount


def public_volume(name):
    if name == "dfvfs":
        return b"".join(corpus(f"dfvfs/ext2.splitraw.00{n}").read_bytes() for n in range(2))
    if name == "pytsk":
        return corpus("pytsk/tsk_volume_system.raw").read_bytes()[352 * SECTOR :]
    return unpacked(f"ext4-view-rs/{name}.bin.zst").read_bytes()


@pytest.mark.parametrize("name", ["dfvfs", "pytsk", "test_disk1", "test_disk_4k_block_journal"])
def test_a_public_volume_is_read_as_the_kernel_reads_it(tmp_path, name):
    data, copy = public_volume(name), tmp_path / "copy.img"
    copy.write_bytes(data)
    volume = Volume(data, replay=True)
    with kernel_mount(copy, tmp_path / "kernel", "loop,noatime") as root:
        assert volume.tree() == kernel_tree(root)
    assert volume.books() == []
    assert not any(each.is_gap for each in volume.system.caveats)


def test_extract_exits_0_on_a_public_volume(tmp_path):
    (image := tmp_path / "a.img").write_bytes(public_volume("dfvfs"))
    run("seal", image, tmp_path / "matrix")
    run("extract", image, tmp_path / "matrix", tmp_path / "out")
    assert (tmp_path / "out/0/passwords.txt").read_bytes() == Volume(image).read("passwords.txt")


def live_in(root, largest_attribute):
    rng = random.Random(1)
    for folder in [root / f"folder {number}" for number in range(4)]:
        folder.mkdir()
        for number in range(rng.choice([2, 150])):
            path = folder / f"file {number} {'x' * rng.randrange(60)}"
            with open(path, "wb") as file:
                for _ in range(rng.choice([0, 1, 1, 8])):
                    file.write(rng.randbytes(rng.choice([20, 100, 3000])))
                    file.seek(rng.choice([0, 0, 20_000]), os.SEEK_CUR)
            os.chown(path, rng.randrange(2**31), rng.randrange(2**31))
            os.utime(path, ns=(0, rng.randrange(-(2**60), 2**62)))
            if size := rng.choice([0, 0, 10, 300, largest_attribute]):
                os.setxattr(path, "user.xdg.origin.url", b"u" * size)
            if number % 7 == 3:
                path.unlink()
            elif number % 7 == 5:
                (folder / f"link {number}").symlink_to("t" * rng.choice([5, 59, 60, 200]))
        os.mkfifo(folder / "pipe")
    shutil.rmtree(root / "folder 1")


@pytest.mark.parametrize(
    ("options", "largest_attribute"),
    [
        ("-text2 -I128", 800),
        ("-text4 -Oinline_data,ea_inode,orphan_file", 20_000),
        ("-text4 -b4096 -Obigalloc -C16384", 3000),
    ],
)
def test_a_volume_that_the_kernel_has_filled_is_read_and_balances(
    tmp_path, options, largest_attribute
):
    image = disks.blank(tmp_path / "a.img", 48 * MIB)
    tool("mke2fs", "-qF", "-b1024", "-N1024", *options.split(), image)
    with kernel_mount(image, tmp_path / "kernel") as root:
        live_in(root, largest_attribute)
    volume = Volume(image)
    with kernel_mount(image, tmp_path / "kernel", "loop,ro") as root:
        assert volume.tree() == kernel_tree(root)
    assert (volume.books(), list(volume.system.caveats)) == ([], [])
