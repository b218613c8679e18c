"""Reads a matrix. The seal vouches for all that it gives out, but the notes and named sections."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.errors import InputError
from gffs.intervals import Intervals
from gffs.lru import Lru
from gffs.matrix import frame
from gffs.matrix.hashing import Hasher, rows_equal, sha256
from gffs.matrix.header import Header
from gffs.matrix.layout import DIGEST, GAP, PARITY_FRAGMENT, parity_fragments
from gffs.matrix.mending import TableMender, index_copies, index_guesses, mended_text
from gffs.matrix.notes import Notes
from gffs.matrix.sections import unacquired
from gffs.matrix.sections.reader import SectionLost, SectionReader
from gffs.matrix.stored import StoredMatrix
from gffs.sources.locations import open_file
from gffs.sources.source import Source
from gffs.text import counted

_MOST_UNBACKED_STRIPES = 1 << 17  # 32 TiB: what the header of a truncated matrix may claim


def _entry(table: bytes, number: int) -> bytes:
    return table[DIGEST * number : DIGEST * (number + 1)]


def _shifts(file: Source, headers: list[int], size: int) -> list[int]:
    """How far the bytes beside each sound header lie from their places."""
    shifts = []
    for at in headers:
        is_first, is_last = at == 0, at == file.size - frame.SIZE
        if is_first or not is_last:
            shifts.append(at)
        if not is_first:
            shifts.append(at + frame.SIZE - size)
    return list(dict.fromkeys(shifts))


class Matrix:
    """The chain is seal -> root -> table -> a stripe's index -> cells and digest parity.

    `damaged` turns true once any stored byte is found to be wrong. Any thread may call anything.
    """

    def __init__(self, file: Source) -> None:
        self.file = file
        packed, places = frame.MATRIX.find(file, search=True)
        try:
            self.header = Header.unpack(packed)
        except InputError as error:
            raise frame.MATRIX.unusable(file, str(error)) from None
        self.layout = layout = self.header.layout
        self.parameters = layout.parameters
        self.seal = self.header.seal
        self._stored = stored = StoredMatrix(file, _shifts(file, places, layout.matrix_size))
        self._indexes: Lru[bytes] = Lru(4 << 20)
        self._cells: Lru[Bytes] = Lru(8 << 20)
        self._rebuilt: dict[int, bytes | None] = {}
        copies = {section: layout.section_copies(section) for section in layout.sections}
        self.sections = SectionReader(stored, copies)
        self.packed_notes = self._read_notes()
        self.notes = Notes.unpack(self.packed_notes or b"")
        self.table_mender: TableMender | None = None
        """Set while the table is lost, so that nothing can be held against the seal."""
        self._table = self._read_table()
        is_framed = places == [0, layout.matrix_size - frame.SIZE]
        stored.note_rot(not is_framed or any(stored.read(layout.second_notes_at - GAP, GAP)))
        if not layout.stripes:
            self.sections.check_digests()

    def _read_notes(self) -> bytes | None:
        places, length = (frame.SIZE, self.layout.second_notes_at), self.layout.notes_bytes
        copies = [copy for at in places for copy in self._stored.readings(at, length)]
        notes = mended_text(copies, self.header.notes_digest)
        self._stored.note_rot(any(copy != notes for copy in copies))
        return notes

    def _read_table(self) -> bytes | None:
        layout = self.layout
        if layout.stripes > max(self.file.size, _MOST_UNBACKED_STRIPES):
            raise frame.MATRIX.truncated(self.file)
        for table in self._stored.readings(layout.table_at, DIGEST * layout.stripes):
            if sha256(table) == self.header.root:
                return table
        self._stored.note_rot()
        mender = TableMender(self._stored, layout, self.header.root)
        mended = mender.table()
        self.table_mender = mender if mended is None else None
        return mended

    @property
    def table(self) -> bytes | None:
        return self._table

    def check_sections(self) -> None:
        self.sections.check_digests()

    def adopt_table(self, table: bytes) -> None:
        if sha256(table) == self.header.root:
            self._table, self.table_mender = table, None

    @cached_property
    def unacquired(self) -> Intervals | None:
        """The sectors that hold filler. None if the matrix had such a list and has lost it."""
        try:
            content = self.sections.content(unacquired.NAME)
        except SectionLost:
            return None
        return unacquired.unpack(content or b"", self.layout.sectors)

    def losses(self) -> list[str]:
        """What no copy and no computing has given back, and what that costs."""
        lost = []
        if self._table is None:
            lost.append(
                "Its table of stripes is lost. Only the intact image of the stripes whose records "
                "are lost too gives it back, and without it no sector can be held against the seal."
            )
        elif stripes := sorted(s for s, index in dict(self._rebuilt).items() if index is None):
            sectors = self.layout.stripe(stripes[0])
            more = f", and of {counted(len(stripes) - 1, 'more stripe')}" if stripes[1:] else ""
            lost.append(
                f"The index of sectors {sectors.start:,} to {sectors.stop - 1:,} is lost{more}. "
                "Only an intact copy of all those sectors gives it back."
            )
        if self.packed_notes is None:
            lost.append("Both copies of its notes are lost: the case details, names and times.")
        if self.unacquired is None:
            lost.append("Both copies of its list of unacquired sectors are lost.")
        return lost

    @classmethod
    def open(cls, location: str, uncached: bool = False) -> Self:
        file = open_file(location, uncached=uncached)
        try:
            return cls(file)
        except BaseException:
            file.close()
            raise

    @property
    def damaged(self) -> bool:
        return self._stored.damaged

    def mark_damaged(self) -> None:
        self._stored.note_rot()

    def index(self, stripe: int) -> bytes | None:
        if self._table is None or stripe in self._rebuilt:
            return self._rebuilt.get(stripe)
        if index := self._indexes.get(stripe):
            return index
        for copy in index_copies(self._stored, self.layout, stripe):
            if sha256(copy) == _entry(self._table, stripe):
                self._indexes.put(stripe, copy, len(copy) + 200)
                return copy
            self._stored.note_rot()
        return self.mend_index(stripe)

    def mend_index(self, stripe: int, computed: Sequence[bytes] = ()) -> bytes | None:
        """From what is stored, and from the indexes that versions of the image give."""
        if self._table is None:
            return None
        wanted = _entry(self._table, stripe)
        index = next((each for each in computed if sha256(each) == wanted), None)
        if index is None:
            guesses = index_guesses(self._stored, self.layout, stripe, computed)
            index = next((each for each in guesses if sha256(each) == wanted), None)
        if index is None:
            return self._rebuilt.setdefault(stripe, None)
        self._rebuilt[stripe] = index
        return index

    def bundle_digest(self, bundle: int) -> bytes | None:
        stripe, within = divmod(bundle, self.parameters.stripe_bundles)
        index = self.index(stripe)
        return index and _entry(index, within)

    def data_bytes(self) -> int:
        """About how much room a sparse copy of the image needs at least."""
        layout, hasher = self.layout, Hasher(self.parameters)
        span = self.parameters.span
        total = 0
        for bundle in range(layout.bundles):
            if self.bundle_digest(bundle) in (None, hasher.zero_bundle_digest):
                continue
            if span and layout.is_whole(bundle) and (cells := self.cells(bundle)) is not None:
                spans = cells[hasher.span_cells]
                used = ~rows_equal(spans, hasher.zero_cells[hasher.span_cells[0]])
                # A span that is used may hold little; one with used neighbours is likely full.
                total += int((used[1:-1] & used[2:] & used[:-2]).sum()) * span
        return total * self.parameters.sector_size

    def cells(self, bundle: int) -> Bytes | None:
        """The cells of a bundle; None if the stored ones fail their digest."""
        if (cells := self._cells.get(bundle)) is not None:
            return cells
        stripe, within = divmod(bundle, self.parameters.stripe_bundles)
        where = self.layout.record(stripe).cells_at(within)
        start = self.layout.record_at(stripe) + where.start
        for stored in self._stored.readings(start, where.stop - where.start):
            if (cells := self._checked(bundle, stored)) is not None:
                return cells
        return None

    def _checked(self, bundle: int, stored: bytes) -> Bytes | None:
        cells = self.adopt_cells(bundle, stored)
        self._stored.note_rot(cells is None)
        return cells

    def adopt_cells(self, bundle: int, packed: bytes) -> Bytes | None:
        """Takes cells, stored or computed from the image, if they are the sealed ones."""
        if sha256(packed) != self.bundle_digest(bundle):
            return None
        cells = np.frombuffer(packed, np.uint8).reshape(-1, self.parameters.hash_size)
        self._cells.put(bundle, cells, len(packed) + 400)
        return cells

    def digest_parity(self, stripe: int) -> tuple[Bytes, Mask]:
        """A stripe's digest parity, and which of its symbols are authentic."""
        record = self.layout.record(stripe)
        start = self.layout.record_at(stripe) + record.parity_at
        readings = self._stored.readings(start, record.parity_bytes)
        parity, authentic = self._checked_parity(stripe, next(readings))
        for other, sound in (self._checked_parity(stripe, each) for each in readings):
            parity[sound] = other[sound]
            authentic |= sound
        return parity, authentic

    def _checked_parity(self, stripe: int, stored: bytes) -> tuple[Bytes, Mask]:
        parity = np.frombuffer(stored, np.uint8).reshape(-1, self.parameters.hash_size).copy()
        index, bundles = self.index(stripe) or b"", self.layout.record(stripe).bundles
        numbered = enumerate(parity_fragments(parity), bundles)
        sound = np.array([sha256(each) == _entry(index, entry) for entry, each in numbered], bool)
        authentic = np.repeat(sound, PARITY_FRAGMENT)[: len(parity)]
        self._stored.note_rot(not authentic.all())
        return parity, authentic

    def check_stripe(self, stripe: int) -> None:
        """Looks for rot in every byte of a stripe's record, and in that stripe's share of the
        named sections. Keeps its cells at hand."""
        self.sections.check_part(stripe, self.layout.stripes)
        record = self.layout.record(stripe)
        stored = self._stored.read(self.layout.record_at(stripe), record.size)
        index = self.index(stripe) or b""
        has_both_indexes = stored.startswith(index) and stored.endswith(bytes(GAP) + index)
        self._stored.note_rot(not has_both_indexes)
        for within in range(record.bundles):
            bundle = stripe * self.parameters.stripe_bundles + within
            self._checked(bundle, stored[record.cells_at(within)])
        self._checked_parity(stripe, stored[record.parity_at :][: record.parity_bytes])

    def check(self) -> None:
        for stripe in range(self.layout.stripes):
            if self.damaged:
                return
            self.check_stripe(stripe)
        self.sections.check_digests()

    def close(self) -> None:
        self.file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
