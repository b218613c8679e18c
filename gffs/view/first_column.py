"""The second step of a read: the cells of the first column, which are whole spans of sectors."""

from functools import lru_cache

import numpy as np

from gffs import kernels
from gffs.codes.shiftxor import Bytes
from gffs.intervals import Intervals
from gffs.proof.findings import Findings
from gffs.proof.groups import GroupProver
from gffs.proof.prover import Prover, ScanTaps
from gffs.proof.runs import UNACQUIRED, States, is_quarantined
from gffs.view.loader import Loader
from gffs.view.pages import Pages


@lru_cache(2)
def _zeros(length: int) -> memoryview:
    return memoryview(bytes(length))


class FirstColumn:
    """The fast path of a read. It proves whole blocks against which nothing is known, puts them
    into the cache, and hands all else down to the groups. Any thread may call anything.

    Each `sectors` lies within one bundle.
    """

    def __init__(
        self,
        cache: kernels.Cache,
        prover: Prover,
        groups: GroupProver,
        findings: Findings,
        refused: Intervals,
    ) -> None:
        self._refused = refused
        self._cache = cache
        self._prover = prover
        self._groups = groups
        self._findings = findings
        self._block = prover.matrix.parameters.block_sectors
        self._block_bytes = self._block * prover.matrix.parameters.sector_size
        self._loader = Loader.of(cache, prover, findings)
        self.loads_in_c = self._loader is not None
        self._pages = None if self._loader else Pages.of(cache, prover)
        keep = self._pages.keep if self._pages else None
        self.scan_taps = ScanTaps(on_proven=self._loader.keep_pages if self._loader else keep)
        """They keep the digests of the pages that a scan proves, for small reads afterwards."""

    def read_pages(self, offset: int, out: memoryview) -> bool:
        """Fills `out` if the read is a scattered one and its pages prove it."""
        if self._pages is None or not self._pages.suits(offset, len(out)):
            return False
        first, last = offset // self._block_bytes, (offset + len(out) - 1) // self._block_bytes
        blocks = range(first * self._block, (last + 1) * self._block)
        return self._is_plain(blocks) and self._pages.read(offset, out)

    def forget_pages(self) -> None:
        if self._pages:
            self._pages.forget()

    def read(self, wanted: range) -> tuple[Bytes, States | None]:
        """These sectors, as `_prove_into` gives them, in this thread's scratch buffer."""
        prover, blocks = self._prover, self._prover.layout.blocks_around(wanted)
        if not self._is_plain(blocks):  # no more than this: a bad disk fails slowly
            data = prover.scratch(wanted, "view")
            return data, self._by_groups(wanted, data)
        buffer = prover.scratch(blocks, "view")
        data, state = self.read_whole(wanted, buffer)
        if state is None:
            self._cache.put(blocks.start // self._block, buffer.data, False)
            self._allow_loading(blocks)
        return data, state

    def read_whole(self, wanted: range, buffer: Bytes) -> tuple[Bytes, States | None]:
        """Like `read`, past the cache, in a buffer that has room for the blocks of `wanted`."""
        blocks, layout = self._prover.layout.blocks_around(wanted), self._prover.layout
        state = self._prove_into(blocks, buffer[: len(layout.bytes_of(blocks))])
        skip = wanted.start - blocks.start
        data = buffer[skip * layout.parameters.sector_size :][: len(layout.bytes_of(wanted))]
        return data, None if state is None else state[skip:][: len(wanted)]

    def _prove_into(self, sectors: range, data: Bytes) -> States | None:
        """Reads whole blocks. Returns None if all are intact; quarantined sectors are zeros."""
        if self._applies_to(sectors):
            if self._proves_zeros(sectors):
                data.fill(0)
                return None
            faults = self._prover.read(sectors, data)
            if faults is None and self._proves(sectors, data):
                return None
            if faults is not None and faults.all() and not self._prover.healers:
                self._findings.record(sectors.start, faults)
                return faults
        return self._by_groups(sectors, data)

    def prefetch(self, sectors: range, mark: bool) -> None:
        """Puts whole blocks into the cache. Whatever fails is left for a reader to run into."""
        first = sectors.start // self._block
        if self._allow_loading(sectors):
            self._cache.load(first, len(sectors) // self._block, mark)
        elif self._applies_to(sectors):
            if self._proves_zeros(sectors):
                self._cache.put(first, _zeros(len(self._prover.layout.bytes_of(sectors))), mark)
                return
            data = self._prover.scratch(sectors, "view")
            if self._prover.read(sectors, data) is None and self._proves(sectors, data):
                self._cache.put(first, data.data, mark)

    def prime_loader(self) -> None:
        """Hands the loader as many cells as it can hold."""
        for bundle in self._loader.first_bundles if self._loader else ():
            self._allow_loading(self._prover.layout.bundle(bundle))

    def count_loaded(self) -> None:
        """Brings the count of checked sectors up to date with what C has proven."""
        if self._loader:
            self._loader.count_loaded()

    def _applies_to(self, sectors: range) -> bool:
        return self._prover.matrix.parameters.span is not None and self._is_plain(sectors)

    def _is_plain(self, sectors: range) -> bool:
        is_refused = self._refused.touches(sectors.start, sectors.stop)
        return not is_refused and self._findings.state(sectors) is None

    def _proves(self, sectors: range, data: Bytes) -> bool:
        if not self._prover.spans_match(sectors.start, self._prover.hasher.leaves(data)):
            return False
        self._findings.mark_checked(sectors)
        return True

    def _proves_zeros(self, sectors: range) -> bool:
        if not self._prover.is_unchanged_hole(sectors):
            return False
        self._findings.mark_checked(sectors)
        return True

    def _by_groups(self, sectors: range, data: Bytes) -> States | None:
        state, size = self._groups.read(sectors, data), self._prover.matrix.parameters.sector_size
        for start, stop in self._refused.within(sectors.start, sectors.stop):
            rows = slice(start - sectors.start, stop - sectors.start)
            state[rows] = np.where(is_quarantined(state[rows]), state[rows], UNACQUIRED)
            data[rows.start * size : rows.stop * size] = 0
        return state if state.any() else None

    def _allow_loading(self, sectors: range) -> bool:
        self.count_loaded()
        bundle = sectors.start // self._prover.matrix.parameters.bundle_sectors
        return self._loader is not None and self._loader.allow(bundle, self._is_plain)
