"""The quick ways to inflate a sound zlib stream. Whatever they decline is left to zlib."""

import zlib
from functools import lru_cache

import deflate

_DYNAMIC = 2  # BTYPE in RFC 1951


def inflate_whole(stored: bytes | memoryview, size: int) -> bytearray | None:
    """Exactly `size` bytes that pass their Adler-32, from libdeflate, which releases the GIL.

    It takes the fixed code's two reserved lengths for 258, where zlib sees damage. So a stream
    that does not start with a code of its own is declined.
    """
    if len(stored) < 3 or stored[2] >> 1 & 3 != _DYNAMIC:
        return None
    try:
        data = deflate.zlib_decompress(stored, size)
    except deflate.DeflateError:
        return None
    return data if len(data) == size else None


def longest_zeros(size: int) -> int:
    """The most bytes that a usual writer deflates `size` zeros to."""
    return size // 128 + 64


@lru_cache(256)
def is_deflated_zeros(stored: bytes, size: int) -> bool:
    """Whether this is a valid stream of `size` zeros. Each form is inflated once."""
    inflater = zlib.decompressobj()
    try:
        return inflater.decompress(stored, size + 1) == bytes(size) and inflater.eof
    except zlib.error:
        return False
