"""Tells whether a new file would be taken for one more segment of an image."""

import os
from collections.abc import Sequence
from contextlib import suppress

from gffs.errors import InputError
from gffs.sources.detect.images import head_of
from gffs.sources.ewf.names import segment_names
from gffs.sources.ewf.sections import SIGNATURES
from gffs.sources.locations import open_file
from gffs.sources.naming.counters import EXTENSIONS
from gffs.sources.naming.folders import Folder
from gffs.sources.naming.series import series_of
from gffs.sources.split.names import find_segments, would_be_segment
from gffs.sources.urls import local_path

_OWN_FILES = b"GFFS"


def _same_folder(one: Folder, other: Folder) -> bool:
    paths = [local_path(each.prefix) for each in (one, other)]
    if paths[0] is None or paths[1] is None:
        return one.prefix == other.prefix
    with suppress(OSError):
        return os.path.samefile(paths[0] or ".", paths[1] or ".")
    return False


def set_joined(target: str, inputs: Sequence[str]) -> str | None:
    """The input whose set `target` would be taken for a segment of, if there is one."""
    folder, name = Folder.of(target)
    extension = name.rpartition(".")[2].lower()
    if extension in {*EXTENSIONS, "gffs"} and not any(map(str.isdigit, name)):
        return None
    by_folder: dict[Folder, list[str]] = {}
    for place, each in map(Folder.of, inputs):
        if each[:1].lower() == name[:1].lower():
            by_folder.setdefault(place, []).append(each)
    for place, names in by_folder.items():
        if _same_folder(place, folder):
            firsts = {each[:-3].rstrip("0123456789"): each for each in reversed(names)}
            for first in firsts.values():
                if _joins(place, first, names, name):
                    return place.location(first)
    return None


def _joins(folder: Folder, first: str, names: list[str], new: str) -> bool:
    location, wanted = folder.location(first), folder.location(new)
    by_name = False
    for series in series_of(first, [*names, new]):
        held = series.names.values()
        by_name |= series.is_splitter_output and new in held and len(held) > 2
    if first[:-3].lower() == new[:-3].lower() or first.split(".")[0] == new.split(".")[0]:
        found = find_segments(location)
        by_name |= found is not None and would_be_segment(wanted, *found)
        is_segment_name = any(each.lower() == wanted.lower() for each in segment_names(location))
    else:
        is_segment_name = False
    if not (by_name or is_segment_name):
        return False
    with suppress(InputError), open_file(location) as file:
        head = head_of(file)
        return not head.startswith(_OWN_FILES) and (by_name or head in SIGNATURES)
    return False
