"""Why something on a volume cannot be read. A message is a clause, with no capital and no stop."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from gffs.errors import cause

T = TypeVar("T")


class Unreadable(Exception):
    """Something on a volume cannot be read."""


class Unproven(Unreadable):
    """Bytes that it needs are in quarantine. `sectors` says which."""

    only_withheld_were_met = False
    """Whoever feeds the readers sets this: what they have lately missed is no damage, but is left
    out of a disclosure."""

    def __init__(self, sectors: str = "sectors that it needs") -> None:
        self.is_withheld = Unproven.only_withheld_were_met
        super().__init__(f"{sectors} are {'withheld' if self.is_withheld else 'quarantined'}")
        self.sectors = sectors


class Malformed(Unreadable):
    """A structure is as it was sealed, and is invalid. The message names it and its place."""


class Unsupported(Unreadable):
    """It is stored in a way that gffs does not read. The message names that way."""


class HoldsNoFiles(Unsupported):
    """It is a volume that holds none by its nature, such as swap."""


class Locked(Unsupported):
    """It is encrypted, and no key that was given fits. `Keyring.refusal` words it."""


def chain_deferring_errors(parts: Iterable[Iterable[T]]) -> Iterator[T]:
    """Yields all that each part gives, and only then raises for the first that was unreadable."""
    first: Unreadable | None = None
    for part in parts:
        try:
            yield from part
        except Unreadable as error:
            first = first or error
    if first:
        raise first


def as_unreadable(error: Exception) -> Unreadable:
    """Whatever an invalid structure makes a reader raise, it is that structure's fault."""
    if isinstance(error, Unreadable):
        return error
    if isinstance(error, MemoryError):  # an absurd size in a structure, or a real shortage
        return Malformed("the parser ran out of memory on it")
    return Malformed(f"its structures make no sense ({cause(error)})")


@contextmanager
def parsing() -> Iterator[None]:
    """Lets no exception out but `Unreadable`."""
    try:
        yield
    except Exception as error:
        raise as_unreadable(error) from None
