"""The files and areas that a finding touches."""

from collections.abc import Sequence

from gffs.files.listing import AffectedFile, Area, ByteRange, Listing, Volume
from gffs.proof.report import Report
from gffs.text import counted, printable

_KINDS = {
    "content": "file content",
    "metadata": "file system metadata",
    "slack": "file slack",
    "unallocated": "unallocated space",
    "unpartitioned": "unpartitioned space",
    "unknown": "not identified",
}
_MOST_NAMED = 3


def file_name(file: AffectedFile) -> str:
    return printable(f"{file.path}:{file.stream}" if file.stream else file.path)


def volume_name(volume: Volume) -> str:
    partition = "" if volume.partition is None else f"partition {volume.partition}"
    return printable(", ".join(filter(None, (partition, volume.name, volume.filesystem))))


def harm(file: AffectedFile) -> str:
    """Which parts of a file are touched."""
    parts = [
        f"{counted(total, 'byte')} {what} ({_ranges(ranges)})"
        for what, total, ranges in (
            ("damaged", file.damaged_bytes, file.damaged),
            ("healed", file.healed_bytes, file.healed),
            ("of filler", file.unacquired_bytes, file.unacquired),
        )
        if ranges
    ]
    touched = {"metadata": file.metadata, "slack": file.slack}
    if others := " and ".join(name for name in touched if touched[name]):
        parts.append(others if parts else f"{others} only")
    return "; ".join(parts)


def _ranges(ranges: Sequence[ByteRange]) -> str:
    spans = [f"{each.offset}-{each.offset + each.length - 1}" for each in ranges[:_MOST_NAMED]]
    return _some(spans, len(ranges), ", ")


def contents(areas: Sequence[Area], listing: Listing) -> str:
    """What lies in the areas of one run."""
    things: dict[str, None] = {}
    for area in areas:
        for file in (listing.files[number] for number in area.files):
            prefix = "" if area.kind == "content" else f"{area.kind} of "
            things[prefix + file_name(file) + (" (deleted)" if file.deleted else "")] = None
        if not area.files:
            volume = volume_name(area.volume) if area.volume else ""
            things[_KINDS.get(area.kind, area.kind) + (f" ({volume})" if volume else "")] = None
    return _some(list(things)[:_MOST_NAMED], len(things), "; ")


def _some(named: list[str], total: int, separator: str) -> str:
    more = total - len(named)
    return separator.join(named) + (f" and {more:,} more" if more else "")


def no_files(report: Report, listing: Listing) -> str:
    if listing.incomplete:
        return "No affected file was found, but the list is incomplete."
    if report.unchecked:
        return "No affected file has been found so far, but the check is partial."
    return "No disclosed file is affected." if report.withheld else "No file is affected."
