"""What a header of either version says, in the terms of LUKS2."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gffs.intervals import Interval
from gffs.volumes.errors import Unreadable
from gffs.volumes.interface import Caveat, Structure
from gffs.volumes.layers.luks.algorithms import Argon2, Pbkdf2

MAGIC = b"LUKS\xba\xbe"
SECTOR = 512
MOST_KEY_SLOTS = 32
IGNORED, NORMAL = 0, 1
"""Priorities of a key slot. cryptsetup tries an ignored one only if it is told to."""


class KeySlot(NamedTuple):
    """A volume key, split into stripes and encrypted under a key derived from a passphrase."""

    number: int
    key_size: int
    stripes: int
    stripe_hash: str
    area: Interval
    area_encryption: str
    area_key_size: int
    kdf: Pbkdf2 | Argon2
    priority: int = NORMAL
    token: str | None = None
    """The type of the token that keeps its passphrase."""


class VolumeKey(NamedTuple):
    """How to get one key of the data, and how to know it."""

    digest_kdf: Pbkdf2
    digest: bytes
    slots: tuple[KeySlot, ...]
    unusable: tuple[Unreadable, ...] = ()
    """Why each of its other key slots cannot be tried."""


class Segment(NamedTuple):
    """A range of the volume that holds data. The plain text is all segments, joined."""

    offset: int
    size: int | None
    """None if it reaches to the end of the volume."""
    key: VolumeKey | None = None
    """None if it is not encrypted."""
    encryption: str = ""
    sector_size: int = SECTOR
    iv_tweak: int = 0
    is_hot: bool = False
    """It was being rewritten when a re-encryption stopped, so each sector may be old or new."""


@dataclass(frozen=True)
class Header:
    structures: Sequence[Structure]
    data_offset: int
    segments: Sequence[Segment] = ()
    refusal: Unreadable | None = None
    """Why the data cannot be read with any key."""
    label: str | None = None
    caveats: tuple[Caveat, ...] = ()


def field_text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode(errors="surrogateescape")
