"""The formats that gffs reads, and which of the headers in a volume is the one in force."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from gffs.intervals import Interval
from gffs.volumes.device import Device
from gffs.volumes.errors import HoldsNoFiles, Malformed, Unreadable, parsing
from gffs.volumes.extents import Salvaged
from gffs.volumes.filesystems.apple import apfs, hfs
from gffs.volumes.filesystems.ext import recovery as ext
from gffs.volumes.filesystems.fat import exfat, fat
from gffs.volumes.filesystems.iso import volume as iso
from gffs.volumes.filesystems.ntfs import volume as ntfs
from gffs.volumes.filesystems.xfs import volume as xfs
from gffs.volumes.interface import FileSystem, Format
from gffs.volumes.layers import lvm
from gffs.volumes.layers.bitlocker import volume as bitlocker
from gffs.volumes.layers.luks import volume as luks
from gffs.volumes.options import VolumeOptions
from gffs.volumes.probing import probing
from gffs.volumes.signatures import DISC_KINDS, foreign_kinds, starts_in_system_area, swap_kind

FORMATS = (
    *(lvm.FORMAT, ntfs.FORMAT, exfat.FORMAT, xfs.FORMAT, apfs.FORMAT),
    *(fat.FORMAT, ext.FORMAT, iso.FORMAT, hfs.FORMAT),
)
"""Where several are equally sound, the first is the one that a volume is read as."""

ENCRYPTED_FORMATS = luks.FORMAT, bitlocker.FORMAT
"""They outrank the header of any file system, which is then a decoy or an earlier one's."""

DISC_FORMATS = iso.FORMAT, hfs.FORMAT
"""A hybrid disc has both."""

SIZE_CHECKING_FORMATS = ntfs.FORMAT, xfs.FORMAT
"""Their readers have a caveat of their own for a file system that is larger than its device."""

HEADERS_END = max(each.header[1] for each in FORMATS)

Reading = tuple[Format, Device]
"""A format, and the device on which to open it: one on which a lost header has its copy."""


class State(IntEnum):
    """What a header leads to."""

    DEAD = 0
    EMPTY = 1
    ALIVE = 2
    """To files, or to something that may hide them."""


class Trial(NamedTuple):
    state: State
    system: FileSystem | None = None


def recognise(device: Device) -> list[Reading]:
    """The formats whose headers it has."""
    found = [(each, device) for each in FORMATS if each.matches(device, each.header[0])]
    if (iso.FORMAT, device) in found and starts_in_system_area(device.peek):
        found.remove((iso.FORMAT, device))
    if found and not device.is_lost(*found[0][0].header):
        return found
    for each in FORMATS:
        start, stop = each.header
        for copy in _copies(each, device) if device.is_lost(start, stop) else ():
            if not _has_foreign_header(device):  # or else the copy is an earlier file system's
                return [(each, device.with_spare(each.header, copy, stop - start))]
    return found


def encrypted_format(device: Device) -> Format | None:
    """Its reader is given the device as it is, and turns to the copies of its header by itself."""
    for each in ENCRYPTED_FORMATS:
        if each.matches(device, each.header[0]):
            return each
    if device.is_lost(0, 512) or not recognise(device):
        return next((each for each in ENCRYPTED_FORMATS if any(each.header_copies(device))), None)
    return None


def holds_something(device: Device) -> bool:
    return bool(recognise(device) or foreign_kinds(device.peek) or swap_kind(device.peek))


def _has_foreign_header(device: Device) -> bool:
    return bool(set(foreign_kinds(device.peek)) - DISC_KINDS or swap_kind(device.peek))


def _copies(format_: Format, device: Device) -> Iterator[int]:
    return (at for at in format_.header_copies(device) if at > 0 and format_.matches(device, at))


def is_hybrid_disc(readings: list[Reading]) -> bool:
    return all(format_ in DISC_FORMATS for format_, _ in readings)


def without_remains(readings: list[Reading]) -> list[Reading]:
    """Formatting may leave an earlier header. What leads nowhere is dropped, unless all do."""
    if len(readings) < 2 or is_hybrid_disc(readings):
        return readings
    states = [
        State.DEAD if each[0] is fat.FORMAT and _has_lost_its_fat(each[1]) else try_out(*each).state
        for each in readings
    ]
    first, *others = [n for n, state in enumerate(states) if state] or [0]
    return [readings[n] for n in (first, *(n for n in others if states[n] is State.ALIVE))]


def _has_lost_its_fat(device: Device) -> bool:
    """The first entry of a FAT is the media byte, filled up with ones."""
    boot = device.peek(0, 16)
    at = int.from_bytes(boot[11:13], "little") * int.from_bytes(boot[14:16], "little")
    media, ones = device.peek(at, 2)
    return not ((media >= 0xF0 and ones & 0x0F == 0x0F) or device.is_lost(at, at + 2))


def try_out(format_: Format, device: Device) -> Trial:
    """Opens it, and looks for one name in its top folder."""
    system = None
    try:
        with parsing(), probing():
            if format_.split:
                has_names = any(format_.split(device, VolumeOptions()).parts())
            else:
                assert format_.open
                system = format_.open(device, VolumeOptions())
                if (top := system.node(system.root.key).folder) is None:
                    return Trial(State.DEAD, system)
                has_names = any(not entry.internal for entry in system.entries(top))
    except HoldsNoFiles:
        has_names = False
    except Unreadable as error:
        return Trial(State.DEAD if isinstance(error, Malformed) else State.ALIVE, system)
    return Trial(State.ALIVE if has_names else State.EMPTY, system)


def by_spare_headers(device: Device, formats: tuple[Format, ...] = FORMATS) -> Iterator[Reading]:
    """For a header that was sealed wiped or invalid: the readings that its copies give."""
    for each in formats:
        for copy in _copies(each, device):
            reading = each, device.with_storage(_WithReplacedHeader(device, each.header, copy))
            if (trial := try_out(*reading)).system and trial.state:
                yield reading


class _WithReplacedHeader:
    """The storage of a device, with a copy in the place of its header. Only parsers see that."""

    def __init__(self, device: Device, header: Interval, copy: int) -> None:
        start, stop = header
        self._storage = device.storage
        self._places = device.slice(start, stop - start).extents
        self._copy = device.slice(copy, stop - start)

    def salvage(self, offset: int, length: int, /) -> Salvaged:
        data, lost = self._storage.salvage(offset, length)
        for position, at, count in self._places:
            if (start := max(at, offset)) < (stop := min(at + count, offset + length)):
                copied = self._copy.read(position + start - at, stop - start)
                data = data[: start - offset] + copied + data[stop - offset :]
        return data, lost
