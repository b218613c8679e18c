"""Accounts for everything under a root: images, their matrices and parity, and the other files."""

import posixpath
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from gffs.archive.evidence_files import looks_like_evidence, suffix_of
from gffs.errors import InputError, unless_outage
from gffs.heal.parity_file import ParityHeader
from gffs.matrix import frame
from gffs.matrix.file import Matrix
from gffs.sources.detect.images import open_whole
from gffs.sources.locations import MATRIX_SUFFIX, open_file
from gffs.sources.source import Source
from gffs.sources.trees import Tree, canonical
from gffs.sources.walk import Entry, EntryKind
from gffs.text import printable

_PAPERS = {"csv", "html", "json", "jsonl", "log", "map", "md", "pdf", "pub", "txt", "xml"}
_VOUCHERS = (".sig", ".tsr")


@dataclass(frozen=True)
class File:
    """A file of a tree: where to open it, and what to call it."""

    location: str
    name: str

    @classmethod
    def at(cls, tree: Tree, path: str) -> "File":
        return cls(tree.location(path), tree.shown(path))


@dataclass(frozen=True)
class Find:
    """An image, or with `problem` a place where images may be and that could not be read."""

    image: File
    matrix: File | None = None
    parities: tuple[tuple[str, File], ...] = ()
    """The parity files of its folder, each with the seal that it names."""
    problem: str | None = None


class Inventory:
    """The files under `tree`, and the matrices and parity in `mirror`, which has the same folders.

    Names say what they can. The other files are opened, since gffs' own may have any name.
    """

    def __init__(self, tree: Tree, mirror: Tree | None = None) -> None:
        self._tree = tree
        self._matrices: list[tuple[str | None, File]] = []
        self._parities: dict[str, list[tuple[str, File]]] = {}
        self._likely: list[str] = []
        self._others: list[str] = []
        self.problems: list[Find] = []
        self.disclosures: list[str] = []
        """Their names. They count among the other files."""
        self.inputs: list[str] = []
        """The files that no output may replace."""
        entries = tree.entries()
        if mirror and (inner := tree.path_of(mirror)) != "":
            entries = [each for each in entries if not each.path.startswith(inner or "\0")]
            nested = mirror.path_of(tree) or "\0"
            self._sort_all(mirror, [e for e in mirror.entries() if not e.path.startswith(nested)])
        self._paths = {printable(entry.path) for entry in entries}
        self._sort_all(tree, entries)

    def _sort_all(self, tree: Tree, entries: list[Entry]) -> None:
        paths = {entry.path for entry in entries}
        for entry in entries:
            file = File.at(tree, entry.path)
            if problem := entry.problem or self._link_problem(tree, entry):
                listed = "cannot list it: " if entry.kind is EntryKind.FOLDER else ""
                self.problems.append(Find(file, problem=listed + problem))
            elif entry.kind is EntryKind.SPECIAL and tree is self._tree:
                self._others.append(entry.path)
            elif entry.kind is EntryKind.FILE:
                try:
                    self._sort(tree, entry.path, paths)
                except InputError as error:
                    self.problems.append(Find(file, problem=str(error)))

    def _link_problem(self, tree: Tree, entry: Entry) -> str | None:
        if entry.kind is not EntryKind.FOLDER_LINK:
            return None
        if tree.path_of(Tree(tree.location(entry.path))) is not None:
            return None  # it is scrubbed under its own name
        return "it is a link to a folder elsewhere, which is not followed; scrub that one too"

    def _sort(self, tree: Tree, path: str, paths: Collection[str]) -> None:
        file, is_sealed = File.at(tree, path), path + MATRIX_SUFFIX in paths
        if is_sealed or suffix_of(path) not in _PAPERS:
            self.inputs.append(file.location)
        if path.endswith(MATRIX_SUFFIX):
            image = path.removesuffix(MATRIX_SUFFIX)
            if tree is self._tree and image not in paths and _is_disclosure(file):
                self._take_disclosure(path)
            else:
                self._matrices.append((image, file))
        elif is_sealed or (path.endswith(_VOUCHERS) and path[:-4] in paths):
            return
        elif suffix_of(path) in _PAPERS:
            if tree is self._tree:
                self._others.append(path)
        else:
            with open_file(file.location, keep_open=False) as opened:
                kind = self._take_own(opened, file, posixpath.dirname(path))
                if tree is self._tree and kind is frame.DISCLOSURE:
                    self._take_disclosure(path)
                elif tree is self._tree and kind is None:
                    is_likely = looks_like_evidence(path, opened)
                    (self._likely if is_likely else self._others).append(path)

    def _take_disclosure(self, path: str) -> None:
        self._others.append(path)
        self.disclosures.append(self._tree.shown(path))

    def _take_own(self, opened: Source, file: File, folder: str) -> frame.Kind | None:
        """Its kind, if it is a file of gffs."""
        kind = frame.kind_of(opened)
        if kind is frame.MATRIX:
            image = None
            with unless_outage():
                image = Matrix(opened).notes.image
            path = posixpath.join(folder, posixpath.basename(image)) if image else None
            self._matrices.append((path, file))
        elif kind is frame.PARITY:
            with unless_outage():
                seal = ParityHeader.read(opened).seal
                self._parities.setdefault(folder, []).append((seal, file))
        return kind

    def sealed(self) -> Iterator[Find]:
        for path, matrix in self._matrices:
            if path:
                parities = tuple(self._parities.get(posixpath.dirname(path), ()))
                yield Find(File.at(self._tree, path), matrix, parities)
            else:
                problem = f"it is unusable or names no image; call a good one IMAGE{MATRIX_SUFFIX}"
                yield Find(matrix, matrix, problem=problem)

    def rest(self, covered: Iterable[str]) -> tuple[list[Find], list[str]]:
        """Of the files that are not `covered` by a matrix: the images, and the others' names."""
        taken, unsealed = set(map(canonical, covered)), []
        taken.update(canonical(find.image.location) for find in self.sealed())
        for file in (File.at(self._tree, path) for path in self._likely):
            if canonical(file.location) not in taken:
                unsealed.append(Find(file))
                taken.update(map(canonical, files_of(file.location)))
        others = (File.at(self._tree, path) for path in self._others)
        return unsealed, [file.name for file in others if canonical(file.location) not in taken]

    def has(self, path: str) -> bool:
        """`path` is spelled as in a summary."""
        return path in self._paths


def _is_disclosure(file: File) -> bool:
    with unless_outage(), open_file(file.location, keep_open=False) as opened:
        return frame.kind_of(opened) is frame.DISCLOSURE
    return False


def files_of(image: str) -> list[str]:
    """The files that `gffs seal` would take as one image with this one."""
    try:
        with open_whole(image) as source:
            return list(source.files)
    except InputError:
        return [image]
