"""Works out where the segments of a split image belong, once some are lost, cut short or grown.

The file sizes and the matrix's notes each suggest a layout, which is checked against the cells.
A wrong place cannot pass for intact, but it would quarantine sectors that are.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import accumulate

from gffs.intervals import Intervals
from gffs.sources.source import MAX_SEGMENTS, Original, Source

Layout = dict[int, range]
"""For each segment that has a place, the bytes of the image that it may fill."""

_MAX_COMPARED = 16  # segments at which two layouts are checked against the cells
_MAX_UNFOUND = 8  # segments that fit nowhere, after which it is some other image
_SECTOR = 512


def usual_size(sizes: Mapping[int, int]) -> int:
    """The commonest size of a segment that is not the last; the larger, if in doubt."""
    values = list(sizes.values())
    tally = Counter(values[:-1] or values)
    return max(tally, key=lambda size: (tally[size], size))


def end_to_end(sizes: Mapping[int, int]) -> Layout:
    """The segments up to the first gap in their numbers, one after the other."""
    first = min(sizes)
    unbroken = [size for i, (number, size) in enumerate(sizes.items()) if number == first + i]
    return _layout_of(first, unbroken)


def _layout_of(first: int, cut: Sequence[int]) -> Layout:
    starts = accumulate(cut, initial=0)
    places = (range(start, start + size) for start, size in zip(starts, cut, strict=False))
    return dict(enumerate(places, first))


def _even_layout(sizes: Mapping[int, int], firsts: Sequence[int], size: int) -> Layout | None:
    """The cut into equal segments that agrees best with the files; None if they are uneven."""
    highest, cuts = max(sizes), []
    for first in firsts:
        # The last guess serves where the short last segment is the only sound one.
        before_last = (size - sizes[highest]) // max(1, highest - first)
        for each in (usual_size(sizes), max(sizes.values()), before_last):
            if each > 0 and size // each < MAX_SEGMENTS:
                whole, rest = divmod(size, each)
                cuts.append(_layout_of(first, [each] * whole + ([rest] if rest else [])))

    def agreeing(cut: Layout) -> int:
        return sum(sizes.get(number) == len(place) for number, place in cut.items())

    def lost_or_grown(cut: Layout) -> int:
        return sum(n not in sizes or sizes[n] > len(place) for n, place in cut.items())

    best = max(cuts, key=lambda cut: (agreeing(cut), -lost_or_grown(cut)), default=None)
    return best if best and 2 * agreeing(best) >= len(sizes) - 1 else None


def sealed_layout(
    parts: Mapping[int, Source],
    firsts: Sequence[int],
    original: Original,
    joined: Callable[[Layout], Source],
) -> Layout:
    """`firsts` are the numbers that the set may start at. `joined` reads `parts` in a layout."""
    sizes = {number: part.size for number, part in parts.items()}
    layout = _even_layout(sizes, firsts, original.size) or end_to_end(sizes)
    segments = original.segments
    noted = _layout_of(segments.first, segments.each_size()) if segments else {}
    if noted and sum(map(len, noted.values())) == original.size:
        offsets = _disputed_offsets(layout, noted, sizes, original.size)
        proven = [sum(original.cells.proven(joined(each), offsets)) for each in (layout, noted)]
        if proven[1] > proven[0]:
            layout = noted
    return _corrected({n: place for n, place in layout.items() if n in parts}, parts, original)


def _disputed_offsets(one: Layout, other: Layout, sizes: Mapping[int, int], size: int) -> list[int]:
    """The first and last offsets, in each layout, of a sample of the segments that differ."""
    held = [
        {n: place[: sizes[n]] for n, place in each.items() if n in sizes} for each in (one, other)
    ]
    disputed = [number for number in sizes if held[0].get(number) != held[1].get(number)]
    sample = disputed[:: max(1, -(-len(disputed) // _MAX_COMPARED))]
    places = [place for number in sample for each in held if (place := each.get(number))]
    return [offset for place in places for offset in (place[0], place[-1]) if offset < size]


def _misplaced(numbers: Sequence[int], bears_out: Callable[[int], bool | None]) -> Iterator[int]:
    """The misplaced segments, by bisection: all between two that match are taken to match."""
    if len(numbers) <= 2:
        yield from (number for number in numbers if bears_out(number) is False)
    elif not (bears_out(numbers[0]) and bears_out(numbers[-1])):
        yield from _misplaced(numbers[: len(numbers) // 2], bears_out)
        yield from _misplaced(numbers[len(numbers) // 2 :], bears_out)


def _corrected(proposed: Layout, parts: Mapping[int, Source], original: Original) -> Layout:
    """Moves each misplaced or unplaced segment to the offset at which the cells match it."""

    @cache
    def bears_out(number: int) -> bool | None:
        place = proposed.get(number)
        return place is not None and original.cells.bears_out(parts[number], place.start)

    found: Layout = {}
    unfound = 0
    for number in _misplaced(list(parts), bears_out):
        start = _find(number, parts, proposed | found, original)
        if start is not None:
            found[number] = range(start, min(start + parts[number].size, original.size))
        elif (unfound := unfound + 1) == _MAX_UNFOUND:
            break
    taken = Intervals.of((place.start, place.stop) for place in found.values())
    kept = {
        n: place for n, place in proposed.items() if not taken.touches(place.start, place.start + 1)
    }
    return kept | found


def _find(
    number: int, parts: Mapping[int, Source], layout: Layout, original: Original
) -> int | None:
    """Tries right after the segment before it, then counts back from the end, then searches."""
    cells, part = original.cells, parts[number]
    before = max((n for n in layout if n < number), default=None)
    low = 0 if before is None else layout[before].start
    following = 0 if before is None else low + parts[before].size
    from_the_end = original.size - sum(each.size for n, each in parts.items() if n >= number)
    answers = {start: cells.bears_out(part, start) for start in (following, from_the_end)}
    for start, answer in answers.items():
        if answer:
            return start
    high = min(original.size, from_the_end + max(each.size for each in parts.values()))
    starts = range(low // _SECTOR * _SECTOR, high + 1, _SECTOR)
    located = cells.locate(part, starts, following) if starts and part.size else None
    if located is not None and cells.bears_out(part, located) is not False:
        return located
    likeliest = following if before == number - 1 else from_the_end
    return likeliest if answers[likeliest] is None else None
