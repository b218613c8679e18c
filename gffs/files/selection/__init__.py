"""Turns the paths and volumes that are to be disclosed, or withheld, into sectors."""

from contextlib import ExitStack, closing
from functools import cached_property

from gffs.errors import InputError
from gffs.files import require_parser
from gffs.files.catalog import Catalog
from gffs.files.selection.aftermath import Aftermath
from gffs.files.selection.model import Choice, Consequences, Selection
from gffs.files.selection.plan import Plan
from gffs.intervals import Intervals
from gffs.view.base import ProvenView
from gffs.volumes.options import VolumeOptions


class Selector:
    """It raises InputError for a choice that must not be carried out."""

    def __init__(self, view: ProvenView, options: VolumeOptions, choice: Choice) -> None:
        self._view, self._options, self._choice = view, options, choice
        self._needs_no_files = choice == Choice(is_all=True)
        self._stack = ExitStack()

    @cached_property
    def _plan(self) -> Plan:
        require_parser("Reading files and volumes")
        catalog = self._stack.enter_context(closing(Catalog(self._view, self._options)))
        return Plan(self._view, catalog, self._choice)

    def select(self) -> Selection:
        if self._needs_no_files:
            return Selection(Intervals([0], [self._view.layout.sectors]), Intervals())
        return self._plan.selection

    def consequences(self, disclosed: Intervals, twins: Intervals, lost: Intervals) -> Consequences:
        """The sectors that the file holds; the chosen ones that were left out because they equal
        a withheld one; and those that were left out because of quarantine."""
        if self._needs_no_files:
            if not lost:
                return Consequences()
            try:
                require_parser("Naming the damaged files")
            except InputError as error:
                return Consequences(warnings=[str(error)])
        return Aftermath(self._view, self._plan, disclosed, twins, lost).consequences()

    def close(self) -> None:
        self._stack.close()
