"""Usage: python check_disclosure.py DISCLOSURE SEAL [NEW_RAW_IMAGE]
Proves a gffs disclosure, as docs/format.md specifies it, against the seal on the custody form.
It needs Python 3.8 or later. It does not check signatures or the time stamp.
Exit code: 0 all is proven, 1 changed, cut or incomplete, 2 unusable, 3 it has another seal."""

from __future__ import annotations

import hashlib
import struct
import sys
import zlib
from contextlib import nullcontext, suppress
from io import BytesIO
from itertools import combinations, groupby
from math import ceil, comb
from typing import BinaryIO

MIB = 1 << 20
NOTHING, DIGEST, DATA, ZEROS, ONES = range(5)  # What a record holds of a sector.
HASHES = (hashlib.md5, hashlib.sha1, hashlib.sha256, hashlib.sha512)


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def gfiic(q: int, d: int, columns: int) -> list[tuple[int, ...]]:
    """Give the cells that hold each sector of a group, by arithmetic in the finite field GF(q)."""
    p = next(p for p in range(2, q + 1) if q % p == 0)
    places = [p**i for i in range(8) if p**i < q]
    for f in range(1, q):  # Find the primitive element, whose powers are all elements but 0.
        power = [1]
        for _ in range(q - 1):
            top, rest = divmod(power[-1] * p, q)
            times_x = sum((rest // w - top * (f // w)) % p * w for w in places)
            power.append(power[-1] * f % p if p == q else times_x)
        if power.pop() == 1 and len(set(power)) == q - 1:
            break
    add = [[sum((a // w + b // w) % p * w for w in places) for b in range(q)] for a in range(q)]
    log, units = power.index, [[int(i == j) for i in range(d)] for j in range(d)]
    curve = [[power[i * j % (q - 1)] for i in range(d)] for j in range(q - 1)]
    ends = units if (d, p) == (3, 2) else [units[0], units[-1]]
    table = []
    for column, vector in enumerate(([*units, [1] * d] if q < d else ends + curve)[:columns]):
        sums = [0]
        for v in vector:
            products = [power[(log(u) + log(v)) % (q - 1)] if u and v else 0 for u in range(q)]
            sums = [add[total][product] for total in sums for product in products]
        table.append([column * q + total for total in sums])
    return list(zip(*table))


class Disclosure:
    def __init__(self, file: BinaryIO) -> None:
        """Read the header and the parts. Their checksums only tell which of two copies to use."""
        self.file, self.end = file, file.seek(0, 2)
        heads = [self.read(0, 512), self.read(max(0, self.end - 512), 512)]
        good = [head for head in heads if hashlib.sha256(head[:480]).digest() == head[480:]]
        require(good and good[0][:12] == b"GFFSDSC\n\1\0\0\0", "it is no disclosure of version 1")
        records, *sizes = struct.unpack_from("<10Q", good[0], 12)
        require(max(sizes) <= 256 * MIB and not any(good[0][128:480]), "its header is invalid")
        self.start, self.parts = 512 + sum(sizes), []
        self.changed = heads[0] != heads[1] or self.end != 2 * self.start + records
        for n, crc in enumerate(struct.unpack_from("<9I", good[0], 92)):
            both = [self.read(at + sum(sizes[:n]), sizes[n]) for at in (512, self.start + records)]
            good = [copy for copy in both if zlib.crc32(copy) == crc and len(copy) == sizes[n]]
            require(good or n > 3, f"both copies of part {n} are damaged")
            self.changed |= len(good) < 2
            self.parts.append((good + both)[0])

    def read(self, offset: int, count: int) -> bytes:
        return self.file.read(min(count, self.end - self.file.seek(min(offset, self.end))))

    def read_sealed_header(self, head: bytes) -> None:
        magic, code, self.direct, kind, self.unit, q, d, t = struct.unpack("<12s3Bx4I", head[:32])
        self.size, self.flags = (int.from_bytes(b, "little") for b in (head[32:40], head[40:64]))
        known = magic == b"GFFSMTX\n\1\0\0\0" and max(code, self.direct, self.flags) < 2
        require(known and self.unit in [512 << i for i in range(8)], "its matrix is unknown")
        require(d <= q <= 1024 if code else d < 20 and 2 <= q <= 256, "its code is unknown")
        require(kind < 4 and min(d, t) > 0 and self.size <= MIB << 30, "its matrix is invalid")
        group, columns = (comb(q, d), d) if code else (q**d, (d - 1) * t + 1)
        require(group * max(self.unit, 64 * columns) <= 256 * MIB, "its groups are too large")
        subsets = sorted(combinations(range(q), d), key=lambda s: s[::-1]) if code else None
        self.cells_of = subsets or gfiic(q, d, columns)
        self.cells, self.hash = q if code else q * columns, HASHES[kind]
        self.run = 0 if code or self.direct else group // q  # The sectors of one sum.
        self.sectors = ceil(self.size / self.unit)
        self.bundle = group * max(1, 2 * MIB // self.unit // group)  # In sectors, as is a stripe.
        self.stripe = self.bundle * (256 * MIB // self.unit // self.bundle)
        require(hashlib.sha256(self.parts[2]).digest() == head[64:96], "its table is not sealed")

    def index_length(self, stripe: int) -> int:
        count = min(self.stripe, self.sectors - stripe * self.stripe)
        parity = 3 * (ceil(count / 128) + ceil(count / ceil(count / 128)) - 1) if self.flags else 0
        return int(32 * (ceil(count / self.bundle) + ceil(parity / 512)))

    def prove(self, first: int, offset: int, sealed: bytes) -> dict[int, bytes]:
        """Give the proven sectors of the bundle at sector `first`. `sealed` is its index entry."""
        count, width = min(self.bundle, self.sectors - first), self.hash().digest_size
        length, map_crc, crc = struct.unpack("<3I", self.read(self.start + offset, 12))
        group, read = len(self.cells_of), self.file.read
        packed = read(min(length, 2 * count + 64))
        marks = zlib.decompressobj().decompress(packed, count + 1)
        require(zlib.crc32(packed) == map_crc and len(marks) == count and max(marks) < 5, "bad map")
        cells: list[list[int]] = [[] for _ in range(ceil(count / group) * self.cells)]
        for s in range(count):
            for cell in self.cells_of[s % group]:
                cells[s // group * self.cells + cell].append(s)
        stored = b"" if set(marks) == {ZEROS} else read(width * len(cells))
        values = {s: read(width) for s in range(count) if marks[s] == DIGEST and not self.direct}
        digests, data = b"".join(values.values()), {}
        for s in (s for s in range(count) if marks[s] >= DATA):
            size = min(self.unit, self.size - (first + s) * self.unit)
            data[s] = (
                read(size) if marks[s] == DATA else bytes([255 if marks[s] == ONES else 0]) * size
            )
            values[s] = data[s] if self.direct else self.hash(data[s]).digest()
        sums = {s // self.run for s in data if marks[s] == DATA and self.run and min(marks) < DATA}
        self.changed |= zlib.crc32(stored + digests + read(width * len(sums))) != crc
        whole = [c for c, members in enumerate(cells) if all(s in values for s in members)]
        hashes = {c: self.hash(b"".join(values[s] for s in cells[c])).digest() for c in whole}
        stored = b"".join(hashes.values()) if set(marks) == {ZEROS} else stored
        require(hashlib.sha256(stored).digest() == sealed, "its cells are not sealed")
        matching = [c for c in whole if hashes[c] == stored[c * width : (c + 1) * width]]
        return {first + s: data[s] for c in matching for s in cells[c] if s in data}


def create_sparse(path: str, size: int) -> BinaryIO:
    raw = open(path, "xb")  # noqa: SIM115
    if sys.platform == "win32":  # NTFS fills a file's holes, unless it gets FSCTL_SET_SPARSE.
        import ctypes
        import msvcrt

        handle, out = ctypes.c_void_p(msvcrt.get_osfhandle(raw.fileno())), (ctypes.c_ulong * 1)()
        ctypes.windll.kernel32.DeviceIoControl(handle, 0x900C4, None, 0, None, 0, out, None)
    raw.seek(max(0, size - 1))
    raw.write(bytes(min(1, size)))
    return raw


def check(file: BinaryIO, seal: str, raw_path: str | None = None) -> int:
    seal, part = "".join(seal.lower().replace(":", "").split()), Disclosure(file)
    require(len(seal) == 64 and not seal.strip("0123456789abcdef"), "a seal has 64 hex digits")
    if (found := hashlib.sha256(part.parts[0][:256]).hexdigest()) != seal:
        print(f"Nothing is proven: this disclosure has another seal, {found}.")
        return 3
    part.read_sealed_header(part.parts[0])
    runs = [range(at, at + count) for at, count in struct.iter_unpack("<2Q", part.parts[1])]
    edges = [-1, *(edge for run in runs for edge in (run.start, run.stop)), part.sectors + 1]
    require(all(a < b for a, b in zip(edges, edges[1:])), "its list of sectors is invalid")
    total, failed, stripe, indexes = sum(map(len, runs)), 0, -1, BytesIO(part.parts[4])
    spans = [(run[0] // part.bundle, run[-1] // part.bundle) for run in runs]
    shared = sum(a[1] == b[0] for a, b in zip(spans, spans[1:]))
    records = sum(last - first + 1 for first, last in spans) - shared
    require(len(part.parts[3]) == 8 * records, "its list of records does not fit its sectors")
    print(f"This is a PART of the evidence: {total:,} of {part.sectors:,} sectors are disclosed.")
    print("The seal cannot say whether the choice of that part was fair.")
    bundles = groupby((s for run in runs for s in run), lambda s: s // part.bundle * part.bundle)
    with create_sparse(raw_path, part.size) if raw_path else nullcontext() as raw:
        for n, (first, wanted) in enumerate(bundles):
            if stripe != first // part.stripe:
                index = indexes.read(part.index_length(stripe := first // part.stripe))
                sealed = part.parts[2].startswith(hashlib.sha256(index).digest(), 32 * stripe)
            entry = index[first % part.stripe // part.bundle * 32 :][:32] if sealed else b""
            (offset,), proven = struct.unpack_from("<Q", part.parts[3], 8 * n), {}
            with suppress(ValueError, struct.error, zlib.error):  # Then none of it is proven.
                proven = part.prove(first, offset, entry) if entry else {}
            lost = []
            for s in wanted:
                if s not in proven:
                    lost.append(s)
                elif raw and any(proven[s]):
                    raw.seek(s * part.unit)
                    raw.write(proven[s])
            for _, pairs in groupby(enumerate(lost), lambda pair: pair[1] - pair[0]):
                row = [s for _, s in pairs]
                print(f"NOT PROVEN: sectors {row[0]} to {row[-1]}")
            failed += len(lost)
    print(f"{total - failed:,} sectors of {part.unit} bytes are proven against the seal {seal}.")
    if raw_path:
        print("The raw image has those. All else in it is zeros that are no evidence.")
    if part.changed:
        print("The disclosure was changed or cut after it was made.")
    return 1 if failed or part.changed else 0


if __name__ == "__main__":
    try:
        require(len(sys.argv) in (3, 4), __doc__.splitlines()[0])
        with open(sys.argv[1], "rb") as disclosure:
            sys.exit(check(disclosure, *sys.argv[2:]))
    except (OSError, ValueError, LookupError, ArithmeticError, MemoryError, struct.error) as error:
        print(f"Cannot check this: {error}", file=sys.stderr)
        sys.exit(2)
