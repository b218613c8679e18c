"""Writes a parity file for an image, band by band, proving the image as it reads."""

import threading
from bisect import bisect_right
from contextlib import closing

from gffs import outputs
from gffs.errors import InputError
from gffs.heal import lanes
from gffs.heal.parity_file import LanedHeader
from gffs.parallel import Progress
from gffs.proof.image.evidence import Evidence
from gffs.sources.locations import base_name
from gffs.view.view import Piece, View


class _Band:
    """The packets of one band in the making. Any thread may add any piece."""

    def __init__(self, header: LanedHeader, band: int) -> None:
        self._header = header
        self._shape = header.shape(band)
        self._places, self.parts = zip(*header.parts(band), strict=True)
        self._locks = [threading.Lock() for _ in range(header.packets)]
        self.parity = header.blank(band)

    def add(self, piece: Piece) -> None:
        if piece.data[-64:].any() or piece.data.max():  # zeros add nothing
            part = bisect_right(self.parts, piece.first, key=lambda each: each.start) - 1
            skip = (piece.first - self.parts[part].start) * self._header.sector_symbols
            rows = self._header.rows(piece.data)
            for packet, lock in enumerate(self._locks):
                with lock:
                    self._shape.encode(self.parity, self._places[part] + skip, rows, [packet])


def protect(
    evidence: Evidence, target: str, percent: float, force: bool, jobs: int, progress: Progress
) -> LanedHeader:
    if not 0.1 <= percent <= 100:
        raise InputError(f"a redundancy of {percent:g}% is not possible; use 0.1 to 100")
    matrix, refusal, done = evidence.matrix, "it is not protected", 0
    header = lanes.plan(matrix.layout, matrix.seal, base_name(evidence.source.name), percent)
    with (
        outputs.create(target, evidence.files, force, header.file_size) as out,
        View(evidence, jobs) as view,
    ):
        view.require_intact(refusal)
        out.write(header.pack())
        for number in range(header.bands):
            band = _Band(header, number)
            stream = view.stream(parts=band.parts, work=band.add)
            with closing(view.intact(refusal, stream)) as read:
                for piece in read:
                    progress(done := done + len(piece.data), view.size)
            for fragments in header.record(number, band.parity):
                out.write(fragments)
            del band
        out.write(header.pack())
        matrix.check()
        out.commit()
    return header
