"""What a matrix states outside its seal. Reports repeat it, but no verdict rests on it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gffs.text import counted

_BETWEEN_DIGESTS = re.compile(r"; (?=\w+ [0-9a-fA-F]+ matches )")
_DIGEST = re.compile(r"(\w+) ([0-9a-fA-F]+) matches (.+)", re.DOTALL)


def unvouched(authenticated_by: Iterable[str]) -> list[str]:
    """The report's keys that anybody could have altered or emptied without changing the seal."""
    return [] if "signature" in authenticated_by else ["notes", "unacquired"]


@dataclass(frozen=True)
class AcquisitionDigest:
    """A hash from an imager's log or container, which the image had when it was sealed."""

    name: str
    value: str
    origin: str
    matches_now: bool | None = None
    """None unless that hash of the image was computed again."""


def acquisition_digests(note: str, computed: Mapping[str, str]) -> list[AcquisitionDigest]:
    """Reads the note `acquisition`. A note in any other form gives none."""
    found = []
    for part in _BETWEEN_DIGESTS.split(note):
        if not (match := _DIGEST.fullmatch(part)):
            return []
        name, value, origin = match.groups()
        matches_now = computed[name] == value.lower() if name in computed else None
        found.append(AcquisitionDigest(name, value, origin, matches_now))
    return found


def disclosure_statement(disclosed: int, sectors: int) -> str:
    """What every report on a disclosure says first."""
    total = counted(sectors, "sector")
    if disclosed == sectors:
        return f"This is a disclosure of the whole sealed image ({total}), with no part withheld."
    percent = 100 * disclosed / sectors
    share = f"{percent:.2f}"
    if 0 < percent < 0.01:
        share = "under 0.01"
    elif percent > 99.99:
        share = "over 99.99"
    return (
        f"This is only a part of the sealed image: {disclosed:,} of its {total} "
        f"({share}%). The seal cannot say whether the choice of this part was fair."
    )
