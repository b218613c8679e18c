"""The boot regions of exFAT. It follows Microsoft's exFAT specification, section 3."""

from collections.abc import Iterable
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unsupported
from gffs.volumes.filesystems.fat.clusters import FIRST_CLUSTER, ClusterTable
from gffs.volumes.filesystems.fat.folders import Geometry
from gffs.volumes.structs import StructLayout

_ACTIVE_FAT, _VOLUME_DIRTY = 0x01, 0x02  # in VolumeFlags
_REGION_SECTORS = 12
_SECTOR_SHIFTS = range(9, 13)
_LARGEST_CLUSTER = 32 << 20


class BootSector(NamedTuple):
    FileSystemName: Annotated[bytes, 3, "8s"]
    VolumeLength: Annotated[int, 72, "Q"]
    FatOffset: Annotated[int, 80, "I"]
    FatLength: Annotated[int, 84, "I"]
    ClusterHeapOffset: Annotated[int, 88, "I"]
    ClusterCount: Annotated[int, 92, "I"]
    FirstClusterOfRootDirectory: Annotated[int, 96, "I"]
    FileSystemRevision: Annotated[int, 104, "H"]
    VolumeFlags: Annotated[int, 106, "H"]
    BytesPerSectorShift: Annotated[int, 108, "B"]
    SectorsPerClusterShift: Annotated[int, 109, "B"]
    NumberOfFats: Annotated[int, 110, "B"]
    PercentInUse: Annotated[int, 112, "B"]


_BOOT = StructLayout(BootSector, "<")


class Boot(NamedTuple):
    table: ClusterTable
    geometry: Geometry
    active_fat: int
    """TexFAT has two FATs and two bitmaps. The others are stale, so they are no spares."""
    is_dirty: bool
    is_backup: bool


def matches(device: Device, at: int) -> bool:
    return _BOOT.peek(device, at).FileSystemName == b"EXFAT   "


def copies(_: Device) -> Iterable[int]:
    return [_REGION_SECTORS << shift for shift in _SECTOR_SHIFTS]


def read_boot(device: Device) -> Boot:
    flags = _BOOT.read(device, 0).VolumeFlags  # drivers do not update those of the backup
    boot = _BOOT.read(device, at := _valid_region(device))
    if (major := boot.FileSystemRevision >> 8) != 1:
        raise Unsupported(f"it is exFAT of revision {major}, and gffs reads only revision 1")
    shift = boot.BytesPerSectorShift
    start, step = boot.FatOffset << shift, boot.FatLength << shift
    heap, cluster = boot.ClusterHeapOffset << shift, 1 << shift + boot.SectorsPerClusterShift
    if not (
        cluster <= _LARGEST_CLUSTER
        and boot.NumberOfFats in (1, 2)
        and step >= 4 * (FIRST_CLUSTER + boot.ClusterCount)
        and heap >= start + boot.NumberOfFats * step
    ):
        raise Malformed("its boot sector gives an invalid size for a cluster or for its FATs")
    fats = range(start, start + boot.NumberOfFats * step, step)
    active = flags & _ACTIVE_FAT if len(fats) > 1 else 0
    table = ClusterTable(device, fats[active], 32, 0xFFFFFFFF, heap, cluster, boot.ClusterCount)
    if not table.has(root := boot.FirstClusterOfRootDirectory):
        raise Malformed(f"its boot sector puts the root directory in cluster {root:,}")
    geometry = Geometry(_REGION_SECTORS << shift, fats, heap, boot.VolumeLength << shift, root)
    return Boot(table, geometry, active, bool(flags & _VOLUME_DIRTY), bool(at))


def _valid_region(device: Device) -> int:
    """Where the main boot region starts, or the backup if only that one has the right checksum."""
    try:
        if _has_right_checksum(device, 0):
            return 0
    except Unproven:  # the boot sector itself is proven, and the rest bears on nothing
        return 0
    for at in copies(device):
        if matches(device, at) and _has_right_checksum(device, at):
            return at
    raise Malformed("its boot region and the backup of that both fail their checksums")


def _has_right_checksum(device: Device, at: int) -> bool:
    if (shift := _BOOT.read(device, at).BytesPerSectorShift) not in _SECTOR_SHIFTS:
        return False
    region, end = device.read(at, _REGION_SECTORS << shift), _REGION_SECTORS - 1 << shift
    flags, percent = _BOOT.offsets["VolumeFlags"], _BOOT.offsets["PercentInUse"]
    checksum = 0
    for byte in region[:flags] + region[flags + 2 : percent] + region[percent + 1 : end]:
        checksum = ((checksum >> 1 | checksum << 31) + byte) & 0xFFFFFFFF
    return region[end : end + 4] == checksum.to_bytes(4, "little")
