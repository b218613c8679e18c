"""Holds a choice against the files of the image, and gathers the sectors."""

from collections.abc import Iterator

from gffs.errors import InputError
from gffs.files.catalog import ORPHANAGE, Catalog
from gffs.files.extraction import balance_books
from gffs.files.model import Failure, Volume
from gffs.files.selection.model import Choice, Selection
from gffs.files.selection.recipient import sights
from gffs.files.selection.search import (
    Search,
    is_locked,
    lies_in,
    needs_key,
    obstacle_text,
    require_found,
    search,
    volume_of,
)
from gffs.files.selection.withholding import Withholding
from gffs.files.worker.protocol import Word
from gffs.intervals import Interval, Intervals
from gffs.view.base import ProvenView

_OTHER_FORMS = (
    "free space, journals and shadow copies may hold other forms of a withheld file, such as an "
    "earlier version; to keep them out, choose files with --path"
)


class Plan:
    def __init__(self, view: ProvenView, catalog: Catalog, choice: Choice) -> None:
        self._view, self.catalog, self.choice = view, catalog, choice
        self._image, self._sector = view.evidence.source.name, view.layout.parameters.sector_size
        if self._search() and view.scan_once():
            catalog.refresh()
            self._search()
        self._require_volumes()
        require_found(catalog, self._by_path, self._image)
        require_found(catalog, self.withheld, self._image)
        self.withholding = Withholding(view, catalog, self.withheld)
        self._require_no_conflict()
        self.whole = self._whole_sectors()
        """Those of the disk, or of the volumes that are chosen with all their bytes."""
        withheld = self.withholding.places.units(self._sector)
        self.selection = Selection(self._chosen_sectors(), withheld, list(self._warnings()))

    def _search(self) -> bool:
        """Returns whether it has met damage."""
        catalog, choice = self.catalog, self.choice
        if choice.paths:
            balance_books(self._view, catalog, choice.paths)
        asked = [catalog.volumes[name] for name in choice.volumes if name in catalog.volumes]
        self._volumes = [volume for volume in asked if volume.size]
        # A volume that shares its bytes with others, as those of APFS do, is chosen by its files.
        self.trees = {volume.name for volume in asked if not volume.size}
        self.withheld = search(catalog, choice.withheld_paths)
        names = catalog.volumes if self.withheld.unmatched else self.withheld.volumes
        volumes = [catalog.volumes[name] for name in {*names, *self.trees}]
        meets_damage = catalog.balance(volume for volume in volumes if volume.root)
        if any(catalog.books(volume.identity).unlisted for volume in volumes):
            self.withheld = search(catalog, choice.withheld_paths)
        self._by_path, trees = search(catalog, choice.paths), search(catalog, (), self.trees)
        self.chosen = Search(self._by_path.wanted + trees.wanted, [], self._by_path.on_the_way)
        self.sights = sights(catalog, self.chosen.wanted)
        problems = [catalog.problem, *(each.problem for each in self.sights.values())]
        problems += [volume.problem for volume in asked]
        return (
            meets_damage
            or any(each.meets_damage for each in (self.withheld, self._by_path, trees))
            or any(problem and problem.is_damage for problem in problems)
        )

    def _require_volumes(self) -> None:
        catalog = self.catalog
        for name in self.choice.volumes:
            if (volume := catalog.volumes.get(name)) is None:
                for outer in filter(is_locked, catalog.volumes.values()):
                    if lies_in(name, outer.name):
                        raise needs_key(catalog, f"volume {name} would lie in", outer)
                why = f" that can be found ({catalog.problem.text})" if catalog.problem else ""
                remedy = (
                    f"give one of {', '.join(catalog.volumes)}" if catalog.volumes else "use --all"
                )
                raise InputError(f"{self._image}: it has no volume {name}{why}; {remedy}")
            if volume.is_encrypted or (is_locked(volume) and not volume.size):
                raise needs_key(catalog, "--volume names", volume)
            if not (volume.size or volume.root):
                raise InputError(
                    f"{self._image}: the sectors of volume {name} are not known "
                    f"({volume.problem_text}); choose the volume that holds it, or --all"
                )

    def _require_no_conflict(self) -> None:
        names, asked = self.withholding.names, {found.path for found in self.withheld.wanted}
        for path in (*(found.path for found in self._by_path.named), *self.choice.volumes):
            if path in names:
                why = "" if path in asked else f" ({names[path]})"
                raise InputError(
                    f"{path} is both asked for and withheld{why}; leave it out of one of the two"
                )

    def is_whole(self, volume: str) -> bool:
        """Whether the volume with this name is chosen with all its bytes."""
        return self.choice.is_all or any(lies_in(volume, each.name) for each in self._volumes)

    def _whole_sectors(self) -> Intervals:
        if self.choice.is_all:
            return Intervals([0], [self._view.layout.sectors])
        places = ((at, at + n) for volume in self._volumes for _, at, n in volume.extents)
        return Intervals.of(places).units(self._sector)

    def _chosen_sectors(self) -> Intervals:
        if self.choice.is_all:
            return self.whole
        structures = [run for volume in self._volumes for run in self._needs(volume, True)]
        for name in self.chosen.volumes:
            structures += self._needs(self.catalog.volumes[name], False)
        given = (each for path, each in self.sights.items() if path not in self.withholding.names)
        contents = Intervals.of(place for each in given for place in each.sources)
        return self.whole | Intervals.of(structures) | contents.units(self._sector)

    def _needs(self, volume: Volume, is_whole: bool) -> list[Interval]:
        """Nothing is read of a withheld file, so that its records stay out wherever they can."""
        files: dict[tuple[int, int], bool] = {}
        withheld = self.withholding.names
        for is_wanted, found in (False, self.chosen.on_the_way), (True, self.chosen.wanted):
            for each in () if is_whole else found:
                if volume_of(each) != volume.name or each.kind == "stream":
                    continue
                if each.name and each.name.key != ORPHANAGE and each.path not in withheld:
                    files[each.name.inode, each.name.key] = is_wanted
        books = self.catalog.books(volume.identity)
        unlisted = [n.inode for each in books.unlisted.values() for _, n in each if n[:2] in files]
        task = self._sector, is_whole, [[*key, wanted] for key, wanted in files.items()], unlisted
        try:
            return self.catalog.rows(Word.NEEDS, volume.identity, *task)
        except Failure as failure:
            raise InputError(
                f"{self._image}: what leads to volume {volume.name} and its files cannot be told "
                f"({failure}); use --all"
            ) from None

    def _warnings(self) -> Iterator[str]:
        catalog, withheld = self.catalog, self.withheld
        chosen = set(self.chosen.volumes)
        for found in self._by_path.obstacles:
            if volume_of(found) in chosen or any(path[:1] == "/" for path in self.choice.paths):
                yield f"{obstacle_text(found)}, so chosen files may be missing"
        for found in withheld.obstacles:
            if self.is_whole(volume_of(found)) or volume_of(found) in chosen:
                yield f"{obstacle_text(found)}, so it may hold a path that is to be withheld"
        if withheld.wanted and self.whole:
            yield _OTHER_FORMS
        for path in self.withholding.versions:
            if self.is_whole(path.partition("/")[0]):
                yield (
                    f"{path} may be another version of a withheld path, and is not withheld; to "
                    "withhold it, name it too (one in a shadow copy with --shadow-copies)"
                )
        for name in chosen:
            volume = catalog.volumes[name]
            doubts = catalog.books(volume.identity).doubts
            for found in self.chosen.wanted if doubts else ():
                doubt = doubts.get(found.name.inode) if found.name else None
                if doubt and not doubt[1] and volume_of(found) == name:
                    yield f"{found.path} is in doubt, which the recipient cannot see: {doubt[0]}"
        for flag, is_set in (
            ("--replay-journal", catalog.options.replay_journal),
            ("--shadow-copies", catalog.options.shadow_copies),
        ):
            if chosen and is_set:
                yield f"the files were found with {flag}, which the recipient must give too"
