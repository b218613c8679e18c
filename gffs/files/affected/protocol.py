"""What the parser's process is asked to do, and the messages in which it answers.

The request is one JSON object on its standard input, which keeps the credentials in a URL out of
the process list. Each line of its standard output is a JSON array that starts with a `Message`.
"""

import json
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Self

from gffs.intervals import Interval
from gffs.proof.report import Report
from gffs.volumes.listing import Volume

HANG_SECONDS = 120.0
"""Seconds without a sign of life after which the parser counts as hung."""


INNER_VOLUMES = 1024
"""The numbers in the messages leave room for this many volumes within each."""


class Message(StrEnum):
    """The kinds of line that the parser writes."""

    ALIVE = "alive"
    VOLUME = "volume"
    """Its number and the fields of a `Volume`. What follows is about it, until the next one."""
    FILE = "file"
    """The fields of an `AffectedFile` after `volume`, and [kind, start, stop] for what it owns."""
    CLAIM = "claim"
    """A kind, and the starts and the stops of the bytes of the disk that are of that kind."""
    INCOMPLETE = "incomplete"
    """A reason why the list is incomplete."""
    DONE = "done"


class AreaKind(StrEnum):
    """The values of `Area.kind`. A sector that holds several gets the one that stands last."""

    UNPARTITIONED = "unpartitioned"
    UNALLOCATED = "unallocated"
    SLACK = "slack"
    UNKNOWN = "unknown"
    METADATA = "metadata"
    TABLE = "partition table"
    CONTENT = "content"


@dataclass(frozen=True)
class Request:
    """The image to examine, and the damage that a report found in it."""

    image: str
    matrix: str | None
    seal: str
    size: int
    sector_size: int
    quarantined: list[Interval]
    """In bytes, like `healed`."""
    healed: list[Interval]
    unacquired: list[Interval] = field(default_factory=list)
    inside: bool = False
    first_volume: int = 0
    """The volumes before this one have been dealt with by an earlier process."""

    @classmethod
    def of(cls, report: Report, image: str, matrix: str | None, inside: bool = False) -> Self:
        quarantined, healed, unacquired = (
            list(runs.intervals.scaled(report.sector_size).cut(0, report.size))
            for runs in (report.quarantined, report.healed, report.unacquired)
        )
        sizes = report.size, report.sector_size
        return cls(image, matrix, report.seal, *sizes, quarantined, healed, unacquired, inside)

    def encode(self) -> bytes:
        return json.dumps(vars(self)).encode()


def title(volume: Volume | None) -> str:
    """How a reason starts."""
    if volume is None:
        return "The disk"
    if volume.partition is None and volume.offset:
        return f"The volume at byte {volume.offset:,}"
    return "The volume" if volume.partition is None else f"Partition {volume.partition}"
