"""The interface of healers. A healer only offers candidate bytes; the prover decides."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.shiftxor import Bytes
from gffs.proof.explanations import Cause, Explanations
from gffs.proof.knowledge import Knowledge
from gffs.proof.stripe_memory import StripeMemory
from gffs.proof.whereabouts import Whereabouts, read_at_shift
from gffs.sources.source import Source


class Offer(Protocol):
    """Candidate bytes for some sectors."""

    @property
    def cause(self) -> Cause | None:
        """The cause of the damage, for the sectors where the offer is proven. A displacement is
        provisional until `moves` confirms it."""

    def fill(self, first: int, out: Bytes, sector_size: int) -> Mask:
        """Puts its version of the sectors from `first` on into `out`; says which ones it has."""


class Healer(Protocol):
    """A source of offers. Thread-safe."""

    def offers(self, known: Knowledge) -> Iterable[Offer]:
        """For one bundle with quarantined sectors. Each is checked before the next is asked for."""

    def prepare(self, is_foreign: bool) -> bool:
        """Called after a scan that left sectors in quarantine. It may read the whole image.

        Returns whether another scan might heal more.
        """
        return False


class Rebuilder(Healer, Protocol):
    """The last resort: it reads much of the image to compute a little of it."""

    def retry(self, known: Knowledge) -> bool:
        """Whether what is now known of a stripe makes a failed attempt worth repeating."""

    def unverified_offer(self) -> Offer:
        """An offer for sectors whose cells are lost, so that they cannot be verified yet."""


@dataclass(frozen=True)
class Copy(Healer):
    """Another copy of the image, which may be damaged too; or the image at another place."""

    source: Source
    shift: int = 0
    """The offset of a sector in the copy, minus its sealed offset, in bytes."""
    cause: Cause | None = field(default=None, compare=False)

    def offers(self, known: Knowledge) -> Iterator[Offer]:
        yield self

    def fill(self, first: int, out: Bytes, sector_size: int) -> Mask:
        return read_at_shift(self.source, first * sector_size + self.shift, out, sector_size)


@dataclass(frozen=True, eq=False)
class Patch:
    """Single sectors: their numbers in ascending order, and a row of bytes for each."""

    numbers: Numbers
    rows: Bytes
    cause: Cause | None = None

    def fill(self, first: int, out: Bytes, sector_size: int) -> Mask:
        present = np.zeros(-(-len(out) // sector_size), bool)
        low, high = np.searchsorted(self.numbers, [first, first + len(present)])
        present[self.numbers[low:high] - first] = True
        whole = np.zeros((len(present), sector_size), np.uint8)
        whole[present] = self.rows[low:high]
        out[:] = whole.ravel()[: len(out)]
        return present


@dataclass(frozen=True)
class Healers:
    """The healers of one image, the cheapest first, and their results so far."""

    quick: Sequence[Healer] = ()
    rebuilder: Rebuilder | None = None
    memory: StripeMemory | None = None
    """The recovered digests, shared between the rebuilder and the StripeProver."""
    whereabouts: Whereabouts | None = None
    """Where data that has moved seems to be. The decoders of parity work on what is there."""
    accepted_offers: dict[int, tuple[Offer, ...]] = field(default_factory=dict)
    """For each bundle, the offers that have helped it. Their bytes are proven on every read."""
    explanations: Explanations = field(default_factory=Explanations)

    def __bool__(self) -> bool:
        return bool(self.quick or self.rebuilder)


NO_HEALERS = Healers()
