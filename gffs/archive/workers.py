"""Where stripes are scanned: on this machine's threads, unless a cluster stands in."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Protocol

from gffs.proof.image.evidence import Evidence
from gffs.proof.image.scan import StripeResult, scan


@dataclass(frozen=True)
class Work:
    image: str
    evidence: Evidence
    stripes: Sequence[int]
    past_the_cache: bool = False
    """The evidence was opened so, and workers are to open it so."""


class Workers(Protocol):
    @property
    def width(self) -> int:
        """How many images it pays to have under way at once."""

    def scan(self, work: Work, pulse: Callable[[], None]) -> Generator[StripeResult, None, None]:
        """Yields results in any order. It calls `pulse` often, which may raise to stop it."""


@dataclass(frozen=True)
class Threads:
    jobs: int
    width: int = 1  # one image at a time keeps a spinning disk sequential

    def scan(self, work: Work, pulse: Callable[[], None]) -> Generator[StripeResult, None, None]:
        yield from scan(work.evidence, work.stripes, self.jobs, lambda *_: pulse())
