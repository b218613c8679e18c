"""Restores a matrix's lost table and indexes by recomputing them from the image."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gffs.matrix.file import Matrix
from gffs.matrix.hashing import Hasher
from gffs.matrix.records import RecordMaker
from gffs.parallel import thread_count
from gffs.proof.healers import Copy, Healers, Offer
from gffs.sources.sectors import read_sectors
from gffs.sources.source import Source


@dataclass
class _Overlay(Source):
    """The image with an offer laid over it, and zeros for what neither has."""

    image: Source
    offer: Offer | None
    size: int
    sector: int
    name: str = ""

    def is_hole(self, offset: int, length: int) -> bool:
        return self.offer is None and self.image.is_hole(offset, length)

    def read_into(self, offset: int, out: memoryview) -> None:
        data = np.frombuffer(out, np.uint8)
        read_sectors(self.image, offset, data, self.sector)
        if self.offer:
            theirs = np.empty_like(data)
            present = self.offer.fill(offset // self.sector, theirs, self.sector)
            np.copyto(data, theirs, where=np.repeat(present, self.sector)[: len(data)])


class Restorer:
    """Tries each stripe once, with the image and then with each healer's version of it."""

    def __init__(self, source: Source, matrix: Matrix, healers: Healers) -> None:
        self._source = source
        self._matrix = matrix
        self._healers = healers
        self._tried: set[int] = set()
        self._has_tried_table = False
        self._lock = threading.Lock()

    def _makers(self) -> Iterator[RecordMaker]:
        parameters, healers = self._matrix.parameters, self._healers
        offers: list[Offer | None] = [None, *(h for h in healers.quick if isinstance(h, Copy))]
        if healers.rebuilder:
            offers.append(healers.rebuilder.unverified_offer())
        for offer in offers:
            image = _Overlay(self._source, offer, self._matrix.layout.size, parameters.sector_size)
            yield RecordMaker(image, Hasher(parameters), thread_count(None))

    def _index(self, maker: RecordMaker, stripe: int) -> bytes:
        record = maker.record(stripe, self._matrix.layout.size)
        assert record is not None
        return record.index

    def restore(self, stripe: int) -> None:
        """Recomputes a stripe's index if it is lost, and before that the table if that is."""
        if self._matrix.index(stripe) is not None:
            return
        with self._lock:
            if not self._has_tried_table:
                self._restore_table()
                self._has_tried_table = True
            if stripe in self._tried or self._matrix.table_mender or self._matrix.index(stripe):
                return
            computed: list[bytes] = []
            for maker in self._makers():
                computed = list(dict.fromkeys([*computed, self._index(maker, stripe)]))
                if self._matrix.mend_index(stripe, computed):
                    break
            self._tried.add(stripe)

    def _restore_table(self) -> None:
        if (mender := self._matrix.table_mender) is None:
            return
        computed: dict[int, list[bytes]] = {stripe: [] for stripe in mender.open}
        for maker in self._makers():
            for stripe, indexes in computed.items():
                if (index := self._index(maker, stripe)) not in indexes:
                    indexes.append(index)
                    mender.add_computed(stripe, indexes)
            if (table := mender.table()) is not None:
                self._matrix.adopt_table(table)
                for stripe, indexes in computed.items():
                    if self._matrix.index(stripe) is None:
                        self._matrix.mend_index(stripe, indexes)
                return
