"""What the directories of FAT and exFAT share: slots of 32 bytes, and the form of a timestamp.
It follows fatgen103, "FAT Directory Structure", and the exFAT specification, sections 6 and 7.4."""

import calendar
from collections.abc import Iterable, Iterator

from gffs.volumes.device import Device, Extent
from gffs.volumes.errors import Unproven

SLOT = 32
SECTOR = 512
_END_OF_DIRECTORY = 0

Slots = Iterable[tuple[int, bytes | None]]
"""Directory entries, each with its position. None stands for an unproven sector."""


def read_slots(device: Device, extents: Iterable[Extent]) -> Iterator[tuple[int, bytes | None]]:
    """Up to the end mark. Raises at the end if a sector was unproven."""
    is_whole = True
    for _, start, length in extents:
        for at in range(start, start + length, SECTOR):
            data, lost = device.salvage(at, min(SECTOR, start + length - at))
            if lost:
                is_whole = False
                yield at, None
                continue
            for skip in range(0, len(data), SLOT):
                if data[skip] != _END_OF_DIRECTORY:
                    yield at + skip, data[skip : skip + SLOT]
                elif is_whole:
                    return
                else:
                    raise Unproven
    if not is_whole:
        raise Unproven


def dos_time(date: int, time: int = 0, hundredths: int = 0, minutes_east: int = 0) -> int | None:
    """In nanoseconds since 1970. One without a zone is taken as UTC."""
    month, day = date >> 5 & 15, date & 31
    if not (1 <= month <= 12 and day):
        return None
    fields = 1980 + (date >> 9), month, day, time >> 11, (time >> 5 & 63) - minutes_east
    return (calendar.timegm((*fields, (time & 31) * 2)) * 100 + hundredths) * 10**7
