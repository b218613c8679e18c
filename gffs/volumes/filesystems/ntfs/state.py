"""A volume's label, and the state in which it was left. None of it is needed to read a file."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, NamedTuple

from gffs.text import size_text
from gffs.volumes.errors import Unreadable
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.index import I30, Index
from gffs.volumes.filesystems.ntfs.mft import Mft
from gffs.volumes.interface import Caveat, wide_text
from gffs.volumes.structs import StructLayout

_KNOWN_VERSIONS = 1, 2, 3
_VOLUME_IS_DIRTY, _RESTART_VOLUME_IS_CLEAN, _LOGFILE_NO_CLIENT = 0x1, 0x2, 0xFFFF
_RESTART_PAGES = 0, 4096
_HIBERFIL = "HIBERFIL.SYS"


class VolumeInformation(NamedTuple):
    major_ver: Annotated[int, 8, "B"]
    minor_ver: Annotated[int, 9, "B"]
    flags: Annotated[int, 10, "H"]


class RestartPageHeader(NamedTuple):
    magic: Annotated[bytes, 0, "4s"]
    restart_area_offset: Annotated[int, 24, "H"]


class RestartArea(NamedTuple):
    current_lsn: Annotated[int, 0, "q"]
    client_in_use_list: Annotated[int, 12, "H"]
    flags: Annotated[int, 14, "H"]


_VOLUME = StructLayout(VolumeInformation, "<")
_PAGE, _AREA = StructLayout(RestartPageHeader, "<"), StructLayout(RestartArea, "<")


def label_of(mft: Mft) -> str | None:
    with suppress(Unreadable):
        return wide_text(_volume_attribute(mft, layout.AT_VOLUME_NAME)) or None
    return None


def caveats_of(mft: Mft, size: int, is_shadow_copy: bool) -> Iterator[Caveat]:
    """A shadow copy is made of a volume that is mounted, once Windows has flushed it."""
    if size > mft.device.size:
        lacking = size_text(size - mft.device.size)
        yield Caveat(f"the file system is {lacking} larger than its volume", concerns_files=True)
    signs = []
    with suppress(Unreadable):
        major, minor, flags = _VOLUME.parse(_volume_attribute(mft, layout.AT_VOLUME_INFORMATION))
        if major not in _KNOWN_VERSIONS:
            text = f"the volume has the unknown NTFS version {major}.{minor}"
            yield Caveat(text, concerns_files=True)
        if flags & _VOLUME_IS_DIRTY:
            signs.append("is marked as dirty")
    if not is_shadow_copy and _has_open_log(mft):
        signs.append("was not cleanly unmounted and has a journal ($LogFile) that is not replayed")
    with suppress(Unreadable):
        if not is_shadow_copy and _is_hibernated(mft):
            signs.append("belongs to a hibernated Windows")
    if signs:
        text = f"the volume {' and '.join(signs)}, so its latest changes may be missing"
        yield Caveat(text, is_gap=False, concerns_files=True)


def _volume_attribute(mft: Mft, kind: int) -> bytes:
    pieces = mft.salvage(layout.FILE_VOLUME).pieces(kind)
    return mft.value(pieces) if pieces else b""


def _has_open_log(mft: Mft) -> bool:
    """The later of two restart areas tells. ntfs-3g leaves a log with neither."""
    areas = []
    for at in _RESTART_PAGES:
        with suppress(Unreadable):
            if pieces := mft.file(layout.FILE_LOGFILE).pieces(layout.AT_DATA):
                page = mft.content(pieces).read(at, layout.NTFS_BLOCK_SIZE)
                if (header := _PAGE.parse(page)).magic in (b"RSTR", b"CHKD"):
                    areas.append(_AREA.parse(page, header.restart_area_offset))
    if not areas:
        return False
    _, client, flags = max(areas, key=lambda area: area.current_lsn)
    return client != _LOGFILE_NO_CLIENT and not flags & _RESTART_VOLUME_IS_CLEAN


def _is_hibernated(mft: Mft) -> bool:
    """Fast Startup counts. Windows overwrites the signature when it resumes."""

    def compare(file_name: bytes) -> int:
        length = layout.FILE_NAME.parse(file_name).file_name_length
        name = wide_text(file_name[layout.FILE_NAME.size :][: 2 * length])
        name = "".join(letter.upper() if letter.isascii() else letter for letter in name)
        if name == _HIBERFIL:
            return 0
        return -1 if name < _HIBERFIL else 1

    if not (found := Index(mft, layout.FILE_ROOT, I30).find(compare)):
        return False
    pieces = mft.file(found[0] & layout.MFT_REF_MASK).pieces(layout.AT_DATA)
    return bool(pieces) and mft.content(pieces).peek(0, 4) in (b"hibr", b"HIBR")
