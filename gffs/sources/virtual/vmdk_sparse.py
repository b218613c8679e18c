"""The three kinds of sparse extent of a VMDK: hosted (KDMV), ESXi's COWD, and SEsparse."""

from dataclasses import dataclass, field

import numpy as np

from gffs.intervals import Interval
from gffs.sources.source import Source
from gffs.sources.virtual.layer import Refused
from gffs.sources.virtual.tables import (
    LARGEST_DISK,
    SECTOR,
    entries_past_end,
    lost_blocks,
    read_fields,
    read_table,
)

HOSTED_MAGIC, COWD_MAGIC, SESPARSE_MAGIC = b"KDMV", b"COWD", b"\xbe\xba\xfe\xca"
_HAS_NEWLINE_TEST, _DEFLATE = 1, 1
_DIRECTORY_AT_END = -1
_LARGEST_GRAIN = 1 << 21  # in sectors
_MARKER_SIZE = 12
_ESXI_ENTRIES = 4096  # of a grain table
_SESPARSE_HEADER = 0x200000001, 8, 64, 0  # version, sectors of a grain and of a table, flags
_SESPARSE_ALLOCATED = 3
_BAD_HEADER = "the header of this sparse extent is damaged"


class UnusableExtent(Exception):
    """Nothing of the extent can be read. The message says why."""


class CutExtent(UnusableExtent):
    """It ends before its first grain, or has lost the footer that leads to its tables."""


@dataclass
class SparseExtent:
    type: str
    """As a descriptor spells it."""
    sectors: int
    grain_sectors: int
    has_footer: bool = False
    is_cut: bool = False
    lost: list[Interval] = field(default_factory=list)
    """Counted from the start of the extent."""


def read_sparse_extent(file: Source) -> SparseExtent:
    if file.size < SECTOR:
        raise CutExtent
    readers = {HOSTED_MAGIC: _read_hosted, COWD_MAGIC: _read_cowd, SESPARSE_MAGIC: _read_sesparse}
    if (reader := readers.get(read_fields(file, "4s")[0])) is None:
        raise UnusableExtent(_BAD_HEADER)
    extent = reader(file)
    size = extent.sectors * SECTOR
    extent.lost = [(start, min(stop, size)) for start, stop in extent.lost if start < size]
    extent.is_cut = extent.is_cut or bool(extent.lost)
    return extent


def _require_geometry(sectors: int, grain_sectors: int) -> None:
    if not (0 < sectors * SECTOR < LARGEST_DISK and 0 < grain_sectors <= _LARGEST_GRAIN):
        raise UnusableExtent(_BAD_HEADER)


def _read_hosted(file: Source) -> SparseExtent:
    has_footer = read_fields(file, "<q", 56)[0] == _DIRECTORY_AT_END
    header = max(1, file.size - 2 * SECTOR) if has_footer else 0
    magic, version, flags, sectors, grain = read_fields(file, "<4sIIQQ", header)
    per_table, directory, overhead, newlines, compression = read_fields(
        file, "<I8xqQx4sH", header + 44
    )
    if magic != HOSTED_MAGIC:
        raise CutExtent
    if flags & _HAS_NEWLINE_TEST and newlines != b"\n \r\n":
        raise UnusableExtent("its line ends were converted, as by a transfer in text mode")
    if version > 3:
        raise Refused(file, f"it is a sparse extent of version {version}, which is not read")
    if compression > _DEFLATE:
        raise Refused(file, f"its compression algorithm {compression} is not known")
    _require_geometry(sectors, grain)
    if not 0 < per_table <= 512 or directory <= 0:
        raise UnusableExtent(_BAD_HEADER)
    if overhead * SECTOR > file.size:
        raise CutExtent
    lost = _lost_grains(file, sectors, grain, per_table, directory, compression == _DEFLATE)
    return SparseExtent("SPARSE", sectors, grain, has_footer, lost=lost)


def _read_cowd(file: Source) -> SparseExtent:
    sectors, grain, directory, tables, free_sector = read_fields(file, "<5I", 12)
    _require_geometry(sectors, grain)
    if tables * _ESXI_ENTRIES * grain < sectors:
        raise UnusableExtent(_BAD_HEADER)
    lost = _lost_grains(file, sectors, grain, _ESXI_ENTRIES, directory, False)
    return SparseExtent(
        "VMFSSPARSE", sectors, grain, is_cut=free_sector * SECTOR > file.size, lost=lost
    )


def _lost_grains(
    file: Source, sectors: int, grain: int, per_table: int, directory_at: int, is_compressed: bool
) -> list[Interval]:
    """Walks a grain directory whose entries, like those of its tables, are sector numbers."""
    grain_size, tables = grain * SECTOR, -(-sectors // (grain * per_table))
    directory = read_table(file, "<u4", directory_at * SECTOR, tables)
    lost = list(entries_past_end(directory, tables, per_table * grain_size))
    for number in np.flatnonzero(directory).tolist():
        origin = number * per_table * grain_size
        table = read_table(file, "<u4", int(directory[number]) * SECTOR, per_table)
        offsets, is_allocated = table * SECTOR, table > 1  # 1 is a grain of zeros
        if not is_compressed:
            lost += lost_blocks(file.size, offsets, is_allocated, per_table, grain_size, origin)
            continue
        lost += entries_past_end(table, per_table, grain_size, origin)
        near_the_end = is_allocated & (offsets > file.size - 2 * grain_size)
        for row in np.flatnonzero(near_the_end).tolist():
            (length,) = read_fields(file, "<8xI", int(offsets[row]))
            if offsets[row] + _MARKER_SIZE + length > file.size:
                lost.append((origin + row * grain_size, origin + (row + 1) * grain_size))
    return lost


def _read_sesparse(file: Source) -> SparseExtent:
    version, sectors, grain, table_sectors, flags = read_fields(file, "<5Q", 8)
    if (version, grain, table_sectors, flags) != _SESPARSE_HEADER:
        raise Refused(file, "it is a variant of SEsparse that is not read")
    _require_geometry(sectors, grain)
    (volatile_header,) = read_fields(file, "<Q", 80)
    directory_at, tables_at, grains_at = read_fields(file, "<Q8xQ40xQ", 128)
    if tables_at * SECTOR > file.size:
        raise CutExtent
    if grains_at * SECTOR >= LARGEST_DISK:
        raise UnusableExtent(_BAD_HEADER)
    if read_fields(file, "<24xQ", volatile_header * SECTOR)[0]:
        raise Refused(
            file,
            "it was not closed cleanly, and qemu cannot replay its journal",
            "clone a copy of the disk with `vmkfstools -i`",
        )
    grain_size = grain * SECTOR
    table_span = _ESXI_ENTRIES * grain_size
    directory = read_table(file, "<i8", directory_at * SECTOR, -(-sectors * SECTOR // table_span))
    extent = SparseExtent("SESPARSE", sectors, grain)
    for number in np.flatnonzero(directory).tolist():
        table_at = tables_at + (int(directory[number]) & 0xFFFFFFFF) * table_sectors
        table = read_table(file, "<i8", table_at * SECTOR, _ESXI_ENTRIES)
        origin = number * table_span
        # Below the four bits of its state, an entry has the low 12 bits of the grain's number.
        grains = (table >> 48 & 0xFFF) | (table & 0xFFFFFFFFFF) << 12
        offsets = grains_at * SECTOR + grains * grain_size
        is_allocated = table >> 60 == _SESPARSE_ALLOCATED
        extent.lost += lost_blocks(
            file.size, offsets, is_allocated, _ESXI_ENTRIES, grain_size, origin
        )
    return extent
