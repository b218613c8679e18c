"""Opens the healers that the user named, and refuses those of another image."""

from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace

import numpy as np

from gffs.errors import InputError, warn
from gffs.heal.bands import BandHealer, ParityFile
from gffs.heal.searches import searches
from gffs.heal.searches.moved_flips import MovedFlips
from gffs.matrix.file import Matrix
from gffs.proof.healers import NO_HEALERS, Copy, Healers
from gffs.proof.hints.placement import choose_reading
from gffs.proof.hints.similarity import sampled_similarity
from gffs.proof.image.evidence import Evidence
from gffs.proof.prover import Prover
from gffs.proof.runs import CORRUPT, INTACT, SUSPECT
from gffs.proof.stripe_memory import StripeMemory
from gffs.proof.whereabouts import Whereabouts
from gffs.shares.shareset import ShareSet
from gffs.shares.stream import readings
from gffs.sources.detect.images import open_image
from gffs.sources.locations import open_file
from gffs.sources.source import Source

# Refusing a badly damaged replica loses data, and accepting a foreign one only wastes time.
_ODDS_AGAINST_A_REPLICA = 20
_SHARE_SAMPLES = 16


def names_the_image(seal: str, matrix: Matrix) -> bool:
    """Whether a seal is known to be of this matrix's image. Other seals may be so too."""
    return seal in (matrix.seal, matrix.notes.extended_from)


def _of_another_image(name: str, noun: str, seal: str, image: str, matrix: Matrix) -> InputError:
    return InputError(
        f"{name}: this {noun} belongs to another image ({image or 'unnamed'}, seal "
        f"{seal[:16]}..., not {matrix.seal[:16]}...); name the one made for this image"
    )


def _foreign_parity(parity: ParityFile, matrix: Matrix) -> InputError:
    header = parity.header
    return _of_another_image(parity.file.name, "parity file", header.seal, header.image, matrix)


def open_parity(location: str, matrix: Matrix, stack: ExitStack) -> ParityFile:
    file = stack.enter_context(open_file(location, uncached=matrix.file.is_uncached))
    parity = ParityFile(file)
    header, name = parity.header, parity.file.name
    if not names_the_image(header.seal, matrix):
        if header.size != matrix.layout.size:
            raise _foreign_parity(parity, matrix)
        if not header.fits(matrix.layout):
            raise InputError(f"{name}: format 1 cannot heal smaller sectors; use its own matrix")
    elif (header.size, header.sector_size) != (matrix.layout.size, matrix.parameters.sector_size):
        raise InputError(f"{name}: its header does not fit its own seal; use another copy of it")
    if parity.damaged:
        warn(f"{name} is cut short; what is left of it is used")
    else:
        stack.callback(_warn_of_bad_fragments, parity)
    return parity


def _warn_of_bad_fragments(parity: ParityFile) -> None:
    if parity.damaged:
        warn(f"{parity.file.name} is damaged; its good fragments were used")


def _open_replica(location: str, matrix: Matrix, stack: ExitStack) -> Source:
    replica = choose_reading(location, stack.enter_context(open_image(location)), matrix, stack)
    if sampled_similarity(Prover(replica, matrix)).is_foreign(_ODDS_AGAINST_A_REPLICA):
        raise InputError(
            f"{replica.name}: this replica is most likely another image, since next to nothing in "
            f"it matches {matrix.file.name}; name a copy of the same image"
        )
    return replica


def _warn_of_bad_shares(shares: ShareSet) -> None:
    if shares.damaged:
        warn(f"damaged shares: {', '.join(shares.damaged)}; `gffs gather --check-all` says more")


def _seal_of(shares: ShareSet) -> str | None:
    """Secret shares hide their seal in a codeword, which may be lost."""
    for reading in readings(shares):
        with suppress(InputError):
            return shares.header.seal or reading.contents().seal
    return None


def _is_sealed_image(image: Source, matrix: Matrix) -> bool:
    """Judges by samples. Shares have checks, so a sector that they give is never a damaged one."""
    if image.size != matrix.layout.size:
        return False
    prover, bundles = Prover(image, matrix), range(matrix.layout.bundles)
    with_data = [bundle for bundle in bundles if not prover.is_sealed_as_zeros(bundle)] or bundles
    states = (prover.prove(b).state for b in with_data[:: 1 + len(with_data) // _SHARE_SAMPLES])
    return not any(s.any() and np.isin(s, (INTACT, CORRUPT, SUSPECT)).all() for s in states)


def _open_shares(locations: Sequence[str], matrix: Matrix, stack: ExitStack) -> list[Source]:
    shares = stack.enter_context(closing(ShareSet(locations)))
    seal, images = _seal_of(shares), [reading.image() for reading in readings(shares)]
    fitting = (_is_sealed_image(image, matrix) for image in images)
    if seal and not (names_the_image(seal, matrix) or any(fitting)):
        raise _of_another_image(shares.names[0], "share", seal, shares.header.image, matrix)
    stack.callback(_warn_of_bad_shares, shares)
    return images


@dataclass(frozen=True)
class HealerChoice:
    """The healers that the user asks for. Naming any brings in the searches too."""

    parity: str | None = None
    replicas: Sequence[str] = ()
    shares: Sequence[str] = ()
    search: bool = False
    """Heal from the matrix alone."""

    def __bool__(self) -> bool:
        return bool(self.parity is not None or self.replicas or self.shares or self.search)

    def open(self, evidence: Evidence, jobs: int, stack: ExitStack) -> tuple[Healers, list[str]]:
        """The healers, which `stack` closes, and the files that they read."""
        if not self:
            return NO_HEALERS, []
        source, matrix = evidence.source, evidence.matrix
        parity = None if self.parity is None else open_parity(self.parity, matrix, stack)
        copies = [_open_replica(location, matrix, stack) for location in self.replicas]
        if self.shares:
            copies += _open_shares(self.shares, matrix, stack)
        whereabouts = Whereabouts(source, matrix.layout)
        cheap, costly = searches(Prover(source, matrix, Healers(whereabouts=whereabouts)), jobs)
        quick = [*cheap, *map(Copy, copies), MovedFlips(whereabouts, matrix), *costly]
        memory = StripeMemory(matrix.parameters)
        healers = Healers(quick, memory=memory, whereabouts=whereabouts)
        files = [file for copy in copies for file in copy.files]
        if parity:
            rebuilder = BandHealer(parity, Prover(source, matrix, healers), memory, jobs)
            is_named = names_the_image(parity.header.seal, matrix)
            if not is_named and rebuilder.contradicts_the_matrix():
                raise _foreign_parity(parity, matrix)
            healers = replace(healers, rebuilder=rebuilder)
            files += parity.file.files
        return healers, list(dict.fromkeys(files))
