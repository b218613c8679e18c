"""ext2 images in which one thing is large: a folder, a list of extents or a count of links.

Each has the folder /big, and in it a file that starts with `MARKER`.
"""

import random
import stat
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

MARKER = b"the start of the marked file"
_BLOCK = 1024
_INODE = 256
_ROOT_INODE, _MARKED_INODE, _FOLDER_INODE = 2, 12, 13
_FIRST_SPARE_INODE = 32
_MOST_LINKS = 65_000


def _folder(inodes: Sequence[int]) -> bytes:
    entries = [
        struct.pack("<IHBB4s", _FOLDER_INODE, 12, 1, 2, b"."),
        struct.pack("<IHBB12s", _ROOT_INODE, 20, 2, 2, b".."),
    ]
    entries += (struct.pack("<IHBB8s", n, 16, 8, 1, b"f%07d" % at) for at, n in enumerate(inodes))
    if spare := -16 * len(entries) % _BLOCK:
        entries.append(struct.pack("<IH", 0, spare).ljust(spare, b"\0"))
    return b"".join(entries)


def _make(image: Path, inodes: Sequence[int], fragments: int = 1, links: int = 1) -> None:
    count = max(inodes) + 1024
    blocks = 8192 + count // 2 + len(inodes) // 32 + fragments * 11 // 10
    image.write_bytes(b"")
    options = f"-qFt ext2 -O ^resize_inode,^dir_index -b {_BLOCK} -I {_INODE} -N {count}".split()
    subprocess.run(["mke2fs", *options, image, str(blocks)], check=True, capture_output=True)
    with tempfile.TemporaryDirectory(dir=image.parent) as scratch:
        with Path(scratch, "file").open("wb") as file:
            file.write(MARKER.ljust(_BLOCK, b"."))
            file.writelines(bytes(_BLOCK) + b"." * _BLOCK for _ in range(fragments - 1))
        Path(scratch, "big").write_bytes(_folder(inodes))
        commands = (
            f"write file file\nsif file links_count {links}\nunlink file\n"
            "write big big\nsif big mode 040755\n"
        )
        words = "debugfs", "-w", str(image.resolve())
        subprocess.run(words, input=commands.encode(), cwd=scratch, check=True, capture_output=True)


def _write_empty_files(image: Path, inodes: range) -> None:
    with open(image, "r+b") as file:
        head = file.read(1 << 20)
        (in_a_group,) = struct.unpack_from("<I", head, _BLOCK + 0x28)
        for number in inodes:
            group, index = divmod(number - 1, in_a_group)
            (table,) = struct.unpack_from("<I", head, 2 * _BLOCK + 32 * group + 8)
            file.seek(table * _BLOCK + index * _INODE)
            file.write(struct.pack("<H24xH", stat.S_IFREG | 0o644, 1))


def with_names(image: Path, count: int) -> None:
    """Each has its own inode, and they are shuffled as in a hashed folder."""
    spare = range(_FIRST_SPARE_INODE, _FIRST_SPARE_INODE + count - 1)
    _make(image, [_MARKED_INODE, *random.Random(1).sample(spare, len(spare))])
    _write_empty_files(image, spare)


def with_fragments(image: Path, count: int) -> None:
    """A hole lies between any two."""
    _make(image, [_MARKED_INODE], fragments=count)


def with_links(image: Path, count: int) -> None:
    _make(image, [_MARKED_INODE] * count, links=min(count, _MOST_LINKS))
