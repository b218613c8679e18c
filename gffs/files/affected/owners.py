"""Accounts for every damaged byte of one file system.

The list of files is complete if no quarantined byte lies in a structure that leads to files, and
every damaged byte is either owned by something or marked as free. Each breach is reported.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from gffs.files.affected.message_writer import Claim, MessageWriter
from gffs.files.affected.protocol import AreaKind, Damage
from gffs.files.affected.walk import Candidate, Walk
from gffs.intervals import END, Interval, Intervals, merged
from gffs.text import size_text
from gffs.volumes.errors import Unreadable, parsing
from gffs.volumes.footprints import Allocation, MappedFileSystem, Role

_HIDES_FILES = {
    Role.DIRECTORY: "the directory {subject} has {lost} sectors, so names in it may be lost",
    Role.MAP: "the record of where {subject} lies has {lost} sectors",
    Role.VITAL: "its system file {subject} has {lost} sectors",
}


def find_owners(system: MappedFileSystem, messages: MessageWriter) -> tuple[Intervals, Intervals]:
    """Returns the damage that has no owner, and the part of the damage that is in free space."""
    damage, known, free = messages.damage, Intervals(), Intervals()
    for structure in system.structures():
        messages.claim(AreaKind.METADATA, structure.places & damage.touched)
        known |= structure.places
        if structure.is_vital and structure.places & damage.lost:
            messages.incomplete("there are {lost} sectors in its {subject}", structure.name)
    with suppress(Unreadable), parsing():
        free = system.free(damage.touched)
    walk, owned = Walk(system, messages), list[Interval]()
    for found in walk.files(search_free_space=bool(free)):
        owned += _report_file(messages, found)
    if messages.is_complete:  # or else a lost structure has already been named as the cause
        for path in walk.unproven_folders:
            messages.incomplete(_HIDES_FILES[Role.DIRECTORY], path)
    return damage.touched - known - Intervals.of(owned), free | damage.touched.cut(system.size, END)


def claim_rest(messages: MessageWriter, rest: Intervals, free: Intervals) -> None:
    messages.claim(AreaKind.UNALLOCATED, rest & free)
    if unknown := rest - free:
        messages.claim(AreaKind.UNKNOWN, unknown)
        template = "no file was found for {subject} of damage in space that may be in use"
        messages.incomplete(template, size_text(unknown.total))


@dataclass
class _StreamDamage:
    """What the damage does to one stream."""

    size: int = 0
    quarantined: list[Interval] = field(default_factory=list)
    healed: list[Interval] = field(default_factory=list)
    unacquired: list[Interval] = field(default_factory=list)
    metadata: bool = False
    slack: bool = False
    claims: list[Claim] = field(default_factory=list)

    def add_metadata(self, damage: Damage, allocation: Allocation) -> None:
        for _, start, length in allocation.extents:
            for interval in damage.touched.within(start, start + length):
                self.metadata = True
                self.claims.append((AreaKind.METADATA, *interval))

    def add_content(self, damage: Damage, allocation: Allocation) -> None:
        self.size = size = allocation.size
        kind = AreaKind.CONTENT if allocation.role is Role.CONTENT else AreaKind.METADATA
        compressed, unit = _compressed_units(allocation), allocation.unit
        end = -(-size // unit) * unit if compressed and size // unit in compressed else size
        for found, ranges in (
            (damage.quarantined, self.quarantined),
            (damage.healed, self.healed),
            (damage.unacquired, self.unacquired),
        ):
            for offset, start, length in allocation.extents:
                for first, stop in found.within(start, start + length):
                    low, high = first - start + offset, stop - start + offset
                    if compressed:  # one lost byte spoils all that is decompressed from its unit
                        low -= low % unit if low // unit in compressed else 0
                        high += -high % unit if (high - 1) // unit in compressed else 0
                    if low < size:
                        ranges.append((low, min(high, size)))
                    border = max(first, min(stop, start + end - offset))
                    if first < border:
                        self.claims.append((kind, first, border))
                    if border < stop:
                        self.slack = True
                        self.claims.append((AreaKind.SLACK, border, stop))
        if allocation.is_lost and size:
            (self.quarantined if damage.quarantined else self.unacquired).append((0, size))


def _compressed_units(allocation: Allocation) -> set[int]:
    """The compression units that take less room than they stand for."""
    unit = allocation.unit
    stored: Counter[int] = Counter()
    for offset, _, length in allocation.extents if unit else ():
        end = offset + length
        for number in {offset // unit, (end - 1) // unit}:
            stored[number] += min(end, (number + 1) * unit) - max(offset, number * unit)
    return {number for number, length in stored.items() if length < unit}


def _report_file(messages: MessageWriter, found: Candidate) -> list[Interval]:
    """Reports the touched streams of a file, and returns the bytes that it accounts for."""
    damage, footprint, main = messages.damage, found.footprint, _StreamDamage()
    inode = found.inode if footprint.inode is None else footprint.inode
    streams: dict[str | None, _StreamDamage] = {None: main}
    subject = found.path or f"inode {inode}"
    if footprint.problem and not found.is_deleted:
        messages.incomplete("{subject} cannot be read whole: {why}", subject, footprint.problem)
    for each in footprint.allocations:
        if each.role in (Role.MAP, Role.RECORD):
            main.add_metadata(damage, each)
        else:
            streams.setdefault(each.stream or None, _StreamDamage()).add_content(damage, each)
        if each.role in _HIDES_FILES and _is_lost(damage, each, found.is_deleted):
            messages.incomplete(_HIDES_FILES[each.role], subject)

    owned: list[Interval] = []
    for name, stream in streams.items():
        if not (stream.claims or stream.quarantined or stream.unacquired or main.metadata):
            continue
        claims = stream.claims
        if found.is_deleted:  # its space belongs to another file by now, or to none
            claims = [(AreaKind.UNALLOCATED, start, stop) for _, start, stop in claims]
        else:
            owned += [claim[1:] for claim in claims]
        if found.path is None:
            messages.claim(AreaKind.METADATA, Intervals.of(claim[1:] for claim in claims))
            continue
        identity = found.path, inode, name, found.is_deleted, stream.size
        ranges = merged(stream.quarantined), merged(stream.healed)
        flags = main.metadata, stream.slack
        messages.file([*identity, *ranges, *flags, merged(stream.unacquired)], claims)
    return owned


def _is_lost(damage: Damage, allocation: Allocation, is_deleted: bool) -> bool:
    if is_deleted and allocation.role is not Role.DIRECTORY:
        return False
    for offset, start, length in allocation.extents:
        used = length if allocation.role is Role.MAP else min(length, allocation.size - offset)
        if damage.lost.touches(start, start + used):
            return True
    return False
