"""The objects, B-trees and object maps of APFS. It follows the Apple File System Reference."""

import hashlib
import struct
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

import numpy as np

from gffs.lru import Lru
from gffs.volumes.ciphers import Cipher
from gffs.volumes.device import Device, require_proven
from gffs.volumes.errors import Malformed, Unproven, Unsupported, chain_deferring_errors
from gffs.volumes.extents import Salvaged
from gffs.volumes.structs import StructLayout

OBJECT_TYPE_NX_SUPERBLOCK, OBJECT_TYPE_BTREE, OBJECT_TYPE_BTREE_NODE = 1, 2, 3
OBJECT_TYPE_OMAP, OBJECT_TYPE_CHECKPOINT_MAP, OBJECT_TYPE_FS = 11, 12, 13
OBJECT_TYPE_INTEGRITY_META = 30
BTNODE_FIXED_KV_SIZE = 4
OMAP_VAL_DELETED, OMAP_VAL_ENCRYPTED = 1, 4
BTOFF_INVALID = 0xFFFF

_NODE_DATA, _BTREE_INFO_SIZE = 56, 40
_MODULUS = 0xFFFF_FFFF
_HASH_TYPES = {1: "sha256", 2: "sha512_256", 3: "sha384", 4: "sha512"}
_DEEPEST = 32
_CACHED_BYTES = 4 << 20


class ObjPhys(NamedTuple):
    o_cksum: Annotated[int, 0, "Q"]
    o_oid: Annotated[int, 8, "Q"]
    o_xid: Annotated[int, 16, "Q"]
    o_type: Annotated[int, 24, "H"]
    """Without the flags in its upper half."""


class BtreeNodePhys(NamedTuple):
    btn_flags: Annotated[int, 32, "H"]
    btn_level: Annotated[int, 34, "H"]
    btn_nkeys: Annotated[int, 36, "I"]
    btn_table_space_off: Annotated[int, 40, "H"]
    btn_table_space_len: Annotated[int, 42, "H"]


class OmapPhys(NamedTuple):
    om_tree_oid: Annotated[int, 48, "Q"]


class OmapVal(NamedTuple):
    ov_flags: Annotated[int, 0, "I"]
    ov_paddr: Annotated[int, 8, "Q"]


class IntegrityMetaPhys(NamedTuple):
    im_hash_type: Annotated[int, 40, "I"]
    im_root_hash_offset: Annotated[int, 44, "I"]


_INTEGRITY = StructLayout(IntegrityMetaPhys, "<")
OBJECT, _NODE = StructLayout(ObjPhys, "<"), StructLayout(BtreeNodePhys, "<")
_OMAP, _OMAP_VAL = StructLayout(OmapPhys, "<"), StructLayout(OmapVal, "<")


def fletcher64(block: bytes) -> int:
    """The checksum that belongs in the first eight bytes of an object."""
    sums = np.frombuffer(block, "<u4", offset=8).cumsum(dtype=np.uint64)
    first, second = int(sums[-1]), int(sums.sum())
    low = _MODULUS - (first + second) % _MODULUS
    return (_MODULUS - (first + low) % _MODULUS) << 32 | low


class Objects(NamedTuple):
    """The blocks of a container as of one transaction."""

    device: Device
    block_size: int
    xid: int

    def decrypted(self, cipher: Cipher) -> "Objects":
        """For objects that are encrypted. The tweak of each is its place in the container."""
        decryption = self.device.decryption(cipher, [(0, 0, self.device.size)])
        return self._replace(device=self.device.decrypted(decryption))

    def read(self, address: int, oid: int, kind: int, needed: int) -> bytes:
        """A block of which only the first `needed` bytes have to be proven."""
        block, lost = self.salvage(address, oid, kind)
        require_proven(lost, 0, needed)
        return block

    def salvage(self, address: int, oid: int, kind: int) -> Salvaged:
        """The checksum can only be verified if all of the block is proven."""
        block, lost = self.device.salvage(address * self.block_size, self.block_size)
        require_proven(lost, 0, OBJECT.size)
        header = OBJECT.parse(block)
        if not lost and header.o_cksum != fletcher64(block):
            raise Malformed(f"the APFS object in block {address:,} fails its checksum")
        if (header.o_oid, header.o_type) != (oid, kind) or header.o_xid > self.xid:
            raise Malformed(f"block {address:,} holds another APFS object than {oid}")
        return block, lost


Location = tuple[Objects, int]
"""The blocks in which an object is plain text, and its address."""


class VolumeSeal(NamedTuple):
    """The nodes of a sealed volume's tree have no checksum. Each has its hash in its parent."""

    algorithm: str
    root_hash: bytes

    @classmethod
    def read(cls, location: Location, oid: int) -> "VolumeSeal":
        objects, address = location
        block = objects.read(address, oid, OBJECT_TYPE_INTEGRITY_META, objects.block_size)
        kind, at = _INTEGRITY.parse(block)
        if kind not in _HASH_TYPES:
            raise Unsupported(f"it is a sealed APFS volume with the unknown hash type {kind}")
        return cls(_HASH_TYPES[kind], block[at:])

    def salvage_node(self, objects: Objects, address: int, expected: bytes) -> Salvaged:
        block, lost = objects.device.salvage(address * objects.block_size, objects.block_size)
        if not (lost or expected.startswith(hashlib.new(self.algorithm, block).digest())):
            raise Malformed(f"the B-tree node in block {address:,} does not match its hash")
        return block, lost


class Record(NamedTuple):
    order: int
    """As much of the key as a search needs, as a number."""
    key: bytes
    value: bytes
    at: int
    """Where the value lies in the container."""


class _Node(NamedTuple):
    level: int
    orders: list[int]
    records: list[Record | None]
    """None for one whose value is unproven."""
    is_proven: bool


class BTree:
    """`order_of` gives the `Record.order` of a key, and `locate` finds a node if it is virtual."""

    def __init__(
        self,
        objects: Objects,
        root: int,
        order_of: Callable[[bytes], int],
        locate: Callable[[int], Location] | None = None,
        seal: VolumeSeal | None = None,
    ) -> None:
        self._objects, self._root, self._locate, self._order_of = objects, root, locate, order_of
        self._seal = seal
        self._nodes: Lru[_Node] = Lru(_CACHED_BYTES)

    def search(self, low: int, stop: int) -> Iterator[Record]:
        """Yields all it can, then raises if any may be missing. No two have the order `low`."""
        yield from self._search(self._root_node(), low, stop, set())

    def _search(self, node: _Node, low: int, stop: int, visited: set[bytes]) -> Iterator[Record]:
        level, orders, records, is_proven = node
        end = bisect_left(orders, stop)
        if not level:
            found = records[bisect_left(orders, low) : end]
            return filter(None, found) if is_proven else _proven_records(found)

        def below(record: Record | None) -> Iterator[Record]:
            if (pointer := _proven(record).value)[:8] in visited:
                raise Malformed("two pointers lead to the same B-tree node")
            visited.add(pointer[:8])
            yield from self._search(self._child(node, pointer), low, stop, visited)

        children = records[max(bisect_right(orders, low) - 1, 0) : end]
        return chain_deferring_errors(map(below, children))

    def floor(self, order: int) -> Record | None:
        """The last record that does not come after this order."""
        node = self._root_node()
        while place := bisect_right(node.orders, order):
            record = _proven(node.records[place - 1])
            if not node.level:
                return record
            node = self._child(node, record.value)
        return None

    def _root_node(self) -> _Node:
        return self._node(self._root, self._seal.root_hash if self._seal else b"")

    def _child(self, parent: _Node, pointer: bytes) -> _Node:
        oid = int.from_bytes(pointer[:8], "little") + (self._root if self._seal else 0)
        if (node := self._node(oid, pointer[8:])).level != parent.level - 1:
            raise Malformed(f"B-tree node {oid} is at the wrong level")
        return node

    def _node(self, oid: int, digest: bytes) -> _Node:
        if (node := self._nodes.get(oid)) is None:
            node = self._read_node(oid, digest)
            if node.is_proven:  # a source that was out of reach may come back
                self._nodes.put(oid, node, self._objects.block_size)
        return node

    def _read_node(self, oid: int, digest: bytes) -> _Node:
        is_root = oid == self._root
        objects, address = self._locate(oid) if self._locate else (self._objects, oid)
        if self._seal:
            block, lost = self._seal.salvage_node(objects, address, digest)
        else:
            kind = OBJECT_TYPE_BTREE if is_root else OBJECT_TYPE_BTREE_NODE
            block, lost = objects.salvage(address, oid, kind)
        flags, level, count, table_offset, table_length = _NODE.parse(block)
        keys = (table := _NODE_DATA + table_offset) + table_length
        end = len(block) - _BTREE_INFO_SIZE if is_root else len(block)
        entry = struct.Struct("<2H" if flags & BTNODE_FIXED_KV_SIZE else "<4H")
        require_proven(lost, 0, table + count * entry.size)
        if count * entry.size > table_length or keys > end or level > _DEEPEST:
            raise Malformed(f"the header of B-tree node {oid} is invalid")
        places = list(entry.iter_unpack(block[table : table + count * entry.size]))
        if flags & BTNODE_FIXED_KV_SIZE:  # an object map, or the extents of a sealed volume
            places = [(key, 16, value, 8 if level else 16) for key, value in places]
        orders: list[int] = []
        records: list[Record | None] = []
        for key_offset, key_length, value_offset, value_length in places:
            if value_offset == BTOFF_INVALID:  # a ghost: a key without a value
                continue
            key_at, value_at = keys + key_offset, end - value_offset
            if key_length < 8 or key_at + key_length > value_at or value_length > value_offset:
                raise Malformed(f"a record overruns its place in B-tree node {oid}")
            key, value = (
                block[key_at : key_at + key_length],
                block[value_at : value_at + value_length],
            )
            orders.append(order := self._order_of(key))
            records.append(Record(order, key, value, address * objects.block_size + value_at))
            if lost:
                require_proven(lost, key_at, key_at + key_length)
                if any(a < value_at + value_length and value_at < b for a, b in lost):
                    records[-1] = None
        if orders != sorted(orders):
            raise Malformed(f"the keys of B-tree node {oid} are out of order")
        return _Node(level, orders, records, not lost)


def _proven(record: Record | None) -> Record:
    if record is None:
        raise Unproven
    return record


def _proven_records(records: list[Record | None]) -> Iterator[Record]:
    yield from filter(None, records)
    if None in records:
        raise Unproven


class ObjectMap:
    """Tells the block in which a virtual object lies."""

    def __init__(self, objects: Objects, address: int, cipher: Cipher | None = None) -> None:
        root = _OMAP.parse(objects.read(address, address, OBJECT_TYPE_OMAP, _OMAP.size)).om_tree_oid
        self._tree, self._objects = BTree(objects, root, _omap_order), objects
        self._decrypted = objects.decrypted(cipher) if cipher else None

    def locate(self, oid: int) -> Location:
        record = self._tree.floor(oid << 64 | self._objects.xid)
        if record is None or record.order >> 64 != oid:
            raise Malformed(f"its object map lacks object {oid}")
        flags, address = _OMAP_VAL.parse(record.value)
        if flags & OMAP_VAL_DELETED:
            raise Malformed(f"its object map has object {oid} as deleted")
        if not flags & OMAP_VAL_ENCRYPTED:
            return self._objects, address
        if self._decrypted is None:
            raise Unsupported(f"object {oid} is encrypted")
        return self._decrypted, address


def _omap_order(key: bytes) -> int:
    return int.from_bytes(key[:8], "little") << 64 | int.from_bytes(key[8:16], "little")
