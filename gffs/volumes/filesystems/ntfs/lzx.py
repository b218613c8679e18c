"""LZX as `compact /exe:lzx` and WIM use it: [MS-PATCH], with each chunk of 32 KiB on its own."""

import struct
from itertools import accumulate

from gffs.volumes.errors import Malformed
from gffs.volumes.filesystems.ntfs.compression import BROKEN, copy_match, huffman_table

_VERBATIM, _ALIGNED, _UNCOMPRESSED = 1, 2, 3
_WINDOW, _LITERALS, _POSITION_SLOTS, _LENGTH_SYMBOLS, _PRETREE_SYMBOLS = 32768, 256, 30, 249, 20
_FOOTER_BITS = [max(slot // 2 - 1, 0) for slot in range(_POSITION_SLOTS)]
_BASE_POSITIONS = [0, *accumulate(1 << count for count in _FOOTER_BITS)]
_REPEATED_OFFSETS = struct.Struct("<3I")
_E8_FILE_SIZE, _E8_MARGIN = 12_000_000, 10


class _Tree:
    """A Huffman code. One that no block uses may be empty."""

    def __init__(self, lengths: list[int]) -> None:
        self.lengths, self.width = lengths, max(lengths)
        self.table = huffman_table(lengths, self.width) if self.width else []


class _Bits:
    """Little-endian words, each read from its highest bit down."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at, self._bits, self._held = data, 0, 0, 0

    @property
    def is_overrun(self) -> bool:
        return 8 * self._at - self._held > 8 * len(self._data)

    def _peek(self, count: int) -> int:
        if self._held < count:
            word = int.from_bytes(self._data[self._at : self._at + 2], "little")
            self._bits = (self._bits & (1 << self._held) - 1) << 16 | word
            self._at, self._held = self._at + 2, self._held + 16
        return self._bits >> self._held - count & (1 << count) - 1

    def take(self, count: int) -> int:
        value = self._peek(count)
        self._held -= count
        return value

    def symbol(self, tree: _Tree) -> int:
        if not tree.table:
            raise Malformed(BROKEN)
        symbol = tree.table[self._peek(tree.width)]
        self._held -= tree.lengths[symbol]
        return symbol

    def plain_bytes(self, count: int) -> bytes:
        """They follow 1 to 16 bits of padding, and are padded to a whole word."""
        self.take(self._held % 16 or 16)
        start = self._at - self._held // 8
        if start + count > len(self._data):
            raise Malformed(BROKEN)
        self._at, self._held = min(start + count + count % 2, len(self._data)), 0
        return self._data[start : start + count]


def lzx(data: bytes, size: int) -> bytes:
    bits, out, repeated = _Bits(data), bytearray(), [1, 1, 1]
    literals, matches, lengths = [0] * _LITERALS, [0] * 8 * _POSITION_SLOTS, [0] * _LENGTH_SYMBOLS
    while len(out) < size:
        kind, count = bits.take(3), _WINDOW if bits.take(1) else bits.take(16)
        if kind not in (_VERBATIM, _ALIGNED, _UNCOMPRESSED) or not 0 < count <= size - len(out):
            raise Malformed(BROKEN)
        if kind == _UNCOMPRESSED:
            block = bits.plain_bytes(_REPEATED_OFFSETS.size + count)
            repeated = list(_REPEATED_OFFSETS.unpack_from(block))
            out += block[_REPEATED_OFFSETS.size :]
            continue
        aligned = _Tree([bits.take(3) for _ in range(8)]) if kind == _ALIGNED else None
        literals, matches, lengths = (_next_lengths(bits, x) for x in (literals, matches, lengths))
        trees = _Tree(literals + matches), _Tree(lengths), aligned
        _decode_block(bits, *trees, repeated, out, len(out) + count)
        if bits.is_overrun:
            raise Malformed(BROKEN)
    _undo_call_translation(out)
    return bytes(out)


def _next_lengths(bits: _Bits, previous: list[int]) -> list[int]:
    """A block's code lengths are differences from those of the block before, in runs."""
    pretree = _Tree([bits.take(4) for _ in range(_PRETREE_SYMBOLS)])
    lengths: list[int] = []
    while len(lengths) < len(previous):
        code, run = bits.symbol(pretree), 1
        if code in (17, 18):
            lengths += [0] * (4 + bits.take(4) if code == 17 else 20 + bits.take(5))
            continue
        if code == 19:
            run, code = 4 + bits.take(1), bits.symbol(pretree)
        lengths += [(previous[len(lengths)] - code) % 17] * run
    return lengths[: len(previous)]


def _decode_block(
    bits: _Bits,
    main: _Tree,
    lengths: _Tree,
    aligned: _Tree | None,
    repeated: list[int],
    out: bytearray,
    end: int,
) -> None:
    while len(out) < end:
        if (symbol := bits.symbol(main)) < _LITERALS:
            out.append(symbol)
            continue
        slot, length = divmod(symbol - _LITERALS, 8)
        if length == 7:
            length += bits.symbol(lengths)
        if slot < len(repeated):
            repeated[0], repeated[slot] = repeated[slot], repeated[0]
        else:
            if aligned and _FOOTER_BITS[slot] >= 3:
                footer = bits.take(_FOOTER_BITS[slot] - 3) << 3 | bits.symbol(aligned)
            else:
                footer = bits.take(_FOOTER_BITS[slot])
            repeated[:] = _BASE_POSITIONS[slot] + footer - 2, *repeated[:2]
        copy_match(out, repeated[0], length + 2)
    if len(out) > end:
        raise Malformed(BROKEN)


def _undo_call_translation(out: bytearray) -> None:
    """The compressor made the operand of each x86 CALL absolute."""
    at, end = 0, max(len(out) - _E8_MARGIN, 0)
    while (at := out.find(0xE8, at, end)) >= 0:
        (operand,) = struct.unpack_from("<i", out, at + 1)
        if -at <= operand < _E8_FILE_SIZE:
            relative = operand - at if operand >= 0 else operand + _E8_FILE_SIZE
            struct.pack_into("<i", out, at + 1, relative)
        at += 5
