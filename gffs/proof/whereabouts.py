"""A best guess of where each sector of an image now stands. It is a guess, never a proof.

An anchor is a sector with distinctive content that was seen at some shift, which may be zero. Every
other sector is guessed to have the shift of the nearest anchor, so that a shift carries on through
damaged and blank stretches.
"""

import threading
from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.shiftxor import Bytes
from gffs.intervals import Intervals
from gffs.matrix.layout import Layout, cut
from gffs.sources.sectors import read_sectors
from gffs.sources.source import Source

_MOST_STEPS = 32  # shifts between those on the two sides of a gap that are worth trying


def read_at_shift(source: Source, start: int, out: Bytes, sector_size: int) -> Mask:
    """Reads sectors from byte `start` on, which may be negative. Says which ones are there."""
    skip = max(0, -(start // sector_size))
    present = np.arange(-(-len(out) // sector_size)) >= skip
    out[: skip * sector_size] = 0
    if len(rest := out[skip * sector_size :]):
        faults = read_sectors(source, start + skip * sector_size, rest, sector_size)
        present[skip:] = True if faults is None else faults == 0
    return present


class Stretch(NamedTuple):
    """Sectors with one shift: their present offset minus their sealed one, in bytes."""

    start: int
    stop: int
    shift: int


class Gap(NamedTuple):
    """Sectors without an anchor, and the shifts of the anchors on either side."""

    start: int
    stop: int
    before: int
    after: int

    def shifts(self, sector_size: int) -> list[int]:
        """Those that its sectors may have: single sectors were dropped or inserted, or a few equal
        amounts were."""
        whole = self.after - self.before
        if whole % sector_size == 0 and abs(whole) <= _MOST_STEPS * sector_size:
            steps = {*range(0, whole, sector_size if whole > 0 else -sector_size)}
        else:
            steps = {whole // n * k for n in (1, 2, 3) if whole % n == 0 for k in range(n)}
        return [self.before + step for step in sorted({*steps, whole}, key=abs)]


@dataclass(frozen=True)
class Moved:
    """An Offer: the sectors of one bundle, each from the place where it is guessed to be."""

    source: Source = field(compare=False)
    stretches: tuple[Stretch, ...]
    cause = None

    def fill(self, first: int, out: Bytes, sector_size: int) -> Mask:
        present = np.zeros(-(-len(out) // sector_size), bool)
        for start, stop, shift in self.stretches:
            low, high = max(start - first, 0), min(stop - first, len(present))
            if low < high:
                room, at = out[low * sector_size : high * sector_size], (first + low) * sector_size
                present[low:high] = read_at_shift(self.source, at + shift, room, sector_size)
        return present

    def shifts(self, sectors: Numbers) -> Numbers:
        _, stops, shifts = np.array(self.stretches, np.int64).T
        found: Numbers = shifts[np.searchsorted(stops, sectors, "right")]
        return found


class Whereabouts(Source):
    """The anchors of one image. As a Source, it is that image with each sector put back where the
    guess says that it belongs. Thread-safe."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self.source, self.name, self.size = source, source.name, layout.size
        self.layout = layout
        self.has_moves = False
        self.version = 0
        """Incremented whenever a new anchor contradicts the guess."""
        self._bundle = layout.parameters.bundle_sectors
        self._anchors: dict[int, dict[int, Intervals]] = {}
        self._hulls: dict[int, list[Stretch]] = {}
        self._guessed: dict[int, tuple[Stretch, ...]] = {}
        self._anchored: list[int] = []
        self._lock = threading.RLock()

    def __bool__(self) -> bool:
        return bool(self._anchored)

    def note(self, shift: int, sectors: Intervals) -> None:
        """Takes anchors that lie in one bundle."""
        if not sectors:
            return
        bundle = int(sectors.starts[0]) // self._bundle
        with self._lock:
            held = self._anchors.setdefault(bundle, {})
            if shift in held and not (sectors := sectors - held[shift]):
                return
            self.has_moves |= shift != 0
            guessed = self._stretches(bundle) if self.has_moves else ()
            if any(s.shift != shift and sectors.touches(s.start, s.stop) for s in guessed):
                self.version += 1
            if not held:
                insort(self._anchored, bundle)
            held.update({other: anchors - sectors for other, anchors in held.items()})
            held[shift] = held[shift] | sectors if shift in held else sectors
            hulls: list[Stretch] = []
            for start, stop, own in sorted((*run, s) for s, runs in held.items() for run in runs):
                joins = hulls and hulls[-1].shift == own
                hulls.append(Stretch(hulls.pop().start if joins else start, stop, own))
            self._hulls[bundle] = hulls
            self._guessed.clear()

    def _around(self, bundle: int) -> list[Stretch]:
        """The anchored stretches of a bundle, with the one before and the one after, if any."""
        with self._lock:
            at, past = (bisect_left(self._anchored, each) for each in (bundle, bundle + 1))
            before = self._hulls[self._anchored[at - 1]][-1] if at else Stretch(0, 0, 0)
            after = [self._hulls[each][0] for each in self._anchored[past : past + 1]]
            return [before, *self._hulls.get(bundle, ()), *after]

    def _stretches(self, bundle: int) -> tuple[Stretch, ...]:
        with self._lock:
            if bundle not in self._guessed:
                self._guessed[bundle] = self._between_anchors(bundle)
            return self._guessed[bundle]

    def _between_anchors(self, bundle: int) -> tuple[Stretch, ...]:
        sectors, around = self.layout.bundle(bundle), self._around(bundle)
        turns = [(a, b) for a, b in pairwise(around) if a.shift != b.shift]
        edges = [(a.stop + b.start) // 2 if a.stop else 0 for a, b in turns]
        inner = (min(max(edge, sectors.start), sectors.stop) for edge in edges)
        shifts = [around[0].shift, *(b.shift for _, b in turns)]
        ranges = zip(pairwise([sectors.start, *inner, sectors.stop]), shifts, strict=True)
        return tuple(Stretch(start, stop, shift) for (start, stop), shift in ranges if start < stop)

    def guess(self, bundle: int) -> Moved | None:
        """None if all of the bundle seems to be in its place."""
        stretches = self._stretches(bundle) if self.has_moves else ()
        return Moved(self.source, stretches) if any(each.shift for each in stretches) else None

    def moved_bundles(self) -> list[int]:
        with self._lock:
            return [b for b in self._anchored if any(each.shift for each in self._hulls[b])]

    def shift_of(self, offset: int) -> int:
        """The guess for the sector that was sealed at this byte."""
        sector = offset // self.layout.parameters.sector_size
        return next(s.shift for s in self._stretches(sector // self._bundle) if sector < s.stop)

    def gaps_in(self, bundle: int) -> Iterator[Gap]:
        """Those that reach into a bundle. The image's size gives the shift of its end."""
        sectors, end = self.layout.bundle(bundle), self.layout.sectors
        grown = self.source.size + self.source.excess(self.source.size) - self.size
        for a, b in pairwise([*self._around(bundle), Stretch(end, end, grown)]):
            if max(a.stop, sectors.start) < min(b.start, sectors.stop):
                yield Gap(a.stop, b.start, a.shift, b.shift)

    def is_anchored(self, sectors: range) -> bool:
        """For sectors of one bundle."""
        with self._lock:
            held = self._anchors.get(sectors.start // self._bundle, {})
            return any(each.touches(sectors.start, sectors.stop) for each in held.values())

    def read_into(self, offset: int, out: memoryview) -> None:
        """For whole sectors. Those that are not there are zeros."""
        data, size = np.frombuffer(out, np.uint8), self.layout.parameters.sector_size
        for part in cut(range(offset // size, -(-(offset + len(data)) // size)), self._bundle):
            room = data[part.start * size - offset :][: len(part) * size]
            stretches = self._stretches(part.start // self._bundle)
            Moved(self.source, stretches).fill(part.start, room, size)
