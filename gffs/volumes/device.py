"""The bytes of a disk or a volume as a parser gets them: proven, or not at all."""

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from gffs.intervals import Interval, Intervals
from gffs.lru import Lru
from gffs.volumes.ciphers import Cipher
from gffs.volumes.decryption import DecryptedStorage, Decryption, widened
from gffs.volumes.errors import Malformed, Unproven, Unsupported
from gffs.volumes.extents import Extent, Fill, Salvaged, Storage, locate, pieces_of
from gffs.volumes.probing import probing

_NOWHERE = Intervals()


def require_proven(lost: list[Interval], start: int, stop: int) -> None:
    if any(first < stop and start < end for first, end in lost):
        raise Unproven


class BlockCache:
    """A disk that is fetched in blocks, of which the latest are kept."""

    def __init__(
        self,
        fill: Fill,
        size: int,
        block: int,
        budget: int,
        on_flaw: Callable[[int, int], None] | None = None,
    ) -> None:
        """`on_flaw` gets the start and the stop of the unproven bytes that a read meets."""
        self._fill, self._on_flaw = fill, on_flaw
        self._size = size
        self._block = block
        self._blocks: Lru[Salvaged] = Lru(budget)
        self._flawed: Lru[Salvaged] = Lru(budget // 4)
        self._budget = budget
        self._latest: tuple[int, bytes] = -1, b""
        self.flawed_reads = 0
        """How many reads have met unproven bytes."""

    def retry(self) -> None:
        """Forgets which bytes were unproven: a source that was out of reach may be back."""
        self._flawed = Lru(self._budget // 4)

    def salvage(self, offset: int, length: int) -> Salvaged:
        start, data = self._latest
        if start <= offset and offset + length <= start + len(data):
            return data[offset - start : offset - start + length], []
        pieces, lost, stop = [], [], offset + length
        for start in range(offset - offset % self._block, stop, self._block):
            data, flaws = self._load(start)
            pieces.append(data[max(offset - start, 0) : stop - start])
            for first, end in flaws:
                if (low := max(start + first, offset)) < (high := min(start + end, stop)):
                    lost.append((low - offset, high - offset))
                    if self._on_flaw:
                        self._on_flaw(low, high)
        self.flawed_reads += bool(lost)
        return b"".join(pieces), lost

    def _load(self, start: int) -> Salvaged:
        block = self._blocks.get(start) or self._flawed.get(start)
        if block is None:
            block = self._fill(start, min(self._block, self._size - start))
            (self._flawed if block[1] else self._blocks).put(start, block, len(block[0]))
        if not block[1]:
            self._latest = start, block[0]
        return block


class Device:
    """A disk, a volume or a stream: bytes that lie in extents of the storage beneath.

    What no extent covers reads as zeros. A parser that only calls `read` computes its answers from
    proven bytes alone, so they are the answers that the sealed image gives.

    Plain text has the positions of its ciphertext, so the extents of an unlocked volume lead to the
    image like any others. Its storage applies the `decryptions` to what lies there.
    """

    def __init__(
        self,
        storage: Storage,
        extents: Sequence[Extent],
        size: int,
        decryptions: tuple[Decryption, ...] = (),
        zeros: Intervals = _NOWHERE,
    ) -> None:
        self.storage = storage
        self.extents = extents
        self.size = size
        self.decryptions = decryptions
        """The one nearest to the image comes first."""
        self.zeros = zeros
        """The gaps between its extents that are zeros by definition. Any other gap is missing."""
        is_plain = len(extents) == 1 and extents[0][0] == 0 and extents[0][2] >= size
        self._origin = extents[0][1] if is_plain else None

    def read(self, offset: int, length: int) -> bytes:
        data, lost = self.salvage(offset, length)
        if lost:
            raise Unproven
        return data

    def unpack(self, layout: str, offset: int) -> tuple[Any, ...]:
        return struct.unpack(layout, self.read(offset, struct.calcsize(layout)))

    def salvage(self, offset: int, length: int) -> Salvaged:
        """For a parser that can do with a part, and checks with `require_proven` what it uses."""
        if offset < 0 or length < 0 or offset + length > self.size:
            raise Malformed(
                f"a structure points to byte {offset + length:,} of a volume or file "
                f"that has {self.size:,}"
            )
        if self._origin is not None:
            return self.storage.salvage(self._origin + offset, length)
        data, lost = bytearray(length), []
        for start, at, count in locate(self.extents, offset, offset + length):
            start -= offset
            data[start : start + count], flaws = self.storage.salvage(at, count)
            lost += [(start + first, start + stop) for first, stop in flaws]
        return bytes(data), lost

    def peek(self, offset: int, length: int) -> bytes:
        """For magic numbers: zeros stand for what is unproven, refused or outside."""
        if not 0 <= offset < self.size:
            return bytes(length)
        try:
            with probing():
                return self.salvage(offset, min(length, self.size - offset))[0].ljust(length, b"\0")
        except Unsupported:
            return bytes(length)

    def is_lost(self, start: int, stop: int) -> bool:
        stop = min(stop, self.size)
        try:
            with probing():
                return 0 <= start < stop and bool(self.salvage(start, stop - start)[1])
        except Unsupported:
            return False

    def part(self, extents: Iterable[Extent], size: int, zeros: Intervals = _NOWHERE) -> "Device":
        """A volume within this one. Its extents are those of the same storage."""
        extents = list(extents)
        if self.zeros:
            zeros |= Device(self, extents, size).depending_on(self.zeros)
        return Device(self.storage, self.beneath(extents), size, self.decryptions, zeros)

    def with_storage(self, storage: Storage) -> "Device":
        """For a storage that wraps this one's."""
        return Device(storage, self.extents, self.size, self.decryptions, self.zeros)

    def decryption(
        self, cipher: Cipher, runs: Iterable[Extent], unknown: Intervals = _NOWHERE
    ) -> Decryption:
        """Each run has the position from which the IVs count, its place in this device, and its
        length. What is in no run is not encrypted. Of `unknown`, nobody can tell whether it is."""
        return Decryption.of(cipher, self.beneath(runs), self.all_sources(unknown))

    def decrypted(self, decryption: Decryption) -> "Device":
        """The same device, with plain text in the place of its ciphertext."""
        storage, stack = DecryptedStorage(self.storage, decryption), (*self.decryptions, decryption)
        return Device(storage, self.extents, self.size, stack, self.zeros)

    def slice(self, offset: int, size: int) -> "Device":
        offset = min(offset, self.size)
        size = max(0, min(size, self.size - offset))
        return self.part([(0, offset, size)], size)

    def beneath(self, extents: Iterable[Extent]) -> list[Extent]:
        """Extents of this device as extents of its storage."""
        found = []
        for offset, at, length in extents:
            if at < 0 or length < 0 or at + length > self.size:
                raise Malformed("it lies past the end of its volume")
            if self._origin is not None:
                found.append((offset, self._origin + at, length))
                continue
            pieces = locate(self.extents, at, at + length)
            if sum(count for _, _, count in pieces) != length:
                self._require_zeros_in_gaps(at, at + length)
            found += [(offset + start - at, place, count) for start, place, count in pieces]
        return found

    def _require_zeros_in_gaps(self, start: int, stop: int) -> None:
        for first, at, length in pieces_of(self.extents, start, stop):
            gap = first, first + length
            if at is None and self.zeros.within(*gap) != [gap]:
                raise Malformed("it lies in a part of its volume that is not on this disk")

    def sources(self, start: int, stop: int) -> list[Interval]:
        """The ranges of the storage on which a range of this device depends."""
        pieces = locate(self.extents, start, min(stop, self.size))
        places = [(at, at + length) for _, at, length in pieces]
        return list(widened(Intervals.of(places), self.decryptions)) if self.decryptions else places

    def all_sources(self, places: Intervals) -> Intervals:
        if self._origin is not None:
            return widened(places.cut(0, self.size).scaled(1, self._origin), self.decryptions)
        return Intervals.of(each for place in places for each in self.sources(*place))

    def depending_on(self, sources: Intervals) -> Intervals:
        """The ranges of this device that depend on these ranges of the storage."""
        sources = widened(sources, self.decryptions)
        if self._origin is not None:
            return sources.scaled(1, -self._origin).cut(0, self.size)
        return Intervals.of(
            (start - at + offset, stop - at + offset)
            for offset, at, length in self.extents
            for start, stop in sources.within(at, at + length)
        ).cut(0, self.size)

    def with_spare(self, place: Interval, spare: int, unit: int = 1) -> "Device":
        """The same device, on which the copy at `spare` stands in for what is unproven in `place`.

        Units of that structure are replaced whole, so that none is half one version and half
        another. Only parsers see the copy: extents still lead to the original.
        """
        start, stop = place
        if not (0 <= start < stop <= self.size and 0 <= spare <= self.size - (stop - start)):
            return self
        original, copy = self.slice(start, stop - start), self.slice(spare, stop - start)
        return self.with_storage(_WithSpare(original, copy, unit))


class _WithSpare:
    """The storage of `original`, with the bytes of `copy` where that structure is unproven."""

    def __init__(self, original: Device, copy: Device, unit: int) -> None:
        self._original, self._copy, self._unit = original, copy, unit
        self._places = original.all_sources(Intervals([0], [original.size]))

    def salvage(self, offset: int, length: int, /) -> Salvaged:
        data, lost = self._original.storage.salvage(offset, length)
        if not ((lost or self._unit > 1) and self._places.touches(offset, offset + length)):
            return data, lost
        mended, still_lost = bytearray(data), Intervals.of(lost)
        for position, at, count in self._original.extents:
            start, stop = max(at, offset), min(at + count, offset + length)
            for first, end in self._replaced(start - at + position, stop - at + position):
                into = first - position + at - offset
                mended[into : into + end - first] = self._copy.read(first, end - first)
                still_lost -= Intervals([into], [into + end - first])
        return bytes(mended), list(still_lost)

    def _replaced(self, start: int, stop: int) -> Intervals:
        """The parts of this range whose unit is unproven in the original and proven in the copy."""
        first, end = start - start % self._unit, min(stop + -stop % self._unit, self._copy.size)
        if start >= stop or not (lost := self._original.salvage(first, end - first)[1]):
            return Intervals()
        lost_in_copy = Intervals.of(self._copy.salvage(first, end - first)[1])
        units = Intervals.of(lost).units(self._unit) - lost_in_copy.units(self._unit)
        return units.scaled(self._unit, first).cut(start, stop)
