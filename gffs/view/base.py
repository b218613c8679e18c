"""What the readers of files, a mount and the library need of a verified view."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self

from gffs import kernels
from gffs.errors import DamageError
from gffs.intervals import Intervals
from gffs.matrix.layout import cut
from gffs.matrix.notes import time_text
from gffs.parallel import Progress, no_progress
from gffs.proof.findings import Findings
from gffs.proof.image.evidence import Exhibit
from gffs.proof.report import Report
from gffs.proof.runs import Run, is_quarantined

_CACHE_BYTES = 32 << 20
_NONE = Intervals()

Flaws = tuple[list[Run], list[Run]]
"""The runs that a read touched: those that it could not give, and the healed ones."""


class ProvenView(ABC):
    """A sealed image as its proven bytes, with the findings of all reads so far.

    Any thread may read.
    """

    def __init__(
        self, evidence: Exhibit, refuse_unacquired: bool, withheld: Intervals = _NONE
    ) -> None:
        matrix = evidence.matrix
        if refuse_unacquired and matrix.unacquired is None:
            raise DamageError(
                f"{matrix.file.name}: its list of unacquired sectors is lost, so they cannot be "
                "refused; use another copy of the matrix"
            )
        self.refused = (matrix.unacquired or _NONE) if refuse_unacquired else _NONE
        """Filler that reads treat like quarantined sectors, though it has no finding."""
        self.withheld = withheld
        """The same for the sectors that a disclosure leaves out."""
        self.evidence = evidence
        self.layout = layout = matrix.layout
        self.size = layout.size
        self.findings = Findings(layout)
        self.zero_filled = Findings(layout)
        """The sectors for which a reader was given zeros. They never leave the audit."""
        self.has_scanned = False
        self._sector = layout.parameters.sector_size
        self._block_bytes = layout.parameters.block_sectors * self._sector
        self.cache = kernels.current().cache(
            self.size, self._block_bytes, _CACHE_BYTES // self._block_bytes
        )

    @abstractmethod
    def scan(self, progress: Progress = no_progress) -> None:
        """Proves all of it now. Reads are proven all the same."""

    def scan_once(self, progress: Progress = no_progress) -> bool:
        """For work that has met damage: the whole image may clear suspects, or heal more.

        False if it was called before.
        """
        if self.has_scanned:
            return False
        self.has_scanned = True
        self.scan(progress)
        return True

    def scan_for_serving(self, progress: Progress) -> None:
        self.scan(progress)

    def sample(self) -> None:
        """What a lazy mount does in the place of a scan."""
        return

    @abstractmethod
    def checked(self) -> int:
        """The number of sectors that have been checked."""

    def is_settled(self) -> bool:
        """Whether all is checked and nothing has changed, so that no read will fail unforeseen."""
        is_checked = self.checked() + self.withheld.total == self.layout.sectors
        return is_checked and not self.evidence.has_changed()

    def _read_until(self) -> str:
        latest = max(self.findings.read_until, self.zero_filled.read_until)
        return max(self.evidence.opened_at, time_text(latest))

    def report_version(self) -> object:
        """A value that changes whenever the report does, apart from its own time."""
        evidence, findings = self.evidence, self.findings
        counts = findings.version, self.zero_filled.version, self.checked()
        flags = evidence.matrix.damaged, evidence.has_changed(), findings.likely_other_image
        return counts, flags, sorted(evidence.source.flaws or ()), self._read_until()

    def report(self) -> Report:
        self.checked()
        report = self.evidence.report(self.findings, self.zero_filled)
        # The end is taken last, so that it covers all that the report says.
        return replace(report, read_from=self.evidence.opened_at, read_until=self._read_until())

    @abstractmethod
    def forget(self) -> None:
        """Drops what it holds, so that the next reads go to the source again."""

    def read_into(self, offset: int, out: memoryview) -> Flaws | None:
        """Fills `out`, which must lie within the image. What it cannot give comes as zeros."""
        return None if self.cache.read(offset, out, True) else self.read_on_miss(offset, out)

    @abstractmethod
    def read_on_miss(self, offset: int, out: memoryview) -> Flaws | None:
        """`read_into` for a caller who has tried the cache."""

    def has_quarantine(self, offset: int, length: int) -> bool:
        """Whether a read of these bytes would be refused, by what is known so far."""
        sectors = range(offset // self._sector, -(-(offset + length) // self._sector))
        if any(each.touches(sectors.start, sectors.stop) for each in (self.refused, self.withheld)):
            return True
        stripe = self.layout.parameters.stripe_sectors
        states = map(self.findings.state, () if self.findings.is_clean else cut(sectors, stripe))
        return any(state is not None and is_quarantined(state).any() for state in states)

    def is_sealed_as_zeros(self, sectors: range) -> bool:
        """For sectors of one bundle. False if only a closer look would tell."""
        return False

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
