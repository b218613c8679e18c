"""Files that are a container to one tool and raw media to another.

A DMG, a fixed VHD and a zip file are known by their last bytes, which can be appended to any raw
image. A container's header can also hide in the boot code of a disk. Such a container may map the
sealed sectors back in, while The Sleuth Kit or a loop device reads the edited ones.
"""

import struct

from gffs.sources.containers import is_container
from gffs.sources.disk_start import HEAD_BYTES, stated_size
from gffs.sources.sectors import read_head_and_tail, read_zero_filled
from gffs.sources.source import Flaws, Original, ReadError, Source

_MAX_PADDING = 1 << 20
_VHD_COOKIE = b"conectix"
_VHD_DISK_TYPE_AT = 60
_VHD_FIXED = b"\0\0\0\2"
_UDIF_SIGNATURE = b"koly"
_UDIF_RESOURCE_FORK_AT = 0x28
_UDIF_XML_AT = 0xD8


def may_be_raw(file: Source) -> bool:
    """Whether other tools could take this container's file for raw media."""
    head = read_zero_filled(file, 0, HEAD_BYTES)
    return not is_container(head[:512], b"") or stated_size(head) is not None


def _trailer_start(file: Source, tail: bytes) -> int | None:
    """Where the metadata of a VHD or DMG starts. No other container is media plus a trailer."""
    if _VHD_COOKIE in tail[:9]:
        return file.size - len(tail) + tail.index(_VHD_COOKIE)
    if not tail.startswith(_UDIF_SIGNATURE) or len(tail) < 512:
        return None
    forks = [struct.unpack_from(">QQ", tail, at) for at in (_UDIF_RESOURCE_FORK_AT, _UDIF_XML_AT)]
    return int(min([file.size - len(tail), *(offset for offset, length in forks if length)]))


def as_media_with_trailer(file: Source, disk: Source) -> Source | None:
    """The reading of a container that claims to be its `disk`, byte for byte, and a trailer.

    None if the file has no room for that, or holds more than that.
    """
    head, tail = read_head_and_tail(file)
    start = _trailer_start(file, tail)
    if start is None or is_container(head, b"") or not 0 <= start - disk.size <= _MAX_PADDING:
        return None
    if any(read_zero_filled(file, disk.size, start - disk.size)):
        return None
    footer = tail[len(tail) - (file.size - start) :]
    if footer.startswith(_VHD_COOKIE) and footer[_VHD_DISK_TYPE_AT:].startswith(_VHD_FIXED):
        return disk  # it has no map, so the two readings cannot differ
    return MediaWithTrailer(file, disk)


class MediaWithTrailer(Source):
    """Gives the file's own bytes, and compares each read with what the container maps there.

    While they agree it is a sound container. Once they differ it is a raw image that has grown.
    """

    flaws: Flaws

    def __init__(self, file: Source, disk: Source) -> None:
        self._file, self._disk = file, disk
        self.name, self.size, self.kind = disk.name, disk.size, disk.kind
        self.first_file, self.files = disk.first_file, disk.files
        self.flaws = Flaws() if disk.flaws is None else disk.flaws

    def read_into(self, offset: int, out: memoryview) -> None:
        self._file.read_into(offset, out)
        mapped = out[: max(0, self.size - offset)]
        try:
            agrees = not mapped or self._disk.read(offset, len(mapped)) == mapped.tobytes()
        except ReadError:
            agrees = False
        if not agrees:
            self.kind = self._file.kind
            self.flaws.add(
                self.name,
                "its trailer maps other bytes than those that the file has in their place; "
                "the file was read as raw media, and --inside reads it by its trailer",
            )

    def is_hole(self, offset: int, length: int) -> bool:
        return self._file.is_hole(offset, length) and self._disk.is_hole(offset, length)

    def fit(self, original: Original) -> None:
        self._disk.fit(original)

    def check(self) -> None:
        self._disk.check()

    def excess(self, size: int) -> int:
        return (self._file if self.flaws else self._disk).excess(size)

    def stamp(self) -> object:
        return self._file.stamp()

    def close(self) -> None:
        self._disk.close()
        self._file.close()
