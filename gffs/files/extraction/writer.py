"""Writes files, links and folders, and gives the row of the manifest for each."""

import errno
import os
import re
import stat
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from gffs.files.catalog import Catalog
from gffs.files.extraction.copying import DAMAGED, MOST_HOLES, Copier
from gffs.files.extraction.links import HardLinks
from gffs.files.extraction.manifest import Row
from gffs.files.extraction.walk import Found
from gffs.files.model import SPECIAL_TYPES, File, Problem, Volume
from gffs.files.names import escaped, marked, safe_name, safe_target
from gffs.intervals import Intervals
from gffs.outputs.cursor import Cursor, encoded
from gffs.outputs.folder import OutputFolder
from gffs.parallel import Progress
from gffs.text import counted, csv_cell, size_text
from gffs.view.base import ProvenView

T = TypeVar("T")

_MOST_HOLES_TEXT = size_text(MOST_HOLES)
_NOT_PORTABLE = re.compile(r'[\0-\x1f"*:<>?\\|]|[. ]$')
_NAME_ERRORS = (errno.EEXIST, errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ENOENT)
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW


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


class _Outcome(NamedTuple):
    """What became of a file's content."""

    place: str
    digest: str
    status: str
    note: str
    written: int = 0


class Writer:
    """Writes what a walk finds. It never passes through a link: it only enters folders that it
    has made itself, and no name is used twice."""

    def __init__(
        self, view: ProvenView, catalog: Catalog, out: OutputFolder, progress: Progress
    ) -> None:
        self._view = view
        self._catalog = catalog
        self._cursor = out.cursor
        self._link_cursor = Cursor(out.cursor.enter(""))
        self._copier = Copier(view, catalog, progress)
        self._links = HardLinks[_Outcome](catalog)
        self._places = {"": ""}
        self._folder_times: list[tuple[str, File]] = []
        sector = view.layout.parameters.sector_size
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
                place, digest, status, note, _ = self._file(found, file)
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

    def _file(self, found: Found, file: File) -> _Outcome:
        path = f"streams/{found.path}" if found.kind == "stream" else found.path
        first = self._links.get(file)
        if first and (place := self._linked(path, file, first.place)):
            outcome = first._replace(place=place)
        elif (outcome := self._copied(path, found, file)).status in ("proven", "healed"):
            self._links.put(file, outcome)
        self.result.bytes += outcome.written
        return outcome

    def _linked(self, path: str, file: File, first: str) -> str | None:
        """None if the target has no hard links, or takes no more for that file."""

        def link(at: int, name: bytes) -> None:
            folder, old = self._link_cursor.beside(first)
            os.link(old, name, src_dir_fd=folder, dst_dir_fd=at, follow_symlinks=False)

        try:
            return self._created(path, file.name.inode, link)[0]
        except OSError:  # any other cause stops the copy too
            return None

    def _copied(self, path: str, found: Found, file: File) -> _Outcome:
        mode = 0o666 | file.mode & 0o111
        place, fd = self._created(
            path, file.name.inode, lambda at, name: os.open(name, _NEW_FILE, mode, dir_fd=at)
        )
        try:
            digest, written, is_healed, problem = self._copier.copy(file, fd)
            if problem and problem.is_damage and not problem.is_withheld and self._view.scan_once():
                digest, written, is_healed, problem = self._copier.copy(file, fd)
        except BaseException:
            self._remove(place)
            raise
        finally:
            os.close(fd)
        self._set_times(place, file)
        if not problem:
            status = "healed" if is_healed else "proven"
            return _Outcome(place, digest, status, self._remarks(file, digest), written)
        status = _status_of(problem)
        if problem is not DAMAGED:
            self._remove(place)
            return _Outcome("", "", status, problem.text)
        place = self._set_aside(place, found, file)
        return _Outcome(place, "", status, f"{problem.text}, which are zeros in the copy")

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

    def finish(self) -> None:
        for place, file in reversed(self._folder_times):
            self._set_times(place.removesuffix("/"), file)

    def close(self) -> None:
        self._link_cursor.close()

    def _set_times(self, place: str, file: File) -> None:
        accessed, modified, _, _ = file.times
        if modified is None:
            return
        times = modified if accessed is None else accessed, modified
        folder, name = self._cursor.beside(place)
        with suppress(OSError, OverflowError):  # the manifest has them
            os.utime(name, ns=times, dir_fd=folder, follow_symlinks=False)
