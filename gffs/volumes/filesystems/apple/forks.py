"""Where the forks of HFS+ lie. It follows Apple's TN1150, "Extents Overflow File"."""

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable
from gffs.volumes.extents import Extent
from gffs.volumes.filesystems.apple.btree import BTree, Key
from gffs.volumes.footprints import Allocation, Role
from gffs.volumes.structs import StructLayout

kHFSExtentsFileID, kHFSBadBlockFileID = 3, 5
kDataForkType, kResourceForkType = 0, 0xFF

ExtentRecords = Iterable[tuple[int, bytes]]
"""Each with the number of its first block within the fork."""


class HFSPlusForkData(NamedTuple):
    logicalSize: Annotated[int, 0, "Q"]
    totalBlocks: Annotated[int, 12, "I"]
    extents: Annotated[bytes, 16, "64s"]


class HFSPlusExtentKey(NamedTuple):
    forkType: Annotated[int, 2, "B"]
    fileID: Annotated[int, 4, "I"]
    startBlock: Annotated[int, 8, "I"]


FORK_DATA, _KEY = StructLayout(HFSPlusForkData, ">"), StructLayout(HFSPlusExtentKey, ">")
_FIRST_EXTENT = struct.Struct(">Q4x3I")


class Fork(NamedTuple):
    size: int
    extents: Callable[[], Iterator[Extent]]
    """Yields all that it can, and then raises if any are missing."""

    def allocation(self, role: Role, stream: str | None = None) -> Allocation:
        """With the extents that can still be found."""
        extents: list[Extent] = []
        with suppress(Unreadable):
            extents += self.extents()
        return Allocation(role, extents, self.size, stream)

    def device(self, volume: Device, size: int) -> Device:
        """At least its first `size` bytes, which do not depend on the extents behind them."""
        extents, end = [], 0
        for offset, at, length in self.extents() if size else ():
            if offset != end:  # a record was lost; the search raises for that at its end
                continue
            extents.append((offset, at, length))
            if (end := offset + length) >= size:
                break
        return volume.part(extents, min(end, self.size))


class Forks:
    """Completes a fork's first eight extents from the extents overflow file."""

    def __init__(self, device: Device, block_size: int, extents_file: bytes) -> None:
        self._block_size = block_size
        self.extents_file = own = self.fork(kHFSExtentsFileID, extents_file, tuple)
        self._tree = BTree("extents overflow file", partial(own.device, device), _parse_key)

    def of_file(self, file_id: int, fork_data: bytes, fork_type: int = kDataForkType) -> Fork:
        return self.fork(file_id, fork_data, partial(self._overflow, file_id, fork_type))

    def allocation(
        self, file_id: int, fork_data: bytes, fork_type: int, role: Role, stream: str | None
    ) -> Allocation:
        """Most forks have at most one extent, and a walk of the volume asks this for each."""
        size, blocks, start_block, block_count = _FIRST_EXTENT.unpack_from(fork_data)
        if block_count != blocks or size > blocks * self._block_size:
            return self.of_file(file_id, fork_data, fork_type).allocation(role, stream)
        extent = 0, start_block * self._block_size, block_count * self._block_size
        return Allocation(role, [extent] if blocks else [], size, stream)

    def bad_blocks(self) -> Fork:
        """That file has extents, all of them in the overflow file, and no size."""
        return Fork(0, lambda: self._extents_in(self._overflow(kHFSBadBlockFileID, kDataForkType)))

    def _overflow(self, file_id: int, fork_type: int) -> ExtentRecords:
        return ((key[-1], data) for key, data, _ in self._tree.search(file_id, fork_type))

    def fork(self, file_id: int, fork_data: bytes, overflow: Callable[[], ExtentRecords]) -> Fork:
        fork = FORK_DATA.parse(fork_data)
        return Fork(fork.logicalSize, partial(self._extents, file_id, fork, overflow))

    def _extents(
        self, file_id: int, fork: HFSPlusForkData, overflow: Callable[[], ExtentRecords]
    ) -> Iterator[Extent]:
        allocated, found = fork.totalBlocks * self._block_size, 0
        wanted = max(allocated, fork.logicalSize)
        for offset, at, length in self._extents_in([(0, fork.extents)]):
            yield offset, at, length
            found += length
        for offset, at, length in self._extents_in(overflow()) if found < wanted else ():
            yield offset, at, length
            if offset == found:  # or else there is a gap, which must not read as a hole
                found += length
        if found < wanted or found != allocated:
            raise Malformed(f"the extents of file {file_id} hold {found:,} of {wanted:,} bytes")

    def _extents_in(self, records: ExtentRecords) -> Iterator[Extent]:
        size = self._block_size
        for block, record in records:
            for start_block, block_count in struct.iter_unpack(">II", record[:64]):
                if not block_count:
                    break
                yield block * size, start_block * size, block_count * size
                block += block_count


def _parse_key(raw: bytes) -> Key:
    key = _KEY.parse(raw)
    return key.fileID, key.forkType, key.startBlock
