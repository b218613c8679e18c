"""The disk in equal tiles. One sector marks its whole tile, so no finding is too small to see."""

from dataclasses import dataclass

import numpy as np

from gffs.audit.formats.extents import only_unacquired
from gffs.codes.code import Numbers
from gffs.proof.report import Report
from gffs.proof.runs import Runs
from gffs.text import size_text

COLUMNS = 64


@dataclass(frozen=True)
class Tile:
    first: int
    count: int
    quarantined: int
    healed: int
    unacquired: int = 0
    withheld: int = 0

    @property
    def kind(self) -> str:
        """`all` or `some` of it is quarantined, else the first that applies of the others."""
        if self.quarantined:
            return "all" if self.quarantined == self.count else "some"
        if self.healed:
            return "healed"
        if self.unacquired:
            return "unacquired"
        if self.withheld:
            return "withheld" if self.withheld == self.count else "part"
        return "clear"


def tile_rows(report: Report, most_rows: int) -> list[list[Tile]]:
    """A tile is a power of two of sectors, so that the rows start at round offsets."""
    least = -(-report.sectors // (COLUMNS * most_rows))
    step = 1 << max(least - 1, 0).bit_length()
    edges = np.array([*range(0, report.sectors, step), report.sectors], np.int64)
    filler = only_unacquired(report) if report.withheld else report.unacquired
    kinds = report.quarantined, report.healed, filler, report.withheld
    counts = (np.diff(_before(runs, edges)) for runs in kinds)
    tiles = list(map(Tile, *(each.tolist() for each in (edges, np.diff(edges), *counts))))
    return [tiles[at : at + COLUMNS] for at in range(0, len(tiles), COLUMNS)]


def _before(runs: Runs, edges: Numbers) -> Numbers:
    """How many of the runs' sectors lie before each edge."""
    if not runs:
        return np.zeros_like(edges)
    last = np.maximum(np.searchsorted(runs.firsts, edges) - 1, 0)
    within = np.clip(edges - runs.firsts[last], 0, runs.counts[last])
    total: Numbers = np.cumsum(runs.counts)[last] - runs.counts[last] + within
    return total


def row_start(report: Report, row: list[Tile]) -> str:
    return size_text(row[0].first * report.sector_size, short=True)


def legend(report: Report, rows: list[list[Tile]]) -> dict[str, str]:
    """The meaning of each kind of tile that occurs."""
    if report.unchecked:
        clear = "unchanged or unchecked"
    else:
        clear = "unchanged when read" if report.source_changed else "proven unchanged"
    meanings = {
        "clear": clear,
        "some": "holds quarantined sectors",
        "all": "wholly quarantined",
        "healed": "holds healed sectors",
        "unacquired": "holds unacquired sectors",
        "part": "partly disclosed",
        "withheld": "wholly withheld",
    }
    kinds = {tile.kind for row in rows for tile in row}
    return {kind: meaning for kind, meaning in meanings.items() if kind in kinds}
