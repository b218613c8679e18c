"""The label of an LVM physical volume, and the description of its group that it leads to.

It follows `lib/format_text/layout.h` and `lib/label/label.h` of LVM2.
"""

import zlib
from itertools import takewhile
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import HoldsNoFiles, Malformed, Unreadable, Unsupported, parsing
from gffs.volumes.interface import name_text
from gffs.volumes.layers.lvm_text import Section, parse, sections
from gffs.volumes.structs import StructLayout

SECTOR = 512
LABELS_END = 4 * SECTOR
_LARGEST_TEXT = 16 << 20
_INITIAL_CRC = 0xF597A6CF
_FMTT_MAGIC = b" LVM2 x[5A%r0N*>"
_RAW_LOCN_IGNORED = 1
_PV_EXT_USED = 1


class LabelHeader(NamedTuple):
    id: Annotated[bytes, 0, "8s"]
    sector_xl: Annotated[int, 8, "Q"]
    crc_xl: Annotated[int, 16, "I"]
    offset_xl: Annotated[int, 20, "I"]
    type: Annotated[bytes, 24, "8s"]


class PvHeader(NamedTuple):
    pv_uuid: Annotated[bytes, 0, "32s"]
    device_size_xl: Annotated[int, 32, "Q"]


class PvHeaderExtension(NamedTuple):
    flags: Annotated[int, 4, "I"]


class DiskLocation(NamedTuple):
    offset: Annotated[int, 0, "Q"]
    size: Annotated[int, 8, "Q"]


class MdaHeader(NamedTuple):
    """With its first `raw_locn`, which says where the text in force lies."""

    checksum_xl: Annotated[int, 0, "I"]
    magic: Annotated[bytes, 4, "16s"]
    version: Annotated[int, 20, "I"]
    start: Annotated[int, 24, "Q"]
    offset: Annotated[int, 40, "Q"]
    size: Annotated[int, 48, "Q"]
    checksum: Annotated[int, 56, "I"]
    flags: Annotated[int, 60, "I"]


_LABEL, _PV = StructLayout(LabelHeader, "<"), StructLayout(PvHeader, "<")
_AREA, _MDA = StructLayout(DiskLocation, "<"), StructLayout(MdaHeader, "<")
_EXTENSION = StructLayout(PvHeaderExtension, "<")


class Label(NamedTuple):
    pv_uuid: str
    metadata_areas: list[DiskLocation]
    is_in_group: bool
    """False also where the label is too old to tell."""


def crc(data: bytes) -> int:
    """CRC-32 with LVM's initial value, and without the final inversion."""
    return zlib.crc32(data, _INITIAL_CRC ^ 0xFFFFFFFF) ^ 0xFFFFFFFF


def find_label(device: Device) -> int | None:
    for at in range(0, LABELS_END, SECTOR):
        label = _LABEL.peek(device, at)
        if (label.id, label.sector_xl * SECTOR) == (b"LABELONE", at):
            return at
    return None


def read_label(device: Device) -> Label:
    sector = device.read(find_label(device) or 0, SECTOR)
    label = _LABEL.parse(sector)
    if crc(sector[_LABEL.offsets["offset_xl"] :]) != label.crc_xl:
        raise Malformed("its LVM label fails its CRC")
    if label.type != b"LVM2 001":
        raise Unsupported(f"its LVM label has the unknown type {name_text(label.type)!r}")
    places = range(label.offset_xl + _PV.size, SECTOR - _AREA.size + 1, _AREA.size)
    # The data areas come first, and then the metadata areas. An empty entry ends each list.
    areas = [_AREA.parse(sector, each) for each in places]
    first = areas.index(DiskLocation(0, 0)) + 1
    metadata = list(takewhile(lambda area: area.offset, areas[first:]))
    extension = _EXTENSION.parse(sector, places[first + len(metadata) + 1])
    pv_uuid = _PV.parse(sector, label.offset_xl).pv_uuid.decode("latin-1")
    return Label(pv_uuid, metadata, bool(extension.flags & _PV_EXT_USED))


def read_group(device: Device, label: Label) -> Section:
    """The latest valid description. A second area, at the end of the volume, has a copy."""
    groups: list[Section] = []
    problems: list[Unreadable] = []
    for area in label.metadata_areas:
        try:
            with parsing():
                groups += _groups_in(device, area)
        except Unreadable as error:
            problems.append(error)
    if groups:
        return max(groups, key=lambda group: int(group["seqno"]))
    if problems:
        raise problems[0]
    if label.is_in_group or not label.metadata_areas:
        raise Unsupported("it holds no description of a volume group")
    raise HoldsNoFiles("it is an LVM physical volume that belongs to no volume group")


def _groups_in(device: Device, area: DiskLocation) -> list[Section]:
    header = _MDA.parse(raw := device.read(area.offset, SECTOR))
    expected = crc(raw[_MDA.offsets["magic"] :]), _FMTT_MAGIC, area.offset
    if (header.checksum_xl, header.magic, header.start) != expected:
        raise Malformed(f"the header of its LVM metadata at byte {area.offset:,} is invalid")
    if header.version != 1:
        raise Unsupported(f"its LVM metadata has the unknown version {header.version}")
    if header.flags & _RAW_LOCN_IGNORED:  # any text in it is out of date
        raise Unsupported("its volume group is described only on other physical volumes")
    if not header.size:
        return []
    if header.size > min(area.size, _LARGEST_TEXT):
        raise Malformed(f"its LVM metadata at byte {area.offset:,} has an impossible size")
    first = min(header.size, area.size - header.offset)  # the area is a ring
    text = device.read(area.offset + header.offset, first)
    text += device.read(area.offset + SECTOR, header.size - first)
    if crc(text) != header.checksum:
        raise Malformed(f"its LVM metadata at byte {area.offset:,} fails its CRC")
    return sections(parse(name_text(text)))
