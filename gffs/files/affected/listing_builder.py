"""Collects the worker's rows, and turns them into a listing."""

import sys
from array import array
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from gffs.codes.code import Numbers
from gffs.files.affected.protocol import AreaKind, Message, title
from gffs.files.listing import AffectedFile, Area, ByteRange, Listing, Volume
from gffs.intervals import Intervals
from gffs.proof.report import Report

_KINDS = [kind.value for kind in AreaKind]
_RANKS = {kind: rank for rank, kind in enumerate(_KINDS)}
_NONE = -1
_IS_LIVE = 1 << 31
"""Of equal claims to a sector, that of a shadow copy loses."""


class ListingBuilder:
    """The messages received so far, from one worker or from several in turn."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._volumes: dict[int, Volume] = {}
        self._keys: dict[tuple[int, str | None], int] = {}
        self._shadow_copies: set[int] = set()
        self._current = self._top = _NONE
        self._files: list[AffectedFile] = []
        self._numbers: dict[object, int] = {}
        self._claims = array("q")
        """Of each: its start and stop in bytes, the rank of its kind, its volume and its file."""
        self._reasons: list[str] = []
        if report.unchecked:
            self._reasons.append(
                f"Only {report.checked:,} of {report.disclosed:,} sectors have been checked so far."
            )

    def take(self, message: Message, values: list[Any]) -> None:
        if message is Message.FILE:
            self._take_file(*values)
        elif message is Message.VOLUME:
            self._top, volume = int(values[0]), Volume(*values[2:])
            self._current = self._keys.setdefault((self._top, volume.name), len(self._keys))
            self._volumes[self._current] = volume
            if values[1]:
                self._shadow_copies.add(self._current)
        elif message is Message.CLAIM:
            kind, starts, stops = values
            tail = _RANKS[kind], self._current, _NONE
            for start, stop in zip(starts, stops, strict=True):
                self._claim(start, stop, *tail)
        elif message is Message.INCOMPLETE:
            self._reasons.append(str(values[0]))

    def _claim(self, start: int, stop: int, rank: int, volume: int, file: int) -> None:
        try:
            self._claims += array("q", (start, stop, rank, volume, file))
        except OverflowError:
            raise ValueError("the claim lies past any disk") from None

    def add_reason(self, clause: str) -> None:
        self._reasons.append(f"{title(self._volumes.get(self._current))}: {clause}.")

    def _take_file(self, fields: list[Any], claims: list[Any]) -> None:
        path, inode, stream, deleted, size, damaged, healed, metadata, slack, filler = fields
        damaged, healed, filler = (
            _ranges(tuple(map(tuple, each))) for each in (damaged, healed, filler)
        )
        volume = self._volumes[self._current]
        file = AffectedFile(
            volume, path, inode, stream, deleted, size, damaged, healed, metadata, slack, filler
        )
        # Several sessions of a disc list one file, each under an inode of its own.
        key = volume, path, sys.intern(repr((stream, deleted, size, claims or inode)))
        if (number := self._numbers.setdefault(key, len(self._files))) == len(self._files):
            self._files.append(file)
        for kind, start, stop in claims:
            self._claim(start, stop, _RANKS[kind], self._current, number)

    def abandon(self, failure: str) -> int | None:
        """Notes that the worker has failed. Returns the number of the volume to go on with."""
        number, self._current = self._current, _NONE
        volume = self._volumes.get(number)
        self._reasons.append(f"{title(volume)} was not read to the end: {failure}.")
        return None if volume is None else self._top + 1

    def listing(self) -> Listing:
        """For after the last message."""
        self._numbers.clear()
        order = _order(self._files)
        return Listing(
            tuple(self._files[number] for number in order),
            tuple(self._areas(np.argsort(order))),
            tuple(dict.fromkeys(self._reasons)),
        )

    def _areas(self, places: Numbers) -> list[Area]:
        """Cuts the runs wherever a claim starts or stops, and gives each piece its best claim."""
        report = self._report
        healed = report.healed.intervals
        filler = report.unacquired.intervals - healed - report.quarantined.intervals
        damage = report.quarantined.intervals | healed | filler
        claims = np.fromiter(chain(self._claims, *self._leftovers(damage)), np.int64).reshape(-1, 5)
        starts, stops, ranks, volumes, files = claims.T
        firsts, ends = starts // report.sector_size, -(-stops // report.sector_size)
        runs = np.concatenate((report.quarantined.firsts, report.healed.firsts, filler.starts))
        cuts = np.unique(np.concatenate((firsts, ends, runs, damage.stops)))
        claim, piece = _pairs(np.searchsorted(cuts, firsts), np.searchsorted(cuts, ends))
        best = np.full(len(cuts), _NONE)
        standing = np.where(np.isin(volumes, list(self._shadow_copies)), 0, _IS_LIVE)
        np.maximum.at(best, piece, ((ranks << 32) + standing + volumes - _NONE)[claim])
        owned = files[claim] != _NONE
        owners: dict[int, set[int]] = {}
        for at, file in zip(
            piece[owned].tolist(), places[files[claim[owned]]].tolist(), strict=True
        ):
            owners.setdefault(at, set()).add(file)

        areas: list[Area] = []
        run_starts, bounds, winners = set(runs.tolist()), cuts.tolist(), best.tolist()
        for at in np.flatnonzero(damage.touching(cuts[:-1], cuts[1:])).tolist():
            first, count = bounds[at], bounds[at + 1] - bounds[at]
            rank, number = divmod(winners[at], 1 << 32)
            volume, kind = self._volumes.get(number % _IS_LIVE + _NONE), _KINDS[rank]
            held = tuple(sorted(owners.get(at, ())))
            last = None if first in run_starts else areas[-1]
            if last and (last.volume, last.kind, last.files) == (volume, kind, held):
                areas[-1] = replace(last, count=last.count + count)
            else:
                areas.append(
                    Area(first, count, first in healed, volume, kind, held, first in filler)
                )
        return areas

    def _leftovers(self, damage: Intervals) -> list[tuple[int, int, int, int, int]]:
        """Claims for the sectors that a failed parser never got to."""
        size = self._report.sector_size
        claims = np.array(self._claims, np.int64)
        rest = (damage - Intervals(claims[0::5], claims[1::5]).units(size)).scaled(size)
        places = {n: (v.offset, v.offset + v.size) for n, v in self._volumes.items()}
        return [
            (start, stop, _RANKS[AreaKind.UNKNOWN], number, _NONE)
            for number, place in (places | {_NONE: (0, self._report.size)}).items()
            for start, stop in rest.within(*place)
        ]


@lru_cache(64)
def _ranges(places: tuple[tuple[int, int], ...]) -> tuple[ByteRange, ...]:
    """The names of one file share them."""
    return tuple([ByteRange(start, stop - start) for start, stop in places])


def _order(files: list[AffectedFile]) -> Numbers:
    keys = [(f.volume.offset, f.path, f.stream or "", f.deleted, f.inode) for f in files]
    return np.array(sorted(range(len(files)), key=keys.__getitem__), np.int64)


def _pairs(starts: Numbers, stops: Numbers) -> tuple[Numbers, Numbers]:
    """Every (i, n) with starts[i] <= n < stops[i]."""
    counts = np.maximum(stops - starts, 0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (starts - np.cumsum(counts) + counts)[which]
