"""The verified view: the one way in which the bytes of an image leave gffs.

A read goes one way down: cache, first column, group, stripe. Every step reads into a private
buffer, hashes that buffer, and copies out of that same buffer.
"""

import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

from gffs.buffers import aligned
from gffs.codes.shiftxor import Bytes
from gffs.errors import DamageError
from gffs.parallel import Progress, in_order, no_progress
from gffs.proof.explanations import DISPLACED
from gffs.proof.groups import GroupProver
from gffs.proof.healers import NO_HEALERS, Healers
from gffs.proof.hints.displacement import Displacement
from gffs.proof.hints.similarity import Similarity, sampled_similarity, similarity
from gffs.proof.image import scan
from gffs.proof.image.evidence import Evidence
from gffs.proof.knowledge import Knowledge
from gffs.proof.moves import Changes
from gffs.proof.prover import NO_TAPS, Prover, ScanTaps
from gffs.proof.report import Report
from gffs.proof.runs import Run, Runs, States, runs_of
from gffs.proof.stripes import StripeProver
from gffs.view.base import Flaws, ProvenView
from gffs.view.first_column import FirstColumn
from gffs.view.pieces import piece_blocks, pieces
from gffs.view.read_ahead import Pace, ReadAhead

_STREAM_BYTES = 32 << 20


class Piece(NamedTuple):
    """Consecutive sectors, and the states of these very bytes: None if all are intact."""

    first: int
    data: Bytes
    state: States | None

    @property
    def quarantined(self) -> Runs:
        """They are zeros in `data`."""
        return Runs.of() if self.state is None else runs_of(self.first, self.state)[0]


class View(ProvenView):
    """An image as its proven bytes, with a cache of them and the findings of all reads so far.

    Any thread may read.
    """

    evidence: Evidence

    def __init__(
        self,
        evidence: Evidence,
        jobs: int,
        healers: Healers = NO_HEALERS,
        refuse_unacquired: bool = False,
    ) -> None:
        super().__init__(evidence, refuse_unacquired)
        layout = self.layout
        self._solved: Knowledge | None = None
        self._solving = threading.Lock()
        self._similarity: Similarity | None = None
        self._compared: set[int] = set()
        self._jobs = jobs
        self._parameters = layout.parameters
        self._cached_version = 0
        self._prover = Prover(evidence.source, evidence.matrix, healers)
        self.stripes = StripeProver(self._prover, jobs)
        self._groups = GroupProver(self.stripes, self.findings)
        self._column = FirstColumn(
            self.cache, self._prover, self._groups, self.findings, self.refused
        )
        pace = Pace.of(layout, jobs, self._column.loads_in_c, evidence.source.is_remote)
        self._ahead = ReadAhead(self.cache, self._column, layout, pace)
        for gap in evidence.source.gaps(self.size):
            first, stop = gap.start // self._sector, -(-gap.stop // self._sector)
            self.findings.record_runs(Runs.of([Run(first, stop - first, "missing")]))

    def scan(
        self,
        progress: Progress = no_progress,
        stripes: Iterable[int] | None = None,
        taps: ScanTaps = NO_TAPS,
    ) -> None:
        """Proves the whole image now, or these stripes, and heals what it can.

        Reads are proven all the same.
        """
        stripes = range(self.layout.stripes) if stripes is None else stripes
        results = scan.scan_with(self.stripes, stripes, progress, taps=taps)
        scan.finish(self.stripes, results, self.findings, lambda: progress(self.size, self.size))

    def scan_for_serving(self, progress: Progress) -> None:
        """A scan that also prepares the fast path of the reads to come."""
        self.scan(progress, taps=self._column.scan_taps)
        self._follow_findings()
        self._column.prime_loader()

    def sample(self) -> None:
        """Looks at just enough of a local image to tell whether it is the sealed one at all.

        A sample that fails is a finding.
        """
        source, findings = self.evidence.source, self.findings
        if source.is_remote:
            return
        failed: list[Knowledge] = []
        self._similarity = sampled_similarity(self._prover, failed.append)
        shares_little = self._similarity.shares_little()
        for known in failed:
            findings.record(known.sectors.start, known.state)
            findings.mark_checked(known.sectors)
        if shares_little:
            is_displaced = Displacement(self._prover, near=True).is_displaced(findings)
            findings.record_hints(is_displaced, self._similarity.is_foreign())
        if not findings.likely_other_image:  # or intact neighbours would be left as suspects
            for known in failed[: 1 if shares_little else None]:
                self._groups.read(known.sectors, self._prover.buffer(known.sectors))

    def _reconsider_other_image(self, sectors: range) -> None:
        """Samples may miss the part of the image that is in place, and a later read find it."""
        bundle = sectors.start // self._parameters.bundle_sectors
        if self._similarity is None or bundle in self._compared:
            return
        self._compared.add(bundle)
        if not self._prover.is_sealed_as_zeros(bundle):
            self._similarity += similarity(self._prover, self._prover.prove(bundle))
            if not self._similarity.is_foreign():
                self.findings.record_hints(self.findings.looks_displaced, is_foreign=False)

    def checked(self) -> int:
        """The number of sectors that have been checked."""
        self._column.count_loaded()
        return self.findings.checked

    def report(self) -> Report:
        report = super().report()
        explained = self._prover.healers.explanations.merged(Changes(self.layout, self.findings))
        has_moved = any(each.how == DISPLACED for each in explained)
        return replace(
            report,
            read_until=self._read_until(),  # taken last, so that it covers all of the above
            explained=explained,
            looks_displaced=report.looks_displaced or has_moved,
            likely_other_image=report.likely_other_image and not has_moved,
        )

    def forget(self) -> None:
        """Empties the cache, so that the next reads go to the image again."""
        self.cache.clear(False)
        self._column.forget_pages()
        self._ahead.forget()

    def read_on_miss(self, offset: int, out: memoryview) -> Flaws | None:
        """`read_into` for a caller who has tried the cache."""
        if self._column.read_pages(offset, out):
            return None
        end, sector = offset + len(out), self._sector
        self._ahead.notice(offset // self._block_bytes, (end - 1) // self._block_bytes)
        flaws: Flaws = [], []
        for wanted in pieces(self._parameters, range(offset // sector, -(-end // sector))):
            start = max(offset, wanted.start * sector)
            part = out[start - offset : wanted.stop * sector - offset]
            if self.cache.read(start, part, False):
                continue
            data, state = self._column.read(wanted)
            part[:] = data.data[start % sector :][: len(part)]
            self._follow_findings()
            if state is None and self.findings.likely_other_image:
                self._reconsider_other_image(wanted)
            if state is not None:
                for found, runs in zip(flaws, runs_of(wanted.start, state), strict=True):
                    found.extend(runs)
        return flaws if any(flaws) else None

    def read_piece(self, sectors: range, out: Bytes | None = None) -> tuple[Bytes, States | None]:
        """Whole blocks of one bundle, past the cache, and the states of those very bytes."""
        return self._column.read_whole(
            sectors, self._prover.buffer(sectors) if out is None else out
        )

    def sealed_digests(self, sectors: range) -> Knowledge:
        """For sectors of one stripe, which is read: all that the matrix tells of their digests."""
        stripe = self.layout.stripe_of(sectors)
        with self._solving:
            if self._solved is None or self._solved.sectors != self.layout.stripe(stripe):
                (self._solved,) = self.stripes.prove([stripe])
                while self.stripes.digests.solve(self._solved):
                    pass
            return self._solved.part(sectors).copy()

    def is_sealed_as_zeros(self, sectors: range) -> bool:
        """For sectors of one bundle. False if only a closer look would tell."""
        bundle = sectors.start // self._parameters.bundle_sectors
        return self.layout.is_whole(bundle) and self._prover.is_sealed_as_zeros(bundle)

    def is_unchanged_hole(self, sectors: range) -> bool:
        """For sectors of one bundle: whether they are proven zeros without being read."""
        return self._prover.is_unchanged_hole(sectors)

    def _follow_findings(self) -> None:
        """The audit and the reads must agree, so no read may get past a new finding in C."""
        if self._cached_version != self.findings.version:
            self._cached_version = self.findings.version
            self.cache.clear()
            self._column.forget_pages()
            self._ahead.forget()

    def stream(
        self,
        progress: Progress = no_progress,
        parts: Iterable[range] | None = None,
        work: Callable[[Piece], None] | None = None,
    ) -> Generator[Piece, None, None]:
        """The whole image in order, or these `parts` of it. Each piece is valid until the next.

        Judge a piece by its own state: in the findings, a sector that failed may have recovered.
        `work` gets each piece on the thread that proved it, while it is in that core's cache.
        """
        size = piece_blocks(self._parameters, bulk=True) * self._block_bytes
        count = max(2, min(2 * self._jobs + 2, _STREAM_BYTES // size))
        buffers = [aligned(size) for _ in range(count)]

        def prove(task: tuple[range, Bytes]) -> Piece:
            sectors, buffer = task
            data, state = self._column.read_whole(sectors, buffer)
            self._follow_findings()
            piece = Piece(sectors.start, data, state)
            if work:
                work(piece)
            return piece

        parts = [range(self.layout.sectors)] if parts is None else parts
        cuts = (piece for part in parts for piece in pieces(self._parameters, part, bulk=True))
        done = 0
        with closing(in_order(prove, zip(cuts, cycle(buffers)), self._jobs, count)) as results:
            for piece in results:
                yield piece
                progress(done := done + len(piece.data), self.size)

    def require_intact(self, refusal: str, flawed: Sequence[Run] = ()) -> None:
        """Raises for the `flawed` runs of a read, or if anything has been found so far."""
        source = self.evidence.source
        if not (flawed or self.findings.is_clean):
            flawed = self.findings.runs()[0]
        if flawed:
            problem = f"sector {flawed[0].first} is {flawed[0].reason}"
        elif extra := source.excess(self.size):
            problem = f"it is {extra:,} bytes longer than what was sealed"
        else:
            return
        self.sample()
        remedy = "see `gffs verify`, and `gffs repair` it first"
        if self.findings.likely_other_image:
            remedy = "the matrix most likely belongs to another image"
        raise DamageError(f"{source.name}: {problem}, so {refusal}; {remedy}")

    def intact(
        self, refusal: str, stream: Generator[Piece, None, None]
    ) -> Generator[Piece, None, None]:
        """Passes a stream on, but raises DamageError in place of a flawed piece."""
        with closing(stream):
            self.require_intact(refusal)
            for piece in stream:
                if piece.state is not None:
                    self.require_intact(refusal, piece.quarantined)
                yield piece

    def close(self) -> None:
        """Stops the threads; the evidence stays open."""
        self._ahead.close()
        self._column.forget_pages()
        self.cache.clear()
