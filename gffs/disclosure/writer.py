"""Writes a disclosure of given sectors."""

import zlib
from collections.abc import Generator, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from gffs.custody.trust import read_signatures, read_stamp
from gffs.disclosure.layout import Contents, Part, bundles_of, stripes_of
from gffs.disclosure.packing import MetDamage, PackedRecord, RecordPacker
from gffs.disclosure.same_content import TwinSearch
from gffs.errors import DamageError
from gffs.intervals import Interval, Intervals
from gffs.matrix import frame
from gffs.matrix.sections import unacquired
from gffs.outputs import Output
from gffs.parallel import Progress, in_order
from gffs.view.view import View

_BUFFERS_BYTES = 64 << 20


@dataclass(frozen=True)
class Written:
    """All in sectors."""

    disclosed: Intervals
    """What the file lists, the `lost` ones too."""
    twins: Intervals
    """Chosen, but left out because a withheld sector has the same content."""
    lost: Intervals
    """Chosen, but in quarantine, or not provable without a sector that is."""
    healed: Intervals
    withheld_unknown: Intervals
    """Withheld and in quarantine, so that sectors with their sealed content cannot be found."""


def write_disclosure(
    view: View, chosen: Intervals, withheld: Intervals, out: Output, jobs: int, progress: Progress
) -> Written:
    """The caller commits `out`. The whole image is read only if damage is met."""
    chosen = chosen.cut(0, view.layout.sectors) - withheld
    twins = TwinSearch(view, jobs, progress).find(chosen, withheld)
    disclosed = chosen - twins.sectors
    if view.evidence.matrix.table is None:
        view.scan_once(progress)
    offsets = np.zeros(bundles_of(view.layout, disclosed).total, "<u8")
    parts = _Parts(view, disclosed)
    lengths = [sum(map(len, parts.pieces(part, offsets))) for part in Part]
    out.skip(records_at := frame.SIZE + sum(lengths))
    lost, healed = list[Interval](), list[Interval]()
    packer = RecordPacker(view, disclosed, twins.unread)
    with closing(_records(view, packer, disclosed, jobs, progress)) as records:
        for number, record in enumerate(records):
            offsets[number] = out.size - records_at
            for piece in record.parts:
                out.write(piece)
            lost += record.lost
            healed += record.healed
    records_bytes, crcs, at = out.size - records_at, [], frame.SIZE
    for part in Part:  # only now: reading the image may have given back a lost index
        crc = 0
        for piece in parts.pieces(part, offsets):
            out.write(piece)
            out.overwrite(at, piece)
            at, crc = at + len(piece), zlib.crc32(piece, crc)
        crcs.append(crc)
    out.write(header := Contents(records_bytes, lengths, crcs).pack())
    out.overwrite(0, header)
    return Written(
        disclosed, twins.sectors, Intervals.of(lost), Intervals.of(healed), twins.unknown
    )


def _records(
    view: View, packer: RecordPacker, disclosed: Intervals, jobs: int, progress: Progress
) -> Generator[PackedRecord, None, None]:
    parameters, bundles = view.layout.parameters, bundles_of(view.layout, disclosed)
    size, done = parameters.bundle_sectors * parameters.sector_size, 0
    window = max(1, min(2 * jobs, _BUFFERS_BYTES // size))
    while True:
        pack = partial(packer.pack, has_scanned=view.has_scanned)
        rest = islice(bundles.numbers(), done, None)
        with (
            suppress(MetDamage),
            closing(in_order(pack, rest, min(jobs, window), window)) as packed,
        ):
            for record in packed:
                yield record
                done += 1
                progress(done * size, bundles.total * size)
            return
        view.scan_once(progress)


class _Parts:
    def __init__(self, view: View, disclosed: Intervals) -> None:
        self._matrix = matrix = view.evidence.matrix
        self._stripes = stripes_of(view.layout, disclosed)
        if matrix.table is None:
            raise DamageError(
                f"{matrix.file.name}: its table of stripes is lost, so no sector can be held "
                "against the seal; use another copy of the matrix"
            )
        location, filler = view.evidence.matrix_location, matrix.unacquired
        self._fixed = {
            Part.MATRIX_HEADER: matrix.header.packed,
            Part.RUNS: unacquired.packed_runs(disclosed),
            Part.TABLE: matrix.table,
            Part.NOTES: matrix.packed_notes or b"",
            Part.UNACQUIRED: unacquired.packed_runs(filler) if filler else b"",
            Part.SIGNATURES: read_signatures(location),
            Part.TIME_STAMP: read_stamp(location),
        }

    def pieces(self, part: Part, offsets: NDArray[np.uint64]) -> Iterable[bytes]:
        if part is Part.INDEXES:
            return map(self._index, self._stripes.numbers())
        return [offsets.tobytes() if part is Part.OFFSETS else self._fixed[part]]

    def _index(self, stripe: int) -> bytes:
        return self._matrix.index(stripe) or bytes(self._matrix.layout.record(stripe).index_bytes)
