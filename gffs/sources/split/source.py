"""A raw image cut into numbered segments."""

from functools import partial
from itertools import pairwise

from gffs.errors import InputError, warn
from gffs.sources.extent_map import ExtentMap
from gffs.sources.locations import base_name, open_file, shown
from gffs.sources.naming.counters import Scheme
from gffs.sources.source import Original, Segments
from gffs.sources.split.layout import Layout, end_to_end, sealed_layout, usual_size
from gffs.text import counted


def missing_segment(location: str) -> InputError:
    return InputError(
        f"{shown(location)}: this segment of the split image is missing; put it beside the others"
    )


class SplitSource(ExtentMap):
    def __init__(self, scheme: Scheme, names: dict[int, str], uncached: bool = False) -> None:
        self._scheme = scheme
        self._parts = {
            number: open_file(name, keep_open=False, uncached=uncached)
            for number, name in names.items()
        }
        self._sizes = {number: part.size for number, part in self._parts.items()}
        first, last = min(names), max(names)
        self.first_file, self.name = names[first], shown(names[first])
        self._set_parts(self._parts.values())
        self.kind = (
            f"split raw image in {counted(len(names), 'segment')}, "
            f"{base_name(names[first])} to {base_name(names[last])}"
        )
        self.use_extents_of(self._mapped(0, end_to_end(self._sizes)))
        self.segments = Segments.of(first, self._sizes.values())

    def _mapped(self, least_size: int, layout: Layout) -> ExtentMap:
        """A segment ends where its place or its file does, or where the next one starts."""
        image = ExtentMap(self.name, max([least_size, *(place.stop for place in layout.values())]))
        present = sorted((place.start, n) for n, place in layout.items() if n in self._parts)
        for (start, number), (limit, _) in pairwise([*present, (image.size, 0)]):
            length = min(len(layout[number]), self._sizes[number], limit - start)
            image.add(start, length, self._parts[number])
        return image

    def require_whole(self) -> None:
        first, last = min(self._sizes), max(self._sizes)
        lowest = min(first, self._scheme.latest_start)
        lost = next((n for n in range(lowest, last) if n not in self._sizes), None)
        if lost is not None:
            raise missing_segment(self._scheme.name(lost))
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
        mapped = partial(self._mapped, original.size)
        firsts = [0] if self._scheme.letters else [min(*self._sizes, 1), 0]
        self.use_extents_of(mapped(sealed_layout(self._parts, firsts, original, mapped)))

    def excess(self, size: int) -> int:
        return max(0, sum(self._sizes.values()) - (size - sum(map(len, self.gaps(size)))))
