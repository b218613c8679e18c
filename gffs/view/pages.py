"""Proves scattered reads by the digests of their pages, for sources that the C loader cannot read.

A page here is as long as the usual chunk of a container, which has to be inflated whole anyway.
"""

from typing import Self

from gffs import kernels
from gffs.codes.shiftxor import Bytes
from gffs.lru import Lru
from gffs.proof.prover import Prover
from gffs.sources.source import ReadError

_PAGE = 32 << 10
_LONGEST_READ = 256 << 10
_RUN_PAGES = 32  # a reader who has come this far in order is better served by reading ahead
_DIGEST_BYTES = 16 << 20  # 16 GiB of the image with SHA-256, not counting bundles of zeros
_HELD_BYTES = 24 << 20


class Pages:
    """A page's digest is the hash of its sectors' digests, taken when a scan has proven them.

    It holds the pages that it has proven last. Any thread may call anything.
    """

    def __init__(self, cache: kernels.Cache, prover: Prover) -> None:
        parameters = prover.matrix.parameters
        self._cache = cache
        self._prover = prover
        self._hash = kernels.current(parameters.hash).hash_pieces
        self._sector, self._width = parameters.sector_size, parameters.hash_size
        self._leaves = _PAGE // self._sector * self._width
        self._block_bytes = parameters.block_sectors * self._sector
        self._bundle_bytes = parameters.bundle_sectors * self._sector
        self._digests: dict[int, bytes] = {}
        self._held: Lru[bytes] = Lru(_HELD_BYTES)

    @classmethod
    def of(cls, cache: kernels.Cache, prover: Prover) -> Self | None:
        """None where pages do not fit the code, or a request costs more than its bytes do."""
        parameters = prover.matrix.parameters
        block_bytes = parameters.block_sectors * parameters.sector_size
        fits = not (_PAGE % parameters.sector_size or block_bytes % _PAGE)
        is_of_use = parameters.span is not None and not prover.source.is_remote
        return cls(cache, prover) if fits and is_of_use else None

    def keep(self, sectors: range, digests: Bytes) -> None:
        """Takes the proven digests of the sectors of a bundle."""
        bundle = sectors.start * self._sector // self._bundle_bytes
        size = len(self._digests) * (self._bundle_bytes // _PAGE) * self._width
        if size < _DIGEST_BYTES and self._prover.layout.is_whole(bundle):
            self._digests[bundle] = self._prover.hasher.pieces(digests, self._leaves).tobytes()

    def forget(self) -> None:
        """Drops the pages, and keeps their digests."""
        self._held = Lru(_HELD_BYTES)

    def suits(self, offset: int, length: int) -> bool:
        """Whether this is a short read within one known bundle, and no part of a long run."""
        bundle, within = divmod(offset, self._bundle_bytes)
        if bundle not in self._digests:
            return False
        if not 0 < length <= min(_LONGEST_READ, self._bundle_bytes - within):
            return False
        block, page = offset // self._block_bytes, offset // _PAGE
        if self._cache.has(block) or (block and self._cache.has(block - 1)):
            return False
        return not all(map(self._held.get, range(page - _RUN_PAGES, page, _RUN_PAGES // 4)))

    def read(self, offset: int, out: memoryview) -> bool:
        """Fills `out` for a read that it `suits`. False if a page fails."""
        held = self._held
        page, skip = divmod(offset, _PAGE)
        while out:
            if (data := held.get(page)) is None:
                if (data := self._proven(page)) is None:
                    return False
                held.put(page, data, _PAGE)
            part = memoryview(data)[skip : skip + len(out)]
            out[: len(part)] = part
            page, skip, out = page + 1, 0, out[len(part) :]
        return True

    def _proven(self, page: int) -> bytes | None:
        try:
            data = self._prover.source.read(page * _PAGE, _PAGE)
        except ReadError:
            return None
        leaves, found = memoryview(bytearray(self._leaves)), bytearray(self._width)
        self._hash(memoryview(data), self._sector, leaves)
        self._hash(leaves, self._leaves, memoryview(found))
        bundle, within = divmod(page, self._bundle_bytes // _PAGE)
        return data if self._digests[bundle].startswith(found, within * self._width) else None
