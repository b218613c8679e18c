"""The proven bytes of the image, with zeros for all others. The parser gets nothing else."""

import errno
import os
from collections.abc import Callable

from gffs.intervals import Interval, Intervals
from gffs.lru import Lru
from gffs.parallel import thread_count
from gffs.volumes.affected.protocol import Request

_BLOCK = 128 << 10
_CACHE_BYTES = 64 << 20

Fill = Callable[[int, memoryview], list[Interval]]
"""Fills a zeroed buffer from an offset, and returns the bytes that it could not prove."""


class ProvenDisk:
    """The image as the parser reads it, through a verified view or a live mount."""

    def __init__(self, request: Request) -> None:
        self.size = request.size
        self.damaged = Intervals.of(request.quarantined)
        self.unacquired = Intervals.of(request.unacquired)
        self.quarantined = self.damaged | self.unacquired
        """To a parser, filler is as lost as damage."""
        self.healed = Intervals.of(request.healed)
        self.newly_unproven: list[Interval] = []
        """Bytes that were zeroed though the report does not have them in quarantine."""
        self._block = -(-_BLOCK // request.sector_size) * request.sector_size
        self._blocks: Lru[bytearray] = Lru(_CACHE_BYTES)
        self._sound = ~self.quarantined
        self._sector = request.sector_size
        self._fill = self._mount(request.image) if request.matrix is None else self._view(request)

    def read(self, offset: int, length: int) -> bytes:
        """Short only at the end of the image."""
        stop, block = min(offset + length, self.size), self._block
        return b"".join(
            memoryview(self._load(at))[max(offset - at, 0) : stop - at]
            for at in range(offset // block * block, stop, block)
        )

    def _load(self, start: int) -> bytearray:
        data = self._blocks.get(start)
        if data is None:
            data = bytearray(min(self._block, self.size - start))
            if self._sound.touches(start, start + len(data)):
                for interval in self._fill(start, memoryview(data)):
                    self.newly_unproven += self._sound.within(*interval)
                # What the report calls lost stays lost, even if a second try would read it.
                for first, stop in self.quarantined.within(start, start + len(data)):
                    data[first - start : stop - start] = bytes(stop - first)
            self._blocks.put(start, data, len(data))
        return data

    def _view(self, request: Request) -> Fill:
        from gffs.custody.trust import Trust
        from gffs.proof.evidence import Evidence
        from gffs.view.view import View

        view = View(
            Evidence.open(request.image, request.matrix, Trust(seal=request.seal), request.inside),
            thread_count(None),
        )

        def fill(offset: int, out: memoryview) -> list[Interval]:
            quarantined, _ = view.read_into(offset, out) or ([], [])
            size = self._sector
            return [(run.first * size, (run.first + run.count) * size) for run in quarantined]

        return fill

    def _mount(self, path: str) -> Fill:
        """Never asks for a sector in quarantine: the mount would log it as a refused read."""
        descriptor = os.open(path, os.O_RDONLY)

        def narrow(offset: int, out: memoryview) -> list[Interval]:
            try:
                if os.preadv(descriptor, [out], offset) != len(out):
                    raise OSError(f"{path} is shorter than the report says")
                return []
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
            if len(out) <= self._sector:
                out[:] = bytes(len(out))
                return [(offset, offset + len(out))]
            half = max(len(out) // self._sector // 2, 1) * self._sector
            return narrow(offset, out[:half]) + narrow(offset + half, out[half:])

        def fill(offset: int, out: memoryview) -> list[Interval]:
            wanted = self._sound.within(offset, offset + len(out))
            return [lost for a, b in wanted for lost in narrow(a, out[a - offset : b - offset])]

        return fill
