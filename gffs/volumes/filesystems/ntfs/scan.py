"""One pass over the MFT with numpy. It only picks records: `records` then parses each of them."""

from typing import Any, NamedTuple

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.intervals import Intervals
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.layout import ATTR_RECORD, MFT_RECORD, NTFS_BLOCK_SIZE
from gffs.volumes.filesystems.ntfs.mft import Mft
from gffs.volumes.structs import StructLayout

_CHUNK = 1 << 20


class Scan(NamedTuple):
    bases: Numbers
    """The records that have a FILE signature and are no extensions."""
    in_use: Numbers
    """The records, extensions too, that have that signature and say that they are in use."""
    unproven: Numbers
    intricate: Numbers
    """Folders, and the records that have an attribute list or a run list of several runs."""
    runs: Numbers
    """A row for the first run of each run list: its record, its start and its end."""
    names: Numbers
    """A row for each $FILE_NAME: its base record, its folder's reference, and 1 if it is in use."""


def scan_mft(mft: Mft) -> Scan:
    step = _CHUNK // mft.record_size
    chunks = [_scan(mft, at, min(step, mft.count - at)) for at in range(0, mft.count, step)]
    return Scan(*map(np.concatenate, zip(*chunks, strict=True)))


def _scan(mft: Mft, first: int, count: int) -> Scan:
    size = mft.record_size
    raw, lost = mft.table.salvage(first * size, count * size)
    data = bytearray(raw) + bytes(8)
    words = np.ndarray(len(raw), "<i8", data, strides=(1,))  # one starts at every byte

    def integers(at: Numbers, width: int | Numbers) -> Numbers:
        found: Numbers = words[np.minimum(at, len(raw) - 1)] & ~np.left_shift(-1, 8 * width)
        return found

    def field(structure: StructLayout[Any], name: str, at: Numbers) -> Numbers:
        return integers(at + structure.offsets[name], structure.sizes[name])

    starts = np.arange(count) * size
    used = np.clip(field(MFT_RECORD, "bytes_in_use", starts), NTFS_BLOCK_SIZE, size)
    unproven = starts[Intervals.of(lost).touching(starts, starts + used)]
    starts = starts[field(MFT_RECORD, "magic", starts) == int.from_bytes(b"FILE", "little")]
    usa, halves = starts + field(MFT_RECORD, "usa_ofs", starts), np.frombuffer(data, "<u2")
    for block in range(1, size // NTFS_BLOCK_SIZE + 1):
        halves[(starts + block * NTFS_BLOCK_SIZE) // 2 - 1] = integers(usa + 2 * block, 2)

    at, found = starts + field(MFT_RECORD, "attrs_offset", starts) % size, [starts[:0]]
    while len(at):
        length, is_end = field(ATTR_RECORD, "length", at), integers(at, 4) == 0xFFFFFFFF
        fits: Mask = ~is_end & (length > 0) & (at % size + length < size)
        found.append(at[fits])
        at = (at + length)[fits]
    kinds = field(ATTR_RECORD, "type", attributes := np.concatenate(found))

    at = attributes[field(ATTR_RECORD, "non_resident", attributes) != 0]
    pair = at + field(layout.NON_RESIDENT, "mapping_pairs_offset", at)
    lcn_width, length_width = np.divmod(integers(pair, 1), 16)
    lcn, length = integers(pair + 1 + length_width, lcn_width), integers(pair + 1, length_width)
    runs = first + at // size, lcn * mft.cluster, (lcn + length) * mft.cluster
    intricate = (
        at[integers(pair + 1 + length_width + lcn_width, 1) != 0],
        attributes[kinds == layout.AT_ATTRIBUTE_LIST],
        starts[field(MFT_RECORD, "flags", starts) & layout.MFT_RECORD_IS_DIRECTORY != 0],
    )

    at = attributes[kinds == layout.AT_FILE_NAME]
    base = field(MFT_RECORD, "base_mft_record", record := at - at % size)
    names = (
        np.where(base, base & layout.MFT_REF_MASK, first + at // size),
        field(layout.FILE_NAME, "parent_directory", at + field(ATTR_RECORD, "value_offset", at)),
        field(MFT_RECORD, "flags", record) & layout.MFT_RECORD_IN_USE,
    )
    bases = starts[field(MFT_RECORD, "base_mft_record", starts) == 0]
    in_use = starts[field(MFT_RECORD, "flags", starts) & layout.MFT_RECORD_IN_USE != 0]
    picked = bases, in_use, unproven, np.concatenate(intricate)
    numbers = (first + each // size for each in picked)
    return Scan._make([*numbers, np.column_stack(runs), np.column_stack(names)])
