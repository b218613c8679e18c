"""The VSS volume header, and the catalog that lists a volume's shadow copies."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from itertools import islice
from typing import Annotated, NamedTuple
from uuid import UUID

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unsupported
from gffs.volumes.structs import StructLayout

BLOCK = 16384
BLOCK_HEADER_SIZE = 128
_VSS_IDENTIFIER = UUID("3808876b-c176-4e48-b7ae-04046e6cc752").bytes_le
_VOLUME_HEADER_AT, _ENTRY_SIZE = 0x1E00, 128
_EMPTY_ENTRY, _UNUSED_ENTRY, _COPY_ENTRY, _STORE_ENTRY = range(4)
_MOST_COPIES = 512  # as in Windows
_MOST_CATALOG_BLOCKS = 256


class RecordType(IntEnum):
    VOLUME_HEADER = 1
    CATALOG = 2
    BLOCK_LIST = 3
    BITMAP = 6


class BlockHeader(NamedTuple):
    """Only the volume header has the last field."""

    identifier: Annotated[bytes, 0, "16s"]
    version: Annotated[int, 16, "I"]
    record_type: Annotated[int, 20, "I"]
    current_offset: Annotated[int, 32, "Q"]
    next_offset: Annotated[int, 40, "Q"]
    catalog_offset: Annotated[int, 48, "Q"]


class CopyEntry(NamedTuple):
    entry_type: Annotated[int, 0, "Q"]
    volume_size: Annotated[int, 8, "Q"]
    store_identifier: Annotated[bytes, 16, "16s"]
    sequence_number: Annotated[int, 32, "Q"]
    creation_time: Annotated[int, 48, "Q"]


class StoreEntry(NamedTuple):
    block_list_offset: Annotated[int, 8, "Q"]
    store_identifier: Annotated[bytes, 16, "16s"]
    current_bitmap_offset: Annotated[int, 48, "Q"]
    previous_bitmap_offset: Annotated[int, 72, "Q"]


_HEADER = StructLayout(BlockHeader, "<")
_COPY, _STORE = StructLayout(CopyEntry, "<"), StructLayout(StoreEntry, "<")


class Catalog(NamedTuple):
    copies: list[CopyEntry]
    """Oldest first."""
    stores: dict[bytes, StoreEntry]


def read_catalog(volume: Device) -> Catalog:
    """All of it or nothing: any entry may be that of a store on which the other copies depend."""
    copies: dict[bytes, CopyEntry] = {}
    stores: dict[bytes, StoreEntry] = {}
    what = "the catalog of shadow copies"
    blocks = read_chain(volume, _catalog_offset(volume), RecordType.CATALOG, what)
    for block in islice(blocks, _MOST_CATALOG_BLOCKS):
        for at in range(0, len(block), _ENTRY_SIZE):
            kind, _, identifier, _, _ = entry = _COPY.parse(block, at)
            if kind in (_EMPTY_ENTRY, _UNUSED_ENTRY):
                continue
            if kind not in (_COPY_ENTRY, _STORE_ENTRY):
                raise Unsupported(f"{what} has an entry of the unknown type {kind}")
            if identifier in (copies if kind == _COPY_ENTRY else stores):
                raise Malformed(f"{what} lists {UUID(bytes_le=identifier)} twice")
            if kind == _COPY_ENTRY:
                copies[identifier] = entry
            else:
                stores[identifier] = _STORE.parse(block, at)
    if len(copies) > _MOST_COPIES or next(blocks, None):
        raise Malformed(f"{what} is longer than {_MOST_COPIES} copies need")
    by_age = sorted(copies.values(), key=lambda each: (each.creation_time, each.sequence_number))
    return Catalog(by_age, stores)


def _catalog_offset(volume: Device) -> int:
    """0 if there is no catalog."""
    if volume.size < _VOLUME_HEADER_AT + _HEADER.size:
        return 0
    with _reading("the VSS volume header"):
        header = _HEADER.read(volume, _VOLUME_HEADER_AT)
    if header.identifier != _VSS_IDENTIFIER:
        return 0
    if header.version not in (1, 2):
        raise Unsupported(f"the VSS volume header has the unknown version {header.version}")
    if header.record_type != RecordType.VOLUME_HEADER:
        raise Unsupported(f"the VSS volume header has the record type {header.record_type}")
    return header.catalog_offset


def read_chain(volume: Device, at: int, kind: RecordType, what: str) -> Iterator[bytes]:
    """The blocks of a linked list, without their headers."""
    seen = set[int]()
    while at:
        if at in seen:
            raise Malformed(f"{what} loops at byte {at:,}")
        if at + BLOCK > volume.size:
            raise Malformed(f"{what} leads past the end of the volume")
        seen.add(at)
        with _reading(what):
            header = _HEADER.parse(block := volume.read(at, BLOCK))
        if header.identifier != _VSS_IDENTIFIER or header.current_offset != at:
            raise Malformed(f"{what} has no valid block at byte {at:,}")
        if header.version != 1:
            raise Unsupported(f"{what} has a block of the unknown version {header.version}")
        if header.record_type != kind:
            raise Unsupported(f"{what} has a block of record type {header.record_type}")
        yield block[BLOCK_HEADER_SIZE:]
        at = header.next_offset


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except Unproven:
        raise Unproven(f"sectors of {what}") from None
