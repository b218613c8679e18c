"""Finds the metadata of a volume whose boot sector is quarantined.

Decrypting or formatting a volume may leave that metadata behind, so it counts only where nothing
shows that a file system has taken the volume's place.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from gffs.intervals import Interval
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable, Unsupported, parsing
from gffs.volumes.filesystems.apple import apfs, hfs
from gffs.volumes.filesystems.ext import recovery as ext
from gffs.volumes.filesystems.fat import exfat, fat
from gffs.volumes.filesystems.iso import volume as iso
from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs import volume as ntfs
from gffs.volumes.filesystems.xfs import volume as xfs
from gffs.volumes.layers.bitlocker import eow
from gffs.volumes.layers.bitlocker.metadata import (
    BLOCK_SIZE,
    SIGNATURE,
    BootSector,
    Metadata,
    State,
    read_metadata,
    stated_offsets,
)
from gffs.volumes.signatures import foreign_kinds

_SECTOR, _HEAD, _MIB, _GIB = 512, 8192, 1 << 20, 1 << 30
_NEAR = ((32 * _MIB, 128 * _MIB), (0, 32 * _MIB))
"""Windows puts the first copy past 33 MiB if there is room."""
_FAR = ((128 * _MIB, 256 * _MIB), *((n * _GIB, n * _GIB + 256 * _MIB) for n in (1, 2)))
_MOST_CANDIDATES = 64
_RANDOM = 180  # 512 random bytes have 221 different values, with a standard deviation of 4.5
_EOW_FLAG = 0x40
_OTHER_FORMATS = (
    exfat.FORMAT,
    fat.FORMAT,
    ext.FORMAT,
    xfs.FORMAT,
    apfs.FORMAT,
    hfs.FORMAT,
    iso.FORMAT,
)


def find_metadata(device: Device) -> Metadata | None:
    if not device.is_lost(0, _SECTOR):
        return None
    for at in _occurrences(device, SIGNATURE, _places_to_search(device)):
        with suppress(Unreadable), parsing():
            for found in read_metadata(device, stated_offsets(device, at)):
                if at in found.block_offsets and found.header.state != State.DECRYPTED:
                    return found
    return None


def find_boot_sector(device: Device, metadata: Metadata) -> BootSector:
    """What the lost one said. Nothing but a flag in the metadata tells of encrypt-on-write."""
    start, stop = metadata.volume_header(sector := metadata.sector_size(0))
    is_to_go = stop - start > BLOCK_SIZE  # which has the flag in any case
    is_flagged = bool(metadata.flags & _EOW_FLAG) and not is_to_go
    places = [(at, at + _MIB) for at in (stop, *metadata.block_offsets)]
    for at in _occurrences(device, eow.SIGNATURE, [*places, *_NEAR]):
        with suppress(Unreadable):
            descriptor, _ = eow.read_descriptor(device, at)
            offsets = descriptor.first_descriptor_offset, descriptor.second_descriptor_offset
            if at in offsets:
                return BootSector(
                    sector, metadata.block_offsets, [n for n in offsets if n], is_flagged
                )
    if is_flagged:
        raise Unsupported(
            "its first sector is quarantined, and nothing else tells which parts are encrypted"
        )
    return BootSector(sector, metadata.block_offsets, None)


def _occurrences(device: Device, signature: bytes, places: Iterable[Interval]) -> Iterator[int]:
    """At the starts of sectors."""
    left = _MOST_CANDIDATES
    for first, stop in places:
        for start in range(first, min(stop, device.size), _MIB):
            data = device.peek(start, min(_MIB, device.size - start))
            for number, byte in enumerate(data[::_SECTOR]):
                if byte == signature[0] and data.startswith(signature, number * _SECTOR):
                    yield start + number * _SECTOR
                    if not (left := left - 1):
                        return


def _places_to_search(device: Device) -> Iterable[Interval]:
    """BitLocker leaves ciphertext in the sectors after its first. Any formatter writes there."""
    head = device.peek(0, _HEAD)
    variety = [len(set(head[at : at + _SECTOR])) for at in range(_SECTOR, _HEAD, _SECTOR)]
    written = [each for each in variety if each > 1]
    if written:
        return (*_NEAR, *_FAR) if min(written) >= _RANDOM or _is_to_go(device) else ()
    for at in ntfs.FORMAT.header_copies(device):
        if at > 0 and ntfs.FORMAT.matches(device, at):
            return _places_in_ntfs(device.with_spare((0, _SECTOR), at, _SECTOR))
    if foreign_kinds(device.peek) or any(
        each.matches(device, at)
        for each in _OTHER_FORMATS
        for at in (each.header[0], *each.header_copies(device))
        if at > 0
    ):
        return ()
    return _NEAR


def _places_in_ntfs(device: Device) -> Iterable[Interval]:
    """Encrypt-on-write may have spared the spare boot sector, and even the master file table."""
    with suppress(Unreadable), parsing():
        boot = layout.BOOT_SECTOR.read(device, 0)
        if len(set(device.read(boot.mft_lcn * boot.cluster_size, _SECTOR))) >= _RANDOM:
            return _NEAR
        system = ntfs.Ntfs(device)
        root = system.entries(system.root.key)
        folder = next((each for each in root if each.name == "System Volume Information"), None)
        if folder and (key := system.node(folder.key).folder) is not None:
            files = (each for each in system.entries(key) if each.name.startswith("FVE2."))
            extents = (system.node(each.key).content.extents() for each in files)
            return [(each[0][1], each[0][1] + _SECTOR) for each in extents if each]
    return ()


def _is_to_go(device: Device) -> bool:
    """To Go shows older systems a FAT32 volume, whose backup boot sector has filler where the
    first has the places of the metadata."""
    copies = (device.peek(at, _SECTOR) for at in fat.FORMAT.header_copies(device))
    return any(each[3:11] == b"MSWIN4.1" and each[424:464] == b"x" * 40 for each in copies)
