"""Scans stripes on the workers of a Dask scheduler. Locations go out, and findings come back."""

import logging
import secrets
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, Self

from gffs.archive.workers import Threads, Work
from gffs.custody.trust import Trust
from gffs.errors import Error, InputError, cause, missing_extra
from gffs.parallel import Progress, thread_count
from gffs.proof.image.evidence import Evidence
from gffs.proof.image.scan import StripeResult, conclude
from gffs.proof.report import Report
from gffs.sources.locations import absolute, shown
from gffs.version import VERSION

_CONNECT_SECONDS = 4
_FIRST_WORKER_SECONDS = 10
_NO_WORKER_SECONDS = 60
_STRIPES_A_TASK = 16


class ClusterError(InputError):
    """The cluster failed, not an image."""


@dataclass(frozen=True, repr=False)  # a URL may hold credentials, and Dask logs what it is given
class _Task:
    image: str
    matrix: str
    seal: str
    identity: object
    stripes: Sequence[int]
    past_the_cache: bool
    inside: bool
    version: str = VERSION


def _identity(evidence: Evidence) -> object:
    """A file's times may differ between machines; what a server says of an object does not."""
    return evidence.source.size, evidence.stamp if evidence.source.is_remote else None


def _perform(task: _Task) -> list[StripeResult] | str:
    """Runs on a worker. Returns the results, or why there are none."""
    if task.version != VERSION:
        return f"it runs gffs {VERSION}; install {task.version} on every worker"
    try:
        with Evidence.open(
            task.image, task.matrix, Trust(task.seal), task.inside, task.past_the_cache
        ) as evidence:
            if _identity(evidence) != task.identity:
                return f"{evidence.source.name} is another file there; share one storage"
            work = Work(task.image, evidence, task.stripes, task.past_the_cache)
            return list(Threads(1).scan(work, lambda: None))
    except Error as error:
        return f"{error}. Workers must see the files under the same paths or URLs"


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise missing_extra("--cluster", "cluster") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
        self._name = shown(address)
        try:
            self._client: Any = distributed.Client(  # type: ignore[no-untyped-call]
                address or "no address", timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except Exception:
            raise ClusterError(
                f"{self._name}: no Dask scheduler answers there; "
                "start `dask scheduler`, and give its address as tcp://HOST:8786"
            ) from None
        try:
            self._threads = self._await_workers(_FIRST_WORKER_SECONDS, lambda: None)
        except BaseException:
            self.close()
            raise
        self.width = min(2 * self._threads, 64)

    def _await_workers(self, seconds: float, pulse: Callable[[], None]) -> int:
        """The number of worker threads, once there is one."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            try:
                threads: int = sum(self._client.nthreads().values())
            except Exception:
                raise self._lost() from None
            if threads:
                return threads
            pulse()
            time.sleep(0.2)
        raise ClusterError(f"{self._name}: it has no workers; start `dask worker {self._name}`")

    def _lost(self) -> ClusterError:
        return ClusterError(f"{self._name}: the scheduler is gone; start it, and run this again")

    def _tasks(self, work: Work) -> Iterator[_Task]:
        evidence, stripes = work.evidence, work.stripes
        places = absolute(work.image), absolute(evidence.matrix_location)
        sealed = evidence.matrix.seal, _identity(evidence)
        step = min(max(1, len(stripes) // (8 * self._threads)), _STRIPES_A_TASK)
        for at in range(0, len(stripes), step):
            part = stripes[at : at + step]
            yield _Task(*places, *sealed, part, work.past_the_cache, evidence.inside)

    def scan(self, work: Work, pulse: Callable[[], None]) -> Generator[StripeResult, None, None]:
        tasks = self._tasks(work)
        running: dict[str, Any] = {}
        finished: SimpleQueue[Any] = SimpleQueue()
        while True:
            for task in islice(tasks, max(0, 4 * self._threads - len(running))):
                future = self._submit(task)
                running[future.key] = future
                future.add_done_callback(finished.put)
            if not running:
                return
            pulse()
            try:
                future = finished.get(timeout=1)
            except Empty:
                self._threads = self._await_workers(_NO_WORKER_SECONDS, pulse)
                continue
            yield from self._results(running.pop(future.key))

    def _submit(self, task: _Task) -> Any:
        try:
            return self._client.submit(_perform, task, key=f"gffs-{secrets.token_hex(16)}")
        except Exception:
            raise self._lost() from None

    def _results(self, future: Any) -> list[StripeResult]:
        try:
            # A result that died with its worker is computed again, and this waits for it.
            results: list[StripeResult] | str = future.result(timeout=20 * _NO_WORKER_SECONDS)
        except Exception as error:
            if future.status != "error":
                raise self._lost() from None
            remedy = "check the logs of the scheduler and the workers, which all need gffs"
            raise InputError(f"a worker of {self._name} failed: {cause(error)}; {remedy}") from None
        if isinstance(results, str):
            raise InputError(f"on a worker of {self._name}: {results}")
        return results

    def close(self) -> None:
        with suppress(Exception):
            self._client.close(timeout=_CONNECT_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def verify_on(
    address: str, image: str, evidence: Evidence, past_the_cache: bool, progress: Progress
) -> Report:
    layout, results = evidence.matrix.layout, []
    work = Work(image, evidence, range(layout.stripes), past_the_cache=past_the_cache)
    with Cluster(address) as cluster, closing(cluster.scan(work, lambda: None)) as scanned:
        for result in scanned:
            results.append(result)
            progress(layout.size * len(results) // layout.stripes, layout.size)
    return conclude(evidence, results, thread_count(None))
