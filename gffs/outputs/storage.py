"""What holds the bytes of a file or a device, all the way down."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path

from gffs.errors import unless_shortage
from gffs.outputs.mount_table import mount_of

Place = tuple[int, int | None]
"""A block device as (its number, None), or a file as (its file system, its inode)."""

_DEEPEST = 16
_LAYER_OPTIONS = ("upperdir=", "workdir=")


def place_of(status: os.stat_result) -> Place:
    return (
        (status.st_rdev, None) if stat.S_ISBLK(status.st_mode) else (status.st_dev, status.st_ino)
    )


def _node(device: int) -> Path:
    return Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()


def _backing_file(node: Path) -> str:
    return os.fsdecode((node / "loop/backing_file").read_bytes().removesuffix(b"\n"))


def aliases(path: str) -> Iterator[Place]:
    """A file or a device, and for a loop device over a whole file that file too."""
    with unless_shortage(OSError):
        yield (place := place_of(os.stat(path)))
        if place[1] is None:
            node = _node(place[0])
            if {(node / "loop" / name).read_text() for name in ("offset", "sizelimit")} == {"0\n"}:
                yield from aliases(_backing_file(node))


def holders(path: str, depth: int = 0) -> Iterator[Place]:
    """A file, folder or device, and all that a write to it changes: the devices of its file system,
    a partition's disk, the devices under a volume, and the file behind a loop device."""
    if depth > _DEEPEST:
        return
    with unless_shortage(OSError):
        status = os.stat(path)
        yield place_of(status)
        if stat.S_ISBLK(status.st_mode):
            yield from _under_device(status.st_rdev, depth)
        else:
            yield from _under_device(status.st_dev, depth)
            yield from _under_mount(path, depth)


def _under_device(device: int, depth: int) -> Iterator[Place]:
    yield device, None
    node = _node(device)
    for lower in (node.parent, *node.glob("slaves/*"), *_btrfs_siblings(node)):
        with unless_shortage(OSError, ValueError):
            number = os.makedev(*map(int, (lower / "dev").read_text().split(":")))
            if depth < _DEEPEST:
                is_sibling = lower.parent.name == "devices"
                yield from _under_device(number, _DEEPEST if is_sibling else depth + 1)
                if is_sibling:
                    yield from _under_loop(lower, depth)
    yield from _under_loop(node, depth)


def _under_loop(node: Path, depth: int) -> Iterator[Place]:
    with unless_shortage(OSError):
        yield from holders(_backing_file(node), min(depth + 1, _DEEPEST))


def _btrfs_siblings(node: Path) -> Iterator[Path]:
    """The mount table names only one device of a Btrfs that has several."""
    for own in Path("/sys/fs/btrfs").glob(f"*/devices/{node.name}"):
        yield from (other for other in own.parent.iterdir() if other != own)


def _under_mount(path: str, depth: int) -> Iterator[Place]:
    """Btrfs, overlays and FUSE drivers give their files a device number that leads nowhere."""
    if (entry := mount_of(path)) is None:
        return
    layers = [each.partition("=")[2] for each in entry.options if each.startswith(_LAYER_OPTIONS)]
    for lower in (entry.source, *layers):
        if lower.startswith("/") and not lower.startswith(os.path.join(entry.folder, "")):
            yield from holders(lower, depth + 1)
        elif lower.startswith("/dev/"):
            with unless_shortage(OSError):
                yield from _under_device(os.stat(lower).st_rdev, depth + 1)
