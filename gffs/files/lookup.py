"""Finds the folders and files of an image by their paths, and keeps those that were used last.

A path is `/AREA/VOLUME/NAME/...`, as in a mount. Failures are OSErrors: ENOENT only where the name
is known not to exist, and EIO where it may have been lost.
"""

import errno
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from gffs.errors import os_error
from gffs.files.catalog import Catalog
from gffs.files.model import Area, Failure, File, Listing, Problem, Volume
from gffs.lru import Lru

_RETRY_SECONDS = 5  # what could not be read may have been a passing fault
_NAMES_KEPT = 400_000
_LARGEST_COST = 150_000  # two folders of any size stay, beside those that lead to them
_FILES_KEPT = 20_000
_BATCH = 256


@dataclass(eq=False)
class Folder:
    """A listed folder. It is not listed again while anybody holds it, unless it is incomplete."""

    path: str
    volume: str
    listing: Listing
    chain: tuple[int | None, ...]
    """The folders from the top of the volume down to this one."""
    damage_version: object
    """That of the image when an incomplete listing was made."""
    listed_at: float
    order: list[str] = field(init=False)
    batch_starts: dict[str, int] = field(init=False)
    """The first name of each batch, and its place in the `order`."""
    following: int = 0
    """Where in the `order` the next batch of files is likely to start."""

    def __post_init__(self) -> None:
        self.order = order = list(self.listing.names)
        self.batch_starts = {order[start]: start for start in range(0, len(order), _BATCH)}


class PathLookup:
    """Any thread may call anything.

    `damage_version` gives equal values only while what was lost to damage is sure to stay lost.
    """

    def __init__(self, catalog: Catalog, damage_version: Callable[[], object]) -> None:
        self._catalog = catalog
        self._damage_version = damage_version
        self._refreshed = time.monotonic()
        self._recent_folders: Lru[Folder] = Lru(_NAMES_KEPT)
        self._folders: WeakValueDictionary[str, Folder] = WeakValueDictionary()
        self._files: dict[str, File] = {}
        self._older_files: dict[str, File] = {}

    def volumes(self) -> dict[str, Volume]:
        catalog = self._catalog
        problems = filter(None, [catalog.problem, *(v.problem for v in catalog.volumes.values())])
        is_due = time.monotonic() > self._refreshed + _RETRY_SECONDS
        if is_due and any(each.is_damage or each is catalog.problem for each in problems):
            self._refreshed = time.monotonic()
            catalog.refresh()
        return catalog.volumes

    def no_such_volume(self) -> OSError:
        return os_error(errno.EIO if self._catalog.problem else errno.ENOENT)

    def volume(self, path: str) -> Volume:
        volume = self.volumes().get(path.split("/", 3)[2])
        if volume is None or not volume.has_files:
            raise self.no_such_volume()
        return volume

    def _keep_folder(self, folder: Folder) -> None:
        cost = min(len(folder.order) + 10, _LARGEST_COST)
        self._recent_folders.put(hash(folder.path), folder, cost)

    def _is_worth_retrying(self, folder: Folder) -> bool:
        problem = folder.listing.problem
        if problem is None or time.monotonic() <= folder.listed_at + _RETRY_SECONDS:
            return False
        return not problem.is_damage or folder.damage_version != self._damage_version()

    def _kept_folder(self, path: str, name: str | None) -> Folder | None:
        """An incomplete one will do if it has the `name` that is wanted from it."""
        kept = self._folders.get(path)
        if kept is None or (name not in kept.listing.names and self._is_worth_retrying(kept)):
            return None
        if self._recent_folders.get(hash(path)) is not kept:
            self._keep_folder(kept)
        return kept

    def folder(self, path: str, name: str | None = None) -> Folder:
        """Climbs to a folder that is kept, and lists those below it. No depth is too great.

        A caller who wants only one `name` of it says so.
        """
        missing = []
        while (folder := self._kept_folder(path, name)) is None and path.count("/") > 1:
            missing.append(path)
            path, _, name = path.rpartition("/")
        for path in reversed(missing):
            file = self._kept_file(path) or self._load(path, folder)
            if file.folder is None:
                raise os_error(errno.ENOTDIR)
            above = folder.chain if folder else ()
            listing = self._catalog.listing(file, Area(path.split("/", 2)[1]), above)
            version = self._damage_version() if listing.problem else None
            chain = *above, file.folder
            folder = Folder(path, file.volume, listing, chain, version, time.monotonic())
            self._folders[path] = folder
            self._keep_folder(folder)
        assert folder
        return folder

    def _kept_file(self, path: str) -> File | None:
        return self._files.get(path) or self._older_files.get(path)

    def file(self, path: str) -> File:
        if file := self._kept_file(path):
            return file
        parent, _, name = path.rpartition("/")
        return self._load(path, self.folder(parent, name) if path.count("/") > 2 else None)

    def file_at(self, folder: Folder, place: int) -> File | None:
        """For a reader who goes through the `order`. Each batch is asked for at its first name
        alone, so that files which cannot be read cost no further questions."""
        path = f"{folder.path}/{folder.order[place]}"
        if place % _BATCH == 0 and self._kept_file(path) is None:
            self._describe(folder, folder.order[place : place + _BATCH])
        return self._kept_file(path)

    def _describe(self, folder: Folder, batch: list[str]) -> list[File | Problem]:
        if len(self._files) > _FILES_KEPT:
            self._older_files, self._files = self._files, {}
        found = self._catalog.files(folder.volume, [folder.listing.names[each] for each in batch])
        for each, described in zip(batch, found, strict=True):
            if isinstance(described, File):
                self._files[f"{folder.path}/{each}"] = described
        return found

    def _load(self, path: str, folder: Folder | None) -> File:
        """Without a `folder`, it is the top of a volume."""
        if folder is None:
            try:
                self._files[path] = file = self._catalog.root(self.volume(path))
            except Failure:
                raise os_error(errno.EIO) from None
            return file
        if (name := path.rpartition("/")[2]) not in folder.listing.names:
            raise os_error(errno.EIO if folder.listing.problem else errno.ENOENT)
        batch = _batch(folder, name)
        if isinstance(wanted := self._describe(folder, batch)[batch.index(name)], Problem):
            raise os_error(errno.EIO)
        return wanted


def _batch(folder: Folder, name: str) -> list[str]:
    """A reader who goes through a folder, from wherever, gets many files from one question."""
    start = folder.batch_starts.get(name, folder.following)
    if name in (batch := folder.order[start : start + _BATCH]):
        folder.following = start + _BATCH
        return batch
    if len(folder.order) <= 16 * _BATCH:
        start = folder.order.index(name) // _BATCH * _BATCH
        return folder.order[start : start + _BATCH]
    return [name]
