"""The objects, B-trees and object maps of APFS. It follows the Apple File System Reference."""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

import numpy as np

from gffs.lru import Lru
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported, chain_deferring_errors
from gffs.volumes.structs import StructLayout

OBJECT_TYPE_NX_SUPERBLOCK, OBJECT_TYPE_BTREE, OBJECT_TYPE_BTREE_NODE = 1, 2, 3
OBJECT_TYPE_OMAP, OBJECT_TYPE_CHECKPOINT_MAP, OBJECT_TYPE_FS = 11, 12, 13
BTNODE_FIXED_KV_SIZE = 4
OMAP_VAL_DELETED, OMAP_VAL_ENCRYPTED = 1, 4
BTOFF_INVALID = 0xFFFF

_NODE_DATA, _BTREE_INFO_SIZE = 56, 40
_MODULUS = 0xFFFF_FFFF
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

    def read(self, address: int, oid: int, kind: int) -> bytes:
        block = self.device.read(address * self.block_size, self.block_size)
        header = OBJECT.parse(block)
        if header.o_cksum != fletcher64(block):
            raise Malformed(f"the APFS object in block {address:,} fails its checksum")
        if (header.o_oid, header.o_type) != (oid, kind) or header.o_xid > self.xid:
            raise Malformed(f"block {address:,} holds another APFS object than {oid}")
        return block


class Record(NamedTuple):
    order: int
    """As much of the key as a search needs, as a number."""
    key: bytes
    value: bytes


class _Node(NamedTuple):
    level: int
    orders: list[int]
    records: list[Record]


class BTree:
    """`locate` gives the block of a node, and `order_of` the `Record.order` of a key."""

    def __init__(
        self,
        objects: Objects,
        root: int,
        locate: Callable[[int], int],
        order_of: Callable[[bytes], int],
    ) -> None:
        self._objects, self._root, self._locate, self._order_of = objects, root, locate, order_of
        self._nodes: Lru[_Node] = Lru(_CACHED_BYTES)

    def search(self, low: int, stop: int) -> Iterator[Record]:
        """Yields all it can, then raises if any may be missing. No two have the order `low`."""
        return self._search(self._root, None, low, stop, set())

    def _search(
        self, oid: int, parent: _Node | None, low: int, stop: int, visited: set[int]
    ) -> Iterator[Record]:
        if oid in visited:
            raise Malformed(f"two pointers lead to B-tree node {oid}")
        visited.add(oid)
        _, orders, records = node = self._node(oid, parent)
        end = bisect_left(orders, stop)
        if not node.level:
            yield from records[bisect_left(orders, low) : end]
            return
        children = records[max(bisect_right(orders, low) - 1, 0) : end]
        yield from chain_deferring_errors(
            self._search(_child(each), node, low, stop, visited) for each in children
        )

    def floor(self, order: int) -> Record | None:
        """The last record that does not come after this order."""
        node = self._node(self._root, None)
        while place := bisect_right(node.orders, order):
            if not node.level:
                return node.records[place - 1]
            node = self._node(_child(node.records[place - 1]), node)
        return None

    def _node(self, oid: int, parent: _Node | None) -> _Node:
        if (node := self._nodes.get(oid)) is None:
            self._nodes.put(oid, node := self._read_node(oid), self._objects.block_size)
        if node.level > _DEEPEST or (parent and node.level != parent.level - 1):
            raise Malformed(f"B-tree node {oid} is at the wrong level")
        return node

    def _read_node(self, oid: int) -> _Node:
        is_root = oid == self._root
        kind = OBJECT_TYPE_BTREE if is_root else OBJECT_TYPE_BTREE_NODE
        block = self._objects.read(self._locate(oid), oid, kind)
        flags, level, count, table_offset, table_length = _NODE.parse(block)
        keys = (table := _NODE_DATA + table_offset) + table_length
        end = len(block) - _BTREE_INFO_SIZE if is_root else len(block)
        entry = struct.Struct("<2H" if flags & BTNODE_FIXED_KV_SIZE else "<4H")
        if count * entry.size > table_length or keys > end:
            raise Malformed(f"the table of B-tree node {oid} overruns its place")
        places = list(entry.iter_unpack(block[table : table + count * entry.size]))
        if flags & BTNODE_FIXED_KV_SIZE:  # of the trees that are read, only an object map
            places = [(key, 16, value, 8 if level else 16) for key, value in places]
        records = []
        for key_offset, key_length, value_offset, value_length in places:
            if value_offset == BTOFF_INVALID:  # a ghost: a key without a value
                continue
            key_at, value_at = keys + key_offset, end - value_offset
            if key_length < 8 or key_at + key_length > value_at or value_length > value_offset:
                raise Malformed(f"a record overruns its place in B-tree node {oid}")
            key, value = block[key_at : key_at + key_length], block[value_at:][:value_length]
            records.append(Record(self._order_of(key), key, value))
        if (orders := [each.order for each in records]) != sorted(orders):
            raise Malformed(f"the keys of B-tree node {oid} are out of order")
        return _Node(level, orders, records)


def _child(record: Record) -> int:
    return int.from_bytes(record.value[:8], "little")


class ObjectMap:
    """Tells the block in which a virtual object lies."""

    def __init__(self, objects: Objects, address: int) -> None:
        root = _OMAP.parse(objects.read(address, address, OBJECT_TYPE_OMAP)).om_tree_oid
        self._tree, self._xid = BTree(objects, root, int, _omap_order), objects.xid

    def locate(self, oid: int) -> int:
        record = self._tree.floor(oid << 64 | self._xid)
        if record is None or record.order >> 64 != oid:
            raise Malformed(f"its object map lacks object {oid}")
        flags, address = _OMAP_VAL.parse(record.value)
        if flags & OMAP_VAL_DELETED:
            raise Malformed(f"its object map has object {oid} as deleted")
        if flags & OMAP_VAL_ENCRYPTED:
            raise Unsupported(f"object {oid} is encrypted")
        return address


def _omap_order(key: bytes) -> int:
    return int.from_bytes(key[:8], "little") << 64 | int.from_bytes(key[8:16], "little")
