"""A raw image cut into numbered segments."""

from bisect import bisect_right
from collections.abc import Mapping
from itertools import groupby, pairwise

from gffs.errors import InputError, warn
from gffs.sources.locations import base_name, open_file, shown
from gffs.sources.naming.counters import Scheme
from gffs.sources.source import Missing, Original, Segments, Source
from gffs.sources.split.layout import Layout, end_to_end, sealed_layout, usual_size
from gffs.text import counted


class _Joined(Source):
    """Segments in a given layout. What none of them fills is missing."""

    def __init__(self, name: str, parts: Mapping[int, Source], layout: Layout, size: int) -> None:
        self.name, self.size = name, size
        present = sorted(
            (place.start, number) for number, place in layout.items() if number in parts
        )
        self._filled: list[tuple[range, Source]] = []
        for (start, number), (limit, _) in pairwise([*present, (size, 0)]):
            stop = min(layout[number].stop, start + parts[number].size, limit, size)
            if start < stop:
                self._filled.append((range(start, stop), parts[number]))
        self._starts = [place.start for place, _ in self._filled]

    def _at(self, offset: int) -> tuple[range, Source | None]:
        """The segment that has this byte, or the gap that it lies in."""
        index = bisect_right(self._starts, offset)
        if index and offset in self._filled[index - 1][0]:
            return self._filled[index - 1]
        start = self._filled[index - 1][0].stop if index else 0
        return range(start, self._starts[index] if index < len(self._starts) else self.size), None

    def gaps(self, size: int) -> list[range]:
        stops = [0, *(place.stop for place, _ in self._filled)]
        between = map(range, stops, [min(start, size) for start in (*self._starts, size)])
        return [gap for gap in between if gap]

    def read_into(self, offset: int, out: memoryview) -> None:
        while out:
            if offset >= self.size:
                raise Missing(self.name, range(self.size, offset + len(out)))
            place, part = self._at(offset)
            if part is None:
                raise Missing(self.name, place)
            try:
                part.read_into(offset - place.start, out[: place.stop - offset])
            except Missing as error:
                raise Missing(part.name, place[error.gap.start :]) from None
            offset, out = place.stop, out[place.stop - offset :]

    def is_hole(self, offset: int, length: int) -> bool:
        place, part = self._at(offset)
        if part is None or offset + length > place.stop:
            return False
        return part.is_hole(offset - place.start, length)


class SplitSource(Source):
    def __init__(self, scheme: Scheme, names: dict[int, str], uncached: bool = False) -> None:
        self._scheme = scheme
        self._parts = {
            number: open_file(name, keep_open=False, uncached=uncached)
            for number, name in names.items()
        }
        self._sizes = {number: part.size for number, part in self._parts.items()}
        first, last = min(names), max(names)
        self.first_file = names[first]
        self.name = shown(names[first])
        self._set_parts(self._parts.values())
        self.kind = (
            f"split raw image in {counted(len(names), 'segment')}, "
            f"{base_name(names[first])} to {base_name(names[last])}"
        )
        layout = end_to_end(self._sizes)
        self.size = layout[max(layout)].stop
        self._joined = _Joined(self.name, self._parts, layout, self.size)
        runs = tuple((size, len(list(same))) for size, same in groupby(self._sizes.values()))
        self.segments = Segments(first, runs)

    def require_whole(self) -> None:
        first, last = min(self._sizes), max(self._sizes)
        lowest = min(first, 0 if self._scheme.letters else 1)
        lost = next((n for n in range(lowest, last) if n not in self._sizes), None)
        if lost is not None:
            raise InputError(
                f"{shown(self._scheme.name(lost))}: this segment of the split image is missing; "
                "put it beside the others"
            )
        usual = usual_size(self._sizes)
        odd = [n for n, size in self._sizes.items() if size != usual and (n < last or size > usual)]
        if odd:
            warn(
                f"{self._parts[odd[0]].name} has {counted(self._sizes[odd[0]], 'byte')} where "
                f"another segment has {usual:,}; make sure that no segment is cut short"
            )

    def fit(self, original: Original) -> None:
        if sum(self._sizes.values()) == original.size == self.size:
            return

        def joined(layout: Layout) -> _Joined:
            size = max([original.size, *(place.stop for place in layout.values())])
            return _Joined(self.name, self._parts, layout, size)

        firsts = [0] if self._scheme.letters else [min(*self._sizes, 1), 0]
        self._joined = joined(sealed_layout(self._parts, firsts, original, joined))
        self.size = self._joined.size

    def gaps(self, size: int) -> list[range]:
        return self._joined.gaps(size)

    def excess(self, size: int) -> int:
        return max(0, sum(self._sizes.values()) - (size - sum(map(len, self.gaps(size)))))

    def read_into(self, offset: int, out: memoryview) -> None:
        self._joined.read_into(offset, out)

    def is_hole(self, offset: int, length: int) -> bool:
        return self._joined.is_hole(offset, length)
