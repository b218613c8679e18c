"""The boot catalog and the images that it lists. It follows El Torito 1.0."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.filesystems.iso.descriptors import BOOT_RECORD, SECTOR, DescriptorSet
from gffs.volumes.filesystems.iso.hierarchy import Hierarchy
from gffs.volumes.interface import NO_TIMES, Node, Stream
from gffs.volumes.structs import StructLayout

_EL_TORITO = b"EL TORITO SPECIFICATION"
_BOOTABLE, _NOT_BOOTABLE = 0x88, 0
_ENTRY_SIZE = 32
_VIRTUAL_SECTOR = 512
_DISKETTE_SIZES = {1: 1200 << 10, 2: 1440 << 10, 3: 2880 << 10}
_HARD_DISK = 4
_READ_ONLY_FILE = 0o100444


class BootRecord(NamedTuple):
    BootSystemIdentifier: Annotated[bytes, 7, "23s"]
    BootCatalogPointer: Annotated[int, 71, "I"]


class BootEntry(NamedTuple):
    BootIndicator: Annotated[int, 0, "B"]
    BootMediaType: Annotated[int, 1, "B"]
    SectorCount: Annotated[int, 6, "H"]
    LoadRBA: Annotated[int, 8, "I"]


_RECORD, _ENTRY = StructLayout(BootRecord, "<"), StructLayout(BootEntry, "<")


def catalogs(tree: Hierarchy, descriptors: DescriptorSet) -> Iterator[int]:
    for at in descriptors.of_type(BOOT_RECORD):
        if (record := _RECORD.read(tree.device, at)).BootSystemIdentifier == _EL_TORITO:
            yield _place(tree, record.BootCatalogPointer)


def images(tree: Hierarchy, catalog: int) -> Iterator[tuple[int, int]]:
    """The position of each entry, and that of its image."""
    data = tree.device.read(tree.require_in_image(catalog), SECTOR)
    for offset in range(_ENTRY_SIZE, SECTOR, _ENTRY_SIZE):
        entry = _ENTRY.parse(data, offset)
        if entry.BootIndicator in (_BOOTABLE, _NOT_BOOTABLE) and entry.LoadRBA:
            yield catalog + offset, _place(tree, entry.LoadRBA)


def image_node(tree: Hierarchy, at: int) -> Node:
    entry = _ENTRY.read(tree.device, at)
    start, notes = tree.require_in_image(_place(tree, entry.LoadRBA)), []
    if not (size := _recorded_size(tree.device, entry, start)):
        size = entry.SectorCount * _VIRTUAL_SECTOR
        notes.append("it is the part that the firmware loads; the image's size is not recorded")
    return Node(_READ_ONLY_FILE, NO_TIMES, Stream(size, [(0, start, size)].copy), notes=notes)


def _recorded_size(device: Device, entry: BootEntry, start: int) -> int:
    """By its kind of diskette, its boot info table, its partition table or its FAT boot sector."""
    if (media := entry.BootMediaType & 0xF) in _DISKETTE_SIZES:
        return _DISKETTE_SIZES[media]
    own_address, length = device.unpack("<2I", start + 12)
    if own_address == entry.LoadRBA:
        return int(length)
    if device.read(start + 510, 2) != b"\x55\xaa":
        return 0
    if media == _HARD_DISK:
        return int(sum(device.unpack("<2I", start + 454))) * _VIRTUAL_SECTOR
    sector, few, many = device.unpack("<H6xH11xI", start + 11)
    return int(sector * (few or many)) if sector in (_VIRTUAL_SECTOR, SECTOR) else 0


def _place(tree: Hierarchy, sector: int) -> int:
    return tree.place(sector * SECTOR // tree.block)
