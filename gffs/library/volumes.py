"""The volumes of an open image. They are those of a mount with `--files`, read by the same code."""

import threading
from dataclasses import dataclass, field

from gffs.files import require_parser
from gffs.library.paths import EvidencePath, open_reader
from gffs.library.reader import ProvenReader
from gffs.mount.files import FileTrees
from gffs.mount.image_reads import ImageReads
from gffs.view.base import ProvenView
from gffs.volumes.options import VolumeOptions


class Volumes:
    def __init__(self, view: ProvenView, zero_fill: bool, options: VolumeOptions) -> None:
        require_parser("reading volumes")
        self._trees = FileTrees(ImageReads(view, zero_fill), options)
        self._balanced: set[str] = set()
        self._lock = threading.Lock()
        self._is_closed = False

    @property
    def problem(self) -> str | None:
        problem = self._trees.catalog.problem
        return problem.text if problem else None

    def listed(self) -> "list[Volume]":
        return [
            Volume(each.name, each.kind or None, each.label, each.size, each.remarks, self)
            for each in self._trees.catalog.volumes.values()
        ]

    def trees(self) -> FileTrees:
        if self._is_closed:
            raise ValueError("I/O operation on closed image")
        return self._trees

    def balanced(self, name: str) -> FileTrees:
        """As in a mount, no file is served before its volume's books are balanced."""
        catalog = self.trees().catalog
        with self._lock:
            if name not in self._balanced:
                catalog.balance([catalog.volumes[name]])
                self._balanced.add(name)
        return self._trees

    def close(self) -> None:
        self._is_closed = True
        self._trees.close()


@dataclass(frozen=True)
class Volume:
    """A partition, or a volume within one. The attributes are the keys of a volume in JSON."""

    name: str
    type: str | None
    label: str | None
    size: int | None
    remarks: tuple[str, ...]
    _volumes: Volumes = field(repr=False)

    @property
    def problem(self) -> str | None:
        """Why it cannot be read, or may lack files. The first call walks all its folders."""
        return self._volumes.balanced(self.name).catalog.volumes[self.name].problem_text

    @property
    def root(self) -> EvidencePath | None:
        """Its top folder; None if it holds no file system that gffs can read."""
        if not self._volumes.trees().catalog.volumes[self.name].has_files:
            return None
        return EvidencePath(self._volumes.balanced, self.name)

    def open(self) -> ProvenReader:
        """Its raw bytes, as in `volumes/N.dd`."""
        return open_reader(self._volumes.trees, f"/volumes/{self.name}.dd", self.name)
