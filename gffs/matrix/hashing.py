"""From the bytes of an image to sector digests and cells."""

import hashlib
from functools import cached_property, lru_cache

import numpy as np

from gffs import kernels
from gffs.codes.code import Incidence, Mask, Numbers
from gffs.codes.shiftxor import Bytes
from gffs.matrix.parameters import Parameters

_incidence = lru_cache(4)(Incidence.of)  # shared, since an archive's images mostly have one code


class Hasher:
    """Data is a flat array of bytes that starts at a sector; hashes are the rows of a table."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.direct = parameters.mode == "direct"
        self._kernel = kernels.current(parameters.hash)
        self._width = parameters.hash_size
        self._filled: dict[tuple[int, int], tuple[Bytes, Bytes]] = {}

    def incidence(self, sectors: int) -> Incidence:
        """For a bundle of so many sectors. An image has two sizes at most."""
        return _incidence(self.parameters.code, sectors)

    def table(self, rows: int) -> Bytes:
        return np.empty((rows, self._width), np.uint8)

    def pieces(self, data: Bytes, size: int, out: Bytes | None = None) -> Bytes:
        out = self.table(-(-data.nbytes // size)) if out is None else out
        if data.size:
            self._kernel.hash_pieces(data.data, size, out.data)
        return out

    def digests(self, data: Bytes, out: Bytes | None = None) -> Bytes:
        return self.pieces(data, self.parameters.sector_size, out)

    def leaves(self, data: Bytes) -> Bytes:
        """What cells are made of: the sectors themselves, or their digests."""
        return data if self.direct else self.digests(data)

    @cached_property
    def _leaf_size(self) -> int:
        return self.parameters.sector_size if self.direct else self._width

    def cells(self, leaves: Bytes) -> Bytes:
        """Every cell of one bundle."""
        incidence = self.incidence(-(-leaves.nbytes // self._leaf_size))
        out = self.table(incidence.cells)
        members, starts = incidence.members.data, incidence.starts.data
        self._kernel.hash_cells(leaves.data, self._leaf_size, members, starts, out.data)
        return out

    def spans(self, leaves: Bytes) -> Bytes:
        """The first column's cells alone, for leaves that start at such a cell."""
        return self.pieces(leaves, self._span * self._leaf_size)

    @cached_property
    def _span(self) -> int:
        return self.parameters.code.span or self.parameters.code.sectors

    @cached_property
    def span_cells(self) -> Numbers:
        """Which cell of a bundle each of its spans is."""
        code = self.parameters.code
        spans = np.arange(self.parameters.bundle_sectors // self._span)
        group, within = np.divmod(spans, code.sectors // self._span)
        cells: Numbers = group * code.cells + within
        return cells

    @cached_property
    def zero_digest(self) -> Bytes:
        return self.digests(np.zeros(self.parameters.sector_size, np.uint8)).ravel()

    @cached_property
    def ones_digest(self) -> Bytes:
        return self.digests(np.full(self.parameters.sector_size, 0xFF, np.uint8)).ravel()

    @cached_property
    def zero_digests(self) -> Bytes:
        """The digests of a whole bundle of zeros."""
        return np.tile(self.zero_digest, (self.parameters.bundle_sectors, 1))

    @cached_property
    def zero_cells(self) -> Bytes:
        """The cells of a whole bundle of zeros."""
        return self.filled(0, self.parameters.bundle_sectors * self.parameters.sector_size)[0]

    def filled(self, byte: int, length: int) -> tuple[Bytes, Bytes]:
        """The cells and the digests of a bundle of `length` bytes that all have one value."""
        if (byte, length) not in self._filled:
            size = self.parameters.sector_size
            digests = self.digests(np.full(size + length % size, byte, np.uint8))
            digests = np.concatenate([np.tile(digests[0], (length // size, 1)), digests[1:]])
            leaves = np.full(length, byte, np.uint8) if self.direct else digests
            self._filled[byte, length] = self.cells(leaves), digests
        return self._filled[byte, length]

    @cached_property
    def zero_bundle_digest(self) -> bytes:
        return sha256(self.zero_cells)


def sha256(data: bytes | Bytes) -> bytes:
    return hashlib.sha256(data if isinstance(data, bytes) else data.data).digest()


def rows_equal(a: Bytes, b: Bytes) -> Mask:
    """Compares tables of hashes row by row, a word at a time."""
    word = np.uint32 if a.shape[-1] % 8 else np.uint64
    x, y = a.view(word), b.view(word)
    equal: Mask = x[:, 0] == y[..., 0]
    for column in range(1, x.shape[1]):
        equal &= x[:, column] == y[..., column]
    return equal
