"""The runs of a report as one sequence, in the order of the disk."""

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gffs.files.listing import Area, Listing
from gffs.proof.report import SPAN_KEYS, Report
from gffs.proof.runs import REASONS, UNACQUIRED, Runs

_BATCH = 4096


class Extent(NamedTuple):
    """A run with its place in bytes. It is a tuple because there may be millions."""

    first: int
    sectors: int
    reason: str
    healed: bool
    offset: int
    length: int

    @property
    def status(self) -> str:
        if self.reason in SPAN_KEYS:
            return self.reason
        return "healed" if self.healed else "quarantined"


def has_runs(report: Report) -> bool:
    return bool(report.quarantined or report.healed or only_unacquired(report))


def only_unacquired(report: Report) -> Runs:
    """The unacquired sectors that are not withheld, and against which nothing was found."""
    if not report.unacquired:
        return report.unacquired
    found = report.quarantined.intervals | report.healed.intervals | report.withheld.intervals
    return Runs.of_intervals(report.unacquired.intervals - found, UNACQUIRED)


def count_of(report: Report) -> int:
    return len(report.quarantined) + len(report.healed) + len(only_unacquired(report))


def withheld_extents(report: Report) -> Iterator[Extent]:
    return _placed(report, report.withheld, False)


def all_extents(report: Report) -> Iterator[Extent]:
    """With the withheld runs, for the formats that have room for every run."""
    if not report.withheld:
        return extents(report)
    return heapq.merge(extents(report), withheld_extents(report))


def extents(report: Report) -> Iterator[Extent]:
    """The quarantined, healed and unacquired runs."""
    return heapq.merge(
        _placed(report, report.quarantined, False),
        _placed(report, report.healed, True),
        _placed(report, only_unacquired(report), False),
    )


def _placed(report: Report, runs: Runs, healed: bool) -> Iterator[Extent]:
    for at in range(0, len(runs), _BATCH):
        part = runs[at : at + _BATCH]
        offsets = part.firsts * report.sector_size
        lengths = np.minimum(part.counts * report.sector_size, report.size - offsets)
        reasons = map(REASONS.__getitem__, part.reasons.tolist())
        columns = part.firsts.tolist(), part.counts.tolist(), reasons, [healed] * len(part)
        yield from map(Extent._make, zip(*columns, offsets.tolist(), lengths.tolist(), strict=True))


def areas_in(extent: Extent, listing: Listing) -> Sequence[Area]:
    start = bisect_right(listing.areas, extent.first, key=lambda area: area.first + area.count)
    end = bisect_left(listing.areas, extent.first + extent.sectors, start, key=attrgetter("first"))
    return listing.areas[start:end]
