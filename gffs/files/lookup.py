"""Finds the folders and files of an image by their paths, and keeps those that were used last.

A path is `/AREA/VOLUME/NAME/...`, as in a mount. Failures are OSErrors: ENOENT only where the name
is known not to exist, and EIO where it may have been lost.
"""

import errno
import time
from dataclasses import dataclass, field

from gffs.errors import os_error
from gffs.files.catalog import BATCH, Catalog
from gffs.files.model import Area, Failure, File, Listing, Problem, Volume
from gffs.lru import Lru

_RETRY_SECONDS = 5  # what could not be read may have been a passing fault
_NAMES_KEPT = 100_000
_FILES_KEPT = 20_000


@dataclass(eq=False)
class Folder:
    """A listed folder."""

    path: str
    volume: str
    listing: Listing
    chain: tuple[int | None, ...]
    """The folders from the top of the volume down to this one."""
    order: list[str] = field(init=False)
    following: int = 0
    """Where in the `order` the next batch of files is likely to start."""

    def __post_init__(self) -> None:
        self.order = list(self.listing.names)


class PathLookup:
    """Any thread may call anything."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._refreshed = time.monotonic()
        self._folders: Lru[Folder] = Lru(_NAMES_KEPT)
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

    def _kept_folder(self, path: str) -> Folder | None:
        kept = self._folders.get(hash(path))
        if kept is None or kept.path != path:
            return None
        is_stale = kept.listing.problem and time.monotonic() > kept.listing.time + _RETRY_SECONDS
        return None if is_stale else kept

    def folder(self, path: str) -> Folder:
        """Climbs to a folder that is kept, and lists those below it. No depth is too great."""
        missing = []
        while (folder := self._kept_folder(path)) is None and path.count("/") > 1:
            missing.append(path)
            path = path.rpartition("/")[0]
        for path in reversed(missing):
            file = self._kept_file(path) or self._load(path, folder)
            if file.folder is None:
                raise os_error(errno.ENOTDIR)
            above = folder.chain if folder else ()
            listing = self._catalog.listing(file, Area(path.split("/", 2)[1]), above)
            folder = Folder(path, file.volume, listing, (*above, file.folder))
            # One huge folder stays beside the others, which lead to it.
            self._folders.put(hash(path), folder, min(len(folder.order) + 10, _NAMES_KEPT // 2 + 1))
        assert folder
        return folder

    def _kept_file(self, path: str) -> File | None:
        return self._files.get(path) or self._older_files.get(path)

    def file(self, path: str) -> File:
        if file := self._kept_file(path):
            return file
        return self._load(
            path, self.folder(path.rpartition("/")[0]) if path.count("/") > 2 else None
        )

    def keep(self, path: str, file: File) -> None:
        self._files[path] = file

    def _load(self, path: str, folder: Folder | None) -> File:
        """Without a `folder`, it is the top of a volume."""
        if len(self._files) > _FILES_KEPT:
            self._older_files, self._files = self._files, {}
        if folder is None:
            try:
                self._files[path] = file = self._catalog.root(self.volume(path))
            except Failure:
                raise os_error(errno.EIO) from None
            return file
        if (name := path.rpartition("/")[2]) not in folder.listing.names:
            raise os_error(errno.EIO if folder.listing.problem else errno.ENOENT)
        batch = _batch(folder, name)
        found = self._catalog.files(folder.volume, [folder.listing.names[each] for each in batch])
        for each, described in zip(batch, found, strict=True):
            if isinstance(described, File):
                self._files[f"{folder.path}/{each}"] = described
        if isinstance(wanted := found[batch.index(name)], Problem):
            raise os_error(errno.EIO)
        return wanted


def _batch(folder: Folder, name: str) -> list[str]:
    """A reader who goes through a folder gets many of its files from one question."""
    start = folder.following
    if name in (batch := folder.order[start : start + BATCH]):
        folder.following += BATCH
        return batch
    if len(folder.order) <= 16 * BATCH:
        start = folder.order.index(name) // BATCH * BATCH
        return folder.order[start : start + BATCH]
    return [name]
