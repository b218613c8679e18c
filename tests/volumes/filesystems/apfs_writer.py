"""Gives the APFS container of a corpus image a new tree, with what no tool on Linux makes.

The tests let other readers judge the result.
"""

import hashlib
import stat
import struct

from tests.lab import corpus

BLOCK, VOLUME_BLOCK, XID, ROOT_OID = 4096, 107, 4, 2000
RECORDS_IN_A_NODE = 5
TIME = 1_700_000_000 * 10**9
PHYSICAL, FSTREE, OMAP, FEXT_TREE = 0x4000_0000, 14, 11, 31


def set_checksum(image, block, count=1):
    first = second = 0
    for word in struct.unpack_from(f"<{1024 * count - 2}I", image, block * BLOCK + 8):
        first += word
        second += first
    low = 0xFFFFFFFF - (first + second) % 0xFFFFFFFF
    struct.pack_into("<2I", image, block * BLOCK, low, 0xFFFFFFFF - (first + low) % 0xFFFFFFFF)


def patch(image, block, offset, layout, *values):
    struct.pack_into(layout, image, block * BLOCK + offset, *values)
    set_checksum(image, block)


def blocks_with(image, magic):
    return [n for n in range(len(image) // BLOCK) if image.startswith(magic, n * BLOCK + 32)]


def _name_hash(name):
    crc = 0xFFFFFFFF
    for byte in name.lower().encode("utf-32-le"):
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc & 0x3FFFFF


class Writer:
    def __init__(self, is_sealed=False):
        self.image = bytearray(corpus("dfvfs/apfs.raw").read_bytes())
        self.is_sealed, self.records, self.extents, self.mapped = is_sealed, [], [], []
        self.inodes, self.next_id, self._next_block = {}, 16, 200
        for number, name in (2, "root"), (3, "private-dir"):
            self.inodes[number] = [1, name, 0o40755, number, None, 0, 0]
            self.link(1, name, number)

    def _record(self, oid, kind, order, key, value):
        self.records.append(((oid, kind, order), struct.pack("<Q", kind << 60 | oid) + key, value))

    def _allocate(self, data):
        block, self._next_block = self._next_block, self._next_block + 1
        self.image[block * BLOCK : (block + 1) * BLOCK] = data.ljust(BLOCK, b"\0")
        return block

    def extent(self, oid, offset, block, flags=0):
        value = struct.pack("<2Q", flags << 56 | BLOCK, block)
        if self.is_sealed:
            self.extents.append(((oid, offset), struct.pack("<2Q", oid, offset), value))
        else:
            self._record(oid, 8, offset, struct.pack("<Q", offset), value + bytes(8))

    def _store(self, oid, data):
        """A block of zeros becomes a hole."""
        self._record(oid, 6, 0, b"", struct.pack("<I", 1))
        for at in range(0, len(data), BLOCK):
            piece = data[at : at + BLOCK]
            self.extent(oid, at, self._allocate(piece) if any(piece) else 0)

    def link(self, parent, name, number):
        raw, mode = name.encode() + b"\0", self.inodes[number][2]
        key = struct.pack("<I", _name_hash(name) << 10 | len(raw)) + raw
        self._record(
            parent, 9, _name_hash(name), key, struct.pack("<2QH", number, TIME, mode >> 12)
        )
        if parent in self.inodes:
            self.inodes[parent][6] += 1
        if not stat.S_ISDIR(mode):
            self.inodes[number][6] += 1

    def add(self, parent, name, data=None, *, flags=0, clone_of=None, is_listed=True):
        """A folder if `data` is None. Returns its inode."""
        number, self.next_id = self.next_id, self.next_id + 1
        mode, size = (0o40755, None) if data is None else (0o100640, len(data) or None)
        self.inodes[number] = [parent, name, mode, clone_of or number, size, flags, 0]
        if data and not clone_of:
            self._store(number, data)
        if is_listed:
            self.link(parent, name, number)
        return number

    def set_attribute(self, number, name, value):
        flags, raw = 2, name.encode() + b"\0"
        if len(value) > 500:
            oid, self.next_id = self.next_id, self.next_id + 1
            self._store(oid, value)
            flags, value = (
                1,
                struct.pack("<3Q24x", oid, len(value), -(-len(value) // BLOCK) * BLOCK),
            )
        key = struct.pack("<H", len(raw)) + raw
        self._record(number, 4, raw, key, struct.pack("<2H", flags, len(value)) + value)

    def _inode(self, parent, name, mode, stream, size, flags, links):
        fields = [(4, 2, name.encode() + b"\0")]
        if size:
            fields.append((8, 32, struct.pack("<2Q24x", size, -(-size // BLOCK) * BLOCK)))
        data = b"".join(value + bytes(-len(value) % 8) for _, _, value in fields)
        table = b"".join(struct.pack("<2BH", kind, bits, len(v)) for kind, bits, v in fields)
        about = parent, stream, *range(TIME, TIME + 4), links, flags, 501, 20, mode
        return struct.pack("<6Q8xI8x3IH10x2H", *about, len(fields), len(data)) + table + data

    def _node(self, records, level, is_root, subtype, oid, total):
        """Returns the value of its record in its parent."""
        is_fixed, table, keys, values = subtype != FSTREE, b"", b"", b""
        is_hashed = self.is_sealed and not is_fixed
        for _, key, value in records:
            values = value + values
            places = len(keys), len(key), len(values), len(value)
            table += struct.pack("<2H", *places[::2]) if is_fixed else struct.pack("<4H", *places)
            keys += key
        sizes = (16, 16) if is_fixed else (0, 0)
        tree_flags = 0x12 if is_fixed else 0x1C2 if is_hashed else 0x42
        info = struct.pack(
            "<6I2Q",
            tree_flags,
            BLOCK,
            *sizes,
            800,
            800,
            total,
            self._next_block + 1 - self._first_node,
        )
        values += info if is_root else b""
        flags = (1 if is_root else 0) | (0 if level else 2)
        flags |= 4 if is_fixed else 0x18 if is_hashed else 0
        kind = (2 if is_root else 3) | (PHYSICAL if is_fixed else 0)
        head = struct.pack("<8x2Q2I", oid or self._next_block, XID, kind, subtype)
        free = BLOCK - 56 - len(table + keys + values)
        about = flags, level, len(records), 0, len(table), len(keys), free, 0xFFFF, 0, 0xFFFF, 0
        body = struct.pack("<2HI8H", *about) + table + keys + bytes(free) + values
        block = self._allocate(node := (bytes(32) if is_hashed else head) + body)
        if oid:
            self._map(oid, block, 8 if is_hashed else 0)
        if is_hashed:
            return struct.pack("<Q", oid - ROOT_OID) + hashlib.sha256(node).digest()
        set_checksum(self.image, block)
        return struct.pack("<Q", oid or block)

    def _map(self, oid, block, flags=0):
        self.mapped.append(
            (oid, struct.pack("<2Q", oid, XID), struct.pack("<2IQ", flags, BLOCK, block))
        )

    def _tree(self, records, subtype):
        records, level, total = sorted(records), 0, len(records)
        self._first_node = self._next_block
        while len(records) > RECORDS_IN_A_NODE:
            groups = [
                records[n:][:RECORDS_IN_A_NODE] for n in range(0, len(records), RECORDS_IN_A_NODE)
            ]
            records = []
            for group in groups:
                oid = ROOT_OID + 1 + len(self.mapped) if subtype == FSTREE else None
                records.append(
                    (*group[0][:2], self._node(group, level, False, subtype, oid, total))
                )
            level += 1
        return self._node(
            records, level, True, subtype, ROOT_OID if subtype == FSTREE else None, total
        )

    def _seal(self, root_hash):
        meta = struct.pack("<8x2Q6I80x", ROOT_OID - 1, XID, 30, 0, 2, 0, 1, 128) + root_hash
        set_checksum(self.image, block := self._allocate(meta))
        self._map(ROOT_OID - 1, block)
        extents = self._tree(self.extents, FEXT_TREE)
        patch(self.image, VOLUME_BLOCK, 1024, "<Q8sI", ROOT_OID - 1, extents, PHYSICAL | 2)
        patch(self.image, VOLUME_BLOCK, 56, "<Q", 0x21)

    def finish(self):
        for number, inode in self.inodes.items():
            self._record(number, 3, 0, b"", self._inode(*inode))
        root = self._tree(self.records, FSTREE)
        if self.is_sealed:
            self._seal(root[8:])
        (omap,) = struct.unpack_from("<Q", self.image, VOLUME_BLOCK * BLOCK + 128)
        patch(self.image, omap, 48, "8s", self._tree(self.mapped, OMAP))
        folders = sum(stat.S_ISDIR(inode[2]) for inode in self.inodes.values())
        counts = self.next_id, len(self.inodes) - folders, folders - 2, 0
        patch(self.image, VOLUME_BLOCK, 176, "<4Q", *counts)
        patch(self.image, VOLUME_BLOCK, 136, "<Q", ROOT_OID)
        return self.image
