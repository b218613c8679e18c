"""Small disks with awkward files, made by the tools that make real ones."""

import os
import random
import shutil
import subprocess
import time
from contextlib import contextmanager

from tests.lab import MIB, SECTOR, loop_device, require, require_root, tool

UTF8 = os.environ | {"LC_ALL": "C.UTF-8", "MTOOLS_SKIP_CHECK": "1"}


def filling(name, size):
    """Bytes that differ from file to file and are never zero, so that each zeroed one shows."""
    return random.Random(name).randbytes(size).replace(b"\0", b"\1")


FILES = {
    name: filling(name, size)
    for name, size in {
        "empty": 0,
        "tiny.txt": 100,
        "almost-a-record.txt": 600,
        "large.bin": 300_000,
        "docs/letter.txt": 5000,
        "docs/Grüße aus Köln.txt": 9000,
        "docs/deep/down/secret.bin": 20_000,
        **{f"many/a rather long name {number}.txt": 1500 for number in range(40)},
    }.items()
}


def blank(path, size):
    with open(path, "wb") as file:
        file.truncate(size)
    return path


def plant(folder, files=FILES):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def plant_unix(folder):
    """Adds a hard link, and a file with more holes than an inode has extents."""
    plant(folder)
    os.link(folder / "docs/letter.txt", folder / "link.txt")
    with open(folder / "holes.bin", "wb") as file:
        for number in range(12):
            file.seek(number * 65536)
            file.write(filling(number, 4096))
    return folder


@contextmanager
def fuse(folder, program, *arguments):
    """Mounts in the foreground, so that the end of the process is the end of its writing."""
    require_root()
    path = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    require(path and os.path.exists("/dev/fuse"), program)
    folder.mkdir()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([path, *arguments, folder], env=UTF8, **quiet) as driver:
        while not folder.is_mount():
            assert driver.poll() is None, f"{program} did not mount"
            time.sleep(0.01)
        try:
            yield folder
        finally:
            tool("umount", folder)


def ext(path, kind="ext4", *options, tree=None, commands=()):
    tree = tree or plant_unix(path.with_suffix(".tree"))
    tool(f"mkfs.{kind}", "-qF", "-b1024", "-N128", *options, "-d", tree, blank(path, 10 * MIB))
    for command in commands:
        tool("debugfs", "-w", "-R", command, path)
    return path


def fat(path, size, *options):
    tool("mkfs.vfat", *options, blank(path, size))
    tree = plant(path.with_suffix(".tree"))

    def mtools(name, *arguments):
        tool(name, "-i", path, *arguments, env=UTF8)

    # The gap that the first file leaves splits a later one.
    mtools("mcopy", tree / "docs/letter.txt", "::gap")
    mtools("mcopy", tree / "tiny.txt", "::post")
    mtools("mdel", "::gap")
    mtools("mcopy", "-s", *sorted(tree.iterdir(), key=lambda p: p.name != "large.bin"), "::")
    mtools("mcopy", tree / "docs/letter.txt", "::docs/deleted letter.txt")
    mtools("mdel", "::docs/deleted letter.txt")
    return path


def exfat(path):
    tool("mkfs.exfat", "-c", "4096", "-b", "65536", blank(path, 4 * MIB))
    with (
        loop_device(path) as device,
        fuse(path.with_suffix(".mnt"), "mount.exfat-fuse", "-d", device) as root,
    ):
        plant(root)
        for number in range(6):
            for name in ("left.bin", "right.bin"):
                with open(root / name, "ab") as file:
                    file.write(filling(f"{name}{number}", 4096))
    return path


def ntfs(path, *options):
    tool("mkfs.ntfs", "-FQq", *options, blank(path, 4 * MIB))
    flags = "no_detach,compression,streams_interface=windows"
    with fuse(path.with_suffix(".mnt"), "ntfs-3g", "-o", flags, path) as root:
        plant_unix(root)
        (root / "large.bin:hidden").write_bytes(filling("hidden", 7000))
        (root / "packed").mkdir()
        os.setxattr(root / "packed", "system.ntfs_attrib_be", (0x810).to_bytes(4, "big"))
        words = b"".join(b"%d little words\n" % number for number in range(12_000))
        (root / "packed/words.txt").write_bytes(words)
        (root / "streams.txt").write_bytes(filling("streams", 3000))
        for number in range(12):
            (root / f"streams.txt:s{number}").write_bytes(filling(f"s{number}", 300 * number))
        (root / "docs/deleted.bin").write_bytes(filling("deleted", 6000))
        (root / "docs/deleted.bin").unlink()
    return path


def iso(path, *options):
    tree = plant_unix(path.with_suffix(".tree"))
    tool("genisoimage", "-quiet", "-input-charset", "utf-8", *options, "-o", path, tree)
    return path


def partitioned(path, label, volumes, sector=SECTOR):
    """A volume every 12 MiB from 1 MiB on. In an MBR, all but the first are logical."""
    starts = [MIB + 12 * MIB * number for number in range(len(volumes))]
    blank(path, starts[-1] + 12 * MIB)
    sizes = [volume.stat().st_size for volume in volumes]
    lines = [
        f"{start // sector},{size // sector}" for start, size in zip(starts, sizes, strict=True)
    ]
    if label == "dos" and len(volumes) > 1:
        lines.insert(1, f"{(starts[1] - MIB) // sector},,E")
    script = "\n".join([f"label: {label}", *lines, ""]).encode()
    if sector == SECTOR:
        tool("sfdisk", "--no-reread", "--no-tell-kernel", path, input=script)
    else:
        with loop_device(path, "--sector-size", sector) as device:
            tool("sfdisk", "--no-reread", "--no-tell-kernel", device, input=script)
    with open(path, "r+b") as file:
        for start, volume in zip(starts, volumes, strict=True):
            os.pwrite(file.fileno(), volume.read_bytes(), start)
    return path


def write_table(path, script, volumes):
    """Partitions a blank image by a script for sfdisk, and puts bytes at the given offsets."""
    tool("sfdisk", "--no-reread", "--no-tell-kernel", path, input=script.encode())
    with open(path, "r+b") as file:
        for offset, data in volumes.items():
            os.pwrite(file.fileno(), data, offset)
    return path


def lvm(path, volumes, *options):
    """A physical volume with a linear logical volume for each name, and 4 MiB that are free."""
    sizes = [-(-len(data) // MIB) for data in volumes.values()]
    with loop_device(blank(path, (sum(sizes) + 5) * MIB)) as device:
        local = "--driverloaded", "n", "--config", "backup{backup=0 archive=0}", "--devices", device
        tool("lvm", "vgcreate", *local, *options, "-s", "1m", "case", device)
        for name, size in zip(volumes, sizes, strict=True):
            tool("lvm", "lvcreate", *local, "-an", "-Zn", "-n", name, f"-l{size}", "case")
    with open(path, "r+b") as file:
        for number, data in enumerate(volumes.values()):
            os.pwrite(file.fileno(), data, (1 + sum(sizes[:number])) * MIB)
    return path
