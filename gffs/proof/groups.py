"""The third step of a read: all the cells of a group, and its stripe if they leave doubt."""

import threading
from typing import Protocol, runtime_checkable

import numpy as np

from gffs.codes.shiftxor import Bytes
from gffs.lru import Lru
from gffs.proof.findings import Findings
from gffs.proof.knowledge import Knowledge
from gffs.proof.runs import CORRUPT, REASON, States, is_in_doubt, is_quarantined
from gffs.proof.stripes import StripeProver

_BUDGET = 12 << 20


@runtime_checkable
class Sparing(Protocol):
    """A healer that keeps a slow search back until all else has failed."""

    def insist(self, known: Knowledge) -> bool:
        """Says that all else has, for this bundle. Returns whether it may now offer more."""


class GroupProver:
    """The slow path of a read. It finds out the sealed digests of a bundle's sectors, keeps them,
    and compares the bytes of each read with them. Thread-safe."""

    def __init__(self, stripes: StripeProver, findings: Findings) -> None:
        self._stripes = stripes
        self._prover = stripes.prover
        self._findings = findings
        self._parameters = stripes.prover.matrix.parameters
        self._bundles: Lru[Knowledge] = Lru(_BUDGET)
        self._stripe_lock = threading.Lock()

    def read(self, sectors: range, out: Bytes) -> States:
        """Reads sectors of one bundle, and records what it finds. Quarantined ones are zeros."""
        bundle = sectors.start // self._parameters.bundle_sectors
        is_open = is_quarantined if self._prover.healers else is_in_doubt
        known = self._bundles.get(bundle)
        state = None if known is None else self._fetch(known, sectors, out)
        if state is None or is_open(state).any():
            known = self._prove(bundle)
            self._bundles.put(bundle, known, known.digests.nbytes * 9 // 8)
            state = self._fetch(known, sectors, out)
        self._findings.record(sectors.start, state)
        if (quarantined := is_quarantined(state)).any():
            out[np.repeat(quarantined, self._parameters.sector_size)[: len(out)]] = 0
        return state

    def _fetch(self, known: Knowledge, sectors: range, out: Bytes) -> States:
        before = self._findings.state(sectors)
        refused = None if before is None else before & REASON == CORRUPT
        return self._prover.fetch(known.part(sectors), out, refused)

    def _prove(self, bundle: int) -> Knowledge:
        """Takes the costlier steps only while they may help: the stripe, the bundle's own bands
        of parity, and then all bands of the stripe."""
        known = self._prover.prove(bundle)
        if known.state.any():
            known = self._by_stripe(known, with_parity=False)
        if self._prover.healers.rebuilder and known.unresolved.quarantined:
            self._prover.improve(known, with_parity=True)
            known = self._by_stripe(known, with_parity=True)
        for healer in self._prover.healers.quick if known.unresolved.quarantined else ():
            if isinstance(healer, Sparing) and healer.insist(known):
                self._prover.improve(known)
        self._record(known)
        return known

    def _by_stripe(self, known: Knowledge, with_parity: bool) -> Knowledge:
        if self._resolve_without_stripe(known, with_parity):
            return known
        with self._stripe_lock:
            if not self._resolve_without_stripe(
                known, with_parity
            ):  # another reader may have got here first
                stripe = self._prover.layout.stripe_of(known.sectors)
                for whole in self._stripes.prove([stripe], with_parity=with_parity):
                    self._record(whole)
                    known = whole.part(known.sectors).copy()
        return known

    def _record(self, known: Knowledge) -> None:
        self._findings.record(known.sectors.start, known.state)
        self._findings.mark_checked(known.sectors)

    def _resolve_without_stripe(self, known: Knowledge, with_parity: bool) -> bool:
        """Applies remembered digests and healers. True if reading the stripe cannot add more."""
        self._stripes.memory.apply_to(known)
        self._prover.improve(known)
        given_up = self._stripes.memory.unresolvable(known.sectors, with_parity)
        return not (self._stripes.resolvable(known, with_parity) & ~given_up).any()
