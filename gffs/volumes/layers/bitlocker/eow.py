"""Encrypt-on-write (EOW): the bitmaps that tell which blocks of a volume are encrypted so far.

A descriptor, of which there are two copies, lists a block map for each region of the volume. A
block map has two records with a bitmap each, which are written in turn. The names are libbde's.
"""

import struct
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

from gffs.intervals import END, Interval, Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unsupported
from gffs.volumes.filesystems.bitmaps import bits
from gffs.volumes.structs import StructLayout

SIGNATURE = b"FVE-EOW\0"

_ALIGNMENT = 4096
_LARGEST_RECORD = 1 << 20
_MOST_MAPS = 1024
_MOST_STRETCHES = 1 << 19
_MOST_RECORD_BYTES = 16 << 20
_RECORD_SIGNATURE = b"FVE-EOWBR\0"


class Descriptor(NamedTuple):
    signature: Annotated[bytes, 0, "8s"]
    header_size: Annotated[int, 8, "H"]
    data_size: Annotated[int, 10, "H"]
    physical_sector_size: Annotated[int, 16, "I"]
    relocation_block_size: Annotated[int, 20, "I"]
    """The bytes for which one bit stands."""
    relocation_log_area_size: Annotated[int, 24, "I"]
    number_of_offsets: Annotated[int, 32, "I"]
    checksum: Annotated[int, 36, "I"]
    first_descriptor_offset: Annotated[int, 40, "Q"]
    second_descriptor_offset: Annotated[int, 48, "Q"]


class BlockMap(NamedTuple):
    signature: Annotated[bytes, 0, "10s"]
    block_map_size: Annotated[int, 12, "I"]
    volume_region_offset: Annotated[int, 20, "Q"]
    volume_region_size: Annotated[int, 28, "Q"]
    relocation_log_area_offset: Annotated[int, 36, "Q"]
    first_block_record_offset: Annotated[int, 44, "I"]
    second_block_record_offset: Annotated[int, 48, "I"]
    block_record_size: Annotated[int, 52, "I"]
    checksum: Annotated[int, 56, "I"]


class BlockRecord(NamedTuple):
    signature: Annotated[bytes, 0, "10s"]
    number_of_bits: Annotated[int, 16, "I"]
    sequence_number: Annotated[int, 20, "Q"]
    checksum: Annotated[int, 32, "I"]


class LogHeader(NamedTuple):
    signature: Annotated[bytes, 0, "10s"]
    volume_region_offset: Annotated[int, 42, "Q"]


_DESCRIPTOR, _BLOCK_MAP = StructLayout(Descriptor, "<"), StructLayout(BlockMap, "<")
_RECORD, _LOG_HEADER = StructLayout(BlockRecord, "<"), StructLayout(LogHeader, "<")


@dataclass(frozen=True)
class Bitmaps:
    """What is neither `plain` nor `unknown` is encrypted."""

    plain: Intervals
    unknown: Intervals
    places: Intervals
    """Those of the descriptors, block maps and logs themselves."""


def _has_checksum(data: bytes, at: int) -> bool:
    """A CRC-32 with zeros in its own place. A structure may go without."""
    computed = zlib.crc32(data[:at] + bytes(4) + data[at + 4 :])
    return int.from_bytes(data[at : at + 4], "little") in (0, computed)


def _area(start: int, size: int) -> Interval:
    return min(start, END), min(start + size + -size % _ALIGNMENT, END)


def read_descriptor(device: Device, at: int) -> tuple[Descriptor, Sequence[int]]:
    """With the positions of its block maps."""
    descriptor = _DESCRIPTOR.read(device, at)
    count, block = descriptor.number_of_offsets, descriptor.relocation_block_size
    if not (
        descriptor.signature == SIGNATURE
        and descriptor.header_size == _DESCRIPTOR.size <= descriptor.data_size - 8 * count
        and _has_checksum(data := device.read(at, descriptor.data_size), 36)
        and descriptor.physical_sector_size in (512, 1024, 2048, 4096)
        and count
        and block
        and not block % 512
    ):
        raise Malformed("its encrypt-on-write descriptor is invalid")
    if count > _MOST_MAPS:
        raise Unsupported(f"it has over {_MOST_MAPS:,} encrypt-on-write bitmaps")
    return descriptor, struct.unpack_from(f"<{count}Q", data, _DESCRIPTOR.size)


def read_bitmaps(device: Device, offsets: Sequence[int], size: int, is_growing: bool) -> Bitmaps:
    """For a volume of that `size`. If `is_growing`, no bit that was set has since been cleared."""
    for at in offsets:
        with suppress(Malformed, Unproven):
            descriptor, places = read_descriptor(device, at)
            found = _Regions(device, descriptor, is_growing).read(places, size)
            own = Intervals.of(_area(each, descriptor.data_size) for each in offsets)
            return replace(found, places=found.places | own)
    if any(device.is_lost(at, at + _ALIGNMENT) for at in offsets):
        raise Unproven("the sectors that tell which parts of it are encrypted")
    raise Malformed(
        "it is partly encrypted, and no copy of the encrypt-on-write descriptor that tells "
        "which parts are is valid"
    )


class _Regions:
    def __init__(self, device: Device, descriptor: Descriptor, is_growing: bool) -> None:
        self._device, self._descriptor, self._is_growing = device, descriptor, is_growing
        self._block, self._sector = (
            descriptor.relocation_block_size,
            descriptor.physical_sector_size,
        )
        self._bytes_left, self._stretches_left = _MOST_RECORD_BYTES, _MOST_STRETCHES

    def read(self, places: Sequence[int], size: int) -> Bitmaps:
        maps = {at: self._block_map(at) for at in places}
        rebuilt = {at: self._rebuilt(at) for at, each in maps.items() if not each}
        found = {at: each for at, each in (maps | rebuilt).items() if each}
        ends = [size, *(each.volume_region_offset for each in found.values())]
        plain, unknown, covered = list[Interval](), list[Interval](), list[Interval]()
        own = [_area(at, self._sector) for at in places]
        for at, each in found.items():
            start = each.volume_region_offset
            stop = start + each.volume_region_size
            if at in rebuilt:  # it ends somewhere in its last block
                last = stop - self._block
                stop = min((end for end in ends if last < end <= stop), default=last)
            covered.append((start, stop))
            may_be_plain, is_certain = self._clear_blocks(at, each)
            (plain if is_certain else unknown).extend(may_be_plain.cut(start, stop))
            own.append(_area(at, each.block_map_size))
            if log := each.relocation_log_area_offset:
                own.append(_area(log, self._descriptor.relocation_log_area_size))
        if rebuilt:
            unknown += Intervals([0], [size]) - Intervals.of(covered)
        for at in maps.keys() - found.keys():  # its records and its log are likely to follow it
            unknown.append(_area(at, _ALIGNMENT + self._descriptor.relocation_log_area_size))
        return Bitmaps(Intervals.of(plain), Intervals.of(unknown), Intervals.of(own))

    def _block_map(self, at: int) -> BlockMap | None:
        with suppress(Malformed, Unproven):
            found = _BLOCK_MAP.parse(data := self._device.read(at, self._sector))
            if (
                found.signature == b"FVE-EOWBM\0"
                and _has_checksum(data, _BLOCK_MAP.offsets["checksum"])
                and found.volume_region_offset + found.volume_region_size < END
                and _RECORD.size < found.block_record_size <= _LARGEST_RECORD
            ):
                return found
        return None

    def _rebuilt(self, at: int) -> BlockMap | None:
        """A block map has no copy, but its records follow it, then a log that names its region."""
        first = _RECORD.peek(self._device, at + self._sector)
        size = _RECORD.size + -(-first.number_of_bits // 8)
        size += -size % self._sector
        log = _area(at, total := self._sector + 2 * size)[1]
        signature, start = _LOG_HEADER.peek(self._device, log)
        length = first.number_of_bits * self._block
        if (
            signature != b"OLRDHEVF2\0"
            or size > _LARGEST_RECORD
            or not start < start + length < END
        ):
            return None
        return BlockMap(b"", total, start, length, log, self._sector, self._sector + size, size, 0)

    def _clear_blocks(self, at: int, block_map: BlockMap) -> tuple[Intervals, bool]:
        """The parts of its region that may be plain text, and whether they are known to be."""
        start, size = block_map.volume_region_offset, block_map.volume_region_size
        count = -(-size // self._block)
        offsets = block_map.first_block_record_offset, block_map.second_block_record_offset
        records = [self._record(at + n, block_map.block_record_size, count) for n in offsets if n]
        valid = sorted(filter(None, records))
        if len(valid) == 2 and valid[0] != valid[1] and valid[0][0] == valid[1][0]:
            valid = []  # either may be the later
        is_certain = bool(valid) and len(valid) == len(records)
        if not (is_certain or (valid and self._is_growing)):
            return Intervals([start], [start + size]), False
        clear = Intervals.where(~bits(valid[-1][1])[:count])
        self._stretches_left -= len(clear)
        if self._stretches_left < 0:
            raise Unsupported(f"it has over {_MOST_STRETCHES:,} stretches that are not encrypted")
        return clear.scaled(self._block, start), is_certain

    def _record(self, at: int, size: int, count: int) -> tuple[int, bytes] | None:
        """Its sequence number and its bitmap, if it is valid and has `count` bits."""
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise Unsupported(f"its encrypt-on-write bitmaps exceed {_MOST_RECORD_BYTES >> 20} MiB")
        with suppress(Malformed, Unproven):
            record = _RECORD.parse(data := self._device.read(at, size))
            if (
                record.signature == _RECORD_SIGNATURE
                and _has_checksum(data, _RECORD.offsets["checksum"])
                and count <= record.number_of_bits <= 8 * (size - _RECORD.size)
            ):
                return record.sequence_number, data[_RECORD.size :]
        return None
