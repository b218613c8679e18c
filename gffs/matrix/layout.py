"""Where everything lies, in an image of a given size and in its matrix (see docs/format.md)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

from gffs.codes.shiftxor import Bytes, ShiftXor
from gffs.matrix import frame
from gffs.matrix.parameters import Parameters
from gffs.matrix.sections.directory import Section

MAX_IMAGE = 1 << 50
DIGEST = 32
GAP = 512
"""Zeros between two copies of a thing, so that no run of this many bytes can touch both."""
PARITY_FRAGMENT = 512
"""Symbols of digest parity that share one entry of the index."""

_PARITY_SHARDS = 128
_PARITY_PACKETS = 3


def cut(sectors: range, step: int) -> Iterator[range]:
    """Cuts at every multiple of `step`."""
    for at in range(sectors.start // step * step, sectors.stop, step):
        yield range(max(at, sectors.start), min(at + step, sectors.stop))


def parity_shape(parameters: Parameters, sectors: int) -> ShiftXor:
    packets = _PARITY_PACKETS if parameters.digest_parity else 0
    return ShiftXor.fitted(sectors, _PARITY_SHARDS, packets)


def parity_fragments(parity: Bytes) -> list[Bytes]:
    return [parity[at : at + PARITY_FRAGMENT] for at in range(0, len(parity), PARITY_FRAGMENT)]


@dataclass(frozen=True)
class Record:
    """One stripe's part of the matrix: index, cells, digest parity, gap, and the index again."""

    bundles: int
    bundle_bytes: int
    cell_bytes: int
    parity: ShiftXor
    parity_bytes: int

    @property
    def index_bytes(self) -> int:
        return DIGEST * (self.bundles + -(-self.parity.symbols // PARITY_FRAGMENT))

    @property
    def parity_at(self) -> int:
        return self.index_bytes + self.cell_bytes

    @property
    def second_index_at(self) -> int:
        return self.parity_at + self.parity_bytes + GAP

    @property
    def size(self) -> int:
        return self.second_index_at + self.index_bytes

    def cells_at(self, bundle: int) -> slice:
        start = self.index_bytes + bundle * self.bundle_bytes
        return slice(start, min(start + self.bundle_bytes, self.parity_at))


@lru_cache(64)
def record_of(parameters: Parameters, sectors: int) -> Record:
    code = parameters.code
    group_bytes = code.cells * parameters.hash_size
    parity = parity_shape(parameters, sectors)
    return Record(
        bundles=-(-sectors // parameters.bundle_sectors),
        bundle_bytes=parameters.bundle_sectors // code.sectors * group_bytes,
        cell_bytes=-(-sectors // code.sectors) * group_bytes,
        parity=parity,
        parity_bytes=parity.symbols * parameters.hash_size,
    )


@dataclass(frozen=True)
class Layout:
    parameters: Parameters
    size: int
    notes_bytes: int = 0
    sections: tuple[Section, ...] = ()

    @cached_property
    def sectors(self) -> int:
        return -(-self.size // self.parameters.sector_size)

    @cached_property
    def bundles(self) -> int:
        return -(-self.sectors // self.parameters.bundle_sectors)

    @cached_property
    def stripes(self) -> int:
        return -(-self.sectors // self.parameters.stripe_sectors)

    def bundle(self, number: int) -> range:
        """The sectors of a bundle."""
        length = self.parameters.bundle_sectors
        return range(number * length, min((number + 1) * length, self.sectors))

    def is_whole(self, bundle: int) -> bool:
        """False for a last bundle that is short, be it by one byte."""
        parameters = self.parameters
        return (bundle + 1) * parameters.bundle_sectors * parameters.sector_size <= self.size

    def stripe(self, number: int) -> range:
        """The sectors of a stripe."""
        length = self.parameters.stripe_sectors
        return range(number * length, min((number + 1) * length, self.sectors))

    def stripe_of(self, sectors: range) -> int:
        """For sectors of one stripe."""
        return sectors.start // self.parameters.stripe_sectors

    def bundles_of(self, sectors: range) -> range:
        length = self.parameters.bundle_sectors
        return range(sectors.start // length, -(-sectors.stop // length))

    def blocks_around(self, sectors: range) -> range:
        """The sectors of the whole blocks that hold these."""
        size = self.parameters.block_sectors
        return range(
            sectors.start // size * size, min(-(-sectors.stop // size) * size, self.sectors)
        )

    def bytes_of(self, sectors: range) -> range:
        size = self.parameters.sector_size
        return range(sectors.start * size, min(sectors.stop * size, self.size))

    def record(self, stripe: int) -> Record:
        return record_of(self.parameters, len(self.stripe(stripe)))

    def record_at(self, stripe: int) -> int:
        whole = record_of(self.parameters, self.parameters.stripe_sectors)
        return self._records_at + stripe * whole.size

    @cached_property
    def _records_at(self) -> int:
        attached = sum(section.stored_bytes for section in self.sections if section.is_attached)
        return frame.SIZE + self.notes_bytes + attached

    def section_copies(self, section: Section) -> list[int]:
        """Where each copy of a named section starts."""
        earlier = self.sections[: self.sections.index(section)]
        back = self.sections_at + sum(each.stored_bytes for each in earlier)
        if not section.is_attached:
            return [back]
        front = sum(each.stored_bytes for each in earlier if each.is_attached)
        return [frame.SIZE + self.notes_bytes + front, back]

    @cached_property
    def table_at(self) -> int:
        return self.sections_at + sum(section.stored_bytes for section in self.sections)

    @cached_property
    def sections_at(self) -> int:
        """Where the records end."""
        last = self.stripes - 1
        return self.record_at(last) + self.record(last).size if self.stripes else self.record_at(0)

    @property
    def second_notes_at(self) -> int:
        return self.table_at + DIGEST * self.stripes + GAP

    @property
    def matrix_size(self) -> int:
        return self.second_notes_at + self.notes_bytes + frame.SIZE
