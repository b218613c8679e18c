"""The files of a new EWF set. They get their names together, or not at all."""

import os
import secrets
from collections.abc import Sequence
from contextlib import suppress

from gffs.errors import InputError, warn
from gffs.outputs import check_target, refuse_input, require_distinct
from gffs.outputs.local import Output
from gffs.sources.ewf.names import segment_names
from gffs.sources.ewf.sections import E01, has_sections
from gffs.sources.locations import open_file, shown
from gffs.sources.sectors import read_zero_filled
from gffs.sources.urls import local_path

_NUMBERED = 99
_PER_LETTER = 26 * 26
MOST_SEGMENTS = _NUMBERED + 22 * _PER_LETTER
"""From .E01 to .ZZZ."""
_KEPT_OPEN = 4  # these need no temporary name, so not even `kill -9` leaves them behind


def _is_segment(path: str, number: int) -> bool:
    """Whether the file is the segment that its name says, though perhaps a damaged one."""
    if os.path.islink(path) or not os.path.isfile(path):
        return False
    with open_file(path) as file:
        head = read_zero_filled(file, 0, 11)
        if head.startswith(E01):
            return int.from_bytes(head[9:], "little") == number
        return number <= _NUMBERED and has_sections(file)


class SegmentSet:
    """A set of at most `most` segments. Every name that it could take is checked at once.

    With `force` it takes the place of an earlier set of that name, however long that was. `others`
    are the other outputs of the command.
    """

    def __init__(
        self, first: str, most: int, inputs: Sequence[str], others: Sequence[str], force: bool
    ) -> None:
        if (path := local_path(first)) is None:
            raise InputError(
                f"{shown(first)}: gffs writes an E01 only to a local folder; "
                "write it there and upload it, or name a raw file such as NAME.dd"
            )
        self.names: list[str] = []
        self._series = list(segment_names(path))
        self._force = force
        self._outputs: list[Output] = []
        self._earlier: set[str] = set()
        self._displaced: dict[str, str] = {}
        self._is_published = False
        self._check_names(most, inputs, others)

    def _check_names(self, most: int, inputs: Sequence[str], others: Sequence[str]) -> None:
        possible = self._series[:most]
        check_target(possible[0], inputs, self._force)
        for name in possible[_NUMBERED::_PER_LETTER]:  # each letter might continue another set
            refuse_input(name, inputs)
        claimed = {os.path.basename(other).lower() for other in others}
        for number, name in enumerate(self._series, 1):
            if number <= max(most, _NUMBERED) and os.path.basename(name).lower() in claimed:
                require_distinct([name, *others])
            if not os.path.lexists(name):
                continue
            is_segment = _is_segment(name, number)
            if is_segment or number <= most:
                check_target(name, inputs, self._force)
            if is_segment:
                self._earlier.add(name)
            elif _NUMBERED < number <= most:  # such as NAME.LOG
                raise InputError(
                    f"{name}: segment {number:,} may need this name, and the file is no segment; "
                    "choose another name"
                )

    def add(self) -> Output:
        """The next segment. The one before it is complete."""
        if len(self._outputs) > _KEPT_OPEN:
            self._outputs[-1].set_aside()
        self.names.append(self._series[len(self.names)])
        self._outputs.append(Output(self.names[-1], force=False))
        return self._outputs[-1]

    def sync(self) -> None:
        for output in self._outputs:
            output.sync()

    def publish(self) -> None:
        """The first segment is the first to leave and the last to arrive, so that it never stands
        beside half a set."""
        try:
            replaced = self._earlier.union(self.names) if self._force else set()
            for name in filter(replaced.__contains__, self._series):
                hidden = os.path.join(os.path.dirname(name), f".gffs-{secrets.token_hex(8)}.old")
                self._displaced[name] = hidden
                with suppress(FileNotFoundError):
                    os.rename(name, hidden)
            for output in reversed(self._outputs):
                output.publish()
            self._is_published = True
        except BaseException:
            self.withdraw()
            raise
        for name in filter(os.path.lexists, self._series[len(self.names) :][:1]):
            warn(f"{name} is no segment of the new set, but other tools may take it for one")

    def withdraw(self) -> None:
        """Also brings back what it has replaced."""
        self._is_published = False
        for output in self._outputs:
            if output.has_its_name():
                output.withdraw()
        for name, hidden in reversed(self._displaced.items()):
            with suppress(OSError):
                os.rename(hidden, name)

    def close(self) -> None:
        for output in self._outputs:
            output.close()
        for hidden in self._displaced.values() if self._is_published else ():
            with suppress(OSError):
                os.unlink(hidden)
