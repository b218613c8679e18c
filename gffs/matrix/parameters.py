"""The choices that a matrix is made with, and the sizes that follow from them alone."""

from dataclasses import dataclass, field
from functools import cached_property

from gffs.codes import combinatorial, gfiic
from gffs.codes.combinatorial import Combinatorial
from gffs.codes.gfiic import Gfiic
from gffs.errors import InputError
from gffs.text import size_text

HASH_SIZES = {"md5": 16, "sha1": 20, "sha256": 32, "sha512": 64}
MODES = ("rehash", "direct")
SECTOR_SIZES = tuple(512 << shift for shift in range(8))
WEAK_HASHES = ("md5", "sha1")

STRIPE_BYTES = 256 << 20
_DIRECT_BYTES = 32 << 20  # a direct cell needs its group's bytes in memory, not just the digests
_BUNDLE_SECTORS = 4096
_BLOCK_BYTES = 128 << 10
_SPAN_BYTES = 2 << 20


@dataclass(frozen=True)
class Parameters:
    """A bundle is the groups that share one digest in the index: one group, unless groups are
    small. A stripe is the bundles that share digest parity."""

    code: Gfiic | Combinatorial = field(default_factory=Gfiic)
    sector_size: int = 512
    mode: str = "rehash"
    hash: str = "sha256"
    digest_parity: bool = True

    def __post_init__(self) -> None:
        if self.sector_size not in SECTOR_SIZES:
            raise InputError(
                f"sector size {self.sector_size} is not possible",
                "use a power of two from 512 to 65536",
            )
        if self.mode not in MODES:
            raise InputError(f"unknown mode {self.mode!r}", f"use {' or '.join(MODES)}")
        if self.hash not in HASH_SIZES:
            raise InputError(f"unknown hash {self.hash!r}", f"use one of {', '.join(HASH_SIZES)}")
        code, most = self.code, self._most_sectors
        if code.sectors > most:
            if isinstance(code, Gfiic):
                nearest = gfiic.nearest(code.order, code.dim, code.errors, most)
            else:
                nearest = combinatorial.nearest(code.hashes, code.weight, most)
            raise InputError(
                f"{code} makes groups of {size_text(code.sectors * self.sector_size)}, and "
                f"{self.mode} mode allows {size_text(most * self.sector_size)}",
                nearest,
            )

    def __str__(self) -> str:
        parity = "digest parity" if self.digest_parity else "no digest parity"
        return f"{self.code}, {self.mode}, {self.hash}, {parity}"

    @property
    def _most_sectors(self) -> int:
        return (_DIRECT_BYTES if self.mode == "direct" else STRIPE_BYTES) // self.sector_size

    @cached_property
    def hash_size(self) -> int:
        return HASH_SIZES[self.hash]

    @cached_property
    def bundle_sectors(self) -> int:
        wanted = _BUNDLE_SECTORS * 512 // self.sector_size
        return max(1, wanted // self.code.sectors) * self.code.sectors

    @cached_property
    def stripe_bundles(self) -> int:
        return STRIPE_BYTES // (self.bundle_sectors * self.sector_size)

    @cached_property
    def stripe_sectors(self) -> int:
        return self.stripe_bundles * self.bundle_sectors

    @cached_property
    def span(self) -> int | None:
        """The sectors of a first-column cell, if a read can afford to hash them all."""
        span = self.code.span
        return span if span and span * self.sector_size <= _SPAN_BYTES else None

    @cached_property
    def block_sectors(self) -> int:
        """What a read proves and caches as one: whole spans, and a divisor of the bundle."""
        unit = self.span or 1
        most = max(1, _BLOCK_BYTES // (unit * self.sector_size))
        return unit * max(n for n in range(1, most + 1) if self.bundle_sectors % (n * unit) == 0)

    def to_dict(self) -> dict[str, object]:
        code = self.code
        if isinstance(code, Gfiic):
            described = {"code": "gfiic", "order": code.order, "dim": code.dim}
        else:
            described = {"code": "combinatorial", "hashes": code.hashes, "weight": code.weight}
        return described | {
            "errors": code.errors,
            "mode": self.mode,
            "hash": self.hash,
            "digest_parity": self.digest_parity,
        }
