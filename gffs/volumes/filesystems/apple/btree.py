"""The B-trees of HFS+. It follows Apple's Technical Note TN1150, "B-Trees"."""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Annotated, Any, NamedTuple

from gffs.lru import Lru
from gffs.volumes.device import Device, require_proven
from gffs.volumes.errors import Malformed, Unproven, chain_deferring_errors
from gffs.volumes.structs import StructLayout

kBTLeafNode, kBTIndexNode = -1, 0
_DESCRIPTOR_SIZE = 14
_CACHED_BYTES = 4 << 20

Key = tuple[Any, ...]


class BTNodeDescriptor(NamedTuple):
    kind: Annotated[int, 8, "b"]
    numRecords: Annotated[int, 10, "H"]


class BTHeaderRec(NamedTuple):
    rootNode: Annotated[int, 2, "I"]
    nodeSize: Annotated[int, 18, "H"]


_DESCRIPTOR, _HEADER = StructLayout(BTNodeDescriptor, ">"), StructLayout(BTHeaderRec, ">")


class Record(NamedTuple):
    key: Key
    data: bytes
    position: int
    """Of `data` in the tree's file."""


class _Node(NamedTuple):
    is_leaf: bool
    records: list[Record]
    """Those that are proven."""
    lost: list[int]
    """For each other record, how many proven ones come before it."""


class BTree:
    """`open_file` gives the tree's file at least up to a size. Nothing is read before a search."""

    def __init__(
        self, name: str, open_file: Callable[[int], Device], parse_key: Callable[[bytes], Key]
    ) -> None:
        self._name, self._open_file, self._parse_key = name, open_file, parse_key
        self._file = open_file(0)
        self._header: BTHeaderRec | None = None
        self._nodes: Lru[_Node] = Lru(_CACHED_BYTES)

    def file(self, size: int) -> Device:
        if self._file.size < size:
            self._file = self._open_file(size)
        return self._file

    def search(self, *prefix: object) -> Iterator[Record]:
        """The records whose keys start so. Yields all it can, then raises if any may be missing."""
        if self._header is None:
            self._header = _HEADER.read(self.file(512), _DESCRIPTOR_SIZE)
        if self._header.rootNode:
            yield from self._search(self._header.rootNode, self._header.nodeSize, prefix, set())

    def _search(self, number: int, size: int, prefix: Key, visited: set[int]) -> Iterator[Record]:
        if number in visited:
            raise Malformed(f"two pointers lead to node {number} of its {self._name}")
        visited.add(number)
        is_leaf, records, lost = self._nodes.get(number) or self._read_node(number, size)
        first = bisect_left(records, prefix, key=lambda record: record.key)
        stop = bisect_right(records, prefix, first, key=lambda record: record.key[: len(prefix)])
        if is_leaf:
            yield from records[first:stop]
        else:  # the child before the first match may end with matches
            children = (int.from_bytes(r.data[:4]) for r in records[max(first - 1, 0) : stop])
            yield from chain_deferring_errors(
                self._search(child, size, prefix, visited) for child in children
            )
        if lost and any(first <= place <= stop for place in lost):
            raise Unproven

    def _read_node(self, number: int, size: int) -> _Node:
        origin = number * size
        data, lost = self.file(origin + size).salvage(origin, size)
        require_proven(lost, 0, _DESCRIPTOR_SIZE)
        kind, count = _DESCRIPTOR.parse(data)
        if kind not in (kBTLeafNode, kBTIndexNode) or (table := size - 2 * (count + 1)) < 0:
            raise Malformed(f"node {number} of its {self._name} is neither a leaf nor an index")
        require_proven(lost, table, size)
        node = _Node(kind == kBTLeafNode, [], [])
        for start, stop in pairwise(reversed(struct.unpack_from(f">{count + 1}H", data, table))):
            if lost and any(first < stop and start < end for first, end in lost):
                node.lost.append(len(node.records))
                continue
            key_length = int.from_bytes(data[start : start + 2])
            if not (body := start + 2 + key_length + key_length % 2) < stop <= table:
                raise Malformed(f"a record overruns its place in node {number} of its {self._name}")
            key = self._parse_key(data[start:body])
            node.records.append(Record(key, data[body:stop], origin + body))
        if not lost:  # a source that was out of reach may come back
            self._nodes.put(number, node, size)
        return node
