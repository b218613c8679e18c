"""Visits every file of a file system, and picks those that the damage may touch."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

import pytsk3

from gffs.text import printable
from gffs.volumes.affected.sleuthkit.base import Entry, FileSystem, is_directory, name_text

_ORPHANS = "/$OrphanFiles"
_DOTS = (b".", b"..")
_LIVE_NAME = int(pytsk3.TSK_FS_NAME_FLAG_ALLOC)
_LIVE_RECORD = int(pytsk3.TSK_FS_META_FLAG_ALLOC)
_STEP = 1024


@dataclass(frozen=True, slots=True)
class Candidate:
    """One name of a file that the damage may touch."""

    path: str | None
    """None for a reserved inode, which is a part of the file system and no file."""
    inode: int
    parent: int | None
    deleted: bool
    entry: Entry | None
    broken: bool = False
    """It cannot be loaded, and records are known to be lost."""


class Walk:
    """One pass over all directories of a file system, and then over the files that none lists."""

    def __init__(self, system: FileSystem, free_space_damaged: bool) -> None:
        self._system = system
        self._messages = system.region.messages
        self._tsk = tsk = system.tsk
        self._root: int = tsk.info.root_inum
        self._orphanage: int = tsk.info.last_inum if system.has_orphanage else -1
        self._search_orphanage = system.wants_orphanage(free_space_damaged)
        self._starts, self._stops = system.watched().units(tsk.info.block_size).bounds
        self._links: dict[int, tuple[int, bytes]] = {}
        """The parent and the name of each directory, and of files that the tree does not reach."""
        self._paths = {self._root: ""}
        self._seen: set[int] = set()

    def files(self) -> Iterator[Candidate]:
        """Each name of a file with several comes on its own."""
        yield from self._unnamed(self._root)
        yield from self._tree(self._root)
        if self._search_orphanage:
            self._paths[self._orphanage] = _ORPHANS
            yield from self._tree(self._orphanage)
        yield from self._unlisted()

    def _tree(self, top: int) -> Iterator[Candidate]:
        special, seen, touched = self._system.special, self._seen, self._touched
        any_special = bool(special)
        live: list[int] = [top]
        dead: list[int] = []
        # Live directories go first, so that a stale name never stands for one of them.
        while live or dead:
            is_live = bool(live) and top == self._root
            directory = (live or dead).pop()
            told = set()
            for entry in self._entries(directory, is_live):
                info = entry.info
                name, meta = info.name, info.meta
                text, inode = name.name, name.meta_addr
                if text in _DOTS or inode == self._orphanage:
                    continue
                deleted = not name.flags & _LIVE_NAME
                if deleted and top == self._root and self._is_stale(inode, meta):
                    continue
                seen.add(inode)
                if is_directory(meta) and inode not in self._links and inode != self._root:
                    self._links[inode] = directory, text
                    (dead if deleted else live).append(inode)
                hit = touched(entry)
                if (hit is not False or (any_special and inode in special)) and (
                    (text, inode) not in told
                ):
                    told.add((text, inode))
                    path = f"{self._path(directory)}/{name_text(text)}"
                    broken = hit is None and not deleted and self._system.records_lost
                    yield Candidate(path, inode, directory, deleted, entry, broken)

    def _is_stale(self, inode: int, meta: Entry) -> bool:
        """Whether a deleted name's inode is gone, or has become that of another file."""
        if meta is None:
            return not self._system.records_lost or inode not in self._system.special
        return bool(meta.flags & _LIVE_RECORD)

    def _touched(self, entry: Entry) -> bool | None:
        """Whether a run of the file meets watched bytes; None if its runs cannot be had."""
        starts, stops = self._starts, self._stops
        try:
            for attribute in entry:
                for run in attribute:
                    first = run.addr
                    if starts[bisect_right(stops, first)] < first + run.len:
                        return True
        except (OSError, RuntimeError):
            return None
        return False

    def _entries(self, directory: int, needed: bool) -> Iterator[Entry]:
        self._messages.advance()
        try:
            for count, entry in enumerate(self._tsk.open_dir(inode=directory), 1):
                if not count % _STEP:
                    self._messages.advance()
                yield entry
        except OSError:
            if needed:
                path = printable(self._path(directory) or "/")
                self._messages.incomplete("the directory {} cannot be read", path)

    def _unlisted(self) -> Iterator[Candidate]:
        """The files that no directory leads to: orphans, and those behind a lost directory."""
        unlisted = list(self._system.inodes_outside(self._seen))
        for inode in unlisted:
            entry = self._system.load(inode)
            if entry is not None and is_directory(entry.info.meta):
                for child in self._entries(inode, needed=False):
                    name = child.info.name
                    is_stale = not name.flags & _LIVE_NAME and self._is_stale(
                        name.meta_addr, child.info.meta
                    )
                    if name.name not in _DOTS and not is_stale:
                        self._links.setdefault(name.meta_addr, (inode, name.name))
        for inode in unlisted:
            yield from self._unnamed(inode)

    def _unnamed(self, inode: int) -> Iterator[Candidate]:
        self._messages.advance()
        self._seen.add(inode)
        entry = self._system.load(inode)
        if inode in self._system.special or (entry is not None and self._touched(entry)):
            if inode == self._root:
                yield Candidate("/", inode, None, False, entry)
            elif self._system.is_reserved(inode):
                yield Candidate(None, inode, None, False, entry)
            elif entry is not None:
                deleted = not entry.info.meta.flags & _LIVE_RECORD
                yield Candidate(self._path(inode), inode, None, deleted, entry)

    def _path(self, inode: int) -> str:
        """Climbs to a known directory. A chain that breaks or loops ends among the orphans."""
        names: dict[int, str] = {}
        at: int | None = inode
        while at is not None and at not in self._paths and at not in names:
            parent, name = self._links.get(at) or self._system.link(at)
            names[at] = name_text(name)
            at = parent
        top = _ORPHANS if at is None else self._paths.get(at, _ORPHANS)
        path = self._paths[inode] = "/".join([top, *reversed(names.values())])
        return path
