"""The share file: one truncated shift-XOR packet per codeword (see docs/format.md)."""

import base64
import os
import secrets
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

from gffs.codes.shiftxor import Bytes, ShiftXor
from gffs.errors import InputError
from gffs.matrix import frame
from gffs.matrix.layout import MAX_IMAGE
from gffs.shares import secret
from gffs.sources.source import Source

MAX_SHARES = 32
SYMBOL = 32
_LENGTH = 1 << 15  # symbols: a shard of 1 MiB
_CHECK = 4
_BODY = struct.Struct("<16sBBBBIQQ32s255s")


_STAMP_MARK = b"\ngffs time stamp: "


def join_vouchers(signatures: bytes, stamp: bytes) -> bytes:
    """What stands in the stream in the place of the signature file."""
    return signatures + (_STAMP_MARK + base64.b64encode(stamp) if stamp else b"")


def split_vouchers(joined: bytes) -> tuple[bytes, bytes]:
    signatures, mark, stamp = joined.rpartition(_STAMP_MARK)
    with suppress(ValueError):
        if mark:
            return signatures, base64.b64decode(stamp, validate=True)
    return joined, b""


@dataclass(frozen=True)
class Contents:
    """Opens the stream that is dispersed; the signatures, the matrix and the image follow it."""

    seal: str
    signature_bytes: int
    matrix_bytes: int

    FORMAT = struct.Struct("<32sQQ")

    def pack(self) -> bytes:
        return self.FORMAT.pack(bytes.fromhex(self.seal), self.signature_bytes, self.matrix_bytes)

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        seal, signature_bytes, matrix_bytes = cls.FORMAT.unpack(packed)
        return cls(seal.hex(), signature_bytes, matrix_bytes)

    @property
    def matrix_at(self) -> int:
        return self.FORMAT.size + self.signature_bytes

    @property
    def image_at(self) -> int:
        return self.matrix_at + self.matrix_bytes


def shortest_secret_shard(need: int, count: int) -> int:
    """A stored packet is longer than a shard. Shards must be so long that `need` - 1 shares, with
    all their extra symbols, still fall 512 bits short of the codeword."""
    shape = ShiftXor(need, 0, count)
    extras = sorted((len(shape.stored(packet)) for packet in range(count)), reverse=True)
    return sum(extras[: need - 1]) + 2


@dataclass(frozen=True)
class ShareHeader:
    run: bytes
    """Random: the same in all the shares of one `disperse`."""
    number: int
    """From 0; people are shown number + 1."""
    need: int
    count: int
    secret: bool
    length: int
    stream_bytes: int
    image_bytes: int
    seal: str
    """Empty in a secret share, as is the image's name."""
    image: str

    @classmethod
    def plan(
        cls, contents: Contents, size: int, image: str, need: int, count: int, is_secret: bool
    ) -> Self:
        """Codewords are all of one length, so that no share is padded by more than a few bytes."""
        if not 1 <= need <= count <= MAX_SHARES:
            raise InputError(
                f"cannot make {count} shares of which {need} are needed; "
                f"name up to {MAX_SHARES} shares, and give --need from 1 to their number"
            )
        stream, overhead = contents.image_at + size, secret.OVERHEAD if is_secret else 0
        codewords = -(-stream // (need * _LENGTH * SYMBOL - overhead))
        length = -(-(-(-stream // codewords) + overhead) // (need * SYMBOL))
        if is_secret:
            length = max(length, shortest_secret_shard(need, count))
        seal, name = ("", "") if is_secret else (contents.seal, image)
        run = secrets.token_bytes(16)
        return cls(run, 0, need, count, is_secret, length, stream, size, seal, name)

    def numbered(self, number: int) -> Self:
        return replace(self, number=number)

    def pack(self) -> bytes:
        numbers = self.number, self.need, self.count, self.secret, self.length
        sizes = self.stream_bytes, self.image_bytes
        names = bytes.fromhex(self.seal), os.fsencode(self.image)
        return frame.SHARE.pack(_BODY.pack(self.run, *numbers, *sizes, *names))

    @classmethod
    def read(cls, file: Source) -> Self:
        fields = _BODY.unpack_from(frame.body_of(frame.SHARE.read(file)))
        run, number, need, count, flags, length, stream, size, seal, image = fields
        names = "" if flags else seal.hex(), os.fsdecode(image.rstrip(b"\0"))
        header = cls(run, number, need, count, bool(flags), length, stream, size, *names)
        if not (
            number < count
            and 1 <= need <= count <= MAX_SHARES
            and flags <= 1
            and length <= _LENGTH
            and header.payload > 0
            and Contents.FORMAT.size + size <= stream <= 2 * MAX_IMAGE
        ):
            raise frame.SHARE.unusable(file, "its header is absurd")
        return header

    def to_dict(self) -> dict[str, object]:
        """What all shares of the run have in common."""
        return {
            "run": self.run.hex(),
            "need": self.need,
            "count": self.count,
            "secret": self.secret,
            "seal": self.seal or None,
            "image": self.image or None,
            "size": self.image_bytes,
        }

    @cached_property
    def shape(self) -> ShiftXor:
        return ShiftXor(self.need, self.length, self.count)

    @property
    def payload(self) -> int:
        """The bytes of the stream in one codeword."""
        return self.need * self.length * SYMBOL - (secret.OVERHEAD if self.secret else 0)

    @property
    def codewords(self) -> int:
        return -(-self.stream_bytes // self.payload)

    def context(self, codeword: int) -> bytes:
        return self.run + codeword.to_bytes(8, "little")

    @cached_property
    def _cuts(self) -> list[int]:
        """A packet is checked in fragments, cut wherever a window starts or ends. So a decoder can
        check exactly the symbols that it fetched."""
        windows = self.shape.windows(self.number)
        return sorted({end for window in windows for end in (window.start, window.stop)})

    @cached_property
    def _record_bytes(self) -> int:
        return _CHECK * (len(self._cuts) - 1) + SYMBOL * len(self.shape.stored(self.number))

    @property
    def file_size(self) -> int:
        return 2 * frame.SIZE + self.codewords * self._record_bytes

    def _checks(self, codeword: int, symbols: range, data: Bytes) -> bytes:
        start = zlib.crc32(self.context(codeword) + bytes([self.number]))
        cuts = [cut - symbols.start for cut in self._cuts if symbols.start <= cut <= symbols.stop]
        checks = [zlib.crc32(data[a:b].data, start ^ a + symbols.start) for a, b in pairwise(cuts)]
        return struct.pack(f"<{len(checks)}I", *checks)

    def cut(self, packets: Bytes) -> Bytes:
        """The symbols that this share stores of a codeword's packets."""
        stored, start = self.shape.stored(self.number), self.shape.starts[self.number]
        return packets[start + stored.start : start + stored.stop]

    def record(self, codeword: int, packets: Bytes) -> tuple[bytes, Bytes]:
        """Those symbols, after their checks."""
        data = self.cut(packets)
        return self._checks(codeword, self.shape.stored(self.number), data), data

    def fetch(self, file: Source, codeword: int, symbols: range, out: Bytes) -> bool:
        """Reads a window, or all that is stored, into `out`; says if it passes its checks."""
        at, cuts = frame.SIZE + codeword * self._record_bytes, self._cuts
        first, stop = cuts.index(symbols.start), cuts.index(symbols.stop)
        checks = file.read(at + _CHECK * first, _CHECK * (stop - first))
        skip = _CHECK * (len(cuts) - 1) + SYMBOL * (symbols.start - cuts[0])
        file.read_into(at + skip, out.reshape(-1).data)
        return checks == self._checks(codeword, symbols, out)
