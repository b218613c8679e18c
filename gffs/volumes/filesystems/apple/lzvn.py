"""Apple's LZVN compression. Each opcode gives literal bytes, a match, or both."""

from gffs.volumes.errors import Malformed

_END_OF_STREAM, _NO_OPERATIONS = 0x06, (0x0E, 0x16)


def decompress(data: bytes, size: int) -> bytes:
    output = bytearray()
    decompress_onto(output, data, size)
    return bytes(output)


def decompress_onto(output: bytearray, data: bytes, size: int) -> None:
    """Appends until `output` has `size` bytes. Matches may reach into what it held before."""
    at = distance = 0
    try:
        while (opcode := data[at]) != _END_OF_STREAM and len(output) <= size:
            at += 1
            if opcode >= 0xE0:
                if not (count := opcode & 15):
                    count, at = data[at] + 16, at + 1
                literals, match = (count, 0) if opcode < 0xF0 else (0, count)
            elif 0xA0 <= opcode < 0xC0:
                literals, match = opcode >> 3 & 3, ((opcode & 7) << 2 | data[at] & 3) + 3
                distance, at = data[at] >> 2 | data[at + 1] << 6, at + 2
            elif opcode >= 0xD0 or 0x70 <= opcode < 0x80:
                break
            else:
                literals, match = opcode >> 6, (opcode >> 3 & 7) + 3
                if (low := opcode & 7) < 6:
                    distance, at = low << 8 | data[at], at + 1
                elif low == 7:
                    distance, at = data[at] | data[at + 1] << 8, at + 2
                elif opcode in _NO_OPERATIONS:
                    continue
                elif not literals:
                    break
            if literals:
                output += data[at : at + literals]
                at += literals
            if match:
                append_match(output, distance, match)
    except IndexError:
        raise Malformed("its LZVN data is cut short") from None
    if opcode != _END_OF_STREAM or len(output) != size:
        raise Malformed("its LZVN data is invalid")


def append_match(output: bytearray, distance: int, length: int) -> None:
    if (start := len(output) - distance) < 0 or not distance:
        raise Malformed("a match in its compressed data starts outside that data")
    if length <= distance:
        output += output[start : start + length]
    else:
        output += (output[start:] * (length // distance + 1))[:length]
