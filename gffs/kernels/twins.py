"""Readable Python twins of the C kernels. The headers in `c/` hold the contracts."""

import hashlib
import struct
import threading
from array import array
from itertools import accumulate, pairwise

_MISFIT = "the arguments do not fit each other"


def _require(fits: bool) -> None:
    if not fits:
        raise ValueError(_MISFIT)


def _flat(view: memoryview) -> memoryview:
    return view.cast("B") if view.nbytes else memoryview(bytearray())  # no rows cannot be cast


def hash_pieces(algorithm: str, data: memoryview, size: int, out: memoryview) -> None:
    _require(size > 0)
    new = getattr(hashlib, algorithm)
    data = _flat(data)
    _flat(out)[:] = b"".join(
        [
            new(data[at : at + size], usedforsecurity=False).digest()
            for at in range(0, len(data), size)
        ]
    )


def hash_cells(
    algorithm: str,
    leaves: memoryview,
    width: int,
    members: memoryview,
    starts: memoryview,
    out: memoryview,
) -> None:
    _require(width > 0 and len(starts) > 0)
    _require(all(a <= b <= len(members) for a, b in pairwise(starts)))
    new = getattr(hashlib, algorithm)
    data = leaves.tobytes()
    split = [data[at : at + width] for at in range(0, len(data), width)]
    cells = (b"".join([split[leaf] for leaf in members[a:b]]) for a, b in pairwise(starts))
    try:
        _flat(out)[:] = b"".join([new(cell, usedforsecurity=False).digest() for cell in cells])
    except IndexError:
        raise ValueError(_MISFIT) from None


def zigzag(shards: memoryview, width: int, shifts: bytes) -> None:
    data = _flat(shards)
    _require(width > 0 and len(shifts) > 0 and len(data) % (width * len(shifts)) == 0)
    length = len(data) // width // len(shifts)
    symbols = [int.from_bytes(data[at : at + width]) for at in range(0, len(data), width)]
    delays = list(accumulate(shifts[1:], initial=0))
    for step in range(length + delays[-1]):
        for u, delay in enumerate(delays):
            solved = step - delay
            if not 0 <= solved < length:
                continue
            for v, shift in enumerate(shifts):
                target = solved + shift * (u - v)
                if v != u and 0 <= target < length:
                    symbols[v * length + target] ^= symbols[u * length + solved]
    data[:] = b"".join([symbol.to_bytes(width) for symbol in symbols])


def _rows(table: memoryview, k: int, equations: int) -> list[list[int]]:
    _require(k > 0 and table.nbytes % (4 * k) == 0)
    entries = _flat(table).cast("I").tolist() if table.nbytes else []
    _require(max(entries, default=-1) < equations)
    return [entries[at : at + k] for at in range(0, len(entries), k)]


def _xor(target: memoryview, at: int, value: int, length: int) -> None:
    place = target[at : at + length]
    place[:] = (int.from_bytes(place) ^ value).to_bytes(length)


def xor_runs(
    parity: memoryview,
    width: int,
    table: memoryview,
    k: int,
    data: memoryview,
    run: int,
    mask: memoryview,
) -> None:
    _require(width > 0 and run > 0 and data.nbytes % width == 0 and mask.nbytes in (0, run * width))
    parity, data, mask = _flat(parity), _flat(data), _flat(mask)
    rows = _rows(table, k, len(parity) // width)
    runs = [data[at : at + run * width] for at in range(0, len(data), run * width)]
    _require(len(rows) == len(runs))
    pairs = list(zip(rows, runs, strict=True))
    _require(all(max(row) * width + len(piece) <= len(parity) for row, piece in pairs))
    for row, piece in pairs:
        value = int.from_bytes(piece) ^ int.from_bytes(mask[: len(piece)])
        for equation in row:
            _xor(parity, equation * width, value, len(piece))


def peel_order(table: memoryview, k: int, usable: memoryview, steps: memoryview) -> int:
    rows, usable = _rows(table, k, usable.nbytes), _flat(usable)
    _require(steps.nbytes % 4 == 0 and steps.nbytes // 8 >= min(len(rows), len(usable)))
    left, unknowns, taken = [0] * len(usable), [0] * len(usable), array("I")
    for unknown, row in enumerate(rows):
        for equation in row:
            left[equation] += 1
            unknowns[equation] ^= unknown
    ready = [equation for equation, count in enumerate(left) if count == 1 and usable[equation]]
    for equation in ready:  # it grows
        if left[equation] == 1:
            unknown = unknowns[equation]
            taken.extend((unknown, equation))
            for other in rows[unknown]:
                left[other] -= 1
                unknowns[other] ^= unknown
                if left[other] == 1 and usable[other]:
                    ready.append(other)
    _flat(steps)[: 4 * len(taken)] = taken.tobytes()
    return len(taken) // 2


def peel_values(
    parity: memoryview, width: int, table: memoryview, k: int, steps: memoryview, values: memoryview
) -> None:
    _require(width > 0 and steps.nbytes * width == values.nbytes * 8)
    parity, values, equations = _flat(parity), _flat(values), parity.nbytes // width
    rows, pairs = _rows(table, k, equations), _rows(steps, 2, 1 << 32)
    _require(all(unknown < len(rows) and equation < equations for unknown, equation in pairs))
    for step, (unknown, equation) in enumerate(pairs):
        value = bytes(parity[equation * width :][:width])
        values[step * width :][:width] = value
        for other in rows[unknown]:
            _xor(parity, other * width, int.from_bytes(value), width)


def xor_tweaks(data: memoryview, sector: int, tweaks: bytes) -> None:
    _require(sector > 0 and not sector % 16 and data.nbytes * 16 == len(tweaks) * sector)
    _require(not len(tweaks) % 16)
    data = _flat(data)
    for number, start in enumerate(range(0, len(data), sector)):
        tweak, mask = int.from_bytes(tweaks[16 * number : 16 * number + 16], "little"), 0
        for shift in range(0, 8 * sector, 128):
            mask |= tweak << shift
            tweak <<= 1
            if tweak >> 128:
                tweak ^= 1 << 128 | 0x87
        masked = int.from_bytes(data[start : start + sector], "little") ^ mask
        data[start : start + sector] = masked.to_bytes(sector, "little")


def undiffuse(data: memoryview, sector: int) -> None:
    _require(32 <= sector <= 4096 and not sector & (sector - 1) and not data.nbytes % sector)
    count = sector // 4
    layout = struct.Struct(f"<{count}I")
    for start in range(0, data.nbytes, sector):
        words = list(layout.unpack_from(data, start))
        for cycles, near, far, turns in (3, 2, 5, (0, 10, 0, 25)), (5, -2, -5, (9, 0, 13, 0)):
            for i in list(range(count)) * cycles:
                word, turn = words[(i + far) % count], turns[i % 4]
                turned = word << turn | word >> (32 - turn)
                words[i] = (words[i] + (words[(i + near) % count] ^ turned)) & 0xFFFFFFFF
        layout.pack_into(data, start, *words)


class Cache:
    def __init__(self, image_size: int, block_size: int, slots: int, /) -> None:
        _require(block_size > 0 and slots > 0)
        self._image_size = image_size
        self._block_size = block_size
        self._count = slots
        self._slots: dict[int, tuple[int, bytes, bool]] = {}
        self._lock = threading.Lock()

    def put(self, block: int, data: memoryview, mark: bool, /) -> None:
        size = self._block_size
        _require(len(data) % size == 0 or block * size + len(data) == self._image_size)
        with self._lock:
            for number, at in enumerate(range(0, len(data), size), block):
                entry = number, bytes(data[at : at + size]), mark and number == block
                self._slots[number % self._count] = entry

    def read(self, offset: int, out: memoryview, strict: bool, /) -> bool:
        if not 0 <= offset <= self._image_size - len(out):
            return False
        done = 0
        with self._lock:
            while done < len(out):
                block, skip = divmod(offset + done, self._block_size)
                held, data, marked = self._slots.get(block % self._count, (-1, b"", False))
                if held != block:
                    return False
                self._slots[block % self._count] = held, data, False
                if marked and strict:
                    return False
                piece = data[skip : skip + len(out) - done]
                out[done : done + len(piece)] = piece
                done += len(piece)
        return True

    def has(self, block: int, /) -> bool:
        entry = self._slots.get(block % self._count)
        return entry is not None and entry[0] == block

    def clear(self, revoke: bool = True, /) -> None:
        with self._lock:
            self._slots.clear()

    def bind(self, path: bytes, on_miss: int, /) -> int:
        """Without C there is no way round Python, so every read takes the miss path."""
        return on_miss

    def attach(self, kernel: str, descriptor: int, sector_size: int, /) -> bool:
        """The twin of the loader is the view's own proof, so this cache never has one."""
        return False

    def expect(self, block: int, cells: memoryview, /) -> None:
        raise ValueError(_MISFIT)

    def keep(self, block: int, digests: memoryview, /) -> None:
        raise ValueError(_MISFIT)

    def load(self, block: int, count: int, mark: bool, /) -> None:
        return

    def loaded(self) -> bytes:
        return b""
