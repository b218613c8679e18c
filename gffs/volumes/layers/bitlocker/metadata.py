"""The boot sector and the three copies of the FVE metadata.

The names are those of libbde's "BitLocker Drive Encryption (BDE) format specification".
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import chain, islice, product, takewhile
from typing import Annotated, NamedTuple

from gffs.intervals import END, Interval, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unsupported
from gffs.volumes.interface import wide_text
from gffs.volumes.signatures import BITLOCKER_EOW_GUID, BITLOCKER_GUID
from gffs.volumes.structs import StructLayout

SIGNATURE = b"-FVE-FS-"
BLOCK_SIZE = 64 << 10
"""The room of each copy."""

_VERSION = 2
_SECTOR = 512
_SECTOR_SIZES = 512, 1024, 2048, 4096
_IDENTIFIER_PLACES = 160, 424  # the second is that of To Go, whose boot sector is a FAT's
_MOST_BLENDS = 81


class State(IntEnum):
    DECRYPTED = 1
    CONVERTING = 2
    ENCRYPT_ON_WRITE = 3
    ENCRYPTED = 4
    PAUSED = 5


class Role(IntEnum):
    """The type of an entry."""

    VOLUME_MASTER_KEY = 2
    FULL_VOLUME_ENCRYPTION_KEY = 3
    DESCRIPTION = 7
    VOLUME_HEADER_BLOCK = 15


class Value(IntEnum):
    """The type of an entry's value."""

    KEY = 1
    STRING = 2
    STRETCH_KEY = 3
    AES_CCM_ENCRYPTED_KEY = 5
    VOLUME_MASTER_KEY = 8
    EXTERNAL_KEY = 9
    OFFSET_AND_SIZE = 15


class BlockHeader(NamedTuple):
    signature: Annotated[bytes, 0, "8s"]
    size: Annotated[int, 8, "H"]
    """In units of 16 bytes. The validation follows."""
    version: Annotated[int, 10, "H"]
    state: Annotated[int, 12, "H"]
    next_state: Annotated[int, 14, "H"]
    encrypted_volume_size: Annotated[int, 16, "Q"]
    conversion_size: Annotated[int, 24, "I"]
    number_of_volume_header_sectors: Annotated[int, 28, "I"]
    block_offsets: Annotated[bytes, 32, "24s"]
    volume_header_offset: Annotated[int, 56, "Q"]
    metadata_size: Annotated[int, 64, "I"]
    encryption_method: Annotated[int, 100, "H"]


_BLOCK_HEADER = StructLayout(BlockHeader, "<")
_METADATA_HEADER, _ENTRIES = 64, 112
_ENTRY = struct.Struct("<HHH2x")
_VALIDATION = struct.Struct("<4xI")


@dataclass(frozen=True)
class Entry:
    role: int
    value: int
    data: bytes = field(repr=False)


def entries(data: bytes) -> Iterator[Entry]:
    at = 0
    while at + _ENTRY.size <= len(data):
        size, role, value = _ENTRY.unpack_from(data, at)
        if not size:
            return
        if not _ENTRY.size <= size <= len(data) - at:
            raise Malformed("an entry of its BitLocker metadata has an invalid size")
        yield Entry(role, value, data[at + _ENTRY.size : at + size])
        at += size


class BootSector(NamedTuple):
    bytes_per_sector: int
    block_offsets: Sequence[int]
    eow_offsets: Sequence[int] | None
    """Those of the encrypt-on-write descriptors. None if it does not encrypt on write."""
    is_eow_certain: bool = True
    """False if the descriptors were found by a search, and may be left from an earlier state."""


def is_boot_sector(sector: bytes) -> bool:
    is_to_go = sector.startswith((BITLOCKER_GUID, BITLOCKER_EOW_GUID), _IDENTIFIER_PLACES[1])
    return is_to_go or sector.startswith(SIGNATURE, 3)


def parse_boot_sector(sector: bytes) -> BootSector:
    (bytes_per_sector,) = struct.unpack_from("<H", sector, 11)
    for at in _IDENTIFIER_PLACES:
        identifier, *offsets = struct.unpack_from("<16s5Q", sector, at)
        if identifier == BITLOCKER_GUID:
            return BootSector(bytes_per_sector, offsets[:3], None)
        if identifier == BITLOCKER_EOW_GUID:
            return BootSector(bytes_per_sector, offsets[:3], [n for n in offsets[3:] if n])
    if sector.startswith(b"\xeb\x52\x90"):
        raise Unsupported("it has the BitLocker format of Windows Vista, which gffs cannot read")
    raise Unsupported("its boot sector has a BitLocker identifier that gffs does not know")


def stated_offsets(device: Device, at: int) -> Sequence[int]:
    """The places of all three copies, by the unchecked header of the one at that position."""
    return struct.unpack("<3Q", _BLOCK_HEADER.peek(device, at).block_offsets)


class Metadata:
    """One version of the metadata block, whose CRC-32 is right."""

    def __init__(self, data: bytes) -> None:
        self.header = header = _BLOCK_HEADER.parse(data)
        size, stop = 16 * header.size, _METADATA_HEADER + header.metadata_size
        if header.signature != SIGNATURE or not _ENTRIES <= stop <= size:
            raise Malformed("its BitLocker metadata has an invalid header")
        if len(data) < size + _VALIDATION.size + _ENTRY.size:
            raise Malformed("its BitLocker metadata is cut short")
        self.block = data[:size]
        if _VALIDATION.unpack_from(data, size) != (zlib.crc32(self.block),):
            raise Malformed("its BitLocker metadata has a wrong checksum")
        if header.version != _VERSION:
            raise Unsupported(f"its BitLocker metadata has the unknown version {header.version}")
        self.block_offsets: Sequence[int] = struct.unpack("<3Q", header.block_offsets)
        self.entries = list(entries(data[_ENTRIES:stop]))
        self.validation = next(entries(data[size + _VALIDATION.size :]), None)
        """The SHA-256 of `block`, encrypted under the volume master key."""

    def values(self, role: Role, value: Value) -> list[bytes]:
        return [each.data for each in self.entries if (each.role, each.value) == (role, value)]

    @property
    def description(self) -> str | None:
        """The names of the computer and the volume, and the day on which it was encrypted."""
        texts = self.values(Role.DESCRIPTION, Value.STRING)
        return wide_text(texts[0]).partition("\0")[0] or None if texts else None

    @property
    def _volume_header_block(self) -> bytes:
        return next(iter(self.values(Role.VOLUME_HEADER_BLOCK, Value.OFFSET_AND_SIZE)), b"")

    @property
    def flags(self) -> int:
        """Windows 8 added them."""
        return int.from_bytes(self._volume_header_block[24:28], "little")

    def sector_size(self, stated: int) -> int:
        """The boot sector states none if the volume has exFAT."""
        header_size = int.from_bytes(self._volume_header_block[8:16], "little")
        size = stated or header_size // max(self.header.number_of_volume_header_sectors, 1)
        if size not in _SECTOR_SIZES:
            raise Unsupported(f"it is encrypted in sectors of {size:,} bytes")
        return size

    def volume_header(self, sector: int) -> Interval:
        """Where the first sectors of the file system lie, whose own place BitLocker has taken."""
        start = self.header.volume_header_offset
        size = self.header.number_of_volume_header_sectors * sector
        if not 0 < size <= start < END or start % sector:
            raise Malformed("its BitLocker metadata has no valid place for the first sectors")
        return start, start + size


def read_metadata(device: Device, offsets: Sequence[int]) -> list[Metadata]:
    """The different versions that the copies give: whole ones, then blends of their sectors."""
    copies = [_sectors_of_copy(device, at) for at in offsets]
    choices = [
        list(dict.fromkeys(filter(None, versions))) or [b""]
        for versions in zip(*copies, strict=True)
    ]
    used = max(map(_sectors_in_use, choices[0]))
    found: dict[object, Metadata] = {}
    for sectors in chain(copies, islice(product(*choices[:used]), _MOST_BLENDS)):
        with suppress(Malformed):
            metadata = Metadata(b"".join(takewhile(bool, sectors)))
            found.setdefault((metadata.block, metadata.validation), metadata)
    if found:
        return list(found.values())
    if any(device.is_lost(at, at + max(used, 1) * _SECTOR) for at in offsets):
        raise Unproven("sectors of its BitLocker metadata")
    if all(at + _SECTOR > device.size for at in offsets):
        raise Malformed("it is cut short before the first copy of its BitLocker metadata")
    raise Malformed("no copy of its BitLocker metadata is valid")


def _sectors_of_copy(device: Device, at: int) -> list[bytes]:
    """One that is unproven or missing is empty."""
    area = device.slice(at, BLOCK_SIZE)
    data, lost = area.salvage(0, area.size - area.size % _SECTOR)
    flaws = Intervals.of(lost)
    return [
        b"" if flaws.touches(start, start + _SECTOR) else data[start : start + _SECTOR]
        for start in range(0, BLOCK_SIZE, _SECTOR)
    ]


def _sectors_in_use(first: bytes) -> int:
    """With the validation, which has under 128 bytes."""
    if not first.startswith(SIGNATURE):
        return 0
    return -(-(16 * _BLOCK_HEADER.parse(first).size + 128) // _SECTOR)
