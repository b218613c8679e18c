"""The volumes, folders and files of an image, by the worker's word and under safe names."""

import marshal
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gffs.files.blank import is_blank
from gffs.files.books import Books
from gffs.files.content import Placement
from gffs.files.model import Area, Failure, File, Listing, Name, Problem, Volume
from gffs.files.worker.client import Worker
from gffs.files.worker.feeds import ViewFeed
from gffs.files.worker.protocol import Word, unpacked_extents
from gffs.files.zones import to_utc
from gffs.intervals import Intervals
from gffs.view.base import ProvenView
from gffs.volumes.decryption import Decryption
from gffs.volumes.extent_table import ExtentTable
from gffs.volumes.extents import Extent
from gffs.volumes.interface import NO_LOCAL_TIMES, NO_TIMES, ORPHANS
from gffs.volumes.options import VolumeOptions

BATCH = 256
_SORTED_NAMES = 1 << 17
_UNPACKED_FILES = 4096
_LARGEST_FILE = (1 << 63) - 1
_LARGEST_UNIT = 1 << 20
ORPHANAGE = -(1 << 62)
"""The key and the number of the made-up folder of orphans."""
_MANY_EXTENTS = 100_000
_MANY_FILES = 100_000
_NO_BOOKS = Books()
_BLANK = Problem("it is blank", holds_no_files=True)


class Catalog:
    """It keeps nothing but the volumes and their books. Any thread may call anything."""

    def __init__(
        self, view: ProvenView, options: VolumeOptions, hidden: Intervals | None = None
    ) -> None:
        """It takes the `hidden` sectors for withheld ones, as a recipient will."""
        self._view = view
        self.options = options
        feed = ViewFeed(view, hidden)
        self._worker = Worker(
            view.size, feed, options, lambda: feed.lost_word, withheld=feed.withheld
        )
        self._as_opened: dict[str, Volume] = {}
        self._books: dict[str, Books] = {}
        self._blank: set[str] = set()
        self._notes: dict[str, tuple[str, ...]] = {}
        self._kinds: dict[str, str] = {}
        self._decryptions: dict[str, tuple[Decryption, ...]] = {}
        self.volumes: dict[str, Volume] = {}
        self.problem: Problem | None = None
        """Why volumes may be missing."""
        self.refresh()

    def refresh(self) -> None:
        found: list[Volume] = []
        decryptions: list[Decryption] = []
        stacks: dict[str, tuple[Decryption, ...]] = {}

        def take(row: Any) -> None:
            name, kind, label, place, root, is_layer, problem, caveats, new, stack, is_encrypted = (
                row
            )
            decryptions.extend(Decryption.from_row(each, self._view.size) for each in new)
            stacks[str(name)] = tuple(decryptions[number] for number in stack)
            size = int(place[0]) if place else None
            extents = unpacked_extents(place[1], self._view.size) if place else ()
            top = (int(root[0]), int(root[1])) if root else None
            gaps = tuple(Problem(str(text)) for text, is_gap, _ in caveats if is_gap)
            notes = tuple(str(text) for text, _, concerns_files in caveats if concerns_files)
            remarks = tuple(str(text) for text, is_gap, _ in caveats if not is_gap)
            said = self._worker.problem(problem), gaps, notes, remarks
            about = size, extents, top, bool(is_layer), *said, bool(is_encrypted)
            found.append(Volume("", str(name), str(kind), str(label) if label else None, *about))

        _, problem = self._worker.ask([Word.VOLUMES], take)
        self._decryptions |= stacks
        listing = Listing()
        for number, volume in enumerate(found):
            listing.add(volume.identity[:200], Name(number, number))
        names = listing.finished().names.items()
        self._as_opened = {safe: replace(found[name.key], name=safe) for safe, name in names}
        self._notes = {volume.identity: volume.notes for volume in found}
        self._kinds |= {volume.identity: volume.kind for volume in found}
        self.problem = problem
        self._apply_books()

    def balance(self, volumes: Iterable[Volume]) -> bool:
        """Walks each of them whole, or finds that it is blank. Returns whether that met damage."""
        met_damage = False
        for volume in volumes:
            if volume.root:
                met_damage |= self._balanced(volume).met_quarantine
            elif not volume.kind and self._is_blank(volume):
                self._blank.add(volume.identity)
        self._apply_books()
        return met_damage

    def _is_blank(self, volume: Volume) -> bool:
        return bool(volume.size) and is_blank(self._view, self.volume_placement(volume))

    def _balanced(self, volume: Volume) -> Books:
        books, worker = Books(bool(self._view.withheld)), self._worker
        question = [Word.BOOKS, volume.identity]
        if problem := worker.ask(question, lambda row: books.take(row, worker.problem))[1]:
            text = f"it could not be searched for files that no folder lists: {problem.text}"
            books.gaps.append(replace(problem, text=text))
        if books.files > _MANY_FILES:
            worker.close()  # the next one starts without the memory that the walk took
        self._books[volume.identity] = books
        return books

    def books(self, volume: str) -> Books:
        """They are empty unless the volume was balanced."""
        return self._books.get(volume, _NO_BOOKS)

    def _apply_books(self) -> None:
        self.volumes = {
            name: replace(
                volume,
                problem=_BLANK if volume.identity in self._blank else volume.problem,
                gaps=(*volume.gaps, *self.books(volume.identity).gaps),
                lost_names=self.books(volume.identity).lost_names,
            )
            for name, volume in self._as_opened.items()
        }

    def _checked(self, rows: Any) -> list[Extent]:
        extents, size = [(int(a), int(b), int(n)) for a, b, n in rows], self._view.size
        if not all(
            0 <= offset <= _LARGEST_FILE and 0 <= at <= at + n <= size for offset, at, n in extents
        ):
            raise ValueError
        return extents

    def root(self, volume: Volume) -> File:
        if volume.root is None:
            raise Failure(volume.problem or Problem("it holds no file system"))
        if isinstance(found := self.files(volume.identity, [Name(*volume.root)])[0], Problem):
            raise Failure(found)
        return found

    def files(self, volume: str, names: Sequence[Name]) -> list[File | Problem]:
        """One file that the parser fails on costs no other."""
        found: list[File | Problem] = []
        if any(name.key == ORPHANAGE for name in names):
            if len(names) == 1:
                return [File(volume, names[0], stat.S_IFDIR, 1, NO_TIMES, ORPHANAGE)]
        else:
            question = [Word.NODES, volume, [name.key for name in names]]
            _, problem = self._worker.ask(
                question, lambda row: found.append(self._file(volume, names[len(found)], row))
            )
            if len(found) == len(names):
                return found
            if len(names) == 1:
                return [problem or Problem("the parser gave no answer")]
        half = len(names) // 2
        return self.files(volume, names[:half]) + self.files(volume, names[half:])

    def _file(self, volume: str, name: Name, row: Any) -> File | Problem:
        if problem := self._worker.problem(row[0]):
            return problem
        _, mode, links, times, folder, target, size, unit, extents, streams, *rest = row
        *as_stored, local_times, notes, streams_problem = rest
        doubt, _ = self._doubt(volume, name)
        places = None if extents is None or name.is_deleted or doubt else self._checked(extents)
        if not any(local_times):
            local_times = NO_LOCAL_TIMES
        elif zone := self.options.fat_zone:
            pairs = zip(times, local_times, strict=True)
            times = [to_utc(time, zone) if time and is_local else time for time, is_local in pairs]
            local_times, notes = NO_LOCAL_TIMES, [*notes, f"its local times were read as {zone}"]
        else:
            notes = [*notes, "its times are local, in a zone that is not recorded"]
        notes = tuple(filter(None, (name.note, doubt, *notes, *self._notes.get(volume, ()))))
        about = mode, links, tuple(times), folder, target, size, unit, places, streams or None
        owner, group, stored_mode, stored_target = as_stored
        details = owner, group, stored_mode, stored_target, local_times, notes
        file = File(volume, name, *about, *details, self._worker.problem(streams_problem))
        return _with_possible_size(file) if name.stream is None else stream_of(file, name.stream)

    def _doubt(self, volume: str, name: Name) -> tuple[str | None, bool]:
        doubts = self.books(volume).doubts
        return (None, False) if name.is_deleted else doubts.get(name.inode, (None, False))

    def described(
        self, volume: str, listing: Listing
    ) -> Iterator[tuple[str, Name, File | Problem]]:
        """In the order of the listing, though the inodes are read in their own."""
        rest = iter(listing.names.items())
        while window := list(islice(rest, _SORTED_NAMES)):
            files = self._in_disk_order(volume, [name for _, name in window])
            yield from ((*pair, file) for pair, file in zip(window, files, strict=True))

    def _in_batches(self, volume: str, names: Sequence[Name]) -> Iterator[File | Problem]:
        for first in range(0, len(names), BATCH):
            yield from self.files(volume, names[first : first + BATCH])

    def _in_disk_order(self, volume: str, names: Sequence[Name]) -> Iterator[File | Problem]:
        """Many files wait for their turn as bytes, which take a fraction of the memory."""
        inodes = [name.inode for name in names]
        if len(names) <= BATCH or all(a <= b for a, b in pairwise(inodes)):
            yield from self._in_batches(volume, names)
            return
        order = sorted(range(len(names)), key=inodes.__getitem__)
        waiting: dict[int, File | Problem | bytes] = {}
        for at, file in zip(
            order, self._in_batches(volume, [names[n] for n in order]), strict=True
        ):
            if len(waiting) < _UNPACKED_FILES or isinstance(file, Problem) or file.streams_problem:
                waiting[at] = file
            else:
                fields: Any = file[2:]
                waiting[at] = marshal.dumps(fields)
        for at, name in enumerate(names):
            held = waiting.pop(at)
            yield File(volume, name, *marshal.loads(held)) if isinstance(held, bytes) else held

    def _names(self, folder: File, deleted: bool, keep: Callable[[bool], bool]) -> Listing:
        listing = Listing()

        def take(row: Any) -> None:
            name, inode, key, is_internal, note = row
            if keep(bool(is_internal)):
                listing.add(str(name), Name(int(inode), int(key), None, None, deleted, note))

        if folder.folder != ORPHANAGE:
            question = [Word.NAMES, folder.volume, folder.folder, deleted]
            listing.problem = self._worker.ask(question, take)[1]
        return listing.finished()

    def deleted_names(self, folder: File) -> Listing:
        return self._names(folder, True, lambda _: True)

    def live_names(self, folder: File, is_top: bool, with_internal: bool = False) -> Listing:
        """Those that it lists, and then the files in use that it should list."""
        listing = self._names(folder, False, lambda is_internal: with_internal or not is_internal)
        unlisted = self.books(folder.volume).unlisted
        for name in unlisted.get(None if folder.folder == ORPHANAGE else folder.folder, ()):
            listing.add(*name)
        if is_top and None in unlisted:
            listing.add(ORPHANS, Name(0, ORPHANAGE))
        return listing.finished()

    def listing(self, folder: File, area: Area, above: Sequence[int | None]) -> Listing:
        """`above` are the folders that lead to this one."""
        if folder.folder in above:
            return Listing(problem=Problem("it lies within itself"))
        if area is Area.SYSTEM:
            live = self._names(folder, False, lambda is_internal: is_internal or bool(above))
        else:
            live = Listing() if folder.name.is_deleted else self.live_names(folder, not above)
        if area is Area.FILES:
            return live
        if area is Area.SYSTEM:
            listing = Listing(dict(live.names), live.problem)
        else:
            listing = Listing(problem=live.problem)
        # The top folder has no parent to show its streams.
        own = [("", folder.name, folder)] if area is Area.STREAMS and not above else []
        for safe, name, file in chain(own, self.described(folder.volume, live)):
            if isinstance(file, Problem):
                if area is not Area.SYSTEM:
                    listing.problem = listing.problem or file
                continue
            is_left_out = area is Area.DELETED and name.key == ORPHANAGE  # it has one of its own
            if file.folder is not None and safe and area is not Area.SYSTEM and not is_left_out:
                listing.add(safe, name)
            if area is not Area.DELETED:
                listing.problem = listing.problem or file.streams_problem
                for stream in file.streams or ():
                    listing.add(f"{safe}:{stream}", name._replace(stream=stream))
        if area is Area.DELETED:
            deleted = self.deleted_names(folder)
            listing.problem = listing.problem or deleted.problem
            for safe, name in deleted.names.items():
                listing.add(safe, name)
        return listing.finished()

    def volume_placement(self, volume: Volume) -> Placement:
        return Placement(volume.extents, self._decryptions[volume.identity])

    def placement(self, file: File) -> Placement:
        decryptions = self._decryptions[file.volume]
        if file.extents is not None:
            return Placement(file.extents, decryptions)
        doubt, may_have_other_bytes = self._doubt(file.volume, file.name)
        if doubt and may_have_other_bytes:
            raise Failure(Problem(doubt))
        extents: list[Extent] = []
        name = file.name
        question = [Word.EXTENTS, file.volume, name.key, name.stream, name.is_deleted]
        own: list[Decryption] = []
        tables: list[NDArray[np.int64]] = []

        def take(row: Any) -> None:
            if len(row) == 1:
                own.append(Decryption.from_row(row[0], self._view.size))
            else:
                extents.extend(self._checked([row]))
            if len(extents) == _MANY_EXTENTS:
                tables.append(_packed(extents))
                extents.clear()

        if problem := self._worker.ask(question, take)[1]:
            raise Failure(problem)
        if tables:
            table = ExtentTable(*np.concatenate([*tables, _packed(extents)]).T)
            return Placement(table, (*decryptions, *own))
        return Placement(extents, (*decryptions, *own))

    def unit(self, file: File, number: int) -> bytes:
        """A unit of a compressed file."""
        question = [Word.DECODE, file.volume, file.name.key, file.name.stream, number]
        data, problem = self._worker.ask(question, bool)
        if problem or len(data) != min(file.unit, file.size - number * file.unit):
            raise Failure(problem or Problem("its compressed data is broken"))
        return data

    def has_sparse_units(self, file: File) -> bool:
        """Whether a unit of this compressed file is a hole unless an extent has its position."""
        return self.rows(Word.SPARSE, file.volume, file.name.key, file.name.stream) == [True]

    def kind_of(self, volume: str) -> str:
        return self._kinds[volume]

    def rows(self, word: Word, volume: str, *values: object) -> list[Any]:
        """The whole answer to any other question about a volume."""
        rows: list[Any] = []
        if problem := self._worker.ask([word, volume, *values], rows.append)[1]:
            raise Failure(problem)
        return rows

    def close(self) -> None:
        self._worker.close()


def stream_of(file: File, stream: str) -> File | Problem:
    """One of its named streams, without a question to the parser."""
    size, unit = (file.streams or {})[stream]
    plain = file._replace(mode=stat.S_IFREG, folder=None, target=None, extents=None)
    name = file.name._replace(stream=stream)
    return _with_possible_size(plain._replace(name=name, size=size, unit=unit))


def _packed(extents: list[Extent]) -> NDArray[np.int64]:
    return np.array(extents, np.int64).reshape(-1, 3)


def _with_possible_size(file: File) -> File | Problem:
    if 0 <= file.size <= _LARGEST_FILE and 0 <= file.unit <= _LARGEST_UNIT:
        return file
    return Problem("its size makes no sense")
