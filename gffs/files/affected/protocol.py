"""The damage as the worker is told of it, and the rows in which it answers."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Self

import numpy as np

from gffs.files.listing import Volume
from gffs.files.worker.protocol import lost_word
from gffs.intervals import Intervals
from gffs.volumes.device import Device


class Message(StrEnum):
    """What a row starts with."""

    VOLUME = "volume"
    """The number of its top-level volume, whether it is a shadow copy, and the fields of a
    `Volume`. The rows after it are about that volume."""
    FILE = "file"
    """The fields of an `AffectedFile` after `volume`, and [kind, start, stop] for what it owns."""
    CLAIM = "claim"
    """A kind, and the starts and the stops of the bytes of the disk that are of that kind."""
    INCOMPLETE = "incomplete"
    """A reason why the list is incomplete."""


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
class Damage:
    """What a report found, in bytes of the disk or of one volume."""

    quarantined: Intervals
    healed: Intervals
    unacquired: Intervals
    has_withheld: bool = False
    """It is a disclosure, whose other sectors a parser cannot have either."""

    @cached_property
    def lost(self) -> Intervals:
        """To a parser, an imager's filler is as lost as damage."""
        return self.quarantined | self.unacquired

    @cached_property
    def touched(self) -> Intervals:
        return self.lost | self.healed

    @property
    def lost_word(self) -> str:
        return lost_word(bool(self.quarantined), bool(self.unacquired), self.has_withheld)

    def within(self, device: Device) -> "Damage":
        quarantined, healed, unacquired = map(
            device.depending_on, (self.quarantined, self.healed, self.unacquired)
        )
        return Damage(quarantined, healed, unacquired, self.has_withheld)

    def encode(self) -> bytes:
        kinds = self.quarantined, self.healed, self.unacquired
        bounds = [np.column_stack((each.starts, each.stops)).ravel() for each in kinds]
        return (
            np.concatenate([np.array([*map(len, bounds), self.has_withheld]), *bounds])
            .astype("<i8")
            .tobytes()
        )

    @classmethod
    def decode(cls, data: bytes) -> Self:
        numbers = np.frombuffer(data, "<i8")
        kinds = np.split(numbers[4:], np.cumsum(numbers[:2]))
        quarantined, healed, unacquired = (Intervals(each[0::2], each[1::2]) for each in kinds)
        return cls(quarantined, healed, unacquired, bool(numbers[3]))


def title(volume: Volume | None) -> str:
    """How a reason starts."""
    if volume is None:
        return "The disk"
    if volume.partition is None and volume.offset:
        return f"The volume at byte {volume.offset:,}"
    return "The volume" if volume.partition is None else f"Partition {volume.partition}"
