"""What trust and a report need of a matrix. A disclosure has that much of one too."""

from typing import Protocol

from gffs.intervals import Intervals
from gffs.matrix.header import Header
from gffs.matrix.layout import Layout
from gffs.matrix.notes import Notes
from gffs.sources.source import Source


class MatrixHead(Protocol):
    file: Source
    header: Header
    layout: Layout
    seal: str
    notes: Notes

    @property
    def unacquired(self) -> Intervals | None:
        """The sectors that hold filler. None if it had such a list and has lost it."""

    @property
    def damaged(self) -> bool: ...

    def losses(self) -> list[str]: ...

    def check_sections(self) -> None:
        """Holds the named sections against their hashes in the header."""

    def close(self) -> None: ...
