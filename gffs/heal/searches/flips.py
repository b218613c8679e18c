"""A flipped bit or one changed byte: every such variant of a sector is hashed."""

import threading
from collections.abc import Iterator

import numpy as np

from gffs.codes.shiftxor import Bytes
from gffs.matrix.hashing import rows_equal
from gffs.proof.healers import Healer, Offer, Patch
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover
from gffs.proof.runs import CORRUPT

_BITS = np.array([1 << bit for bit in range(8)], np.uint8)
_BYTES = np.setdiff1d(np.arange(1, 256, dtype=np.uint8), _BITS)
_BATCH_BYTES = 1 << 19
_LEAST_BUDGET = 1 << 30
_LARGEST_SEARCH = 5 << 30  # the bytes of a 4,096-byte sector
_SHORT_RUN = 3


class Flips(Healer):
    """Bits and bytes each have a budget of hashing, which only a search in vain is charged to.

    Rot hits single sectors. A longer run was most likely overwritten, so it is followed only while
    its sectors heal, and only while half of the budget is left.
    """

    def __init__(self, prover: Prover) -> None:
        self._prover = prover
        self._parameters = parameters = prover.matrix.parameters
        two_searches = min(2 * 255 * parameters.sector_size**2, 2 * _LARGEST_SEARCH)
        self._budget = max(_LEAST_BUDGET + prover.layout.size // 8, two_searches)
        self._spent = [0, 0]
        self._searched: set[tuple[int, int, int]] = set()
        self._lock = threading.Lock()

    def offers(self, known: Knowledge) -> Iterator[Offer]:
        by_cell = not (self._parameters.digest_parity or self._prover.hasher.direct)
        for kind in range(2):
            rows = np.flatnonzero((known.state == CORRUPT) & (by_cell | ~known.unknown))
            found: dict[int, Bytes] = {}
            for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
                allowed = self._budget if len(run) <= _SHORT_RUN else self._budget // 2
                for row in run.tolist():
                    if (sealed := self._search(known, row, kind, allowed)) is not None:
                        found[known.sectors.start + row] = sealed
                    elif len(run) > _SHORT_RUN:
                        break
            if found:
                size = self._parameters.sector_size
                padded = [np.pad(each, (0, size - len(each))) for each in found.values()]
                yield Patch(np.array(list(found)), np.array(padded))

    def _search(self, known: Knowledge, row: int, kind: int, allowed: int) -> Bytes | None:
        masks, prover = (_BITS, _BYTES)[kind], self._prover
        sector = range(known.sectors.start + row, known.sectors.start + row + 1)
        size = len(prover.layout.bytes_of(sector))
        cell = self._cell(known, row) if known.unknown[row] else None
        cost = len(masks) * size * (size + (cell[0].nbytes if cell else 0))
        is_hopeless = cost > _LARGEST_SEARCH or (known.unknown[row] and cell is None)
        if is_hopeless or self._spent[kind] + cost > max(allowed, cost):
            return None
        data = prover.buffer(sector)
        if prover.read(sector, data) is not None:
            return None
        with self._lock:
            if (key := (sector.start, kind, hash(data.tobytes()))) in self._searched:
                return None
            self._searched.add(key)
        for variants in _variants(data, masks):
            digests = prover.hasher.pieces(variants, size)
            wanted = known.digests[row]
            if cell:
                members, place, wanted = cell
                leaves = np.tile(members, (len(digests), 1, 1))
                leaves[:, place] = digests
                digests = prover.hasher.pieces(leaves, members.nbytes)
            if len(right := np.flatnonzero(rows_equal(digests, wanted))):
                self._searched.discard(key)
                sealed: Bytes = variants[right[0]].copy()
                return sealed
        self._spent[kind] += cost
        return None

    def _cell(self, known: Knowledge, row: int) -> tuple[Bytes, int, Bytes] | None:
        """One in which this is the only unproven sector: its digests, the place, and its value."""
        incidence = self._prover.hasher.incidence(len(known.sectors))
        stored = self._prover.sealed_cells(known)
        for cell in incidence.table[:, row].tolist() if stored is not None else ():
            members = incidence.members[incidence.starts[cell] : incidence.starts[cell + 1]]
            if stored is not None and np.count_nonzero(known.unknown[members]) == 1:
                return known.digests[members], int(np.searchsorted(members, row)), stored[cell]
        return None


def _variants(data: Bytes, masks: Bytes) -> Iterator[Bytes]:
    """In batches, a row for each byte of `data` with each mask. A batch lasts until the next."""
    step = min(len(data), max(1, _BATCH_BYTES // (len(masks) * len(data))))
    batch = np.tile(data, (step, len(masks), 1))
    for first in range(0, len(data), step):
        rows = np.arange(min(step, len(data) - first))
        batch[rows, :, rows + first] ^= masks
        yield batch[: len(rows)].reshape(-1, len(data))
        batch[rows, :, rows + first] ^= masks
