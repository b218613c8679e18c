"""A $DATA attribute as a stream: resident, plain, sparse or compressed."""

from collections.abc import Sequence
from functools import cache, partial

from gffs.volumes.errors import Malformed, Unreadable, Unsupported
from gffs.volumes.extents import Extent, locate
from gffs.volumes.filesystems.ntfs import compression, layout
from gffs.volumes.filesystems.ntfs.mft import Mft
from gffs.volumes.filesystems.ntfs.records import Attribute, first_piece
from gffs.volumes.interface import Stream

_KNOWN_FLAGS = layout.ATTR_IS_COMPRESSED | layout.ATTR_IS_SPARSE
_STANDARD_COMPRESSION_UNIT = 4
_LARGEST_UNIT = 1 << 20


def refused(size: int, why: Unreadable) -> Stream:
    """A stream that is listed, and cannot be read."""

    def extents() -> list[Extent]:
        raise why

    return Stream(size, extents)


def compression_unit(mft: Mft, head: Attribute) -> int:
    """The bytes that are compressed together, or 0."""
    if head.non_resident and head.flags & layout.ATTR_IS_COMPRESSED:
        return mft.cluster << (head.non_resident.compression_unit or _STANDARD_COMPRESSION_UNIT)
    return 0


def stream_of(mft: Mft, pieces: list[Attribute], inode: int) -> Stream:
    stream = _stream(mft, pieces)
    if stream.is_embedded or inode < layout.FILE_FIRST_USER:
        return stream

    def extents() -> Sequence[Extent]:
        found = stream.extents()
        if any(mft.system_space.touches(at, at + length) for _, at, length in found):
            raise Malformed("its run list leads into one of the file system's own files")
        return found

    return Stream(
        stream.size, extents, stream.decode, stream.unit, has_sparse_units=stream.has_sparse_units
    )


def uninitialized_bytes(pieces: list[Attribute]) -> int:
    """How many at its end read as zeros, whatever its clusters hold. A sparse file has none."""
    head = first_piece(pieces)
    if not head.non_resident or head.flags & layout.ATTR_IS_SPARSE:
        return 0
    return max(head.size - head.non_resident.initialized_size, 0)


def _stream(mft: Mft, pieces: list[Attribute]) -> Stream:
    head = first_piece(pieces)
    if head.flags & ~_KNOWN_FLAGS and head.size:
        return refused(head.size, Unsupported(_unknown_storage(head.flags)))
    if not head.non_resident:
        return Stream(head.size, partial(mft.extents, pieces), is_embedded=True)
    if not (unit := compression_unit(mft, head)):
        if head.non_resident.compression_unit and not head.flags:
            return Stream(head.size, partial(_without_holes, mft, pieces))
        return Stream(head.size, partial(mft.extents, pieces))
    if unit != mft.cluster << _STANDARD_COMPRESSION_UNIT or unit > _LARGEST_UNIT:
        why = f"it is compressed in units of 2^{unit.bit_length() - 1} bytes"
        return refused(head.size, Unsupported(why))
    return _compressed(mft, pieces, unit, head.non_resident.initialized_size)


def _unknown_storage(flags: int) -> str:
    if flags & layout.ATTR_IS_ENCRYPTED:
        return "it is encrypted with EFS"
    if (method := flags & layout.ATTR_COMPRESSION_MASK) > layout.ATTR_IS_COMPRESSED:
        return f"it is compressed in the unknown format {method}"
    return f"its $DATA attribute has the unknown flags {flags & ~_KNOWN_FLAGS:#06x}"


def _without_holes(mft: Mft, pieces: list[Attribute]) -> list[Extent]:
    """With a compression unit and no flag, holes could mean either zeros or compressed data."""
    for piece in pieces:
        runs, end = mft.runs(piece)
        if piece.lowest_vcn * mft.cluster + sum(length for _, _, length in runs) < end:
            raise Malformed("it has holes, but is marked as neither sparse nor compressed")
    return mft.extents(pieces)


def _compressed(mft: Mft, pieces: list[Attribute], unit: int, initialized: int) -> Stream:
    extents = cache(partial(mft.extents, pieces, is_compressed=True))

    def decode(number: int) -> bytes:
        runs = locate(extents(), start := number * unit, start + unit)
        if not runs or (wanted := min(initialized - start, unit)) <= 0:
            return bytes(unit)
        stored = b"".join(mft.device.read(at, length) for _, at, length in runs)
        if runs[-1][0] + runs[-1][2] != start + len(stored):
            raise Malformed(f"unit {number:,} of its compressed data has a hole before its data")
        data = compression.lznt1(stored, wanted) if len(stored) < unit else stored[:wanted]
        return data.ljust(unit, b"\0")

    return Stream(first_piece(pieces).size, extents, decode, unit, has_sparse_units=True)


def is_stored_whole(mft: Mft, pieces: list[Attribute]) -> bool:
    """No part of it reads as zeros merely because nothing is stored for that part."""
    if not (head := first_piece(pieces)).non_resident:
        return True
    unit, reached = compression_unit(mft, head) or 1, 0
    for offset, _, length in mft.extents(pieces):
        if offset > reached:
            break
        reached = offset + length + -(offset + length) % unit
    return min(reached, head.non_resident.initialized_size) >= head.size
