"""The content of a file that macOS has compressed, or has moved off the volume, on HFS+ or APFS.

The extended attribute `com.apple.decmpfs` has the size and the type. The data follows in that
attribute, or lies in the resource fork in units that are compressed one by one.
"""

import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import Annotated, NamedTuple, NoReturn

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.extents import locate
from gffs.volumes.filesystems.apple import lzfse, lzvn
from gffs.volumes.interface import Node, Stream
from gffs.volumes.structs import StructLayout

DECMPFS, RESOURCE_FORK = "com.apple.decmpfs", "com.apple.ResourceFork"
UF_COMPRESSED, SF_DATALESS = 0x20, 0x4000_0000
UNIT = 1 << 16
DATALESS = "it is dataless: macOS keeps its content elsewhere, such as in iCloud"

_LARGEST_PIECE = 16 << 20


class DecmpfsDiskHeader(NamedTuple):
    compression_magic: Annotated[bytes, 0, "4s"]
    compression_type: Annotated[int, 4, "I"]
    uncompressed_size: Annotated[int, 8, "Q"]


_HEADER = StructLayout(DecmpfsDiskHeader, "<")
_Codec = Callable[[bytes, int], bytes]


def _zlib(data: bytes, size: int) -> bytes:
    if data[0] & 0x0F == 0x0F:
        return data[1:]
    try:  # the Adler-32 checksum is optional, and is verified if it is there
        return zlib.decompressobj().decompress(data, size + 1)
    except zlib.error:
        raise Malformed("its zlib data is invalid") from None


def _lzvn(data: bytes, size: int) -> bytes:
    return data[1:] if data[0] == 0x06 else lzvn.decompress(data, size)


def _lzfse(data: bytes, size: int) -> bytes:
    return data[1:] if data[0] == 0xFF else lzfse.decompress(data, size)


def _marked_as_stored(data: bytes, _: int) -> bytes:
    return data[1:]


_IN_ATTRIBUTE: dict[int, _Codec] = {
    1: lambda data, _: data,
    3: _zlib,
    7: _lzvn,
    9: _marked_as_stored,
    11: _lzfse,
}
_IN_RESOURCE_FORK: dict[int, _Codec] = {4: _zlib, 8: _lzvn, 10: _marked_as_stored, 12: _lzfse}
_REFUSED = {
    5: "it is dataless (decmpfs type 5): its content lies in the generation store",
    **dict.fromkeys((13, 14), "it is compressed with LZBITMAP, which gffs cannot read"),
    **dict.fromkeys((0x8000_0001, 0x8000_0002), DATALESS),
}


def embedded(value: bytes) -> Stream:
    """An extended attribute that lies within its record."""
    return Stream(len(value), tuple, lambda n: value[n * UNIT : (n + 1) * UNIT], UNIT, True)


def refused(stream: Stream, why: str) -> Stream:
    """It keeps its size and its place, so that damage is traced to it, and gives no byte."""

    def refuse(_: int) -> NoReturn:
        raise Unsupported(why)

    return Stream(stream.size, stream.extents, refuse, UNIT)


def apply(node: Node, bsd_flags: int, volume: Device) -> Node:
    """A regular file as macOS shows it, given one with its data fork and all its attributes."""
    is_flagged = bsd_flags & (UF_COMPRESSED | SF_DATALESS)
    if DECMPFS not in node.streams:
        if not is_flagged:
            return node
        if bsd_flags & SF_DATALESS:
            raise Unsupported(DATALESS)
        why = f"it is marked as compressed, but has no {DECMPFS}"
        if node.streams_problem or not node.content.size:
            raise node.streams_problem or Malformed(why)
        return node._replace(notes=[*node.notes, why])
    if not is_flagged:
        if node.content.size:  # the attribute is a leftover, which macOS ignores
            return node
        node = node._replace(notes=[*node.notes, "it is compressed, but is not marked as such"])
    streams = dict(node.streams)
    attribute = streams.pop(DECMPFS)
    magic, kind, size = _HEADER.parse(_read(_reader(attribute, volume), 0, _HEADER.size))
    if magic != b"fpmc":
        raise Malformed(f"its {DECMPFS} attribute has no signature")
    if kind in _IN_ATTRIBUTE:
        whole = cache(partial(_decode_attribute, attribute, volume, kind, size))
        content = Stream(size, attribute.extents, lambda n: whole()[n * UNIT :][:UNIT], UNIT)
    elif kind in _IN_RESOURCE_FORK:
        if (fork := streams.pop(RESOURCE_FORK, None)) is None:
            raise node.streams_problem or Malformed("its compressed data has no resource fork")
        decode = partial(_decode_unit, cache(partial(_reader, fork, volume)), kind, size)
        content = Stream(size, fork.extents, decode, UNIT)
    else:
        why = _REFUSED.get(kind, f"it has decmpfs type {kind:#x}, which gffs does not know")
        if not size:
            raise Unsupported(why)
        return node._replace(content=refused(Stream(size, tuple), why))
    if bsd_flags & SF_DATALESS:
        content = refused(content, DATALESS)
    return node._replace(content=content, streams=streams)


_Reader = Callable[[int, int], bytes]


def _reader(stream: Stream, volume: Device) -> _Reader:
    if stream.decode:
        value = stream.decode(0)
        return lambda at, length: value[at : at + length]
    if stream.decryption:
        volume = volume.decrypted(stream.decryption())
    return volume.part(locate(stream.extents(), 0, stream.size), stream.size).read


def _read(reader: _Reader, at: int, length: int) -> bytes:
    if not 0 < length <= _LARGEST_PIECE or len(data := reader(at, length)) != length:
        raise Malformed("a piece of its compressed data has an impossible length")
    return data


def _decoded(codec: _Codec, data: bytes, size: int) -> bytes:
    if size > _LARGEST_PIECE or len(plain := codec(data, size)) != size:
        raise Malformed(f"a piece of its compressed data does not hold {size:,} bytes")
    return plain


def _decode_attribute(attribute: Stream, volume: Device, kind: int, size: int) -> bytes:
    data = _read(_reader(attribute, volume), _HEADER.size, attribute.size - _HEADER.size)
    return _decoded(_IN_ATTRIBUTE[kind], data, size)


def _decode_unit(open_fork: Callable[[], _Reader], kind: int, size: int, number: int) -> bytes:
    fork, units = open_fork(), -(-size // UNIT)

    def word(at: int) -> int:
        return int.from_bytes(_read(fork, at, 4), "little")

    if kind == 4 or (kind == 10 and word(0) != 4 * (units + 1)):  # a resource of classic Mac OS
        table = int.from_bytes(_read(fork, 0, 4)) + 4
        if word(table) != units:
            raise Malformed(f"its resource fork does not have {units:,} compressed units")
        start, length = table + word(table + 4 + 8 * number), word(table + 8 + 8 * number)
    else:
        start = word(4 * number)
        length = word(4 * number + 4) - start
    wanted = min(UNIT, size - number * UNIT)
    return _decoded(_IN_RESOURCE_FORK[kind], _read(fork, start, length), wanted)
