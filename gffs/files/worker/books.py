"""Balances the books of a file system: one whole walk, held against what the volume says it has.

Records in use are held against those that folders lead to, and allocated space against the space
that has an owner. That finds what a reader has passed over without knowing it.
"""

from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from gffs.files.worker.protocol import Book, problem_row
from gffs.intervals import Intervals
from gffs.text import counted, size_text
from gffs.volumes.errors import Malformed, Unproven, Unreadable, as_unreadable
from gffs.volumes.footprints import MappedFileSystem, Role
from gffs.volumes.interface import Entry, FileSystem, Unlisted, orphan_name

_EXCLUSIVE_ROLES = (Role.CONTENT, Role.DIRECTORY)
_SORTED_NAMES = 1 << 17


class Ledger:
    """Its methods yield rows that start with a `Book`."""

    def __init__(
        self, system: FileSystem, advance: Callable[[], None], kept_names: int = 0
    ) -> None:
        self.listings: dict[int, list[Entry]] = {}
        """Of whole folders, up to `kept_names` in all, for the walk that follows."""
        self._room = kept_names
        self._system, self._advance = system, advance
        self._mapped = system if isinstance(system, MappedFileSystem) else None
        self.seen: set[int] = set()
        self._folders: dict[int, int] = {}
        """The number of each folder, by its inode."""
        self._listed: set[int] = set()
        self._incomplete: list[tuple[Unreadable, str]] = []
        self._shared = array("q")
        """The start and the stop of space that others may own too, such as a sector of records."""
        self._exclusive = array("q")
        """The start, the stop, the entry's inode and the footprint's of all other space."""

    def _account_for(self, entry: Entry, parent: int | None) -> int | None:
        """Returns its number if it is a folder. What cannot be read is reported where it is."""
        with suppress(Exception):
            if self._mapped is None:
                return self._account_for_node(entry)
            footprint = self._mapped.footprint(entry, parent)
            if footprint.is_stale:
                self.seen.discard(entry.inode)
                return None
            owner = entry.inode if footprint.inode is None else footprint.inode
            for allocation in footprint.allocations:
                for _, at, length in allocation.extents:
                    if allocation.role in _EXCLUSIVE_ROLES:
                        self._exclusive.extend(array("q", (at, at + length, entry.inode, owner)))
                    else:
                        self._shared.extend(array("q", (at, at + length)))
            if footprint.folder is not None:
                self._system.node(entry.key)  # if no tree can enter it, its files are orphans
            return footprint.folder
        return None

    def _account_for_node(self, entry: Entry) -> int | None:
        node = self._system.node(entry.key)
        with suppress(Exception):
            for _, at, length in node.content.extents() if node.has_exclusive_space else ():
                self._exclusive.extend(array("q", (at, at + length, entry.inode, entry.inode)))
        return node.folder

    def _walk(self, top: Entry) -> Iterator[Entry]:
        """Yields every name below `top`, and enters each folder once."""
        self.seen.add(top.inode)
        waiting = [(top, self._account_for(top, None))]
        while waiting:
            entry, folder = waiting.pop()
            if folder is None or folder in self._listed:
                continue
            self._listed.add(folder)
            self._folders[entry.inode] = folder
            rest = self._children(entry, folder)
            while children := list(islice(rest, _SORTED_NAMES)):
                yield from children
                waiting += self._account_for_all(children, folder)

    def _children(self, entry: Entry, folder: int) -> Iterator[Entry]:
        kept, count = list[Entry](), 0
        try:
            for count, child in enumerate(self._system.entries(folder), 1):
                self._advance()
                if count <= self._room:
                    kept.append(child)
                yield child
        except Exception as error:
            self._incomplete.append((as_unreadable(error), entry.name))
        else:
            if 0 < count <= self._room:
                self.listings[folder], self._room = kept, self._room - count

    def _account_for_all(self, children: list[Entry], folder: int) -> list[tuple[Entry, int]]:
        """Reads them in the order of their inodes, and returns the folders in the listed order."""
        inodes, folders = [child.inode for child in children], dict[int, int]()
        for at in sorted(range(len(children)), key=inodes.__getitem__):
            if inodes[at] not in self.seen:
                self._advance()
                self.seen.add(inodes[at])
                if (below := self._account_for(children[at], folder)) is not None:
                    folders[at] = below
        return [(children[at], folders[at]) for at in sorted(folders)]

    def records(self) -> Iterator[list[Any]]:
        for _ in self._walk(self._system.root):
            pass
        if self._incomplete:
            error, name = min(self._incomplete, key=lambda each: _is_withheld(each[0]))
            yield [Book.FOLDERS, problem_row(error), name, len(self._incomplete)]
        in_tree, unlisted = set(self._folders), list[Unlisted]()
        try:
            for record in self._system.unlisted(self.seen, search_free_space=False):
                self._advance()
                if not record.is_deleted:
                    unlisted.append(record)
        except Exception as error:
            yield [Book.GAP, problem_row(as_unreadable(error))]
        tops: dict[int, Unlisted] = {}
        below: dict[int, int] = {}
        """For what an unlisted folder leads to, that folder."""
        for record in unlisted:
            if (inode := record.entry.inode) not in self.seen:
                tops[inode] = record
                for child in self._walk(record.entry):
                    if child.inode != inode and child.inode not in in_tree:
                        tops.pop(child.inode, None)
                        below[child.inode] = inode
        for inode, (entry, _, parent, is_reserved) in tops.items():
            if is_reserved:
                continue
            at, passed = parent, {inode}
            while at is not None and at not in in_tree and at not in passed:
                passed.add(at)
                at = tops[at].parent if at in tops else below.get(at)
            is_reachable = parent is not None and at not in passed and entry.name
            folder = self._folders.get(parent or 0) if is_reachable else None
            yield [Book.UNLISTED, folder, entry._replace(name=entry.name or orphan_name(inode))]

    def _without_owner(self, space: Intervals) -> Intervals:
        shared = np.frombuffer(self._shared, np.int64)
        space -= Intervals(shared[0::2], shared[1::2])
        for structure in self._system.structures():
            space -= structure.places
        return space

    def space(self, size: int) -> Iterator[list[Any]]:
        """For after `records`. The rows mean nothing if anything that was read is unproven."""
        if not (self._mapped.has_exclusive_space if self._mapped else self._exclusive):
            return
        system, whole = self._system, Intervals([0], [min(size, self._system.size)])
        owned = np.frombuffer(self._exclusive, np.int64).reshape(-1, 4)
        starts, stops, inodes, owners = owned[np.argsort(owned[:, 0], kind="stable")].T
        # Only footprints account for all that is allocated. Without them, any pointer may be wrong.
        free, may_have_wrong_pointer = Intervals(), True
        if self._mapped is None:
            with suppress(Malformed):  # no file depends on it
                free = system.free(whole)
        else:
            free = system.free(whole)
            leaked = self._without_owner(whole - free - Intervals(starts, stops))
            if may_have_wrong_pointer := bool(leaked):
                total = size_text(leaked.total)
                yield _gap(f"{total} are allocated, but no file was found for them")
        in_free_space = set(inodes[free.touching(starts, stops)].tolist())
        # A wrong pointer leaves the true place without an owner. If none is, the bitmap is wrong.
        doubts = dict.fromkeys(
            in_free_space, ("it lies in space that is marked as free", may_have_wrong_pointer)
        )
        furthest = np.maximum.accumulate(stops)
        for later in np.flatnonzero(starts[1:] < furthest[:-1]) + 1:
            earlier = np.searchsorted(furthest, furthest[later - 1])
            if owners[earlier] != owners[later] and starts[later] < stops[later]:
                for one, other in (earlier, later), (later, earlier):
                    doubts[int(inodes[one])] = f"inode {owners[other]} claims its space too", True
        if doubts:
            which = counted(len(doubts), "file")
            yield _gap(f"its record of allocated space contradicts that of {which}")
        for inode, (why, may_have_other_bytes) in doubts.items():
            yield [Book.DOUBT, inode, why, may_have_other_bytes]


def _is_withheld(error: Unreadable) -> bool:
    return isinstance(error, Unproven) and error.is_withheld


def _gap(why: str) -> list[Any]:
    return [Book.GAP, problem_row(Malformed(why))]
