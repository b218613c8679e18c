"""The quarantined sectors, one number a line, as `badblocks` writes them."""

from collections.abc import Iterator

from gffs.files.listing import Listing
from gffs.proof.report import Report

_BATCH = 8192


def render(report: Report, listing: Listing | None) -> Iterator[str]:
    for run in report.quarantined:
        end = run.first + run.count
        for at in range(run.first, end, _BATCH):
            yield "\n".join(map(str, range(at, min(at + _BATCH, end)))) + "\n"
