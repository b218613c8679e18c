"""Healing from the matrix alone. Each search is a Healer, and each is bounded."""

from gffs.heal.searches.chunks.healer import ChunkFlips
from gffs.heal.searches.elsewhere import Elsewhere
from gffs.heal.searches.fills import Fills
from gffs.heal.searches.flips import Flips
from gffs.heal.searches.shifts import Shifts
from gffs.proof.healers import Healer
from gffs.proof.prover import Prover


def searches(prover: Prover, jobs: int) -> tuple[list[Healer], list[Healer]]:
    """Those that cost less than reading a replica, and those that cost more."""
    cheap = [ChunkFlips(prover), Fills(prover), Shifts(prover)]
    return cheap, [Flips(prover), Elsewhere(prover, jobs)]
