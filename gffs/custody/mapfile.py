"""Reads which bytes GNU ddrescue did not rescue."""

import re
from dataclasses import dataclass

from gffs.errors import InputError
from gffs.intervals import Interval, Intervals
from gffs.text import decoded, printable

LARGEST = 256 << 20
_NUMBER = r"(0[xX][0-9a-fA-F]{1,16}|[0-9]{1,19})"
_STATUS = re.compile(rf"{_NUMBER}\s+[-?*/+FG](?:\s+\d+)?")
_BLOCK = re.compile(rf"{_NUMBER}\s+{_NUMBER}\s+([-?*/+])")

_UNKNOWN_SIZE = 1 << 61
"""Where ddrescue cannot tell the size of its input, the last block ends beyond this."""


@dataclass(frozen=True)
class Mapfile:
    unrescued: Intervals
    """All that is not `+`."""
    disk_size: int
    rescued_end: int
    """Where the last `+` block ends. ddrescue writes nothing behind it, so its image ends there."""

    def misfit(self, image: str, size: int) -> str | None:
        """Why this is not the map of an image of `size` bytes, and the remedy. None if it is."""
        if size in (self.disk_size, self.rescued_end):
            return None
        if self.rescued_end == self.disk_size or size > self.disk_size:
            problem = f"it is the map of a disk of {self.disk_size:,} bytes"
        else:
            problem = f"it is the map of {self._disk()}, rescued up to byte {self.rescued_end:,}"
        remedy = "name the mapfile of this image"
        if size < self.rescued_end:
            remedy += ", or use a complete copy of the image"
        return f"{problem}, and {image} has {size:,}; {remedy}"

    def lost_tail(self, image: str, size: int) -> str | None:
        """Says what is not in an image that ends before its disk does."""
        if size >= self.disk_size:
            return None
        if self.disk_size >= _UNKNOWN_SIZE:
            lost = "whatever follows was"
        else:
            lost = f"the last {self.disk_size - size:,} bytes were"
        return (
            f"{image} holds the first {size:,} bytes of {self._disk()}: {lost} not rescued. "
            "The seal and its reports cover the image alone; to have the end listed as "
            "unacquired, extend a copy to the disk's size with `truncate -s`, and seal that"
        )

    def _disk(self) -> str:
        if self.disk_size >= _UNKNOWN_SIZE:
            return "a disk of unknown size"
        return f"a disk of {self.disk_size:,} bytes"


def _number(text: str) -> int:
    """As C spells them, so a leading zero means octal."""
    is_octal = re.fullmatch("0[0-7]+", text)
    return int(text, 8 if is_octal else 16 if text[1:2] in ("x", "X") else 10)


def parse(content: bytes) -> Mapfile:
    rescued: list[Interval] = []
    end, has_blocks = 0, False
    for number, line in enumerate(re.split(r"\r\n|[\r\n]", decoded(content)), 1):
        line = line.partition("#")[0].strip(" \t\xa0\ufeff\x1a\0")
        if not line or (not has_blocks and _STATUS.fullmatch(line)):
            continue
        if not (block := _BLOCK.fullmatch(line)) or (start := _number(block[1])) < end:
            problem = "is out of order" if block else "is no block of a mapfile"
            raise InputError(
                f"line {number:,} {problem} ({printable(line[:60])}); name ddrescue's mapfile"
            )
        end, has_blocks = start + _number(block[2]), True
        if block[3] == "+" and end < 1 << 62:
            rescued.append((start, end))
    if not has_blocks:
        raise InputError("it lists no blocks; name the mapfile that ddrescue wrote")
    unrescued = (~Intervals.of(rescued)).cut(0, min(end, _UNKNOWN_SIZE))
    return Mapfile(
        unrescued, end, max((stop for start, stop in rescued if start < stop), default=0)
    )
