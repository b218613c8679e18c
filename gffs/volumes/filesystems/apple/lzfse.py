"""Apple's LZFSE compression: literals and matches, coded with finite state entropy (FSE)."""

import struct
from collections.abc import Sequence
from itertools import accumulate, pairwise

from gffs.volumes.errors import Malformed
from gffs.volumes.filesystems.apple import lzvn

_V2_HEADER = struct.Struct("<8x3Q")
_ALPHABETS = (
    (64, [0] * 16 + [2, 3, 5, 8]),  # L, the number of literals
    (64, [0] * 16 + [3, 5, 8, 11]),  # M, the length of the match
    (256, [symbol // 4 for symbol in range(64)]),  # D, its distance
    (1024, [0] * 256),  # literals
)
"""The number of states, and the extra bits that each symbol takes."""

_Table = list[tuple[int, int, int, int]]
"""For each state: the bits to read, how many are extra, and the least next state and value."""


def decompress(data: bytes, size: int) -> bytes:
    output, at = bytearray(), 0
    try:
        while (magic := data[at : at + 4]) != b"bvx$":
            (count,) = struct.unpack_from("<I", data, at + 4)
            if (end := len(output) + count) > size:
                break
            if magic == b"bvx-":
                output += data[at + 8 : at + 8 + count]
                at += 8 + count
            elif magic == b"bvxn":
                (stored,) = struct.unpack_from("<I", data, at + 8)
                lzvn.decompress_onto(output, data[at + 12 : at + 12 + stored], end)
                at += 12 + stored
            elif magic == b"bvx2":
                at += _decode_block(output, data[at:], end)
            else:
                break
            if len(output) != end:
                break
    except (IndexError, struct.error):
        raise Malformed("its LZFSE data is invalid") from None
    if magic != b"bvx$" or len(output) != size:
        raise Malformed("its LZFSE data is invalid")
    return bytes(output)


def _decode_block(output: bytearray, block: bytes, end: int) -> int:
    """Returns the length of the block."""
    first, second, third = _V2_HEADER.unpack_from(block)
    literal_count, literal_bytes, match_count, literal_bits = _fields(first, 20, 20, 20, 3)
    *literal_states, match_bytes, match_bits = _fields(second, 10, 10, 10, 10, 20, 3)
    header_size, *match_states = _fields(third, 32, 10, 10, 10)
    *match_tables, literal_table = _tables(block[_V2_HEADER.size : header_size])
    middle = header_size + literal_bytes
    if (stop := middle + match_bytes) > len(block) or literal_count > end - len(output) + 3:
        raise Malformed("a block of its LZFSE data is too long")
    payload, tables = block[header_size:middle], [literal_table] * 4
    literals = bytes(_decode(payload, literal_bits, tables, literal_states, -(-literal_count // 4)))
    values = _decode(block[middle:stop], match_bits, match_tables, match_states, match_count)
    at = distance = 0
    for count, length, new_distance in zip(values[::3], values[1::3], values[2::3], strict=True):
        output += literals[at : at + count]
        at, distance = at + count, new_distance or distance
        if at > len(literals) or len(output) + length > end:
            raise Malformed("a block of its LZFSE data is too long")
        if length:
            lzvn.append_match(output, distance, length)
    return stop


def _fields(packed: int, *widths: int) -> list[int]:
    return [packed % (1 << b) >> a for a, b in pairwise(accumulate(widths, initial=0))]


def _tables(packed: bytes) -> list[_Table]:
    """From the frequencies of all symbols, which are stored in a prefix code."""
    bits, tables = int.from_bytes(packed[:1024], "little"), []
    for states, extra_bits in _ALPHABETS:
        frequencies = []
        for _ in extra_bits:
            if not bits & 1:
                width, frequency = 2, bits >> 1 & 1
            elif not bits & 2:
                width, frequency = 3, 2 + (bits >> 2 & 1)
            elif not bits & 4:
                width, frequency = 5, 4 + (bits >> 3 & 3)
            elif not bits & 8:
                width, frequency = 8, 8 + (bits >> 4 & 15)
            else:
                width, frequency = 14, 24 + (bits >> 4 & 1023)
            frequencies.append(frequency)
            bits >>= width
        tables.append(_table(states, frequencies, extra_bits))
    return tables


def _table(states: int, frequencies: Sequence[int], extra_bits: Sequence[int]) -> _Table:
    if sum(frequencies) > states:
        raise Malformed("the frequencies in its LZFSE data are invalid")
    table, value = [], 0
    for frequency, extra in zip(frequencies, extra_bits, strict=True):
        for rank in range(frequency, 2 * frequency):
            shift = states.bit_length() - rank.bit_length()
            table.append((shift + extra, extra, (rank << shift) - states, value))
        value += 1 << extra
    return table


def _decode(
    payload: bytes, last_bits: int, tables: Sequence[_Table], states: list[int], rounds: int
) -> list[int]:
    """The decoders take turns at one stream of bits, which is read from its end."""
    values, at, held, bits = [], len(payload), last_bits - 7, 0
    turns = list(enumerate(tables))
    for _ in range(rounds):
        while held < 64 and at:  # no round takes more
            start = max(at - 16, 0)
            bits = bits << 8 * (at - start) | int.from_bytes(payload[start:at], "little")
            held, at = held + 8 * (at - start), start
        for turn, table in turns:
            width, extra, state, value = table[states[turn]]
            if (held := held - width) < 0:
                raise Malformed("its LZFSE data is cut short")
            code = bits >> held
            bits ^= code << held
            states[turn] = state + (code >> extra)
            values.append(value + code % (1 << extra))
    return values
