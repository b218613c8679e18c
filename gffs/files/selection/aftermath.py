"""Reads the disclosed sectors as their recipient will, and holds that against what was meant."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain

from gffs.errors import InputError
from gffs.files.catalog import Catalog
from gffs.files.extraction.walk import Found, Walk
from gffs.files.model import File
from gffs.files.selection.model import Consequences, Mention
from gffs.files.selection.plan import Plan
from gffs.files.selection.recipient import Sight, missed, sights
from gffs.files.selection.reveals import Revelations
from gffs.intervals import Intervals
from gffs.view.base import ProvenView

_QUARANTINED_CONTENT = "sectors of its content cannot be proven"
_QUARANTINED_WAY = "sectors that lead to it, or list its names, cannot be proven"


class Aftermath:
    """The arguments are those of `Selector.consequences`."""

    def __init__(
        self, view: ProvenView, plan: Plan, disclosed: Intervals, twins: Intervals, lost: Intervals
    ) -> None:
        self._view, self._plan, self._twins, self._lost = view, plan, twins, lost
        self._sector, self._disclosed = view.layout.parameters.sector_size, disclosed
        self._withheld = plan.withholding.names
        self._whole = set(filter(plan.is_whole, plan.catalog.volumes))
        self._chosen = plan.sights
        self._walked = self._whole if self._withheld or lost else set()
        """Whole volumes are walked only if any of their files can be missing."""
        if self._walked:
            everything = Walk(plan.catalog, (), self._walked)
            self._chosen = plan.sights | sights(plan.catalog, everything)

    def consequences(self) -> Consequences:
        plan, damaged = self._plan, dict(self._damaged())
        revelations = Revelations(plan.catalog, self._is_chosen)
        with self._reader(~self._disclosed) as catalog:
            found = list(self._walk(catalog))
            costs = list(self._costs(sights(catalog, found), damaged))
            found += Walk(catalog, (), catalog.volumes.keys() - self._whole)
            self._require_nothing_withheld(catalog, found)
            revelations.add_seen(found)
        disclosed = self._disclosed.scaled(self._sector)
        revelations.add_records(plan.withholding.records, disclosed)
        on_the_way = {each.path for each in plan.chosen.on_the_way}
        revelations.add_owners(disclosed - plan.whole.scaled(self._sector), on_the_way)
        folders = chain(plan.chosen.on_the_way, plan.chosen.wanted)
        revelations.add_deleted_names(each for each in folders if each.path not in self._withheld)
        return Consequences(
            plan.withholding.mentions(),
            costs,
            revelations.mentions(),
            [Mention(*each) for each in damaged.items()],
            revelations.warnings,
        )

    def _is_chosen(self, path: str) -> bool:
        is_asked_for = path in self._chosen or path.partition("/")[0] in self._whole
        return is_asked_for and path not in self._withheld

    @contextmanager
    def _reader(self, hidden: Intervals) -> Iterator[Catalog]:
        sender = self._plan.catalog
        with closing(Catalog(self._view, sender.options, hidden)) as catalog:
            volumes = catalog.volumes.values()
            catalog.balance([v for v in volumes if v.root and sender.books(v.identity).unlisted])
            yield catalog

    def _walk(self, catalog: Catalog) -> Iterator[Found]:
        if paths := self._plan.choice.paths:
            yield from Walk(catalog, paths)
        yield from Walk(catalog, (), self._walked | self._plan.trees)

    def _require_nothing_withheld(self, catalog: Catalog, found: list[Found]) -> None:
        asked = {each.path for each in self._plan.withheld.wanted}
        files = {f.path: f.file for f in found if f.path in asked and isinstance(f.file, File)}
        hidden = ~self._disclosed.scaled(self._sector)
        for path, sight in sights(catalog, (f for f in found if f.path in files)).items():
            file = files[path]
            has_content = file.target or sight.sources or (file.unit and file.size)
            if has_content and not (sight.problem or sight.touches(hidden)):
                raise InputError(
                    f"{path} cannot be withheld apart from what is chosen; withhold its folder"
                )

    def _damaged(self) -> Iterator[tuple[str, str]]:
        for path, sight in self._chosen.items():
            # Of a whole volume, even a file that gffs cannot read has all its sectors disclosed.
            is_left_out = not self._plan.is_whole(path.partition("/")[0])
            if sight.problem and (sight.problem.is_damage or is_left_out) and self._is_chosen(path):
                yield path, sight.problem.text
        if self._lost:
            with self._reader(self._lost) as catalog:
                seen = sights(catalog, self._walk(catalog))
            for path, in_content in missed(self._chosen, seen, self._lost.scaled(self._sector)):
                if self._is_chosen(path):
                    yield path, _QUARANTINED_CONTENT if in_content else _QUARANTINED_WAY

    def _costs(self, seen: dict[str, Sight], damaged: dict[str, str]) -> Iterator[Mention]:
        """Raises if the recipient would miss a file for no reason, or read it differently."""
        withheld = self._plan.selection.withheld.scaled(self._sector)
        twins = self._twins.scaled(self._sector)
        streams = {each.path for each in self._plan.withheld.wanted}
        for path, in_content in missed(self._chosen, seen, withheld | twins):
            if path in damaged or path in streams or path in self._withheld:
                continue
            if self._chosen[path].touches(withheld):
                yield Mention(path, "it shares a sector with a withheld file")
            elif in_content:
                yield Mention(path, "a sector of it has the same content as a withheld one")
            elif withheld and (path not in seen or seen[path].problem):
                yield Mention(path, "its record, or what leads to it, lies in a withheld sector")
            else:
                raise InputError(
                    f"{path}: a reader of the chosen sectors would not get it as it is; "
                    "disclose its volume with --volume"
                )
