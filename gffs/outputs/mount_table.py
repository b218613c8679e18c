"""The kernel's table of mounts, and what the gffs mounts in it are reading."""

import os
import re
import threading
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from gffs.errors import unless_shortage

GFFS = "fuse.gffs"
INPUTS_ATTRIBUTE = "user.gffs.inputs"
"""With `.0`, `.1` and so on: an attribute holds 64 KiB, so the files come one at a time."""
LOGS_ATTRIBUTE = "user.gffs.logs"
_ANSWER_SECONDS = 3


@dataclass(frozen=True)
class MountEntry:
    """One line of the table."""

    folder: str
    kind: str
    source: str
    options: tuple[str, ...]


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), field))


def mounts() -> list[MountEntry]:
    """Those that lie on top come last."""
    found = []
    with unless_shortage(OSError), open("/proc/self/mounts", "rb") as table:
        for line in table:
            source, folder, kind = map(_unescaped, line.split(b" ")[:3])
            options = tuple(map(_unescaped, line.split(b" ")[3].split(b",")))
            found.append(MountEntry(folder, kind, source, options))
    return found


def mount_of(path: str) -> MountEntry | None:
    """The mount in which a path lies."""
    place, best = os.path.join(os.path.realpath(path), ""), None
    for entry in mounts():
        if place.startswith(os.path.join(entry.folder, "")):
            best = entry  # a later mount over a parent hides the earlier ones below it
    return best


def files_behind(folder: str, attribute: str = INPUTS_ATTRIBUTE) -> list[str]:
    files = []
    with suppress(OSError):
        for number in count():
            files.append(os.fsdecode(os.getxattr(folder, f"{attribute}.{number}")))
    return files


def files_behind_all(with_logs: bool = True) -> list[str]:
    """The inputs of every live gffs mount. One whose daemon is stopped is not waited for."""
    files: list[str] = []

    def ask(folder: str) -> None:
        files.extend(files_behind(folder))
        files.extend(files_behind(folder, LOGS_ATTRIBUTE) if with_logs else ())

    folders = {entry.folder for entry in mounts() if entry.kind == GFFS}
    askers = [threading.Thread(target=ask, args=[folder], daemon=True) for folder in folders]
    for asker in askers:
        asker.start()
    for asker in askers:
        asker.join(_ANSWER_SECONDS)
    return list(files)
