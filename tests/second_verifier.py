"""A verifier that follows docs/format.md and shares no code with gffs. Plain, not fast."""

import hashlib
import struct

MIB = 1 << 20
MAGIC = b"GFFSMTX\n"
GAP = bytes(512)
HASHES = ("md5", "sha1", "sha256", "sha512")
FIELDS = struct.Struct("<8sI4B4IQI20x")
SHARDS, PACKETS, FRAGMENT = 128, 3, 512
SLOT, SECTION_FRAGMENT = struct.Struct("<11sBIQ32s"), 4096


def sha256(data):
    return hashlib.sha256(data).digest()


def cut(sequence, length):
    return [sequence[at : at + length] for at in range(0, len(sequence), length)]


def digits(number, base, count):
    """Lowest first."""
    return [number // base**place % base for place in range(count)]


class Field:
    def __init__(self, q):
        self.q = q
        self.p = next(p for p in range(2, q + 1) if q % p == 0)
        self.e = next(e for e in range(1, 9) if self.p**e == q)
        step = self.times_number if self.e == 1 else self.times_x
        cycles = (self.cycle(step, candidate) for candidate in range(1, q))
        self.powers = next(powers for powers in cycles if len(set(powers) - {0}) == q - 1)
        self.log = {element: power for power, element in enumerate(self.powers)}

    def cycle(self, step, candidate):
        powers = [1]
        for _ in range(self.q - 2):
            powers.append(step(powers[-1], candidate))
        return powers if step(powers[-1], candidate) == 1 else []

    def times_number(self, element, a):
        return element * a % self.p

    def times_x(self, element, f):
        """Modulo x^e + f."""
        top, rest = divmod(element * self.p, self.q)
        return self.add(rest, f, -top)

    def add(self, a, b, times=1):
        pairs = zip(digits(a, self.p, self.e), digits(b, self.p, self.e), strict=True)
        return sum((x + times * y) % self.p * self.p**at for at, (x, y) in enumerate(pairs))

    def multiply(self, a, b):
        return a and b and self.powers[(self.log[a] + self.log[b]) % (self.q - 1)]


def vectors(field, d):
    q = field.q
    units = [[int(at == one) for at in range(d)] for one in range(d)]
    curve = [[field.powers[b * at % (q - 1)] for at in range(d)] for b in range(q - 1)]
    if q < d:
        return [*units, [1] * d]
    if d == 3 and q % 2 == 0:
        return units + curve
    return [units[0], units[-1], *curve]


def gfiic_cells(q, d, t):
    """The sectors of each cell of a whole group."""
    field = Field(q)
    sums = [[field.add(a, b) for b in range(q)] for a in range(q)]
    cells = []
    for vector in vectors(field, d)[: (d - 1) * t + 1]:
        products = [0]
        for factor in vector:
            terms = [field.multiply(digit, factor) for digit in range(q)]
            products = [sums[product][term] for product in products for term in terms]
        column = [[] for _ in range(q)]
        for sector, u in enumerate(products):
            column[u].append(sector)
        cells += column
    return cells


def subsets(m, k):
    """In colexicographic order."""
    if k == 0:
        return [()]
    return [(*rest, last) for last in range(k - 1, m) for rest in subsets(last, k - 1)]


def combinatorial_cells(m, k):
    cells = [[] for _ in range(m)]
    for sector, subset in enumerate(subsets(m, k)):
        for cell in subset:
            cells[cell].append(sector)
    return cells


def shift_xor(symbols, most_shards, packets):
    """The packets, each as bytes."""
    width, length = len(symbols[0]), -(-len(symbols) // most_shards)
    shards = [int.from_bytes(b"".join(shard), "little") for shard in cut(symbols, length)]
    made = []
    for i in range(packets):
        packet = 0
        for j, shard in enumerate(shards):
            packet ^= shard << 8 * width * i * j
        made.append(packet.to_bytes(width * (length + i * (len(shards) - 1)), "little"))
    return made


class Scheme:
    """What bytes 12 to 43 of a header say, under the names of the options of `gffs seal`."""

    def __init__(
        self,
        code="gfiic",
        order=16,
        dim=3,
        errors=4,
        hashes=None,
        weight=None,
        mode="rehash",
        hash="sha256",
        digests=("sha256",),
        sector_size=512,
        digest_parity=True,
    ):
        self.combinatorial, self.direct = code == "combinatorial", mode == "direct"
        self.hash, self.digests = hash, digests
        self.sector_size, self.digest_parity = sector_size, digest_parity
        if self.combinatorial:
            self.numbers = hashes, weight, 1
            self.cells = combinatorial_cells(hashes, weight)
        else:
            self.numbers = order, dim, errors
            self.cells = gfiic_cells(*self.numbers)
        self.group = 1 + max(cell[-1] for cell in self.cells)
        self.bundle = max(1, 2 * MIB // sector_size // self.group)
        bundle_bytes = self.bundle * self.group * sector_size
        self.stripe_bytes = 256 * MIB // bundle_bytes * bundle_bytes

    @classmethod
    def of(cls, header):
        _, _, code, mode, hash, digests, sector_size, q, d, t, _, sections = FIELDS.unpack(
            header[: FIELDS.size]
        )
        assert sections in (0, 1)
        return cls(
            code=("gfiic", "combinatorial")[code],
            order=q,
            dim=d,
            errors=t,
            hashes=q,
            weight=d,
            mode=("rehash", "direct")[mode],
            hash=HASHES[hash],
            digests=[name for bit, name in enumerate(HASHES) if digests >> bit & 1],
            sector_size=sector_size,
            digest_parity=bool(sections),
        )

    def digest(self, data):
        return getattr(hashlib, self.hash)(data).digest()

    def cells_of(self, terms):
        """The hashes of a group's cells, from its sectors or their digests."""
        terms = terms + [b""] * (self.group - len(terms))
        return [self.digest(b"".join([terms[j] for j in cell])) for cell in self.cells]

    def record(self, stripe):
        """A stripe's index, and what stands between it and the gap."""
        sectors = cut(memoryview(stripe), self.sector_size)
        digests = [self.digest(sector) for sector in sectors]
        terms = sectors if self.direct else digests
        groups = [b"".join(self.cells_of(group)) for group in cut(terms, self.group)]
        parts = [b"".join(bundle) for bundle in cut(groups, self.bundle)]
        if self.digest_parity:
            parts += cut(b"".join(shift_xor(digests, SHARDS, PACKETS)), FRAGMENT * len(digests[0]))
        return b"".join(map(sha256, parts)), b"".join(parts)

    def fields(self, size):
        digests = sum(1 << HASHES.index(name) for name in self.digests)
        kinds = self.combinatorial, self.direct, HASHES.index(self.hash), digests
        return FIELDS.pack(
            MAGIC, 1, *kinds, self.sector_size, *self.numbers, size, self.digest_parity
        )


def crc32(data, value=0):
    value ^= 0xFFFFFFFF
    for byte in data:
        value = CRC_STEPS[(value ^ byte) & 0xFF] ^ value >> 8
    return value ^ 0xFFFFFFFF


def crc_step(value):
    for _ in range(8):
        value = value >> 1 ^ 0xEDB88320 * (value & 1)
    return value


CRC_STEPS = [crc_step(byte) for byte in range(256)]


def fragmented(content):
    """One copy of a named section."""
    digest = sha256(content)
    return b"".join(
        fragment + struct.pack("<I", crc32(fragment, crc32(digest + struct.pack("<Q", number))))
        for number, fragment in enumerate(cut(content, SECTION_FRAGMENT))
    )


def sections_of(matrix):
    """The name, copies, setting and content of each named section, from its last copy."""
    slots = [slot for slot in SLOT.iter_unpack(matrix[296:464]) if slot[1]]
    scheme, (size,) = Scheme.of(matrix), struct.unpack_from("<Q", matrix, 32)
    end = len(matrix) - 1024 - len(notes_of(matrix)) - 32 * -(-size // scheme.stripe_bytes)
    sections = []
    for name, copies, setting, length, digest in reversed(slots):
        start = end - length - 4 * -(-length // SECTION_FRAGMENT)
        content = b"".join(
            fragment[:-4] for fragment in cut(matrix[start:end], SECTION_FRAGMENT + 4)
        )
        assert sha256(content) == digest
        sections.insert(0, (name.rstrip(b"\0").decode(), copies, setting, content))
        end = start
    return sections


def wide_parity(image, scheme, written):
    """The sections of a matrix for an image of one zone, with the setting that `written` chose."""
    with open(image, "rb") as file:
        digests = [scheme.digest(s) for s in iter(lambda: file.read(scheme.sector_size), b"")]
    if scheme.direct or not (scheme.digest_parity and digests):
        return []
    stripe = scheme.stripe_bytes // scheme.sector_size
    setting = struct.unpack_from("<I", written, 296 + 12)[0]
    stripes = max(1, min(64, (1 << 20) // (3 * setting)))
    length = -(-setting * len(digests) // stripe)
    draws = hashlib.shake_128(b"gffs wide parity").digest(12 * -(-len(digests) // 256))
    blank, packets = int.from_bytes(scheme.digest(bytes(scheme.sector_size))), [0] * 3 * length
    for number, digest in enumerate(digests):
        if value := int.from_bytes(digest) ^ blank:
            for i, draw in enumerate(struct.unpack_from("<3I", draws, number // 256 * 12)):
                packets[i * length + (draw % (stripes * setting) + number % 256) % length] ^= value
    return [("wide", 1, setting, b"".join(each.to_bytes(len(digests[0])) for each in packets))]


def matrix_of(image, scheme, notes, sections=()):
    """The whole matrix file for the image at a path. `sections` are as from `sections_of`."""
    wholes = {name: hashlib.new(name) for name in HASHES}
    records, table, size = [], b"", 0
    with open(image, "rb") as file:
        while stripe := file.read(scheme.stripe_bytes):
            index, body = scheme.record(stripe)
            records += [index, body, GAP, index]
            table += sha256(index)
            size += len(stripe)
            for name in scheme.digests:
                wholes[name].update(stripe)
    header = scheme.fields(size) + sha256(table)
    for name, whole in wholes.items():
        header += whole.digest() if name in scheme.digests else bytes(whole.digest_size)
    header = header.ljust(256, b"\0") + sha256(notes) + struct.pack("<I", len(notes))
    header += bytes(4)
    for name, copies, setting, content in sections:
        header += SLOT.pack(name.encode(), copies, setting, len(content), sha256(content))
    header = header.ljust(480, b"\0")
    header += sha256(header)
    front = [fragmented(content) for _, copies, _, content in sections if copies == 2]
    back = [fragmented(content) for *_, content in sections]
    return b"".join([header, notes, *front, *records, *back, table, GAP, notes, header])


def notes_of(matrix):
    (length,) = struct.unpack_from("<I", matrix, 288)
    return matrix[512 : 512 + length]


def seal_of(matrix):
    return sha256(matrix[:256]).hex()


def verdicts(image, matrix):
    """The corrupt and the suspect sectors, by the cells alone, for an image of one stripe.

    Holds the cells to the index, the index to the table and the table to the root.
    """
    scheme, notes = Scheme.of(matrix), notes_of(matrix)
    table = matrix[-1024 - len(notes) - 32 : -1024 - len(notes)]
    assert sha256(table) == matrix[64:96]
    sectors = cut(image, scheme.sector_size)
    index_size = len(scheme.record(image)[0])
    front = sum(
        len(fragmented(content)) for _, copies, _, content in sections_of(matrix) if copies == 2
    )
    record = matrix[512 + len(notes) + front :]
    index, body = record[:index_size], record[index_size:]
    assert sha256(index) == table
    width = len(scheme.digest(b""))
    groups = cut(sectors if scheme.direct else list(map(scheme.digest, sectors)), scheme.group)
    group_size = width * len(scheme.cells)
    cells = body[: len(groups) * group_size]
    assert index.startswith(b"".join(map(sha256, cut(cells, scheme.bundle * group_size))))

    corrupt, suspect = set(), set()
    for number, (group, stored) in enumerate(zip(groups, cut(cells, group_size), strict=True)):
        pairs = zip(scheme.cells, scheme.cells_of(group), cut(stored, width), strict=True)
        unproven, failing = set(range(len(group))), []
        for cell, found, expected in pairs:
            if found == expected:
                unproven -= set(cell)
            else:
                failing.append(cell)
        alone = {j for cell in failing if len(left := unproven & set(cell)) == 1 for j in left}
        corrupt |= {number * scheme.group + j for j in alone}
        suspect |= {number * scheme.group + j for j in unproven - alone}
    return corrupt, suspect
