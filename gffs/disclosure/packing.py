"""Makes the record of one bundle, from the proven bytes of an image and its sealed cells."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gffs.buffers import aligned
from gffs.codes.code import Incidence, Mask
from gffs.codes.shiftxor import Bytes
from gffs.disclosure.layout import crc_of
from gffs.disclosure.record import FILLS, HEAD, Map, Stored
from gffs.errors import InputError
from gffs.intervals import Intervals
from gffs.matrix.hashing import Hasher
from gffs.proof.runs import is_quarantined
from gffs.text import size_text
from gffs.view.pieces import pieces
from gffs.view.view import View


@dataclass(frozen=True)
class PackedRecord:
    parts: Sequence[bytes | memoryview]
    lost: Intervals
    """The disclosed sectors that it does not hold, because they cannot be proven."""
    healed: Intervals


class MetDamage(Exception):
    """A scan of the whole image may clear or heal more, and has not been made."""


@dataclass(frozen=True, eq=False)
class _Bundle:
    """What has been read of it. A short last sector is padded in `data`."""

    sectors: range
    data: Bytes
    is_proven: Mask
    is_healed: Mask


class RecordPacker:
    """Any thread may pack. The `barred` sectors count as lost, whatever a read now gives."""

    def __init__(self, view: View, disclosed: Intervals, barred: Intervals) -> None:
        self._view, self._disclosed, self._barred = view, disclosed, barred
        self._layout, self._matrix = view.layout, view.evidence.matrix
        self._hasher = Hasher(view.layout.parameters)
        self._sector = view.layout.parameters.sector_size

    def pack(self, bundle: int, has_scanned: bool) -> PackedRecord:
        sectors = self._layout.bundle(bundle)
        wanted = self._disclosed.mask(sectors.start, sectors.stop)
        is_barred = self._barred.mask(sectors.start, sectors.stop)
        if wanted.all() and not is_barred.any() and self._view.is_unchanged_hole(sectors):
            stored = np.full(len(sectors), Stored.ZEROS, np.uint8)
            return PackedRecord(
                _parts(Map(self._layout, sectors, stored)), Intervals(), Intervals()
            )
        incidence = self._hasher.incidence(len(sectors))
        needed = _cell_mates(incidence, wanted)
        read = self._read(sectors, needed)
        if is_damaged := not read.is_proven[needed].all():
            if not has_scanned:
                raise MetDamage
            read = self._read(sectors, np.ones(len(sectors), bool))
        stored = self._kinds(read)
        given = wanted & read.is_proven & ~is_barred
        digests = self._hasher.table(len(sectors))
        if not given.all():
            has_leaf = self._leaves(read, stored, given, digests, is_damaged)
            members, covered = _proof(incidence, given, has_leaf)
            if (given & ~covered).any() and not (is_damaged or is_barred.any()):
                raise self._not_whole_cells(sectors, given & ~covered)
            given &= covered
            stands_in = ~given & ((stored == Stored.DATA) | wanted | ~read.is_proven)
            stored[stands_in] = Stored.NOTHING if self._hasher.direct else Stored.DIGEST
            stored[~members] = Stored.NOTHING
        if (cells := self._matrix.cells(bundle)) is None:
            stored[:], given[:] = Stored.NOTHING, False
        map_ = Map(self._layout, sectors, stored)
        data = read.data if map_.has_data.all() else read.data[map_.has_data]
        lost, healed = (
            Intervals.where(each).scaled(1, sectors.start)
            for each in (wanted & ~given, given & read.is_healed)
        )
        return PackedRecord(_parts(map_, cells, digests, data), lost, healed)

    def _read(self, sectors: range, needed: Mask) -> _Bundle:
        parameters, data = self._layout.parameters, aligned(len(sectors) * self._sector)
        is_proven, is_healed = np.zeros((2, len(sectors)), bool)
        block = parameters.block_sectors
        for start, stop in Intervals.where(needed).units(block).scaled(block).cut(0, len(sectors)):
            for piece in pieces(parameters, sectors[start:stop], bulk=True):
                rows = slice(piece.start - sectors.start, piece.stop - sectors.start)
                _, state = self._view.read_piece(piece, data[rows.start * self._sector :])
                is_proven[rows] = True if state is None else ~is_quarantined(state)
                is_healed[rows] = False if state is None else is_proven[rows] & (state != 0)
        return _Bundle(sectors, data.reshape(-1, self._sector), is_proven, is_healed)

    def _kinds(self, read: _Bundle) -> Bytes:
        """Data or blank, for each sector. A short last one counts as data."""
        words = read.data.view(np.uint64)
        stored = np.full(len(words), Stored.DATA, np.uint8)
        for kind, fill in FILLS.items():
            word = np.uint64(fill * 0x0101010101010101)
            rows = np.flatnonzero((words[:, 0] == word) & (words[:, -1] == word) & read.is_proven)
            candidates = words if len(rows) == len(words) else words[rows]
            if len(rows) and not candidates.min() == word == candidates.max():
                rows = rows[(candidates == word).all(axis=1)]
            stored[rows] = kind
        if len(self._layout.bytes_of(read.sectors)) % self._sector:
            stored[-1] = Stored.DATA
        return stored

    def _leaves(
        self, read: _Bundle, stored: Bytes, given: Mask, digests: Bytes, is_damaged: bool
    ) -> Mask:
        """Fills `digests`. Returns the sectors for which the recipient can have a leaf."""
        if self._hasher.direct:  # that a neighbour is blank is no more than a guess would show
            is_disclosed = self._disclosed.mask(read.sectors.start, read.sectors.stop)
            is_blank: Mask = read.is_proven & (stored != Stored.DATA)
            return given | (is_blank & ~is_disclosed)
        data = read.data.ravel()[: len(self._layout.bytes_of(read.sectors))]
        for start, stop in Intervals.where(read.is_proven):
            self._hasher.digests(
                data[start * self._sector : stop * self._sector], digests[start:stop]
            )
        if not is_damaged:
            return read.is_proven
        known = self._view.sealed_digests(read.sectors)
        recovered = ~read.is_proven & ~known.unknown
        digests[recovered] = known.digests[recovered]
        return read.is_proven | recovered

    def _not_whole_cells(self, sectors: range, uncovered: Mask) -> InputError:
        span = self._layout.parameters.code.span
        size = f" of {size_text(span * self._sector)}" if span else ""
        return InputError(
            f"{self._matrix.file.name}: a matrix in direct mode can disclose only whole "
            f"cells{size}, and sector {sectors[int(uncovered.argmax())]:,} shares its cell with "
            "sectors that are not to be disclosed; disclose --all with no --withhold, or seal "
            "the image again with --mode rehash, which gives another seal"
        )


def _cell_mates(incidence: Incidence, wanted: Mask) -> Mask:
    """All sectors of the first cell of each wanted one."""
    if wanted.all():
        return wanted
    cells = np.zeros(incidence.cells, bool)
    cells[incidence.table[0][wanted]] = True
    return _members(incidence, cells)


def _members(incidence: Incidence, cells: Mask) -> Mask:
    return np.asarray(cells[incidence.table].any(axis=0))


def _proof(incidence: Incidence, given: Mask, has_leaf: Mask) -> tuple[Mask, Mask]:
    """Picks cells with all their leaves, the first column's where it can, so that few digests are
    given away. Returns their members, and the given sectors that they prove."""
    is_whole = ~incidence.failing(np.flatnonzero(~has_leaf))
    picked, covered = np.zeros(incidence.cells, bool), np.zeros_like(given)
    for column in incidence.table:
        gained = given & ~covered & is_whole[column]
        picked[column[gained]] = True
        covered |= gained
    return _members(incidence, picked), covered


def _parts(
    map_: Map, cells: Bytes | None = None, digests: Bytes | None = None, data: Bytes | None = None
) -> list[bytes | memoryview]:
    packed, proof = map_.pack(), [b"", b"", b""]
    if digests is not None and not map_.is_all_zeros:
        stand_ins = digests[map_.stored == Stored.DIGEST].tobytes()
        proof = [
            bytes(map_.cells_bytes) if cells is None else cells.tobytes(),
            stand_ins,
            map_.sums(digests),
        ]
    content = b"" if data is None else data.ravel()[: map_.data_bytes(len(map_.sectors))].data
    head = HEAD.pack(len(packed), zlib.crc32(packed), crc_of(proof))
    return [b"".join([head, packed, *proof[:2]]), content, proof[2]]
