"""Mount points: which are ours, which are free, and ending a mount."""

import errno
import os
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Iterable
from contextlib import suppress

from gffs.errors import InputError, cause, warn
from gffs.outputs import refuse_hiding
from gffs.outputs.mount_table import GFFS, mounts

SUBTYPE = "gffs"
_EXIT_SECONDS = 5
_POLL_SECONDS = 0.005
_READ_AHEAD_KIB = 1024


def device_name() -> str:
    """What the mount table shows as mounted. It holds our pid, for `unmount` to wait on."""
    return f"{SUBTYPE}:{os.getpid()}"


def resolved(folder: str) -> str:
    if not folder:
        raise InputError("the mount point's name is empty; name a folder")
    return os.path.realpath(folder)


def daemon_of(folder: str) -> int | None:
    """The pid behind the gffs mount on top at `folder`, which may have died; else None."""
    top = [entry for entry in mounts() if entry.folder == folder][-1:]
    ours = top and top[0].kind == GFFS and re.fullmatch(r"\w+:(\d+)", top[0].source)
    return int(ours[1]) if ours else None


def require_alive(folder: str) -> None:
    try:
        os.statvfs(folder)
    except OSError as error:
        if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
            remedy = f"clear it with `gffs unmount {folder}`"
            raise InputError(f"{folder}: the mount here has died; {remedy}") from None
        remedy = "create it with mkdir" if error.errno == errno.ENOENT else "name another folder"
        raise InputError(
            f"{folder}: cannot use this mount point: {cause(error)}; {remedy}"
        ) from None


def require_free(folder: str) -> str:
    """Returns the folder's full path."""
    folder = resolved(folder)
    require_alive(folder)
    if daemon_of(folder) is not None:
        raise InputError(f"{folder}: an image is mounted here; first run `gffs unmount {folder}`")
    if not os.path.isdir(folder):
        raise InputError(f"{folder}: the mount point is no folder; give IMAGE MATRIX DIR in order")
    if os.geteuid() and not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: you may mount only where you may write; use a folder of yours")
    return folder


def require_outside(folder: str, files: Iterable[str]) -> None:
    """A mount over its own inputs would hide them, and the daemon would wait for itself."""
    refuse_hiding(folder, files)
    with suppress(OSError):
        if os.listdir(folder):
            warn(f"{folder} is not empty; its files are hidden until `gffs unmount`")


def require_permitted(folder: str) -> None:
    """Mounts nothing there for a moment. AppArmor confines fusermount3 to a few folders on some
    systems, and only trying tells. Root does not go through fusermount3."""
    if not os.geteuid():
        return
    ours, theirs = socket.socketpair()
    with ours, theirs:  # the kernel's end of the mount comes through this, and closes with it
        settings = os.environ | {"LC_ALL": "C", "_FUSE_COMMFD": str(theirs.fileno())}
        command = ["fusermount3", "-o", "ro,nosuid,nodev,subtype=gffs-trial", "--", folder]
        done = subprocess.run(
            command, capture_output=True, env=settings, pass_fds=[theirs.fileno()]
        )
    if done.returncode:
        why = os.fsdecode(done.stderr).strip().rpartition(": ")[2]
        raise InputError(
            f"{folder}: fusermount3 refuses to mount here: {why}; "
            "use a folder in your home, in /mnt or in /media"
        )
    subprocess.run(["fusermount3", "-uz", "--", folder], capture_output=True)


def raise_read_ahead(folder: str) -> None:
    """Only root may, and only once the kernel has the mount's answer to its first request."""
    with suppress(OSError):
        device = os.stat(folder).st_dev
        with open(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb", "w") as at:
            at.write(str(_READ_AHEAD_KIB))


def unmount(folder: str) -> str:
    """Returns the folder's full path, once the daemon has closed its log and its inputs."""
    folder = resolved(folder)
    if (pid := daemon_of(folder)) is None:
        raise InputError(f"{folder}: no gffs mount is here; `findmnt -t fuse.gffs` lists them")
    command = ["fusermount3", "-u", "--"] if shutil.which("fusermount3") else ["umount", "--"]
    english = os.environ | {"LC_ALL": "C"}
    done = subprocess.run([*command, folder], capture_output=True, env=english)
    if done.returncode:
        why = os.fsdecode(done.stderr).strip().rpartition(": ")[2]
        remedy = "run this as the user who mounted it"
        if "busy" in why:
            remedy = f"close the programs and loop devices that use it (`fuser -vm {folder}`)"
        raise InputError(f"{folder}: cannot unmount it: {why}; {remedy}")
    deadline = time.monotonic() + _EXIT_SECONDS
    while _is_running(pid) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return folder


def _is_running(pid: int) -> bool:
    """A zombie has closed its files, once its other threads have ended too."""
    try:
        with open(f"/proc/{pid}/status", "rb") as file:
            status = file.read()
    except OSError:
        return False
    return not (b"\nState:\tZ" in status and b"\nThreads:\t1\n" in status)
