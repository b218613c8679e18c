"""Finds the partition tables of a disk, and decides which of them is in force."""

from collections.abc import Callable
from dataclasses import replace

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed
from gffs.volumes.layers.apm import read_apm
from gffs.volumes.layers.bsd import read_bsd
from gffs.volumes.layers.gpt import read_gpt
from gffs.volumes.layers.mbr import GPT_PROTECTIVE, is_plausible, read_mbr, records_at
from gffs.volumes.layers.partition_table import LARGE_SECTOR, SECTOR, PartitionTable
from gffs.volumes.layers.sun import read_sun

Probe = Callable[[Device], bool]
"""Whether a volume starts with the header of any known format."""


def find_tables(disk: Device, probe: Probe) -> list[PartitionTable]:
    """Every reading of the disk, the one in force first."""
    gpts = read_gpt(disk)
    gpt, backups = next(iter(gpts), None), gpts[1:]
    mbr = _mbr(disk, probe)
    is_protective = any(each.OSType == GPT_PROTECTIVE for each in records_at(disk, 0))
    if mbr and gpt and is_protective:  # its record for the GPT is no partition
        mbr = replace(mbr, partitions=[p for p in mbr.partitions if p.offset > LARGE_SECTOR])
    elif mbr and is_protective:
        mbr = replace(mbr, problem=Malformed("it has a protective MBR, but no GPT"))
    first = (
        (gpt, mbr)
        if is_protective and not (gpt and gpt.is_left_over and mbr and mbr.partitions)
        else (mbr, gpt)
    )
    others = read_apm(disk), read_bsd(disk), read_sun(disk)
    return [each for each in (*first, *backups, *others) if each]


def find_nested_table(volume: Device, probe: Probe) -> PartitionTable | None:
    """A disk within a volume, such as a virtual machine's. Boot code must not pass for a table."""
    may_be_mbr = is_plausible(records_at(volume, 0))
    for table in find_tables(volume, probe):
        # A partition that starts with its table would hold itself.
        partitions = [each for each in table.partitions if each.offset]
        fits = all(each.offset + each.size <= volume.size for each in partitions)
        if partitions and fits and (may_be_mbr or table.scheme != "MBR"):
            return replace(table, partitions=partitions)
    return None


def _mbr(disk: Device, probe: Probe) -> PartitionTable | None:
    """An MBR does not record the size of its sectors: the one that finds more volumes wins."""
    if (small := read_mbr(disk, SECTOR)) is None:
        return None
    end = max((each.offset + each.size for each in small.partitions), default=0)
    if end * (LARGE_SECTOR // SECTOR) > disk.size or not (large := read_mbr(disk, LARGE_SECTOR)):
        return small
    found_small, found_large = (
        sum(probe(disk.slice(each.offset, each.size)) for each in table.partitions)
        for table in (small, large)
    )
    if found_small == found_large:
        return replace(small, knows_sector_size=False)
    return small if found_small > found_large else large
