"""Marks the reads that a reader can usually do without, such as a look for a magic number.

They may land in anyone's files, so a disclosure has them only if its reader would miss them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

IS_PROBING = ContextVar("is_probing", default=False)


@contextmanager
def probing() -> Iterator[None]:
    """It must not enclose a `yield`."""
    token = IS_PROBING.set(True)
    try:
        yield
    finally:
        IS_PROBING.reset(token)
