"""Files that `compact /exe` has compressed, and that the Windows Overlay Filter serves."""

from functools import cache
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.filesystems.ntfs.compression import xpress_huffman
from gffs.volumes.filesystems.ntfs.lzx import lzx
from gffs.volumes.interface import Stream
from gffs.volumes.structs import StructLayout

_STREAM = "WofCompressedData"
_WOF_PROVIDER_WIM, _WOF_PROVIDER_FILE = 1, 2
_ALGORITHMS = {
    0: (4096, xpress_huffman),
    1: (32768, lzx),
    2: (8192, xpress_huffman),
    3: (16384, xpress_huffman),
}
"""The size of a chunk, and its decoder."""


class WofReparseData(NamedTuple):
    Provider: Annotated[int, 12, "I"]
    Algorithm: Annotated[int, 20, "I"]


_WOF = StructLayout(WofReparseData, "<")


def wof_content(device: Device, reparse: bytes, size: int, streams: dict[str, Stream]) -> Stream:
    """Takes the compressed data out of `streams`, if it can be decoded."""
    provider, algorithm = _WOF.parse(reparse)
    if provider != _WOF_PROVIDER_FILE:
        where = "a WIM archive" if provider == _WOF_PROVIDER_WIM else f"WOF provider {provider}"
        raise Unsupported(f"its content is kept elsewhere, in {where}")
    if algorithm not in _ALGORITHMS:
        raise Unsupported(f"it is compressed with WOF algorithm {algorithm}")
    if _STREAM not in streams or streams[_STREAM].decode:
        raise Malformed(f"its {_STREAM} stream is missing, or is compressed twice")
    return _chunked(device, streams.pop(_STREAM), size, algorithm)


def _chunked(device: Device, stored: Stream, size: int, algorithm: int) -> Stream:
    """A table has the end of each chunk but the last. A chunk that did not shrink is plain."""
    unit, decompress = _ALGORITHMS[algorithm]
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
        return chunk if length == wanted else decompress(chunk, wanted)

    return Stream(size, extents, decode, unit, stored.is_embedded)
