"""Asks a running mount what it has found."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

from gffs.errors import InputError
from gffs.files.listing import Listing
from gffs.matrix.notes import now
from gffs.mount import points
from gffs.mount.tree import AFFECTED_PATH, AUDIT, STATUS
from gffs.outputs.mount_table import LOGS_ATTRIBUTE, files_behind
from gffs.proof.report import Report
from gffs.volumes.options import VolumeOptions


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

    def located(self, name: str) -> str:
        """A report names an input as it was typed, in a folder that may not be ours."""
        tail = "/" + os.path.normpath(name).lstrip("./")
        paths = (
            path for path in files_behind(self.folder) if os.path.normpath(path).endswith(tail)
        )
        return next(paths, name)

    def report(self) -> Report:
        with open(os.path.join(self.folder, AUDIT, STATUS), "rb") as file:
            return replace(Report.from_dict(json.load(file)), time=now())

    def with_files(self) -> tuple[Report, Listing]:
        """A mount without `--files` runs no parser, so its image is parsed here."""
        from gffs.files.affected.request import list_affected
        from gffs.files.worker.feeds import mount_feed
        from gffs.mount.affected import read_answer, settled

        with suppress(FileNotFoundError):
            return read_answer(self.folder + AFFECTED_PATH)
        name = next(entry.name for entry in os.scandir(self.folder) if entry.is_file())

        def list_files(report: Report) -> Listing:
            with open(os.path.join(self.folder, name), "rb", buffering=0) as image:
                return list_affected(report, mount_feed(image.fileno(), report), VolumeOptions())

        return settled(self.report, list_files)
