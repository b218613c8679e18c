"""Where the worker's bytes come from. A feed gives proven bytes, and says which it could not."""

import errno
import os

from gffs.errors import InputError, cause
from gffs.files.worker.protocol import WITHHELD, lost_word
from gffs.intervals import Interval, Intervals, merged
from gffs.proof.report import Report
from gffs.view.base import ProvenView
from gffs.volumes.extents import Fill, Salvaged


class ViewFeed:
    """Never the zeros of `--zero-fill`, nor an imager's filler: to a parser both are unproven."""

    def __init__(self, view: ProvenView, hidden: Intervals | None = None) -> None:
        self._view, self._sector = view, view.layout.parameters.sector_size
        self._unacquired = (view.evidence.matrix.unacquired or Intervals()).scaled(self._sector)
        self._hidden = (hidden or Intervals()).cut(0, view.layout.sectors).scaled(self._sector)
        self.withheld = self._hidden | view.withheld.scaled(self._sector)
        self._met_quarantined = self._met_unacquired = self._met_withheld = False

    @property
    def lost_word(self) -> str:
        """For the sectors that it has refused so far."""
        return lost_word(self._met_quarantined, self._met_unacquired, self._met_withheld)

    def __call__(self, offset: int, length: int) -> Salvaged:
        data, sector = bytearray(length), self._sector
        hidden = self._hidden.within(offset, offset + length)
        if hidden == [(offset, offset + length)]:
            self._met_withheld = True
            return bytes(data), [(0, length)]
        runs, _ = self._view.read_into(offset, memoryview(data)) or ([], [])
        filler = self._unacquired.within(offset, offset + length)
        if not (runs or filler or hidden):
            return bytes(data), []
        places = [(run.first * sector, (run.first + run.count) * sector) for run in runs]
        withheld = [each for run, each in zip(runs, places, strict=True) if run.reason == WITHHELD]
        withheld += hidden
        others = set(places).difference(withheld)
        self._met_quarantined |= any(self._unacquired.within(*each) != [each] for each in others)
        self._met_unacquired |= bool(filler and Intervals.of(filler) - Intervals.of(withheld))
        self._met_withheld |= bool(withheld)
        cut = ((max(a - offset, 0), min(b - offset, length)) for a, b in places + filler + hidden)
        lost = merged([(start, stop) for start, stop in cut if start < stop])
        for start, stop in lost:
            data[start:stop] = bytes(stop - start)
        return bytes(data), lost


def mount_feed(descriptor: int, report: Report) -> Fill:
    """The image file of a live mount, which answers EIO for what it cannot prove.

    What the report has in quarantine is not asked for: the mount would log that as a refused read.
    """
    sector = report.sector_size
    known = report.quarantined.intervals | report.unacquired.intervals | report.withheld.intervals
    known = known.scaled(sector)
    sound = ~known

    def read(offset: int, out: memoryview) -> list[Interval]:
        try:
            if os.preadv(descriptor, [out], offset) < len(out):
                raise InputError("the mounted image is shorter than its report says")
            return []
        except OSError as error:
            if error.errno != errno.EIO:
                raise InputError(cause(error)) from None
        if len(out) <= sector:
            out[:] = bytes(len(out))
            return [(offset, offset + len(out))]
        half = max(len(out) // sector // 2, 1) * sector
        return read(offset, out[:half]) + read(offset + half, out[half:])

    def fill(offset: int, length: int) -> Salvaged:
        data, lost = memoryview(bytearray(length)), known.within(offset, offset + length)
        for start, stop in sound.within(offset, offset + length):
            lost += read(start, data[start - offset : stop - offset])
        return bytes(data), sorted((start - offset, stop - offset) for start, stop in lost)

    return fill


class ReportedFeed:
    """A feed on which all that a report calls lost stays lost, even if it could now be read."""

    def __init__(self, fill: Fill, lost: Intervals) -> None:
        self._fill, self._lost, self._sound = fill, lost, ~lost
        self.newly_unproven: list[Interval] = []

    def __call__(self, offset: int, length: int) -> Salvaged:
        data, lost = self._fill(offset, length)
        for start, stop in lost:
            self.newly_unproven += self._sound.within(offset + start, offset + stop)
        if not (reported := self._lost.within(offset, offset + length)):
            return data, lost
        zeroed, reported = bytearray(data), [(a - offset, b - offset) for a, b in reported]
        for start, stop in reported:
            zeroed[start:stop] = bytes(stop - start)
        return bytes(zeroed), merged(lost + reported)
