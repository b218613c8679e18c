"""Finds the other segments of a split raw image from the name of one."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from string import ascii_lowercase, ascii_uppercase

from gffs.sources.locations import exists, split_query
from gffs.sources.naming.counters import EXTENSIONS, HEX, Scheme, counters
from gffs.sources.source import MAX_SEGMENTS
from gffs.sources.urls import local_path

_MAX_GAP = 64  # a letter suffix this far past the last segment belongs to some other file
_PROBES_PAST_A_GAP = 8


def find_segments(location: str) -> tuple[Scheme, dict[int, str]] | None:
    """The set that `location` is a segment of, by number; None for an ordinary file."""
    path, query = split_query(location)
    suffixes = [each for each in counters(path, max_letters=8) if _is_segment_suffix(each[0])]
    if not suffixes:
        return None
    seen, suffix = suffixes[0]
    ordinary = suffix.lower() in EXTENSIONS
    if ordinary and local_path(location) is None:
        return None  # every look would cost a request
    if (scheme := next(_schemes(replace(seen, ending=query), suffix), None)) is None:
        return None
    found, number = _present(scheme), scheme.number(suffix)
    if not found or number is None:
        return None
    # The name of a lost segment stands for its set. An unrelated file stands for itself.
    lost = not (ordinary or number > max(found) + _MAX_GAP or number in found or exists(location))
    return (scheme, found) if number in found or lost else None


def would_be_segment(location: str, scheme: Scheme, present: Iterable[int]) -> bool:
    """Whether a file there would count as a segment beside the `present` ones."""
    path = split_query(location)[0]
    number = scheme.number(path[len(scheme.stem) :]) if path.startswith(scheme.stem) else None
    return number is not None and number in _without_strays(scheme, sorted({*present, number}))


def _is_segment_suffix(seen: Scheme) -> bool:
    """Whether a counter means a split image by itself, as in disk.001, disk_aa and xaa."""
    if seen.ending or seen.symbols == HEX:
        return False
    if seen.stem.endswith("."):
        return seen.symbols != ascii_uppercase or seen.width <= 6
    is_prefix = re.fullmatch(r".*[_-]|(.*/)?x", seen.stem, re.DOTALL) is not None
    return is_prefix and seen.symbols == ascii_lowercase and seen.width > 1


def _schemes(seen: Scheme, suffix: str) -> Iterator[Scheme]:
    """The schemes that have this suffix and of which a start exists, the likeliest first."""
    if len(suffix) > 1 and suffix[0] == "0":
        yield _widened_if_found(seen)
        return
    # .1000 may follow .999, and .zaaa may follow .yz, so the set may be of a narrower width.
    for width in range(len(suffix), 0, -1):
        scheme = replace(seen, width=width)
        forms = scheme, replace(scheme, widens=width == 2)
        if any(form.number(suffix) is not None for form in forms) and _has_any(scheme, 0):
            yield _widened_if_found(scheme)


def _has_any(scheme: Scheme, first: int) -> bool:
    """Whether one of a few segments from `first` on exists; the very first may be lost."""
    return any(exists(scheme.name(first + step)) for step in range(scheme.latest_start + 2))


def _widened_if_found(scheme: Scheme) -> Scheme:
    if scheme.width != 2 or scheme.symbols == ascii_uppercase:
        return scheme
    wide, turn = replace(scheme, widens=True), scheme.capacity(scheme.width)
    return wide if not _has_any(scheme, turn) and _has_any(wide, turn) else scheme


def _present(scheme: Scheme) -> dict[int, str]:
    """From the folder's listing, or else by asking for each name, a little past each gap."""
    if (stem := local_path(scheme.stem)) is not None:
        folder, start = os.path.split(stem)
        with suppress(OSError):
            names = [name for name in os.listdir(folder or ".") if name.startswith(start)]
            numbers = {scheme.number(name[len(start) :]) for name in names}
            return _without_strays(scheme, sorted(n for n in numbers if n is not None))
    bounded = scheme.letters and not scheme.widens
    found: list[int] = []
    for number in range(min(26**scheme.width, MAX_SEGMENTS) if bounded else MAX_SEGMENTS):
        if number - next(reversed(found), 0) > _PROBES_PAST_A_GAP:
            break
        if exists(scheme.name(number)):
            found.append(number)
    return _without_strays(scheme, found)


def _without_strays(scheme: Scheme, numbers: list[int]) -> dict[int, str]:
    kept: dict[int, str] = {}
    for number in numbers:
        gap, name = number - next(reversed(kept), -1) - 1, scheme.name(number)
        suffix = split_query(name)[0][len(scheme.stem) :]
        far = gap >= (_MAX_GAP if scheme.letters else MAX_SEGMENTS)
        if not (far or (gap and suffix.lower() in EXTENSIONS)):
            kept[number] = name
    return kept
