"""Proves blocks on the other cores before a sequential reader asks for them."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Self

from gffs import kernels
from gffs.kernels import Cache
from gffs.matrix.layout import Layout
from gffs.view.first_column import FirstColumn
from gffs.view.pieces import piece_blocks, pieces

_MOST_RUNNING = 12
_REMEMBERED = 24


@dataclass(frozen=True)
class Pace:
    """How far ahead of a reader to prove, and on how many threads."""

    blocks: int
    """In one task."""
    tasks: int
    jobs: int
    reader_waits: bool
    grows: bool = False
    """Whether it goes no further ahead than the reader has come: a wasted block is costly."""

    @classmethod
    def of(cls, layout: Layout, jobs: int, loads_in_c: bool, is_remote: bool) -> Self:
        blocks = piece_blocks(layout.parameters)
        if loads_in_c:  # a reader waits for a block on its slot
            one_outruns_fuse = kernels.current().name == "avx512"
            threads = 1 if one_outruns_fuse else min(jobs, 2)
            return cls(4 * blocks, tasks=threads, jobs=threads, reader_waits=False)
        tasks = 2 if is_remote else min(2 * jobs + 2, 8)
        return cls(blocks, tasks, min(jobs, tasks), reader_waits=True, grows=not is_remote)


class ReadAhead:
    """The threads that prefetch. The first block of each task is marked in the cache, so that the
    reader who reaches it comes by here again."""

    def __init__(self, cache: Cache, column: FirstColumn, layout: Layout, pace: Pace) -> None:
        self._cache = cache
        self._column = column
        self._layout = layout
        self._pace = pace
        self._task_sectors = pace.blocks * layout.parameters.block_sectors
        self._pool = ThreadPoolExecutor(pace.jobs, "gffs-ahead")
        self._recent: dict[int, Future[None]] = {}
        self._lock = threading.Lock()

    def notice(self, first: int, last: int) -> None:
        """Hears of a read of the blocks first..last, and may wait for any being proven."""
        has, blocks = self._cache.has, self._pace.blocks
        if first > 1 and has(first - 1) and has(first - 2):
            self._start(last // blocks + 1, self._tasks_ahead(first))
        if not self._pace.reader_waits:
            return
        for task in range(first // blocks, last // blocks + 1):
            if (future := self._recent.get(task)) and not future.done():
                wait([future])

    def _tasks_ahead(self, block: int) -> int:
        pace = self._pace
        for count in range(pace.tasks) if pace.grows else ():
            behind = block - (count + 1) * pace.blocks
            if behind < 0 or not self._cache.has(behind):
                return count
        return pace.tasks

    def _start(self, first: int, count: int) -> None:
        with self._lock:
            for task in range(first, first + count):
                if task * self._task_sectors >= self._layout.sectors:
                    return
                if task in self._recent or self._cache.has(task * self._pace.blocks):
                    continue
                if sum(not future.done() for future in self._recent.values()) >= _MOST_RUNNING:
                    return
                self._recent[task] = self._pool.submit(self._prefetch, task)
                if len(self._recent) > _REMEMBERED:
                    del self._recent[next(iter(self._recent))]

    def _prefetch(self, task: int) -> None:
        start = task * self._task_sectors
        sectors = range(start, min(start + self._task_sectors, self._layout.sectors))
        for piece in pieces(self._layout.parameters, sectors, bulk=True):
            self._column.prefetch(piece, mark=piece.start == start)

    def forget(self) -> None:
        with self._lock:
            self._recent = {key: work for key, work in self._recent.items() if not work.done()}

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
