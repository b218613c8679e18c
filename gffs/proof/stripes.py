"""Proves whole stripes on all cores, and resolves the sectors that their bundles cannot."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.guessing import Errors
from gffs.codes.shiftxor import Bytes
from gffs.parallel import in_order
from gffs.proof.digests import DigestSolver
from gffs.proof.knowledge import Knowledge, Unresolved
from gffs.proof.prover import NO_TAPS, Prover, ScanTaps
from gffs.proof.runs import is_in_doubt, is_quarantined
from gffs.proof.stripe_memory import StripeMemory

_TASK_BYTES = 16 << 20
_MOST_ROUNDS = 64


@dataclass(frozen=True)
class _Task:
    """The tasks of a stripe share one queue, so that its bundles are read in order."""

    known: Knowledge
    queue: Iterator[int]
    count: int
    reached: int
    """The sectors that are done once this task and those before it are."""


class StripeProver:
    """The last step of a read, and all of a scan. What it learns goes into `memory`."""

    def __init__(self, prover: Prover, jobs: int) -> None:
        self.prover = prover
        self.memory = prover.healers.memory or StripeMemory(prover.matrix.parameters)
        self.digests = DigestSolver(prover, jobs)
        self._layout = prover.layout
        self._parameters = prover.matrix.parameters
        self._jobs = jobs

    def prove(
        self,
        stripes: Iterable[int],
        on_sectors: Callable[[int], None] | None = None,
        with_parity: bool = False,
        taps: ScanTaps = NO_TAPS,
    ) -> Generator[Knowledge, None, None]:
        """Yields each stripe's final state. Its buffer is reused once the next is asked for."""
        spare: list[Bytes] = []
        tasks = in_order(partial(self._run, taps), self._tasks(stripes, spare), self._jobs)
        with closing(tasks):
            for task in tasks:
                known = task.known
                if on_sectors:
                    on_sectors(task.reached)
                if task.reached == known.sectors.stop:
                    if known.state.any():
                        self.memory.apply_to(known)
                        self._settle(known, with_parity)
                    yield known
                    spare.append(known.digests)

    def _tasks(self, stripes: Iterable[int], spare: list[Bytes]) -> Iterator[_Task]:
        bundle_bytes = self._parameters.bundle_sectors * self._parameters.sector_size
        most = max(1, _TASK_BYTES // bundle_bytes)
        for stripe in stripes:
            self.prover.restorer.restore(stripe)
            self.prover.matrix.check_stripe(stripe)
            sectors = self._layout.stripe(stripe)
            digests = spare.pop() if spare else self.prover.hasher.table(len(sectors))
            known = Knowledge.uninitialised(sectors, digests)
            bundles = self._layout.bundles_of(sectors)
            queue, count = iter(bundles), min(most, -(-len(bundles) // self._jobs))
            for first in bundles[::count]:
                last = min(first + count, bundles.stop) - 1
                yield _Task(known, queue, count, self._layout.bundle(last).stop)

    def _run(self, taps: ScanTaps, task: _Task) -> _Task:
        for bundle in islice(task.queue, task.count):
            self.prover.prove_into(task.known.part(self._layout.bundle(bundle)), taps)
        return task

    def resolvable(self, known: Knowledge, with_parity: bool = False) -> Mask:
        """The sectors that the rest of their stripe might decide or heal."""
        if with_parity:
            return is_quarantined(known.state)
        if not self._parameters.digest_parity:
            return np.zeros_like(known.unknown)
        return known.unknown if self.prover.healers else is_in_doubt(known.state)

    def try_errors(self, known: Knowledge, found: Knowledge, errors: Errors) -> bool:
        """Checks guessed digests against the cells, and resolves the stripe further if any hold."""
        if gained := self.digests.judge(known, found, errors):
            self._settle(known, with_parity=False)
        return gained

    @property
    def _guess_version(self) -> int:
        whereabouts = self.prover.healers.whereabouts
        return 0 if whereabouts is None else whereabouts.version

    def _settle(self, known: Knowledge, with_parity: bool) -> None:
        """Digest parity, cells and healers take turns, since each gain may help the others."""
        rebuilder = self.prover.healers.rebuilder if with_parity else None
        tried: dict[int, Unresolved] = {}
        has_rebuilt = False
        whereabouts = self.prover.healers.whereabouts
        for bundle in self._layout.bundles_of(known.sectors) if whereabouts is not None else ():
            self.prover.anchor_in_place(known.part(self._layout.bundle(bundle)))
        version = self._guess_version
        for _ in range(_MOST_ROUNDS):
            self._improve(known, tried)
            if version != self._guess_version:
                version, tried = self._guess_version, {}
                continue
            if self.resolvable(known).any() and (
                self.digests.solve(known) or self.digests.narrow(known)
            ):
                continue
            if rebuilder is None or not known.unresolved.quarantined:
                break
            self.memory.put(known, self.resolvable(known), with_parity=False)
            if not rebuilder.retry(known) and has_rebuilt:
                break
            self._improve(known, {}, with_parity=True)
            has_rebuilt = True
        self.memory.put(known, self.resolvable(known, with_parity), with_parity)

    def _improve(
        self, known: Knowledge, tried: dict[int, Unresolved], with_parity: bool = False
    ) -> None:
        """`tried` has each bundle's counts after its last try; one with the same is skipped."""

        def improve(part: Knowledge) -> None:
            self.prover.improve(part, with_parity)
            tried[part.sectors.start] = part.unresolved

        parts = (known.part(self._layout.bundle(b)) for b in self._layout.bundles_of(known.sectors))
        due = [
            part
            for part in parts
            if part.state.any()
            and tried.get(part.sectors.start) != part.unresolved
            and (self.prover.healers or (part.learned.any() and part.unknown.any()))
        ]
        for _ in in_order(improve, due, self._jobs):
            pass
