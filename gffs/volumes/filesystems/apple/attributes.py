"""The extended attributes of HFS+. It follows Apple's TN1150, "Attributes File"."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, NamedTuple

from gffs.intervals import Interval
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed
from gffs.volumes.filesystems.apple.btree import BTree, Key
from gffs.volumes.filesystems.apple.catalog import CatalogRecord
from gffs.volumes.filesystems.apple.forks import ExtentRecords, Fork, Forks
from gffs.volumes.interface import wide_text
from gffs.volumes.structs import StructLayout

kHFSPlusAttrInlineData, kHFSPlusAttrForkData, kHFSPlusAttrExtents = 0x10, 0x20, 0x30
_BODY = 8  # where `theFork` and `extents` lie in their records


class HFSPlusAttrKey(NamedTuple):
    fileID: Annotated[int, 4, "I"]
    startBlock: Annotated[int, 8, "I"]
    attrNameLen: Annotated[int, 12, "H"]


class HFSPlusAttrData(NamedTuple):
    recordType: Annotated[int, 0, "I"]
    attrSize: Annotated[int, 12, "I"]


_KEY, _DATA = StructLayout(HFSPlusAttrKey, ">"), StructLayout(HFSPlusAttrData, ">")


class Attributes:
    def __init__(self, file: Fork, device: Device, forks: Forks) -> None:
        self._tree = BTree(
            "attributes file", partial(file.device, device), _parse_key, may_hold_zeros=True
        )
        self._exists, self._forks = file.size > 0, forks

    def of_file(self, file: CatalogRecord) -> Iterator[tuple[str, Fork | bytes]]:
        """Each name with its fork, or with the value that lies within its record."""
        if not (self._exists and file.may_have_attributes):
            return
        for (file_id, name, _), data, _ in self._tree.search(file.cnid):
            kind, size = _DATA.parse(data)
            if kind == kHFSPlusAttrInlineData and _DATA.size + size <= len(data):
                yield name, data[_DATA.size : _DATA.size + size]
            elif kind == kHFSPlusAttrForkData:
                overflow = partial(self._overflow, file_id, name)
                yield name, self._forks.fork(file_id, data[_BODY:], overflow)
            elif kind != kHFSPlusAttrExtents:
                raise Malformed(f"an attribute record of file {file_id} is invalid")

    def places(self, file: CatalogRecord) -> Iterator[Interval]:
        """Where the values lie that are within their records."""
        if self._exists and file.may_have_attributes:
            for _, data, at in self._tree.search(file.cnid):
                if _DATA.parse(data).recordType == kHFSPlusAttrInlineData:
                    yield from self._tree.places(at, len(data))

    def _overflow(self, file_id: int, name: str) -> ExtentRecords:
        for (_, each, start_block), data, _ in self._tree.search(file_id):
            if each == name and start_block:
                yield start_block, data[_BODY:]


def _parse_key(raw: bytes) -> Key:
    file_id, start_block, length = _KEY.parse(raw)
    if _KEY.size + 2 * length > len(raw):
        raise Malformed("a name in its attributes file overruns its key")
    return file_id, wide_text(raw[_KEY.size : _KEY.size + 2 * length], "utf-16-be"), start_block
