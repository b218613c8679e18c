"""An image and its matrix, opened together, with the matrix authenticated."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Self

from gffs.custody.trust import Standing, Trust
from gffs.errors import InputError
from gffs.intervals import Intervals
from gffs.matrix import frame
from gffs.matrix.file import Matrix
from gffs.matrix.head import MatrixHead
from gffs.matrix.notes import now
from gffs.proof.findings import Findings
from gffs.proof.hints.placement import choose_reading
from gffs.proof.report import Flaw, Report
from gffs.proof.runs import UNACQUIRED, Runs
from gffs.sources.detect.images import existing_matrix, head_of, open_image
from gffs.sources.locations import exists, shown
from gffs.sources.source import Source
from gffs.version import TOOL

NO_TRUST = Trust()
_MOST_UNBACKED_BYTES = 16 << 30  # of sealed size that neither source nor matrix has data for


@dataclass(frozen=True)
class Exhibit:
    """What a report is about: an image with its matrix, or a disclosure."""

    source: Source
    matrix: MatrixHead
    matrix_location: str
    standing: Standing
    trust: Trust = NO_TRUST
    opened_at: str = field(default_factory=now)
    stamp: object = None
    """The source's change stamp, taken before anything was read."""
    inside: bool = False
    """The user has said that the disk in a container is meant."""

    @property
    def files(self) -> list[str]:
        """The input files, which no output may replace."""
        vouchers = self.trust.files_for(self.matrix_location)
        return [*self.source.files, *self.matrix.file.files, *vouchers]

    def has_changed(self) -> bool:
        """Whether the source has been written to since it was opened, as far as it can tell."""
        return self.source.stamp() != self.stamp

    def report(self, findings: Findings, zero_filled: Findings | None = None) -> Report:
        layout, checked = self.matrix.layout, findings.checked
        quarantined, healed = findings.runs(zero_filled)
        unacquired = Runs.of_intervals(self.matrix.unacquired or Intervals(), UNACQUIRED)
        return Report(
            seal=self.matrix.seal,
            size=layout.size,
            sector_size=layout.parameters.sector_size,
            checked=checked,
            matrix_damaged=self.matrix.damaged,
            quarantined=quarantined,
            healed=healed,
            extra_bytes=self.source.excess(layout.size),
            likely_other_image=findings.likely_other_image,
            looks_displaced=findings.looks_displaced,
            matrix_losses=tuple(self.matrix.losses()),
            container_damage=tuple(Flaw(*each) for each in sorted(self.source.flaws or ())),
            image=self.source.name,
            source=self.source.kind,
            matrix=self.matrix.file.name,
            digests=dict(self.matrix.header.digests),
            parameters=layout.parameters.to_dict(),
            notes=self.matrix.notes.texts(),
            authenticated_by=self.standing.authenticated_by,
            signers=self.standing.signers,
            time_stamp=self.standing.time_stamp,
            unacquired=unacquired,
            time=now(),
            tool=TOOL,
            source_changed=self.has_changed(),
            zero_filled=zero_filled.runs()[0] if zero_filled else Runs.of(),
        )

    def close(self) -> None:
        self.source.close()
        self.matrix.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True)
class Evidence(Exhibit):
    matrix: Matrix

    @classmethod
    def open(
        cls,
        image: str,
        matrix: str | None = None,
        trust: Trust = NO_TRUST,
        inside: bool = False,
        uncached: bool = False,
    ) -> Self:
        """With `uncached`, every file is read from the medium, past the page cache."""
        with ExitStack() as stack:
            source = stack.enter_context(open_image(image, uncached))
            location = existing_matrix(image, source) if matrix is None else matrix
            try:
                opened = stack.enter_context(Matrix.open(location, uncached))
            except InputError:
                if head_of(source) == frame.MATRIX.magic:
                    raise InputError(
                        f"{source.name}: it is a matrix, so the arguments look swapped; "
                        "give the image first, then the matrix"
                    ) from None
                if not exists(location):
                    raise InputError(
                        f"{shown(location)}: no such matrix; "
                        "name the right one, or make one with `gffs seal`"
                    ) from None
                raise
            standing = trust.admit(opened, location)
            source = choose_reading(image, source, opened, stack, inside)
            if opened.table_mender and opened.layout.size > _MOST_UNBACKED_BYTES + source.size:
                raise frame.MATRIX.truncated(opened.file)
            stack.pop_all()
        return cls(source, opened, location, standing, trust, stamp=source.stamp(), inside=inside)
