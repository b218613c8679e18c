"""A source that is put together from other sources."""

from bisect import bisect_right

from gffs.sources.compression import StoredChunk
from gffs.sources.source import Missing, Source


class ExtentMap(Source):
    """Each extent is a range that the start of another source fills. All else is missing."""

    def __init__(self, name: str, size: int = 0) -> None:
        self.name, self.size = name, size
        self._extents: list[tuple[range, Source]] = []

    def add(self, start: int, length: int, part: Source) -> None:
        """Extents are added in order, and are cut at the size of the map."""
        if place := range(start, min(start + length, self.size)):
            self._extents.append((place, part))

    def use_extents_of(self, other: "ExtentMap") -> None:
        self.size, self._extents = other.size, other._extents

    def _at(self, offset: int) -> tuple[range, Source | None]:
        """The extent that has this byte, or the gap that it lies in."""
        index = bisect_right(self._extents, offset, key=lambda extent: extent[0].start)
        if index and offset in self._extents[index - 1][0]:
            return self._extents[index - 1]
        start = self._extents[index - 1][0].stop if index else 0
        stop = self._extents[index][0].start if index < len(self._extents) else self.size
        return range(start, stop), None

    def gaps(self, size: int) -> list[range]:
        starts = [0, *(place.stop for place, _ in self._extents)]
        stops = [*(min(place.start, size) for place, _ in self._extents), size]
        return [gap for gap in map(range, starts, stops) if gap]

    def read_into(self, offset: int, out: memoryview) -> None:
        self._require_within(offset, out)
        while out:
            place, part = self._at(offset)
            if part is None:
                raise Missing(self.name, place)
            try:
                part.read_into(offset - place.start, out[: place.stop - offset])
            except Missing as error:
                error.gap = place[max(0, error.gap.start) : error.gap.stop]
                raise
            offset, out = place.stop, out[place.stop - offset :]

    def is_hole(self, offset: int, length: int) -> bool:
        place, part = self._at(offset)
        if part is None or offset + length > place.stop:
            return False
        return part.is_hole(offset - place.start, length)

    def stored_chunk(self, offset: int) -> StoredChunk | None:
        place, part = self._at(offset)
        chunk = part.stored_chunk(offset - place.start) if part else None
        return chunk and chunk.moved(place.start, place)
