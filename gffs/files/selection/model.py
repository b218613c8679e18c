"""What is asked of `disclose`, and what it has to tell."""

from collections.abc import Sequence
from dataclasses import dataclass

from gffs.intervals import Intervals


@dataclass(frozen=True)
class Choice:
    """Paths are written as for `extract --path`, and volumes are named as in a mount."""

    paths: Sequence[str] = ()
    volumes: Sequence[str] = ()
    is_all: bool = False
    withheld_paths: Sequence[str] = ()


@dataclass(frozen=True)
class Selection:
    """A choice as sectors of the matrix. What is in both sets is withheld."""

    chosen: Intervals
    withheld: Intervals
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Mention:
    """A file that the sender must be told of."""

    path: str
    """With its volume first, as in a manifest."""
    what: str
    """A clause: what of it is concerned, or why."""


@dataclass(frozen=True)
class Consequences:
    withheld: Sequence[Mention] = ()
    """The files that were to be withheld, under all their names."""
    costs: Sequence[Mention] = ()
    """Other chosen files that the recipient does not get whole because of those."""
    reveals: Sequence[Mention] = ()
    """What the disclosed sectors show of files that were not chosen, or are withheld."""
    damaged: Sequence[Mention] = ()
    """Chosen files that the recipient does not get whole because of quarantine, or because gffs
    cannot read them."""
    warnings: Sequence[str] = ()
    """Sentences, such as why one of these lists may be incomplete."""
