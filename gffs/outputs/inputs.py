"""Tells whether writing or mounting somewhere would harm a file that is being read."""

import os
import stat
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from gffs.errors import InputError, unless_shortage
from gffs.outputs.mount_table import files_behind_all, mount_of
from gffs.outputs.storage import aliases, holders, place_of
from gffs.sources.detect.joining import set_joined
from gffs.sources.local.raw import open_read_only
from gffs.sources.locations import shown
from gffs.sources.urls import is_s3, local_path

# On these, a file has one inode under all of its names. Elsewhere it may have one for each.
_EXACT_INODES = {"ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "zfs", "tmpfs", "overlay"}
_MOST_LINKS = 40


def _has_exact_inodes(path: str) -> bool:
    entry = mount_of(path)
    return entry is not None and entry.kind in _EXACT_INODES


def _spelling(location: str) -> str:
    """Alike for all names that the storage may take for one."""
    if (path := local_path(location)) is None:
        name = shown(location)
        return "s3://" + name.partition("://")[2].rstrip("/") if is_s3(name) else name
    path = os.path.realpath(path)
    return path if _has_exact_inodes(path) else _folded(path)


def _folded(path: str) -> str:
    return unicodedata.normalize("NFC", path).upper().rstrip(". ")


def _head(path: str) -> bytes:
    fd = open_read_only(path)
    try:
        return os.read(fd, 4096)
    finally:
        os.close(fd)


def _are_twins(one: str, other: str) -> bool:
    """Whether two files may be one, seen under two spellings or through two mounts."""
    with unless_shortage(OSError):
        a, b = os.stat(one), os.stat(other)
        if not (stat.S_ISREG(a.st_mode) and stat.S_ISREG(b.st_mode)) or a.st_size != b.st_size:
            return False
        if _has_exact_inodes(one) and _has_exact_inodes(other):
            return False
        return int(a.st_mtime) == int(b.st_mtime) and _head(one) == _head(other)
    return False


def refuse_input(target: str, inputs: Iterable[str], is_log: bool = False) -> None:
    """Raises if writing to `target` would change an input, under any name or link.

    What any live gffs mount reads is an input too. Only a log may go where another log is.
    """
    own = list(inputs)
    mounted = [file for file in files_behind_all(with_logs=not is_log) if file not in own]
    for files, noun in ((own, "an input"), (mounted, "in use by a gffs mount")):
        if files and _replaces(target, files):
            raise InputError(
                f"{shown(target)}: it is {noun} and is never replaced; choose another name"
            )
    if (path := local_path(target)) is not None:
        ground = {*holders(os.path.dirname(path) or "."), *(holders(path) if is_log else ())}
        for location in (*own, *mounted):
            if (file := local_path(location)) is not None and ground.intersection(aliases(file)):
                raise InputError(f"{target}: it lies on the evidence {location}; write elsewhere")
    if joined := set_joined(target, [*own, *mounted]):
        raise InputError(
            f"{shown(target)}: with this name it would become a segment of {shown(joined)}; "
            "choose another name"
        )


def _replaces(target: str, inputs: Sequence[str]) -> bool:
    path, name, mine = local_path(target), _folded(os.path.basename(shown(target))), None
    with suppress(OSError):
        mine = None if path is None else place_of(os.stat(path))
    for location in inputs:
        alike = _folded(os.path.basename(shown(location).rstrip("/"))) == name
        if alike and _spelling(location) == _spelling(target):
            return True
        if mine and path and (file := local_path(location)) is not None:
            # A file system's own devices matter only to a target that is a device.
            is_device = mine[1] is None or _is_device(file)
            if mine in (holders(file) if is_device else aliases(file)) or _are_twins(path, file):
                return True
    return False


def _is_device(path: str) -> bool:
    with suppress(OSError):
        return stat.S_ISBLK(os.stat(path).st_mode)
    return False


def require_distinct(targets: Sequence[str]) -> None:
    places = [_spelling(target) for target in targets]
    for target, place in zip(targets, places, strict=True):
        if places.count(place) > 1:
            raise InputError(f"{shown(target)}: it is named twice; give each output its own name")


def _route(path: str) -> Iterator[str]:
    """Each name that is looked up on the way to a file, links included."""
    here, links = "/", 0
    ahead = os.path.join(os.getcwd(), path).split("/")[::-1]
    while ahead:
        if (name := ahead.pop()) in ("", ".", ".."):
            here = os.path.dirname(here) if name == ".." else here
            continue
        yield (step := os.path.join(here, name))
        if os.path.islink(step) and (links := links + 1) < _MOST_LINKS:
            leads_to = os.readlink(step)
            ahead += leads_to.split("/")[::-1]
            here = "/" if leads_to.startswith("/") else here
        else:
            here = step


def within(folder: str, inputs: Iterable[str]) -> str | None:
    """An input that lies in `folder`, or is reached through a link there."""
    fold = str if _has_exact_inodes(folder) else _folded
    below = fold(os.path.join(os.path.realpath(folder), ""))
    for location in (*inputs, *files_behind_all()):
        path = local_path(location)
        if path is not None and any(fold(step).startswith(below) for step in _route(path)):
            return location
    return None


def refuse_hiding(folder: str, inputs: Iterable[str]) -> None:
    if hidden := within(folder, inputs):
        raise InputError(f"{folder}: a mount here would hide {hidden}; use an empty folder")
