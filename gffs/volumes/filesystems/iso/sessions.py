"""Where the sessions of a disc lie. An image has no table of contents, so they are searched for.

The addresses in every session count from the start of the disc. That tells a session from an ISO
file that is stored on the same medium, whose addresses count from its own start.
"""

from collections.abc import Iterator
from typing import NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.filesystems.iso.descriptors import (
    CD001,
    DESCRIPTOR,
    PRIMARY,
    SECTOR,
    SUPPLEMENTARY,
    SYSTEM_AREA,
    VolumeDescriptor,
)
from gffs.volumes.filesystems.iso.records import RECORD, is_own_record

_EMULATED = 32 * SECTOR + SYSTEM_AREA
"""On a file or a rewritable disc xorriso starts there, and copies the last descriptors to 16."""
_WIDEST_GAP_ON_A_CD = 32 << 20  # a lead-out, a lead-in and a pregap take 11,400 sectors
_WIDEST_GAP = 128 << 20  # the first border zone of a DVD-R takes up to 96 MB
_MOST_HEAD = 64 * SECTOR  # from the descriptors of a session to its path table or its root
_FURTHEST_ROOT = 8 << 20
_SEARCHED_AT_ONCE = 1 << 20


class Session(NamedTuple):
    start: int
    """The position of its first descriptor."""
    shift: int = 0
    """How many bytes of the disc before it the image lacks."""

    @property
    def floor(self) -> int:
        """What its addresses lead to before this position is not what they mean."""
        return self.start - SYSTEM_AREA if self.shift else 0


def session_at(device: Device, start: int) -> Session:
    """If its root is not at its address, the image may lack earlier sessions or their gaps."""
    descriptor = DESCRIPTOR.peek(device, start)
    root = _root(descriptor)
    if _has_root(device, descriptor, 0) or device.is_lost(root, root + RECORD.size + 1):
        return Session(start)
    table = descriptor.TypeLPathTable * descriptor.LogicalBlockSize
    for at in range(start + SECTOR, min(root, start + _FURTHEST_ROOT, device.size), SECTOR):
        shift = root - at
        first_directory = device.peek(table - shift + 2, 4)
        if first_directory == descriptor.RootDirectoryRecord[2:6] and _has_root(
            device, descriptor, shift
        ):
            return Session(start, shift)
    return Session(start)


def other_sessions(device: Device) -> Iterator[tuple[int, Session]]:
    """The number and the place of each but the one at sector 16. It reads only near their ends."""
    first = DESCRIPTOR.peek(device, SYSTEM_AREA)
    gap = _WIDEST_GAP_ON_A_CD if _has_partition_table(device) else _WIDEST_GAP
    number, start = _earliest(device, first, gap)
    while start is not None:
        session, descriptor = session_at(device, start), DESCRIPTOR.peek(device, start)
        if _root(descriptor) != _root(first):
            yield number, session
        # Writers differ on whether the size counts from the start of the disc or of the session.
        size = descriptor.VolumeSpaceSize * descriptor.LogicalBlockSize
        ends = [end for end in (size - session.shift, start - SYSTEM_AREA + size) if end > start]
        near = Intervals.of((end, end + gap) for end in ends or [start])
        after = near.cut(start + 2 * SECTOR, device.size)
        start = next((at for at in _search(device, after) if at > start + SECTOR), None)
        number += 1


def _earliest(device: Device, first: VolumeDescriptor, gap: int) -> tuple[int, int | None]:
    """The number and the start of the first session that still has its descriptors."""
    if start := next(_search(device, Intervals([_EMULATED], [_EMULATED + 2 * SECTOR])), None):
        return 1, start
    # On a rewritable disc growisofs puts the last descriptors in place of the first session's.
    last = min(_root(first), first.TypeLPathTable * first.LogicalBlockSize)
    lowest = 2 * SYSTEM_AREA
    if any(_search(device, Intervals([last - _MOST_HEAD], [last]).cut(lowest, device.size))):
        return 2, next(_search(device, Intervals([lowest], [lowest + gap])), SYSTEM_AREA)
    return 1, SYSTEM_AREA


def missed_session(device: Device, unowned: Intervals, size: int) -> int | None:
    """One that `other_sessions` does not find. Behind a hybrid disc lies the rest of a disk."""
    known = {SYSTEM_AREA, *(session.start for _, session in other_sessions(device))}
    roots = {_root(DESCRIPTOR.peek(device, start)) for start in known}
    places = unowned.cut(0, size if _has_partition_table(device) else device.size)
    for start in _search(device, places):
        descriptor = DESCRIPTOR.peek(device, start)
        if descriptor.VolumeDescriptorType == PRIMARY and _root(descriptor) not in roots:
            return start
    return None


def _search(device: Device, places: Intervals) -> Iterator[int]:
    """Where descriptors begin. If the first is lost or blank, the one after it gives it away."""
    for start, stop in places.cut(0, device.size):
        for first in range(start + -start % SECTOR, stop, _SEARCHED_AT_ONCE):
            data = device.peek(first, min(_SEARCHED_AT_ONCE, stop - first))
            for at in range(first, first + len(data), SECTOR):
                if not data.startswith(CD001, at - first + 1):
                    continue
                before, descriptor = at - SECTOR, DESCRIPTOR.peek(device, at)
                has_tree = descriptor.VolumeDescriptorType in (PRIMARY, SUPPLEMENTARY)
                if has_tree and not _counts_from_disc(device, descriptor, at):
                    continue
                if descriptor.VolumeDescriptorType == PRIMARY:
                    yield at
                elif device.is_lost(before, before + DESCRIPTOR.size) or (
                    has_tree and device.peek(before + 1, len(CD001)) != CD001
                ):
                    yield before


def _counts_from_disc(device: Device, descriptor: VolumeDescriptor, at: int) -> bool:
    """A session writes its root after its descriptors, of which a few may precede this one."""
    if _root(descriptor) <= at:
        return False
    own_starts = (at - SYSTEM_AREA - number * SECTOR for number in range(4))
    return not any(_has_root(device, descriptor, -start) for start in own_starts if start > 0)


def _root(descriptor: VolumeDescriptor) -> int:
    header = RECORD.parse(descriptor.RootDirectoryRecord)
    block = header.LocationOfExtent + header.ExtendedAttributeRecordLength
    return block * descriptor.LogicalBlockSize


def _has_root(device: Device, descriptor: VolumeDescriptor, shift: int) -> bool:
    location = RECORD.parse(descriptor.RootDirectoryRecord).LocationOfExtent
    return is_own_record(device.peek(_root(descriptor) - shift, RECORD.size + 1), location)


def _has_partition_table(device: Device) -> bool:
    return device.peek(510, 2) == b"\x55\xaa"
