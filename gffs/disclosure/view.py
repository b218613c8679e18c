"""A disclosure as a verified view. It has no healers and no searches."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from gffs.buffers import aligned
from gffs.codes.shiftxor import Bytes
from gffs.custody.trust import Trust
from gffs.disclosure.file import Directory, DisclosureHead
from gffs.disclosure.layout import Part
from gffs.disclosure.proving import ProvenRecord, RecordProver
from gffs.errors import InputError, unless_outage, warn
from gffs.intervals import Intervals
from gffs.lru import Lru
from gffs.matrix import frame
from gffs.matrix.image_digests import ImageDigests
from gffs.matrix.layout import cut
from gffs.parallel import Progress, in_order, no_progress
from gffs.proof.image.evidence import Exhibit
from gffs.proof.report import Report
from gffs.proof.runs import CORRUPT, INTACT, UNACQUIRED, WITHHELD, Run, Runs, States, runs_of
from gffs.sources.locations import MATRIX_SUFFIX, beside, exists, open_file
from gffs.view.base import Flaws, ProvenView

_RECORDS_BUDGET = 24 << 20
_PIECE = 2 << 20
KIND = "disclosure"


def is_disclosure(image: str, matrix: str | None) -> bool:
    """A file that has a matrix is held against that, whatever it looks like. Otherwise a part
    could be put in the place of a whole image, and pass."""
    if matrix is not None or image == "-":
        return False
    with unless_outage(), open_file(image) as file:
        if frame.kind_of(file) is frame.DISCLOSURE:
            return not exists(beside(image, MATRIX_SUFFIX))
    return False


class DisclosedView(ProvenView):
    """Any thread may read. Each read is hashed again, and held to the digests that were proven."""

    def __init__(
        self,
        location: str,
        trust: Trust,
        jobs: int,
        refuse_unacquired: bool = False,
        uncached: bool = False,
    ) -> None:
        with ExitStack() as stack:
            file = stack.enter_context(open_file(location, uncached=uncached))
            file.kind, stamp = KIND, file.stamp()
            self._head = head = DisclosureHead(file)
            standing = trust.judge(head, head.best(Part.SIGNATURES), head.best(Part.TIME_STAMP))
            self._directory = Directory(head)
            evidence = Exhibit(file, head, location, standing, trust, stamp=stamp)
            withheld = Intervals([0], [head.layout.sectors]) - self._directory.disclosed
            super().__init__(evidence, refuse_unacquired, withheld)
            stack.pop_all()
        self._jobs, self._prover = jobs, RecordProver(head, self._directory)
        self._records: Lru[ProvenRecord] = Lru(_RECORDS_BUDGET)
        self._checked: dict[int, int] = {}
        """For each bundle that was proven, its disclosed sectors."""

    def _prove(self, bundle: int) -> ProvenRecord:
        record = self._prover.prove(bundle)
        self._note(record.sectors.start, record.state)
        self._checked[bundle] = int(np.count_nonzero(record.state != WITHHELD))
        self.findings.note_reading()
        return record

    def _note(self, first: int, state: States) -> None:
        self.findings.record(first, np.where(state == WITHHELD, INTACT, state).astype(np.uint8))

    def scan(self, progress: Progress = no_progress) -> None:
        self._head.check()
        total, done = self._directory.disclosed.total * self._sector, 0
        with closing(
            in_order(self._prove, self._directory.bundles.numbers(), self._jobs)
        ) as records:
            for record in records:
                done += int(np.count_nonzero(record.state != WITHHELD)) * self._sector
                progress(done, total)

    def checked(self) -> int:
        return sum(list(self._checked.values()))

    def forget(self) -> None:
        self._records = Lru(_RECORDS_BUDGET)

    def read_on_miss(self, offset: int, out: memoryview) -> Flaws | None:
        size, lost = self._sector, list[Run]()
        wanted = range(offset // size, -(-(offset + len(out)) // size))
        for part in cut(wanted, self.layout.parameters.bundle_sectors):
            for sectors in cut(part, _PIECE // size):
                data = aligned(len(self.layout.bytes_of(sectors)))
                lost += runs_of(sectors.start, self._read(sectors, data))[0]
                start = max(offset, sectors.start * size)
                target = out[start - offset : sectors.stop * size - offset]
                target[:] = data.data[start % size :][: len(target)]
        return (lost, []) if lost else None

    def _read(self, sectors: range, out: Bytes) -> States:
        if not self._directory.disclosed.touches(sectors.start, sectors.stop):
            out[:] = 0
            return np.full(len(sectors), WITHHELD, np.uint8)
        bundle = sectors.start // self.layout.parameters.bundle_sectors
        if (record := self._records.get(bundle)) is None:
            record = self._prove(bundle)
            self._records.put(bundle, record, record.digests.nbytes + 4 * len(record.sectors))
        state = self._prover.fetch(record, sectors, out)
        if (before := self.findings.state(sectors)) is not None:  # what was seen to change stays so
            state = np.where(before == CORRUPT, before, state)
        self._note(sectors.start, state)
        state[self.refused.mask(sectors.start, sectors.stop) & (state == INTACT)] = UNACQUIRED
        if state.any():
            out[np.repeat(state != INTACT, self._sector)[: len(out)]] = 0
        return state

    def report(self) -> Report:
        withheld = Runs.of_intervals(self.withheld, WITHHELD)
        report = replace(super().report(), checked=self.checked(), extra_bytes=0)
        return replace(report, withheld=withheld, is_disclosure=True)

    def verify(self, progress: Progress, digests: Sequence[str] = ()) -> Report:
        """`digests` names the hashes of the whole image to compute."""
        name = self.evidence.source.name
        if digests and self.withheld:
            raise InputError(
                f"{name}: it holds a part of the image, so the hashes of the whole cannot be "
                "computed; leave out --digest"
            )
        self.scan(progress)
        computed = self._whole_digests(digests) if digests else None
        if digests and computed is None:
            warn(f"{name} cannot be read as a whole, so its digests were not computed")
        return replace(self.report(), read_from=None, read_until=None, computed_digests=computed)

    def _whole_digests(self, names: Sequence[str]) -> dict[str, str] | None:
        whole, buffer = ImageDigests(names), memoryview(bytearray(_PIECE))
        for at in range(0, self.size, _PIECE):
            if self.read_into(at, piece := buffer[: self.size - at]):
                return None
            whole.feed(at, piece)
        return whole.result()

    def close(self) -> None:
        self._head.close()
