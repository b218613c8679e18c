"""Writes small HFS+ volumes after TN1150, with what no tool on Linux makes: overflow extents, hard
links, attribute forks and compressed files. The tests let other readers judge them."""

import struct
from itertools import accumulate

BLOCK = NODE = 4096
TIME = 3_600_000_000
FILE_INODES, FOLDER_INODES = "\0\0\0\0HFS+ Private Data", ".HFS+ Private Directory Data\r"
LINK_CHAIN = 0x20
RECORDS_IN_A_LEAF = 6


def _name(text):
    raw = text.encode("utf-16-be")
    return struct.pack(">H", len(raw) // 2) + raw


def _record(key, data):
    return struct.pack(">H", len(key)) + key + data + bytes(len(data) % 2)


def _node(kind, height, records, following=0):
    offsets = list(accumulate(map(len, records), initial=14))
    table = struct.pack(f">{len(offsets)}H", *reversed(offsets))
    body = struct.pack(">I4xbBH2x", following, kind, height, len(records)) + b"".join(records)
    assert len(body + table) <= NODE
    return body.ljust(NODE - len(table), b"\0") + table


class Writer:
    def __init__(self, blocks=256):
        self.image, self.used, self.next_id = bytearray(blocks * BLOCK), [0, 1, blocks - 1], 16
        self.items = [(1, "disk", 2, 0o40755, b"", 0, 0, 0, b"")]
        self.overflow, self.attributes, self._next_block = [], [], 2

    def _store(self, data, is_scattered):
        """The fork data, and each further extent record with its first block."""
        blocks = []
        for start in range(0, len(data), BLOCK):
            piece, at = data[start : start + BLOCK], self._next_block * BLOCK
            self.image[at : at + len(piece)] = piece
            blocks.append(self._next_block)
            self._next_block += 2 if is_scattered else 1
        self.used += blocks
        runs = [(n, 1) for n in blocks] if is_scattered else [(n, len(blocks)) for n in blocks[:1]]
        packed = b"".join(struct.pack(">2I", *run) for run in runs)
        first, *rest = (
            (n, packed[8 * n : 8 * n + 64].ljust(64, b"\0")) for n in range(0, len(runs) or 1, 8)
        )
        return struct.pack(">Q4xI", len(data), len(blocks)) + first[1], rest

    def _fork(self, cnid, fork_type, data, is_scattered=True):
        fork, rest = self._store(data, is_scattered)
        self.overflow += [(cnid, fork_type, *each) for each in rest]
        return fork

    def add(self, parent, name, data=None, *, resources=b"", finder=b"", special=0, flags=0):
        """A folder if `data` is None. Returns its CNID."""
        cnid, self.next_id = self.next_id, self.next_id + 1
        forks = (
            b"" if data is None else self._fork(cnid, 0, data) + self._fork(cnid, 255, resources)
        )
        mode = 0o100644 if forks else 0o40755
        self.items.append((parent, name, cnid, mode, finder, special, flags, 0, forks))
        return cnid

    def set_attribute(self, cnid, name, value):
        if len(value) < 1000:
            self.attributes.append((cnid, name, 0, struct.pack(">I8xI", 0x10, len(value)) + value))
            return
        fork, rest = self._store(value, is_scattered=True)
        self.attributes.append((cnid, name, 0, struct.pack(">I4x", 0x20) + fork))
        self.attributes += [(cnid, name, n, struct.pack(">I4x", 0x30) + more) for n, more in rest]

    def mark_bad_block(self, block):
        self.used.append(block)
        self.overflow.append((5, 0, 0, struct.pack(">2I56x", block, 1)))

    def _tree(self, records, longest_key, compare_type, attributes):
        """The header node, the leaves, and one index node above them."""
        step = RECORDS_IN_A_LEAF
        leaves = [records[at : at + step] for at in range(0, len(records), step)]
        count = len(leaves)
        nodes = [
            _node(-1, 1, [_record(*each) for each in leaf], (number + 1) % (count + 1))
            for number, leaf in enumerate(leaves, 1)
        ]
        if count > 1:
            index = [_record(leaf[0][0], struct.pack(">I", n)) for n, leaf in enumerate(leaves, 1)]
            nodes.append(_node(0, 2, index))
        total = len(nodes) + 1
        shape = min(count, 2), len(nodes), len(records), min(count, 1), count, NODE, longest_key
        header = struct.pack(">H4I2HI11xBI64x", *shape, total, compare_type, attributes)
        in_use = (((1 << total) - 1) << (8 * (NODE - 256) - total)).to_bytes(NODE - 256)
        return _node(1, 0, [header, bytes(128), in_use]) + b"".join(nodes)

    def _catalog_records(self):
        records = []
        for parent, name, cnid, mode, finder, special, flags, owner_flags, forks in self.items:
            valence = sum(item[0] == cnid for item in self.items)
            if any(each[:2] == (cnid, "com.apple.decmpfs") for each in self.attributes):
                owner_flags = 0x20  # UF_COMPRESSED
            if any(each[0] == cnid for each in self.attributes):
                flags |= 4  # kHFSHasAttributesMask
            kind, flags = (2, flags | 2) if forks else (1, flags)
            about = kind, flags, valence, cnid, *[TIME] * 4, owner_flags, mode, special, finder
            records.append((parent, name, struct.pack(">2H6I13xBHI32s8x", *about) + forks))
            records.append((cnid, "", struct.pack(">H2xI", kind + 2, parent) + _name(name)))
        records.sort(key=lambda each: (each[0], each[1].lower().replace("\0", "\uffff")))
        return [(struct.pack(">I", parent) + _name(name), data) for parent, name, data in records]

    def write(self, path):
        """The catalog is scattered too, so a large one has overflow extents."""
        catalog = self._fork(4, 0, self._tree(self._catalog_records(), 516, 0xCF, 6))
        records = [
            (struct.pack(">2x2I", cnid, block) + _name(name), data)
            for cnid, name, block, data in sorted(self.attributes)
        ]
        attributes = self._fork(8, 0, self._tree(records, 266, 0, 6))
        records = [
            (struct.pack(">Bx2I", fork_type, cnid, block), data)
            for cnid, fork_type, block, data in sorted(self.overflow)
        ]
        extents = self._fork(3, 0, self._tree(records, 10, 0, 2), is_scattered=False)
        for block in self.used:
            self.image[BLOCK + block // 8] |= 0x80 >> block % 8
        blocks, files = len(self.image) // BLOCK, sum(bool(item[-1]) for item in self.items)
        counts = files, len(self.items) - files - 1, BLOCK, blocks, blocks - len(self.used)
        header = struct.pack(">4sI4s4x4I", b"H+\0\4", 0x100, b"10.0", *[TIME] * 4)
        header += struct.pack(">5I12xI44x", *counts, self.next_id)
        header += struct.pack(">Q4x3I56x", BLOCK, 1, 1, 1) + extents + catalog + attributes
        self.image[1024:1536] = self.image[-1024:-512] = header + bytes(80)
        path.write_bytes(self.image)
        return path
