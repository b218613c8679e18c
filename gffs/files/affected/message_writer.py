"""Turns what the survey finds into rows, with positions of the disk."""

from typing import Any, Protocol

from gffs.files.affected.protocol import AreaKind, Damage, Message, title
from gffs.files.listing import Volume
from gffs.intervals import Interval, Intervals
from gffs.text import counted, printable
from gffs.volumes.device import Device
from gffs.volumes.errors import Unproven, Unreadable

Claim = tuple[AreaKind, int, int]

_SAME_REASONS = 10


class Pipe(Protocol):
    """The way to the parent."""

    def add(self, row: Any) -> None: ...

    def flush(self) -> None: ...

    def advance(self) -> None:
        """The parser has finished a step, of which there are only so many."""


class MessageWriter:
    """The account of one volume, or of the disk. Positions that it is given are that device's."""

    def __init__(
        self,
        pipe: Pipe,
        on_disk: Damage,
        device: Device,
        volume: Volume | None,
        unpreserved: Intervals | None = None,
    ) -> None:
        """What a shadow copy does not preserve is no part of it, so damage there is not its own."""
        self.advance = pipe.advance
        self.device = device
        self.damage = damage = on_disk.within(device)
        if unpreserved:
            kinds = damage.quarantined, damage.healed, damage.unacquired
            quarantined, healed, unacquired = (each - unpreserved for each in kinds)
            self.damage = Damage(quarantined, healed, unacquired, damage.has_withheld)
        self.is_complete = True
        self._pipe = pipe
        self._lost_word = on_disk.lost_word
        self._opening = f"{title(volume)}: "
        if volume and unpreserved is not None:
            self._opening += f"{volume.name}: "
        self._reasons: dict[str, set[tuple[str, str]]] = {}

    def claim(self, kind: AreaKind, places: Intervals) -> None:
        if placed := self.device.all_sources(places):
            self._pipe.add([Message.CLAIM, kind, placed.starts.tolist(), placed.stops.tolist()])

    def file(self, fields: list[str | int | list[Interval] | None], claims: list[Claim]) -> None:
        sources = self.device.sources
        placed = [(kind, *each) for kind, start, stop in claims for each in sources(start, stop)]
        self._pipe.add([Message.FILE, fields, placed])

    def incomplete(self, template: str, subject: str = "", why: Unreadable | None = None) -> None:
        """The template may have `{subject}`, `{why}` and `{lost}`, the word for lost sectors.

        Beyond the first few, the cases of one template are only counted.
        """
        self.is_complete = False
        clause = f"{why.sectors} are {self._lost_word}" if isinstance(why, Unproven) else str(why)
        cases = self._reasons.setdefault(template, set())
        cases.add((subject, clause))
        if len(cases) <= _SAME_REASONS:
            self._send_reason("", template, subject, clause)

    def close(self) -> None:
        for template, cases in self._reasons.items():
            if (more := len(cases) - _SAME_REASONS) > 0:
                self._send_reason(f"in {counted(more, 'more case')}, ", template, "...", "...")

    def _send_reason(self, lead: str, template: str, subject: str, why: str) -> None:
        text = printable(template.format(subject=subject, why=why, lost=self._lost_word))
        self._pipe.add([Message.INCOMPLETE, f"{self._opening}{lead}{text}."])
