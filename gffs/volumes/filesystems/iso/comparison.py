"""Finds the files that the hierarchy which is shown lacks, and the folders that they belong in.

Hierarchies spell names differently, so a file is known by the place of its content, and a folder by
its path or by a file in it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Set
from typing import NamedTuple

from gffs.intervals import Interval
from gffs.volumes.filesystems.iso.hierarchy import RESOURCE_FORK, Hierarchy
from gffs.volumes.filesystems.iso.inventory import File
from gffs.volumes.filesystems.iso.records import Record

_EMPTY = 0, 0


class Missing(NamedTuple):
    """A file or a whole folder. `key` and `parent` are as in `Inventory.files`."""

    key: int
    name: str
    parent: int | None


class Comparison:
    def __init__(self, files: Mapping[int, File], seen: Set[int], root: int) -> None:
        self._files, self._root = files, root
        self._shown: set[int] = set()
        self._folders: dict[str, int] = {}
        self._holders: defaultdict[Interval, list[int]] = defaultdict(list)
        self._names: set[tuple[int | None, str]] = set()
        self._counts = Counter[tuple[int | None, Interval]]()
        for key, file in files.items():
            if key in seen or key == root:
                self._show(key, file.parent)

    def _show(self, key: int, parent: int | None) -> None:
        self._shown.add(key)
        file = self._files[key]
        if file.fork and file.fork.at not in self._shown:
            self._show(file.fork.at, parent)
        if file.record.is_directory:
            if file.is_valid:
                self._folders.setdefault(file.path.casefold(), key)
        elif file.tree.agrees(file.record):
            self._holders[content := _content(file.record)].append(key)
            self._names.add((parent, file.name.casefold()))
            self._counts[parent, content] += 1

    def missing(self, tree: Hierarchy) -> Iterator[Missing]:
        own = {key: file for key, file in self._files.items() if file.tree is tree}
        twins = self._twins(tree, own)
        wanted = self._wanted(own, twins)
        for key in list(wanted):
            above = own[key].parent
            while above in own and above not in twins and above not in wanted:
                wanted.add(above)
                above = own[above].parent
        forks = {file.fork.at: key for key, file in own.items() if file.fork}
        given: set[int | None] = set()
        """Those that come with all that they list."""
        for key, file in own.items():
            if file.parent in given and key != file.record.data[0]:
                given.add(key)
                self._show(key, file.parent)
            elif key in wanted and forks.get(key) not in wanted:
                parent = None if file.parent is None else twins.get(file.parent, file.parent)
                yield Missing(key, self._name(file, forks.get(key)), parent)
                given.add(key)
                self._show(key, parent)

    def _twins(self, tree: Hierarchy, own: dict[int, File]) -> dict[int, int]:
        """For each folder of that hierarchy, the one that stands for it among those shown."""
        twins = {tree.root.at: self._root}
        for key, file in own.items():
            if file.record.is_directory and file.path.casefold() in self._folders:
                twins[key] = self._folders[file.path.casefold()]
        for file in own.values():
            holders = self._holders.get(_content(file.record), [])
            if len(holders) == 1 and file.record.header.DataLength:
                ours, theirs = file.parent, self._files[holders[0]].parent
                while ours is not None and theirs is not None and ours not in twins:
                    twins[ours] = theirs
                    ours, theirs = self._files[ours].parent, self._files[theirs].parent
        return twins

    def _wanted(self, own: dict[int, File], twins: dict[int, int]) -> set[int]:
        """Empty files and hard links share their place, so those are counted, and then named."""
        files = {key: file for key, file in own.items() if not file.record.is_directory}
        in_all = Counter(_content(file.record) for file in files.values())
        in_folder = Counter((file.parent, _content(file.record)) for file in files.values())
        wanted = set()
        for key, file in files.items():
            content, twin = _content(file.record), twins.get(file.parent or -1)
            holders = self._holders.get(content, [])
            is_extra = (
                in_all[content] > len(holders)
                and in_folder[file.parent, content] > self._counts[twin, content]
                and not (holders and (twin, file.name.casefold()) in self._names)
            )
            if is_extra and key not in self._shown:
                wanted.add(key)
        if own and self._files[self._root].tree is next(iter(own.values())).tree:
            wanted |= {k for k, file in own.items() if k == file.record.data[0] and k not in twins}
        return wanted

    def _name(self, file: File, data_fork: int | None) -> str:
        """A resource fork alone is named as the stream of its file would be."""
        if not file.record.is_associated:
            return file.name
        record = None if data_fork is None else self._files[data_fork].record
        holders = self._holders.get(record.data, []) if record else []
        name = self._files[holders[0]].name if len(holders) == 1 else file.name
        return f"{name}:{RESOURCE_FORK}"


def _content(record: Record) -> Interval:
    return record.data if record.header.DataLength else _EMPTY
