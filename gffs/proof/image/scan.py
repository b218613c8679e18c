"""Proves a whole image: stripe by stripe, then zone by zone, then with whatever heals."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from gffs.errors import warn
from gffs.matrix.image_digests import ImageDigests
from gffs.parallel import Progress, no_progress
from gffs.proof.explanations import DISPLACED
from gffs.proof.findings import Edges, Findings, edges_of
from gffs.proof.hints.displacement import Displacement, bridge_gaps
from gffs.proof.hints.similarity import Similarity, similarity
from gffs.proof.image.evidence import Evidence
from gffs.proof.moves import Changes
from gffs.proof.prover import NO_TAPS, Prover, ScanTaps
from gffs.proof.report import Report
from gffs.proof.runs import is_quarantined
from gffs.proof.stripes import StripeProver
from gffs.proof.zones import settle_zones
from gffs.sources.source import ReadError, Source

_EXCESS_PIECE = 1 << 20
_MOST_ROUNDS = 8

Heartbeat = Callable[[], None]
"""Called often; it may raise to cancel the work."""


@dataclass(frozen=True, eq=False)
class StripeResult:
    """What the proof of one stripe found. It is small, and can be stored or sent."""

    stripe: int
    edges: Edges
    similarity: Similarity
    matrix_damaged: bool
    container_flaws: tuple[tuple[str, str], ...] = ()


def scan_with(
    prover: StripeProver,
    stripes: Iterable[int],
    progress: Progress = no_progress,
    with_parity: bool = False,
    taps: ScanTaps = NO_TAPS,
) -> Iterator[StripeResult]:
    """The one full scan. A view gives its own prover, and so keeps what the scan learns."""
    matrix, source = prover.prover.matrix, prover.prover.source
    size, sector_size = matrix.layout.size, matrix.parameters.sector_size

    def on_sectors(done: int) -> None:
        progress(min(done * sector_size, size), size)

    with closing(prover.prove(stripes, on_sectors, with_parity, taps)) as proofs:
        for known in proofs:
            found = edges_of(known.state), similarity(prover.prover, known), matrix.damaged
            stripe = matrix.layout.stripe_of(known.sectors)
            yield StripeResult(stripe, *found, tuple(source.flaws or ()))


def _prover_of(evidence: Evidence, jobs: int) -> StripeProver:
    return StripeProver(Prover(evidence.source, evidence.matrix), jobs)


def scan(
    evidence: Evidence, stripes: Iterable[int], jobs: int, progress: Progress = no_progress
) -> Iterator[StripeResult]:
    return scan_with(_prover_of(evidence, jobs), stripes, progress)


def collect(results: Iterable[StripeResult], findings: Findings) -> Similarity:
    """Records results that come in any order, and sums up how alike the image is."""
    similarities = {}
    for result in results:
        findings.record_stripe(result.stripe, result.edges)
        similarities[result.stripe] = result.similarity
    return sum((similarities[stripe] for stripe in sorted(similarities)), Similarity())


def finish(
    prover: StripeProver, results: Iterable[StripeResult], findings: Findings, heartbeat: Heartbeat
) -> None:
    """Takes the results of a scan, then decodes wide parity, heals, and records the hints."""
    source, matrix, healers = prover.prover.source, prover.prover.matrix, prover.prover.healers
    alike = collect(results, findings)
    source.check()
    settle_zones(prover, findings, heartbeat)
    turns = [*filter(None, [healers.rebuilder]), *healers.quick]
    for _ in range(_MOST_ROUNDS):
        due = findings.totals(is_quarantined)
        if not (due and any(healer.prepare(alike.shares_little()) for healer in turns)):
            break
        collect(scan_with(prover, due, lambda *_: heartbeat(), with_parity=True), findings)
        if findings.totals(is_quarantined) != due:
            settle_zones(prover, findings, heartbeat)
    changes = Changes(matrix.layout, findings)
    bridge_gaps(prover.prover, changes, heartbeat)
    has_moved = any(each.how == DISPLACED for each in healers.explanations.merged(changes))
    is_displaced = has_moved or Displacement(prover.prover).is_displaced(findings)
    findings.record_hints(is_displaced, alike.is_foreign())


def conclude(
    evidence: Evidence,
    results: Iterable[StripeResult],
    jobs: int,
    heartbeat: Heartbeat = lambda: None,
) -> Report:
    """The report on results that may come from other processes, or from an earlier run."""

    def recording_damage() -> Iterator[StripeResult]:
        for result in results:
            if result.matrix_damaged:
                evidence.matrix.mark_damaged()
            for flaw in result.container_flaws:
                if evidence.source.flaws is not None:
                    evidence.source.flaws.add(*flaw)
            yield result

    findings = Findings(evidence.matrix.layout)
    finish(_prover_of(evidence, jobs), recording_damage(), findings, heartbeat)
    return evidence.report(findings)


def verify(
    evidence: Evidence, jobs: int, progress: Progress = no_progress, digests: Sequence[str] = ()
) -> Report:
    """`digests` names the hashes of the whole image to compute in the same pass."""
    prover, layout = _prover_of(evidence, jobs), evidence.matrix.layout
    whole = ImageDigests(digests) if digests else None
    findings = Findings(layout)
    results = list(scan_with(prover, range(layout.stripes), progress, taps=ScanTaps(whole)))
    finish(prover, results, findings, lambda: progress(layout.size, layout.size))
    report = evidence.report(findings)
    if whole is None:
        return report
    _feed_excess(whole, evidence.source, layout.size)
    if (computed := whole.result()) is None:
        warn(f"{report.image} cannot be read as a whole, so its digests were not computed")
    return replace(report, computed_digests=computed)


def _feed_excess(whole: ImageDigests, source: Source, size: int) -> None:
    """The digests are of the image as it is now, which may have grown."""
    stop = size + source.excess(size)
    try:
        for at in range(size, stop, _EXCESS_PIECE):
            whole.feed(at, memoryview(source.read(at, min(_EXCESS_PIECE, stop - at))))
    except ReadError:
        whole.abandon()
