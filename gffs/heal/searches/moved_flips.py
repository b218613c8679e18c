"""Flipped bits and changed bytes in data that has also moved."""

from collections.abc import Iterator

from gffs.heal.searches.flips import Flips
from gffs.matrix.file import Matrix
from gffs.proof.healers import Healer, Offer
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover
from gffs.proof.whereabouts import Whereabouts


class MovedFlips(Healer):
    """The search for flips, on the sectors as they stand at their guessed places."""

    def __init__(self, whereabouts: Whereabouts, matrix: Matrix) -> None:
        self._whereabouts = whereabouts
        self._bundle = matrix.parameters.bundle_sectors
        self._flips = Flips(Prover(whereabouts, matrix))

    def offers(self, known: Knowledge) -> Iterator[Offer]:
        if self._whereabouts.guess(known.sectors.start // self._bundle):
            yield from self._flips.offers(known)
