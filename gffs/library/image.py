"""The verified view as a Python file."""

import errno
import threading
from contextlib import ExitStack
from typing import TYPE_CHECKING

from gffs.library.reader import ProvenReader
from gffs.proof.report import Report
from gffs.proof.runs import Runs
from gffs.view.base import ProvenView
from gffs.volumes.options import VolumeOptions

if TYPE_CHECKING:
    from gffs.library.volumes import Volume, Volumes


class VerifiedImage(ProvenReader):
    """A read-only, seekable binary file that gives proven bytes alone. `gffs.open` makes one."""

    def __init__(
        self, view: ProvenView, zero_fill: bool, resources: ExitStack, options: VolumeOptions
    ) -> None:
        super().__init__(view.evidence.source.name, view.size, _ImageRead(view, zero_fill))
        self._view, self._zero_fill = view, zero_fill
        self._resources, self._options = resources, options
        self._volumes: Volumes | None = None
        self._lock = threading.Lock()

    def report(self) -> Report:
        """What the reads so far have found."""
        return self._view.report()

    @property
    def volumes(self) -> "list[Volume]":
        """Each partition, followed by the volumes in it. It needs the extra `files`."""
        return self._opened_volumes().listed()

    @property
    def volumes_problem(self) -> str | None:
        """Why some volumes may be missing from `volumes`."""
        return self._opened_volumes().problem

    def _opened_volumes(self) -> "Volumes":
        from gffs.library.volumes import Volumes

        with self._lock:
            self._require_open()
            if self._volumes is None:
                self._volumes = Volumes(self._view, self._zero_fill, self._options)
                self._resources.callback(self._volumes.close)
            return self._volumes

    def close(self) -> None:
        self._resources.close()
        super().close()


class _ImageRead:
    """Apart from the file, which would otherwise refer to itself and not close when dropped."""

    def __init__(self, view: ProvenView, zero_fill: bool) -> None:
        self._view, self._zero_fill = view, zero_fill

    def __call__(self, offset: int, out: memoryview) -> None:
        quarantined, _ = self._view.read_into(offset, out) or ([], [])
        if quarantined and self._zero_fill:
            self._view.zero_filled.record_runs(Runs.of(quarantined))
        elif quarantined:
            first, reason = quarantined[0].first, quarantined[0].reason
            text = f"sector {first} is " + (
                reason if reason == "withheld" else f"quarantined: {reason}"
            )
            raise OSError(errno.EIO, text, self._view.evidence.source.name)
