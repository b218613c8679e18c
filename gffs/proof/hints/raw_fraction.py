"""Measures how much of a container's disk is also in its file at the very same offsets.

In a sound container that is next to nothing. In a raw image disguised as one, it is nearly all.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean

import numpy as np

from gffs.codes.code import Mask
from gffs.matrix.file import Matrix
from gffs.matrix.hashing import Hasher, rows_equal
from gffs.sources.sectors import read_sectors
from gffs.sources.source import Source

_SAMPLES = 64
_UNDECIDED = (0.1, 0.9)  # a sample within this range leads to a count of the whole image
_SECTOR = 512


class RawFraction:
    """Compares a `file` with the `disk` inside it, block by block.

    The samples are random, so that nobody can aim edits at them. They decide only where they are
    so one-sided that another draw would agree.
    """

    def __init__(self, file: Source, disk: Source, matrix: Matrix) -> None:
        self._file, self._disk, self._matrix = file, disk, matrix
        self._hasher = Hasher(matrix.parameters)
        self._random = random.SystemRandom()

    def is_mostly_raw(self) -> bool:
        """Whether the file, read as it is, is mostly the sealed image.

        Blank sectors alone do not make it so, since they match by chance. Nor does the start of a
        nearly empty disk, which a sound container may store in place.
        """
        layout, blank = self._matrix.layout, self._hasher.zero_bundle_digest
        bundles = range(layout.bundles)
        used = [number for number in bundles if self._matrix.bundle_digest(number) != blank]
        content = self._fraction(used, self._used_blocks, self._content_in_place)
        if 2 * self._file.size <= layout.size:
            return content > 0.5 and self._has_edited_content(used)
        if content > 0.5 or (used and not content):
            return content > 0.5
        return self._fraction(bundles, self._blocks, self._sectors_in_place) > 0.5

    def _fraction(
        self,
        bundles: Sequence[int],
        blocks_of: Callable[[int], list[range]],
        measure: Callable[[range], float],
    ) -> float:
        """The mean of `measure` over the blocks of these bundles."""
        if len(bundles) * len(self._blocks(0)) > 2 * _SAMPLES:
            drawn = self._random.choices(bundles, k=_SAMPLES)
            fraction = fmean(measure(self._random.choice(blocks_of(each))) for each in drawn)
            if not _UNDECIDED[0] < fraction < _UNDECIDED[1]:
                return fraction
        return fmean([measure(block) for each in bundles for block in blocks_of(each)] or [0])

    def _blocks(self, bundle: int) -> list[range]:
        layout, step = self._matrix.layout, self._matrix.parameters.block_sectors
        sectors = layout.bundle(bundle)
        return [layout.bytes_of(sectors[at : at + step]) for at in range(0, len(sectors), step)]

    def _used_blocks(self, bundle: int) -> list[range]:
        """Those that were not sealed as zeros, as far as the first column tells."""
        blocks, hasher = self._blocks(bundle), self._hasher
        parameters, cells = self._matrix.parameters, self._matrix.cells(bundle)
        if cells is None or parameters.span is None:
            return blocks
        blank, _ = hasher.filled(0, blocks[-1].stop - blocks[0].start)
        span_cells = hasher.span_cells[hasher.span_cells < len(cells)]
        spans = np.flatnonzero(~rows_equal(cells[span_cells], blank[span_cells]))
        used = np.unique(spans * parameters.span // parameters.block_sectors)
        return [blocks[number] for number in used if number < len(blocks)] or blocks

    def _compare(self, block: range) -> tuple[Mask, Mask]:
        """For each sector: whether the file has it at that offset, and whether it has content."""
        sectors = -(-len(block) // _SECTOR)
        as_is, inside = np.zeros((2, sectors * _SECTOR), np.uint8)
        faults = read_sectors(self._file, block.start, as_is[: len(block)], _SECTOR)
        read_sectors(self._disk, block.start, inside[: len(block)], _SECTOR)
        in_place = (as_is == inside).reshape(sectors, _SECTOR).all(axis=1)
        if faults is not None:
            in_place &= faults == 0
        return np.asarray(in_place), np.asarray(inside.reshape(sectors, _SECTOR).any(axis=1))

    def _content_in_place(self, block: range) -> float:
        if block.start >= self._file.size:
            return 0
        in_place, has_content = self._compare(block)
        return float(in_place[has_content].mean()) if has_content.any() else 0

    def _sectors_in_place(self, block: range) -> float:
        return float(self._compare(block)[0].mean())

    def _has_edited_content(self, used: Sequence[int]) -> bool:
        """Whether the file has other bytes anywhere that the disk has content."""
        for block in self._within_the_file(used):
            in_place, has_content = self._compare(block)
            if (has_content & ~in_place).any():
                return True
        return False

    def _within_the_file(self, used: Sequence[int]) -> Iterator[range]:
        for bundle in used:
            for block in self._used_blocks(bundle):
                if block.start >= self._file.size:
                    return
                yield range(block.start, min(block.stop, self._file.size))
