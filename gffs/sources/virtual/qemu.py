"""Starts and stops the qemu that reads a virtual disk, and starts another if that one ends."""

import errno
import json
import os
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue

from gffs.errors import Outage, cause
from gffs.sources.virtual.layer import Layer
from gffs.sources.virtual.nbd import Connection
from gffs.sources.virtual.staging import PADDING, Staging

_CONNECTIONS = 4
_ATTEMPTS = 3
_START_SECONDS = 60
_MAP_SECONDS = 600
_PADDED_BYTES = 1 << 46
_CANNOT_OPEN = "Failed to blk_new_open"
_HOST_FAILURES = (
    *map(os.strerror, (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN, errno.ENOSPC)),
    *map(os.strerror, (errno.EACCES, errno.ENOENT, errno.ENOTCONN, errno.ESTALE, errno.ENOLCK)),
    *("Unknown driver", "not whitelisted", "Failed to get", "Failed to lock", "allocate"),
)


class Rejected(Exception):
    """qemu cannot parse the container. The message is qemu's."""


@dataclass(frozen=True, slots=True)
class Allocation:
    """Bytes of the disk, and the depth of the layer that qemu takes them from."""

    start: int
    stop: int
    depth: int
    is_zero: bool


def require_qemu(name: str) -> None:
    if not (shutil.which("qemu-nbd") and shutil.which("qemu-img")):
        raise Outage(
            f"{name}: reading inside a virtual disk needs qemu-nbd and qemu-img; "
            "install them with: sudo apt install qemu-utils"
        )


class Qemu:
    """Reads a backing chain. Any thread may call it. Trouble with qemu itself is an Outage."""

    def __init__(self, name: str, layers: Sequence[Layer]) -> None:
        """Raises Rejected if qemu runs, and cannot open the chain."""
        self._name, self._layers = name, layers
        self._restarting = threading.Lock()
        self._is_closed = False
        self._server = self._start()
        self.size = self._server.size

    def read_into(self, offset: int, out: memoryview) -> None:
        """Raises ReadFailed if qemu runs, and cannot give these bytes."""
        for attempt in range(1, _ATTEMPTS + 1):
            server = self._server
            try:
                server.read_into(offset, out)
                return
            except OSError as error:
                if attempt == _ATTEMPTS:
                    raise self._outage(error) from None
                self._replace(server)

    def allocations(self) -> list[Allocation]:
        """Empty if a damaged table keeps qemu from telling."""
        with self._staged() as (_, image):
            done = _qemu_img("map", "--output=json", image)
            if done.returncode:
                if _is_host_failure(done.returncode, os.fsdecode(done.stderr)):
                    raise ChildProcessError(_error_text(done.returncode, os.fsdecode(done.stderr)))
                return []
            return [
                Allocation(row["start"], row["start"] + row["length"], row["depth"], row["zero"])
                for row in json.loads(done.stdout or "[]")
            ]

    def close(self) -> None:
        with self._restarting:
            self._is_closed = True
            self._server.stop()

    def _replace(self, ended: "_Server") -> None:
        with self._restarting:
            if self._server is not ended or self._is_closed:
                return
            ended.stop()
            try:
                server = self._start()
            except Rejected as error:
                raise self._outage(error) from None
            if server.size != self.size:
                server.stop()
                raise Outage(f"{self._name}: it has been replaced by another disk; open it again")
            self._server = server

    def _start(self) -> "_Server":
        with self._staged() as (folder, image):
            return _Server(os.path.join(folder, "socket"), image)

    @contextmanager
    def _staged(self) -> Iterator[tuple[str, str]]:
        """A folder that lasts until qemu has opened its files, and the name of the chain in it."""
        try:
            with tempfile.TemporaryDirectory(prefix="gffs-") as folder:
                if any(layer.needs_padding for layer in self._layers):
                    padding = os.path.join(folder, PADDING)
                    _qemu_img(
                        "create", "-f", "qcow2", padding, str(_PADDED_BYTES)
                    ).check_returncode()
                yield folder, Staging(folder).image(self._layers)
        except (OSError, subprocess.SubprocessError, json.JSONDecodeError) as error:
            raise self._outage(error) from None

    def _outage(self, error: Exception) -> Outage:
        return Outage(
            f"{self._name}: qemu, which reads it, cannot run: {cause(error)}; "
            "that says nothing about the disk, so remove the cause and try again"
        )


class _Server:
    """A qemu-nbd. It ends with its last connection, and so also if gffs is killed."""

    def __init__(self, socket: str, image: str) -> None:
        self._idle: SimpleQueue[Connection] = SimpleQueue()
        self._connections = 0
        limits = ["--read-only", f"--shared={_CONNECTIONS}"]
        with tempfile.TemporaryFile() as stderr:
            self._process = subprocess.Popen(
                ["qemu-nbd", *limits, f"--socket={socket}", image],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=stderr,
                start_new_session=True,
            )
            try:
                if not self._connect(socket):
                    stderr.seek(0)
                    raise _failure(self._process.returncode, os.fsdecode(stderr.read()))
            except BaseException:
                self.stop()
                raise

    def _connect(self, socket: str) -> bool:
        """False if qemu ends first."""
        deadline = time.monotonic() + _START_SECONDS
        while self._connections < _CONNECTIONS:
            try:
                connection = Connection(socket)
            except (FileNotFoundError, ConnectionError):
                if self._process.poll() is not None:
                    return False
                if time.monotonic() > deadline:
                    raise TimeoutError("it does not answer") from None
                time.sleep(0.002)
                continue
            self.size = connection.size
            self._idle.put(connection)
            self._connections += 1
        return True

    def read_into(self, offset: int, out: memoryview) -> None:
        connection = self._idle.get()
        try:
            connection.read_into(offset, out)
        except OSError:
            connection.close()
            raise
        finally:
            self._idle.put(connection)

    def stop(self) -> None:
        """Reads that are under way fail, and so do all later ones."""
        self._process.kill()
        self._process.wait()
        for connection in [self._idle.get() for _ in range(self._connections)]:
            connection.close()
            self._idle.put(connection)


def _qemu_img(*arguments: str) -> subprocess.CompletedProcess[bytes]:
    command = ["qemu-img", *arguments]
    return subprocess.run(
        command, capture_output=True, stdin=subprocess.DEVNULL, timeout=_MAP_SECONDS
    )


def _is_host_failure(status: int, stderr: str) -> bool:
    """qemu exits with 1 for a bad image, but also when it lacks a resource."""
    return status != 1 or any(text in stderr for text in _HOST_FAILURES)


def _error_text(status: int, stderr: str) -> str:
    if status < 0:
        return f"it was ended by signal {-status}"
    words = stderr.strip().rpartition("}': ")[2].partition("\n")[0]
    return words or f"it ended with status {status}"


def _failure(status: int, stderr: str) -> Exception:
    if _CANNOT_OPEN in stderr and not _is_host_failure(status, stderr):
        return Rejected(_error_text(status, stderr))
    return ChildProcessError(_error_text(status, stderr))
