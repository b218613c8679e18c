"""What the disclosed sectors show of the files that were not chosen, or are withheld."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import starmap

from gffs.files.catalog import Catalog
from gffs.files.extraction.walk import Found
from gffs.files.model import Failure, File
from gffs.files.selection.model import Mention
from gffs.files.worker.protocol import Word
from gffs.intervals import Interval, Intervals

_NAME, _RECORD = "its name", "its record"
_JOURNAL = "sectors of its journal, which may hold parts of any file"


class Revelations:
    """`is_chosen` tells by its path whether a file was meant to be seen."""

    def __init__(self, catalog: Catalog, is_chosen: Callable[[str], bool]) -> None:
        self._catalog, self._is_chosen = catalog, is_chosen
        self._parts: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self.warnings: list[str] = []

    def _add(self, path: str, part: str) -> None:
        if not self._is_chosen(path):
            self._parts[path][part] = None

    def add_seen(self, seen: Iterable[Found]) -> None:
        """From the recipient's walk."""
        for found in seen:
            if found.name and "/" in found.path and found.kind != "stream":
                self._add(found.path, _NAME)
                if isinstance(found.file, File):
                    self._add(found.path, _RECORD)

    def add_deleted_names(self, folders: Iterable[Found]) -> None:
        for found in folders:
            if isinstance(found.file, File) and found.file.folder is not None:
                for name in self._catalog.deleted_names(found.file).names:
                    part = "the name of this deleted file, if its folder still holds that"
                    self._parts[f"{found.path}/{name}"][part] = None

    def add_records(self, records: dict[str, list[Interval]], disclosed: Intervals) -> None:
        for path, places in records.items():
            if any(starmap(disclosed.touches, places)):
                self._add(path, _RECORD)

    def add_owners(self, disclosed: Intervals, on_the_way: set[str]) -> None:
        """The files that have a share in these bytes, whether or not a reader can get at them."""
        for volume in self._catalog.volumes.values():
            if not (disclosed and volume.root) or volume.is_encrypted:
                continue
            try:
                rows = self._catalog.rows(Word.OWNERS, volume.identity, list(disclosed))
                if disclosed & Intervals.of(self._catalog.rows(Word.LOGGED, volume.identity)):
                    self._parts[volume.name][_JOURNAL] = None
            except Failure as failure:
                self.warnings.append(
                    f"what is revealed of volume {volume.name} is not known in full: {failure}"
                )
                continue
            for path, _, is_folder, is_deleted, in_contents, in_records, is_within in rows:
                path = volume.name + path
                if is_deleted:
                    rest = ", with any content that lies in it" if in_contents else ""
                    self._parts[path][f"the record of this deleted file{rest}"] = None
                    continue
                if in_records and path not in on_the_way:
                    self._add(path, _RECORD)
                if in_contents and is_folder:
                    self._add(
                        path, "the names in it, with any remains of deleted ones, or its attributes"
                    )
                elif in_contents:
                    part = "a part of its content, attributes or slack"
                    self._add(path, "all of its content" if is_within else part)

    def mentions(self) -> list[Mention]:
        """Those with more than a name or a record come first."""
        order = sorted(
            self._parts.items(), key=lambda each: (each[1].keys() <= {_NAME, _RECORD}, each[0])
        )
        return [Mention(path, "; ".join(parts)) for path, parts in order]
