"""The 512-byte header that every binary file of gffs carries at both of its ends."""

import hashlib
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from gffs.errors import InputError
from gffs.sources.source import ReadError, Source

SIZE = 512
BODY = 468
_SEARCHED = 1 << 20
_FRAME = struct.Struct(f"<8sI{BODY}s")


@dataclass(frozen=True)
class Kind:
    noun: str
    magic: bytes
    version: int
    """The newest. All from 1 on are read."""
    writer: str

    def pack(self, body: bytes, version: int | None = None) -> bytes:
        head = _FRAME.pack(self.magic, version or self.version, body)
        return head + hashlib.sha256(head).digest()

    def read(self, file: Source) -> bytes:
        """The first of the two copies that passes its checksum."""
        return self.find(file)[0]

    def find(self, file: Source, search: bool = False) -> tuple[bytes, list[int]]:
        """The header, and where its sound copies lie. It may `search` near the ends too."""
        ends = _ends(file)
        copies = dict(zip((0, file.size - SIZE), ends, strict=False))
        if search and not any(map(_is_whole, ends)):
            copies = dict(self._near_the_ends(file))
        sound = {at: c for at, c in copies.items() if _is_whole(c) and c.startswith(self.magic)}
        for copy in sound.values():
            if not 1 <= version_of(copy) <= self.version:
                raise self._too_new(file, version_of(copy))
            return copy, [at for at in sound if sound[at] == copy]
        kind = kind_of(file)
        if kind is not self:
            what = (
                "empty" if not file.size else f"a gffs {kind.noun}" if kind else "some other file"
            )
            raise InputError(
                f"{file.name}: not a gffs {self.noun} (it is {what})",
                f"check the order of the arguments, or make one with `gffs {self.writer}`",
            )
        if len(ends) < 2 or file.size < SIZE:
            raise self.truncated(file)
        if ends[0][:12] == ends[1][:12] and version_of(ends[0]) > self.version:
            raise self._too_new(file, version_of(ends[0]))
        raise self.unusable(file, "both copies of its header are damaged")

    def _near_the_ends(self, file: Source) -> Iterator[tuple[int, bytes]]:
        """A copy may have been padded, or carved with a margin."""
        for start in {0, max(0, file.size - _SEARCHED)}:
            with suppress(ReadError):
                data = file.read(start, min(_SEARCHED, file.size))
                for found in re.finditer(re.escape(self.magic), data):
                    yield start + found.start(), data[found.start() : found.start() + SIZE]

    def _too_new(self, file: Source, version: int) -> InputError:
        return InputError(
            f"{file.name}: this {self.noun} has format version {version}, "
            f"and this gffs reads version {self.version}",
            "upgrade gffs",
        )

    def unusable(self, file: Source, why: str) -> InputError:
        return InputError(f"{file.name}: unusable {self.noun}: {why}", "use another copy of it")

    def truncated(self, file: Source) -> InputError:
        return self.unusable(file, f"it is truncated at {file.size:,} bytes")


MATRIX = Kind("matrix", b"GFFSMTX\n", 1, "seal")
PARITY = Kind("parity file", b"GFFSPAR\n", 2, "protect")
SHARE = Kind("share", b"GFFSSHR\n", 1, "disperse")
DISCLOSURE = Kind("disclosure", b"GFFSDSC\n", 1, "disclose")


def version_of(header: bytes) -> int:
    return int.from_bytes(header[8:12], "little")


def body_of(header: bytes) -> bytes:
    return header[12 : 12 + BODY]


def _is_whole(copy: bytes) -> bool:
    return hashlib.sha256(copy[: _FRAME.size]).digest() == copy[_FRAME.size :]


def _ends(file: Source) -> list[bytes]:
    """The first and the last 512 bytes; an I/O error counts only if it hides both."""
    length = min(SIZE, file.size)
    try:
        head = file.read(0, length)
    except ReadError:
        return [bytes(length), file.read(file.size - length, length)]
    with suppress(ReadError):
        return [head, file.read(file.size - length, length)]
    return [head]


def kind_of(file: Source) -> Kind | None:
    for copy in _ends(file):
        for kind in (MATRIX, PARITY, SHARE, DISCLOSURE):
            if copy.startswith(kind.magic):
                return kind
    return None
