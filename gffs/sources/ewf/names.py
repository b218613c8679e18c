"""Finds the segments of a container by their names."""

import re
from collections.abc import Callable, Iterator
from itertools import product
from string import ascii_uppercase

from gffs.sources.locations import exists, split_query
from gffs.sources.naming.folders import Folder

_PROBES_PAST_A_GAP = 256


def segment_names(location: str) -> Iterator[str]:
    """.E01 to .E99, then .EAA to .ZZZ; likewise for .Ex01 and .s01."""
    path, query = split_query(location)
    match = re.fullmatch(r"(.*\.)([e-z])(x?)(\d\d|[a-z]{2})", path, re.DOTALL | re.IGNORECASE)
    if not match:
        return
    stem, letter, x, number = match.groups()
    cased = str.lower if letter.islower() else str.upper
    if x:
        leads = [letter + chr(ord(x) + step) for step in range(3)]
    else:
        first = letter.upper() if number.isdigit() else "E"
        leads = [cased(lead) for lead in ascii_uppercase[ascii_uppercase.index(first) :]]
    yield from (f"{stem}{leads[0]}{n:02d}{query}" for n in range(1, 100))
    for lead, a, b in product(leads, ascii_uppercase, ascii_uppercase):
        yield f"{stem}{lead}{cased(a + b)}{query}"


def is_segment_name(location: str) -> bool:
    """Whether the extension is that of an EWF segment: .E01, .Ex01, .s01 and so on."""
    return re.search(r"\.(ex?|s)\d\d$", split_query(location)[0], re.IGNORECASE) is not None


def present_segments(location: str, is_last: Callable[[str], bool]) -> dict[int, str]:
    """By number, from 1 on, up to the one that `is_last`, with any gaps.

    Files past that one are left over from another container of the same name.
    """
    folder, _ = Folder.of(location)
    listing = folder.listing()
    listed = {name.lower(): name for name in sorted(listing or (), reverse=True)}
    exact, present = set(listing or ()), dict[int, str]()
    for number, name in enumerate(segment_names(location), 1):
        last, short = next(reversed(present), 0), Folder.of(name)[1]
        if listing is None and number - last > _PROBES_PAST_A_GAP:
            break
        if listing is None:
            found = name if exists(name) else None
        else:
            spelled = short if short in exact else listed.get(short.lower())
            found = folder.location(spelled) if spelled else None
        # Far from the others, a name such as .log or .txt is some other file.
        if found and (number < 100 or number - last <= _PROBES_PAST_A_GAP // 4 or is_last(found)):
            present[number] = found
            if is_last(found):
                break
    return present
