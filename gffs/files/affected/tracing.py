"""Accounts for the damage in a volume that The Sleuth Kit cannot open, with gffs' own readers.

They tell no structures apart, so whatever a file's answers were read from counts as its metadata.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

from gffs.intervals import Interval, Intervals
from gffs.text import printable
from gffs.volumes.affected.protocol import AreaKind
from gffs.volumes.affected.region import Region
from gffs.volumes.affected.sleuthkit.base import Role, Stream
from gffs.volumes.affected.sleuthkit.owners import claim_unknown, report_file
from gffs.volumes.affected.sleuthkit.walk import Candidate
from gffs.volumes.device import Device, Salvaged, Unreadable
from gffs.volumes.formats import Opened, open_volume, parsing
from gffs.volumes.interface import Entry, FileSystem


class _Watched:
    """A region as storage. It notes the damaged bytes that are read."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.touched: list[Interval] = []

    def salvage(self, offset: int, length: int, /) -> Salvaged:
        self.touched += self.region.damage.within(offset, offset + length)
        lost = self.region.quarantined.within(offset, offset + length)
        return self.region.read(offset, length), [(a - offset, b - offset) for a, b in lost]


def examine_with_readers(region: Region, begin: Callable[[str, str], None]) -> None:
    """`begin` hears of each file system: the name of its volume within the region, and its kind."""
    storage, known, free = _Watched(region), Intervals(), Intervals()
    for opened in open_volume("", Device(storage, [(0, 0, region.size)], region.size)):
        device, within = opened.device, opened.name.removeprefix("-")
        if device and not (own := _inside(device, region.damage)):
            continue
        begin(within, opened.kind)
        if opened.problem:
            region.messages.incomplete(
                "{}", printable(f"{within}: " * bool(within) + str(opened.problem))
            )
        if device and opened.system:
            known |= Intervals.of(_walk(storage, opened.system, device))
        if device:
            unused, structures = _spare(opened, own)
            free |= _outside(device, unused)
            storage.touched += _outside(device, structures) & region.damage
    metadata = Intervals.of(storage.touched) - known
    region.messages.claim(AreaKind.METADATA, metadata)
    rest = region.damage - known - metadata
    region.messages.claim(AreaKind.UNALLOCATED, rest & free)
    claim_unknown(region, rest - free)


def _spare(opened: Opened, damage: Intervals) -> tuple[Intervals, Intervals]:
    """The free space and the structures that no file leads to."""
    with suppress(Unreadable), parsing():
        if system := opened.system:
            return system.free(damage) | damage.cut(system.size, 1 << 62), system.structures()
        if opened.holder:
            return opened.holder.free(damage), Intervals()
    return Intervals(), Intervals()


def _inside(device: Device, places: Intervals) -> Intervals:
    parts = (
        (a - at + o, b - at + o)
        for o, at, n in device.extents
        for a, b in places.within(at, at + n)
    )
    return Intervals.of(parts)


def _outside(device: Device, places: Intervals) -> Intervals:
    extents = device.beneath((a, a, b - a) for a, b in places.cut(0, device.size))
    return Intervals.of((at, at + length) for _, at, length in extents)


def _walk(storage: _Watched, system: FileSystem, device: Device) -> Iterator[Interval]:
    """Reports the files that are touched, and yields the bytes that they account for."""
    region, waiting, seen = storage.region, [("", system.root)], set[int]()
    while waiting:
        region.messages.advance()
        (path, entry), read = waiting.pop(), len(storage.touched)
        streams: list[Stream] = []
        try:
            with parsing():
                folder = _describe(system, device, entry, streams)
                if folder is not None and folder not in seen:
                    seen.add(folder)
                    for child in system.entries(folder):
                        waiting.append((f"{path}/{child.name}", child))
        except Unreadable as error:
            region.messages.incomplete(
                "{}", printable(f"{path or '/'} cannot be read whole: {error}")
            )
        if touched := storage.touched[read:]:
            streams.append(Stream.describing(touched))
        places = (extent[1:] for stream in streams for extent in stream.extents)
        if any(region.damage.touches(at, at + length) for at, length in places):
            yield from report_file(
                region, Candidate(path or "/", entry.inode, None, False, None), streams
            )


def _describe(
    system: FileSystem, device: Device, entry: Entry, streams: list[Stream]
) -> int | None:
    node = system.node(entry.key)
    for name, stream in [(None, node.content), *node.streams.items()]:
        role = (
            Role.SYSTEM
            if (node.folder is not None and not name) or entry.internal
            else Role.CONTENT
        )
        streams.append(Stream(role, [], stream.size, name))
        extents = device.beneath(stream.extents())
        if stream.decode:  # any byte of it may spoil any other
            streams[-1].unit = 2 * max(stream.size, sum(length for _, _, length in extents), 1)
        streams[-1].extents = extents
    return node.folder
