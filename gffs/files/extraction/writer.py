"""Writes files, links and folders, and gives the row of the manifest for each."""

import errno
import hashlib
import os
import re
import stat
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import starmap
from typing import TypeVar

from gffs.files.catalog import Catalog
from gffs.files.content import Placement, read_with_flaws
from gffs.files.extraction.manifest import Row
from gffs.files.extraction.walk import Found
from gffs.files.model import SPECIAL_TYPES, Failure, File, Problem, Volume
from gffs.files.names import escaped, marked, safe_name, safe_target
from gffs.intervals import Intervals
from gffs.outputs.cursor import encoded
from gffs.outputs.folder import OutputFolder
from gffs.parallel import Progress
from gffs.text import counted, csv_cell, size_text
from gffs.view.base import Flaws, ProvenView
from gffs.volumes.extents import pieces_of

T = TypeVar("T")

_PIECE = 1 << 20
_ZEROS = memoryview(bytes(_PIECE))
_MOST_HOLES = 8 << 30
_MOST_HOLES_TEXT = size_text(_MOST_HOLES)
_NOT_PORTABLE = re.compile(r'[\0-\x1f"*:<>?\\|]|[. ]$')
_NAME_ERRORS = (errno.EEXIST, errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ENOENT)
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW
_DAMAGED = Problem("it has quarantined sectors", is_damage=True)
_WITHHELD = Problem("all or a part of its content is withheld", is_damage=True, is_withheld=True)


def _status_of(problem: Problem) -> str:
    if problem.is_withheld:
        return "withheld"
    return "damaged" if problem.is_damage else "unreadable"


@dataclass
class Extracted:
    """The rows of the manifest by status, the bytes of the whole files, and the volumes."""

    counts: Counter[str] = field(default_factory=Counter)
    bytes: int = 0
    volumes: Sequence[Volume] = ()
    is_balanced: bool = True
    """The books of the volumes were balanced, which `--path` of single files skips."""

    @property
    def is_whole(self) -> bool:
        return self.counts.keys() <= {"proven", "healed", "no files", "withheld"}


class Writer:
    """Writes what a walk finds. It never passes through a link: it only enters folders that it
    has made itself, and no name is used twice."""

    def __init__(
        self, view: ProvenView, catalog: Catalog, out: OutputFolder, progress: Progress
    ) -> None:
        self._view = view
        self._catalog = catalog
        self._cursor = out.cursor
        self._progress = progress
        self._buffer = memoryview(bytearray(_PIECE))
        self._places = {"": ""}
        self._folder_times: list[tuple[str, File]] = []
        sector = view.layout.parameters.sector_size
        self._withheld = view.withheld.scaled(sector)
        self._unacquired = (view.evidence.matrix.unacquired or Intervals()).scaled(sector)
        self.result = Extracted()

    def _created(self, path: str, inode: int, make: Callable[[int, bytes], T]) -> tuple[str, T]:
        """Takes another name where the target's file system refuses one, or takes two for one.

        `make` gets the descriptor of a folder, and a name in it.
        """
        parent, _, name = path.rpartition("/")
        folder = self._folder(parent)
        try:
            return (place := folder + name), make(*self._cursor.beside(place))
        except OSError as error:
            if error.errno not in _NAME_ERRORS:
                raise
        place = folder + marked(escaped(name, _NOT_PORTABLE), str(inode))
        return place, make(*self._cursor.beside(place))

    def _folder(self, path: str, inode: int = 0) -> str:
        missing, above = [], path
        while above not in self._places:
            missing.append(above)
            above = above.rpartition("/")[0]
        for each in reversed(missing):
            place, _ = self._created(each, inode, lambda at, name: os.mkdir(name, dir_fd=at))
            self._places[each] = place + "/"
        return self._places[path]

    def write(self, found: Found) -> Row | None:
        """Returns its row of the manifest."""
        file, inode = found.file, found.name.inode if found.name else ""
        if isinstance(file, Problem):
            status = _status_of(file)
            if (found.is_partly_read and not file.is_withheld) or file.holds_no_files:
                status = "incomplete" if found.is_partly_read else "no files"
            self.result.counts[status] += 1
            note = csv_cell(file.text)
            return Row(csv_cell(found.path), inode, status=status, type=found.kind, note=note)
        kind, digest, status, place, note = found.kind, "", "proven", "", ""
        try:
            if file.folder is not None:
                self._folder_times.append((self._folder(found.path, file.name.inode), file))
                return None
            if file.target is not None:
                kind, note = "link", f"to {file.stored_target or file.target}"
                target = encoded(safe_target(file.target, found.path.split("/")[1:-1]))
                place = self._created(
                    found.path,
                    file.name.inode,
                    lambda at, name: os.symlink(target, name, dir_fd=at),
                )[0]
                self._set_times(place, file)
            else:
                kind = SPECIAL_TYPES.get(stat.S_IFMT(file.mode), kind)
                place, digest, status, note = self._file(found, file)
        except OSError as error:
            if error.errno not in (*_NAME_ERRORS, errno.EPERM, errno.ENOSYS, errno.EFBIG):
                raise
            status, note = "not written", error.strerror or ""
        notes = [note] if note else []
        if file.name.original is not None:
            notes.append(f"its name is {file.name.original}")
        accessed, modified, changed, created = map(file.time_text, range(4))
        owner, group = ("" if each is None else each for each in (file.owner, file.group))
        self.result.counts[status] += 1
        return Row(
            *(csv_cell(found.path), inode, file.size, modified, accessed, changed, created),
            *(digest, status, kind, csv_cell(place) if place != found.path else ""),
            *(
                csv_cell("; ".join(dict.fromkeys([*notes, *file.notes]))),
                owner,
                group,
                file.mode_text,
            ),
        )

    def _file(self, found: Found, file: File) -> tuple[str, str, str, str]:
        """Where it was written, its digest, its status and a note."""
        path = f"streams/{found.path}" if found.kind == "stream" else found.path
        mode = 0o666 | file.mode & 0o111
        place, fd = self._created(
            path, file.name.inode, lambda at, name: os.open(name, _NEW_FILE, mode, dir_fd=at)
        )
        try:
            before = self.result.bytes
            digest, is_healed, problem = self._content(file, fd)
            if problem and problem.is_damage and not problem.is_withheld and self._view.scan_once():
                self.result.bytes = before
                digest, is_healed, problem = self._content(file, fd)
            if problem:
                self.result.bytes = before
        except BaseException:
            self._remove(place)
            raise
        finally:
            os.close(fd)
        self._set_times(place, file)
        if not problem:
            return place, digest, "healed" if is_healed else "proven", self._remarks(file, digest)
        status = _status_of(problem)
        if problem is not _DAMAGED:
            self._remove(place)
            return "", "", status, problem.text
        place = self._set_aside(place, found, file)
        return place, "", status, f"{problem.text}, which are zeros in the copy"

    def _remarks(self, file: File, digest: str) -> str:
        remarks = (
            [] if digest else [f"it is not hashed, since it has over {_MOST_HOLES_TEXT} of holes"]
        )
        places = self._catalog.placement(file).extents if self._unacquired else ()
        if filler := sum(
            b - a for _, at, n in places for a, b in self._unacquired.within(at, at + n)
        ):
            remarks.append(f"it holds {counted(filler, 'byte')} of the imager's filler")
        return "; ".join(remarks)

    def _remove(self, place: str) -> None:
        folder, name = self._cursor.beside(place)
        os.unlink(name, dir_fd=folder)

    def _set_aside(self, place: str, found: Found, file: File) -> str:
        """Moves a damaged file away from its name, and returns its new place."""
        parent, _, name = f"damaged/{found.path}".rpartition("/")
        name = f"{marked(name, str(file.name.inode))[:200]}.damaged"
        folder, old = self._cursor.beside(place)
        folder = os.dup(folder)  # the cursor moves on
        try:
            return self._created(
                f"{parent}/{safe_name(name)}",
                file.name.inode,
                lambda at, new: os.rename(old, new, src_dir_fd=folder, dst_dir_fd=at),
            )[0]
        except OSError:
            self._remove(place)
            raise
        finally:
            os.close(folder)

    def _content(self, file: File, fd: int) -> tuple[str, bool, Problem | None]:
        digest, is_healed, problem, end = hashlib.sha256(), False, None, 0
        try:
            placement = self._catalog.placement(file)
            if self._withheld and any(starmap(self._withheld.touches, placement.sources())):
                return "", False, _WITHHELD
            holes = file.size - sum(length for _, _, length in placement.extents)
            is_hashed = bool(file.unit) or holes <= _MOST_HOLES
            for offset, data, flaws in self._pieces(file, placement, with_holes=is_hashed):
                digest.update(data)
                if flaws:
                    is_healed, problem = (
                        is_healed or bool(flaws[1]),
                        _DAMAGED if flaws[0] else problem,
                    )
                while offset is not None and data:
                    count = os.pwrite(fd, data, offset)
                    offset, data = offset + count, data[count:]
                    end, self.result.bytes = offset, self.result.bytes + count
                self._progress(self.result.bytes, None)
        except Failure as failure:
            return "", False, failure.problem
        if end < file.size:
            os.ftruncate(fd, file.size)
        return digest.hexdigest() if is_hashed else "", is_healed, problem

    def _pieces(
        self, file: File, placement: Placement, with_holes: bool
    ) -> Iterator[tuple[int | None, memoryview, Flaws | None]]:
        """Where each goes, or None for a hole; its bytes; and the flaws of those."""
        for number in range(-(-file.size // file.unit)) if file.unit else ():
            unit = self._catalog.unit(file, number)
            is_hole = unit.count(0) == len(unit)
            yield None if is_hole else number * file.unit, memoryview(unit), None
        for start, at, length in () if file.unit else pieces_of(placement.extents, 0, file.size):
            for skip in range(0, length, _PIECE) if with_holes or at is not None else ():
                data = self._buffer[: length - skip]
                if at is None:
                    yield None, _ZEROS[: len(data)], None
                else:
                    yield (
                        start + skip,
                        data,
                        read_with_flaws(self._view, placement, at + skip, data),
                    )

    def finish(self) -> None:
        for place, file in reversed(self._folder_times):
            self._set_times(place.removesuffix("/"), file)

    def _set_times(self, place: str, file: File) -> None:
        accessed, modified, _, _ = file.times
        if modified is None:
            return
        times = modified if accessed is None else accessed, modified
        folder, name = self._cursor.beside(place)
        with suppress(OSError, OverflowError):  # the manifest has them
            os.utime(name, ns=times, dir_fd=folder, follow_symlinks=False)
