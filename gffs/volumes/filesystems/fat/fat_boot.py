"""The boot sector of FAT12, FAT16 and FAT32. It follows fatgen103, "Boot Sector and BPB"."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.filesystems.fat.clusters import FIRST_CLUSTER, ClusterTable
from gffs.volumes.filesystems.fat.directory import SECTOR, SLOT
from gffs.volumes.filesystems.fat.folders import Geometry
from gffs.volumes.layers.mbr import BOOT_INDICATORS, records_at
from gffs.volumes.structs import StructLayout

_ACTIVE_FAT, _NO_MIRRORING = 0x0F, 0x80  # in BPB_ExtFlags
_SECTOR_SIZES = 512, 1024, 2048, 4096
_BACKUP_BOOT_SECTOR = 6
_FAT16_FROM, _FAT16_FROM_ON_WINDOWS = 4085, 4087  # clusters
_HAS_SERIAL, _HAS_LABEL = 0x28, 0x29  # in BS_BootSig
_DIRTY = 0x01  # in BS_Reserved1
_CLEAN_SHUTDOWN = {16: 0x8000, 32: 0x08000000}  # in FAT[1]
_FAT_SIGNATURE = b"\xff\xff"  # after the media byte
_SEARCHED_FOR_FATS = 1 << 20


class BootSector(NamedTuple):
    BPB_BytsPerSec: Annotated[int, 11, "H"]
    BPB_SecPerClus: Annotated[int, 13, "B"]
    BPB_RsvdSecCnt: Annotated[int, 14, "H"]
    BPB_NumFATs: Annotated[int, 16, "B"]
    BPB_RootEntCnt: Annotated[int, 17, "H"]
    BPB_TotSec16: Annotated[int, 19, "H"]
    BPB_Media: Annotated[int, 21, "B"]
    BPB_FATSz16: Annotated[int, 22, "H"]
    BPB_TotSec32: Annotated[int, 32, "I"]
    BPB_FATSz32: Annotated[int, 36, "I"]
    BPB_ExtFlags: Annotated[int, 40, "H"]
    BPB_FSVer: Annotated[int, 42, "H"]
    BPB_RootClus: Annotated[int, 44, "I"]


class ExtendedBootRecord(NamedTuple):
    """It follows the BPB, which is longer on FAT32."""

    BS_Reserved1: Annotated[int, 1, "B"]
    BS_BootSig: Annotated[int, 2, "B"]
    BS_VolLab: Annotated[bytes, 7, "11s"]


_BOOT, _EXTENDED = StructLayout(BootSector, "<"), StructLayout(ExtendedBootRecord, "<")


class Boot(NamedTuple):
    table: ClusterTable
    geometry: Geometry
    label: bytes
    is_dirty: bool
    is_backup: bool


def matches(device: Device, at: int) -> bool:
    boot = _BOOT.peek(device, at)
    if not (
        boot.BPB_BytsPerSec in _SECTOR_SIZES
        and boot.BPB_SecPerClus.bit_count() == 1
        and boot.BPB_RsvdSecCnt
        and boot.BPB_NumFATs
        and boot.BPB_Media >= 0xF0
        and (boot.BPB_TotSec16 or boot.BPB_TotSec32)
        and (boot.BPB_FATSz16 or boot.BPB_FATSz32)
    ):
        return False
    # A boot loader may leave a stale BPB in an MBR, with no FAT behind it. Linux does not check
    # FAT[0], so that entry decides only where the sector could be either.
    fat = boot.BPB_RsvdSecCnt * boot.BPB_BytsPerSec
    has_fat = device.peek(fat + 1, 1)[0] & 0x0F == 0x0F or device.is_lost(fat, fat + 2)
    records = records_at(device, at)
    return has_fat or not any(r.BootIndicator in BOOT_INDICATORS and r.StartingLBA for r in records)


def copies(_: Device) -> Iterable[int]:
    return [_BACKUP_BOOT_SECTOR * size for size in _SECTOR_SIZES]


def read_boot(device: Device) -> Boot:
    """Tools that resize a volume may leave a stale backup, so it counts only if it fits better."""
    boot, at = _BOOT.read(device, 0), 0
    for copy in copies(device):
        backup = _BOOT.peek(device, copy)
        is_other = backup != boot and not backup.BPB_FATSz16 and matches(device, copy)
        if is_other and _fits(device, backup) and not _fits(device, boot):
            boot, at = backup, copy
    table, geometry = _layout(device, boot)
    _check_places_of_fats(device, boot, geometry.fats)
    extended = _EXTENDED.read(device, at + (64 if table.bits == 32 else 36))
    has_flags = extended.BS_BootSig in (_HAS_SERIAL, _HAS_LABEL)
    is_dirty = (has_flags and bool(extended.BS_Reserved1 & _DIRTY)) or _is_marked_dirty(table)
    has_label = extended.BS_BootSig == _HAS_LABEL and extended.BS_VolLab != b"NO NAME    "
    return Boot(table, geometry, extended.BS_VolLab if has_label else b"", is_dirty, bool(at))


def _layout(device: Device, boot: BootSector) -> tuple[ClusterTable, Geometry]:
    """As for the drivers of Linux and Windows, the form of the BPB tells FAT32, not its size."""
    sector, is_fat32 = boot.BPB_BytsPerSec, not boot.BPB_FATSz16
    if is_fat32 and boot.BPB_FSVer:
        raise Unsupported(f"it is FAT32 of version 0x{boot.BPB_FSVer:04X}, and gffs reads only 0")
    start, step = boot.BPB_RsvdSecCnt * sector, (boot.BPB_FATSz16 or boot.BPB_FATSz32) * sector
    fats = range(start, start + boot.BPB_NumFATs * step, step)
    heap = fats.stop + -(-boot.BPB_RootEntCnt * SLOT // sector) * sector
    size = (boot.BPB_TotSec16 or boot.BPB_TotSec32) * sector
    cluster = boot.BPB_SecPerClus * sector
    count = max(0, size - heap) // cluster
    bits = 32 if is_fat32 else _small_fat_bits(count, step)
    mask = (1 << min(bits, 28)) - 1
    count = min(count, step * 8 // bits - FIRST_CLUSTER, mask - 8 - FIRST_CLUSTER)
    table = ClusterTable(device, start, bits, mask, heap, cluster, count)
    if is_fat32 and boot.BPB_ExtFlags & _NO_MIRRORING:
        if (active := boot.BPB_ExtFlags & _ACTIVE_FAT) >= len(fats):
            raise Malformed(f"its boot sector makes FAT {active + 1} of {len(fats)} the active one")
        table = replace(table, start=fats[active])
    elif len(fats) > 1:
        mirror = ClusterTable(device, fats[1], bits, mask, heap, cluster, count)
        with_spare = device.with_spare((start, start + step), fats[1])
        table = replace(table, device=with_spare, mirror=mirror)
    root = boot.BPB_RootClus if is_fat32 else 0
    if is_fat32 and not table.has(root):
        raise Malformed(f"its boot sector puts the root directory in cluster {root:,}")
    if not (is_fat32 or boot.BPB_RootEntCnt):
        raise Malformed("its boot sector gives the root directory no entries")
    return table, Geometry(SECTOR, fats, fats.stop, size, root)


def _small_fat_bits(count: int, fat_size: int) -> int:
    """Drivers differ on two counts of clusters. The size of the FAT then tells which made it."""
    if _FAT16_FROM <= count < _FAT16_FROM_ON_WINDOWS:
        return 16 if fat_size >= 2 * (FIRST_CLUSTER + count) else 12
    return 12 if count < _FAT16_FROM else 16


def _fits(device: Device, boot: BootSector) -> bool:
    """Whether FATs start where it says, and nowhere else, and its root directory has a chain."""
    try:
        table, geometry = _layout(device, boot)
    except (Malformed, Unsupported):
        return False
    return (
        all(_may_be_fat(device, at) for at in geometry.fats)
        and device.peek(geometry.fats.stop + 1, 2) != _FAT_SIGNATURE
        and not (table.bits == 32 and boot.BPB_RootEntCnt)
        and not (table.bits == 32 and isinstance(table.chain(boot.BPB_RootClus).problem, Malformed))
    )


def _may_be_fat(device: Device, at: int) -> bool:
    return device.peek(at + 1, 2) == _FAT_SIGNATURE or device.is_lost(at, at + 3)


def _check_places_of_fats(device: Device, boot: BootSector, fats: range) -> None:
    """Drivers do without a FAT's signature. But if that lies elsewhere, the BPB is wrong."""
    if all(_may_be_fat(device, at) for at in fats):
        return
    signature = bytes([boot.BPB_Media]) + _FAT_SIGNATURE
    front = device.peek(0, min(2 * fats.stop, _SEARCHED_FOR_FATS))
    is_elsewhere = any(
        front.startswith(signature, at) and at not in fats
        for at in range(0, len(front), boot.BPB_BytsPerSec)
    )
    if is_elsewhere or not all(_may_be_fat(device, at) for at in fats[2:]):
        raise Malformed("its FATs do not lie where its boot sector puts them")


def _is_marked_dirty(table: ClusterTable) -> bool:
    if table.bits not in _CLEAN_SHUTDOWN:
        return False
    width = table.bits // 8
    flags = int.from_bytes(table.device.peek(table.start + width, width), "little")
    return bool(flags) and not flags & _CLEAN_SHUTDOWN[table.bits]
