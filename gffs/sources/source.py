"""The interface that every kind of input implements, and its errors."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from types import MappingProxyType
from typing import NamedTuple, Protocol, Self

from gffs.errors import InputError
from gffs.sources.compression import StoredChunk

MAX_SEGMENTS = 1 << 20
_MAX_FLAWS = 10_000


class ReadError(InputError):
    """A source could not give all the bytes that it was asked for."""


class Unreadable(ReadError):
    """An I/O error. If it is `local`, a smaller read within the range may succeed."""

    def __init__(self, name: str, cause: str, local: bool = True) -> None:
        super().__init__(f"{name}: cannot read it: {cause}; check the storage and try again")
        self.cause = cause
        self.local = local


class Missing(ReadError):
    """The bytes `gap` do not exist: the source ends early, or a segment is lost."""

    def __init__(self, name: str, gap: range) -> None:
        super().__init__(f"{name}: byte {gap.start:,} is missing; use a complete copy")
        self.gap = gap


@dataclass(frozen=True)
class Segments:
    """How a split image was cut: the first segment's number, and runs of (size, count)."""

    first: int
    sizes: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, first: int, sizes: Iterable[int]) -> Self:
        return cls(first, tuple((size, len(list(same))) for size, same in groupby(sizes)))

    def each_size(self) -> list[int]:
        return [size for size, count in self.sizes for _ in range(count)]


class Proven(NamedTuple):
    """How many sectors of a sample the sealed cells prove."""

    content: int
    blank: int


class Cells(Protocol):
    """Lets a source check the positions of its parts against the sealed cells."""

    def proven(self, source: "Source", offsets: Iterable[int] | None = None) -> Proven:
        """Proves an image around these offsets, or else at a fixed spread of places."""

    def bears_out(self, part: "Source", start: int) -> bool | None:
        """Whether `part` was sealed at `start`. None if it is too blank or too small to tell."""

    def locate(self, part: "Source", starts: range, likeliest: int) -> int | None:
        """Of `starts`, the one at which `part` was sealed; of several, the nearest `likeliest`."""


@dataclass(frozen=True)
class Original:
    """The size and layout of the image when it was sealed, from the matrix."""

    size: int
    cells: Cells
    segments: Segments | None = None
    """From the notes, which the seal does not cover, so it is checked against the `cells`."""


class Flaws:
    """The damage found in the files of a container. Any thread may add to it."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], str | None] = {}

    def add(self, file: str, problem: str, remedy: str | None = None) -> None:
        """`remedy` replaces the default one. It is empty if `problem` already gives advice."""
        if len(self._found) < _MAX_FLAWS:
            self._found[file, problem] = remedy

    def require_none(self, default_remedy: str) -> None:
        for file, problem in self:
            remedy = self._found[file, problem]
            clauses = problem, default_remedy if remedy is None else remedy
            raise InputError(f"{file}: {'; '.join(filter(None, clauses))}")

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(list(self._found))

    def __len__(self) -> int:
        return len(self._found)


class Source(ABC):
    """Read-only bytes behind a positional read. Any thread may read at any time."""

    name: str
    """For messages and reports; it never holds credentials."""
    size: int
    kind: str = "file"
    """The format, as reports name it."""
    first_file: str | None = None
    """Set by a source that is made of segments."""
    is_remote: bool = False
    is_uncached: bool = False
    """Whether its reads bypass the page cache."""
    parts: Sequence["Source"] = ()
    """The files of a split image or a container."""
    files: Sequence[str] = ()
    """Every file that it reads. No output may overwrite one of them."""
    sector_size: int | None = None
    """Set by a block device alone."""
    stored_digests: Mapping[str, str] = MappingProxyType({})
    """The digests that a container claims for the media inside it."""
    segments: Segments | None = None
    flaws: Flaws | None = None
    """Set by a container."""
    unacquired: Sequence[range] = ()
    """The bytes that a container says are filler, because the imager could not read them."""
    descriptor: int | None = None
    """Set while one open file holds these very bytes, at the same offsets."""

    def _set_parts(self, parts: Iterable["Source"]) -> None:
        self.parts = list(parts)
        self.files = [file for part in self.parts for file in part.files]
        self.is_remote, self.is_uncached = self.parts[0].is_remote, self.parts[0].is_uncached

    def _require_within(self, offset: int, out: memoryview) -> None:
        if offset + len(out) > self.size:
            raise Missing(self.name, range(self.size, offset + len(out)))

    @abstractmethod
    def read_into(self, offset: int, out: memoryview) -> None:
        """Fills all of `out`, or raises a ReadError or an Outage."""

    def read(self, offset: int, length: int) -> bytes:
        out = bytearray(length)
        self.read_into(offset, memoryview(out))
        return bytes(out)

    def is_hole(self, offset: int, length: int) -> bool:
        """Whether the range exists and is known to be zeros at far less cost than a read."""
        return False

    def stored_chunk(self, offset: int) -> StoredChunk | None:
        """The compressed chunk that this byte comes from, if any. It may raise as a read does."""
        return None

    def is_in_broken_chunk(self, offset: int) -> bool:
        """Whether this byte was salvaged from a compressed chunk that is no valid stream."""
        with suppress(ReadError):
            return (chunk := self.stored_chunk(offset)) is not None and not chunk.decodes()
        return False

    def stamp(self) -> object:
        """A value that changes when the source is written to. A hint, never a proof.

        None where there is no such value: on a device, and on a server that tells only sizes.
        """
        stamps = [part.stamp() for part in self.parts]
        return stamps if stamps and None not in stamps else None

    def check(self) -> None:
        """Looks for `flaws` in those parts of a container that no read needs."""
        return

    def fit(self, original: Original) -> None:
        """Positions the segments or chunks, given the size and the cells of the sealed image."""
        return

    def require_whole(self) -> None:
        """Raises unless the image is complete and undamaged, as sealing requires."""
        return

    def gaps(self, size: int) -> list[range]:
        """The bytes of an image of `size` bytes that are known to be missing."""
        return [range(self.size, size)] if self.size < size else []

    def excess(self, size: int) -> int:
        """How many bytes it has beyond those of an image of `size` bytes."""
        return max(0, self.size - size)

    def close(self) -> None:
        return

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Slice(Source):
    """A range of another source. Closing it leaves that one open."""

    def __init__(self, whole: Source, start: int, size: int, name: str) -> None:
        self._whole = whole
        self._start = start
        self.size = size
        self.name = name
        self.files = whole.files

    def read_into(self, offset: int, out: memoryview) -> None:
        self._require_within(offset, out)
        try:
            self._whole.read_into(self._start + offset, out)
        except Missing as error:
            error.gap = range(error.gap.start - self._start, error.gap.stop - self._start)
            raise

    def stored_chunk(self, offset: int) -> StoredChunk | None:
        chunk = self._whole.stored_chunk(self._start + offset)
        return chunk and chunk.moved(-self._start, range(self.size))
