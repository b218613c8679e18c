"""Heals from a parity file of either format, one band at a time."""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.shiftxor import Bytes
from gffs.heal.parity_file import ParityHeader
from gffs.intervals import Interval, Intervals
from gffs.matrix.layout import cut
from gffs.parallel import in_order
from gffs.proof.healers import Offer, Patch
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover
from gffs.proof.runs import UNREADABLE, States, is_quarantined
from gffs.proof.stripe_memory import StripeMemory
from gffs.shelf import Shelf
from gffs.sources.source import Source

_BUDGET = 16 << 20
_MOST_ATTEMPTS = 8
_RETRY_SECONDS = 60
_SAMPLE_SYMBOLS = 1024
_HOPELESS = 8  # lost symbols for each equation, beyond which peeling is not tried


class ParityFile:
    """An open parity file. Decoding leaves out the fragments that are damaged or cut off."""

    def __init__(self, file: Source) -> None:
        self.file = file
        self.header = ParityHeader.read(file)
        self.damaged = file.size < self.header.file_size

    def load(self, band: int) -> tuple[Bytes, Mask]:
        packets, usable = self.header.load(self.file, band)
        self.damaged |= not usable.all()
        return packets, usable


@dataclass
class _Attempt:
    """How the last decoding of a band went."""

    lost: Intervals
    """The sectors that were unproven."""
    is_stalled: bool
    count: int
    good_until: float
    is_due: bool = False


class _Rebuilt:
    """The candidates that decoding has given, by bundle: in memory, and beyond that on disk."""

    cause = None

    def __init__(self, bundle: int, sector: int) -> None:
        self._bundle = bundle
        self._sector = sector
        self._shelf = Shelf(_BUDGET)

    def _patch(self, bundle: int) -> Patch:
        stored = self._shelf.get(bundle) or b""
        count = len(stored) // (8 + self._sector)
        rows = np.frombuffer(stored, np.uint8, offset=8 * count).reshape(count, self._sector)
        return Patch(np.frombuffer(stored, np.int64, count), rows)

    def put(self, new: Patch) -> None:
        """For sectors of one bundle."""
        old = self._patch(bundle := int(new.numbers[0]) // self._bundle)
        numbers, firsts = np.unique(np.append(new.numbers, old.numbers), return_index=True)
        rows = np.concatenate([new.rows, old.rows])[firsts]
        self._shelf.put(bundle, numbers.tobytes() + rows.tobytes())

    def fill(self, first: int, out: Bytes, sector_size: int) -> Mask:
        present = []
        for part in cut(range(first, first - (-len(out) // sector_size)), self._bundle):
            room = out[(part.start - first) * sector_size :][: len(part) * sector_size]
            patch = self._patch(part.start // self._bundle)
            present.append(patch.fill(part.start, room, sector_size))
        return np.concatenate(present)


class _DecodeOnRead:
    """`_Rebuilt` for a caller who cannot say what is lost."""

    cause = None

    def __init__(self, healer: "BandHealer") -> None:
        self._healer = healer

    def fill(self, first: int, out: Bytes, sector_size: int) -> Mask:
        stop = first - (-len(out) // sector_size)
        self._healer.decode_for(Intervals([first], [stop]), anew=False)
        return self._healer.rebuilt.fill(first, out, sector_size)


class BandHealer:
    """A Rebuilder. It decodes a band once, and again only when more is known or more is lost.

    `reader` has every other healer, and gives the best bytes that there are without this one.
    """

    def __init__(self, parity: ParityFile, reader: Prover, memory: StripeMemory, jobs: int) -> None:
        self._parity = parity
        self._header = parity.header
        self._reader = reader
        self._memory = memory
        self._jobs = jobs
        self._parameters = parameters = reader.matrix.parameters
        self.rebuilt = _Rebuilt(parameters.bundle_sectors, parameters.sector_size)
        self._attempts: dict[int, _Attempt] = {}
        self._is_foreign = False
        self._decodings, self._prepared_at = 0, -1
        self._lock = threading.Lock()

    def offers(self, known: Knowledge) -> Iterator[Offer]:
        self.decode_for(Intervals.where(is_quarantined(known.state)).scaled(1, known.sectors.start))
        yield self.rebuilt

    def unverified_offer(self) -> Offer:
        return _DecodeOnRead(self)

    def prepare(self, is_foreign: bool) -> bool:
        self._is_foreign = is_foreign
        is_first, has_news = self._prepared_at < 0, self._prepared_at != self._decodings
        self._prepared_at = self._decodings
        spans_bands = len(self._attempts) > 1 and self._reader.layout.stripes > 1
        return is_first or (has_news and spans_bands)

    def retry(self, known: Knowledge) -> bool:
        settled = Intervals.where(~is_quarantined(known.state)).scaled(1, known.sectors.start)
        with self._lock:
            attempts = filter(None, map(self._attempts.get, self._header.bands_of(known.sectors)))
            due = [
                a for a in attempts if a.is_stalled and a.count < _MOST_ATTEMPTS and not a.is_due
            ]
            for attempt in due:
                attempt.is_due = bool(attempt.lost & settled)
        return any(attempt.is_due for attempt in due)

    def decode_for(self, wanted: Intervals, anew: bool = True) -> None:
        if not wanted:
            return
        with self._lock:
            for band in self._header.bands_of(range(int(wanted.starts[0]), int(wanted.stops[-1]))):
                own = Intervals.of((part.start, part.stop) for _, part in self._header.parts(band))
                last, asked = self._attempts.get(band), wanted & own
                is_stale = last and (last.is_due or time.monotonic() > last.good_until)
                if asked and (not last or is_stale or (anew and asked - last.lost)):
                    count = last.count + 1 if last else 1
                    self._attempts[band] = attempt = self._decode(band, count)
                    attempt.lost |= asked
                    self._decodings += 1

    def _best(self, sectors: range) -> tuple[Bytes, States | None]:
        """Sectors of one bundle: healed where they can be, and as they are where not."""
        reader, blocks = self._reader, self._reader.layout.blocks_around(sectors)
        data, where = reader.buffer(blocks), reader.layout.bytes_of(sectors)
        wanted = data[where.start - blocks.start * self._parameters.sector_size :][: len(where)]
        is_read = self._parameters.span is not None and reader.read(blocks, data) is None
        if is_read and reader.spans_match(blocks.start, reader.hasher.leaves(data)):
            return wanted, None
        known = reader.prove(sectors.start // self._parameters.bundle_sectors)
        self._memory.apply_to(known)
        reader.improve(known)
        if self._attempts and known.unresolved.quarantined:
            reader.try_offer(known, self.rebuilt)
            reader.improve(known)
        return wanted, reader.fetch(known.part(sectors), wanted)

    def _take_out(
        self, band: int, syndrome: Bytes, parts: list[tuple[int, range]]
    ) -> tuple[Intervals, Numbers, bool]:
        """XORs the best bytes out of the parity. Returns the unproven sectors, their symbols, and
        whether any was unreadable."""
        header, shape, each = self._header, self._header.shape(band), self._header.sector_symbols
        tasks = [
            (place + (some.start - part.start) * each, some)
            for place, part in parts
            for bundle in cut(part, self._parameters.bundle_sectors)
            for some in self._reader.pieces(bundle)
        ]
        lost: list[Interval] = []
        symbols, is_transient = [np.zeros(0, np.int64)], False
        results = in_order(self._best, [sectors for _, sectors in tasks], self._jobs)
        for (place, sectors), (data, state) in zip(tasks, results, strict=True):
            rows = header.rows(data)
            if data[-64:].any() or data.max():  # zeros add nothing
                shape.encode(syndrome, place, rows)
            if state is not None and (unproven := is_quarantined(state)).any():
                lost += Intervals.where(unproven).scaled(1, sectors.start)
                symbols.append(np.flatnonzero(np.repeat(unproven, each)[: len(rows)]) + place)
                is_transient |= bool((state == UNREADABLE).any())
        return Intervals.of(lost), np.concatenate(symbols), is_transient

    def _is_another_image(self, band: int) -> bool:
        """Judges by the start of each shard: far more is lost than could be mended, and no
        equation holds."""
        header, shape = self._header, self._header.shape(band)
        if shape.length < 4 * _SAMPLE_SYMBOLS:
            return False
        syndrome, usable = header.load(self._parity.file, band)
        sectors = _SAMPLE_SYMBOLS // header.sector_symbols
        starts = [(place, part[:sectors]) for place, part in header.parts(band)]
        lost = self._take_out(band, syndrome, starts)[1]
        holds = usable[:_SAMPLE_SYMBOLS] & ~syndrome[:_SAMPLE_SYMBOLS].any(axis=1)
        return len(lost) > 2 * shape.packets * _SAMPLE_SYMBOLS and not holds.any()

    def _decode(self, band: int, count: int) -> _Attempt:
        shape, parts = self._header.shape(band), self._header.parts(band)
        if self._is_foreign and self._is_another_image(band):
            everything = Intervals.of((part.start, part.stop) for _, part in parts)
            return _Attempt(everything, False, count, np.inf)
        syndrome, usable = self._parity.load(band)
        lost, symbols, is_transient = self._take_out(band, syndrome, parts)
        if len(symbols) <= _HOPELESS * shape.symbols:
            steps = shape.schedule(symbols, usable)
            solved, errors = steps.solved, steps.follow(syndrome)
            symbols = np.setdiff1d(symbols, solved, assume_unique=True)
            self._keep(parts, solved, errors)
            del steps, errors
        if len(symbols):
            self._keep(parts, *shape.likely_errors(syndrome, symbols, usable))
        until = time.monotonic() + _RETRY_SECONDS if is_transient and len(symbols) else np.inf
        return _Attempt(lost, len(symbols) > 0, count, until)

    def _keep(self, parts: list[tuple[int, range]], symbols: Numbers, errors: Bytes) -> None:
        """Turns errors into candidates for their sectors."""
        header, each = self._header, self._header.sector_symbols
        places, firsts = np.array([(place, part.start) for place, part in parts]).T
        part = np.searchsorted(places, symbols, "right") - 1
        in_image = symbols - places[part] + firsts[part] * each
        order = np.argsort(in_image)
        bundles = in_image[order] // (each * self._parameters.bundle_sectors)
        for some in np.split(order, np.flatnonzero(np.diff(bundles)) + 1) if len(order) else ():
            numbers = np.unique(in_image[some] // each)
            hull = range(int(numbers[0]), int(numbers[-1]) + 1)
            data = np.zeros((len(hull), header.sector_size), np.uint8)
            self._reader.read(hull, data.ravel()[: len(self._reader.layout.bytes_of(hull))])
            data.reshape(-1, header.symbol)[in_image[some] - hull.start * each] ^= errors[some]
            self.rebuilt.put(Patch(numbers, data[numbers - hull.start]))
