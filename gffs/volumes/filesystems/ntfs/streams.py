"""What a file's attributes stand for: times, streams and links. Reparse points follow [MS-FSCC]."""

import re
import stat
from functools import cache, partial
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device, Extent, locate
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.filesystems.ntfs import compression, layout
from gffs.volumes.filesystems.ntfs.records import Attribute, File, Mft, first_piece
from gffs.volumes.interface import EMPTY, Node, Stream, name_text, wide_text
from gffs.volumes.structs import StructLayout

_IO_REPARSE_TAG_MOUNT_POINT, _IO_REPARSE_TAG_SYMLINK = 0xA0000003, 0xA000000C
_IO_REPARSE_TAG_LX_SYMLINK, _IO_REPARSE_TAG_WOF = 0xA000001D, 0x80000017
_PATH_BUFFER_AT = {_IO_REPARSE_TAG_MOUNT_POINT: 16, _IO_REPARSE_TAG_SYMLINK: 20}
_LX_TARGET_AT = 12
_WOF_STREAM, _WOF_PROVIDER_FILE = "WofCompressedData", 2
_WOF_XPRESS_CHUNKS = {0: 4096, 2: 8192, 3: 16384}
_INTERIX_LINK, _LONGEST_INTERIX_LINK = b"IntxLNK\1", 8 + 2 * 4096
_LARGEST_UNIT = 1 << 20
_EPOCH = 116_444_736_000_000_000
_DRIVE = re.compile(r"^(\\\?\?\\)?([A-Za-z]:|Volume\{.*?\})(\\|$)")


class LinkReparseData(NamedTuple):
    SubstituteNameOffset: Annotated[int, 8, "H"]
    SubstituteNameLength: Annotated[int, 10, "H"]


class WofReparseData(NamedTuple):
    Provider: Annotated[int, 12, "I"]
    Algorithm: Annotated[int, 20, "I"]


_LINK, _WOF = StructLayout(LinkReparseData, "<"), StructLayout(WofReparseData, "<")


def node_of(mft: Mft, file: File) -> Node:
    number, standard, links, reparse = file.records[0], None, 0, b""
    data: dict[str, list[Attribute]] = {}
    for each in file.attributes:
        if each.type == layout.AT_DATA:
            data.setdefault(each.name, []).append(each)
        elif each.type == layout.AT_STANDARD_INFORMATION and not each.non_resident:
            standard = layout.STANDARD_INFORMATION.parse(each.body)
        elif each.type == layout.AT_FILE_NAME:
            if layout.FILE_NAME.parse(each.body).file_name_type != layout.FILE_NAME_DOS:
                links += 1
        elif each.type == layout.AT_REPARSE_POINT:
            reparse = mft.value([each])
    if standard is None:
        raise Malformed(f"MFT record {number} has no $STANDARD_INFORMATION")
    created, modified, changed, accessed, flags = standard
    times = _time(accessed), _time(modified), _time(changed), _time(created)
    streams = {name: _stream(mft, pieces) for name, pieces in data.items()}
    content, tag = streams.pop("", EMPTY), int.from_bytes(reparse[:4], "little")
    target = _link_target(tag, reparse) if reparse else None
    if flags & layout.FILE_ATTR_SYSTEM and content.size and number >= layout.FILE_FIRST_USER:
        target = target or _interix_target(mft, data[""], content.size)
    if target is not None:
        return Node(stat.S_IFLNK | 0o777, times, content, target=target, streams=streams)
    if file.is_directory:
        return Node(stat.S_IFDIR | 0o755, times, folder=number, streams=streams)
    if reparse:
        content = _reparsed(mft.device, tag, reparse, content, streams)
    return Node(stat.S_IFREG | 0o644, times, content, links, streams=streams)


def _time(ticks: int) -> int:
    return (ticks - _EPOCH) * 100


def compression_unit(mft: Mft, head: Attribute) -> int:
    """The bytes that are compressed together, or 0."""
    if head.non_resident and head.flags & layout.ATTR_IS_COMPRESSED:
        return mft.cluster << (head.non_resident.compression_unit or 4)
    return 0


def _stream(mft: Mft, pieces: list[Attribute]) -> Stream:
    head = first_piece(pieces)
    if head.flags & layout.ATTR_IS_ENCRYPTED:
        return Stream(head.size, partial(_refuse, "it is encrypted"))
    if not (head.non_resident and (unit := compression_unit(mft, head))):
        return Stream(head.size, partial(mft.extents, pieces))
    if unit > _LARGEST_UNIT:
        raise Malformed(f"the compression unit in MFT record {head.record} is too large")
    extents = cache(partial(mft.extents, pieces, is_compressed=True))
    initialized = head.non_resident.initialized_size

    def decode(number: int) -> bytes:
        runs = locate(extents(), start := number * unit, start + unit)
        stored = b"".join(mft.device.read(at, length) for _, at, length in runs)
        data = compression.lznt1(stored, unit) if 0 < len(stored) < unit else stored
        return data[: max(initialized - start, 0)].ljust(unit, b"\0")

    return Stream(head.size, extents, decode, unit)


def _refuse(why: str) -> list[Extent]:
    raise Unsupported(why)


def _link_target(tag: int, reparse: bytes) -> str | None:
    """A drive letter is taken for the volume's own."""
    if tag == _IO_REPARSE_TAG_LX_SYMLINK:
        return name_text(reparse[_LX_TARGET_AT:])
    if tag not in _PATH_BUFFER_AT:
        return None
    start, length = _LINK.parse(reparse)
    path = wide_text(reparse[_PATH_BUFFER_AT[tag] + start :][:length])
    return _DRIVE.sub("/", path).replace("\\", "/")


def _interix_target(mft: Mft, pieces: list[Attribute], size: int) -> str | None:
    """ntfs-3g keeps a symbolic link as a system file that starts with a magic number."""
    if size % 2 or not 8 < size <= _LONGEST_INTERIX_LINK:
        return None
    content = mft.content(pieces)
    return wide_text(content.read(8, size - 8)) if content.read(0, 8) == _INTERIX_LINK else None


def _reparsed(
    device: Device, tag: int, reparse: bytes, content: Stream, streams: dict[str, Stream]
) -> Stream:
    """The content of a file that a Windows filter provides. Its own stream is then one hole."""
    is_wof = tag == _IO_REPARSE_TAG_WOF and _WOF_STREAM in streams
    if is_wof and (wof := _WOF.parse(reparse)).Provider == _WOF_PROVIDER_FILE:
        if (unit := _WOF_XPRESS_CHUNKS.get(wof.Algorithm)) is None:
            return Stream(content.size, partial(_refuse, "it is compressed with LZX"))
        return _wof(device, streams.pop(_WOF_STREAM), content.size, unit)

    def extents() -> list[Extent]:
        stored = list(content.extents())
        if sum(length for _, _, length in stored) < content.size:
            raise Unsupported(f"its content is kept elsewhere (reparse tag {tag:#x})")
        return stored

    return content if content.decode else Stream(content.size, extents)


def _wof(device: Device, stored: Stream, size: int, unit: int) -> Stream:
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
        return chunk if length == wanted else compression.xpress_huffman(chunk, wanted)

    return Stream(size, extents, decode, unit)
