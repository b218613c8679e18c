"""VirtualBox's VDI, with a header of version 1.1."""

from gffs.sources.source import Source
from gffs.sources.virtual.layer import MERGE_IT, Layer, Refused
from gffs.sources.virtual.tables import LARGEST_DISK, SECTOR, lost_blocks, read_fields, read_table

_SIGNATURE, _VERSION = 0xBEDA107F, 0x00010001
_DYNAMIC, _FIXED, _UNDO, _DIFFERENCING = 1, 2, 3, 4
_BLOCK_SIZE = 1 << 20
_DISCARDED = 0xFFFFFFFE  # the one value above it marks a block that was never written


def describe(file: Source) -> Layer:
    layer = Layer(file, "vdi")
    signature, version, image_type = read_fields(file, "<II4xI", 64)
    map_offset, data_offset = read_fields(file, "<II", 340)
    size, block_size, block_extra, blocks = read_fields(file, "<QIII", 368)
    (parent_uuids,) = read_fields(file, "32s", 424)
    if signature != _SIGNATURE or size >= LARGEST_DISK or file.size < SECTOR:
        return layer.mark_unreadable("its VDI header is damaged")
    if version != _VERSION:
        raise Refused(file, f"VDI version {version >> 16}.{version & 0xFFFF} is not read")
    if image_type in (_UNDO, _DIFFERENCING) or any(parent_uuids):
        raise Refused(file, "it is a differencing VDI, whose parent qemu cannot read", MERGE_IT)
    if image_type not in (_DYNAMIC, _FIXED):
        raise Refused(file, f"its VDI image type {image_type} is not known")
    if block_size != _BLOCK_SIZE or block_extra:
        raise Refused(
            file,
            f"its blocks have {block_size:,} bytes and {block_extra:,} bytes of extra data, "
            "and qemu reads only plain blocks of 1 MiB",
        )
    layer.size = -(-size // SECTOR) * SECTOR
    block_map = read_table(file, "<u4", map_offset, blocks)
    offsets = data_offset + block_map * block_size
    lost = lost_blocks(file.size, offsets, block_map < _DISCARDED, blocks, block_size)
    layer.add_cut_if_lost(file, lost)
    return layer
