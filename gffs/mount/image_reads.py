"""Reads of the image for a mount: refused or zero-filled where it is quarantined, and logged."""

import errno
from collections.abc import Callable
from dataclasses import dataclass

from gffs.audit.access import AccessLog, Reader
from gffs.errors import os_error
from gffs.files.content import cleared, with_filler
from gffs.intervals import Interval
from gffs.proof.runs import Runs
from gffs.view.base import ProvenView


@dataclass(frozen=True)
class ImageReads:
    """Any thread may read."""

    view: ProvenView
    zero_fill: bool
    log: AccessLog | None = None

    def read(
        self,
        offset: int,
        out: memoryview,
        reader: Callable[[], Reader],
        try_cache: bool,
        is_ciphertext: bool = False,
    ) -> list[Interval]:
        """Fills `out`, which lies within the image, and returns its parts that are zero-filled."""
        try:
            flaws = (self.view.read_into if try_cache else self.view.read_on_miss)(offset, out)
        except Exception as error:
            if self.log:
                self.log.read("refused", offset, len(out), reader(), (), error)
            raise
        if is_ciphertext:
            flaws = with_filler(self.view, offset, len(out), flaws)
        if not flaws:
            return []
        quarantined, healed = flaws
        refused = bool(quarantined) and not self.zero_fill
        if self.log:  # it raises if it cannot write: no altered byte is served unlogged
            if quarantined:
                event = "refused" if refused else "zero-filled"
                self.log.read(event, offset, len(out), reader(), quarantined)
            if healed and not refused:
                self.log.read("healed", offset, len(out), reader(), healed)
        if refused:
            raise os_error(errno.EIO)
        self.view.zero_filled.record_runs(Runs.of(quarantined))
        return cleared(self.view, offset, out, quarantined)
