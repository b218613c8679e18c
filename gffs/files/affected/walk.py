"""Visits every file of a file system, and picks those that the damage touches."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from gffs.files.affected.message_writer import MessageWriter
from gffs.volumes.errors import Unproven, Unreadable, as_unreadable
from gffs.volumes.footprints import Footprint, MappedFileSystem
from gffs.volumes.interface import ORPHANS, Entry, Unlisted, orphan_name

_STEP = 256


class Candidate(NamedTuple):
    """One name of a file that the damage touches."""

    path: str | None
    """None for a reserved inode, which is a part of the file system and no file."""
    inode: int
    is_deleted: bool
    footprint: Footprint


class _Folder(NamedTuple):
    number: int
    inode: int
    is_deleted: bool


class Walk:
    """One pass over all folders of a file system, and then over the files that none lists."""

    def __init__(self, system: MappedFileSystem, messages: MessageWriter) -> None:
        self._system, self._messages = system, messages
        self._starts, self._stops = messages.damage.touched.bounds
        self._worth_visiting = system.worth_visiting(messages.damage.touched)
        self._links: dict[int, tuple[int | None, str]] = {}
        """The parent and the name of each folder, and of the files that the tree does not reach."""
        self._paths = {system.root.inode: ""}
        self._seen = {system.root.inode}
        self._listed: set[int] = set()
        self.unproven_folders: list[str] = []

    def files(self, search_free_space: bool) -> Iterator[Candidate]:
        """Each name of a file with several comes on its own."""
        root = self._system.root
        footprint = self._footprint(root, None)
        if self._is_touched(footprint):
            yield Candidate("/", root.inode, False, footprint)
        if footprint.folder is not None:
            yield from self._tree(_Folder(footprint.folder, root.inode, False))
        yield from self._unlisted(search_free_space)

    def _tree(self, top: _Folder) -> Iterator[Candidate]:
        waiting, worth_visiting = deque([top]), self._worth_visiting
        self._listed.add(top.number)
        while waiting:
            folder = waiting.pop()
            for entry, is_deleted in self._entries(folder):
                is_deleted = is_deleted or folder.is_deleted
                self._seen.add(entry.inode)
                if worth_visiting is not None and entry.inode not in worth_visiting:
                    continue
                footprint = self._footprint(entry, folder.number)
                if footprint.folder is not None and footprint.folder not in self._listed:
                    self._listed.add(footprint.folder)
                    self._links.setdefault(entry.inode, (folder.inode, entry.name))
                    # Live folders go first, so that a stale name never stands for one of them.
                    add = waiting.appendleft if is_deleted else waiting.append
                    add(_Folder(footprint.folder, entry.inode, is_deleted))
                if self._is_touched(footprint):
                    path = f"{self._path(folder.inode)}/{entry.name}"
                    yield Candidate(path, entry.inode, is_deleted, footprint)

    def _footprint(self, entry: Entry, parent: int | None) -> Footprint:
        """If it cannot be had, the file's space is left without an owner, and that is reported."""
        try:
            return self._system.footprint(entry, parent)
        except Exception:
            return Footprint(())

    def _is_touched(self, footprint: Footprint) -> bool:
        starts, stops = self._starts, self._stops
        for allocation in footprint.allocations:
            for _, at, length in allocation.extents:
                if starts[bisect_right(stops, at)] < at + length:
                    return True
        return footprint.problem is not None

    def _entries(self, folder: _Folder) -> Iterator[tuple[Entry, bool]]:
        for is_deleted, names in (False, self._system.entries), (True, self._system.deleted):
            try:
                for count, entry in enumerate(names(folder.number)):
                    if not count % _STEP:
                        self._messages.advance()
                    yield entry, is_deleted
            except Exception as error:
                if is_deleted or folder.is_deleted:
                    continue
                path = self._path(folder.inode) or "/"
                if isinstance(error, Unproven):
                    self.unproven_folders.append(path)
                else:
                    template = "the directory {subject} cannot be read: {why}"
                    self._messages.incomplete(template, path, as_unreadable(error))

    def _unlisted(self, search_free_space: bool) -> Iterator[Candidate]:
        """Orphans, and the files behind a lost folder. All are named before any is reported."""
        records = {}
        try:
            for record in self._system.unlisted(self._seen, search_free_space):
                self._messages.advance()
                records[record.entry.inode] = record
        except Unreadable as error:
            if self._messages.is_complete:  # or else the cause has been named already
                self._messages.incomplete("{why}", why=error)
        waiting, touched, named = list(records.values()), [], set[int]()
        for record in waiting:  # it grows by the files of folders that are found
            self._messages.advance()
            entry = record.entry
            self._links.setdefault(entry.inode, (record.parent, entry.name))
            if self._worth_visiting is not None and entry.inode not in self._worth_visiting:
                continue
            footprint = self._footprint(entry, None)
            if self._is_touched(footprint):
                touched.append((record, footprint))
            if footprint.folder is None or footprint.folder in self._listed:
                continue
            self._listed.add(footprint.folder)
            folder = _Folder(footprint.folder, entry.inode, record.is_deleted)
            for child, is_deleted in self._entries(folder):
                if child.inode not in self._seen and child.inode not in named:
                    named.add(child.inode)
                    self._links[child.inode] = entry.inode, child.name
                    if child.inode not in records:
                        waiting.append(Unlisted(child, is_deleted or record.is_deleted))
        for (entry, is_deleted, _, is_reserved), footprint in touched:
            path = None if is_reserved else self._path(entry.inode)
            yield Candidate(path, entry.inode, is_deleted, footprint)

    def _path(self, inode: int) -> str:
        """Climbs to a known folder. A chain that breaks or loops ends among the orphans."""
        names: dict[int, str] = {}
        at: int | None = inode
        while at is not None and at not in self._paths and at not in names:
            parent, name = self._links.get(at, (None, ""))
            names[at] = name or orphan_name(at)
            at = parent
        top = self._paths[at] if at is not None and at in self._paths else f"/{ORPHANS}"
        path = self._paths[inode] = "/".join([top, *reversed(names.values())])
        return path
