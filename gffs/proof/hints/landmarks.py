"""Finds the offset that some bytes had when the image was sealed. It is a hint, never a proof.

A first-column cell is the hash of a span of consecutive sectors. So if a window of one span slides
sector by sector over the length of a span, it hits a cell once, wherever the data has moved.
"""

import threading

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gffs.codes.code import Numbers
from gffs.codes.guessing import Prefixes, prefixes
from gffs.codes.shiftxor import Bytes
from gffs.matrix.file import Matrix
from gffs.matrix.hashing import Hasher
from gffs.sources.sectors import read_sectors
from gffs.sources.source import Source

_MOST_PLACES = 1 << 16  # of one content


class Landmarks:
    """The first-column cells of the bytes `where`, by their value. Thread-safe."""

    def __init__(self, matrix: Matrix, where: range, with_zeros: bool = True) -> None:
        self._matrix = matrix
        self._hasher = Hasher(matrix.parameters)
        self._sector = sector = matrix.parameters.sector_size
        self._span = matrix.parameters.span or 0
        self._sectors = range(
            where.start // sector, min(-(-where.stop // sector), matrix.layout.sectors)
        )
        self._with_zeros = with_zeros
        self._index: tuple[Prefixes, Numbers] | None = None
        self._lock = threading.Lock()
        self.window = 2 * self._span * sector
        """The bytes that one probe reads; 0 for a code without spans."""

    def _indexed(self) -> tuple[Prefixes, Numbers]:
        """The cells' prefixes in ascending order, and the offset of each."""
        with self._lock:
            if self._index is None:
                self._index = self._build()
            return self._index

    def _build(self) -> tuple[Prefixes, Numbers]:
        matrix, hasher = self._matrix, self._hasher
        keys, places = [np.zeros(0, np.uint64)], [np.zeros(0, np.int64)]
        zeros = prefixes(hasher.zero_cells[:1])[0]
        for bundle in matrix.layout.bundles_of(self._sectors):
            is_blank = matrix.bundle_digest(bundle) == hasher.zero_bundle_digest
            cells = hasher.zero_cells if is_blank else matrix.cells(bundle)
            if cells is not None and (self._with_zeros or not is_blank):
                starts = np.array(matrix.layout.bundle(bundle)[:: self._span]) * self._sector
                values = prefixes(cells[hasher.span_cells[: len(starts)]])
                kept = (values != zeros) | self._with_zeros
                keys.append(values[kept])
                places.append(starts[kept])
        order = np.argsort(joined := np.concatenate(keys), kind="stable")
        return joined[order], np.concatenate(places)[order]

    def places_of(self, cells: Bytes) -> tuple[Numbers, Numbers]:
        """Pairs of a row of `cells`, and an offset at which a span was sealed with that value."""
        keys, places = self._indexed()
        wanted = prefixes(cells)
        lows, highs = np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, "right")
        rows = np.flatnonzero(highs > lows)
        counts = np.minimum(highs - lows, max(1, _MOST_PLACES // max(1, len(rows))))[rows]
        steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(rows, counts), places[np.repeat(lows[rows], counts) + steps]

    def shifts_at(self, source: Source, offset: int) -> Numbers:
        """Possible shifts of the data at `offset`: its present minus its sealed byte offset."""
        length = min(self.window, source.size - offset) // self._sector * self._sector
        if offset < 0 or not self.window or length < self.window // 2:
            return np.zeros(0, np.int64)
        data = np.empty(length, np.uint8)
        read_sectors(source, offset, data, self._sector)
        leaves = self._hasher.leaves(data).reshape(-1)
        leaf = len(leaves) // (length // self._sector)
        windows = sliding_window_view(leaves, self._span * leaf)[::leaf][: self._span]
        rows, places = self.places_of(self._hasher.spans(np.ascontiguousarray(windows)))
        shifts: Numbers = np.unique(offset + rows * self._sector - places)
        return shifts
