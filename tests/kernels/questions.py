"""Inputs for the kernels, and the answers that hashlib and the definitions give."""

import hashlib
from array import array
from itertools import accumulate

PADDINGS = [1, 31, 32, 55, 56, 57, 63, 64, 65, 119, 120, 127, 128, 129, 512, 1023, 1024, 1025, 4096]


def cut(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def digests(messages, algorithm="sha256"):
    return b"".join(hashlib.new(algorithm, message).digest() for message in messages)


def cell_digests(leaves, width, cells, algorithm="sha256"):
    split = cut(leaves, width)
    return digests((b"".join(split[leaf] for leaf in cell) for cell in cells), algorithm)


def indices(cells):
    """The members and the starts."""
    members = array("I", [leaf for cell in cells for leaf in cell])
    return members, array("I", accumulate(map(len, cells), initial=0))


def sectors(random, size, count):
    """Random ones among zero ones, and ones that differ from zero in a single byte."""
    made = []
    for kind in random.choices(["random", "zero", "nearly zero"], [6, 1, 1], k=count):
        sector = bytearray(random.randbytes(size) if kind == "random" else size)
        if kind == "nearly zero":
            sector[random.choice([0, size // 2, size - 1])] = 1
        made.append(sector)
    return b"".join(made)


def cells_over(random, leaves):
    """Runs of cells of one length, which share a batch; some cells are empty."""
    cells = []
    for _ in range(random.randint(1, 3)):
        length = random.choice([0, 1, 2, 3, 16, 31, 32, 33, 65]) if leaves else 0
        cells += [random.choices(range(leaves), k=length) for _ in range(random.randint(1, 35))]
    return cells


def windows(shards, width, shifts):
    """Window u of packet shifts[u], from the definition of the code."""
    size, out = len(shards[0]), b""
    for role, shift in enumerate(shifts):
        packet = 0
        for number, shard in enumerate(shards):
            packet ^= int.from_bytes(shard, "little") << 8 * width * shift * number
        out += (packet >> 8 * width * shift * role & (1 << 8 * size) - 1).to_bytes(size, "little")
    return out


def dispersal(random):
    """Shards, the width of their symbols, and the falling numbers of as many packets."""
    count, width = random.randint(1, 6), random.choice([1, 5, 32, 32, 64])
    size = width * random.randint(1, 40)
    shifts = bytes(sorted(random.sample(range(32), count), reverse=True))
    return [random.randbytes(size) for _ in range(count)], width, shifts


def cache_steps(random, image, block_size, count=200):
    """Calls as (method, number, data or length, flag). A few puts have a length that is refused."""
    blocks = -(-len(image) // block_size)
    for method in random.choices(["put", "read", "has", "clear"], [12, 24, 6, 1], k=count):
        block, flag = random.randrange(blocks), random.random() < 0.3
        if method == "put":
            length = block_size * random.randint(0, 3) + (random.random() < 0.1)
            yield method, block, image[block * block_size :][:length], flag
        elif method == "read":
            yield method, random.randrange(len(image) + 3), random.randint(0, 2 * block_size), flag
        else:
            yield method, block, b"", flag


def outcome(cache, method, number, data, flag):
    """What a call gives: the bytes of a hit, or whether it succeeded."""
    if method == "put":
        try:
            cache.put(number, memoryview(data), flag)
        except ValueError:
            return False
    elif method == "read":
        out = bytearray(data)
        return cache.read(number, memoryview(out), flag) and bytes(out)
    elif method == "has":
        return cache.has(number)
    else:
        cache.clear()
    return True


def first_column(image, block_size, sector_size):
    """The cell of each block."""
    return digests(digests(cut(block, sector_size)) for block in cut(image, block_size))


def equation_table(random, rows, k, below):
    return memoryview(array("I", [random.randrange(below) for _ in range(rows * k)]))


def runs_to_encode(random):
    """The arguments of `xor_runs`. The last run may be short, and some runs equal the mask."""
    width, k, run = random.choice([1, 20, 32]), random.randint(1, 4), random.randint(1, 9)
    count, room = random.randrange(40), run + random.randrange(20)
    mask = random.choice([b"", random.randbytes(run * width)])
    pieces = (random.choice([mask, random.randbytes(run * width)]) for _ in range(count))
    data = b"".join(pieces)[: count * width]
    table = equation_table(random, -(-len(data) // width // run), k, room - run + 1)
    return random.randbytes(room * width), width, table, k, data, run, mask


def encoded(kernel, parity, width, table, k, data, run, mask):
    parity = bytearray(parity)
    kernel.xor_runs(memoryview(parity), width, table, k, memoryview(data), run, memoryview(mask))
    return parity


def system_to_peel(random):
    """Any table: an unknown may even list an equation twice."""
    width, k, equations = random.choice([1, 20, 32]), random.randint(1, 4), random.randint(1, 40)
    table = equation_table(random, random.randrange(30), k, equations)
    usable = bytes(random.random() < 0.9 for _ in range(equations))
    return random.randbytes(equations * width), width, table, k, usable


def peeled(kernel, parity, width, table, k, usable):
    parity, steps = bytearray(parity), bytearray(8 * min(len(table) // k, len(usable)))
    count = kernel.peel_order(table, k, memoryview(usable), memoryview(steps))
    values, taken = bytearray(count * width), memoryview(steps)[: 8 * count]
    kernel.peel_values(memoryview(parity), width, table, k, taken, memoryview(values))
    return parity, values, bytes(taken)
