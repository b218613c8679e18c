"""New files that get their name only once they are complete, and never an input's."""

import os
import stat
from collections.abc import Iterable, Sequence
from typing import Protocol

from gffs.errors import InputError
from gffs.outputs.inputs import refuse_hiding, refuse_input, require_distinct
from gffs.outputs.local import Output, name_taken
from gffs.outputs.room import require_room
from gffs.outputs.upload import RemoteOutput
from gffs.sources.locations import exists, shown
from gffs.sources.urls import is_web, local_path

__all__ = [
    "Output",
    "Pending",
    "check_target",
    "commit_all",
    "create",
    "refuse_hiding",
    "refuse_input",
    "require_distinct",
    "require_room_for_all",
]


class Pending(Protocol):
    """A file, or a set of files, that is written and has no name yet."""

    def sync(self) -> None: ...

    def publish(self) -> None: ...

    def withdraw(self) -> None: ...


def check_target(target: str, inputs: Iterable[str], force: bool) -> None:
    refuse_input(target, inputs)
    if is_web(target):
        raise InputError(f"{shown(target)}: gffs does not upload over HTTP; use s3:// or a path")
    if not os.path.basename(target):
        raise InputError(f"{shown(target) or 'the output'}: it has no file name; give it one")
    path = local_path(target)
    # A link is refused too: replacing /dev/stdout, say, would break the system.
    if path and os.path.lexists(path) and not stat.S_ISREG(os.lstat(path).st_mode):
        raise InputError(f"{target}: it is not a regular file; name a new file")
    if not force and exists(target):
        raise name_taken(shown(target))


def create(
    target: str,
    inputs: Iterable[str],
    force: bool,
    size: int | None = None,
    *,
    mode: int = 0o666,
    sparse: bool = False,
) -> Output:
    """Give `size` if the file is written front to back: an upload then streams, and a local file
    has its room checked. Of a `sparse` file only the length is checked here."""
    check_target(target, inputs, force)
    if (path := local_path(target)) is None:
        return RemoteOutput(target, force, size)
    out = Output(path, force, mode)
    try:
        out.reserve(size or 0, (lambda: 0) if sparse else None)
    except BaseException:
        out.close()
        raise
    return out


def require_room_for_all(outputs: Sequence[Pending]) -> None:
    """Outputs on one file system share its room."""
    needed: dict[int, int] = {}
    for output in outputs:
        if isinstance(output, Output) and output.reserved:
            device = os.fstat(output.fileno()).st_dev
            needed[device] = needed.get(device, 0) + output.reserved
            require_room(output.name, output.fileno(), needed[device])


def commit_all(outputs: Sequence[Pending]) -> None:
    """Names all of the outputs or none."""
    for output in outputs:
        output.sync()
    for done, output in enumerate(outputs):
        try:
            output.publish()
        except BaseException:
            for published in outputs[:done]:
                published.withdraw()
            raise
