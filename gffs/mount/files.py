"""The partitions and file trees of a mount with `--files`. Nothing here knows FUSE."""

import errno
import hashlib
import os
import stat
from collections.abc import Callable
from functools import partial
from itertools import starmap
from typing import NamedTuple

from gffs.audit.access import Reader
from gffs.errors import os_error
from gffs.files.catalog import Catalog
from gffs.files.content import Placement
from gffs.files.lookup import Folder, PathLookup
from gffs.files.model import SPECIAL_TYPES, Area, Failure, File, Volume
from gffs.files.names import safe_target
from gffs.intervals import Intervals
from gffs.mount.image_reads import ImageReads
from gffs.mount.placements import FetchedPlacement, Placements, stored_bytes
from gffs.volumes.extents import pieces_of
from gffs.volumes.options import VolumeOptions

VOLUMES = "volumes"
TOPS = (VOLUMES, *map(str, Area))
_RAW = ".dd"
_PROVEN_AT_ONCE = 1 << 20
_LATEST_TIME = (1 << 63) - 1 << 20


class OpenFolder(NamedTuple):
    """The names of a folder as they were when it was opened."""

    names: list[str]
    is_whole: bool
    folder: Folder | None = None
    """None unless it lies in a volume."""


class OpenFile:
    """A file or a partition that is being read."""

    def __init__(
        self, tree: "FileTrees", size: int, placement: Placement, file: File | None
    ) -> None:
        self._tree = tree
        self.size = size
        self.placement = placement
        self.fetched: FetchedPlacement | None = None
        """Held so that other readers of the file find its extents."""
        self._packed = file if file and file.unit else None
        self._unit: tuple[int, bytes] = -1, b""

    def read(self, offset: int, out: memoryview, reader: Callable[[], Reader]) -> int:
        out = out[: max(0, self.size - offset)]
        if self._packed:
            done = 0
            while done < len(out):
                number, skip = divmod(offset + done, self._packed.unit)
                part = self._decoded(self._packed, number, reader)[skip : skip + len(out) - done]
                out[done : done + len(part)] = part
                done += len(part)
            return done
        for start, at, length in pieces_of(self.placement.extents, offset, offset + len(out)):
            piece = out[start - offset : start - offset + length]
            if at is None:
                piece[:] = bytes(length)
            elif self.placement.decryptions:
                self._decrypt(at, piece, reader)
            else:
                self._tree.image.read(at, piece, reader, try_cache=True)
        return len(out)

    def _decrypt(self, at: int, out: memoryview, reader: Callable[[], Reader]) -> None:
        read = partial(self._tree.image.read, reader=reader, try_cache=True, is_ciphertext=True)
        try:
            self.placement.read_into(read, at, out)
        except Failure:
            raise os_error(errno.EIO) from None

    def _decoded(self, file: File, number: int, reader: Callable[[], Reader]) -> bytes:
        if (held := self._unit)[0] == number:
            return held[1]
        try:
            self._unit = held = number, self._tree.catalog.unit(file, number)
        except Failure as failure:
            if not (failure.problem.is_damage and self._tree.account_for(self.placement, reader)):
                raise os_error(errno.EIO) from None
            return bytes(min(file.unit, file.size - number * file.unit))
        return held[1]


class FileTrees:
    """Paths are those of the mount. Failures are OSErrors. Any thread may call anything."""

    def __init__(self, image: ImageReads, options: VolumeOptions) -> None:
        self.image = image
        self.catalog = Catalog(image.view, options)
        self._lookup = lookup = PathLookup(self.catalog, self._damage_version)
        self._placements = Placements(self.catalog)
        self.file_at = lookup.file_at
        self.file = lookup.file
        matrix = image.view.evidence.matrix
        sector = matrix.layout.parameters.sector_size
        self._filler = (matrix.unacquired or Intervals()).scaled(sector)

    def _damage_version(self) -> object:
        """It equals no earlier one if reading again may succeed: the image has been written to,
        would not show that it was, or has failed to give sectors."""
        view = self.image.view
        if view.evidence.stamp is None or view.evidence.has_changed():
            return object()
        if any(run.reason in ("unreadable", "missing") for run in view.findings.runs()[0]):
            return object()
        return view.findings.version

    def _top_names(self, top: str) -> dict[str, Volume]:
        volumes = self._lookup.volumes().items()
        if top == VOLUMES:
            return {name + _RAW: each for name, each in volumes if each.size is not None}
        return {name: each for name, each in volumes if each.has_files}

    def _volume(self, path: str) -> Volume:
        _, top, name, *rest = path.split("/", 3)
        if (volume := self._top_names(top).get(name)) is None:
            raise self._lookup.no_such_volume()
        if rest and top == VOLUMES:
            raise os_error(errno.ENOTDIR)
        return volume

    def listing(self, path: str) -> OpenFolder:
        if path.count("/") == 1:
            return OpenFolder(list(self._top_names(path[1:])), self.catalog.problem is None)
        if path.startswith(f"/{VOLUMES}/"):
            raise os_error(errno.ENOTDIR)
        folder = self._lookup.folder(path)
        return OpenFolder(folder.order, folder.listing.problem is None, folder)

    def names(self, path: str) -> tuple[list[str], bool]:
        """The names in a folder, and whether they are all."""
        return self.listing(path)[:2]

    def attributes(self, path: str) -> dict[str, int]:
        """Those that differ from the mount's own. Nothing is a device, and nothing is setuid."""
        if path.count("/") == 1:
            return {"st_mode": stat.S_IFDIR | 0o555}
        if path.startswith(f"/{VOLUMES}/"):
            return {"st_mode": stat.S_IFREG | 0o444, "st_size": self._volume(path).size or 0}
        if path.count("/") == 2 and self._volume(path).root is None:
            return {"st_mode": stat.S_IFDIR | 0o555}
        try:
            file = self.file(path)
        except OSError as error:
            if path.count("/") > 2 or error.errno != errno.EIO:
                raise
            return {"st_mode": stat.S_IFDIR | 0o555}
        return self.file_attributes(path, file)

    def file_attributes(self, path: str, file: File) -> dict[str, int]:
        accessed, modified, changed, _ = file.times
        modified = _clamped(modified or 0)
        found = {
            "st_mtime": modified,
            "st_atime": modified if accessed is None else _clamped(accessed),
        }
        found["st_ctime"] = modified if changed is None else _clamped(changed)
        if file.folder is not None:
            return found | {"st_mode": stat.S_IFDIR | 0o555}
        if file.target is not None:
            return found | {
                "st_mode": stat.S_IFLNK | 0o777,
                "st_size": len(os.fsencode(self.link(path))),
            }
        if file.links > 1 and path.startswith("/files/"):
            identity = hashlib.blake2b(
                f"{file.volume}/{file.name.inode}".encode(errors="replace"), digest_size=7
            )
            found |= {
                "st_nlink": min(file.links, 65_000),
                "st_ino": int.from_bytes(identity.digest()) | 1,
            }
        if file.size > 4096 and not file.unit:
            found["st_blocks"] = -(-self._stored_bytes(file) // 512)
        return found | {"st_mode": stat.S_IFREG | 0o444 | file.mode & 0o111, "st_size": file.size}

    def _stored_bytes(self, file: File) -> int:
        """Never 0, which `tar --sparse` takes for a file that it need not read."""
        if file.extents is not None:
            return max(1, stored_bytes(file.extents))
        try:
            return max(1, self._placements.fetch(file).stored_bytes)
        except Failure:
            return file.size

    def link(self, path: str) -> str:
        if (target := self.file(path).target) is None:
            raise os_error(errno.EINVAL)
        return safe_target(target, path.split("/")[3:-1])

    def open(self, path: str) -> OpenFile:
        if path.startswith(f"/{VOLUMES}/"):
            volume = self._volume(path)
            return OpenFile(self, volume.size or 0, self.catalog.volume_placement(volume), None)
        file = self.file(path)
        if file.extents is not None:
            return OpenFile(self, file.size, self.catalog.placement(file), file)
        try:
            fetched = self._placements.fetch(file)
        except Failure:
            raise os_error(errno.EIO) from None
        opened = OpenFile(self, file.size, fetched.placement, file)
        opened.fetched = fetched
        return opened

    def account_for(self, placement: Placement, reader: Callable[[], Reader]) -> bool:
        """Reads the quarantined part of a compressed file as content, so that it is logged, and
        refused or zero-filled. Returns whether there is any."""
        view, found = self.image.view, False
        size = view.layout.parameters.sector_size
        lost = (view.findings.runs()[0].intervals | view.refused | view.withheld).scaled(size)
        if is_ciphertext := bool(placement.decryptions):
            lost |= self._filler
        for start, stop in lost & Intervals.of(placement.sources()):
            buffer = memoryview(bytearray(min(stop - start, _PROVEN_AT_ONCE)))
            self.image.read(start, buffer, reader, False, is_ciphertext)
            found = True
        return found

    def has_known_loss(self, placement: Placement) -> bool:
        """Whether a read of it would be refused, by what has been found so far."""
        view = self.image.view
        if view.findings.is_clean and not (placement.decryptions or view.refused or view.withheld):
            return False
        sources = placement.sources()
        if placement.decryptions:
            for refused in self._filler, *(each.refused for each in placement.decryptions):
                if any(starmap(refused.touches, sources)):
                    return True
        return any(view.has_quarantine(start, stop - start) for start, stop in sources)

    def _is_proven(self, path: str) -> bool:
        view = self.image.view
        try:
            placement = self.open(path).placement
        except OSError:
            return False
        is_checked = view.is_settled()
        if is_checked or placement.decryptions:
            if self.has_known_loss(placement):
                return False
            if is_checked:
                return True
        buffer, sources = memoryview(bytearray(_PROVEN_AT_ONCE)), placement.sources()
        starts = ((at, b - at) for a, b in sources for at in range(a, b, len(buffer)))
        return not any((view.read_into(at, buffer[:rest]) or [()])[0] for at, rest in starts)

    def extended_attributes(self, path: str) -> dict[str, Callable[[], str]]:
        if path.count("/") == 1:
            return {}
        found: dict[str, Callable[[], str]] = {}
        if path.count("/") == 2:
            volume = self._volume(path)
            found["type"] = lambda: volume.kind or "unknown"
            found |= _constants(problem=volume.problem_text, label=volume.label)
            if volume.root is None or path.startswith(f"/{VOLUMES}/"):
                return found
        file = self.file(path)
        found["inode"] = lambda: str(file.name.inode)
        if file.folder is None:
            found["proven"] = lambda: "yes" if self._is_proven(path) else "no"
        else:
            found["proven"] = lambda: "yes" if self.names(path)[1] else "no"
        return found | _constants(
            name=file.name.original,
            created=file.time_text(3) or None,
            type=SPECIAL_TYPES.get(stat.S_IFMT(file.mode)),
            owner=file.owner,
            group=file.group,
            mode=file.mode_text or None,
            target=file.stored_target or file.target,
            note="; ".join(file.notes) or None,
        )

    def close(self) -> None:
        self.catalog.close()


def _constants(**values: object) -> dict[str, Callable[[], str]]:
    return {name: partial(str, value) for name, value in values.items() if value is not None}


def _clamped(nanoseconds: int) -> int:
    if -_LATEST_TIME <= nanoseconds <= _LATEST_TIME:
        return nanoseconds
    return _LATEST_TIME if nanoseconds > 0 else -_LATEST_TIME
