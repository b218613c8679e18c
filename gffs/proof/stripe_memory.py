"""Keeps what proving a whole stripe or zone found out, so that later reads need not do it again."""

import math
import time

import numpy as np

from gffs.codes.code import Mask
from gffs.matrix.parameters import Parameters
from gffs.proof.findings import edges_of, expand
from gffs.proof.knowledge import Knowledge
from gffs.proof.runs import REASON, UNREADABLE
from gffs.shelf import Shelf

_BUDGET = 12 << 20
_RETRY_SECONDS = 60  # an I/O error may be transient, so its sectors are then tried again


class StripeMemory:
    """For each stripe, the sealed digests that its bundles cannot give alone, and the sectors that
    it has failed to decide. Thread-safe."""

    def __init__(self, parameters: Parameters) -> None:
        self._stripe = parameters.stripe_sectors
        self._digests = Shelf(_BUDGET)
        self._counts: dict[int, int] = {}
        self._left_open = Shelf(_BUDGET // 4)
        self._good_until: dict[tuple[int, bool], float] = {}

    def put(self, known: Knowledge, left_open: Mask, with_parity: bool) -> None:
        """Takes the Knowledge of a whole stripe."""
        stripe, rows = known.sectors.start // self._stripe, np.flatnonzero(known.from_parity)
        if len(rows) > self._counts.get(stripe, 0):
            self._counts[stripe] = len(rows)
            self._digests.put(stripe, rows.astype("<u4").tobytes() + known.digests[rows].tobytes())
        self._left_open.put(2 * stripe + with_parity, edges_of(left_open.view(np.uint8)).tobytes())
        is_transient = (known.state & REASON == UNREADABLE).any()
        until = time.monotonic() + _RETRY_SECONDS if is_transient else math.inf
        self._good_until[stripe, with_parity] = until

    def apply_to(self, known: Knowledge) -> None:
        """For a stripe, or a part of one."""
        stripe, start = divmod(known.sectors.start, self._stripe)
        if stored := self._digests.get(stripe):
            count = len(stored) // (4 + known.digests.shape[1])
            rows = np.frombuffer(stored, "<u4", count)
            digests = np.frombuffer(stored, np.uint8, offset=4 * count).reshape(count, -1)
            low, high = np.searchsorted(rows, [start, start + len(known.sectors)])
            known.learn(
                rows[low:high].astype(np.int64) - start, digests[low:high], from_parity=True
            )

    def unresolvable(self, sectors: range, with_parity: bool) -> Mask:
        """Which of these sectors their whole stripe has already failed to decide or heal."""
        stripe, start = divmod(sectors.start, self._stripe)
        is_fresh = time.monotonic() < self._good_until.get((stripe, with_parity), 0)
        if not (stored := self._left_open.get(2 * stripe + with_parity) if is_fresh else None):
            return np.zeros(len(sectors), bool)
        return expand(np.frombuffer(stored, np.uint32), start, start + len(sectors)).view(bool)
