"""The access log of a mount: what was found, and which program was told so. JSON Lines."""

import json
import os
import stat
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from gffs import outputs
from gffs.errors import InputError, cause
from gffs.matrix import frame
from gffs.proof.report import Report
from gffs.proof.runs import Run, Runs
from gffs.sources.locations import shown
from gffs.sources.urls import is_url
from gffs.text import printable

_REMEMBERED = 20_000
_BURST = 20_000
_LINES_A_SECOND = 1
_RUNS_A_LINE = 16
_MOUNT_KEYS = ("image", "source", "matrix", "seal", "size", "sector_size", "tool")
_STATE_KEYS = ("verdict", "checked", "matrix_damaged", "extra_bytes", "source_changed")

Entry = dict[str, Any]


@dataclass(frozen=True)
class Reader:
    pid: int
    uid: int
    program: str | None

    @classmethod
    def of(cls, thread: int, uid: int) -> Self:
        """The kernel names a thread, or 0 for a reader that it cannot name."""
        with suppress(OSError, IndexError, ValueError):
            status = Path(f"/proc/{thread}/status").read_bytes()
            pid = int(status.split(b"\nTgid:")[1].split()[0])
            return cls(pid, uid, os.fsdecode(Path(f"/proc/{pid}/comm").read_bytes()[:-1]))
        return cls(thread, uid, None)


def _time() -> str:
    now = datetime.now(UTC)
    return f"{now:%Y-%m-%dT%H:%M:%S}.{now.microsecond // 1000:03}Z"


def _part(report: Report) -> Entry:
    if not report.is_disclosure:
        return {}
    return {
        "disclosure": report.disclosure,
        "withheld_sectors": report.withheld.sectors,
        "file_damaged": bool(report.container_damage),
    }


@dataclass
class _Repeats:
    entry: Entry
    count: int = 0
    written: int = 0
    last: str = ""


class AccessLog:
    """Two brakes keep it small. An entry that repeats is written the 1st, 10th, 100th... time, with
    its count so far, and once more at the end. And after a burst of different reads, the rest are
    only counted, in `suppressed` entries. Findings are never suppressed.
    """

    def __init__(self, path: str, inputs: Iterable[str]) -> None:
        if is_url(path):
            raise InputError(f"{shown(path)}: a log is appended to; name a local file")
        outputs.refuse_input(path, inputs, is_log=True)
        self.path = path
        try:
            self._fd = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o666)
        except OSError as error:
            raise self._failure(error) from error
        status = os.fstat(self._fd)
        held = stat.S_ISREG(status.st_mode) and status.st_size
        if stat.S_ISBLK(status.st_mode) or (held and b"\0" in os.pread(self._fd, frame.SIZE, 0)):
            os.close(self._fd)
            raise InputError(f"{path}: it holds binary data, which is not appended to; name a log")
        self._torn = bool(held) and os.pread(self._fd, 1, status.st_size - 1) != b"\n"
        self._repeats: dict[object, _Repeats] = {}
        self._suppressed: dict[str, Entry] = {}
        self._allowance, self._allowed_at = float(_BURST), time.monotonic()
        self._lock = threading.Lock()

    def _failure(self, error: OSError) -> InputError:
        return InputError(f"{self.path}: cannot write the log: {cause(error)}; name another file")

    def _write(self, entry: Entry) -> None:
        texts = {name: printable(value) for name, value in entry.items() if isinstance(value, str)}
        start = b"\n" if self._torn else b""
        line = start + json.dumps({"time": _time()} | entry | texts).encode() + b"\n"
        try:
            while line:
                line = line[os.write(self._fd, line) :]
                self._torn = bool(line)
        except OSError as error:
            raise self._failure(error) from error

    def _allowed(self) -> bool:
        now = time.monotonic()
        self._allowance = min(_BURST, self._allowance + (now - self._allowed_at) * _LINES_A_SECOND)
        self._allowed_at = now
        if allowed := self._allowance >= 1:
            self._allowance -= 1
        return allowed

    def _count(self, key: object, entry: Entry) -> None:
        repeats = self._repeats.pop(key, None) or _Repeats(entry)
        self._repeats[key] = repeats
        repeats.entry, repeats.count, repeats.last = entry, repeats.count + 1, _time()
        if repeats.count >= 10 * repeats.written:
            self._settle(repeats)
        if len(self._repeats) > _REMEMBERED:
            self._settle(self._repeats.pop(next(iter(self._repeats))))

    def _settle(self, repeats: _Repeats) -> None:
        if repeats.count > repeats.written:
            tally = {"times": repeats.count, "last": repeats.last} if repeats.count > 1 else {}
            self._write(repeats.entry | tally)
            repeats.written = repeats.count

    def _flush_suppressed(self) -> None:
        for entry in self._suppressed.values():
            self._write(entry)
        self._suppressed.clear()

    def begin(self, report: Report, **settings: object) -> None:
        outline = report.outline()
        about = {key: outline[key] for key in (*_MOUNT_KEYS, "authenticated_by", *_STATE_KEYS)}
        about |= {"pid": os.getpid(), "uid": os.getuid()}
        self._write({"event": "mount", **_part(report), **settings, **about})
        self.findings(report.quarantined, report.healed)

    def findings(self, quarantined: Runs, healed: Runs) -> None:
        with self._lock:
            for runs, is_healed in ((quarantined, False), (healed, True)):
                for run in runs:
                    entry = {"event": "finding", **asdict(run), "healed": is_healed}
                    self._count((run, is_healed), entry)

    def read(
        self,
        event: str,
        offset: int,
        length: int,
        reader: Reader,
        runs: Sequence[Run],
        error: Exception | None = None,
    ) -> None:
        key = event, offset, length, reader.uid, reader.program  # a retry may be a new process
        with self._lock:
            if key not in self._repeats:
                if not self._allowed():
                    self._suppress(event, offset, offset + length)
                    return
                self._flush_suppressed()
            entry = {"event": event, "offset": offset, "length": length, **vars(reader)}
            entry["sectors"] = sum(run.count for run in runs)
            entry["runs"] = list(map(asdict, runs[:_RUNS_A_LINE]))
            self._count(key, entry | ({"error": cause(error)} if error else {}))

    def _suppress(self, event: str, start: int, stop: int) -> None:
        fresh = {"event": "suppressed", "kind": event, "reads": 0, "from": start, "to": stop}
        entry: Entry = self._suppressed.setdefault(event, fresh)
        entry["reads"] += 1
        entry["from"], entry["to"] = min(entry["from"], start), max(entry["to"], stop)

    def end(self, report: Report) -> None:
        outline = report.outline()
        with self._lock:
            for repeats in self._repeats.values():
                self._settle(repeats)
            self._flush_suppressed()
            state = {key: outline[key] for key in _STATE_KEYS}
            self._write({"event": "unmount", **_part(report), **state})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            os.fsync(self._fd)
        os.close(self._fd)
