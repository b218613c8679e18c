"""The timestamps of FAT and exFAT. It follows fatgen103, "Date and Time Formats", and the exFAT
specification, sections 7.4.8 to 7.4.10."""

from datetime import date
from typing import NamedTuple

from gffs.volumes.interface import Times

_OFFSET_VALID = 0x80
_EPOCH = date(1970, 1, 1).toordinal()


class Timestamp(NamedTuple):
    day: int = 0
    time: int = 0
    hundredths: int = 0
    utc_offset: int = 0
    """Only exFAT has one."""

    def nanoseconds(self) -> int | None:
        """Since 1970, or None if it is unset or invalid. One without a zone is taken as UTC."""
        day, time, hundredths, offset = self
        hour, minute, second = time >> 11, time >> 5 & 63, (time & 31) * 2
        if (days := days_since_1970(day)) is None or hour > 23 or minute > 59 or second > 59:
            return None
        if offset & _OFFSET_VALID:
            minute -= 15 * ((offset & 63) - (offset & 64))
        seconds = ((days * 24 + hour) * 60 + minute) * 60 + second
        return (seconds * 100 + (hundredths if hundredths < 200 else 0)) * 10**7


class Timestamps(NamedTuple):
    accessed: Timestamp = Timestamp()
    modified: Timestamp = Timestamp()
    created: Timestamp = Timestamp()

    def decoded(self) -> tuple[Times, list[bool], list[str]]:
        """The `times`, `local_times` and `notes` of a `Node`."""
        moments, is_local, notes = [], [], []
        for name, stamp in zip(self._fields, self, strict=True):
            moments.append(moment := stamp.nanoseconds())
            is_local.append(moment is not None and not stamp.utc_offset & _OFFSET_VALID)
            if moment is None and stamp.day:
                stored = f"date 0x{stamp.day:04X}, time 0x{stamp.time:04X}"
                notes.append(f"its {name} time is invalid ({stored})")
        is_local.insert(2, False)
        return (moments[0], moments[1], None, moments[2]), is_local, notes


def days_since_1970(day: int) -> int | None:
    try:
        return date(1980 + (day >> 9), day >> 5 & 15, day & 31).toordinal() - _EPOCH
    except ValueError:
        return None
