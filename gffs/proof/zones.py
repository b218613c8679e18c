"""Uses a zone's wide digest parity on the suspects that no stripe's own parity resolves."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.guessing import Errors
from gffs.codes.shiftxor import Bytes
from gffs.codes.wide import WideEncoder
from gffs.codes.zone_guessing import StripeDoubts, guess_zone_errors
from gffs.matrix.wide_parity import Zones
from gffs.proof.findings import Findings, edges_of
from gffs.proof.knowledge import Knowledge
from gffs.proof.runs import MISSING, is_in_doubt
from gffs.proof.stripes import StripeProver

_MOST_ROUNDS = 8
_CHANGES_A_CELL = 8  # about what it takes to make every cell of a stripe fail


def exceeds_parity(zones: Zones, zone: int, wholly_doubted: Iterable[int]) -> bool:
    """Whether stripes with no proven sector at all must hold more changes than the parity has
    symbols. That saves a second pass over the image of another disk."""
    layout = zones.layout
    code = layout.parameters.code
    groups = sum(len(layout.stripe(stripe)) for stripe in wholly_doubted) / code.sectors
    changes = groups * min(code.sectors / 2, _CHANGES_A_CELL * code.cells / code.weight)
    return changes > zones.code(zone).symbols


def settle_zones(stripes: StripeProver, findings: Findings, heartbeat: Callable[[], None]) -> None:
    """Decodes the wide parity of each zone in which the `findings` have suspects."""
    layout = stripes.prover.layout
    if (zones := Zones.of(layout)) is None:
        return
    doubted = findings.totals(is_in_doubt)
    absent = findings.totals(lambda state: state == MISSING)
    for zone in sorted(set(map(zones.zone_of, doubted))):
        own = zones.stripes(zone)
        wholly = (s for s in own if doubted.get(s) == len(layout.stripe(s)))
        is_truncated = sum(absent.get(stripe, 0) for stripe in own) > 4 * zones.code(zone).symbols
        if not (is_truncated or exceeds_parity(zones, zone, wholly)):
            for known in ZoneProver(stripes, zones, zone, heartbeat).settle():
                findings.record_stripe(layout.stripe_of(known.sectors), edges_of(known.state))


@dataclass(frozen=True)
class ZoneProver:
    """The decoder of one zone. It reads the zone again, since every digest is in some equation;
    a scan that kept them ready would be slower for every clean image."""

    stripes: StripeProver
    zones: Zones
    zone: int
    heartbeat: Callable[[], None]
    """Called often; it may raise to cancel the work."""

    def settle(self) -> Generator[Knowledge, None, None]:
        """Yields a stripe each time that more is proven of it, as `StripeProver.prove` does."""
        prover, code = self.stripes.prover, self.zones.code(self.zone)
        encoder, doubts = WideEncoder(code, prover.hasher.zero_digest), dict[int, StripeDoubts]()
        doubted = self._encode(encoder, doubts)
        for _ in range(_MOST_ROUNDS):
            if not doubted:
                return
            errors = guess_zone_errors(code, *self._syndrome(encoder), list(doubts.values()))
            due = [stripe for stripe in doubts if errors.within(self._rows(stripe))]
            gained = False
            with closing(self._prove(due)) as proofs:
                for known in proofs:
                    stripe = self.zones.layout.stripe_of(known.sectors)
                    if found := self._judge(known, errors.within(self._rows(stripe)), encoder):
                        gained = True
                        self._update_doubts(found, doubts, doubted)
                        yield known
            if not gained:
                return

    def _prove(self, stripes: Iterable[int]) -> Generator[Knowledge, None, None]:
        return self.stripes.prove(stripes, lambda _: self.heartbeat())

    def _rows(self, stripe: int) -> range:
        """A stripe's sectors, counted from the start of the zone."""
        sectors, start = self.zones.layout.stripe(stripe), self.zones.sectors(self.zone).start
        return range(sectors.start - start, sectors.stop - start)

    def _is_blank(self, stripe: int) -> bool:
        layout = self.zones.layout
        bundles = layout.bundles_of(layout.stripe(stripe))
        is_zeros = self.stripes.prover.is_sealed_as_zeros
        return layout.is_whole(bundles[-1]) and all(map(is_zeros, bundles))

    def _encode(self, encoder: WideEncoder, doubts: dict[int, StripeDoubts]) -> set[int]:
        """Reads the zone. Returns the stripes with suspects, or none if they exceed the parity."""
        doubted, wholly = set[int](), []
        due = [stripe for stripe in self.zones.stripes(self.zone) if not self._is_blank(stripe)]
        with closing(self._prove(due)) as proofs:
            for known in map(self.stripes.digests.as_found, proofs):
                stripe = self.zones.layout.stripe_of(known.sectors)
                encoder.add(self._rows(stripe).start, known.digests)
                self._update_doubts(known, doubts, doubted)
                if stripe in doubted and is_in_doubt(known.state).all():
                    wholly.append(stripe)
                    if exceeds_parity(self.zones, self.zone, wholly):
                        return set()
        return doubted

    def _update_doubts(
        self, known: Knowledge, doubts: dict[int, StripeDoubts], doubted: set[int]
    ) -> None:
        stripe = self.zones.layout.stripe_of(known.sectors)
        doubted.discard(stripe)
        if not known.unknown.any():
            doubts.pop(stripe, None)
            return
        shape, first = self.zones.layout.record(stripe).parity, self._rows(stripe).start
        syndrome = self.stripes.digests.syndrome(known)
        doubts[stripe] = StripeDoubts(first, np.packbits(known.unknown), shape, *syndrome)
        if is_in_doubt(known.state).any():
            doubted.add(stripe)

    def _syndrome(self, encoder: WideEncoder) -> tuple[Bytes, Mask]:
        syndrome, usable = self.zones.load(self.stripes.prover.matrix.sections, self.zone)
        syndrome ^= encoder.packets(self.zones.code(self.zone))
        return syndrome, usable

    def _judge(self, known: Knowledge, errors: Errors, encoder: WideEncoder) -> Knowledge | None:
        """XORs the digests out of the wide syndrome, and back in once they are corrected.

        Returns them as they went back in, if any more are proven.
        """
        first = self._rows(self.zones.layout.stripe_of(known.sectors)).start
        encoder.add(first, (found := self.stripes.digests.as_found(known)).digests)
        if gained := self.stripes.try_errors(known, found, errors):
            found = self.stripes.digests.as_found(known)
        encoder.add(first, found.digests)
        return found if gained else None
