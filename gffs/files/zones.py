"""Times that a file system stores as local time, with no zone."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo

from gffs.errors import InputError

_OFFSET = re.compile(r"(?:UTC)?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?")


@cache
def zone_named(name: str) -> tzinfo:
    if found := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(offset if found[1] == "+" else -offset)
    try:
        return ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise InputError(
            f"--fat-zone: there is no zone {name!r}; give a name such as Europe/Berlin or UTC, "
            "or an offset such as +09:00"
        ) from None


def to_utc(local: int, zone: str) -> int:
    """Both are nanoseconds since 1970. Of an hour that came twice, this takes the first."""
    clock = datetime.fromtimestamp(local // 10**9, UTC).replace(tzinfo=None)
    offset = zone_named(zone).utcoffset(clock) or timedelta()
    return local - int(offset.total_seconds()) * 10**9
