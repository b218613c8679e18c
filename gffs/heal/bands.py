"""Heals from a parity file of either format, one band at a time."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.elimination import Elimination
from gffs.codes.shiftxor import Bytes
from gffs.heal.parity_file import ParityHeader
from gffs.intervals import Interval, Intervals
from gffs.matrix.layout import cut
from gffs.parallel import in_order
from gffs.proof.healers import Offer, Patch
from gffs.proof.knowledge import Knowledge
from gffs.proof.narrowing import Narrowing
from gffs.proof.prover import Prover
from gffs.proof.runs import UNREADABLE, States, is_quarantined
from gffs.proof.stripe_memory import StripeMemory
from gffs.proof.whereabouts import Moved
from gffs.shelf import Shelf
from gffs.sources.source import Source

_BUDGET = 16 << 20
_MOST_ATTEMPTS = 8
_RETRY_SECONDS = 60
_SAMPLE_SYMBOLS = 1024
_MOST_GUESSES = 4  # of where the data of a band stands, in one attempt
_TESTED_SYMBOLS, _MOST_TESTS = 4096, 8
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


@dataclass
class _Doubts:
    """What was XORed out of a syndrome without being proven."""

    sectors: Intervals = field(default_factory=Intervals)
    symbols: Numbers = field(default_factory=lambda: np.zeros(0, np.int64))
    is_transient: bool = False
    guesses: dict[int, Moved | None] = field(default_factory=dict)
    """For each bundle, the places from which its unproven sectors were taken."""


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
        self._each = parameters.sector_size // parity.header.symbol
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
        whereabouts = self._reader.healers.whereabouts
        is_linked = len(self._attempts) > 1 or bool(whereabouts and whereabouts.has_moves)
        return is_first or (has_news and is_linked and self._reader.layout.stripes > 1)

    def _bands_of(self, sectors: range) -> list[int]:
        """The parity may have been made with sectors of another size."""
        where, size = self._reader.layout.bytes_of(sectors), self._header.sector_size
        return self._header.bands_of(range(where.start // size, -(-where.stop // size)))

    def _parts(self, band: int) -> list[tuple[int, range]]:
        """The symbols of the image that a band has, in runs, each with its place in the band."""
        header, each = self._header, self._header.sector_symbols
        symbols = range(-(-header.size // header.symbol))
        return [(at, symbols[p.start * each : p.stop * each]) for at, p in header.parts(band)]

    def _sectors(self, parts: list[tuple[int, range]]) -> Intervals:
        return Intervals.of((part.start, part.stop) for _, part in parts).units(self._each)

    def retry(self, known: Knowledge) -> bool:
        settled = Intervals.where(~is_quarantined(known.state)).scaled(1, known.sectors.start)
        with self._lock:
            attempts = filter(None, map(self._attempts.get, self._bands_of(known.sectors)))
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
            for band in self._bands_of(range(int(wanted.starts[0]), int(wanted.stops[-1]))):
                own = self._sectors(self._parts(band))
                last, asked = self._attempts.get(band), wanted & own
                is_stale = last and (last.is_due or time.monotonic() > last.good_until)
                if asked and (not last or is_stale or (anew and asked - last.lost)):
                    count = last.count + 1 if last else 1
                    self._attempts[band] = attempt = self._decode(band, count)
                    attempt.lost |= asked
                    self._decodings += 1

    def _best(self, sectors: range, doubts: _Doubts) -> tuple[Bytes, States | None]:
        """Sectors of one bundle: healed where they can be, and as they are found where not."""
        reader, blocks = self._reader, self._reader.layout.blocks_around(sectors)
        data, where = reader.buffer(blocks), reader.layout.bytes_of(sectors)
        wanted = data[where.start - blocks.start * self._parameters.sector_size :][: len(where)]
        is_read = self._parameters.span is not None and reader.read(blocks, data) is None
        if is_read and reader.spans_match(blocks.start, reader.hasher.leaves(data)):
            return wanted, None
        known = reader.prove(bundle := sectors.start // self._parameters.bundle_sectors)
        self._memory.apply_to(known)
        reader.improve(known)
        if self._attempts and known.unresolved.quarantined:
            reader.try_offer(known, self.rebuilt)
            reader.improve(known)
        state, size = reader.fetch(known.part(sectors), wanted), self._parameters.sector_size
        guess = doubts.guesses.setdefault(bundle, reader.guess(sectors))
        if guess and (unproven := is_quarantined(state)).any():
            guess.fill(sectors.start, found := np.empty_like(wanted), size)
            np.copyto(wanted, found, where=np.repeat(unproven, size)[: len(wanted)])
        return wanted, state

    def _take_out(self, band: int, syndrome: Bytes, parts: list[tuple[int, range]]) -> _Doubts:
        """XORs the best bytes out of the parity."""
        header, shape, each = self._header, self._header.shape(band), self._each
        tasks = [
            (place - part.start, part, some)
            for place, part in parts
            for bundle in cut(
                range(part.start // each, -(-part.stop // each)), self._parameters.bundle_sectors
            )
            for some in self._reader.pieces(bundle)
        ]
        lost: list[Interval] = []
        symbols = [(doubts := _Doubts()).symbols]
        results = in_order(lambda task: self._best(task[2], doubts), tasks, self._jobs)
        for (origin, part, sectors), (data, state) in zip(tasks, results, strict=True):
            first = max(part.start, sectors.start * each)
            own = slice(first - sectors.start * each, part.stop - sectors.start * each)
            if data[-64:].any() or data.max():  # zeros add nothing
                shape.encode(syndrome, origin + first, header.rows(data)[own])
            if state is not None and (unproven := is_quarantined(state)).any():
                lost += Intervals.where(unproven).scaled(1, sectors.start)
                symbols.append(np.flatnonzero(np.repeat(unproven, each)[own]) + origin + first)
                doubts.is_transient |= bool((state == UNREADABLE).any())
        doubts.sectors, doubts.symbols = Intervals.of(lost), np.concatenate(symbols)
        return doubts

    def contradicts_the_matrix(self) -> bool:
        """Whether the parity is that of another image: an equation fails although it passed its
        check, and all its symbols are proven. It samples until enough content has held."""
        header, held = self._header, 0
        for band in range(0, header.bands, -(-header.bands // _MOST_TESTS) or 1):
            length = header.shape(band).length
            syndrome, usable = header.load(self._parity.file, band)
            step = max(_TESTED_SYMBOLS, length // max(1, _MOST_TESTS // header.bands))
            for start in range(0, length, step):
                window = slice(start, min(start + _TESTED_SYMBOLS, length))
                parts = [(at + start, p[window]) for at, p in self._parts(band) if p[window]]
                has_content = syndrome[window].any(axis=1)
                usable[self._take_out(band, syndrome, parts).symbols % length] = False
                fails = syndrome[window].any(axis=1)
                if (fails & usable[window]).any():
                    return True
                if (held := held + int((has_content & ~fails).sum())) > _TESTED_SYMBOLS // 8:
                    return False
        return False

    def _is_another_image(self, band: int) -> bool:
        """Judges by the start of each shard: far more is lost than could be mended, and no
        equation holds."""
        shape, whereabouts = self._header.shape(band), self._reader.healers.whereabouts
        if shape.length < 4 * _SAMPLE_SYMBOLS or (whereabouts and whereabouts.has_moves):
            return False
        syndrome, usable = self._header.load(self._parity.file, band)
        starts = [(place, part[:_SAMPLE_SYMBOLS]) for place, part in self._parts(band)]
        lost = self._take_out(band, syndrome, starts).symbols
        holds = usable[:_SAMPLE_SYMBOLS] & ~syndrome[:_SAMPLE_SYMBOLS].any(axis=1)
        return len(lost) > 2 * shape.packets * _SAMPLE_SYMBOLS and not holds.any()

    def _decode(self, band: int, count: int) -> _Attempt:
        shape, parts = self._header.shape(band), self._parts(band)
        if self._is_foreign and self._is_another_image(band):
            return _Attempt(self._sectors(parts), False, count, np.inf)
        for turn in range(1, _MOST_GUESSES + 1):
            syndrome, usable = self._parity.load(band)
            doubts = self._take_out(band, syndrome, parts)
            symbols = doubts.symbols
            if len(symbols) <= _HOPELESS * shape.symbols:
                steps = shape.schedule(symbols, usable)
                solved, errors = steps.solved, steps.follow(syndrome)
                symbols = np.setdiff1d(symbols, solved, assume_unique=True)
                self._keep(parts, doubts, solved, errors)
                del steps, errors
            if 0 < len(symbols) <= shape.symbols and (
                plan := Elimination.of(shape.equations(symbols), usable)
            ):
                self._keep(parts, doubts, symbols, plan.follow(syndrome))
                symbols = symbols[:0]
            if not len(symbols):
                break
            if turn == _MOST_GUESSES or not self._narrow(band, syndrome, usable, doubts, symbols):
                self._keep(parts, doubts, *shape.likely_errors(syndrome, symbols, usable))
                break
        is_transient = doubts.is_transient and len(symbols) > 0
        until = time.monotonic() + _RETRY_SECONDS if is_transient else np.inf
        return _Attempt(doubts.sectors, len(symbols) > 0, count, until)

    def _in_image(self, parts: list[tuple[int, range]], symbols: Numbers) -> Numbers:
        places, firsts = np.array([(place, part.start) for place, part in parts]).T
        part = np.searchsorted(places, symbols, "right") - 1
        numbers: Numbers = symbols - places[part] + firsts[part]
        return numbers

    def _by_bundle(self, in_image: Numbers) -> Iterator[tuple[int, Numbers]]:
        """Each bundle, and the rows of `in_image` that lie in it."""
        order = np.argsort(in_image)
        bundles = in_image[order] // (self._each * self._parameters.bundle_sectors)
        numbers, firsts = np.unique(bundles, return_index=True)
        return zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False)

    def _narrow(
        self, band: int, syndrome: Bytes, usable: Mask, doubts: _Doubts, symbols: Numbers
    ) -> bool:
        """Returns whether any of `symbols` is now guessed to stand elsewhere than it was taken."""
        if not (whereabouts := self._reader.healers.whereabouts):
            return False
        in_image, size = self._in_image(self._parts(band), symbols), self._header.symbol

        def shifts(guess_for: Callable[[int], Moved | None]) -> Numbers:
            found = np.zeros_like(in_image)
            for bundle, rows in self._by_bundle(in_image):
                if guess := guess_for(bundle):
                    found[rows] = guess.shifts(in_image[rows] // self._each)
            return found

        taken, equations = shifts(doubts.guesses.get), (self._header.shape(band), syndrome, usable)
        Narrowing(whereabouts, *equations, symbols, in_image * size, taken, size, np.asarray).run()
        return bool((shifts(whereabouts.guess) != taken).any())

    def _keep(
        self, parts: list[tuple[int, range]], doubts: _Doubts, symbols: Numbers, errors: Bytes
    ) -> None:
        """Turns errors into candidates for their sectors."""
        each, size, in_image = (
            self._each,
            self._parameters.sector_size,
            self._in_image(parts, symbols),
        )
        others = ~Intervals.of((part.start, part.stop) for _, part in parts)
        for bundle, some in self._by_bundle(in_image):
            numbers = np.unique(in_image[some] // each)
            hull = range(int(numbers[0]), int(numbers[-1]) + 1)
            data = np.zeros((len(hull), size), np.uint8)
            room = data.ravel()[: len(self._reader.layout.bytes_of(hull))]
            if guess := doubts.guesses.get(bundle):
                guess.fill(hull.start, room, size)
            else:
                self._reader.read(hull, room)
            rows = data.reshape(-1, self._header.symbol)
            if (shared := others.mask(hull.start * each, hull.stop * each)).any():
                # Another band has the rest of a sector that is larger than the parity's own.
                earlier = np.empty_like(rows)
                shared &= np.repeat(self.rebuilt.fill(hull.start, earlier.ravel(), size), each)
                rows[shared] = earlier[shared]
            rows[in_image[some] - hull.start * each] ^= errors[some]
            self.rebuilt.put(Patch(numbers, data[numbers - hull.start]))
