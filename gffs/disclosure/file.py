"""Reads all of a disclosure but its records. The seal vouches for the indexes that it gives out."""

from collections.abc import Iterator

import numpy as np

from gffs.codes.code import Numbers
from gffs.custody import signatures, time_stamps
from gffs.disclosure import record
from gffs.disclosure.layout import Contents, Part, bundles_of, crc_of, stripes_of
from gffs.errors import DamageError, InputError
from gffs.intervals import Intervals
from gffs.lru import Lru
from gffs.matrix import frame
from gffs.matrix.hashing import sha256
from gffs.matrix.header import MAX_NOTES, Header
from gffs.matrix.layout import DIGEST
from gffs.matrix.notes import Notes
from gffs.matrix.sections import unacquired
from gffs.matrix.sections.directory import MAX_ATTACHED
from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Flaws, Source

_LARGEST_LIST = 256 << 20
_LARGEST = {
    Part.MATRIX_HEADER: frame.SIZE,
    Part.RUNS: _LARGEST_LIST,
    Part.TABLE: _LARGEST_LIST,
    Part.OFFSETS: _LARGEST_LIST,
    Part.NOTES: MAX_NOTES,
    Part.UNACQUIRED: MAX_ATTACHED,
    Part.SIGNATURES: signatures.MAX_FILE,
    Part.TIME_STAMP: time_stamps.LARGEST,
}
_NAMES = {
    Part.MATRIX_HEADER: "matrix header",
    Part.RUNS: "list of disclosed sectors",
    Part.TABLE: "table of stripes",
    Part.OFFSETS: "list of records",
    Part.INDEXES: "indexes",
    Part.NOTES: "notes",
    Part.UNACQUIRED: "list of unacquired sectors",
    Part.SIGNATURES: "signatures",
    Part.TIME_STAMP: "time stamp",
}
_PIECE = 1 << 20


class DisclosureHead:
    """What a disclosure has of the matrix itself: enough to tell whether to trust it.

    Rot that is met goes into the file's `flaws`. Any thread may call anything.
    """

    damaged = False
    """It has no matrix file that could be."""

    def __init__(self, file: Source) -> None:
        self.file = file
        self.flaws = file.flaws = Flaws()
        packed, places = frame.DISCLOSURE.find(file)
        self.contents = contents = Contents.unpack(packed)
        for part, largest in _LARGEST.items():
            if contents.lengths[part] > largest:
                raise self.invalid(f"it claims {contents.lengths[part]:,} bytes of {_NAMES[part]}")
        if contents.pack() != packed:
            raise self.invalid("its header sets reserved bytes, which needs a newer gffs")
        if file.size != contents.file_size:
            how = "cut short" if file.size < contents.file_size else "too long"
            self.note(f"it is {how}: it has {file.size:,} bytes of {contents.file_size:,}")
        elif len(places) < 2:
            self.note("a copy of its header is damaged")
        try:
            self.header = Header.unpack(self.needed(Part.MATRIX_HEADER).ljust(frame.SIZE, b"\0"))
        except InputError as error:
            raise self.invalid(error.problem) from None
        self.seal, self.layout = self.header.seal, self.header.layout
        notes = self._held_to(Part.NOTES, self.header.notes_digest)
        self._has_notes, self.notes = notes is not None, Notes.unpack(notes or b"")
        self.unacquired = self._read_unacquired()

    def note(self, problem: str) -> None:
        self.flaws.add(self.file.name, problem)

    def invalid(self, why: str) -> InputError:
        return frame.DISCLOSURE.unusable(self.file, why)

    def lost(self, part: Part) -> DamageError:
        return DamageError(
            f"{self.file.name}: no sound copy of its {_NAMES[part]} is left, so no sector of it "
            "can be proven; ask for another copy of the disclosure"
        )

    def _copies(self, part: Part) -> Iterator[int]:
        """Those that lie within the file, so that no claim makes anything larger than that."""
        length = self.contents.lengths[part]
        return (at for at in self.contents.copies(part) if at + length <= self.file.size)

    def readings(self, part: Part) -> list[bytes]:
        length = self.contents.lengths[part]
        return [read_zero_filled(self.file, at, length) for at in self._copies(part)]

    def sound(self, part: Part) -> bytes | None:
        copies = self.readings(part)
        passing = [each for each in copies if crc_of([each]) == self.contents.crcs[part]]
        if len(passing) < len(copies):
            self.note(f"a copy of its {_NAMES[part]} is damaged")
        return passing[0] if passing else None

    def needed(self, part: Part) -> bytes:
        if (content := self.sound(part)) is None:
            raise self.lost(part)
        return content

    def best(self, part: Part) -> bytes:
        """For a part whose content is checked where it is used."""
        sound = self.sound(part)
        return next(iter(self.readings(part)), b"") if sound is None else sound

    def _held_to(self, part: Part, digest: bytes) -> bytes | None:
        if sha256(content := self.best(part)) == digest:
            return content
        self.note(f"the matrix header does not vouch for its {_NAMES[part]}")
        return None

    def _read_unacquired(self) -> Intervals | None:
        for section in self.layout.sections:
            if section.name == unacquired.NAME:
                content = self._held_to(Part.UNACQUIRED, section.digest)
                return None if content is None else unacquired.unpack(content, self.layout.sectors)
        return Intervals()

    def losses(self) -> list[str]:
        lost = [] if self._has_notes else ["Its notes are lost: the case details, names and times."]
        if self.unacquired is None:
            lost.append("Its list of unacquired sectors is lost.")
        return lost

    def check_sections(self) -> None:
        """The one section that it has was held to its hash when it was read."""

    def check(self) -> None:
        """Looks for rot in both copies of every part."""
        for part in Part:
            length = self.contents.lengths[part]
            for start in self._copies(part):
                places = range(start, start + length, _PIECE)
                pieces = (
                    read_zero_filled(self.file, at, min(_PIECE, places.stop - at)) for at in places
                )
                if crc_of(pieces) != self.contents.crcs[part]:
                    self.note(f"a copy of its {_NAMES[part]} is damaged")

    def close(self) -> None:
        self.file.close()


class Directory:
    """Which sectors a disclosure holds, where their records lie, and the digests of their cells."""

    def __init__(self, head: DisclosureHead) -> None:
        self._head, self._layout = head, head.layout
        self.disclosed = self._read_runs()
        self.bundles = bundles_of(head.layout, self.disclosed)
        self._offsets = self._read_offsets()
        self._rising_offsets = np.sort(self._offsets)
        self._table = head.best(Part.TABLE)
        if sha256(self._table) != head.header.root or len(self._table) != self._table_bytes:
            raise head.lost(Part.TABLE)
        self._bundle_numbers = _numbers(self.bundles)
        self._stripe_numbers = _numbers(stripes_of(head.layout, self.disclosed))
        self._indexes: Lru[bytes] = Lru(4 << 20)

    @property
    def _table_bytes(self) -> int:
        return DIGEST * self._layout.stripes

    def _read_runs(self) -> Intervals:
        content = self._head.needed(Part.RUNS)
        runs = unacquired.unpack(content, self._layout.sectors)
        if unacquired.packed_runs(runs) != content:
            raise self._head.invalid("its list of disclosed sectors is no rising list of runs")
        return runs

    def _read_offsets(self) -> Numbers:
        contents = self._head.contents
        count, length = self.bundles.total, contents.lengths[Part.OFFSETS]
        if 8 * count != length or count * record.SMALLEST > contents.records_bytes:
            raise self._head.invalid("its list of records does not fit its disclosed sectors")
        if len(content := self._head.best(Part.OFFSETS)) != length:
            raise self._head.lost(Part.OFFSETS)
        offsets = np.minimum(np.frombuffer(content, "<u8"), self._head.file.size).astype(np.int64)
        places: Numbers = offsets + min(contents.records_at, self._head.file.size)
        return places

    def record_at(self, bundle: int) -> int:
        return int(self._offsets[np.searchsorted(self._bundle_numbers, bundle)])

    def room_at(self, offset: int) -> int:
        """The bytes from the start of a record to that of the next, or to the end of the file."""
        after = self._rising_offsets[np.searchsorted(self._rising_offsets, offset) + 1 :]
        return int(after[:1].min(initial=self._head.file.size)) - offset

    def bundle_digest(self, bundle: int) -> bytes | None:
        stripe, within = divmod(bundle, self._layout.parameters.stripe_bundles)
        index = self._indexes.get(stripe) or self._read_index(stripe)
        return index and index[DIGEST * within :][:DIGEST]

    def _read_index(self, stripe: int) -> bytes | None:
        """Only the image's last stripe may have a shorter one."""
        skip = (
            int(np.searchsorted(self._stripe_numbers, stripe)) * self._layout.record(0).index_bytes
        )
        length = self._layout.record(stripe).index_bytes
        for at in self._head.contents.copies(Part.INDEXES):
            index = read_zero_filled(self._head.file, at + skip, length)
            if sha256(index) == self._table[DIGEST * stripe : DIGEST * (stripe + 1)]:
                self._indexes.put(stripe, index, len(index) + 200)
                return index
        return None


def _numbers(intervals: Intervals) -> Numbers:
    return np.fromiter(intervals.numbers(), np.int64, intervals.total)
