"""Offers the compressed chunks of a container as they decode with one bit flipped back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.heal.searches.chunks.clues import Clues, Decoded, lay_over, provable, sectors_of
from gffs.heal.searches.chunks.search import Flip, FlipSearch
from gffs.proof.explanations import IN_CONTAINER, Cause
from gffs.proof.healers import Healer, Offer
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover
from gffs.proof.runs import CORRUPT, is_quarantined
from gffs.sources.compression import StoredChunk
from gffs.sources.sectors import read_sectors
from gffs.sources.source import ReadError, Source

_SMALLEST_CHUNK = 8 << 10  # the stride through bytes that are in no compressed chunk
_SHORT = 256  # a stored chunk whose every bit is soon tried
_MOST_IN_VAIN = 1 << 16


@dataclass(frozen=True)
class _Mended:
    """Chunks are offered together, since a cell may hold sectors of several."""

    source: Source
    chunks: Sequence[Decoded]
    cause: Cause

    def fill(self, first: int, out: Bytes, sector_size: int) -> Mask:
        present, offset = np.zeros(-(-len(out) // sector_size), bool), first * sector_size
        if any((c.place.start | c.place.stop) % sector_size for c, _ in self.chunks):
            read_sectors(self.source, offset, out, sector_size)
        for chunk, data in self.chunks:
            sectors = sectors_of(chunk, sector_size)
            present[max(0, sectors.start - first) : max(0, sectors.stop - first)] = True
            lay_over(out, offset, chunk, data)
        return present


class ChunkFlips(Healer):
    """With the digest of the first wrong sector a search is quick, and without it takes seconds.

    So the thorough search waits until digest parity and the other healers have had their turn.
    """

    def __init__(self, prover: Prover) -> None:
        self._prover = prover
        self._parameters = prover.matrix.parameters
        self._search = FlipSearch(prover.layout.size)
        self._found: dict[tuple[str, int, int], Flip] = {}
        self._in_vain: set[int] = set()
        self._waiting: set[int] = set()
        self._due: set[int] = set()
        """The bundles, by their first sector, whose thorough search waits, and may go ahead."""
        self._has_found_across = False

    def prepare(self, is_foreign: bool) -> bool:
        waiting = set() if is_foreign else self._waiting - self._due
        self._due |= waiting
        has_found, self._has_found_across = self._has_found_across, False
        return bool(waiting) or has_found

    def insist(self, known: Knowledge) -> bool:
        if is_waiting := known.sectors.start in self._waiting:
            self._due.add(known.sectors.start)
        return is_waiting

    def offers(self, known: Knowledge) -> Iterator[Offer]:
        if self._prover.source.flaws is None or self._prover.sealed_cells(known) is None:
            return
        is_due = known.sectors.start in self._due or not self._parameters.digest_parity
        chunks = list(self._chunks(known))
        mended: list[tuple[StoredChunk, Flip]] = []
        for is_thorough in (False, True) if is_due else (False,):
            for chunk in chunks:
                mended = [each for each in mended if self._is_open(known, each[0])]
                if not self._is_open(known, chunk) or any(chunk is each for each, _ in mended):
                    continue
                if flip := self._flip(known, Clues(self._prover, known, chunk), is_thorough):
                    mended.append((chunk, flip))
                    yield from self._offer(known, mended, is_due)
            chunks.sort(key=StoredChunk.decodes)  # one that does may be an intact suspect
        if any(self._is_open(known, chunk) for chunk in chunks):
            self._waiting.add(known.sectors.start)

    def _rows(self, known: Knowledge, chunk: StoredChunk) -> slice:
        rows = known.rows(sectors_of(chunk, self._parameters.sector_size))
        return slice(max(0, rows.start), rows.stop)

    def _is_open(self, known: Knowledge, chunk: StoredChunk) -> bool:
        return bool(is_quarantined(known.state[self._rows(known, chunk)]).any())

    def _chunks(self, known: Knowledge) -> Iterator[StoredChunk]:
        """Those with quarantined sectors, unless their own checksum shows that no bit flipped."""
        offset, size = 0, self._parameters.sector_size
        for row in np.flatnonzero(is_quarantined(known.state)).tolist():
            sector = self._prover.layout.bytes_of(known.sectors[row : row + 1])
            while (offset := max(offset, sector.start)) < sector.stop:
                if len(self._in_vain) >= _MOST_IN_VAIN:
                    return
                try:
                    chunk = self._prover.source.stored_chunk(offset)
                except ReadError:
                    chunk = None
                if chunk is None:
                    stride = max(size, _SMALLEST_CHUNK)
                    offset += stride - offset % stride
                    continue
                offset = max(offset + 1, chunk.place.stop)
                chunk = chunk.moved(0, range(self._prover.layout.size))
                if (key := hash(chunk.stored)) not in self._in_vain:
                    if chunk.decodes(with_checksum=True):
                        self._in_vain.add(key)
                    else:
                        yield chunk

    def _flip(self, known: Knowledge, clues: Clues, is_thorough: bool) -> Flip | None:
        chunk, own = clues.chunk, clues.known
        name = chunk.file, chunk.position, hash(chunk.stored)
        if (flip := self._found.get(name)) and not clues.contradict(flip.variant.data):
            return flip
        key = hash((name, own.sectors, own.unknown.tobytes(), own.state.tobytes(), is_thorough))
        if key in self._in_vain or not own.sectors:
            return None
        is_worth_a_try = len(chunk.stored) <= _SHORT or (own.state == CORRUPT).any()
        if not (is_thorough or is_worth_a_try) and chunk.decodes():
            return None
        if flip := self._search.find(clues, is_thorough):
            self._found[name] = flip
            self._has_found_across |= len(own.sectors) * self._parameters.sector_size < chunk.size
        else:
            self._in_vain.add(key)
        return flip

    def _offer(
        self, known: Knowledge, mended: list[tuple[StoredChunk, Flip]], is_due: bool
    ) -> Iterator[Offer]:
        """A chunk that cannot be proven whole waits for its digests, so that its flip is named."""
        decoded = [(chunk, flip.variant.data) for chunk, flip in mended]
        proven, causes = provable(self._prover, known, decoded), []
        is_ready = is_due
        for chunk, flip in mended:
            details: dict[str, str | int] = {"segment": chunk.file}
            is_whole = bool(proven[self._rows(known, chunk)].all())
            is_ready |= is_whole
            if is_whole and flip.is_unique and self._is_rest_proven(known, chunk, flip):
                byte, bit, _ = flip.variant
                details |= {"segment_byte": chunk.position + byte, "bit": bit}
            sectors = sectors_of(chunk, self._parameters.sector_size)
            causes.append((sectors, Cause(IN_CONTAINER, details)))
        if is_ready:
            yield _Mended(self._prover.source, decoded, Cause(IN_CONTAINER, chunks=causes))

    def _is_rest_proven(self, known: Knowledge, chunk: StoredChunk, flip: Flip) -> bool:
        """Whether the matrix also proves what the chunk has outside this bundle."""
        prover, data = self._prover, flip.variant.data
        if chunk.skip or any(data[len(chunk.place) :]):
            return False
        for bundle in prover.layout.bundles_of(sectors_of(chunk, self._parameters.sector_size)):
            if prover.layout.bundle(bundle) != known.sectors:
                other = prover.prove(bundle)
                if not provable(prover, other, [(chunk, data)])[self._rows(other, chunk)].all():
                    return False
        return True
