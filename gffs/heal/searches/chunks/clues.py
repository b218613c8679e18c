"""What the digests and the cells of one bundle say about a chunk that lies in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.heal.searches.chunks.variants import Sieve
from gffs.matrix.hashing import rows_equal
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover
from gffs.proof.runs import CORRUPT
from gffs.sources.compression import StoredChunk, Trace

Decoded = tuple[StoredChunk, bytes]


def sectors_of(chunk: StoredChunk, sector_size: int) -> range:
    return range(chunk.place.start // sector_size, -(-chunk.place.stop // sector_size))


def lay_over(out: Bytes, offset: int, chunk: StoredChunk, data: bytes) -> None:
    """Puts a decoding of the chunk into `out`, which has the image from `offset` on."""
    start, stop = max(offset, chunk.place.start), min(offset + len(out), chunk.place.stop)
    part = data[chunk.skip + start - chunk.place.start :][: max(0, stop - start)]
    out[start - offset :][: len(part)] = np.frombuffer(part, np.uint8)


def _leaves(prover: Prover, known: Knowledge, decoded: Sequence[Decoded]) -> tuple[Bytes, Bytes]:
    """With these chunks in place: the best leaves of the bundle, and the digests of its bytes."""
    data = prover.buffer(known.sectors)
    prover.read(known.sectors, data)
    for chunk, content in decoded:
        lay_over(data, prover.layout.bytes_of(known.sectors).start, chunk, content)
    digests = prover.hasher.digests(data)
    if prover.hasher.direct:
        return data, digests
    return np.where(known.unknown[:, None], digests, known.digests), digests


def provable(prover: Prover, known: Knowledge, decoded: Sequence[Decoded]) -> Mask:
    """The sectors of the bundle that match the matrix with these chunks in place."""
    leaves, digests = _leaves(prover, known, decoded)
    matching = ~known.unknown & rows_equal(digests, known.digests)
    if known.unknown.any() and (failed := prover.failed_cells(known.sectors, leaves)) is not None:
        matching |= known.unknown & prover.hasher.incidence(len(digests)).locate(failed).intact
    return matching


@dataclass(frozen=True)
class Lead:
    """The first wrong byte is yielded by the input `near`, or shortly after it."""

    near: range
    sieve: Sieve


class Clues:
    """For the sectors of the bundle that lie wholly within the chunk."""

    def __init__(self, prover: Prover, known: Knowledge, chunk: StoredChunk) -> None:
        self._prover, self._bundle, self.chunk = prover, known, chunk
        self._sector = size = prover.matrix.parameters.sector_size
        is_last = chunk.place.stop >= prover.layout.size
        first = max(known.sectors.start, -(-chunk.place.start // size))
        stop = known.sectors.stop if is_last else min(known.sectors.stop, chunk.place.stop // size)
        self.known = known.part(range(first, max(first, stop)))
        self._start = chunk.skip + first * size - chunk.place.start
        self._stop = self._start + len(prover.layout.bytes_of(self.known.sectors))

    def _bytes(self, data: bytes) -> Bytes:
        part = data[self._start : self._stop].ljust(self._stop - self._start, b"\0")
        return np.frombuffer(part, np.uint8)

    def _differing(self, data: bytes) -> Mask:
        return ~rows_equal(self._prover.hasher.digests(self._bytes(data)), self.known.digests)

    def contradict(self, data: bytes) -> bool:
        """Whether a known digest shows this decoding to be wrong."""
        is_known = ~self.known.unknown
        return bool(is_known.any() and (self._differing(data) & is_known).any())

    def lead(self, trace: Trace) -> Lead:
        known, size = self.known, self._sector
        starts = np.arange(self._start, self._stop, size)
        stops = np.minimum(starts + size, self._stop)
        differing, is_cut = self._differing(trace.data), stops > len(trace.data)
        wrong = is_cut | np.where(known.unknown, (known.state == CORRUPT) & ~differing, differing)
        if not (doubted := wrong | known.unknown).any():
            stop = trace.inputs[-1]
            return Lead(range(stop, stop), Sieve(trace.data[: self._stop]))
        right, last = int(starts[doubted.argmax()]), int(wrong.argmax()) if wrong.any() else -1
        near = range(trace.input_for(right), trace.input_for(int(stops[last])))
        if known.unknown[last] or not wrong[last]:
            return Lead(near, Sieve(trace.data[:right]))
        digests, sealed = self._prover.hasher.digests, bytes(known.digests[last])

        def is_right(sector: bytes) -> bool:
            return bytes(digests(np.frombuffer(sector, np.uint8))) == sealed

        probe = range(int(starts[last]), int(stops[last]))
        return Lead(near, Sieve(trace.data[:right], probe, is_right, near.stop))

    @cached_property
    def cell_test(self) -> Callable[[bytes], bool] | None:
        """A test of a decoding by one failing cell: one with the fewest unproven sectors outside
        the chunk, which it takes to be intact."""
        prover, bundle, hasher = self._prover, self._bundle, self._prover.hasher
        leaves = _leaves(prover, bundle, ())[0].ravel()
        failed, sealed = prover.failed_cells(bundle.sectors, leaves), prover.sealed_cells(bundle)
        if failed is None or sealed is None:
            return None
        incidence, rows = hasher.incidence(len(bundle.sectors)), bundle.rows(self.known.sectors)
        cells = np.unique(incidence.table[:, rows][:, self.known.unknown])
        if not len(cells := cells[failed[cells]]):
            return None
        outside = bundle.unknown.copy()
        outside[rows] = False
        counts = np.bincount(incidence.table[:, outside].ravel(), minlength=incidence.cells)
        cell = int(cells[counts[cells].argmin()])
        members = incidence.members[incidence.starts[cell] : incidence.starts[cell + 1]]
        width = self._sector if hasher.direct else bundle.digests.shape[1]
        places = (members.astype(np.int64)[:, None] * width + np.arange(width)).ravel()
        places, first = places[places < len(leaves)], rows.start * width
        low, high = np.searchsorted(places, [first, rows.stop * width])
        hashed, own = leaves[places], places[low:high] - first
        is_run = own[-1] - own[0] == len(own) - 1
        picked, wanted = slice(own[0], own[-1] + 1) if is_run else own, bytes(sealed[cell])

        def passes(data: bytes) -> bool:
            hashed[low:high] = hasher.leaves(self._bytes(data)).ravel()[picked]
            return bytes(hasher.pieces(hashed, len(hashed))) == wanted

        return passes
