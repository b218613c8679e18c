"""The stripes that an unfinished scrub has done. It is kept with the user, not with evidence."""

import hashlib
import os
import sqlite3
import threading
import time
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any, Self

import numpy as np

from gffs.errors import cause, warn
from gffs.proof.hints.similarity import Similarity
from gffs.proof.image.evidence import Evidence
from gffs.proof.image.scan import StripeResult
from gffs.sources.locations import absolute, shown
from gffs.version import VERSION

_KEPT_SECONDS = 30 * 24 * 3600  # last year's interrupted scrub says nothing about today
_SETUP = """
    PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS stripes (
        image, stripe, time, edges, matrix_damaged, same, different, starts_alike,
        PRIMARY KEY (image, stripe));
"""


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii((VERSION, *parts)).encode()).hexdigest()[:32]


def key_of(evidence: Evidence) -> str | None:
    """It changes when the image or the matrix is written to, and their stripes are done again.

    None where a change would not show, as on a device: such an image is never resumed.
    """
    source, file = evidence.source, evidence.matrix.file
    marks = [(source.name, source.size, evidence.stamp), (file.name, file.size, file.stamp())]
    return None if any(mark[2] is None for mark in marks) else _digest(evidence.matrix.seal, marks)


class Journal:
    """It only saves time: whatever goes wrong with it is a warning, and the scrub goes on."""

    def __init__(self, root: str, restart: bool) -> None:
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        name = _digest(os.path.normpath(shown(absolute(root))))
        self._path = Path(home, "gffs", f"scrub-{name}.sqlite")
        self._lock = threading.Lock()
        self._database: sqlite3.Connection | None = None
        try:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._database = sqlite3.connect(
                self._path, timeout=0, isolation_level=None, check_same_thread=False
            )
            self._database.executescript(_SETUP)
        except (OSError, sqlite3.Error) as error:
            self._give_up(error)
        now = time.time()
        oldest = now + 1 if restart else now - _KEPT_SECONDS
        self._execute("DELETE FROM stripes WHERE time NOT BETWEEN ? AND ?", oldest, now)

    def _give_up(self, error: Exception) -> None:
        warn(f"{self._path}: {cause(error)}; this scrub cannot be resumed")
        if type(error) is sqlite3.DatabaseError:  # broken, not busy or out of space
            self._remove()
        self.close()

    def _execute(self, statement: str, *values: object) -> list[Any]:
        with self._lock:
            try:
                return (
                    self._database.execute(statement, values).fetchall() if self._database else []
                )
            except sqlite3.Error as error:
                self._give_up(error)
                return []

    def recall(self, key: str) -> dict[int, StripeResult]:
        results = {}
        for row in self._execute("SELECT * FROM stripes WHERE image = ?", key):
            _, stripe, _, edges, rot, same, different, starts = row
            similarity = Similarity(same, different, None if starts is None else bool(starts))
            results[stripe] = StripeResult(stripe, np.frombuffer(edges, np.uint32), similarity, rot)
        return results

    def add(self, key: str, result: StripeResult) -> None:
        found = result.edges.tobytes(), result.matrix_damaged, *astuple(result.similarity)
        statement = "INSERT OR REPLACE INTO stripes VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
        self._execute(statement, key, result.stripe, time.time(), *found)

    def finish(self) -> None:
        """The next scrub starts afresh."""
        if self._database:
            self.close()
            self._remove()

    def _remove(self) -> None:
        with suppress(OSError):
            self._path.unlink()

    def close(self) -> None:
        database, self._database = self._database, None
        if database:
            database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
