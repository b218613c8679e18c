"""VHD, by Microsoft's Virtual Hard Disk Image Format Specification.

The size of the disk is the footer's Current Size. Its geometry is often a little smaller, and
which of the two qemu takes by itself depends on qemu's version and on the file's maker.
"""

import math
import struct
from dataclasses import dataclass

from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Source
from gffs.sources.virtual.layer import MERGE_IT, Layer, Refused
from gffs.sources.virtual.tables import LARGEST_DISK, SECTOR, lost_blocks, read_fields, read_table

_COOKIE = b"conectix"
_FIXED, _DYNAMIC, _DIFFERENCING = 2, 3, 4
_UNUSED_ENTRY = 0xFFFFFFFF
_BAD_FOOTER = "its VHD footer is damaged"
_BAD_COPY = "the copy of the VHD footer at its start is damaged"


@dataclass(frozen=True)
class _Footer:
    offset: int
    data_offset: int
    current_size: int
    geometry_size: int
    disk_type: int
    is_sound: bool


def _read_footer(file: Source, offset: int) -> _Footer | None:
    data = read_zero_filled(file, offset, SECTOR).ljust(SECTOR, b"\0")
    if not data.startswith(_COOKIE):
        return None
    data_offset, size, disk_type, checksum = struct.unpack_from(">16xQ24xQ4xII", data)
    is_sound = checksum == ~(sum(data) - sum(data[64:68])) & 0xFFFFFFFF and size < LARGEST_DISK
    geometry_size = math.prod(struct.unpack_from(">HBB", data, 56)) * SECTOR
    return _Footer(offset, data_offset, size, geometry_size, disk_type, is_sound)


def describe(file: Source) -> Layer:
    copy = _read_footer(file, 0)
    # Before Virtual PC 2004 the footer had 511 bytes.
    footer = _read_footer(file, max(1, file.size - 512)) or _read_footer(file, file.size - 511)
    for each in (footer, copy):
        if each and each.is_sound:
            if each is footer and each.disk_type == _FIXED:
                return _describe_fixed(file, each)
            if each.disk_type == _DIFFERENCING:
                problem = "it is a differencing VHD, which qemu would read without its parent"
                raise Refused(file, problem, MERGE_IT)
            if each.disk_type not in (_FIXED, _DYNAMIC):
                raise Refused(file, f"its VHD disk type {each.disk_type} is not known")
    if footer and not copy and footer.disk_type not in (_DYNAMIC, _DIFFERENCING):
        return _describe_fixed(file, footer)
    if not (copy and copy.is_sound and copy.disk_type == _DYNAMIC):
        return Layer(file, "vpc").mark_unreadable(_BAD_COPY)
    return _describe_dynamic(file, copy, footer)


def _describe_fixed(file: Source, footer: _Footer) -> Layer:
    """It is the raw disk, followed by the footer."""
    size = footer.current_size if footer.is_sound else footer.offset
    held = min(size, footer.offset)
    layer = Layer(
        file,
        "raw",
        size,
        options={"size": held // SECTOR * SECTOR},
        geometry_size=footer.geometry_size,
    )
    if not footer.is_sound:
        layer.add_flaw(_BAD_FOOTER)
    if held < size:
        layer.add_cut(file, [(held, size)])
    return layer


def _describe_dynamic(file: Source, copy: _Footer, footer: _Footer | None) -> Layer:
    size = copy.current_size
    layer = Layer(
        file,
        "vpc",
        size,
        options={"force_size_calc": "current_size"},
        geometry_size=copy.geometry_size,
    )
    if footer is None:
        layer.add_cut(file)
    elif not footer.is_sound:
        layer.add_flaw(_BAD_FOOTER)
    elif footer.current_size != size:
        layer.add_flaw("its VHD footer and the copy at its start give different sizes")
    cookie, table_offset, entries, block_size = read_fields(file, ">8s8xQ4xII", copy.data_offset)
    if cookie != b"cxsparse" or block_size < SECTOR:
        return layer.mark_unreadable("its dynamic disk header is damaged")
    if entries * block_size < size:
        layer.add_flaw("its block allocation table is too small for its disk")
        layer.options["force_size_calc"] = "chs"
    table = read_table(file, ">u4", table_offset, entries)
    bitmap_size = -(-block_size // (8 * SECTOR * SECTOR)) * SECTOR
    offsets = table * SECTOR + bitmap_size
    data_end = footer.offset if footer else file.size
    lost = lost_blocks(data_end, offsets, table != _UNUSED_ENTRY, entries, block_size)
    layer.needs_padding = bool(lost)
    layer.add_cut_if_lost(file, lost)
    return layer
