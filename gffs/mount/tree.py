"""The files of a mount. Nothing here knows FUSE; failures are OSErrors."""

import errno
import os
import stat
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from itertools import count
from typing import NamedTuple

from gffs.audit.access import Reader
from gffs.audit.formats import render
from gffs.disclosure.view import KIND as DISCLOSURE
from gffs.errors import InputError, os_error
from gffs.mount.affected import Answer
from gffs.mount.files import TOPS, FileTrees, OpenFile, OpenFolder
from gffs.mount.image_reads import ImageReads
from gffs.outputs.mount_table import INPUTS_ATTRIBUTE, LOGS_ATTRIBUTE
from gffs.sources.locations import absolute, base_name
from gffs.sources.source import Source
from gffs.sources.urls import local_path

AUDIT = "audit"
STATUS = "status.json"
AFFECTED_PATH = f"/{AUDIT}/.affected"
"""For `gffs audit --files` alone. It is not listed, since reading it walks the volumes."""
_PREFIX = "user.gffs."
_MOST_DESCRIBED = 10_000
"""A larger folder is listed by its names alone: the kernel and libfuse hold a node for each entry
that comes with attributes."""
_FORMATS = {STATUS: "json", "quarantine.csv": "csv", "quarantine.map": "mapfile"}


def image_name(source: Source, taken: Collection[str] = (AUDIT,)) -> str:
    """The file is raw and whole, so a set's `.E01` or `.001` would mislead tools."""
    name = base_name(source.name)
    if source.first_file is not None or source.kind == DISCLOSURE:
        name = name.rpartition(".")[0] or name
        if os.path.splitext(name)[1].lower() not in (".dd", ".raw", ".img"):
            name += ".dd"
    if name in (*taken, "", ".", ".."):
        name += ".dd"
    return os.fsdecode(os.fsencode(name)[-255:])


class _Snapshot:
    """An audit file as it was at one moment, so that a reader never gets half of two."""

    def __init__(self, chunks: Iterable[str], state: object) -> None:
        self.state = state
        self._file = tempfile.SpooledTemporaryFile(4 << 20)  # noqa: SIM115
        self.size = sum(self._file.write(chunk.encode()) for chunk in chunks)
        self._lock = threading.Lock()

    def read_into(self, offset: int, out: memoryview) -> int:
        with self._lock:
            self._file.seek(offset)
            return self._file.readinto(out)

    def __del__(self) -> None:
        self._file.close()


class Handle(NamedTuple):
    number: int
    direct: bool
    """Reads must bypass the page cache, where one EIO would cost its whole page."""


class Tree:
    """The image, its audit, and with `files` the trees in it. Any thread may call anything.

    With `cached`, reads go through the page cache even where that makes an EIO cost its page.
    """

    def __init__(
        self,
        reads: ImageReads,
        inputs: Iterable[str] = (),
        cached: bool = False,
        files: FileTrees | None = None,
    ) -> None:
        self.view = view = reads.view
        self.files = files
        tops = [AUDIT, *(TOPS if files else ())]
        self.image_name = image_name(view.evidence.source, tops)
        self.image_path = f"/{self.image_name}"
        self._reads = reads
        self._is_cached = cached or reads.zero_fill
        self._in_use = {
            INPUTS_ATTRIBUTE: [absolute(path) for path in map(local_path, inputs) if path],
            LOGS_ATTRIBUTE: [absolute(reads.log.path)] if reads.log else [],
        }
        self._usual = dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), time.time_ns())
        self._usual |= {"st_nlink": 1, "st_size": 0, "st_uid": os.getuid(), "st_gid": os.getgid()}
        self._folders = {"/": [self.image_name, *tops], f"/{AUDIT}": list(_FORMATS)}
        self._audits = {f"/{AUDIT}/{name}": format_ for name, format_ in _FORMATS.items()}
        self._latest: dict[str, _Snapshot] = {}
        self._opened: dict[int, tuple[str, _Snapshot]] = {}
        self._open_files: dict[int, OpenFile] = {}
        self._answers: dict[int, Answer] = {}
        self._numbers = count(1)
        self._known_until, self._is_known = 0.0, False
        self._lock = threading.Lock()

    def _trees_of(self, path: str) -> FileTrees | None:
        return self.files if self.files and path.split("/", 2)[1] in TOPS else None

    def _snapshot(self, path: str) -> _Snapshot:
        with self._lock:
            state = self.view.report_version()
            if path not in self._latest or self._latest[path].state != state:
                chunks = render(self._audits[path], self.view.report())
                self._latest[path] = _Snapshot(chunks, state)
            return self._latest[path]

    def _own_attributes(self, path: str) -> dict[str, int]:
        if path in self._folders:
            links = 1 + len(self._folders["/"]) if path == "/" else 2
            return {"st_mode": stat.S_IFDIR | 0o555, "st_nlink": links}
        if path == self.image_path:
            return {"st_mode": stat.S_IFREG | 0o444, "st_size": self.view.size}
        if path == AFFECTED_PATH and self.files:
            return {"st_mode": stat.S_IFREG | 0o444}
        if path not in self._audits:
            raise os_error(errno.ENOENT)
        # `cp` stops at the size, which must cover what it has open.
        held = [each.size for name, each in list(self._opened.values()) if name == path]
        times = dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), time.time_ns())
        size = max([self._snapshot(path).size, *held])
        return times | {"st_mode": stat.S_IFREG | 0o444, "st_size": size}

    def attributes(self, path: str) -> dict[str, int]:
        trees = self._trees_of(path)
        return self._completed(
            path, trees.attributes(path) if trees else self._own_attributes(path)
        )

    def _completed(self, path: str, attributes: dict[str, int]) -> dict[str, int]:
        found = self._usual | attributes
        found.setdefault("st_ino", hash(path) >> 1 & (1 << 62) - 2 | 2)  # those of links are odd
        found.setdefault("st_blocks", -(-found["st_size"] // 512))
        return found

    def listing(self, path: str) -> OpenFolder:
        if trees := self._trees_of(path):
            return trees.listing(path)
        if path not in self._folders:
            raise os_error(errno.ENOTDIR)
        return OpenFolder(self._folders[path], True)

    def names(self, path: str) -> tuple[list[str], bool]:
        """The names in a folder, and whether they are all."""
        return self.listing(path)[:2]

    def entry_attributes(self, listing: OpenFolder, place: int) -> dict[str, int] | None:
        """Those of one of its names, if they are to be sent with the listing."""
        folder, trees = listing.folder, self.files
        if not (folder and trees) or len(listing.names) > _MOST_DESCRIBED:
            return None
        path = f"{folder.path}/{listing.names[place]}"
        with suppress(InputError):  # an outage costs no name; a `stat` will tell of it
            if file := trees.file_at(folder, place):
                return self._completed(path, trees.file_attributes(path, file))
        return None

    def link(self, path: str) -> str:
        if (trees := self._trees_of(path)) is None:
            raise os_error(errno.EINVAL)
        return trees.link(path)

    def attribute_names(self, path: str) -> list[str]:
        trees = self._trees_of(path)
        return [_PREFIX + name for name in trees.extended_attributes(path)] if trees else []

    def attribute(self, path: str, name: str) -> bytes:
        """Commands that write ask the top folder which files they must not replace."""
        stem, _, number = name.rpartition(".")
        if path == "/" and stem in self._in_use and number.isdecimal():
            for file in self._in_use[stem][int(number) :][:1]:
                return os.fsencode(file)
        trees = self._trees_of(path) if name.startswith(_PREFIX) else None
        if trees and (value := trees.extended_attributes(path).get(name.removeprefix(_PREFIX))):
            return value().encode(errors="surrogateescape")
        raise os_error(errno.ENODATA)

    def _findings_hold(self, within_seconds: float = 0) -> bool:
        """Whether all is checked and nothing has changed, so that no read will fail unforeseen."""
        if time.monotonic() >= self._known_until or not within_seconds:
            self._is_known = self.view.is_settled()
            self._known_until = time.monotonic() + within_seconds
        return self._is_known

    def open(self, path: str, flags: int) -> Handle:
        if flags & os.O_ACCMODE != os.O_RDONLY:
            raise os_error(errno.EROFS)
        number, view = next(self._numbers), self.view
        if path in self._audits:
            self._opened[number] = path, self._snapshot(path)
            return Handle(number, direct=True)
        if path == AFFECTED_PATH and self.files:
            self._answers[number] = Answer(view, self.files.catalog.options)
            return Handle(number, direct=True)
        if trees := self._trees_of(path):
            self._open_files[number] = file = trees.open(path)
            is_sound = self._findings_hold(1) and not trees.has_known_loss(file.placement)
            return Handle(number, direct=not (self._is_cached or is_sound))
        if path != self.image_path:
            raise os_error(errno.ENOENT)
        if not view.evidence.source.is_remote:
            view.forget()  # cached bytes are proven, but would hide a change from the audit
        is_clean = view.findings.is_clean and not (view.refused or view.withheld)
        return Handle(0, direct=not (self._is_cached or (is_clean and self._findings_hold())))

    def release(self, number: int) -> None:
        self._opened.pop(number, None)
        self._open_files.pop(number, None)
        self._answers.pop(number, None)

    def read(self, number: int, offset: int, out: memoryview, reader: Callable[[], Reader]) -> int:
        """Never short before the end of the file, which the kernel would take for the end."""
        if file := self._open_files.get(number):
            return file.read(offset, out, reader)
        if answer := self._answers.get(number):
            return answer.read_into(offset, out)
        if number:
            return self._opened[number][1].read_into(offset, out)
        if out := out[: max(0, self.view.size - offset)]:
            self._reads.read(offset, out, reader, try_cache=False)
        return len(out)
