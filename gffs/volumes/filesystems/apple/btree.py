"""The B-trees of HFS+. It follows Apple's Technical Note TN1150, "B-Trees"."""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from itertools import pairwise
from operator import itemgetter
from typing import Annotated, Any, NamedTuple

from gffs.intervals import Interval
from gffs.lru import Lru
from gffs.volumes.device import Device, require_proven
from gffs.volumes.errors import Malformed, Unreadable, chain_deferring_errors
from gffs.volumes.filesystems.bitmaps import bits
from gffs.volumes.structs import StructLayout

kBTLeafNode, kBTIndexNode, kBTHeaderNode, kBTMapNode = -1, 0, 1, 2
_DESCRIPTOR_SIZE, _MAP_IN_HEADER_NODE = 14, 248
_NODE_SIZES = [512 << shift for shift in range(7)]
_BLANK_SECTOR = bytes(512)
_DEEPEST = 16
_CACHED_BYTES = 4 << 20

Key = tuple[Any, ...]


class BTNodeDescriptor(NamedTuple):
    fLink: Annotated[int, 0, "I"]
    kind: Annotated[int, 8, "b"]
    height: Annotated[int, 9, "B"]
    numRecords: Annotated[int, 10, "H"]


class BTHeaderRec(NamedTuple):
    rootNode: Annotated[int, 2, "I"]
    leafRecords: Annotated[int, 6, "I"]
    nodeSize: Annotated[int, 18, "H"]
    totalNodes: Annotated[int, 22, "I"]


_DESCRIPTOR, _HEADER = StructLayout(BTNodeDescriptor, ">"), StructLayout(BTHeaderRec, ">")

Record = tuple[Key, bytes, int]
"""The key, the data, and the position of the data in the tree's file."""

_KEY_OF = itemgetter(0)


class _Node(NamedTuple):
    height: int
    """1 for a leaf."""
    records: list[Record]
    """Those that are proven and valid."""
    lost: list[tuple[int, Unreadable]]
    """For each other record, how many of `records` come before it, and what is wrong with it."""


class BTree:
    """`open_file` gives the tree's file at least up to a size. Nothing is read before a search.

    Unless `may_hold_zeros`, a blank sector among the records of a node counts as damage.
    """

    def __init__(
        self,
        name: str,
        open_file: Callable[[int], Device],
        parse_key: Callable[[bytes], Key],
        may_hold_zeros: bool = False,
    ) -> None:
        self._name, self._open_file, self._parse_key = name, open_file, parse_key
        self._may_hold_zeros = may_hold_zeros
        self._file = open_file(0)
        self._header: BTHeaderRec | None = None
        self._nodes: Lru[_Node] = Lru(_CACHED_BYTES)

    def file(self, size: int) -> Device:
        if self._file.size < size:
            self._file = self._open_file(size)
        return self._file

    def places(self, at: int, length: int) -> list[Interval]:
        """Where these bytes of the tree's file lie in the volume."""
        return self.file(at + length).sources(at, at + length)

    def header(self) -> BTHeaderRec:
        if self._header is None:
            data = self.file(512).read(0, _DESCRIPTOR_SIZE + _HEADER.size)
            header = _HEADER.parse(data, _DESCRIPTOR_SIZE)
            if (
                _DESCRIPTOR.parse(data).kind != kBTHeaderNode
                or header.nodeSize not in _NODE_SIZES
                or (header.leafRecords and not header.rootNode)
            ):
                raise Malformed(f"the header node of its {self._name} is invalid")
            self._header = header
        return self._header

    def search(self, *prefix: object) -> Iterator[Record]:
        """The records whose keys start so. Yields all it can, then raises if any may be missing."""
        if root := self.header().rootNode:
            yield from self._search(root, None, prefix, set())

    def _search(
        self, number: int, parent_height: int | None, prefix: Key, visited: set[int]
    ) -> Iterator[Record]:
        if number in visited:
            raise Malformed(f"two pointers lead to node {number} of its {self._name}")
        visited.add(number)
        height, records, lost = self._nodes.get(number) or self._read_node(number)
        if parent_height not in (None, height + 1):
            raise Malformed(f"node {number} of its {self._name} is at the wrong height")
        first = bisect_left(records, prefix, key=_KEY_OF)
        stop = bisect_right(records, prefix, first, key=lambda record: record[0][: len(prefix)])
        if height == 1:
            yield from records[first:stop]
        else:  # the child before the first match may end with matches
            children = (int.from_bytes(r[1][:4]) for r in records[max(first - 1, 0) : stop])
            yield from chain_deferring_errors(
                self._search(child, height, prefix, visited) for child in children
            )
        for place, problem in lost:
            if first <= place <= stop:
                raise problem.with_traceback(None)

    def scan(self) -> Iterator[Record]:
        """The records of all leaves that are marked as in use, found without the index nodes."""
        return chain_deferring_errors(map(self._leaf_records, self._nodes_in_use()))

    def _leaf_records(self, number: int) -> Iterator[Record]:
        height, records, lost = self._nodes.get(number) or self._read_node(number)
        if height == 1:
            yield from records
            if lost:
                raise lost[0][1].with_traceback(None)

    def _nodes_in_use(self) -> Iterator[int]:
        """Without the header node and the map nodes, which hold this bitmap."""
        size, total = self.header().nodeSize, self.header().totalNodes
        bitmap, maps, number = b"", set[int](), 0
        while number not in maps and 8 * len(bitmap) < total:
            maps.add(number)
            data = self.file((number + 1) * size).read(number * size, size)
            descriptor = _DESCRIPTOR.parse(data)
            if number and descriptor.kind != kBTMapNode:
                raise Malformed(f"node {number} of its {self._name} is no map node")
            bitmap += data[_DESCRIPTOR_SIZE:-6] if number else data[_MAP_IN_HEADER_NODE:-8]
            number = descriptor.fLink
        return (
            each for each in map(int, bits(bitmap, "big")[:total].nonzero()[0]) if each not in maps
        )

    def _read_node(self, number: int) -> _Node:
        size = self.header().nodeSize
        origin, where = number * size, f"node {number} of its {self._name}"
        data, unproven = self.file(origin + size).salvage(origin, size)
        require_proven(unproven, 0, _DESCRIPTOR_SIZE)
        _, kind, height, count = _DESCRIPTOR.parse(data)
        is_index = kind == kBTIndexNode and 1 < height <= _DEEPEST
        if not (is_index or (kind, height) == (kBTLeafNode, 1)) or not 0 < count < size // 4:
            raise Malformed(f"{where} is neither a leaf nor an index")
        require_proven(unproven, table := size - 2 * (count + 1), size)
        offsets = struct.unpack_from(f">{count + 1}H", data, table)[::-1]
        parse_key = self._parse_key
        blank = [] if self._may_hold_zeros else _blank_sectors(data, offsets[-2])
        records: list[Record] = []
        lost: list[tuple[int, Unreadable]] = []
        for start, stop in pairwise(offsets):
            try:
                if unproven:
                    require_proven(unproven, start, stop)
                key_length = data[start] << 8 | data[start + 1] if start < table else 0
                body = start + 2 + key_length + key_length % 2
                if start < _DESCRIPTOR_SIZE or not body < stop <= table:
                    raise Malformed(f"a record overruns its place in {where}")
                if blank and any(first < stop and start < end for first, end in blank):
                    raise Malformed(f"{where} has a blank sector")
                records.append((parse_key(data[start:body]), data[body:stop], origin + body))
            except Unreadable as error:
                lost.append((len(records), error))
        owners = [record[0][0] for record in records]
        if owners != sorted(owners):
            if is_index:
                raise Malformed(f"the keys in {where} are out of order")
            records.sort(key=lambda record: record[0][0])
        node = _Node(height, records, lost)
        if not unproven:  # a source that was out of reach may come back
            self._nodes.put(number, node, size)
        return node


def _blank_sectors(node: bytes, last_record: int) -> list[Interval]:
    """The end of the last record may be all zeros, like the free space after it."""
    return [
        (at, at + 512)
        for at in range(0, last_record + 1, 512)
        if node.startswith(_BLANK_SECTOR, at)
    ]
