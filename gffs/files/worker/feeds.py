"""Where the worker's bytes come from. A feed gives proven bytes, and says which it could not."""

import errno
import os

from gffs.errors import InputError, cause
from gffs.intervals import Interval, Intervals
from gffs.view.view import View
from gffs.volumes.device import Fill, Salvaged


def view_feed(view: View) -> Fill:
    """Never the zeros of `--zero-fill`: the parser is told which bytes are unproven."""
    sector = view.layout.parameters.sector_size

    def fill(offset: int, length: int) -> Salvaged:
        data = bytearray(length)
        quarantined, _ = view.read_into(offset, memoryview(data)) or ([], [])
        places = ((run.first * sector, (run.first + run.count) * sector) for run in quarantined)
        return bytes(data), [(max(a - offset, 0), min(b - offset, length)) for a, b in places]

    return fill


def mount_feed(descriptor: int, sector: int) -> Fill:
    """The image file of a live mount, which answers EIO for what it cannot prove."""

    def fill(offset: int, length: int) -> Salvaged:
        try:
            if len(data := os.pread(descriptor, length, offset)) < length:
                raise InputError("the mounted image is shorter than its report says")
            return data, []
        except OSError as error:
            if error.errno != errno.EIO:
                raise InputError(cause(error)) from None
        if length <= sector:
            return bytes(length), [(0, length)]
        half = max(length // sector // 2, 1) * sector
        (head, lost), (tail, later) = fill(offset, half), fill(offset + half, length - half)
        return head + tail, [*lost, *((start + half, stop + half) for start, stop in later)]

    return fill


class ReportedFeed:
    """A feed on which all that a report calls lost stays lost, even if it could now be read.

    Those bytes are not asked for, since a mount would log that as a refused read.
    """

    def __init__(self, fill: Fill, lost: Intervals) -> None:
        self._fill, self._lost, self._sound = fill, lost, ~lost
        self.newly_unproven: list[Interval] = []

    def __call__(self, offset: int, length: int) -> Salvaged:
        data, lost = bytearray(length), self._lost.within(offset, offset + length)
        for start, stop in self._sound.within(offset, offset + length):
            data[start - offset : stop - offset], failed = self._fill(start, stop - start)
            failed = [(start + first, start + end) for first, end in failed]
            self.newly_unproven += failed
            lost += failed
        return bytes(data), sorted((start - offset, stop - offset) for start, stop in lost)
