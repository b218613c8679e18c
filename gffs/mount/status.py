"""Asks a running mount what it has found."""

import json
import os
from dataclasses import dataclass, replace
from typing import Self

from gffs.errors import InputError
from gffs.files.listing import Listing
from gffs.matrix.notes import now
from gffs.mount import points
from gffs.mount.tree import AUDIT, OPTIONS_ATTRIBUTE, STATUS
from gffs.outputs.mount_table import LOGS_ATTRIBUTE, files_behind
from gffs.proof.report import Report
from gffs.volumes.options import VolumeOptions

_ROUNDS = 4


@dataclass(frozen=True)
class Mount:
    folder: str

    @classmethod
    def at(cls, folder: str) -> Self:
        folder = points.resolved(folder)
        if points.daemon_of(folder) is None:
            raise InputError(f"{folder}: no gffs mount is here; name the DIR of a `gffs mount`")
        points.require_alive(folder)
        return cls(folder)

    def inputs(self) -> list[str]:
        return files_behind(self.folder) + files_behind(self.folder, LOGS_ATTRIBUTE)

    def report(self) -> Report:
        with open(os.path.join(self.folder, AUDIT, STATUS), "rb") as file:
            return replace(Report.from_dict(json.load(file)), time=now())

    def _options(self) -> VolumeOptions:
        try:
            return VolumeOptions(**json.loads(os.getxattr(self.folder, OPTIONS_ATTRIBUTE)))
        except OSError:  # it was mounted without --files
            return VolumeOptions()

    def with_files(self) -> tuple[Report, Listing]:
        """Listing the files reads the image, and so may bring more damage to light."""
        from gffs.files.affected.request import list_affected
        from gffs.files.worker.feeds import mount_feed

        name = next(entry.name for entry in os.scandir(self.folder) if entry.is_file())
        after = self.report()
        for _ in range(_ROUNDS):
            before = after
            with open(os.path.join(self.folder, name), "rb", buffering=0) as image:
                feed = mount_feed(image.fileno(), before)
                listing = list_affected(before, feed, self._options())
            after = self.report()
            if (after.quarantined, after.healed) == (before.quarantined, before.healed):
                return after, listing
        why = "More damage was found while the files were being listed."
        return after, replace(listing, incomplete=(*listing.incomplete, why))
