"""The volume header of HFS+, its HFS wrapper, and the state in which the volume was left."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable, Unsupported
from gffs.volumes.interface import Caveat
from gffs.volumes.structs import StructLayout

kHFSVolumeUnmountedMask, kHFSBootVolumeInconsistentMask = 1 << 8, 1 << 11
kHFSVolumeJournaledMask, kHFSVolumeInconsistentMask = 1 << 13, 1 << 14
kHFSContentProtectionMask = 1 << 30
kJIJournalInFSMask, kJIJournalNeedInitMask = 1, 4

RESERVED = 1024
"""The bytes before the volume header, and from its alternate to the end."""


class HFSPlusVolumeHeader(NamedTuple):
    signature: Annotated[bytes, 0, "2s"]
    version: Annotated[int, 2, "H"]
    attributes: Annotated[int, 4, "I"]
    journalInfoBlock: Annotated[int, 12, "I"]
    fileCount: Annotated[int, 32, "I"]
    folderCount: Annotated[int, 36, "I"]
    blockSize: Annotated[int, 40, "I"]
    totalBlocks: Annotated[int, 44, "I"]
    freeBlocks: Annotated[int, 48, "I"]
    allocationFile: Annotated[bytes, 112, "80s"]
    extentsFile: Annotated[bytes, 192, "80s"]
    catalogFile: Annotated[bytes, 272, "80s"]
    attributesFile: Annotated[bytes, 352, "80s"]
    startupFile: Annotated[bytes, 432, "80s"]

    @property
    def is_known(self) -> bool:
        return (self.signature, self.version) in ((b"H+", 4), (b"HX", 5))

    @property
    def was_unmounted(self) -> bool:
        return bool(self.attributes & kHFSVolumeUnmountedMask)


class HFSMasterDirectoryBlock(NamedTuple):
    drSigWord: Annotated[bytes, 0, "2s"]
    drAlBlkSiz: Annotated[int, 20, "I"]
    drAlBlSt: Annotated[int, 28, "H"]
    drEmbedSigWord: Annotated[bytes, 124, "2s"]
    startBlock: Annotated[int, 126, "H"]
    blockCount: Annotated[int, 128, "H"]


class JournalInfoBlock(NamedTuple):
    flags: Annotated[int, 0, "I"]
    offset: Annotated[int, 36, "Q"]


class JournalHeader(NamedTuple):
    """It has the byte order of the machine that wrote it."""

    magic: Annotated[bytes, 0, "4s"]
    start: Annotated[bytes, 8, "8s"]
    end: Annotated[bytes, 16, "8s"]


HEADER = StructLayout(HFSPlusVolumeHeader, ">")
_WRAPPER = StructLayout(HFSMasterDirectoryBlock, ">")
_JOURNAL_INFO, _JOURNAL = StructLayout(JournalInfoBlock, ">"), StructLayout(JournalHeader, ">")


def embedded_volume(device: Device) -> Device | None:
    """The HFS+ volume within an HFS wrapper."""
    wrapper = _WRAPPER.peek(device, RESERVED)
    if (wrapper.drSigWord, wrapper.drEmbedSigWord) != (b"BD", b"H+"):
        return None
    start = wrapper.drAlBlSt * 512 + wrapper.startBlock * wrapper.drAlBlkSiz
    return device.slice(start, wrapper.blockCount * wrapper.drAlBlkSiz)


def caveats(device: Device, header: HFSPlusVolumeHeader) -> Iterator[Caveat]:
    try:
        if header.attributes & kHFSVolumeJournaledMask and _has_transactions(device, header):
            text = "its journal holds changes that were not replayed, so it may be out of date"
            yield Caveat(text, concerns_files=True)
    except Unreadable as error:
        if not header.was_unmounted:
            text = f"its journal may hold changes, and cannot be read: {error}"
            yield Caveat(text, concerns_files=True)
    if not header.was_unmounted:
        yield Caveat("it was not unmounted cleanly", is_gap=False)
    elif header.attributes & (kHFSBootVolumeInconsistentMask | kHFSVolumeInconsistentMask):
        yield Caveat("it is marked as in need of a check", is_gap=False)


def _has_transactions(device: Device, header: HFSPlusVolumeHeader) -> bool:
    info = _JOURNAL_INFO.read(device, header.journalInfoBlock * header.blockSize)
    if info.flags & kJIJournalNeedInitMask:
        return False
    if not info.flags & kJIJournalInFSMask:
        raise Unsupported("it is not on this volume")
    journal = _JOURNAL.read(device, info.offset)
    if journal.magic not in (b"JNLx", b"xLNJ"):
        raise Malformed("its header is invalid")
    return journal.start != journal.end
