"""The bytes of a file or a volume, read by this process from the image and decrypted here."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

from gffs.files.model import Failure, Problem
from gffs.intervals import Interval, Intervals
from gffs.proof.runs import Run
from gffs.view.base import Flaws, ProvenView
from gffs.volumes.decryption import Decryption, ReadInto, widened
from gffs.volumes.errors import Unsupported
from gffs.volumes.extents import Extent


class Placement(NamedTuple):
    """Where a file or a volume lies in the image, and how that is encrypted."""

    extents: Sequence[Extent]
    decryptions: tuple[Decryption, ...] = ()

    def sources(self) -> list[Interval]:
        """The bytes of the image on which it depends."""
        places = [(at, at + length) for _, at, length in self.extents]
        return list(widened(Intervals.of(places), self.decryptions)) if self.decryptions else places

    def read_into(self, read_image: ReadInto, at: int, out: memoryview) -> None:
        """The plain text at this position of the image, with zeros for what is lost."""
        try:
            reduce(_through, self.decryptions, read_image)(at, out)
        except Unsupported as error:
            raise Failure(Problem(str(error))) from None


def _through(beneath: ReadInto, decryption: Decryption) -> ReadInto:
    return partial(decryption.read_into, beneath)


def with_filler(view: ProvenView, offset: int, length: int, flaws: Flaws | None) -> Flaws | None:
    """For ciphertext an imager's filler is as lost as quarantine: decrypted, it would be noise."""
    sector, unacquired = view.layout.parameters.sector_size, view.evidence.matrix.unacquired
    if view.refused or not unacquired:
        return flaws
    filler = unacquired.within(offset // sector, -(-(offset + length) // sector))
    if not filler:
        return flaws
    quarantined, healed = flaws or ([], [])
    known = Intervals.of((run.first, run.first + run.count) for run in quarantined)
    runs = [Run(first, stop - first, "unacquired") for first, stop in Intervals.of(filler) - known]
    return sorted(quarantined + runs, key=lambda run: run.first), healed


def cleared(view: ProvenView, offset: int, out: memoryview, runs: Sequence[Run]) -> list[Interval]:
    """Sets the sectors of the `runs` to zero in what was read, and returns their places in it."""
    sector = view.layout.parameters.sector_size
    places = (
        (run.first * sector - offset, (run.first + run.count) * sector - offset) for run in runs
    )
    lost = [(max(start, 0), min(stop, len(out))) for start, stop in places]
    lost = [(start, stop) for start, stop in lost if start < stop]
    for start, stop in lost:
        out[start:stop] = bytes(stop - start)
    return lost


def read_with_flaws(
    view: ProvenView, placement: Placement, at: int, out: memoryview
) -> Flaws | None:
    """`ProvenView.read_into` for a position of the `placement`."""
    if not placement.decryptions:
        return view.read_into(at, out)
    found: Flaws = [], []

    def read_image(offset: int, part: memoryview) -> list[Interval]:
        flaws = with_filler(view, offset, len(part), view.read_into(offset, part)) or ([], [])
        for all_runs, runs in zip(found, flaws, strict=True):
            all_runs += runs
        return cleared(view, offset, part, flaws[0])

    placement.read_into(read_image, at, out)
    return found if any(found) else None
