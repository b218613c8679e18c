"""A named section: what a matrix keeps outside its seal, in fragments that rot one by one."""

import hashlib
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from gffs.errors import InputError

FRAGMENT = 4096
"""Bytes of a section's content that share one check."""
CHECK = 4
SLOTS = 3
MAX_ATTACHED = 64 << 20

_SLOT = struct.Struct("<11sBIQ32s")
DIRECTORY_BYTES = SLOTS * _SLOT.size


@dataclass(frozen=True)
class Section:
    """An entry of the header's directory.

    An attached section says what the image cannot, so it is stored twice. A derived one is stored
    once: the image and `setting` give it again.
    """

    name: str
    length: int
    is_attached: bool = False
    setting: int = 0
    digest: bytes = bytes(32)

    @classmethod
    def attached(cls, name: str, content: bytes) -> "Section":
        return cls(name, len(content), True, digest=hashlib.sha256(content).digest())

    @property
    def copies(self) -> int:
        return 2 if self.is_attached else 1

    @property
    def fragments(self) -> int:
        return -(-self.length // FRAGMENT)

    @property
    def stored_bytes(self) -> int:
        """Of one copy."""
        return self.length + CHECK * self.fragments

    def check_of(self, fragment: int, content: bytes) -> bytes:
        start = zlib.crc32(self.digest + fragment.to_bytes(8, "little"))
        return zlib.crc32(content, start).to_bytes(CHECK, "little")

    def checked(self, number: int, stored: bytes) -> bytes | None:
        """The content of a stored fragment, or None if it fails its check."""
        content = stored[:-CHECK]
        return content if self.check_of(number, content) == stored[-CHECK:] else None

    def stored(self, read: Callable[[int], bytes]) -> Iterator[bytes]:
        """One copy, fragment by fragment. `read(n)` gives the next n bytes of the content."""
        for fragment in range(self.fragments):
            content = read(FRAGMENT)
            yield content + self.check_of(fragment, content)


def pack_directory(sections: Sequence[Section]) -> bytes:
    slots = (_SLOT.pack(s.name.encode(), s.copies, s.setting, s.length, s.digest) for s in sections)
    return b"".join(slots).ljust(DIRECTORY_BYTES, b"\0")


def unpack_directory(packed: bytes) -> tuple[Section, ...]:
    """Raises InputError, with the reason alone."""
    sections: list[Section] = []
    for raw, copies, setting, length, digest in _SLOT.iter_unpack(packed):
        if not (name := raw.rstrip(b"\0").decode("latin-1")):
            break
        if copies not in (1, 2) or not (name.isascii() and name.isprintable()):
            raise InputError("it has a kind of section that needs a newer gffs")
        if not length or (copies == 2 and length > MAX_ATTACHED):
            raise InputError(f"its header is absurd: a section of {length:,} bytes")
        if any(name == earlier.name for earlier in sections):
            raise InputError("its header is absurd: two sections have one name")
        sections.append(Section(name, length, copies == 2, setting, digest))
    return tuple(sections)
