"""One pass over an image that yields the records of its matrix."""

import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import count, cycle

import numpy as np

from gffs.buffers import aligned
from gffs.codes.shiftxor import Bytes
from gffs.errors import InputError
from gffs.matrix.hashing import Hasher, sha256
from gffs.matrix.image_digests import ImageDigests
from gffs.matrix.layout import GAP, parity_fragments, parity_shape
from gffs.matrix.parameters import Parameters
from gffs.parallel import in_order
from gffs.sources.local.stream import StreamSource
from gffs.sources.sectors import read_sectors
from gffs.sources.source import Missing, ReadError, Source, Unreadable

_PIECE_BYTES = 4 << 20  # a larger bundle is read in pieces, unless its mode needs it whole
_BUFFER_BYTES = 64 << 20


@dataclass
class _Piece:
    offset: int
    data: Bytes
    is_read: bool = False
    cells: Bytes | None = None


@dataclass(frozen=True)
class PackedRecord:
    index: bytes
    cells: bytes
    parity: bytes

    @classmethod
    def of(cls, parameters: Parameters, cells: list[Bytes], digests: Bytes) -> "PackedRecord":
        """From each bundle's cells, and the digests of the stripe's sectors."""
        shape = parity_shape(parameters, len(digests))
        parity = np.zeros((shape.symbols, parameters.hash_size), np.uint8)
        shape.encode(parity, 0, digests)
        return cls.packed(cells, parity)

    @classmethod
    def packed(cls, cells: list[Bytes], parity: Bytes) -> "PackedRecord":
        index = b"".join(map(sha256, cells + parity_fragments(parity)))
        return cls(index, b"".join(part.data for part in cells), parity.tobytes())

    def parts(self) -> tuple[bytes, ...]:
        return self.index, self.cells, self.parity, bytes(GAP), self.index


@dataclass(frozen=True)
class Taps:
    """Who else takes part in the pass."""

    whole: ImageDigests | None = None
    """It gets the very bytes that go into the cells."""
    on_digests: Callable[[Bytes | None], None] | None = None
    """It sees each stripe's sector digests, or None for a whole stripe that is a hole."""
    on_progress: Callable[[int], None] = lambda _: None


_NO_TAPS = Taps()


class RecordMaker:
    """Computes the records of a matrix from an image."""

    def __init__(self, source: Source, hasher: Hasher, jobs: int, taps: Taps = _NO_TAPS) -> None:
        self._source = source
        self._hasher = hasher
        self._parameters = parameters = hasher.parameters
        self._jobs = jobs
        self._taps = taps
        self._bundle_bytes = parameters.bundle_sectors * parameters.sector_size
        self._stripe_bytes = parameters.stripe_sectors * parameters.sector_size
        whole = hasher.direct or self._bundle_bytes <= _PIECE_BYTES
        self._piece_bytes = self._bundle_bytes if whole else _PIECE_BYTES // 2
        window = max(2, min(2 * jobs + 2, _BUFFER_BYTES // self._piece_bytes))
        self._buffers = [aligned(self._piece_bytes) for _ in range(window)]
        self._own = threading.local()
        self._needs_digests = parameters.digest_parity or not hasher.direct or bool(taps.on_digests)
        self._digests = hasher.table(parameters.stripe_sectors)
        self._zero_record: PackedRecord | None = None

    def record(self, stripe: int, size: int | None) -> PackedRecord | None:
        """The record of a stripe; None past the end. `size` is the image's, if it is known."""
        stripe_bytes = self._stripe_bytes
        start = stripe * stripe_bytes
        stop = start + stripe_bytes if size is None else min(start + stripe_bytes, size)
        skip = self._taps.whole is None and stop - start == stripe_bytes
        if not (skip and self._source.is_hole(start, stripe_bytes)):
            return self._make(start, stop)
        self._taps.on_progress(stop)
        if self._taps.on_digests:
            self._taps.on_digests(None)
        if self._zero_record is None:
            self._digests[:] = self._hasher.zero_digest
            cells = [self._hasher.zero_cells] * self._parameters.stripe_bundles
            self._zero_record = PackedRecord.of(self._parameters, cells, self._digests)
        return self._zero_record

    def _pieces(self, start: int, stop: int) -> Iterator[_Piece]:
        buffers = cycle(self._buffers)
        for bundle in range(start, stop, self._bundle_bytes):
            end = min(bundle + self._bundle_bytes, stop)
            for offset in range(bundle, end, self._piece_bytes):
                piece = _Piece(offset, next(buffers)[: end - offset])
                if isinstance(self._source, StreamSource):  # only this thread keeps the order
                    try:
                        self._read(piece)
                    except Missing:
                        if self._source.size > offset:
                            yield _Piece(offset, piece.data[: self._source.size - offset], True)
                        return
                yield piece

    def _read(self, piece: _Piece) -> None:
        source, size = self._source, self._parameters.sector_size
        try:
            source.read_into(piece.offset, piece.data.data)
        except ReadError as error:
            if isinstance(source, StreamSource):
                raise
            if (faults := read_sectors(source, piece.offset, piece.data, size)) is not None:
                sector = piece.offset // size + int(np.flatnonzero(faults)[0])
                why = error.cause if isinstance(error, Unreadable) else "it is missing"
                remedy = "Copy what can be read with ddrescue, and seal that copy"
                raise InputError(
                    f"{source.name}: cannot read sector {sector}: {why}; nothing was sealed. "
                    + ("Try again when the server answers" if source.is_remote else remedy)
                ) from error
        piece.is_read = True

    def _warm_buffer(self) -> Bytes:
        """One for each thread, so that it is still in that core's cache."""
        if not hasattr(self._own, "buffer"):
            self._own.buffer = aligned(self._piece_bytes)
        buffer: Bytes = self._own.buffer
        return buffer

    def _hash(self, piece: _Piece) -> _Piece:
        try:
            if not piece.is_read:
                piece.data = self._warm_buffer()[: len(piece.data)]
                self._read(piece)
            if self._taps.whole:
                self._taps.whole.feed(piece.offset, piece.data.data)
        except BaseException:
            if self._taps.whole:
                self._taps.whole.abandon()
            raise
        hasher, size = self._hasher, self._parameters.sector_size
        first = piece.offset // size % len(self._digests)
        leaves = piece.data
        if self._needs_digests:
            digests = hasher.digests(leaves, self._digests[first : first - (-len(leaves) // size)])
            leaves = leaves if hasher.direct else digests
        if self._piece_bytes == self._bundle_bytes:
            piece.cells = hasher.cells(leaves)
        return piece

    def _make(self, start: int, stop: int) -> PackedRecord | None:
        parameters, cells, length = self._parameters, [], 0
        pieces = in_order(self._hash, self._pieces(start, stop), self._jobs, len(self._buffers))
        with closing(pieces):
            for piece in pieces:
                length += len(piece.data)
                if piece.cells is not None:
                    cells.append(piece.cells)
                self._taps.on_progress(start + length)
        if not length:
            return None
        digests = self._digests[: -(-length // parameters.sector_size)]
        if self._taps.on_digests:
            self._taps.on_digests(digests)
        step = parameters.bundle_sectors
        if not cells:
            bundles = (digests[at : at + step] for at in range(0, len(digests), step))
            cells = list(in_order(self._hasher.cells, bundles, self._jobs))
        return PackedRecord.of(parameters, cells, digests)

    def records(self, size: int | None) -> Generator[PackedRecord, None, None]:
        for stripe in count():
            if (record := self.record(stripe, size)) is None:
                return
            yield record
            if self._source.size < (stripe + 1) * self._stripe_bytes:
                return
