"""Writes a healed copy of an image, of its matrix, or of both."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from gffs import outputs
from gffs.codes.shiftxor import Bytes
from gffs.heal.matrix_copy import voucher_copies, write_sound_matrix
from gffs.parallel import Progress, in_order
from gffs.proof.findings import Findings
from gffs.proof.healers import Healers
from gffs.proof.image.evidence import Evidence
from gffs.proof.report import Report
from gffs.proof.runs import UNREADABLE, States, is_quarantined
from gffs.sources.locations import shown
from gffs.text import printable
from gffs.view.new_image import create_image
from gffs.view.pieces import pieces
from gffs.view.view import View

if TYPE_CHECKING:
    from gffs.view.new_e01 import WrittenE01

_MOST_AT_ONCE = 16


@dataclass(frozen=True)
class Targets:
    """Where the new image and the new matrix go. At least one is named."""

    image: str | None
    matrix: str | None = None
    force: bool = False


@dataclass(frozen=True)
class Repaired(Report):
    """The report of a repair. Its quarantined sectors are the ones that were filled with zeros."""

    output: str | None = None
    output_matrix: str | None = None
    e01: "WrittenE01 | None" = None
    healers: Sequence[tuple[str, str]] = ()
    """The kind and the file of each healer that was given."""

    def outline(self) -> dict[str, Any]:
        healers = [{"kind": kind, "file": printable(file)} for kind, file in self.healers]
        written = {"output": self.output, "output_matrix": self.output_matrix}
        return (
            super().outline() | written | {"e01": self.e01 and asdict(self.e01), "healers": healers}
        )


def _read(view: View, sectors: range) -> tuple[range, Bytes | None, States | None]:
    """The bytes, or None for zeros, and the states that hold for those very bytes."""
    found = view.findings.state(sectors)
    if found is not None and is_quarantined(found).all() and not (found == UNREADABLE).any():
        return sectors, None, found
    if found is None and view.is_sealed_as_zeros(sectors):
        return sectors, None, None
    return sectors, *view.read_piece(sectors)


def _healed_pieces(
    view: View, written: Findings, jobs: int, progress: Progress
) -> Generator[Bytes | int, None, None]:
    """Records the findings of what it yields in `written`. The view's own would not do: a sector
    that was unreadable when it was written may recover in them later."""
    layout = view.layout
    tasks = pieces(layout.parameters, range(layout.sectors), bulk=True)
    with closing(in_order(partial(_read, view), tasks, jobs, min(2 * jobs, _MOST_AT_ONCE))) as read:
        for sectors, data, state in read:
            where = layout.bytes_of(sectors)
            yield len(where) if data is None else data
            if state is not None:
                written.record(sectors.start, state)
            progress(where.stop, layout.size)


def repair(
    evidence: Evidence,
    healers: Healers,
    healer_files: Sequence[str],
    targets: Targets,
    jobs: int,
    progress: Progress,
) -> Repaired:
    layout, inputs = evidence.matrix.layout, [*evidence.files, *healer_files]
    with ExitStack() as stack:

        def create(target: str, size: int) -> outputs.Output:
            out = outputs.create(target, inputs, targets.force, size)
            outs.append(stack.enter_context(out))
            return out

        outs: list[outputs.Pending] = []
        location = evidence.matrix_location
        vouchers = voucher_copies(location, targets.matrix) if targets.matrix else {}
        outputs.require_distinct([*filter(None, (targets.image, targets.matrix)), *vouchers])
        if targets.image is not None:
            others = [targets.matrix, *vouchers] if targets.matrix else []
            image = create_image(targets.image, evidence, inputs, others, targets.force, stack)
            outs.append(image.files)
        if targets.matrix is not None:
            matrix = create(targets.matrix, layout.matrix_size)
        for target, content in vouchers.items():
            create(target, len(content)).write(content)
        outputs.require_room_for_all(outs)
        view = stack.enter_context(View(evidence, jobs, healers))
        view.scan(progress)
        if targets.matrix is not None:
            write_sound_matrix(view.stripes, matrix)
        report, e01 = view.report(), None
        if targets.image is not None:
            written = Findings(layout)
            with closing(_healed_pieces(view, written, jobs, progress)) as healed_pieces:
                image.write(healed_pieces, jobs)
            quarantined, healed = written.runs()
            e01 = image.finish(quarantined.intervals)
            report = replace(view.report(), quarantined=quarantined, healed=healed)
        outputs.commit_all(outs)
        return Repaired(
            **vars(replace(report, read_from=None, read_until=None)),
            output=targets.image and shown(targets.image),
            output_matrix=targets.matrix and shown(targets.matrix),
            e01=e01,
        )
