"""Proves the sectors in one record of a disclosure against the sealed cells.

Nothing here guesses at a sector that is not disclosed: its digest goes into a cell as it is stored.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from gffs.buffers import aligned
from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.disclosure.file import Directory, DisclosureHead
from gffs.disclosure.layout import crc_of
from gffs.disclosure.record import FILLS, HEAD, Map, Stored
from gffs.matrix.hashing import Hasher, rows_equal, sha256
from gffs.matrix.layout import cut
from gffs.proof.runs import CORRUPT, INTACT, MISSING, SUSPECT, UNVERIFIABLE, WITHHELD, States
from gffs.sources.sectors import read_sectors, read_zero_filled

_PIECE = 2 << 20
_LONGEST_SEARCHED_SPAN = 4096


@dataclass(frozen=True, eq=False)
class ProvenRecord:
    """Where `state` is intact, `digests` has the sector's digest, proven by the seal."""

    sectors: range
    state: States
    digests: Bytes
    map: Map | None = None
    data_at: int = 0


class RecordProver:
    """Any thread may call anything."""

    def __init__(self, head: DisclosureHead, directory: Directory) -> None:
        self._head, self._directory = head, directory
        self._file, self._layout = head.file, head.layout
        self._hasher = Hasher(head.layout.parameters)
        self._sector = head.layout.parameters.sector_size

    def prove(self, bundle: int) -> ProvenRecord:
        sectors, at = self._layout.bundle(bundle), self._directory.record_at(bundle)
        disclosed = self._directory.disclosed.mask(sectors.start, sectors.stop)
        length, map_crc, crc = HEAD.unpack(self._read(at, HEAD.size))
        packed = self._read(at + HEAD.size, min(length, 2 * len(sectors) + 64))
        map_ = Map.unpack(self._layout, sectors, packed) if zlib.crc32(packed) == map_crc else None
        proof = HEAD.size + len(packed) + (map_.cells_bytes + map_.digests_bytes if map_ else 0)
        if map_ is None or proof > self._directory.room_at(at) or self._is_hopeless(bundle, map_):
            is_cut = at + proof > self._file.size
            state = np.where(disclosed, MISSING if is_cut else UNVERIFIABLE, WITHHELD)
            return ProvenRecord(sectors, state.astype(np.uint8), self._hasher.table(0))
        at += HEAD.size + len(packed)
        cells = self._read(at, map_.cells_bytes)
        stand_ins = self._read(at + len(cells), map_.digests_bytes)
        data_at = at + len(cells) + len(stand_ins)
        width = self._layout.parameters.hash_size
        sums = self._read(data_at + map_.data_bytes(len(sectors)), len(map_.summed_spans) * width)
        if crc_of([cells, stand_ins, sums]) != crc or length != len(packed):
            self._head.note(f"its proof of sectors {sectors.start:,} to {sectors[-1]:,} is damaged")
        state, digests = self._judge(map_, data_at, disclosed, cells, stand_ins, sums)
        state[~map_.has_content] = MISSING
        state[~disclosed] = WITHHELD
        return ProvenRecord(sectors, state, digests, map_, data_at)

    def _is_hopeless(self, bundle: int, map_: Map) -> bool:
        """A few bytes can claim a whole bundle, so nothing is hashed that could not match."""
        sealed_digest = self._directory.bundle_digest(bundle)
        if map_.is_all_zeros and self._layout.is_whole(bundle):
            return sealed_digest != self._hasher.zero_bundle_digest
        return sealed_digest is None

    def _read(self, at: int, length: int) -> bytes:
        return read_zero_filled(self._file, at, length).ljust(length, b"\0")

    def _judge(
        self, map_: Map, data_at: int, disclosed: Mask, cells: bytes, stand_ins: bytes, sums: bytes
    ) -> tuple[States, Bytes]:
        hasher, sectors = self._hasher, map_.sectors
        bundle = sectors.start // self._layout.parameters.bundle_sectors
        sealed_digest = self._directory.bundle_digest(bundle)
        is_zeros = map_.is_all_zeros and self._layout.is_whole(bundle)
        if is_zeros and sealed_digest == hasher.zero_bundle_digest:
            return np.zeros(len(sectors), np.uint8), hasher.zero_digests
        digests, faults = hasher.table(len(sectors)), np.zeros(len(sectors), np.uint8)
        leaves = digests
        for piece in [sectors] if hasher.direct else cut(sectors, _PIECE // self._sector):
            rows = slice(piece.start - sectors.start, piece.stop - sectors.start)
            data = aligned(len(self._layout.bytes_of(piece)))
            faults[rows] = self._fill(map_, data_at, piece, data)
            hasher.digests(data, digests[rows])
            leaves = data if hasher.direct else digests
        width = digests.shape[1]
        digests[map_.stored == Stored.DIGEST] = np.frombuffer(stand_ins, np.uint8).reshape(
            -1, width
        )
        if sha256(cells) != sealed_digest:  # with all its sectors, they can be computed
            cells = hasher.cells(leaves).tobytes()
        if sha256(cells) != sealed_digest:
            return np.where(faults, faults, UNVERIFIABLE).astype(np.uint8), digests
        sealed = np.frombuffer(cells, np.uint8).reshape(-1, width)
        state = self._verdicts(map_, leaves, disclosed, sealed, sums)
        return np.where(faults, faults, state).astype(np.uint8), digests

    def _verdicts(
        self, map_: Map, leaves: Bytes, disclosed: Mask, sealed: Bytes, sums: bytes
    ) -> States:
        hasher, count = self._hasher, len(map_.sectors)
        if span := self._layout.parameters.code.span:
            spans = hasher.spans(leaves)
            matching = rows_equal(spans, sealed[hasher.span_cells[: len(spans)]])
            if np.repeat(matching, span)[:count][disclosed].all():
                return np.zeros(count, np.uint8)
        diagnosis = hasher.incidence(count).locate(~rows_equal(hasher.cells(leaves), sealed))
        state = np.where(diagnosis.intact, INTACT, SUSPECT).astype(np.uint8)
        state[diagnosis.corrupt] = CORRUPT
        width = sealed.shape[1]
        for number, span in enumerate(map_.summed_spans.tolist()):
            if (state[map_.data_rows(span)] == SUSPECT).any():
                total = np.frombuffer(sums, np.uint8, width, number * width)
                self._search_span(map_, span, leaves, total, sealed[hasher.span_cells[span]], state)
        return state

    def _search_span(
        self, map_: Map, span: int, digests: Bytes, total: Bytes, cell: Bytes, state: States
    ) -> None:
        """If one sector with data has changed, the sum gives its digest and the cell its place."""
        length, rows = self._layout.parameters.code.span or 0, map_.data_rows(span)
        error = np.bitwise_xor.reduce(digests[rows]) ^ total
        first = span * length
        trial = digests[first : first + length].copy()
        for row in rows.tolist() if error.any() and length <= _LONGEST_SEARCHED_SPAN else ():
            trial[row - first] ^= error
            if self._hasher.spans(trial).tobytes() == cell.tobytes():
                state[first : first + length], state[row] = INTACT, CORRUPT
                return
            trial[row - first] ^= error

    def _fill(self, map_: Map, data_at: int, sectors: range, out: Bytes) -> States:
        """Puts what the record holds of these sectors into `out`. Returns the faults of reading."""
        first, stop = sectors.start - map_.sectors.start, sectors.stop - map_.sectors.start
        start, has_data = map_.data_bytes(first), map_.has_data[first:stop]
        data = out if has_data.all() else aligned(map_.data_bytes(stop) - start)
        failed = (
            read_sectors(self._file, data_at + start, data, self._sector) if len(data) else None
        )
        if data is not out:
            fills = np.where(map_.stored[first:stop] == Stored.ONES, FILLS[Stored.ONES], 0)
            whole = len(out) // self._sector
            rows = out[: whole * self._sector].reshape(whole, self._sector)
            taken = int(np.count_nonzero(has_data[:whole])) * self._sector
            rows[:] = fills[:whole, None].astype(np.uint8)
            rows[has_data[:whole]] = data[:taken].reshape(-1, self._sector)
            out[whole * self._sector :] = data[taken:] if len(data) > taken else fills[-1]
        faults = np.zeros(len(sectors), np.uint8)
        faults[has_data] = 0 if failed is None else failed
        return faults

    def fetch(self, record: ProvenRecord, sectors: range, out: Bytes) -> States:
        """Reads sectors of a record and judges those very bytes. Only intact ones may be used."""
        rows = slice(sectors.start - record.sectors.start, sectors.stop - record.sectors.start)
        state = record.state[rows].copy()
        if record.map is not None and not state.all():
            faults = self._fill(record.map, record.data_at, sectors, out)
            is_same = rows_equal(self._hasher.digests(out), record.digests[rows])
            now = np.where(faults, faults, np.where(is_same, INTACT, CORRUPT))
            state = np.where(state, state, now).astype(np.uint8)
        return state
