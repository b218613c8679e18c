"""The new image that `repair` and `gather` write: a raw file, or an E01 if its name says so."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Protocol

from gffs import outputs
from gffs.codes.shiftxor import Bytes
from gffs.errors import InputError
from gffs.intervals import Intervals
from gffs.proof.image.evidence import Evidence
from gffs.sources.containers import is_aff4, virtual_format
from gffs.sources.detect.images import is_raw
from gffs.sources.ewf.sections import E01
from gffs.sources.locations import base_name, shown
from gffs.sources.sectors import read_zero_filled

if TYPE_CHECKING:
    from gffs.view.new_e01 import WrittenE01

_CONTAINERS = re.compile(
    r"(ex?|lx?|s)\d\d|eaa|aff?4|af[fdm]|ad\d|ctr|zff|z01|vmdk|a?vhdx?|qcow[23]?|qed|vdi|hds|ov[af]"
    r"|dmg|sparse(image|bundle)|wim|zip|7z|rar|tar|t?gz|bz2|xz|zst|lz4"
)


class NewImage(Protocol):
    @property
    def files(self) -> outputs.Pending: ...

    def write(self, pieces: Iterable[Bytes | int], jobs: int) -> None:
        """Each piece is valid until the next. A number stands for so many zeros."""

    def finish(self, unhealed: Intervals) -> "WrittenE01 | None":
        """`unhealed` are the sectors that were filled with zeros."""


class _RawImage:
    def __init__(self, file: outputs.Output) -> None:
        self.files = file

    def write(self, pieces: Iterable[Bytes | int], jobs: int) -> None:
        for piece in pieces:
            if isinstance(piece, int):
                self.files.skip(piece)
            else:
                self.files.write_sparse(piece)

    def finish(self, unhealed: Intervals) -> None:
        return


def _suffix(location: str) -> str:
    _, dot, suffix = base_name(location).rpartition(".")
    return suffix.lower() if dot else ""


def _is_sealed_as(suffix: str, evidence: Evidence) -> bool:
    """Whether a container with this suffix was sealed as the file that it is. Its raw bytes are
    then what the suffix promises."""
    source, notes = evidence.source, evidence.matrix.notes
    head = read_zero_filled(source, 0, 512)
    if suffix == "e01":
        return head.startswith(E01)
    names = [source.name] if is_raw(source) else []
    if notes.image and notes.source in ("file", "remote file"):
        names.append(os.path.basename(notes.image))
    tail = read_zero_filled(source, max(0, source.size - 512), 512)
    found = "aff4" if is_aff4(head, tail) else virtual_format(head, tail)
    return suffix in (*map(_suffix, names), "vhd" if found == "vpc" else found)


def create_image(
    target: str,
    evidence: Evidence,
    inputs: Sequence[str],
    others: Sequence[str],
    force: bool,
    stack: ExitStack,
) -> NewImage:
    """Raises now for whatever would keep it from being written. `others` are the other outputs."""
    suffix, matrix = _suffix(target), evidence.matrix
    if not _CONTAINERS.fullmatch(suffix) or _is_sealed_as(suffix, evidence):
        size = matrix.layout.size
        file = stack.enter_context(outputs.create(target, inputs, force, size, sparse=True))
        file.reserve(size, matrix.data_bytes)
        return _RawImage(file)
    if suffix != "e01":
        raise InputError(
            f"{shown(target)}: gffs does not write this kind of container; "
            "name an E01 (NAME.E01) or a raw file (NAME.dd)"
        )
    from gffs.view.new_e01 import NewE01

    return stack.enter_context(closing(NewE01(target, evidence, inputs, others, force)))
