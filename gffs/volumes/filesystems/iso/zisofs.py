"""Files that are compressed in blocks. It follows libburnia's notes on zisofs and zisofs2."""

import zlib
from functools import partial
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.interface import Stream
from gffs.volumes.structs import StructLayout

_LOG2_OF_BLOCK_SIZES = range(15, 21)


class ZfEntry(NamedTuple):
    Algorithm: Annotated[bytes, 0, "2s"]
    HeaderSizeDiv4: Annotated[int, 2, "B"]
    Log2OfBlockSize: Annotated[int, 3, "B"]
    UncompressedSize: Annotated[bytes, 4, "8s"]


class _Version(NamedTuple):
    magic: bytes
    width: int
    """Of the size and of each block pointer."""
    size_at: int
    log2_at: int


_ZF = StructLayout(ZfEntry, "<")
_VERSIONS = {
    b"pz": _Version(bytes.fromhex("37e45396c9dbd607"), 4, 8, 13),
    b"PZ": _Version(bytes.fromhex("ef2255a1bc1b95a0"), 8, 12, 11),
}


def decompressed(entry: bytes, device: Device, stored: Stream) -> Stream:
    zf = _ZF.parse(entry)
    if (version := _VERSIONS.get(zf.Algorithm)) is None:
        name = zf.Algorithm.decode("ascii", "backslashreplace")
        raise Unsupported(f"it is compressed with the zisofs algorithm {name!r}")
    if zf.Log2OfBlockSize not in _LOG2_OF_BLOCK_SIZES:
        raise Unsupported(f"its zisofs blocks have 2^{zf.Log2OfBlockSize} bytes")
    size = int.from_bytes(zf.UncompressedSize[: version.width], "little")
    data = Device(device, stored.extents(), stored.size)
    decode = partial(_inflate, data, zf, version, size)
    return Stream(size, stored.extents, decode, 1 << zf.Log2OfBlockSize)


def _inflate(data: Device, zf: ZfEntry, version: _Version, size: int, number: int) -> bytes:
    unit, width, table = 1 << zf.Log2OfBlockSize, version.width, 4 * zf.HeaderSizeDiv4
    header = data.read(0, version.size_at + 8)
    if not (
        header.startswith(version.magic)
        and header.startswith(zf.UncompressedSize[:width], version.size_at)
        and header[version.log2_at] == zf.Log2OfBlockSize
    ):
        raise Malformed("its zisofs header contradicts its directory record")
    pointers = data.read(table + width * number, 2 * width)
    start, stop = (int.from_bytes(pointers[at : at + width], "little") for at in (0, width))
    first_block = table + width * (-(-size // unit) + 1)
    if not first_block <= start <= stop <= min(start + 2 * unit, data.size):
        raise Malformed(f"the pointers to its zisofs block {number:,} are invalid")
    wanted = min(unit, size - number * unit)
    if start == stop:
        return bytes(wanted)
    inflater = zlib.decompressobj()
    try:
        block = inflater.decompress(data.read(start, stop - start), unit + 1)
    except zlib.error:
        block = b""
    if not (inflater.eof and wanted <= len(block) <= unit):  # its checksum is at the end
        raise Malformed(f"its zisofs block {number:,} is broken")
    return block
