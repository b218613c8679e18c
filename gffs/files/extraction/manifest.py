"""The manifest of an extraction: its form, and what an earlier one says was written."""

import csv
import sys
from typing import IO, NamedTuple

from gffs.text import csv_cell

MANIFEST = "manifest.csv"


class Row(NamedTuple):
    """The columns, in their order. Later releases only add to its end."""

    path: str
    inode: int | str = ""
    size: int | str = ""
    modified: str = ""
    accessed: str = ""
    changed: str = ""
    created: str = ""
    sha256: str = ""
    status: str = ""
    type: str = ""
    written_as: str = ""
    note: str = ""
    owner: int | str = ""
    group: int | str = ""
    mode: str = ""


COLUMNS = Row._fields
_FIRST_COLUMNS = COLUMNS[: COLUMNS.index("owner")]


def _key(cell: str) -> bytes:
    """Which letters a cell spells out depends on the Unicode version of the Python that wrote it.
    Here all of them are."""
    return cell.encode("ascii", "backslashreplace")


class EarlierManifest:
    """Names on the disk are looked up in it. No path that it gives is ever opened."""

    def __init__(self, file: IO[str]) -> None:
        """Raises ValueError for a file that is no manifest of an extraction."""
        columns = tuple(file.readline(1024).rstrip("\r\n").split(","))
        if columns not in (COLUMNS, _FIRST_COLUMNS):
            raise ValueError("it has other columns")
        self._written: set[tuple[bytes, bool]] = set()
        self._tops: set[bytes] = set()
        csv.field_size_limit(sys.maxsize)  # a path has no longest length
        try:
            for cells in filter(None, csv.reader(file, strict=True)):
                self._take(dict(zip(columns, cells, strict=True)))
        except csv.Error as error:
            raise ValueError(error) from None

    def _take(self, row: dict[str, str]) -> None:
        if row["status"] in ("proven", "healed"):
            place = row["written_as"] or row["path"]
        elif row["status"] == "damaged" and row["written_as"]:
            place = row["written_as"]
        else:
            return
        names = place.split("/")
        is_extracted = names[0] in ("damaged", "streams") or names[0][:1].isdigit()
        if len(names) < 2 or not is_extracted or {"", ".", ".."}.intersection(names):
            raise ValueError("it names a place where nothing is extracted to")
        self._written.add((_key(place), row["type"] == "link"))
        self._tops.add(_key(names[0]))

    def lists(self, path: str, is_link: bool) -> bool:
        return (_key(csv_cell(path)), is_link) in self._written

    def lists_below(self, top: str) -> bool:
        return _key(csv_cell(top)) in self._tops
