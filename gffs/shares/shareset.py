"""Enough shares of one run, decoded codeword by codeword."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import chain, combinations, islice

import numpy as np

from gffs.codes.shiftxor import Bytes
from gffs.errors import InputError, raise_if_shortage, warn
from gffs.lru import Lru
from gffs.shares import secret
from gffs.shares.share import SYMBOL, ShareHeader
from gffs.sources.locations import absolute, open_file, shown
from gffs.sources.source import Missing, ReadError, Source, Unreadable
from gffs.text import counted

_LOCKS = 64
_MOST_SETS = 2000
_MOST_READINGS = 40


class _Undecodable(Missing):
    """A lost codeword is a gap, so that the codewords around it stay of use to a healer."""

    def __init__(self, codeword: int, payload: int, why: str) -> None:
        problem = f"codeword {codeword} of the shares cannot be decoded: {why}"
        ReadError.__init__(self, problem, "add other shares")
        self.gap = range(codeword * payload, (codeword + 1) * payload)


class ShareSet:
    """Its bytes are candidates: a share's checks find rot, and only the matrix finds forgery.

    So a codeword has several readings. Number 0 takes the nearest shares, and each of the others
    does without some shares wherever it can.
    """

    def __init__(self, locations: Sequence[str]) -> None:
        self.damaged: dict[str, int] = {}
        """For each share that failed, in how many codewords; 0 if it failed in its header."""
        self.loss: str | None = None
        """Why a codeword could not be decoded, if one could not."""
        self._shares: dict[int, tuple[ShareHeader, Source]] = {}
        self.disputed: set[int] = set()
        self._failed: set[tuple[int, int]] = set()
        self._down: set[int] = set()
        self._lost: set[int] = set()
        self._codewords: Lru[Bytes] = Lru(72 << 20)
        self._locks = [threading.Lock() for _ in range(_LOCKS)]
        self._damage_lock = threading.Lock()
        with ExitStack() as stack:
            unusable = [problem for each in locations if (problem := self._add(each, stack))]
            self._require_enough(unusable)
            self._stack = stack.pop_all()
        for problem in unusable:
            warn(f"a share is left out: {problem}")
        self.files = [absolute(location) for location in locations]
        spare = len(self._shares) - self.header.need
        avoided = (combinations(sorted(self._shares), count) for count in range(spare + 1))
        self._avoided = list(islice(chain.from_iterable(avoided), _MOST_READINGS))
        self.readings = len(self._avoided)

    @property
    def header(self) -> ShareHeader:
        return next(iter(self._shares.values()))[0]

    @property
    def names(self) -> list[str]:
        return [file.name for _, file in self._shares.values()]

    def _add(self, location: str, stack: ExitStack) -> str | None:
        """Returns why the share is unusable: a store that is down must not stop the rest."""
        try:
            file = stack.enter_context(open_file(location))
            header = ShareHeader.read(file)
            whole = file.size == header.file_size and _has_both_headers(file, header)
        except InputError as error:
            raise_if_shortage(error)
            self.damaged[shown(location)] = 0
            return error.problem
        if self._shares and header.numbered(0) != self.header.numbered(0):
            differs = header.seal != self.header.seal and header.seal and self.header.seal
            raise InputError(
                f"{file.name} and {self.names[0]} are shares of different "
                f"{'images' if differs else 'runs of `gffs disperse`'}; "
                f"give {self.header.need} shares of one run (`gffs info` shows each share's run)"
            )
        if header.number in self._shares:
            raise InputError(
                f"{file.name} and {self._shares[header.number][1].name} are the same share, number "
                f"{header.number + 1} of {header.count}; {header.need} different ones are needed"
            )
        self._shares[header.number] = header, file
        if not whole:
            self.damaged[file.name] = 0
        return None

    def _require_enough(self, unusable: list[str]) -> None:
        if not self._shares:
            raise InputError(f"no usable share: {'; '.join(unusable)}; name the files of a run")
        if len(self._shares) < (need := self.header.need):
            numbers = ", ".join(str(number + 1) for number in sorted(self._shares))
            raise InputError(
                f"too few shares: {need} of the {self.header.count} are needed, but "
                f"{counted(len(self._shares), 'usable share')} given (number {numbers}); "
                + "; ".join([*unusable, f"add {need - len(self._shares)} more"])
            )

    def codeword(self, codeword: int, reading: int) -> Bytes:
        """A codeword's part of the stream, padding included. Raises Missing if there is none."""
        key = codeword * _MOST_READINGS + reading
        with self._locks[codeword % _LOCKS]:
            if (data := self._codewords.get(key)) is None:
                data = self._first_that_opens(codeword, reading)
                self._codewords.put(key, data, max(len(data), 8 << 20))
        return data

    def _first_that_opens(self, codeword: int, reading: int) -> Bytes:
        """A secret codeword tells by itself that a reading is wrong."""
        for each in range(reading, self.readings):
            if (data := self._opened(codeword, self._decode(codeword, each))) is not None:
                return data
            self.disputed.add(codeword)
        raise _Undecodable(codeword, self.header.payload, "a share has been altered there")

    def _opened(self, codeword: int, shards: Bytes) -> Bytes | None:
        header, data = self.header, shards.reshape(-1)
        if header.secret and not secret.unwrap(data.data, header.context(codeword)):
            return None
        return data[: header.payload]

    def _fetch(self, number: int, codeword: int, symbols: range, out: Bytes) -> bool:
        header, file = self._shares[number]
        try:
            if header.fetch(file, codeword, symbols, out):
                return True
        except ReadError as error:
            if isinstance(error, Unreadable) and not error.local:
                self._down.add(number)
        self._note_damage(number, codeword)
        return False

    def _note_damage(self, number: int, codeword: int) -> None:
        name = self._shares[number][1].name
        with self._damage_lock:
            if (number, codeword) not in self._failed:
                self._failed.add((number, codeword))
                self.damaged[name] = self.damaged.get(name, 0) + 1

    def _sets(self, failed: set[int], avoided: Sequence[int]) -> Iterator[Sequence[int]]:
        """Sets to try: first without any share that has failed in this codeword, then with them,
        since a share's damage may lie outside the window that another role asks for."""
        need = self.header.need
        remote = {number for number, (_, file) in self._shares.items() if file.is_remote}
        ranked = sorted(self._shares, key=lambda n: (n in avoided, n in self._down, n in remote, n))
        while len(usable := [number for number in ranked if number not in failed]) >= need:
            yield usable[:need]
        yield from islice(combinations(ranked, need), _MOST_SETS)

    def _decode(self, codeword: int, reading: int) -> Bytes:
        if reading and codeword in self._lost:  # reading 0 has tried every set
            raise _Undecodable(codeword, self.header.payload, "too few shares are good there")
        header, shape = self.header, self.header.shape
        rows = np.empty((header.need, header.length, SYMBOL), np.uint8)
        held: dict[int, int] = {}
        failed: set[int] = set()
        bad: set[tuple[int, int]] = set()
        for chosen in self._sets(failed, self._avoided[reading]):
            roles = list(enumerate(sorted(chosen, reverse=True)))
            if bad.intersection(roles):
                continue
            for role, number in roles:
                if held.pop(role, None) != number and not self._fetch(
                    number, codeword, shape.window(number, role), rows[role]
                ):
                    failed.add(number)
                    bad.add((role, number))
                    break
                held[role] = number
            else:
                shape.decode(rows.reshape(-1, SYMBOL), [number for _, number in roles])
                self._lost.discard(codeword)
                return rows.reshape(-1, SYMBOL)
        self._lost.add(codeword)
        names = ", ".join(self._shares[number][1].name for number in sorted(failed))
        why = f"it needs {header.need} good shares, and is damaged in {names}"
        error = _Undecodable(codeword, header.payload, why)
        self.loss = str(error)
        raise error

    def check(self, codeword: int, proven: Bytes) -> None:
        """Reads all that every share stores of a codeword, and notes each share that differs from
        what the `proven` bytes give, whether or not its own checks pass."""
        packets = self._packets(codeword, proven)
        for number, (header, _) in self._shares.items():
            stored = header.shape.stored(number)
            out = np.empty((len(stored), SYMBOL), np.uint8)
            passes = self._fetch(number, codeword, stored, out)
            if passes and packets is not None and (out != header.cut(packets)).any():
                self._note_damage(number, codeword)

    def _packets(self, codeword: int, proven: Bytes) -> Bytes | None:
        """From the reading that gives `proven`: a secret codeword has its key nowhere else."""
        shape = self.header.shape
        for reading in range(self.readings):
            with suppress(Missing):
                shards = self._decode(codeword, reading)
                data = self._opened(codeword, shards.copy())
                if data is not None and np.array_equal(data, proven):
                    packets = np.zeros((shape.symbols, SYMBOL), np.uint8)
                    shape.encode(packets, 0, shards)
                    return packets
        return None

    def close(self) -> None:
        self._stack.close()


def _has_both_headers(file: Source, header: ShareHeader) -> bool:
    packed = header.pack()
    try:
        return all(file.read(at, len(packed)) == packed for at in (0, file.size - len(packed)))
    except ReadError:
        return False
