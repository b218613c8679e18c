"""The two copies of a LUKS2 header, and which of them is in force.

Each is a binary header and JSON metadata under one checksum. Of the valid ones, that with the
higher `seqid` counts. The names are those of the "LUKS2 On-Disk Format Specification".
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.interface import Caveat, Structure
from gffs.volumes.layers.luks.algorithms import hash_function
from gffs.volumes.layers.luks.header import MAGIC, SECTOR, Header, field_text
from gffs.volumes.layers.luks.metadata import parse_metadata
from gffs.volumes.signatures import foreign_kinds, swap_kind
from gffs.volumes.structs import StructLayout

_SECONDARY_MAGIC = b"SKUL\xba\xbe"
_SIZES = tuple(16 << 10 << n for n in range(9))
"""Of one copy, and so the places of the second."""
_JSON_AT = 4096
_BY_SECONDARY = Caveat(
    "its LUKS header is wiped or invalid, and the second copy was read", is_gap=False
)


class BinaryHeader(NamedTuple):
    magic: Annotated[bytes, 0, "6s"]
    version: Annotated[int, 6, "H"]
    hdr_size: Annotated[int, 8, "Q"]
    seqid: Annotated[int, 16, "Q"]
    label: Annotated[bytes, 24, "48s"]
    csum_alg: Annotated[bytes, 72, "32s"]
    hdr_offset: Annotated[int, 256, "Q"]
    csum: Annotated[bytes, 448, "64s"]


_BINARY = StructLayout(BinaryHeader, ">")


def _binary_header(device: Device, at: int) -> BinaryHeader | None:
    """If one that belongs at this place is there, and proven."""
    found = _BINARY.peek(device, at)
    magic, sizes = (_SECONDARY_MAGIC, (at,)) if at else (MAGIC, _SIZES)
    is_sane = (found.magic, found.version, found.hdr_offset) == (magic, 2, at)
    return found if is_sane and found.hdr_size in sizes else None


def secondary_headers(device: Device) -> Iterator[int]:
    """For a volume without the first magic: the second copies, unless they are only remains."""
    if device.is_lost(0, SECTOR):
        rest = device.peek(SECTOR, _SIZES[0] - SECTOR)
        if any(rest[: _JSON_AT - SECTOR]) or not _is_text(rest):
            return  # something else has been written where the first copy was
    elif device.peek(SECTOR - 2, 2) == b"\x55\xaa":
        return
    for at in _SIZES:
        if _binary_header(device, at):
            if set(foreign_kinds(device.peek)) - {"LUKS"} or swap_kind(device.peek):
                return
            yield at


def _is_text(data: bytes) -> bool:
    """As JSON is. A token may hold UTF-8, which has none of these bytes."""
    return not set(data) & {*range(1, 9), *range(14, 32), *range(0xF8, 0x100)}


class _Copy:
    """One of the two, as far as it is proven."""

    def __init__(self, device: Device, at: int, size: int) -> None:
        self.at, self.binary = at, _binary_header(device, at)
        data, lost = (part := device.slice(at, size)).salvage(0, part.size)
        self.data, self.lost = data.ljust(size, b"\0"), Intervals.of(lost)

    def parse(self, other: "_Copy") -> Header:
        """What is lost is taken from the other copy, or as padding, if the checksum then holds."""
        failure: Unreadable = Malformed(f"its LUKS2 header at byte {self.at:,} is invalid")
        if self.lost:
            failure = Unproven("sectors of its LUKS header")
        if self.binary is None:
            raise failure
        data = bytearray(self.data)
        for start, stop in self.lost:
            data[start:stop] = other.data[start:stop]
        data[_BINARY.offsets["csum"] : _BINARY.size] = bytes(_BINARY.sizes["csum"])
        checksum = hash_function(field_text(self.binary.csum_alg))(bytes(data))
        if not self.binary.csum.startswith(checksum):
            raise failure
        header = parse_metadata(bytes(data[_JSON_AT:]), 2 * len(data))
        return replace(header, label=field_text(self.binary.label) or None)

    def may_supersede(self, other: "_Copy") -> bool:
        """Whether this damaged copy shows signs of being newer than that valid one."""
        assert other.binary
        if self.binary:
            return self.binary.seqid > other.binary.seqid
        if self.at or not self.lost.touches(0, SECTOR):  # the first copy is written first
            return False
        known = Intervals([_JSON_AT], [len(self.data)]) - self.lost - other.lost
        return any(self.data[start:stop] != other.data[start:stop] for start, stop in known)


def read_header(device: Device) -> Header:
    failures: list[Unreadable] = []
    for binary in filter(None, (_binary_header(device, at) for at in (0, *_SIZES))):
        try:
            return _read_pair(device, binary.hdr_size)
        except (Malformed, Unsupported) as error:  # its size may be what is invalid
            failures.append(error)
    if failures:
        raise failures[0]
    if any(device.is_lost(at, at + SECTOR) for at in (0, _SIZES[0])):
        raise Unproven("sectors of its LUKS header")
    if (version := _BINARY.peek(device, 0).version) != 2:
        raise Unsupported(f"it has version {version} of LUKS, which gffs does not know")
    raise Malformed("both copies of its LUKS2 header are invalid")


def _read_pair(device: Device, size: int) -> Header:
    primary, secondary = _Copy(device, 0, size), _Copy(device, size, size)
    valid: dict[_Copy, Header] = {}
    failures: dict[_Copy, Unreadable] = {}
    for copy, other in (primary, secondary), (secondary, primary):
        try:
            valid[copy] = copy.parse(other)
        except Unreadable as error:
            failures[copy] = error
    lost = {copy: error for copy, error in failures.items() if isinstance(error, Unproven)}
    if not valid:
        raise next(iter((lost or failures).values()))
    chosen = max(valid, key=lambda copy: copy.binary.seqid if copy.binary else 0)
    for copy, failure in lost.items():
        if copy.may_supersede(chosen):
            raise failure
    header = valid[chosen]
    structures = [
        Structure("LUKS header", Intervals([0], [size])),
        Structure("second LUKS header", Intervals([size], [2 * size]), is_vital=False),
        *header.structures,
    ]
    if primary in failures and primary not in lost:
        header = replace(header, caveats=(*header.caveats, _BY_SECONDARY))
    return replace(header, structures=structures)
