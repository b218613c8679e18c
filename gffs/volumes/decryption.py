"""Which ranges of a storage are ciphertext, and the reading of their plain text.

Only proven ciphertext is given out decrypted. A cipher sector with an unproven byte is lost whole,
and reads as zeros. The worker and its parent read through this same code.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gffs.codes.code import Numbers
from gffs.intervals import Interval, Intervals, merged
from gffs.volumes.ciphers import Chaining, Cipher, Iv
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.extents import Extent, Salvaged, Storage, pieces_of

ReadInto = Callable[[int, memoryview], list[Interval]]
"""Fills a buffer from a position, and gives the parts of the buffer that are lost, and zeros."""

REFUSED = "it lies in sectors of which gffs cannot tell whether they are encrypted"
_AT_ONCE = 256 << 10  # the passes over it stay in a core's own cache


@dataclass(frozen=True, eq=False)
class Decryption:
    """A cipher, and where it applies. All other positions hold plain text already."""

    cipher: Cipher
    runs: Sequence[Extent]
    """Sorted: a position in the storage, that from which the IVs count, and whole sectors."""
    refused: Intervals
    """Positions whose plain text cannot be told."""

    @classmethod
    def of(cls, cipher: Cipher, placed: Iterable[Extent], unknown: Intervals) -> Self:
        """Each of `placed` has the IVs' position first. A sector that is cut in two is refused."""
        runs: list[Extent] = []
        cut: list[Interval] = []
        end = 0
        for at, position, length in sorted({(at, iv, n) for iv, at, n in placed if n}):
            if at < end and not (runs and position - at == runs[-1][1] - runs[-1][0]):
                raise Malformed(f"it has two IVs for the ciphertext at byte {at:,} of the image")
            skip = min(max(end - at, 0), length)
            at, position, length, end = (
                at + skip,
                position + skip,
                length - skip,
                max(end, at + length),
            )
            head = min(-position % cipher.sector, length)
            whole = (length - head) // cipher.sector * cipher.sector
            if whole:
                runs.append((at + head, position + head, whole))
            cut += [(at, at + head), (at + head + whole, at + length)]
        return cls(cipher, runs, unknown | Intervals.of(cut))

    def as_row(self) -> list[Any]:
        """For the pipe from the worker alone: it holds the key."""
        cipher = self.cipher
        settings = [cipher.chaining, cipher.iv, cipher.key.hex(), cipher.sector, cipher.iv_unit]
        return [settings, list(self.runs), list(self.refused)]

    @classmethod
    def from_row(cls, row: Any, size: int) -> Self:
        """Raises ValueError unless it fits a storage of that size."""
        (chaining, iv, key, sector, iv_unit), runs, refused = row
        try:
            cipher = Cipher(Chaining(chaining), Iv(iv), bytes.fromhex(key), sector, iv_unit)
            placed = [(int(position), int(at), int(length)) for at, position, length in runs]
            if not all(iv >= 0 < n and 0 <= at <= size - n for iv, at, n in placed):
                raise ValueError
            return cls.of(cipher, placed, Intervals.of(refused))
        except (Malformed, Unsupported, OverflowError):
            raise ValueError from None

    @cached_property
    def _bounds(self) -> Numbers:
        return np.array([(at, at + length) for at, _, length in self.runs], np.int64).T

    def widened(self, places: Intervals) -> Intervals:
        """With all of each cipher sector that they touch."""
        if not (places and self.runs):
            return places
        starts, stops = self._bounds

        def into_sector(positions: Numbers) -> Numbers:
            run = np.maximum(np.searchsorted(starts, positions, "right") - 1, 0)
            is_inside = (starts[run] <= positions) & (positions < stops[run])
            return np.where(is_inside, (positions - starts[run]) % self.cipher.sector, 0)

        rest = -into_sector(places.stops) % self.cipher.sector
        return Intervals(places.starts - into_sector(places.starts), places.stops + rest)

    def read_into(self, beneath: ReadInto, offset: int, out: memoryview) -> list[Interval]:
        """A `ReadInto` of the plain text. After an exception, `out` may hold ciphertext."""
        if self.refused.touches(offset, offset + len(out)):
            raise Unsupported(REFUSED)
        lost: list[Interval] = []
        for start, position, length in pieces_of(self.runs, offset, offset + len(out)):
            part = out[start - offset : start - offset + length]
            if position is None:
                flaws = beneath(start, part)
            else:
                flaws = self._read_run(beneath, start, position, part)
            lost += [(first + start - offset, stop + start - offset) for first, stop in flaws]
        return lost

    def _read_run(
        self, beneath: ReadInto, start: int, position: int, out: memoryview
    ) -> list[Interval]:
        sector = self.cipher.sector
        head, tail = position % sector, -(position + len(out)) % sector
        sectors = memoryview(bytearray(head + len(out) + tail)) if head or tail else out
        flaws = beneath(start - head, sectors)
        for at in range(0, len(sectors), _AT_ONCE):
            self.cipher.decrypt(position - head + at, sectors[at : at + _AT_ONCE])
        lost = merged([(first - first % sector, stop + -stop % sector) for first, stop in flaws])
        for first, stop in lost:
            sectors[first:stop] = bytes(stop - first)
        if sectors is not out:
            out[:] = sectors[head : head + len(out)]
        return [(max(first - head, 0), min(stop - head, len(out))) for first, stop in lost]


def widened(places: Intervals, decryptions: Sequence[Decryption]) -> Intervals:
    for each in decryptions:
        places = each.widened(places)
    return places


class DecryptedStorage:
    def __init__(self, beneath: Storage, decryption: Decryption) -> None:
        self._beneath, self._decryption = beneath, decryption

    def _read_beneath(self, offset: int, out: memoryview) -> list[Interval]:
        out[:], lost = self._beneath.salvage(offset, len(out))
        return lost

    def salvage(self, offset: int, length: int, /) -> Salvaged:
        data = bytearray(length)
        lost = self._decryption.read_into(self._read_beneath, offset, memoryview(data))
        return bytes(data), lost
