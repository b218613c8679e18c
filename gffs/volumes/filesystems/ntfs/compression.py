"""LZNT1 and LZ77+Huffman, with which Windows compresses files. It follows [MS-XCA]."""

from gffs.volumes.errors import Malformed

_LZNT1_CHUNK = 4096
_CODE_BITS, _LOOKAHEAD = 15, 4
BROKEN = "its compressed data is broken"


def copy_match(out: bytearray, distance: int, length: int) -> None:
    if not 0 < distance <= len(out):
        raise Malformed(BROKEN)
    if distance >= length:
        out += out[-distance : length - distance or None]
    else:
        out += (out[-distance:] * (length // distance + 1))[:length]


def huffman_table(lengths: list[int], width: int) -> list[int]:
    """The symbol that each string of `width` bits starts with, in a complete canonical code."""
    if sum(1 << width - length for length in lengths if length) != 1 << width:
        raise Malformed(BROKEN)
    table: list[int] = []
    for length, symbol in sorted((n, symbol) for symbol, n in enumerate(lengths) if n):
        table += [symbol] * (1 << width - length)
    return table


def lznt1(data: bytes, size: int) -> bytes:
    """The first `size` bytes of a unit: chunks of 4 KiB, each compressed or not.

    Windows leaves old bytes after the last chunk of a file, so no more is decoded than is wanted.
    """
    out, at = bytearray(), 0
    if size and not any(data[:2]):  # a unit of zeros is stored as a hole
        raise Malformed(BROKEN)
    while len(out) < size and (header := int.from_bytes(data[at : at + 2], "little")):
        chunk, at = data[at + 2 : at + 3 + (header & 0xFFF)], at + 3 + (header & 0xFFF)
        if at > len(data):
            raise Malformed(BROKEN)
        out += (_lznt1_chunk(chunk) if header & 0x8000 else chunk).ljust(_LZNT1_CHUNK, b"\0")
    return bytes(out[:size])


def _lznt1_chunk(chunk: bytes) -> bytes:
    out, at = bytearray(), 0
    while at < len(chunk) and len(out) <= _LZNT1_CHUNK:
        flags, at = chunk[at], at + 1
        if not flags:
            out += chunk[at : at + 8]
            at += 8
            continue
        for bit in range(8):
            if not flags >> bit & 1:
                out += chunk[at : at + 1]
                at += 1
            elif at + 1 < len(chunk):
                token, shift = (
                    chunk[at] | chunk[at + 1] << 8,
                    16 - max(4, (len(out) - 1).bit_length()),
                )
                copy_match(out, (token >> shift) + 1, (token & (1 << shift) - 1) + 3)
                at += 2
    if len(out) > _LZNT1_CHUNK:
        raise Malformed(BROKEN)
    return bytes(out)


def xpress_huffman(data: bytes, size: int) -> bytes:
    """A chunk of up to 64 KiB, as `compact /exe` writes it."""
    lengths = [half for byte in data[:256] for half in (byte & 15, byte >> 4)]
    table = huffman_table(lengths, _CODE_BITS)
    out, at, bits, held = bytearray(), 256, 0, 0

    def take(count: int) -> int:
        nonlocal at
        at += count
        return int.from_bytes(data[at - count : at], "little")

    def consume(count: int) -> int:
        """It keeps 16 to 31 bits ahead, since plain bytes stand between the words."""
        nonlocal bits, held
        held -= count
        value, bits = bits >> held, bits & (1 << held) - 1
        if held < 16:
            bits, held = bits << 16 | take(2), held + 16
        return value

    bits, held = take(2) << 16 | take(2), 32
    while len(out) < size:
        consume(lengths[symbol := table[bits >> held - _CODE_BITS]])
        if symbol < 256:
            out.append(symbol)
            continue
        length, distance_bits = symbol & 15, symbol >> 4 & 15
        if length == 15 and (length := length + take(1)) == 270:
            length = take(2)
        copy_match(out, 1 << distance_bits | consume(distance_bits), length + 3)
    if at > len(data) + _LOOKAHEAD:
        raise Malformed(BROKEN)
    return bytes(out[:size])
