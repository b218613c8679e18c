"""Finds the sectors that have the same content as a withheld one, by their digests."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.intervals import Interval, Intervals
from gffs.matrix.hashing import Hasher
from gffs.matrix.layout import cut
from gffs.parallel import Progress, in_order
from gffs.proof.runs import is_quarantined
from gffs.view.pieces import pieces
from gffs.view.view import View

Keys = NDArray[np.uint64]
"""The first eight bytes of each digest. A chance match only withholds one sector more."""


@dataclass(frozen=True)
class Twins:
    sectors: Intervals
    """The chosen ones that are not blank, and equal a withheld one."""
    unread: Intervals
    """Chosen ones in quarantine. They were not compared, so they must stay out."""
    unknown: Intervals
    """Withheld ones whose sealed content nothing tells, so that no twin of them can be found."""


class TwinSearch:
    def __init__(self, view: View, jobs: int, progress: Progress) -> None:
        self._view, self._jobs, self._progress = view, jobs, progress
        self._layout, self._hasher = view.layout, Hasher(view.layout.parameters)

    def find(self, chosen: Intervals, withheld: Intervals) -> Twins:
        """It reads just those two sets of sectors, unless they are damaged."""
        keys, unknown = self._withheld_keys(withheld)
        if not len(keys):
            return Twins(Intervals(), Intervals(), unknown)
        twins, unread = self._compare(chosen, keys)
        if unread and self._view.scan_once(self._progress):
            twins, unread = self._compare(chosen, keys)
        return Twins(twins, unread, unknown)

    def _pieces(self, sectors: Intervals) -> list[range]:
        parameters = self._layout.parameters
        block = parameters.block_sectors
        blocks = sectors.units(block).scaled(block).cut(0, self._layout.sectors)
        return [piece for each in blocks for piece in pieces(parameters, range(*each), bulk=True)]

    def _read(self, piece: range) -> tuple[range, Keys, Mask]:
        """The keys of its sectors, and which of these are in quarantine."""
        is_lost = np.zeros(len(piece), bool)
        if self._view.is_unchanged_hole(piece):
            return piece, _keys(self._hasher.zero_digests[: len(piece)]), is_lost
        data, state = self._view.read_piece(piece)
        is_lost = is_lost if state is None else is_quarantined(state)
        return piece, _keys(self._hasher.digests(data)), is_lost

    def _withheld_keys(self, withheld: Intervals) -> tuple[Keys, Intervals]:
        found, lost = [np.zeros(0, np.uint64)], list[Interval]()
        with closing(in_order(self._read, self._pieces(withheld), self._jobs)) as results:
            for piece, keys, is_lost in results:
                mask = withheld.mask(piece.start, piece.stop)
                found.append(np.unique(keys[mask & ~is_lost]))
                lost += Intervals.where(mask & is_lost).scaled(1, piece.start)
        unknown = list[Interval]()
        if lost:
            self._view.scan_once(self._progress)
        for run in lost:
            for sectors in cut(range(*run), self._layout.parameters.bundle_sectors):
                known = self._view.sealed_digests(sectors)
                found.append(_keys(known.digests[~known.unknown]))
                unknown += Intervals.where(known.unknown).scaled(1, sectors.start)
        keys = np.concatenate(found)
        del found
        keys.sort()
        blank = _keys(np.stack([self._hasher.zero_digest, self._hasher.ones_digest]))
        return keys[(keys != blank[0]) & (keys != blank[1])], Intervals.of(unknown)

    def _compare(self, chosen: Intervals, withheld: Keys) -> tuple[Intervals, Intervals]:
        def compare(piece: range) -> tuple[range, Intervals, Intervals]:
            _, keys, is_lost = self._read(piece)
            places = np.minimum(np.searchsorted(withheld, keys), len(withheld) - 1)
            return piece, Intervals.where(withheld[places] == keys), Intervals.where(is_lost)

        twins, unread, todo = list[Interval](), list[Interval](), self._pieces(chosen)
        size = self._layout.parameters.sector_size
        total, done = sum(map(len, todo)) * size, 0
        with closing(in_order(compare, todo, self._jobs)) as results:
            for piece, same, lost in results:
                twins += same.scaled(1, piece.start)
                unread += lost.scaled(1, piece.start)
                self._progress(done := done + len(piece) * size, total)
        return Intervals.of(twins) & chosen, Intervals.of(unread) & chosen


def _keys(digests: Bytes) -> Keys:
    return np.ascontiguousarray(digests[:, :8]).view(np.uint64).ravel()
