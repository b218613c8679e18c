"""The files that a mount's damage touches, for `gffs audit --files`.

A mount with `--files` lists them itself, so that its keys never leave it. The answer is one JSON
document, which is kept in memory alone because its names may come from an encrypted volume.
"""

import json
import threading
from collections.abc import Callable
from dataclasses import asdict, replace

from gffs.errors import InputError, cause
from gffs.files.affected.request import list_affected
from gffs.files.listing import Listing
from gffs.files.worker.feeds import ViewFeed
from gffs.proof.report import Report
from gffs.view.base import ProvenView
from gffs.volumes.options import VolumeOptions

_ROUNDS = 4
_WAIT_SECONDS = 0.5  # a program cannot be interrupted while it waits for FUSE
_one_at_a_time = threading.Lock()


def settled(
    report: Callable[[], Report], list_files: Callable[[Report], Listing]
) -> tuple[Report, Listing]:
    """Listing the files reads the image, and so may bring more damage to light."""
    after = report()
    for _ in range(_ROUNDS):
        listing = list_files(before := after)
        after = report()
        if (after.quarantined, after.healed) == (before.quarantined, before.healed):
            return after, listing
    why = "More damage was found while the files were being listed."
    return after, replace(listing, incomplete=(*listing.incomplete, why))


class Answer:
    """An open file in the mount. It gives a space now and then until the list is made."""

    def __init__(self, view: ProvenView, options: VolumeOptions) -> None:
        self._view, self._options = view, options
        self._document, self._spaces = memoryview(b""), 0
        self._thread = threading.Thread(target=self._make, daemon=True)
        self._thread.start()

    def _list_files(self, report: Report) -> Listing:
        return list_affected(report, ViewFeed(self._view), self._options)

    def _make(self) -> None:
        document: dict[str, object]
        try:
            with _one_at_a_time:
                report, listing = settled(self._view.report, self._list_files)
            document = {"report": report.to_dict(), "listing": asdict(listing)}
        except Exception as error:
            document = {"error": cause(error)}
        self._document = memoryview(json.dumps(document).encode())

    def read_into(self, offset: int, out: memoryview) -> int:
        self._thread.join(_WAIT_SECONDS)
        if self._thread.is_alive():
            self._spaces = offset + 1
        part = (
            b" " if offset < self._spaces else self._document[offset - self._spaces :][: len(out)]
        )
        out[: len(part)] = part
        return len(part)


def read_answer(path: str) -> tuple[Report, Listing]:
    with open(path, "rb") as file:
        document = json.loads(file.read())
    if "error" in document:
        raise InputError(f"the mount could not list the files: {document['error']}")
    return Report.from_dict(document["report"]), Listing.from_dict(document["listing"])
