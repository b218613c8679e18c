"""Proves a small read by the digests of its pages, for sources that the C loader cannot read."""

from collections import deque
from typing import Self

from gffs import kernels
from gffs.codes.shiftxor import Bytes
from gffs.proof.prover import Prover
from gffs.sources.source import ReadError

_PAGE = 4096
_SMALL = 16 << 10
_MEMORY = 32 << 20  # 4 GiB of the image with SHA-256, not counting bundles of zeros
_RECENT_BLOCKS = 32


class Pages:
    """A page's digest is the hash of its sectors' digests, taken when a scan has proven them.

    Any thread may call anything.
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
        self._recent: deque[int] = deque(maxlen=_RECENT_BLOCKS)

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
        has_room = len(self._digests) * (self._bundle_bytes // _PAGE) * self._width < _MEMORY
        if has_room and self._prover.layout.is_whole(bundle):
            self._digests[bundle] = self._prover.hasher.pieces(digests, self._leaves).tobytes()

    def suits(self, offset: int, length: int) -> bool:
        """Whether this is a small read of one block, and no read near it came shortly before.

        A reader who stays in one place is better served by whole blocks, which are cached.
        """
        block, skip = divmod(offset, self._block_bytes)
        if not 0 < length <= min(_SMALL, self._block_bytes - skip):
            return False
        if offset // self._bundle_bytes not in self._digests or block in self._recent:
            return False
        self._recent.append(block)
        return not (self._cache.has(block) or (block and self._cache.has(block - 1)))

    def read(self, offset: int, out: memoryview) -> bool:
        """Fills `out` for a read that it `suits`, unless the pages fail."""
        skip = offset % _PAGE
        count = -(-(skip + len(out)) // _PAGE)
        data = memoryview(bytearray(count * _PAGE))
        try:
            self._prover.source.read_into(offset - skip, data)
        except ReadError:
            return False
        leaves, found = memoryview(bytearray(count * self._leaves)), bytearray(count * self._width)
        self._hash(data, self._sector, leaves)
        self._hash(leaves, self._leaves, memoryview(found))
        bundle, within = divmod(offset, self._bundle_bytes)
        if not self._digests[bundle].startswith(found, within // _PAGE * self._width):
            return False
        out[:] = data[skip : skip + len(out)]
        return True
