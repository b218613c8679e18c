"""What a reader gets who is given only some of the sectors."""

from collections.abc import Iterable, Iterator
from itertools import starmap
from typing import NamedTuple

from gffs.files.catalog import Catalog
from gffs.files.extraction.walk import Found
from gffs.files.model import Failure, File, Problem
from gffs.intervals import Interval, Intervals


class Sight(NamedTuple):
    """A file as one reader has it."""

    identity: int
    """It is the same for two readers if they would write the same file."""
    sources: list[Interval]
    """The bytes of the image that hold its content."""
    problem: Problem | None = None

    def touches(self, places: Intervals) -> bool:
        return any(starmap(places.touches, self.sources))


def _sight(catalog: Catalog, file: File | Problem) -> Sight:
    if isinstance(file, Problem):
        return Sight(0, [], file)
    if file.folder is not None or file.target is not None:
        return Sight(hash((file.mode, file.target)), [])
    try:
        placement = catalog.placement(file)
    except Failure as failure:
        return Sight(0, [], failure.problem)
    return Sight(hash((file.size, file.unit, *placement.extents)), placement.sources())


def sights(catalog: Catalog, found: Iterable[Found]) -> dict[str, Sight]:
    """By path. A folder whose names are not all known has that problem."""
    return {
        each.path: _sight(catalog, each.file)
        for each in found
        if each.kind not in ("disk", "volume")
    }


def missed(
    chosen: dict[str, Sight], seen: dict[str, Sight], hidden: Intervals
) -> Iterator[tuple[str, bool]]:
    """What the sender can read and the recipient cannot, and whether its content is the cause."""
    for path, sight in chosen.items():
        if sight.problem:
            continue
        if sight.touches(hidden):
            yield path, True
        elif path not in seen or seen[path].identity != sight.identity:
            yield path, False
