"""Opens the healers that the user named, and refuses those of another image."""

from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace

from gffs.errors import InputError, warn
from gffs.heal.bands import BandHealer, ParityFile
from gffs.heal.searches import searches
from gffs.matrix.file import Matrix
from gffs.proof.healers import NO_HEALERS, Copy, Healers
from gffs.proof.hints.placement import choose_reading
from gffs.proof.hints.similarity import sampled_similarity
from gffs.proof.image.evidence import Evidence
from gffs.proof.prover import Prover
from gffs.proof.stripe_memory import StripeMemory
from gffs.shares.shareset import ShareSet
from gffs.shares.stream import readings
from gffs.sources.detect.images import open_image
from gffs.sources.locations import open_file
from gffs.sources.source import Source

# Refusing a badly damaged replica loses data, and accepting a foreign one only wastes time.
_ODDS_AGAINST_A_REPLICA = 20


def _require_seal(name: str, noun: str, seal: str, image: str, matrix: Matrix) -> None:
    """Extending a matrix changes its seal but not the image, so the earlier seal serves too."""
    if seal not in (matrix.seal, matrix.notes.extended_from):
        raise InputError(
            f"{name}: this {noun} belongs to another image or matrix ({image or 'unnamed'}, seal "
            f"{seal[:16]}..., not {matrix.seal[:16]}...); name the one made for this matrix"
        )


def open_parity(location: str, matrix: Matrix, stack: ExitStack) -> ParityFile:
    file = stack.enter_context(open_file(location, uncached=matrix.file.is_uncached))
    parity = ParityFile(file)
    header, parameters, name = parity.header, matrix.parameters, parity.file.name
    _require_seal(name, "parity file", header.seal, header.image, matrix)
    if (header.size, header.sector_size) != (matrix.layout.size, parameters.sector_size):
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


def _open_shares(locations: Sequence[str], matrix: Matrix, stack: ExitStack) -> list[Source]:
    shares = stack.enter_context(closing(ShareSet(locations)))
    if seal := _seal_of(shares):
        _require_seal(shares.names[0], "share", seal, shares.header.image, matrix)
    stack.callback(_warn_of_bad_shares, shares)
    return [reading.image() for reading in readings(shares)]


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
        cheap, costly = searches(Prover(source, matrix), jobs)
        memory = StripeMemory(matrix.parameters)
        healers = Healers([*cheap, *map(Copy, copies), *costly], memory=memory)
        files = [file for copy in copies for file in copy.files]
        if parity:
            rebuilder = BandHealer(parity, Prover(source, matrix, healers), memory, jobs)
            healers = replace(healers, rebuilder=rebuilder)
            files += parity.file.files
        return healers, list(dict.fromkeys(files))
