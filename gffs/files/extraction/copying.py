"""Copies the content of one file, and hashes it on the way. Holes stay holes."""

import hashlib
import os
from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

from gffs.files.catalog import Catalog
from gffs.files.content import Placement, read_with_flaws
from gffs.files.model import Failure, File, Problem
from gffs.intervals import Intervals
from gffs.parallel import Progress
from gffs.view.base import Flaws, ProvenView
from gffs.volumes.extents import pieces_of

MOST_HOLES = 8 << 30
"""A file with more gets no digest."""
DAMAGED = Problem("it has quarantined sectors", is_damage=True)
_WITHHELD = Problem("all or a part of its content is withheld", is_damage=True, is_withheld=True)
_PIECE = 1 << 20
_ZEROS = memoryview(bytes(_PIECE))

_Piece = tuple[int | None, memoryview, Flaws | None]
"""Where it goes, or None for a hole; its bytes; and the flaws of those."""


class Copy(NamedTuple):
    digest: str = ""
    written: int = 0
    is_healed: bool = False
    problem: Problem | None = None


class Copier:
    """Its progress counts every byte that it hashes or writes, so it moves within holes too."""

    def __init__(self, view: ProvenView, catalog: Catalog, progress: Progress) -> None:
        self._view, self._catalog, self._progress = view, catalog, progress
        self._buffer = memoryview(bytearray(_PIECE))
        self._withheld = view.withheld.scaled(view.layout.parameters.sector_size)
        self._done = 0

    def copy(self, file: File, fd: int) -> Copy:
        digest, is_healed, problem, end, written = hashlib.sha256(), False, None, 0, 0
        try:
            placement = self._catalog.placement(file)
            if self._withheld and any(starmap(self._withheld.touches, placement.sources())):
                return Copy(problem=_WITHHELD)
            holes = file.size - sum(length for _, _, length in placement.extents)
            if file.unit:
                stored = Intervals([0], [-(-file.size // file.unit)])
                if holes > _PIECE and self._catalog.has_sparse_units(file):
                    stored = stored_units(file, placement)
                is_hashed = file.size - stored.total * file.unit <= MOST_HOLES
                pieces = self._decoded(file, stored, with_holes=is_hashed)
            else:
                is_hashed = holes <= MOST_HOLES
                pieces = self._plain(file, placement, with_holes=is_hashed)
            for offset, data, flaws in pieces:
                digest.update(data)
                self._done += len(data)
                if flaws:
                    is_healed = is_healed or bool(flaws[1])
                    problem = DAMAGED if flaws[0] else problem
                while offset is not None and data:
                    count = os.pwrite(fd, data, offset)
                    offset, data = offset + count, data[count:]
                    end, written = offset, written + count
                self._progress(self._done, None)
        except Failure as failure:
            return Copy(problem=failure.problem)
        if end < file.size:
            os.ftruncate(fd, file.size)
        return Copy(digest.hexdigest() if is_hashed else "", written, is_healed, problem)

    def _decoded(self, file: File, stored: Intervals, with_holes: bool) -> Iterator[_Piece]:
        reached = 0
        for first, stop in stored:
            yield from _hole(first * file.unit - reached) if with_holes else ()
            for number in range(first, stop):
                unit = self._catalog.unit(file, number)
                is_hole = unit.count(0) == len(unit)
                yield None if is_hole else number * file.unit, memoryview(unit), None
            reached = stop * file.unit
        yield from _hole(file.size - reached) if with_holes else ()

    def _plain(self, file: File, placement: Placement, with_holes: bool) -> Iterator[_Piece]:
        for start, at, length in pieces_of(placement.extents, 0, file.size):
            if at is None:
                yield from _hole(length) if with_holes else ()
                continue
            for skip in range(0, length, _PIECE):
                data = self._buffer[: length - skip]
                yield start + skip, data, read_with_flaws(self._view, placement, at + skip, data)


def stored_units(file: File, placement: Placement) -> Intervals:
    """Of a file that `has_sparse_units`: the numbers of those that are no holes."""
    places = Intervals.of((start, start + length) for start, _, length in placement.extents)
    return places.cut(0, file.size).units(file.unit)


def _hole(length: int) -> Iterator[_Piece]:
    for skip in range(0, length, _PIECE):
        yield None, _ZEROS[: length - skip], None
