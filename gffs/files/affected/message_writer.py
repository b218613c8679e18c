"""The parser's side of the pipe: its answers, and its signs of life."""

import json
import os
import signal
import time
from typing import IO, NoReturn

from gffs.intervals import Intervals
from gffs.text import counted
from gffs.volumes.affected.protocol import HANG_SECONDS, INNER_VOLUMES, AreaKind, Message, title
from gffs.volumes.listing import Volume

_HEARTBEAT_SECONDS = 0.1
_SAME_REASONS = 10
_PASSES = 16
_SPARE_READING = 1 << 30


class MessageWriter:
    """The parser's end of the pipe to its supervisor. It also ends a parser that loops."""

    def __init__(self, pipe: IO[bytes], disk_size: int, alarm: bool = True) -> None:
        self._alarm = alarm
        self._pipe = pipe
        self._volume: Volume | None = None
        self._size = disk_size
        self._read = 0
        self._last_heartbeat = 0.0
        self._reasons: dict[str, set[str]] = {}

    def send(self, message: Message, *values: object) -> None:
        """Each line leaves at once: the next call into the parser may be the last."""
        self._pipe.write(json.dumps([message, *values]).encode() + b"\n")
        self._pipe.flush()

    def begin(self, number: int, volume: Volume, inner: int = 0) -> None:
        self._volume, self._size = volume, volume.size
        self.send(
            Message.VOLUME, number * INNER_VOLUMES + inner % INNER_VOLUMES, *vars(volume).values()
        )
        self.advance()

    def claim(self, kind: AreaKind, intervals: Intervals) -> None:
        """The intervals are positions in the current volume."""
        if intervals:
            placed = intervals.scaled(1, self._volume.offset if self._volume else 0)
            self.send(Message.CLAIM, kind, placed.starts.tolist(), placed.stops.tolist())

    def incomplete(self, problem: str, subject: str = "") -> None:
        """`problem` has `{}` for its subject. Beyond the first few, subjects are only counted."""
        subjects = self._reasons.setdefault(problem, set())
        subjects.add(subject)
        if len(subjects) <= _SAME_REASONS:
            self._send_incomplete(problem.replace("{}", subject))

    def end(self) -> None:
        """Closes the account of a volume, or of the disk."""
        for problem, subjects in self._reasons.items():
            if (more := len(subjects) - _SAME_REASONS) > 0:
                self._send_incomplete(
                    f"in {counted(more, 'more case')}, {problem.replace('{}', '...')}"
                )
        self._reasons.clear()

    def _send_incomplete(self, problem: str) -> None:
        self.send(Message.INCOMPLETE, f"{title(self._volume)}: {problem}.")

    def advance(self) -> None:
        """The parser has finished a step, of which there are only so many."""
        self._read = 0
        self._heartbeat()

    def reading(self, length: int) -> None:
        """Reading is progress too, until one step has read the volume many times over."""
        self._read += length
        if self._read > _PASSES * self._size + _SPARE_READING:
            self.give_up("the parser reads in a loop")
        self._heartbeat()

    def give_up(self, problem: str) -> NoReturn:
        """For code that The Sleuth Kit calls, where it would swallow an exception."""
        self._send_incomplete(problem)
        os._exit(1)

    def _heartbeat(self) -> None:
        if (now := time.monotonic()) - self._last_heartbeat > _HEARTBEAT_SECONDS:
            self._last_heartbeat = now
            if self._alarm:  # it ends a hung parser whose supervisor is gone
                signal.alarm(int(2 * HANG_SECONDS))
            self.send(Message.ALIVE)
