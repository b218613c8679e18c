"""qcow and qcow2, as docs/interop/qcow2 of qemu specifies the latter."""

import os
from collections.abc import Iterator

import numpy as np

from gffs.intervals import Interval
from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Source
from gffs.sources.virtual.layer import Layer, Parent, Refused
from gffs.sources.virtual.names import DiskFolder
from gffs.sources.virtual.tables import (
    LARGEST_DISK,
    SECTOR,
    Entries,
    blocks_past_end,
    entries_past_end,
    lost_blocks,
    read_fields,
    read_table,
)
from gffs.text import counted

_DIRTY, _CORRUPT, _EXTERNAL_DATA, _COMPRESSION_TYPE, _EXTENDED_L2 = 1, 2, 4, 8, 16
# A dirty image has stale reference counts, which no read uses.
_KNOWN_FEATURES = _DIRTY | _CORRUPT | _EXTERNAL_DATA | _COMPRESSION_TYPE | _EXTENDED_L2
_BACKING_FORMAT, _DATA_FILE_NAME = 0xE2792ACA, 0x44415441
_OFFSET_MASK = 0x00FFFFFFFFFFFE00
_SUBCLUSTERS = 32
_LONGEST_NAME = 1023
_BAD_HEADER = "its qcow header is damaged"


def describe(file: Source, folder: DiskFolder) -> Layer:
    magic, version, name_offset, name_length = read_fields(file, ">4sIQI")
    layer = Layer(file, "qcow" if version == 1 else "qcow2")
    if magic != b"QFI\xfb":
        return layer.mark_unreadable(_BAD_HEADER)
    if version not in (1, 2, 3):
        raise Refused(file, f"it is a qcow of version {version}, which is not read")
    if read_fields(file, ">I", 36 if version == 1 else 32)[0]:
        raise Refused(file, "it is encrypted", "decrypt a copy of it with `qemu-img convert`")
    extensions = {} if version == 1 else _header_extensions(file, version, name_offset)
    if name_offset and name_length:
        name = read_zero_filled(file, name_offset, min(name_length, _LONGEST_NAME))
        format_ = extensions.get(_BACKING_FORMAT, b"").decode("latin-1") or None
        layer.parent = Parent((os.fsdecode(name),) if name else (), format_)
    if version == 1:
        return _describe_version_1(layer)
    features = read_fields(file, ">Q", 72)[0] if version == 3 else 0
    if unknown := features & ~_KNOWN_FEATURES:
        raise Refused(file, f"it has the incompatible features {unknown:#x}, which are not known")
    if features & _CORRUPT:
        remedy = "repair a copy of it with `qemu-img check -r all`, or seal it without --inside"
        layer.doubts.add(file.name, "qemu has marked it as corrupt", remedy)
    if features & _EXTERNAL_DATA:
        _find_data_file(layer, extensions.get(_DATA_FILE_NAME), folder)
    return _describe_version_2(layer, bool(features & _EXTENDED_L2))


def _header_extensions(file: Source, version: int, name_offset: int) -> dict[int, bytes]:
    cluster_size = 1 << min(read_fields(file, ">I", 20)[0], 21)
    header = read_zero_filled(file, 0, min(name_offset or cluster_size, cluster_size))
    offset = read_fields(file, ">I", 100)[0] if version == 3 else 72
    extensions = {}
    while kind := int.from_bytes(header[offset : offset + 4]):
        length = int.from_bytes(header[offset + 4 : offset + 8])
        extensions[kind] = header[offset + 8 : offset + 8 + length]
        offset += 8 + -(-length // 8) * 8
    return extensions


def _find_data_file(layer: Layer, name: bytes | None, folder: DiskFolder) -> None:
    if not name:
        raise Refused(layer.file, "its data lies in an external data file that it does not name")
    layer.has_data_file = True
    if data_file := folder.open(layer, [os.fsdecode(name)], "data file"):
        layer.files.append(data_file)


def _describe_version_1(layer: Layer) -> Layer:
    size, cluster_bits, l2_bits, l1_offset = read_fields(layer.file, ">QBB6xQ", 24)
    if not (9 <= cluster_bits <= 16 and 6 <= l2_bits <= 13 and size < LARGEST_DISK):
        return layer.mark_unreadable(_BAD_HEADER)
    layer.size = size
    lost = _lost_in_version_1(layer.file, size, cluster_bits, 1 << l2_bits, l1_offset)
    layer.add_cut_if_lost(layer.file, lost)
    return layer


def _lost_in_version_1(
    file: Source, size: int, cluster_bits: int, l2_size: int, l1_offset: int
) -> Iterator[Interval]:
    cluster_size = 1 << cluster_bits
    l2_span = l2_size * cluster_size
    l1_size = -(-size // l2_span)
    l1 = read_table(file, ">i8", l1_offset, l1_size)
    yield from entries_past_end(l1, l1_size, l2_span)
    for number in np.flatnonzero(l1).tolist():
        l2, origin = read_table(file, ">i8", int(l1[number]), l2_size), number * l2_span
        yield from lost_blocks(file.size, l2, l2 > 0, l2_size, cluster_size, origin)
        # The top bit marks a compressed cluster, whose length stands above its offset.
        offset_bits = 63 - cluster_bits
        ends = (l2 & (1 << offset_bits) - 1) + (l2 >> offset_bits & cluster_size - 1)
        for row in np.flatnonzero((l2 < 0) & (ends > file.size)).tolist():
            yield origin + row * cluster_size, origin + (row + 1) * cluster_size


def _describe_version_2(layer: Layer, has_subclusters: bool) -> Layer:
    file = layer.file
    cluster_bits, size, l1_size, l1_offset = read_fields(file, ">IQ4xIQ", 20)
    if not (9 <= cluster_bits <= 21 and size < LARGEST_DISK):
        return layer.mark_unreadable(_BAD_HEADER)
    layer.size = size
    cluster_size, entry_words = 1 << cluster_bits, 2 if has_subclusters else 1
    l2_size = cluster_size // 8 // entry_words
    l2_span = l2_size * cluster_size
    data = next(iter(layer.files), None) if layer.has_data_file else file
    l1 = read_table(file, ">i8", l1_offset, l1_size) & _OFFSET_MASK
    lost, lost_data = list(entries_past_end(l1, l1_size, l2_span)), list[Interval]()
    for number in np.flatnonzero(l1[: -(-size // l2_span)]).tolist():
        words = read_table(file, ">i8", int(l1[number]), cluster_size // 8)
        rows = words[: len(words) // entry_words * entry_words].reshape(-1, entry_words)
        origin = number * l2_span
        lost += entries_past_end(rows, l2_size, cluster_size, origin)
        lost += _lost_compressed_clusters(file.size, rows[:, 0], cluster_bits, origin)
        lost_data += _lost_plain_clusters(data.size if data else 0, rows, cluster_size, origin)
    layer.add_cut_if_lost(file, lost)
    if data:
        layer.add_cut_if_lost(data, lost_data)
    else:
        layer.lost += lost_data
    _check_other_tables(layer, cluster_size)
    return layer


def _lost_compressed_clusters(
    file_size: int, l2: Entries, cluster_bits: int, origin: int
) -> Iterator[Interval]:
    """An entry gives the length in sectors, and the file may end anywhere in the last of them."""
    offset_bits = 62 - (cluster_bits - 8)
    offsets = l2 & (1 << offset_bits) - 1
    more_sectors = l2 >> offset_bits & (1 << cluster_bits - 8) - 1
    surely_used = np.maximum(offsets, (offsets // SECTOR + more_sectors) * SECTOR)
    for row in np.flatnonzero((l2 >> 62 & 1 == 1) & (surely_used >= file_size)).tolist():
        yield origin + (row << cluster_bits), origin + (row + 1 << cluster_bits)


def _lost_plain_clusters(
    file_size: int, rows: Entries, cluster_size: int, origin: int
) -> Iterator[Interval]:
    """Each row is an L2 entry, followed by its bitmap if clusters have subclusters."""
    l2 = rows[:, 0]
    is_plain = (l2 != 0) & (l2 >> 62 & 1 == 0) & (l2 & 1 == 0)
    offsets = l2 & _OFFSET_MASK
    for start, stop in blocks_past_end(file_size, offsets, is_plain, cluster_size, origin):
        if rows.shape[1] == 1:
            yield start, stop
            continue
        allocated = int(rows[(start - origin) // cluster_size, 1])
        part_size = cluster_size // _SUBCLUSTERS
        for part, first in enumerate(range(stop - cluster_size, stop, part_size)):
            if allocated >> part & 1 and start < first + part_size:
                yield max(start, first), first + part_size


def _check_other_tables(layer: Layer, cluster_size: int) -> None:
    """The tables of reference counts and of snapshots, which hold nothing of the disk."""
    file = layer.file
    refcount_offset, refcount_clusters, snapshots, snapshots_offset = read_fields(file, ">QIIQ", 48)
    blocks = read_table(file, ">i8", refcount_offset, refcount_clusters * cluster_size // 8)
    last_table = max(refcount_offset, snapshots_offset if snapshots else 0)
    if last_table >= file.size or (blocks >= file.size).any():
        layer.add_cut(file)
    layer.snapshots = snapshots
    if snapshots:
        layer.notices.append(
            f"{file.name} holds {counted(snapshots, 'internal snapshot')}; snapshots lie outside "
            "the seal of the disk, and only a seal of the file, made without --inside, covers them"
        )
