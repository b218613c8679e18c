"""Accounts for every damaged byte of one file system.

The list of files is complete if no quarantined byte lies in a structure that leads to files, and
every damaged byte is either owned by something or marked as free. Each breach is reported.
"""

from collections import Counter
from collections.abc import Iterable

from gffs.intervals import Interval, Intervals, merged
from gffs.text import printable, size_text
from gffs.volumes.affected.protocol import AreaKind, Message
from gffs.volumes.affected.region import Region
from gffs.volumes.affected.sleuthkit.base import FileSystem, Role, Stream
from gffs.volumes.affected.sleuthkit.walk import Candidate, Walk

_HIDES = {
    Role.DIRECTORY: "the directory {} has quarantined sectors, so names in it may be lost",
    Role.MAP: "the record of where {} lies has quarantined sectors",
    Role.VITAL: "its system file {} has quarantined sectors",
}


def find_owners(system: FileSystem) -> None:
    region, messages = system.region, system.region.messages
    known = Intervals()
    for structure in system.structures:
        messages.claim(AreaKind.METADATA, structure.places & region.damage)
        known |= structure.places
        if structure.vital and structure.places & region.quarantined:
            messages.incomplete("there are quarantined sectors in its {}", structure.name)
    free = system.free() & region.damage
    owned: list[Interval] = []
    for found in Walk(system, bool(free)).files():
        owned += report_file(region, found, system.streams(found.inode, found.entry, found.parent))
    rest = region.damage - known - Intervals.of(owned)
    messages.claim(AreaKind.UNALLOCATED, (rest & free) | rest.cut(system.size, region.size))
    claim_unknown(region, (rest - free).cut(0, system.size))


def claim_unknown(region: Region, unknown: Intervals) -> None:
    if unknown:
        region.messages.claim(AreaKind.UNKNOWN, unknown)
        problem = "no file was found for {} of damage in space that may be in use"
        region.messages.incomplete(problem, size_text(unknown.total))


class _StreamDamage:
    """What the damage does to one stream."""

    def __init__(self) -> None:
        self.size = 0
        self.damaged: list[Interval] = []
        self.healed: list[Interval] = []
        self.unacquired: list[Interval] = []
        self.metadata = False
        self.slack = False
        self.claims: list[tuple[AreaKind, int, int]] = []

    def describing(self, region: Region, start: int, stop: int) -> None:
        for interval in region.damage.within(start, stop):
            self.metadata = True
            self.claims.append((AreaKind.METADATA, *interval))

    def holding(self, region: Region, stream: Stream) -> None:
        self.size = size = stream.size
        kind = AreaKind.CONTENT if stream.role is Role.CONTENT else AreaKind.METADATA
        packed = _packed_units(stream)
        kinds = region.damaged, region.healed, region.unacquired
        for damage, ranges in zip(kinds, (self.damaged, self.healed, self.unacquired), strict=True):
            for offset, start, length in stream.extents:
                for first, stop in damage.within(start, start + length):
                    low, high = first - start + offset, stop - start + offset
                    end = size
                    if packed:
                        # One lost byte spoils all that is unpacked from its unit.
                        unit = stream.unit
                        end = -(-size // unit) * unit if size // unit in packed else size
                        low -= low % unit if low // unit in packed else 0
                        high += -high % unit if (high - 1) // unit in packed else 0
                    if low < size:
                        ranges.append((low, min(high, size)))
                    border = max(first, min(stop, start + end - offset))
                    if first < border:
                        self.claims.append((kind, first, border))
                    if border < stop:
                        self.slack = True
                        self.claims.append((AreaKind.SLACK, border, stop))
        if stream.lost and size:
            (self.damaged if region.damaged else self.unacquired).append((0, size))


def _packed_units(stream: Stream) -> set[int]:
    """The compression units that take less room than they stand for."""
    unit = stream.unit
    if not unit:
        return set()
    stored: Counter[int] = Counter()
    for offset, _, length in stream.extents:
        end = offset + length
        for number in {offset // unit, (end - 1) // unit}:
            stored[number] += min(end, (number + 1) * unit) - max(offset, number * unit)
    return {number for number, length in stored.items() if length < unit}


def report_file(region: Region, found: Candidate, streams: Iterable[Stream]) -> list[Interval]:
    """Reports the touched streams of a file, and returns the bytes that it accounts for."""
    messages, main = region.messages, _StreamDamage()
    touches: dict[str | None, _StreamDamage] = {None: main}
    main.metadata = found.broken
    for stream in streams:
        if stream.role in (Role.MAP, Role.RECORD):
            for _, start, length in stream.extents:
                main.describing(region, start, start + length)
        else:
            touch = touches.setdefault(stream.name, _StreamDamage()) if stream.name else main
            touch.holding(region, stream)
        if stream.role in _HIDES and _is_quarantined(region, stream, found.deleted):
            messages.incomplete(
                _HIDES[stream.role], printable(found.path or f"inode {found.inode}")
            )

    owned: list[Interval] = []
    for name, touch in touches.items():
        if not (touch.claims or touch.damaged or touch.unacquired or main.metadata):
            continue
        claims = touch.claims
        if found.deleted:  # its space belongs to another file by now, or to none
            claims = [(AreaKind.UNALLOCATED, start, stop) for _, start, stop in claims]
        else:
            owned += [claim[1:] for claim in claims]
        if found.path is None:
            messages.claim(AreaKind.METADATA, Intervals.of(claim[1:] for claim in claims))
            continue
        ranges = merged(touch.damaged), merged(touch.healed)
        identity = found.path, found.inode, name, found.deleted, touch.size
        messages.send(
            Message.FILE,
            [*identity, *ranges, main.metadata, touch.slack, merged(touch.unacquired)],
            [(kind, start + region.offset, stop + region.offset) for kind, start, stop in claims],
        )
    return owned


def _is_quarantined(region: Region, stream: Stream, deleted: bool) -> bool:
    if deleted and stream.role is not Role.DIRECTORY:
        return False
    for offset, start, length in stream.extents:
        used = length if stream.role is Role.MAP else min(length, stream.size - offset)
        if region.quarantined.touches(start, start + used):
            return True
    return False
