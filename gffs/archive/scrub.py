"""Verifies every image of an archive. One bad image never stops the rest."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

from gffs.archive.cluster import ClusterError
from gffs.archive.inventory import File, Find, Inventory, files_of
from gffs.archive.journal import Journal, key_of
from gffs.archive.workers import Work, Workers
from gffs.custody.trust import Trust
from gffs.errors import Error, InputError, TrustError, cause, unless_outage
from gffs.heal.choice import HealerChoice
from gffs.matrix.notes import now
from gffs.parallel import Progress
from gffs.proof.image.evidence import Evidence
from gffs.proof.image.scan import conclude
from gffs.proof.report import Report
from gffs.proof.runs import REASON
from gffs.sources.locations import base_name
from gffs.sources.sectors import UNREADABLE
from gffs.text import counted
from gffs.view.view import View

STATUSES = ("intact", "damaged", "healable", "untrusted", "failed", "unsealed")


@dataclass(frozen=True)
class Outcome:
    image: str
    status: str
    detail: str = ""
    matrix: str | None = None
    parity: str | None = None
    seal: str | None = None
    size: int | None = None
    quarantined_sectors: int | None = None
    matrix_damaged: bool | None = None
    resumed: bool = False
    """An interrupted scrub had proven some or all of it."""
    time: str = ""
    previous_seal: str | None = None
    """The one that it had in the summary that this scrub was held against."""


class _Stopped(BaseException):
    pass


def _detail(report: Report) -> str:
    reasons = report.quarantined.by_reason().items()
    parts = [f"{counted(count, 'sector')} {reason}" for reason, count in reasons]
    if report.extra_bytes:
        parts.append(f"{counted(report.extra_bytes, 'byte')} too long")
    if report.matrix_damaged:
        parts.append("the matrix is damaged")
    parts += [f"{base_name(f.segment)}: {f.problem}" for f in report.container_damage[:3]]
    if report.looks_displaced:
        parts.append("it looks displaced")
    parts += ["the matrix most likely belongs to another image"] * report.likely_other_image
    return ", ".join(parts)


class Scrub:
    def __init__(
        self, workers: Workers, journal: Journal, trust: Trust, jobs: int, progress: Progress
    ) -> None:
        self._jobs = jobs
        self._workers = workers
        self._journal = journal
        self._trust = trust
        self._progress = progress
        self._done = 0
        self._covered: list[str] = []
        self._lock = threading.Lock()
        self._stop = threading.Event()

    def run(self, inventory: Inventory) -> tuple[list[Outcome], list[str]]:
        """A row for each image, and the names of the files that are none."""
        pool = ThreadPoolExecutor(self._workers.width, "gffs-scrub")
        try:
            outcomes = list(pool.map(self._outcome, inventory.sealed()))
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)
        unsealed, others = inventory.rest(self._covered)
        listed = {each.image for each in outcomes}
        problems = [find for find in inventory.problems if find.image.name not in listed]
        outcomes += map(self._outcome, [*unsealed, *problems])
        return sorted(outcomes, key=lambda each: each.image), others

    def _pulse(self, done: int = 0) -> None:
        if self._stop.is_set():
            raise _Stopped
        with self._lock:
            self._done += done
            self._progress(self._done, None)

    def _outcome(self, find: Find) -> Outcome:
        failed = Outcome(
            find.image.name, "failed", matrix=find.matrix.name if find.matrix else None
        )
        if find.problem:
            outcome = replace(failed, detail=find.problem)
        elif find.matrix is None:
            outcome = replace(failed, status="unsealed", detail="no matrix lies beside it")
        else:
            try:
                places = find.image.location, find.matrix.location
                with Evidence.open(*places, self._trust, uncached=True) as evidence:
                    self._covered += evidence.source.files
                    outcome = self._judge(find, evidence, failed)
            except ClusterError:
                raise
            except Exception as error:
                self._covered += files_of(find.image.location)
                status = "untrusted" if isinstance(error, TrustError) else "failed"
                detail = str(error) if isinstance(error, Error) else cause(error)
                outcome = replace(failed, status=status, detail=detail)
        return replace(outcome, time=now())

    def _judge(self, find: Find, evidence: Evidence, outcome: Outcome) -> Outcome:
        layout, key = evidence.matrix.layout, key_of(evidence)
        results = self._journal.recall(key) if key else {}
        resumed = bool(results)
        due = [stripe for stripe in range(layout.stripes) if stripe not in results]
        work = Work(find.image.location, evidence, due, past_the_cache=True)
        with closing(self._workers.scan(work, self._pulse)) as scanned:
            for result in scanned:
                results[result.stripe] = result
                may_pass = (result.edges & REASON == UNREADABLE).any()
                if key and not may_pass and not result.container_flaws:
                    self._journal.add(key, result)
                self._pulse(len(layout.bytes_of(layout.stripe(result.stripe))))
        report = conclude(evidence, results.values(), self._jobs, self._pulse)
        status, parity = "damaged" if _detail(report) else "intact", None
        if report.source_changed and status == "intact":
            raise InputError(f"{report.image}: it was written to while it was read; scrub again")
        if evidence.source.is_remote and list(report.quarantined.by_reason()) == ["unreadable"]:
            status = "failed"  # a server's fault is no damage
        elif report.quarantined:
            damaged = sorted(stripe for stripe, result in results.items() if result.edges.any())
            # One with another seal may be of this image too. Opening it finds that out.
            parities = sorted(find.parities, key=lambda each: each[0] != evidence.matrix.seal)
            # A search may read all of the image again, which a store charges for.
            alone = () if evidence.source.is_remote else (None,)
            for each in (*alone, *(file for _, file in parities)):
                if self._heals(evidence, damaged, each):
                    status, parity = "healable", each
                    break
        return replace(
            outcome,
            status=status,
            detail=_detail(report),
            parity=parity.name if parity else None,
            seal=report.seal,
            size=report.size,
            quarantined_sectors=report.quarantined.sectors,
            matrix_damaged=report.matrix_damaged,
            resumed=resumed,
        )

    def _heals(self, evidence: Evidence, stripes: list[int], parity: File | None) -> bool:
        """Heals without writing, and proves the result, so that `healable` is no estimate."""
        choice = HealerChoice(parity.location if parity else None, search=True)
        with unless_outage(), ExitStack() as stack:
            healers, _ = choice.open(evidence, self._jobs, stack)
            view = stack.enter_context(View(evidence, self._jobs, healers))
            view.scan(lambda *_: self._pulse(), stripes)
            return not view.findings.runs()[0]
        return False
