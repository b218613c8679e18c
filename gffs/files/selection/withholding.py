"""All the bytes of the files that are withheld, and all the names that these have."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace

from gffs.errors import InputError
from gffs.files.catalog import ORPHANAGE, Catalog
from gffs.files.extraction.walk import Found
from gffs.files.model import Failure, File, Problem, Volume
from gffs.files.selection.model import Mention
from gffs.files.selection.search import Search, lies_in, search, volume_of
from gffs.files.worker.protocol import Word
from gffs.intervals import Interval, Intervals
from gffs.view.base import ProvenView


def _refusal(what: str, why: str) -> InputError:
    return InputError(
        f"{what} cannot be withheld for certain, since {why}; choose what is to be disclosed "
        "with --path alone, or leave that volume out"
    )


class Withholding:
    """The books of the volumes in which the files were found must have been balanced."""

    def __init__(self, view: ProvenView, catalog: Catalog, found: Search) -> None:
        self._view, self._catalog = view, catalog
        self._places: list[Interval] = []
        self.names: dict[str, str] = {}
        """Each path that is withheld, and why."""
        self.records: dict[str, list[Interval]] = {}
        """Where those files have records that hold nothing of their content, and so may stay."""
        self.versions: list[str] = []
        """The same paths in shadow copies and in other trees of a disc, if they stay."""
        self._inodes: dict[tuple[str, int], str] = {}
        for name in found.volumes:
            files = [each for each in found.wanted if volume_of(each) == name]
            self._require_complete(catalog.volumes[name], files)
            try:
                self._add(catalog.volumes[name], files)
            except Failure as failure:
                why = f"the place of a file is not known ({failure})"
                raise _refusal(files[0].path, why) from None
        self.places = Intervals.of(self._places)
        """In bytes of the image."""
        if self.names:
            self._add_other_names(found.named)

    def _require_complete(self, volume: Volume, files: list[Found]) -> None:
        why = volume.problem_text
        if not why and self._catalog.books(volume.identity).met_quarantine:
            why = "some of its structures are in quarantine"
        if why:
            raise _refusal(files[0].path, f"volume {volume.name} is incomplete ({why})")
        for found in files:
            if isinstance(found.file, Problem):
                raise _refusal(found.path, f"it cannot be read ({found.file.text})")

    def _add(self, volume: Volume, found: list[Found]) -> None:
        files = {
            each.path: each.file
            for each in found
            if isinstance(each.file, File) and each.kind != "stream"
            if each.file.name.key != ORPHANAGE
        }
        keys = [file.name[:2] for file in files.values()]
        *rows, (superseded, _, _) = self._catalog.rows(Word.HOLDINGS, volume.identity, keys)
        self._places += superseded
        for (path, file), (contents, records, is_mixed) in zip(files.items(), rows, strict=True):
            self._places += contents + records if is_mixed else contents
            self.records[path] = [] if is_mixed else records
            self._inodes.setdefault((volume.identity, file.name.inode), path)
            self.names[path] = "as asked" if file.folder is None else "with all that it holds"

    def _add_other_names(self, named: list[Found]) -> None:
        """Hard links, clones, and the same file in another tree or in a shadow copy."""
        places = list(self.places | Intervals.of(p for each in self.records.values() for p in each))
        with self._with_shadow_copies() as catalog:
            for volume in catalog.volumes.values():
                if volume.root and not volume.is_encrypted:
                    self.names = dict(self._names_in(catalog, volume, places)) | self.names
            same_paths = [
                name + each.path.removeprefix(volume_of(each))
                for each in named
                for name in catalog.volumes
                if name != volume_of(each) and lies_in(name, volume_of(each))
            ]
            found = search(catalog, same_paths).named
            self.versions = [each.path for each in found if each.path not in self.names]

    def _with_shadow_copies(self) -> AbstractContextManager[Catalog]:
        """A volume that has any says so in a remark."""
        catalog = self._catalog
        if catalog.options.shadow_copies or not any(v.remarks for v in catalog.volumes.values()):
            return nullcontext(catalog)
        return closing(Catalog(self._view, replace(catalog.options, shadow_copies=True)))

    def _names_in(
        self, catalog: Catalog, volume: Volume, places: list[Interval]
    ) -> Iterator[tuple[str, str]]:
        try:
            rows = catalog.rows(Word.OWNERS, volume.identity, places)
        except Failure:  # its files are withheld with the sectors, whatever their names
            return
        for path, inode, _, is_deleted, _, _, is_within in rows:
            if first := self._inodes.get((volume.identity, inode)):
                yield volume.name + path, f"it is another name of {first}"
            elif is_within and not is_deleted:
                yield volume.name + path, "its content lies in the sectors of a withheld file"

    def mentions(self) -> list[Mention]:
        return [Mention(*each) for each in sorted(self.names.items())]
