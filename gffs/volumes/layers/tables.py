"""Finds the volumes of a disk, and accounts for the damage outside them."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pytsk3

from gffs.intervals import END, Interval, Intervals
from gffs.volumes.affected.protocol import AreaKind
from gffs.volumes.affected.region import Region, TskImage
from gffs.volumes.affected.sleuthkit import is_recognised, recognise
from gffs.volumes.listing import Volume
from gffs.volumes.signatures import foreign_kinds

_SECTOR = 512
_LARGE_SECTOR = 4096
_GPT_MAGIC = b"EFI PART"
_PROTECTIVE = 0xEE
_PROTECTIVE_ENTRY = b"\0\0\2\0\xee\xff\xff\xff\1\0\0\0\xff\xff\xff\xff"
_OTHER_SCHEMES = (pytsk3.TSK_VS_TYPE_MAC, pytsk3.TSK_VS_TYPE_BSD, pytsk3.TSK_VS_TYPE_SUN)
_MIB = 1 << 20
_TRACK = 63 * _SECTOR
_CYLINDER = 255 * _TRACK
_MOST_PROBES = 4096  # of each alignment in a gap


@dataclass(frozen=True)
class _Table:
    """A partition table."""

    volumes: list[Volume]
    places: Intervals
    """Where the table itself lies."""
    spare: Intervals
    """Its copy, on which nothing depends."""
    certain: bool = True
    """Whether the size of its sectors is known."""


@dataclass(frozen=True)
class Layout:
    """The volumes of a disk in the reading that `mmls` takes, and those of any other reading."""

    volumes: list[Volume]
    remains: list[Volume]
    sure_until: int = END
    """Partitions from this offset on may be missing, and so have other numbers."""


def find_volumes(disk: Region, with_remains: bool = True) -> Layout:
    """A hybrid disc is both a bare file system and a partitioned disk, so volumes can overlap."""
    bare = Volume(None, 0, disk.size, None)
    systems = recognise(disk.part(0, disk.size))
    is_bare = any(system.owns_first_sector for system in systems)
    table, *others = [None, *_tables(disk, True)] if is_bare else [*_tables(disk), None]
    volumes = [bare] if table is None else table.volumes
    if table and systems and all(volume.offset for volume in volumes):
        volumes = [bare, *volumes]
    known = {volume.offset for volume in volumes}
    remains = {v.offset: v for t in others if t for v in t.volumes if v.offset not in known}
    if table is None:
        return Layout(volumes, list(remains.values()))
    messages = disk.messages
    places = table.places | table.spare
    for other in filter(None, others):
        places |= (other.places | other.spare) - _covered(volumes)
    messages.claim(AreaKind.TABLE, disk.damage & places)
    outside = disk.damage - places - _covered(volumes)
    if disk.quarantined & table.places:
        messages.incomplete("its partition table is quarantined, so partitions may be missing")
    elif table.certain:
        messages.claim(AreaKind.UNPARTITIONED, outside)
    elif outside:
        messages.incomplete("no file system tells whether its sectors have 512 or 4,096 bytes")
    gaps = Intervals([0], [disk.size]) - _covered([*volumes, *remains.values()])
    remains |= (
        {volume.offset: volume for volume in lost_volumes(disk, gaps)} if with_remains else {}
    )
    lost = disk.quarantined & table.places
    has_copy = table.spare and not disk.quarantined & table.spare
    return Layout(
        volumes, list(remains.values()), END if has_copy or not lost else int(lost.starts[0])
    )


def lost_volumes(region: Region, gaps: Intervals) -> Iterator[Volume]:
    """File systems that no table names, at the places where partitions usually start."""
    for start, stop in gaps:
        if not (damaged := region.damage.within(start, stop)):
            continue
        end = damaged[-1][0] + 1
        starts = {start, *range(-(-start // _MIB) * _MIB, end, _MIB)[:_MOST_PROBES]}
        for cylinder in range(start // _CYLINDER * _CYLINDER, end, _CYLINDER)[:_MOST_PROBES]:
            starts |= {cylinder, cylinder + _TRACK}
        for at in sorted(at for at in starts if start <= at < end):
            region.messages.advance()
            if at and _starts_a_volume(region.part(at, region.size)):
                yield Volume(None, region.offset + at, region.size - at, None)


def _holds_something(region: Region) -> bool:
    return bool(recognise(region)) or _starts_a_volume(region)


def _starts_a_volume(region: Region) -> bool:
    return bool(foreign_kinds(region.read)) or is_recognised(region)


def _covered(volumes: list[Volume]) -> Intervals:
    return Intervals.of((volume.offset, volume.offset + volume.size) for volume in volumes)


def _tables(disk: Region, is_bare: bool = False) -> list[_Table]:
    """Every reading of the disk, the one in force first. Disks keep remains of earlier tables."""
    kinds = disk.read(446, 64)[4::16]
    gpt, is_left_over = _gpt(disk)
    mbr = None if is_bare else _mbr(disk)
    if mbr and _PROTECTIVE in kinds and gpt:  # its entry for the GPT is no partition
        mbr = replace(mbr, volumes=[v for v in mbr.volumes if v.offset > _LARGE_SECTOR])
    mbr_rules = is_left_over or (any(kinds) and _PROTECTIVE not in kinds)
    tables = [each for each in ((mbr, gpt) if mbr_rules else (gpt, mbr)) if each]
    schemes = () if is_bare else _OTHER_SCHEMES
    return tables + [table for scheme in schemes if (table := _read(disk, scheme))]


def _gpt(disk: Region) -> tuple[_Table | None, bool]:
    """The table, and whether only its copy at the end of the disk is left."""
    for sector in (_SECTOR, _LARGE_SECTOR):
        last = disk.size // sector * sector - sector
        header = next((at for at in (sector, last) if disk.read(at, 8) == _GPT_MAGIC), None)
        if header is None:
            continue
        own, other, last_usable, count, size = disk.unpack("<2Q8xQ24x2I", header + 24)
        head = Intervals.of([(0, 2 * sector + min(count * size, disk.size))])
        view = disk.part(0, disk.size)
        if (disk.quarantined & head or header != sector) and disk.read(last, 8) == _GPT_MAGIC:
            _put_copy_first(view, sector, last)
        elif header != sector:
            view.patch(sector, bytes(sector))
        if _PROTECTIVE not in disk.read(446, 64)[4::16]:  # The Sleuth Kit insists on one
            view.patch(446, _PROTECTIVE_ENTRY.ljust(64, b"\0") + b"\x55\xaa")
        if table := _read(view, pytsk3.TSK_VS_TYPE_GPT):
            spare = Intervals([min((last_usable + 1) * sector, disk.size)], [disk.size])
            spare = spare.cut(0, min((max(own, other) + 1) * sector, disk.size))
            places = (table.places | head) - spare
            is_left_over = header != sector and not disk.quarantined & head
            return _Table(table.volumes, places, spare), is_left_over
    return None, False


def _put_copy_first(view: Region, sector: int, last: int) -> None:
    """So the partitions keep the numbers that the first table gave them."""
    header = bytearray(view.read(last, sector))
    at, count, size = struct.unpack_from("<72xQ2I", header)
    entries = view.read(at * sector, min(count * size, _MIB))
    struct.pack_into("<2Q", header, 24, 1, last // sector)
    struct.pack_into("<Q", header, 72, 2)
    view.patch(sector, bytes(header) + entries)


def _mbr(disk: Region) -> _Table | None:
    """An MBR does not record the size of its sectors: the one that finds file systems wins."""
    small = _read(disk, pytsk3.TSK_VS_TYPE_DOS)
    if small is None:
        return None
    scale = _LARGE_SECTOR // _SECTOR
    if any((volume.offset + volume.size) * scale > disk.size for volume in small.volumes):
        return small
    large = _read(disk, pytsk3.TSK_VS_TYPE_DOS, scale)
    if large is None:
        return small
    found_small, found_large = (
        sum(_holds_something(disk.part(volume.offset, volume.size)) for volume in table.volumes)
        for table in (small, large)
    )
    if found_small == found_large:
        return _Table(small.volumes, small.places, small.spare, certain=False)
    return small if found_small > found_large else large


def _read(disk: Region, scheme: int, scale: int = 1) -> _Table | None:
    """pytsk3 knows 512-byte sectors only, so with a `scale` it is shown the start of each."""

    def read(offset: int, length: int) -> bytes:
        starts = range(offset, offset + length, _SECTOR)
        return b"".join(disk.read(at * scale, _SECTOR) for at in starts)[:length]

    image = TskImage(disk.read if scale == 1 else read, disk.size // scale)
    try:
        system = pytsk3.Volume_Info(image, scheme)
    except OSError:
        return None
    sector = system.info.block_size * scale
    volumes: list[Volume] = []
    places: list[Interval] = []
    for part in system:
        start, size = part.start * sector, part.len * sector
        if start >= disk.size:
            continue
        size = min(size, disk.size - start)
        if part.flags & pytsk3.TSK_VS_PART_FLAG_ALLOC:
            volumes.append(Volume(part.addr, start, size, None))
        elif part.flags & pytsk3.TSK_VS_PART_FLAG_META:
            # An extended partition is listed whole, but only its first sector is a table.
            places.append((start, start + (sector if scheme == pytsk3.TSK_VS_TYPE_DOS else size)))
    return _Table(volumes, Intervals.of(places), Intervals())
