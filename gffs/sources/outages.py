"""Tells an outage of a store from damage to some of its bytes, and waits for it to pass."""

import math
import os
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import Enum, auto
from itertools import count
from typing import Generic, TypeVar
from weakref import WeakSet

from gffs.errors import InputError, Outage, shortage_behind

T = TypeVar("T")

_LONG, _SHORT = 30.0, 5.0  # seconds of retrying, unless GFFS_RETRY says otherwise
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0
_DOWN_SECONDS = 60.0  # seconds for which a store that was down gets one attempt for each request
_SEGMENTS_PROBED = 4


class Kind(Enum):
    BUSY = auto()
    """The server is overloaded or throttles requests."""
    GONE = auto()
    """The server or the device cannot be reached."""
    REFUSED = auto()
    """Locked, archived or replaced: waiting does not help."""
    FAILED = auto()
    """An error that may concern only the bytes that were asked for."""
    SILENT = auto()
    """A timeout. It too may concern only those bytes."""


class Fault(Exception):
    """One failed attempt. Its text holds no credentials."""

    def __init__(
        self, kind: Kind, cause: str, remedy: str = "", retry_after: float | None = None
    ) -> None:
        super().__init__(cause)
        self.kind = kind
        self.cause = cause
        self.remedy = remedy or "try again when the storage is back"
        self.retry_after = retry_after

    def message(self, name: str, verb: str, window: float | None = None) -> str:
        """`window` is for how many seconds it was retried, if retrying for longer may help."""
        wait = f", and asks to wait {math.ceil(self.retry_after)} s" if self.retry_after else ""
        remedies = [self.remedy]
        if window is not None and self.kind is not Kind.REFUSED:
            remedies.append(f"let it retry for longer than {window:g} s (GFFS_RETRY)")
        return f"{name}: cannot {verb} it: {self.cause}{wait}; {', or '.join(remedies)}"


class BadRange(Exception):
    """These bytes keep failing while the rest of the store can be read."""


def _seconds(variable: str, default: float, least: float) -> float:
    text = os.environ.get(variable)
    try:
        if least <= (value := default if text is None else float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise InputError(f"{variable}={text} is not valid; give a number of seconds")


def timeout() -> float:
    """Seconds that a server may stay silent."""
    return _seconds("GFFS_TIMEOUT", 30, least=0.001)


def retry_window(kind: Kind, usual: float = _LONG) -> float:
    """Seconds for which a fault of this kind is retried."""
    if kind is Kind.REFUSED:
        return 0
    usual = _SHORT if kind is Kind.GONE else usual
    return _seconds("GFFS_RETRY", min(usual, 3 * timeout()) if kind is Kind.SILENT else usual, 0)


@dataclass
class _Health:
    """The retry state that all files of one store share. Times are of the monotonic clock."""

    down_until: float = 0
    not_before: float = 0
    window: float = _LONG


_HEALTH: dict[Hashable, _Health] = {}


class Retries:
    """The retry policy for one file of a store. Any thread may use it.

    Once the retries have run out, each request gets one attempt until one succeeds. So a dead
    store costs its retry window once, and a mount recovers by itself.
    """

    def __init__(self, name: str, store: Hashable, verb: str = "read") -> None:
        self._name = name
        self._verb = verb
        self._health = _HEALTH.setdefault(store, _Health())
        self._backoff_until = 0.0
        self._last_message = ""
        self._has_bad_range = False

    @property
    def is_backing_off(self) -> bool:
        return time.monotonic() < max(self._backoff_until, self._health.not_before)

    def shorten(self) -> None:
        """From now on, requests for any file of this store give up sooner."""
        self._health.window = _SHORT

    def run(self, attempt: Callable[[], T], is_online: Callable[[], bool] | None = None) -> T:
        """Repeats `attempt` while it raises a Fault. Ends in an Outage, or in BadRange if
        the storage `is_online` after every failure."""
        health, first_failure, only_range_fails = self._health, math.inf, True
        if time.monotonic() < self._backoff_until:
            raise Outage(self._last_message)
        for failures in count(1):
            self._obey_retry_after()
            began = time.monotonic()
            try:
                result = attempt()
            except Fault as error:
                fault = error
            else:
                health.down_until = 0
                return result
            first_failure = min(first_failure, time.monotonic())
            if shortage := shortage_behind(fault, self._name):
                # Other threads may soon give back what they hold. The store is not to blame.
                if time.monotonic() >= first_failure + retry_window(Kind.GONE):
                    raise shortage
                only_range_fails = False
                time.sleep(_FIRST_PAUSE)
                continue
            may_be_damage = fault.kind in (Kind.FAILED, Kind.SILENT)
            online = may_be_damage and is_online is not None and is_online()
            only_range_fails = only_range_fails and online
            now = time.monotonic()
            left = first_failure + retry_window(fault.kind, health.window) - now
            if only_range_fails and failures > 2 and (left <= 0 or self._has_bad_range):
                self._has_bad_range = True
                raise BadRange(fault.cause)
            if fault.retry_after:
                health.not_before = max(health.not_before, now + fault.retry_after)
            is_late = left <= 0 or (fault.retry_after or 0) > left
            if not only_range_fails and (is_late or (now < health.down_until and not online)):
                raise self._give_up(fault, now - began)
            pause = min(_FIRST_PAUSE * 2 ** min(failures - 1, 8), _LONGEST_PAUSE, max(left, 0))
            time.sleep(0 if only_range_fails and self._has_bad_range else pause)
        raise AssertionError

    def _obey_retry_after(self) -> None:
        wait = self._health.not_before - time.monotonic()
        if wait > 0 and time.monotonic() < self._health.down_until:
            raise self._outage(Fault(Kind.BUSY, "the server is busy", retry_after=wait))
        if wait > 0:
            time.sleep(wait)

    def _give_up(self, fault: Fault, took: float) -> Outage:
        outage, now = self._outage(fault), time.monotonic()
        if fault.kind is not Kind.REFUSED:
            self._health.down_until = max(now + _DOWN_SECONDS, self._health.not_before)
        if fault.kind is Kind.SILENT:  # or each further request would cost a timeout
            self._last_message, self._backoff_until = str(outage), now + min(took, 2 * timeout())
        return outage

    def _outage(self, fault: Fault) -> Outage:
        window = retry_window(fault.kind, self._health.window)
        return Outage(fault.message(self._name, self._verb, window))


class OpenSegments(Generic[T]):
    """The open segments, by folder. If one fails as a whole while others can be read, that is
    damage to the set and not an outage."""

    def __init__(self) -> None:
        self._folders: dict[str, WeakSet[T]] = {}
        self._lock = threading.Lock()

    def add(self, folder: str, segment: T) -> None:
        with self._lock:
            self._folders.setdefault(folder, WeakSet()).add(segment)

    def of(self, folder: str, segment: T, order: Callable[[T], str]) -> list[T]:
        """A few of the others, spread over the set; none for a file that is not a segment."""
        with self._lock:
            known = list(self._folders.get(folder, ()))
        if segment not in known:
            return []
        others = sorted((each for each in known if order(each) != order(segment)), key=order)
        return others[:: len(others) // _SEGMENTS_PROBED + 1] + others[1:][-1:]
