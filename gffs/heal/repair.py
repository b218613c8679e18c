"""Writes a healed copy of an image, of its matrix, or of both."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial

from gffs import outputs
from gffs.codes.shiftxor import Bytes
from gffs.heal.matrix_copy import voucher_copies, write_sound_matrix
from gffs.parallel import Progress, in_order
from gffs.proof.findings import Findings
from gffs.proof.healers import Healers
from gffs.proof.image.evidence import Evidence
from gffs.proof.report import Report
from gffs.proof.runs import UNREADABLE, States, is_quarantined
from gffs.view.pieces import pieces
from gffs.view.view import View

_MOST_AT_ONCE = 16


@dataclass(frozen=True)
class Targets:
    """Where the new image and the new matrix go. At least one is named."""

    image: str | None
    matrix: str | None = None
    force: bool = False


def _read(view: View, sectors: range) -> tuple[range, Bytes | None, States | None]:
    """The bytes, or None for zeros, and the states that hold for those very bytes."""
    found = view.findings.state(sectors)
    if found is not None and is_quarantined(found).all() and not (found == UNREADABLE).any():
        return sectors, None, found
    if found is None and view.is_sealed_as_zeros(sectors):
        return sectors, None, None
    return sectors, *view.read_piece(sectors)


def _write_image(view: View, out: outputs.Output, jobs: int, progress: Progress) -> Findings:
    """Returns the findings of what was written. The view's own would not do: a sector that was
    unreadable when it was written may recover in them later."""
    layout, written = view.layout, Findings(view.layout)
    tasks = pieces(layout.parameters, range(layout.sectors), bulk=True)
    with closing(in_order(partial(_read, view), tasks, jobs, min(2 * jobs, _MOST_AT_ONCE))) as read:
        for sectors, data, state in read:
            out.skip(len(layout.bytes_of(sectors))) if data is None else out.write_sparse(data)
            if state is not None:
                written.record(sectors.start, state)
            progress(out.size, layout.size)
    return written


def repair(
    evidence: Evidence,
    healers: Healers,
    healer_files: Sequence[str],
    targets: Targets,
    jobs: int,
    progress: Progress,
) -> Report:
    """The report's quarantined sectors are the ones that were filled with zeros."""
    layout, inputs = evidence.matrix.layout, [*evidence.files, *healer_files]
    with ExitStack() as stack:

        def create(target: str, size: int | None, sparse: bool = False) -> outputs.Output:
            out = outputs.create(target, inputs, targets.force, size, sparse=sparse)
            outs.append(stack.enter_context(out))
            return out

        outs: list[outputs.Output] = []
        location = evidence.matrix_location
        vouchers = voucher_copies(location, targets.matrix) if targets.matrix else {}
        outputs.require_distinct([*filter(None, (targets.image, targets.matrix)), *vouchers])
        if targets.image is not None:
            image = create(targets.image, layout.size, sparse=True)
            image.reserve(layout.size, evidence.matrix.data_bytes)
        if targets.matrix is not None:
            matrix = create(targets.matrix, layout.matrix_size)
        for target, content in vouchers.items():
            create(target, len(content)).write(content)
        outputs.require_room_for_all(outs)
        view = stack.enter_context(View(evidence, jobs, healers))
        view.scan(progress)
        if targets.matrix is not None:
            write_sound_matrix(view.stripes, matrix)
        report = view.report()
        if targets.image is not None:
            quarantined, healed = _write_image(view, image, jobs, progress).runs()
            report = replace(view.report(), quarantined=quarantined, healed=healed)
        outputs.commit_all(outs)
        return replace(report, read_from=None, read_until=None)
