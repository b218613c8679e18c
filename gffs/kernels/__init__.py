"""The hot loops, in C where it was built and in Python where it was not.

Nothing here imports numpy, so that `gffs --version` stays quick.
"""

import os
from array import array
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Protocol

from gffs.errors import InputError, warn
from gffs.kernels import twins

try:
    from gffs.kernels import _native

    _NATIVE = _native.kernels()
except ImportError:
    _NATIVE = ()

TWIN = "hashlib"
# FIPS 180-4's first example, which anchors the comparison with hashlib.
_ABC = bytes.fromhex("ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad")


class Cache(Protocol):
    """Proven blocks; `c/cache.h` and `c/loader.h` have the contract."""

    def put(self, block: int, data: memoryview, mark: bool, /) -> None: ...
    def read(self, offset: int, out: memoryview, strict: bool, /) -> bool: ...
    def has(self, block: int, /) -> bool: ...
    def clear(self, revoke: bool = True, /) -> None: ...
    def bind(self, path: bytes, on_miss: int, /) -> int: ...
    def attach(self, kernel: str, descriptor: int, sector_size: int, /) -> bool: ...
    def expect(self, block: int, cells: memoryview, /) -> None: ...
    def keep(self, block: int, digests: memoryview, /) -> None: ...
    def load(self, block: int, count: int, mark: bool, /) -> None: ...
    def loaded(self) -> bytes: ...


class Kernel(NamedTuple):
    name: str
    hash_pieces: Callable[[memoryview, int, memoryview], None]
    hash_cells: Callable[[memoryview, int, memoryview, memoryview, memoryview], None]
    zigzag: Callable[[memoryview, int, bytes], None]
    xor_runs: Callable[[memoryview, int, memoryview, int, memoryview, int, memoryview], None]
    peel_order: Callable[[memoryview, int, memoryview, memoryview], int]
    peel_values: Callable[[memoryview, int, memoryview, int, memoryview, memoryview], None]
    cache: Callable[[int, int, int], Cache]
    xor_tweaks: Callable[[memoryview, int, bytes], None]
    undiffuse: Callable[[memoryview, int], None]


def available() -> tuple[str, ...]:
    """The kernels that run on this machine, fastest first."""
    return (*_NATIVE, TWIN)


def twin(algorithm: str = "sha256") -> Kernel:
    hashes = partial(twins.hash_pieces, algorithm), partial(twins.hash_cells, algorithm)
    peeling = twins.peel_order, twins.peel_values
    ciphers = twins.xor_tweaks, twins.undiffuse
    return Kernel(TWIN, *hashes, twins.zigzag, twins.xor_runs, *peeling, twins.Cache, *ciphers)


def named(name: str) -> Kernel:
    if name == TWIN:
        return twin()
    hashes = partial(_native.hash_pieces, name), partial(_native.hash_cells, name)
    peeling = _native.peel_order, _native.peel_values
    ciphers = _native.xor_tweaks, _native.undiffuse
    return Kernel(
        name, *hashes, _native.zigzag, _native.xor_runs, *peeling, _native.Cache, *ciphers
    )


def _answers(kernel: Kernel) -> bytes:
    """Outputs that take every path: full and idle lanes, zeros, and each kind of padding."""
    data = memoryview(bytes(range(251)) * 40 + bytes(2000))
    out = bytearray(32)
    kernel.hash_pieces(memoryview(b"abc"), 512, memoryview(out))
    for size in (512, 185):
        digests = bytearray(-(-len(data) // size) * 32)
        kernel.hash_pieces(data, size, memoryview(digests))
        out += digests
    members = memoryview(array("I", [i * 7 % 370 for i in range(18 * 34)]))
    starts = memoryview(array("I", range(0, len(members) + 1, 34)))
    cells = bytearray(18 * 32)
    kernel.hash_cells(data[: 370 * 32], 32, members, starts, memoryview(cells))
    shards = bytearray(data[: 3 * 5 * 32])
    kernel.zigzag(memoryview(shards), 32, bytes([3, 1, 0]))
    sectors = bytearray(data[:128])
    kernel.xor_tweaks(memoryview(sectors), 64, bytes(data[200:232]))
    kernel.undiffuse(memoryview(sectors), 64)
    return bytes(out + cells + shards + sectors) + _peeling_answers(kernel, data)


def _peeling_answers(kernel: Kernel, data: memoryview) -> bytes:
    """Three unknowns in a chain of equations, of which the last is not usable."""
    table = memoryview(array("I", [0, 1, 1, 2, 2, 3]))
    parity, steps, values = (memoryview(bytearray(size)) for size in (4 * 20, 3 * 8, 3 * 20))
    kernel.xor_runs(parity, 20, table, 2, data[:60], 1, data[100:120])
    encoded = bytes(parity)
    kernel.peel_order(table, 2, memoryview(bytes([1, 1, 1, 0])), steps)
    kernel.peel_values(parity, 20, table, 2, steps, values)
    return encoded + parity + steps + values


def passes_self_test(kernel: Kernel) -> bool:
    answers = _answers(kernel)
    return answers.startswith(_ABC) and answers == _answers(twin())


@cache
def _choose(forced: str) -> Kernel:
    if forced and forced not in available():
        raise InputError(
            f"GFFS_KERNEL={forced} does not run here; choose one of {', '.join(available())}"
        )
    for name in [forced] if forced else available():
        kernel = named(name)
        if not passes_self_test(kernel):
            warn(f"the {name} kernel failed its self-test and is not used")
            continue
        if name == TWIN and not forced:
            warn(
                "gffs runs without its C kernels, several times slower; "
                "install a C compiler and the Python headers, then reinstall gffs"
            )
        return kernel
    raise InputError("no hashing kernel passed its self-test; unset GFFS_KERNEL or reinstall gffs")


def current(algorithm: str = "sha256") -> Kernel:
    """The kernel in use. Only SHA-256 has C code; other hashes go through hashlib."""
    if algorithm != "sha256":
        return twin(algorithm)
    return _choose(os.environ.get("GFFS_KERNEL", ""))
