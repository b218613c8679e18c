"""The frames between the worker and its client.

A frame is a JSON array and some bytes. The client sends a question. The worker then sends any
number of `read` frames, each of which is answered at once, and of `part` frames; and last `done`.
"""

import json
import struct
from collections.abc import Callable
from enum import StrEnum
from typing import Any

from gffs.volumes.errors import Unproven, Unreadable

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
    """A volume, a key, and a stream's name or null."""
    DECODE = "decode"
    """The same, and the number of a unit."""
    AFFECTED = "affected"
    """The first volume to examine. The bytes are the damage; see `affected.protocol`."""
    READ = "read"
    PART = "part"
    DONE = "done"
    """With null, or with why the answer is not whole: whether by quarantine, and in words."""


def problem_row(error: Unreadable | None) -> list[Any] | None:
    return None if error is None else [isinstance(error, Unproven), str(error)]


def packed(words: list[Any], data: bytes | bytearray = b"") -> bytes:
    text = json.dumps(words, separators=(",", ":")).encode()
    return _LENGTHS.pack(len(text), len(data)) + text + data


def unpacked(take: Callable[[int], bytes]) -> tuple[list[Any], bytes]:
    """`take` gives exactly so many bytes."""
    text, data = _LENGTHS.unpack(take(_LENGTHS.size))
    if max(text, data) > LARGEST_FRAME:
        raise ValueError("the frame is too large")
    return list(json.loads(take(text))), take(data) if data else b""
