"""Asks the worker, feeds it proven bytes, and outlives whatever happens to it."""

import fcntl
import json
import os
import select
import signal
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gffs.errors import InputError, Shortage
from gffs.files.model import Problem
from gffs.files.worker.process import command, ending, start
from gffs.files.worker.protocol import WITHHELD, Fault, Word, packed, unpacked
from gffs.intervals import Interval, Intervals
from gffs.volumes.extents import Fill
from gffs.volumes.options import VolumeOptions

COMMAND = command("gffs.files.worker.server")
HANG_SECONDS = 30.0
_LONGEST_READ = 1 << 20
_PASSES, _SPARE_READING = 16, 1 << 30
_READ_AHEAD = 96 << 10
_MOST_ROWS = 1 << 24


class Worker:
    """The worker's process, started when it is needed and again after each failure.

    Any thread may ask; questions take turns. It is stopped after `patience` seconds of silence.
    """

    def __init__(
        self,
        size: int,
        feed: Fill,
        options: VolumeOptions,
        lost_word: Callable[[], str] = lambda: "quarantined",
        patience: float = HANG_SECONDS,
        withheld: Intervals | None = None,
    ) -> None:
        """`withheld` are the bytes that a disclosure leaves out."""
        self._withheld = withheld
        self._options, self._lost_word = options, lost_word
        self._size, self._feed, self._patience = size, feed, patience
        self._process: subprocess.Popen[bytes] | None = None
        self._pipes = -1, -1
        self._received = bytearray()
        self._poll = select.poll()
        self._lock = threading.Lock()

    def ask(
        self, question: list[Any], take: Callable[[Any], object], data: bytes = b""
    ) -> tuple[bytes, Problem | None]:
        """`take` gets each row of the answer. A Problem is the image's doing.

        An Outage of the image is raised, and so is a parser that cannot start or is killed.
        """
        with self._lock:
            is_new = self._start()
            try:
                if is_new and self._options.keyring.files:
                    self._send_keys()
                self._send(packed(question, data))
                return self._receive(take)
            except TimeoutError:
                failure = f"made no progress for {self._patience:g} seconds"
            except (EOFError, BrokenPipeError):
                failure = self._ending()
            except (ValueError, TypeError, LookupError, RecursionError):
                failure = "gave an answer that makes no sense"
            except BaseException:
                self._stop()
                raise
            self._stop()
            return b"", Problem(f"the parser {failure}")

    def problem(self, row: Any) -> Problem | None:
        """From a `problem_row`."""
        if row is None:
            return None
        if row[0] == Fault.UNPROVEN:
            word = WITHHELD if row[2] else self._lost_word()
            return Problem(f"{row[1]} are {word}", is_damage=True, is_withheld=word == WITHHELD)
        return Problem(str(row[1]), False, row[0] == Fault.NO_FILES, row[0] == Fault.LOCKED)

    def _ending(self) -> str:
        """SIGKILL and SIGTERM come from outside, as from the kernel when memory runs out."""
        assert self._process
        try:
            status = self._process.wait(self._patience)
        except subprocess.TimeoutExpired:
            return "has closed its pipe"
        if -status in (signal.SIGKILL, signal.SIGTERM):
            self._stop()
            raise Shortage(
                "the parser of file systems was killed; see that there is enough memory, "
                "and try again"
            )
        return ending(status)

    def _send_keys(self) -> None:
        keyring = self._options.keyring
        derived = {name: value.hex() for name, value in dict(keyring.derivations).items()}
        lengths = [len(each) for each in keyring.files]
        self._send(packed([Word.KEYS, lengths, derived], b"".join(keyring.files)))

    def _start(self) -> bool:
        """Returns whether a new process was needed."""
        if self._process is not None and self._process.poll() is not None:
            self._stop()
        if is_new := self._process is None:
            arguments = str(self._size), json.dumps(self._options.without_keys())
            self._process = process = start([*COMMAND, *arguments])
            assert process.stdin and process.stdout
            self._pipes = process.stdout.fileno(), process.stdin.fileno()
            self._received.clear()
            os.set_blocking(self._pipes[1], False)
            for pipe in self._pipes:
                with suppress(OSError):
                    fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 18)
        return is_new

    def _wait(self, pipe: int, event: int) -> None:
        self._poll.register(pipe, event)
        try:
            if not self._poll.poll(self._patience * 1000):
                raise TimeoutError
        finally:
            self._poll.unregister(pipe)

    def _take(self, length: int) -> bytes:
        """It reads ahead, since each system call hands the interpreter to another thread."""
        received = self._received
        while len(received) < length:
            self._wait(self._pipes[0], select.POLLIN)
            if not (part := os.read(self._pipes[0], _READ_AHEAD)):
                raise EOFError
            received += part
        taken = bytes(received[:length])
        del received[:length]
        return taken

    def _send(self, frame: bytes) -> None:
        rest = memoryview(frame)
        while rest:
            try:
                rest = rest[os.write(self._pipes[1], rest) :]
            except BlockingIOError:
                self._wait(self._pipes[1], select.POLLOUT)

    def _receive(self, take: Callable[[Any], object]) -> tuple[bytes, Problem | None]:
        """Reading is progress too, until one step has read the disk many times over."""
        read, rows, outage = 0, 0, None
        while read <= _PASSES * self._size + _SPARE_READING and rows <= _MOST_ROWS:
            (word, *values), data = unpacked(self._take)
            if word == Word.READ:
                outage = self._serve_read(*values) or outage
                read += values[1]
                continue
            if word == Word.DERIVED:
                self._options.keyring.derivations[str(values[0])] = data
                continue
            for row in () if outage else values[0]:  # they would call the outage damage
                take(row)
            read, rows = 0, rows + len(values[0]) + 1
            if word == Word.DONE and outage:
                raise outage
            if word == Word.DONE:
                return data, self.problem(values[1])
        raise TimeoutError

    def _serve_read(self, offset: int, length: int) -> InputError | None:
        if not (0 < length <= _LONGEST_READ and 0 <= offset <= self._size - length):
            raise ValueError
        try:
            data, lost = self._feed(offset, length)
        except InputError as error:
            self._send(packed([(0, length)], bytes(length)))
            return error
        self._send(packed(self._marked(offset, lost), data))
        return None

    def _marked(self, offset: int, lost: list[Interval]) -> list[Any]:
        if not (lost and self._withheld):
            return lost
        places = Intervals.of(lost)
        withheld = Intervals.of(self._withheld.within(offset, offset + int(places.stops[-1])))
        withheld = withheld.scaled(1, -offset)
        return sorted([*(places - withheld), *((*each, True) for each in withheld)])

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            process.communicate()

    def close(self) -> None:
        with self._lock:
            self._stop()
