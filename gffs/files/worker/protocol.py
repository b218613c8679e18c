"""The frames between the worker and its client.

A frame is a JSON array and some bytes. The client sends a question. The worker then sends any
number of `read` frames, each of which is answered at once, and of `part` frames; and last `done`.
"""

import base64
import json
import struct
from collections.abc import Callable, Sequence
from enum import StrEnum
from itertools import chain
from typing import Any

import numpy as np

from gffs.volumes.errors import HoldsNoFiles, Locked, Unproven, Unreadable
from gffs.volumes.extent_table import ExtentTable
from gffs.volumes.extents import Extent

WITHHELD = "withheld"
LARGEST_FRAME = 256 << 20
_LENGTHS = struct.Struct("<II")


class Word(StrEnum):
    """What a frame starts with."""

    VOLUMES = "volumes"
    NAMES = "names"
    """A volume, a folder, and whether its deleted names are wanted."""
    NODES = "nodes"
    """A volume, and keys."""
    EXTENTS = "extents"
    """A volume, a key, a stream's name or null, and whether the file is deleted."""
    DECODE = "decode"
    """A volume, a key, a stream's name or null, and the number of a unit."""
    SPARSE = "sparse"
    """A volume, a key, and a stream's name or null. The one row is its `has_sparse_units`."""
    BOOKS = "books"
    """A volume."""
    AFFECTED = "affected"
    """The first volume to examine. The bytes are the damage; see `affected.protocol`."""
    NEEDS = "needs"
    """A volume and a `needs.Task`. The rows are the sectors that a reader needs for that task."""
    HOLDINGS = "holdings"
    """A volume, and the inode and the key of some files. A row has the `Holdings` of one, and
    a last one what a replayed journal has superseded of them all."""
    OWNERS = "owners"
    """A volume, and ranges of the image. A row tells of a name whose file has a share in them."""
    LOGGED = "logged"
    """A volume. The rows are the bytes of the image that hold its journal's records."""
    KEYS = "keys"
    """The lengths of the key files, which are the bytes, and what was derived from them so far. It
    gets no answer. Keys travel through the pipe alone."""
    DERIVED = "derived"
    """From the worker: a name, and as bytes what a later worker need not derive again."""
    READ = "read"
    """The answer has the ranges that are unproven. A third value marks one as withheld."""
    PART = "part"
    DONE = "done"
    """With null, or with the `problem_row` of why the answer is not whole."""


class Fault(StrEnum):
    """What a `problem_row` starts with."""

    UNPROVEN = "unproven"
    NO_FILES = "no files"
    LOCKED = "locked"
    OTHER = "other"


class Book(StrEnum):
    """What a row in the answer to `books` starts with."""

    UNLISTED = "unlisted"
    """The folder that a file in use names, or null, and an `Entry` for the file."""
    GAP = "gap"
    """A `problem_row`."""
    FOLDERS = "folders"
    """The `problem_row` of the first folder that is incomplete, its name, and how many are."""
    DOUBT = "doubt"
    """An inode, what is wrong with its space, and whether that may hold other bytes."""
    TOTAL = "total"
    """The number of files, and whether anything unproven was read."""


def problem_row(error: Unreadable | None) -> list[Any] | None:
    """Only the parent knows why sectors were refused, unless they are merely withheld."""
    if isinstance(error, Unproven):
        return [Fault.UNPROVEN, error.sectors, error.is_withheld]
    if isinstance(error, Locked):
        return [Fault.LOCKED, str(error)]
    kind = Fault.NO_FILES if isinstance(error, HoldsNoFiles) else Fault.OTHER
    return None if error is None else [kind, str(error)]


def lost_word(has_quarantined: bool, has_unacquired: bool, has_withheld: bool) -> str:
    kinds = {"quarantined": has_quarantined, "unacquired": has_unacquired, WITHHELD: has_withheld}
    return " or ".join(word for word, occurs in kinds.items() if occurs) or "quarantined"


def packed_extents(extents: Sequence[Extent]) -> str:
    """Those of a volume: a shadow copy may have a million."""
    numbers = np.fromiter(chain.from_iterable(extents), "<i8", 3 * len(extents))
    return base64.b64encode(numbers.data).decode()


def unpacked_extents(text: str, size: int) -> Sequence[Extent]:
    """Raises ValueError unless they lie within an image of that size."""
    offsets, places, lengths = np.frombuffer(base64.b64decode(text), "<i8").reshape(-1, 3).T
    if not ((offsets >= 0) & (lengths >= 0) & (places >= 0) & (places <= size - lengths)).all():
        raise ValueError
    return ExtentTable(offsets, places, lengths)


def packed(words: list[Any], data: bytes | bytearray = b"") -> bytes:
    text = json.dumps(words, separators=(",", ":")).encode()
    return _LENGTHS.pack(len(text), len(data)) + text + data


def unpacked(take: Callable[[int], bytes]) -> tuple[list[Any], bytes]:
    """`take` gives exactly so many bytes."""
    text, data = _LENGTHS.unpack(take(_LENGTHS.size))
    if max(text, data) > LARGEST_FRAME:
        raise ValueError("the frame is too large")
    return list(json.loads(take(text))), take(data) if data else b""
