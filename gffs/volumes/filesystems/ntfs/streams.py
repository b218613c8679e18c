"""What the attributes of an NTFS file stand for: compressed content, and links."""

import re
import struct
from collections.abc import Callable
from functools import cache, partial

from gffs.volumes.device import Device, Extent, locate
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.filesystems.ntfs import compression
from gffs.volumes.filesystems.ntfs.records import Attribute, FileTable, head_of
from gffs.volumes.interface import Stream, name_text, wide_text

_COMPRESSED, _ENCRYPTED = 0x1, 0x4000
_JUNCTION, _SYMBOLIC_LINK, _WSL_LINK, _WOF = 0xA0000003, 0xA000000C, 0xA000001D, 0x80000017
_WOF_STREAM = "WofCompressedData"
_WOF_FILE_PROVIDER = 2
_WOF_METHODS = {
    0: (4096, compression.xpress_huffman),
    2: (8192, compression.xpress_huffman),
    3: (16384, compression.xpress_huffman),
}
_LARGEST_UNIT = 1 << 20
_DRIVE = re.compile(r"^(\\\?\?\\)?([A-Za-z]:|Volume\{.*?\})(\\|$)")


def stream_of(device: Device, table: FileTable, cluster: int, pieces: list[Attribute]) -> Stream:
    head = head_of(pieces)
    if head.flags & _ENCRYPTED:
        return Stream(head.size, partial(_refuse, "it is encrypted"))
    if head.value is not None or not head.flags & _COMPRESSED:
        return Stream(head.size, partial(table.extents, pieces))
    unit = cluster << (head.unit_shift or 4)
    if unit > _LARGEST_UNIT:
        raise Malformed("its compression unit is too large")
    extents = cache(partial(table.extents, pieces, packed=True))

    def decode(number: int) -> bytes:
        start = number * unit
        stored = b"".join(device.read(at, n) for _, at, n in locate(extents(), start, start + unit))
        data = compression.lznt1(stored, unit) if 0 < len(stored) < unit else stored
        return data[: max(head.written - start, 0)].ljust(unit, b"\0")

    return Stream(head.size, extents, decode, unit)


def _refuse(why: str) -> list[Extent]:
    raise Unsupported(why)


def link_target(reparse: bytes) -> str | None:
    """A drive letter is taken for the volume's own."""
    tag = int.from_bytes(reparse[:4], "little")
    if tag == _WSL_LINK:
        return name_text(reparse[12:])
    if tag not in (_JUNCTION, _SYMBOLIC_LINK):
        return None
    start, length = struct.unpack_from("<HH", reparse, 8)
    names = reparse[16 if tag == _JUNCTION else 20 :]
    return _DRIVE.sub("/", wide_text(names[start : start + length])).replace("\\", "/")


def reparsed(device: Device, reparse: bytes, content: Stream, streams: dict[str, Stream]) -> Stream:
    """The content of a file that a Windows filter provides. Its own stream is then one hole."""
    tag = int.from_bytes(reparse[:4], "little")
    if tag == _WOF and _WOF_STREAM in streams:
        provider, method = struct.unpack_from("<12xI4xI", reparse)
        if provider == _WOF_FILE_PROVIDER and method not in _WOF_METHODS:
            return Stream(content.size, partial(_refuse, "it is compressed with LZX"))
        if provider == _WOF_FILE_PROVIDER:
            return _wof(device, streams.pop(_WOF_STREAM), content.size, *_WOF_METHODS[method])

    def extents() -> list[Extent]:
        stored = list(content.extents())
        if sum(length for _, _, length in stored) < content.size:
            raise Unsupported(f"its content is kept elsewhere (reparse tag {tag:#x})")
        return stored

    return content if content.decode else Stream(content.size, extents)


def _wof(
    device: Device, stored: Stream, size: int, unit: int, inflate: Callable[[bytes, int], bytes]
) -> Stream:
    """A table has the end of each chunk but the last. A chunk that did not shrink is plain."""
    count, width = -(-size // unit), 8 if size >> 32 else 4
    table = (count - 1) * width
    extents = cache(stored.extents)

    def decode(number: int) -> bytes:
        data = Device(device, extents(), stored.size)

        def end_of(chunk: int) -> int:
            if chunk == count - 1:
                return stored.size
            return table + int.from_bytes(data.read(chunk * width, width), "little")

        start, wanted = end_of(number - 1) if number else table, min(unit, size - number * unit)
        if not 0 < (length := end_of(number) - start) <= wanted:
            raise Malformed("its table of compressed chunks is broken")
        chunk = data.read(start, length)
        return chunk if length == wanted else inflate(chunk, wanted)

    return Stream(size, extents, decode, unit)
