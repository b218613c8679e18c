"""The extent lists that do not come with the description of a file, kept while they are in use."""

from collections.abc import Sequence
from weakref import WeakValueDictionary

from gffs.files.catalog import Catalog
from gffs.files.content import Placement
from gffs.files.model import File, Name
from gffs.lru import Lru
from gffs.volumes.extents import Extent

_EXTENTS_KEPT = 400_000
_LARGEST_COST = 150_000  # the lists of two files stay, however long they are


def stored_bytes(extents: Sequence[Extent]) -> int:
    return sum([length for _, _, length in extents])


class FetchedPlacement:
    """It is not fetched again while anybody holds it."""

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.stored_bytes = stored_bytes(placement.extents)


class Placements:
    """Any thread may fetch."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._recent: Lru[FetchedPlacement] = Lru(_EXTENTS_KEPT)
        self._held = WeakValueDictionary[tuple[str, Name], FetchedPlacement]()

    def fetch(self, file: File) -> FetchedPlacement:
        key = file.volume, file.name
        if (fetched := self._held.get(key)) is None:
            self._held[key] = fetched = FetchedPlacement(self._catalog.placement(file))
        cost = min(len(fetched.placement.extents) + 10, _LARGEST_COST)
        self._recent.put(hash(key), fetched, cost)
        return fetched
