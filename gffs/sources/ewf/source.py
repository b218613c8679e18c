"""The media in a set of EWF segments, of which any may be damaged or lost."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import accumulate, islice, pairwise

from gffs.errors import InputError
from gffs.lru import Lru
from gffs.sources.ewf.chunks import ChunkOffsets
from gffs.sources.ewf.ex01 import Ex01Segment
from gffs.sources.ewf.names import is_segment_name, present_segments, segment_names
from gffs.sources.ewf.sections import EX01, SIGNATURES, closing_kind, has_sections
from gffs.sources.ewf.segment import MediaInfo, Segment
from gffs.sources.extent_map import ExtentMap
from gffs.sources.locations import base_name, exists, open_file, shown
from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Cells, Flaws, Original, Segments, Source
from gffs.text import counted

USUAL_CHUNK = 32 << 10


class _Fragment(ExtentMap):
    """Runs of chunks that are known to be contiguous, but whose offset in the media is not."""

    def __init__(self, name: str, segment: int, starts_segment: bool) -> None:
        super().__init__(name)
        self.segment = segment
        """The number of the one in which it starts."""
        self.starts_segment = starts_segment

    def append(self, run: Source) -> None:
        self.size += run.size
        self.add(self.size - run.size, run.size, run)


def _find_segments(location: str, uncached: bool) -> dict[int, str]:
    def is_last(name: str) -> bool:
        with open_file(name, uncached=uncached) as file:
            return closing_kind(file) == "done"

    return present_segments(location, is_last)


def _is_first(location: str, uncached: bool) -> bool:
    """Goes by the header, since a name such as .img also fits a late segment."""
    with open_file(location, uncached=uncached) as file:
        head = read_zero_filled(file, 0, 14)
    return head[12 if head.startswith(EX01) else 9 :][:2] == b"\1\0"


def is_ewf(file: Source) -> bool:
    return read_zero_filled(file, 0, 8) in SIGNATURES or has_sections(file)


def has_ewf_sibling(location: str, uncached: bool) -> bool:
    """Whether one of the first segments of this name's set exists and is an EWF file."""
    for name in islice(_find_segments(location, uncached).values(), 3):
        with open_file(name, uncached=uncached) as file:
            if is_ewf(file):
                return True
    return False


class EwfSource(ExtentMap):
    """Chunks before the first loss are counted from the start of the media, and those after the
    last from its end. The matrix says where those in between belong."""

    flaws: Flaws

    def __init__(self, location: str, uncached: bool = False) -> None:
        names = _find_segments(location, uncached)
        is_stray = location not in names.values() and exists(location)
        if (
            not names
            or is_stray
            or (not is_segment_name(location) and _is_first(location, uncached))
        ):
            names = {1: location}
        self._location = location
        self.flaws = Flaws()
        self.info = info = MediaInfo()
        parts = {
            n: open_file(name, keep_open=False, uncached=uncached) for n, name in names.items()
        }
        self._segments = _in_stated_order(self._opened(parts))
        first, last = parts[min(names)], parts[max(names)]
        self.first_file = names[min(names)]
        self.name = first.name
        self._set_parts(parts.values())
        self.kind = f"EWF container in {counted(len(names), 'segment')}"
        if len(names) > 1:
            self.kind += f", {base_name(first.name)} to {base_name(last.name)}"
        self.stored_digests = info.digests
        guesses = (each.guess_chunk_size() for each in self._segments.values())
        self._chunk = (
            info.geometry.chunk if info.geometry else next(filter(None, guesses), USUAL_CHUNK)
        )
        self._lengths: Counter[int] = Counter()
        self._fragments = list(self._find_fragments())
        self._note_lost_segments()
        self.size = info.geometry.size if info.geometry else sum(i.size for i in self._fragments)
        self._place(None)
        sector = info.geometry.sector if info.geometry else 512
        self.unacquired = [range(e.start * sector, e.stop * sector) for e in info.read_errors]
        if len(names) > 1:
            ends = [min(end, self.size) for end in accumulate(self._lengths.values(), initial=0)]
            self.segments = Segments.of(1, (end - start for start, end in pairwise(ends)))

    @property
    def full_segment_size(self) -> int | None:
        """The size of the largest file that ends as it should and that another one follows."""
        sizes = (each.file.size for each in self._segments.values() if each.closing == "next")
        return max(sizes, default=None)

    @property
    def is_one_segment(self) -> bool:
        return list(self._segments) == [1] and self._segments[1].closing == "done"

    def _opened(self, parts: dict[int, Source]) -> dict[int, Segment | Ex01Segment]:
        is_ex01 = any(read_zero_filled(part, 0, 8) == EX01 for part in islice(parts.values(), 3))
        segments: dict[int, Segment | Ex01Segment] = {}
        first = None
        for number, part in parts.items():
            on_flaw = partial(self.flaws.add, part.name)
            if is_ex01:
                segments[number] = opened = Ex01Segment(part, self.info, on_flaw, first)
                first = first or opened
            else:
                segments[number] = Segment(part, self.info, on_flaw)
        return segments

    def _find_fragments(self) -> Iterator[_Fragment]:
        cache: Lru[ChunkOffsets] = Lru(16 << 20)
        fragment = None
        for number, segment in self._segments.items():
            self._lengths[number] = 0
            if segment.number != number:
                self.flaws.add(segment.file.name, f"it calls itself segment {segment.number}")
            fragment, at_start = fragment if number - 1 in self._segments else None, True
            for run in segment.runs(self._chunk, cache):
                if run is None:
                    fragment, at_start = None, False
                elif run.size > 0:
                    if fragment is None:
                        fragment = _Fragment(self.name, number, at_start)
                        yield fragment
                    fragment.append(run)
                    self._lengths[number] += run.size
        self._is_closed = fragment is not None and segment.closing == "done"

    def _note_lost_segments(self) -> None:
        last = max(self._segments)
        lost = [number for number in range(1, last) if number not in self._segments]
        if self._segments[last].closing == "next":
            lost.append(last + 1)
        names = list(islice(segment_names(self._location), last + 1))
        for number in lost:
            if number <= len(names) and self._location in names:
                problem = "this segment of the container is missing"
                self.flaws.add(shown(names[number - 1]), problem, "put it beside the others")
            else:
                self.flaws.add(
                    self.name, "other segments follow it; name them .E01, .E02 and so on"
                )

    def fit(self, original: Original) -> None:
        if not self.info.geometry:
            self.size = original.size
        self._place(original)

    def _place(self, original: Original | None) -> None:
        """A wrong place cannot do harm: misplaced bytes fail the matrix."""
        end = -(-self.size // self._chunk) * self._chunk
        recorded = self._recorded_starts(original)
        self._extents = []
        remaining, usual = sum(each.size for each in self._fragments), max(self._lengths.values())
        low, last = 0, 1
        for fragment in self._fragments:
            candidates = range(low, max(low, end - remaining) + self._chunk, self._chunk)
            remaining -= fragment.size
            is_leading = fragment is self._fragments[0] and fragment.segment == 1
            start: int | None = None
            if is_leading and fragment.starts_segment:
                start = 0
            elif len(candidates) == 1 or self._ends_the_media(fragment):
                start = candidates[-1]
            elif original:
                lost = sum(n not in self._segments for n in range(last, fragment.segment))
                noted = recorded.get(fragment.segment) if fragment.starts_segment else None
                start = _locate(original.cells, fragment, candidates, low + lost * usual, noted)
            if start is None and is_leading:
                start = 0
            if start is not None:
                self.add(start, fragment.size, fragment)
                low, last = start + fragment.size, fragment.segment

    def _ends_the_media(self, fragment: _Fragment) -> bool:
        return self._is_closed and fragment is self._fragments[-1] and self.size > 0

    def _recorded_starts(self, original: Original | None) -> dict[int, int]:
        """Where each segment started at sealing, if the notes agree with the present ones."""
        if not (original and original.segments):
            return {}
        sizes = original.segments.each_size()
        agreeing = sum(self._lengths.get(n) == size for n, size in enumerate(sizes, 1))
        fits = max(self._lengths) <= len(sizes) and 2 * agreeing >= len(self._lengths) - 2
        return dict(enumerate(accumulate(sizes, initial=0), 1)) if fits else {}

    def check(self) -> None:
        for segment in self._segments.values():
            segment.check()

    def require_whole(self) -> None:
        self.check()
        last = self._segments[max(self._segments)]
        if last.closing is None and last is self._segments.get(1):
            raise InputError(
                f"{last.file.name}: this segment is cut short, or the container is unfinished; "
                "use a complete copy, or acquire the media again"
            )
        self.flaws.require_none("use a sound copy")
        if self.gaps(self.size) or not self.info.geometry:
            raise InputError(f"{self.name}: chunks of this container are lost; use another copy")
        if not self.size and self._fragments:
            raise InputError(f"{self.name}: the container is unfinished; acquire the media again")

    def close(self) -> None:
        for segment in self._segments.values():
            if isinstance(segment, Ex01Segment) and segment.media:
                segment.media.close()


def _locate(
    cells: Cells, fragment: _Fragment, candidates: range, likeliest: int, noted: int | None
) -> int | None:
    """The start that the cells find. The one in the notes serves only if they cannot."""
    if (found := cells.locate(fragment, candidates, likeliest)) is not None:
        return found
    is_possible = noted is not None and noted in candidates
    return noted if is_possible and cells.bears_out(fragment, noted or 0) is not False else None


def _in_stated_order(by_name: dict[int, Segment | Ex01Segment]) -> dict[int, Segment | Ex01Segment]:
    """Segments whose names were swapped go by the numbers in their headers."""
    if sorted(each.number for each in by_name.values()) != list(by_name):
        return by_name
    return {each.number: each for each in sorted(by_name.values(), key=lambda each: each.number)}
