"""Turns the paths and volumes that are to be disclosed, or withheld, into sectors."""

from gffs.errors import InputError
from gffs.files.selection.model import Choice, Consequences, Selection
from gffs.intervals import Intervals
from gffs.view.base import ProvenView
from gffs.volumes.options import VolumeOptions


class Selector:
    """It raises InputError for a choice that must not be carried out."""

    def __init__(self, view: ProvenView, options: VolumeOptions, choice: Choice) -> None:
        self._view, self._options, self._choice = view, options, choice

    def select(self) -> Selection:
        if self._choice != Choice(is_all=True):
            raise InputError("only --all can be disclosed so far")
        return Selection(Intervals([0], [self._view.layout.sectors]), Intervals())

    def consequences(self, disclosed: Intervals, twins: Intervals, lost: Intervals) -> Consequences:
        """The sectors that the file holds; the chosen ones that were left out because they equal
        a withheld one; and those that were left out because of quarantine."""
        return Consequences()

    def close(self) -> None:
        return
