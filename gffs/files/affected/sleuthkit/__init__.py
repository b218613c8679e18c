"""The file systems. Each adds what pytsk3 does not tell: its structures and its free space."""

from collections.abc import Iterator

from gffs.volumes.affected.protocol import AreaKind
from gffs.volumes.affected.region import Region
from gffs.volumes.affected.sleuthkit.base import FileSystem
from gffs.volumes.affected.sleuthkit.ext import Ext
from gffs.volumes.affected.sleuthkit.fat import ExFat, Fat
from gffs.volumes.affected.sleuthkit.hfs import HfsPlus
from gffs.volumes.affected.sleuthkit.iso import Iso9660
from gffs.volumes.affected.sleuthkit.ntfs import Ntfs
from gffs.volumes.signatures import foreign_kinds, is_beyond_sleuth_kit

_SYSTEMS: tuple[type[FileSystem], ...] = (Ntfs, ExFat, Fat, Ext, Iso9660, HfsPlus)
_HEAD = 34 << 10
"""Every one of them has its magic number before this."""


def is_recognised(region: Region) -> bool:
    by_magic = (system.matches(region, system.header[0]) for system in _SYSTEMS)
    return is_beyond_sleuth_kit(region.read) or any(by_magic)


def recognise(region: Region) -> list[type[FileSystem]]:
    """Judges by magic numbers. A quarantined header is replaced by its copy, in `region`."""
    found = [system for system in _SYSTEMS if system.matches(region, system.header[0])]
    if found:
        return found
    for system in _SYSTEMS:
        if region.quarantined.touches(*system.header):
            for spare in system.spare_headers(region):
                if system.matches(region, spare):
                    region.fill_quarantine(*system.header, spare)
                    return [system]
    return []


def open_systems(region: Region) -> Iterator[FileSystem]:
    """Each reading of a volume. For any that cannot be had, the damage becomes `unknown`."""
    systems, foreign = recognise(region), foreign_kinds(region.read)
    messages, is_whole = region.messages, bool(systems)
    for system in systems:
        try:
            yield from system.readings(region if len(systems) == 1 else region.part(0, region.size))
        except OSError:
            is_whole = False
            why = "; sectors that it needs may be quarantined" * bool(region.quarantined)
            messages.incomplete("its {} file system cannot be opened" + why, system.family)
    if foreign:
        messages.incomplete("it holds {}, which gffs cannot read", " and ".join(foreign))
    elif not systems and region.quarantined.touches(0, _HEAD):
        messages.incomplete(
            "sectors at its start are quarantined, and no file system is recognised"
        )
    elif not systems:
        messages.incomplete("it holds no file system that gffs can read")
    if foreign or not is_whole:
        messages.claim(AreaKind.UNKNOWN, region.damage)
