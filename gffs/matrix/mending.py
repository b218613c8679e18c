"""Pieces an index or the table together from what is left. The chain of hashes judges each try."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice, product

import numpy as np

from gffs.matrix.hashing import sha256
from gffs.matrix.layout import DIGEST, Layout, parity_fragments
from gffs.matrix.stored import StoredMatrix

Entries = Sequence[bytes | None]
"""One witness's version of a list of hashes, with None where it has nothing to say."""

_MOST_TRIES = 4096
_MOST_TEXT_BYTES = 4 << 20


def entries_of(packed: bytes) -> Entries:
    """A hash is never one byte repeated, as a wiped one is."""
    entries = (packed[at : at + DIGEST] for at in range(0, len(packed), DIGEST))
    return [entry if entry.strip(entry[:1]) else None for entry in entries]


def index_copies(stored: StoredMatrix, layout: Layout, stripe: int) -> Iterator[bytes]:
    record, start = layout.record(stripe), layout.record_at(stripe)
    for at in (0, record.second_index_at):
        yield from stored.readings(start + at, record.index_bytes)


def _index_witnesses(stored: StoredMatrix, layout: Layout, stripe: int) -> list[Entries]:
    """The copies of a stripe's index, and what its stored cells and parity hash to."""
    record, width = layout.record(stripe), layout.parameters.hash_size
    witnesses = list(map(entries_of, index_copies(stored, layout, stripe)))
    start = layout.record_at(stripe)
    for whole in stored.readings(start, record.size) if stored.holds(start, record.size) else ():
        cells = (whole[record.cells_at(within)] for within in range(record.bundles))
        parity = np.frombuffer(whole, np.uint8, record.parity_bytes, record.parity_at)
        hashes = map(sha256, parity_fragments(parity.reshape(-1, width)))
        witnesses.append([*(sha256(c) if any(c[:64]) else None for c in cells), *hashes])
    return witnesses


def _choices(witnesses: Sequence[Entries]) -> list[list[bytes]]:
    """For each entry, what it may be. Two that agree settle it. Failing that, damage comes in runs,
    so those count that agreed with another on a neighbour."""
    votes = [Counter(filter(None, said)) for said in zip(*witnesses, strict=True)]
    found = []
    for at, tally in enumerate(votes):
        near = [n for n in (at - 1, at + 1) if 0 <= n < len(votes)]
        agreed = [entry for entry, count in tally.most_common() if count > 1]
        backed = (w[at] for w in witnesses if any(votes[n][w[n] or b""] > 1 for n in near))
        found.append(agreed or list(dict.fromkeys(filter(None, backed))) or list(tally))
    return found


def _tries(witnesses: Sequence[Entries]) -> Iterator[bytes]:
    """Whole lists, the likeliest first."""
    options = _choices(witnesses)
    if not all(options):
        return
    leaning = (
        [entry if entry in each else each[0] for entry, each in zip(witness, options, strict=True)]
        for witness in witnesses
    )
    seen = set()
    for entries in chain(leaning, witnesses, islice(product(*options), _MOST_TRIES)):
        if all(entries) and (packed := b"".join(filter(None, entries))) not in seen:
            seen.add(packed)
            yield packed


def index_guesses(
    stored: StoredMatrix, layout: Layout, stripe: int, computed: Sequence[bytes]
) -> Iterator[bytes]:
    """From what is stored, and from the indexes that versions of the image give."""
    return _tries([*map(entries_of, computed), *_index_witnesses(stored, layout, stripe)])


class TableMender:
    """Finds the table of a matrix whose stored one fails the root."""

    def __init__(self, stored: StoredMatrix, layout: Layout, root: bytes) -> None:
        self._stored = stored
        self._layout = layout
        self._root = root
        self._options: list[list[bytes]] = []
        self.open: list[int] = []
        """The stripes whose entry is not settled by what is stored."""
        copies = stored.readings(layout.table_at, DIGEST * layout.stripes)
        for stripe, said in enumerate(zip(*map(entries_of, copies), strict=True)):
            self._options.append(self._stored_options(stripe, list(filter(None, said))))

    def _stored_options(self, stripe: int, said: list[bytes]) -> list[bytes]:
        stored, layout = self._stored, self._layout
        if stored.holds(layout.record_at(stripe), layout.record(stripe).size):
            copies = index_copies(stored, layout, stripe)
            said += [sha256(copy) for copy in copies if all(entries_of(copy))]
            if agreed := [entry for entry in set(said) if said.count(entry) > 1]:
                return agreed
            said = self._mended(stripe, []) + said
        self.open.append(stripe)
        return list(dict.fromkeys(said))

    def _mended(self, stripe: int, computed: Sequence[bytes]) -> list[bytes]:
        guesses = index_guesses(self._stored, self._layout, stripe, computed)
        return [sha256(index) for index in islice(guesses, 16)]

    def add_computed(self, stripe: int, computed: Sequence[bytes]) -> None:
        """Takes the indexes that versions of the image give for a stripe."""
        known = self._options[stripe]
        hashes = [*map(sha256, computed)]
        confirmed = hashes if len(hashes) == 1 and hashes[0] in known else []
        options = confirmed or [*hashes, *self._mended(stripe, computed), *known]
        self._options[stripe] = list(dict.fromkeys(options))

    def table(self) -> bytes | None:
        options = self._options
        if not all(options):
            return None
        widest = range(max(map(len, options), default=0))
        alike = ([each[min(rank, len(each) - 1)] for each in options] for rank in widest)
        most = max(16, min(_MOST_TRIES, (1 << 22) // (1 + len(options))))
        tables = map(b"".join, chain(alike, islice(product(*options), most)))
        return next((table for table in tables if sha256(table) == self._root), None)


def mended_text(copies: Sequence[bytes], digest: bytes) -> bytes | None:
    """The notes: a sound copy, or two damaged ones that make up for each other."""
    if sound := [copy for copy in copies if sha256(copy) == digest]:
        return sound[0]
    for one, other in product(copies[:4], repeat=2):
        a, b = np.frombuffer(one, np.uint8), np.frombuffer(other, np.uint8)
        differing = np.flatnonzero(a != b)[: _MOST_TEXT_BYTES // (1 + len(a))].tolist()
        merged = np.where((a > 0) & (a < 128), a, b).tobytes()
        for text in chain([merged], (one[:at] + other[at:] for at in differing)):
            if sha256(text) == digest:
                return text
    return None
