"""Finds the bit of one chunk whose flip gives the sealed bytes, within a budget."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

from gffs.heal.searches.chunks.clues import Clues, Lead
from gffs.heal.searches.chunks.variants import TRY, Sieve, Variant, Variants, shortfall
from gffs.sources.compression import Codec, StoredChunk, Trace

_BEFORE, _AFTER = 96, 8  # the input that is tried on either side of a lead
_FIRST_HEADER = 128
_AROUND_A_HEADER = 32
_STRIDE = 128
_TWIN_REACH = 512
_TRACE = 64  # the cost of tracing one stored byte
_QUICK = 96 << 20
_LEAST_BUDGET = 1 << 30
_LEAST_THOROUGH_BUDGET = 3 << 30


@dataclass(frozen=True)
class Flip:
    variant: Variant
    is_unique: bool
    """No other flip is known to give the same bytes."""


class _Budget:
    """Only a search in vain is charged. Searches take turns, so that none overdraws it."""

    def __init__(self, amount: int) -> None:
        self.left = amount
        self.lock = threading.Lock()


class FlipSearch:
    """Each kind of search has its own budget, so that the slow ones cannot starve the quick."""

    def __init__(self, image_size: int) -> None:
        self._by_digest = _Budget(_LEAST_BUDGET + image_size // 8)
        self._quick = _Budget(_LEAST_BUDGET // 4 + image_size // 8)
        self._thorough = _Budget(_LEAST_THOROUGH_BUDGET + image_size // 8)

    def find(self, clues: Clues, is_thorough: bool) -> Flip | None:
        """Unless it `is_thorough`, it tries only near a lead, and only if that is quick."""
        chunk = clues.chunk
        budgets = [self._thorough] if is_thorough else [self._by_digest, self._quick]
        if all(budget.left <= 0 for budget in budgets):
            return None
        traces = [(codec, codec.trace(chunk.stored, chunk.size)) for codec in chunk.codecs]
        for codec, trace in sorted(traces, key=lambda each: -len(each[1].data)):
            lead = clues.lead(trace)
            near = range(max(0, lead.near.start - _BEFORE), lead.near.stop + _AFTER)
            each_try = TRY + (lead.sieve.probe.stop or chunk.size) - len(lead.sieve.start)
            is_quick = 8 * len(near) * each_try <= _QUICK
            budget = budgets[0 if lead.sieve.probe and is_quick else -1]
            with budget.lock:
                variants = Variants(chunk, codec, budget.left)
                if is_thorough:
                    tries = _thorough(variants, trace, near, lead.sieve, shortfall(chunk, codec))
                else:
                    tries = variants.passing([near, *_headers(trace, near.start)], lead.sieve)
                is_due = is_thorough or is_quick
                if is_due and (found := _first_right(clues, codec, lead, variants, tries)):
                    return Flip(found, _is_unique(chunk, codec, trace, found))
                budget.left -= variants.cost + _TRACE * trace.inputs[-1]
        return None


def _thorough(
    variants: Variants, trace: Trace, near: range, sieve: Sieve, growth: int | None
) -> Iterator[Variant]:
    """A wide lead is tried from its start, since the first suspect is not far from the flip.

    A try may have to be decoded to its end, so those that make up the length go first.
    """
    forward = [range(at, min(at + _STRIDE, near.stop)) for at in near[::_STRIDE]]
    if growth is not None:
        yield from variants.passing(forward, replace(sieve, growth=growth))
    yield from variants.passing([*_headers(trace, near.start), *forward, range(near.start)], sieve)


def _first_right(
    clues: Clues, codec: Codec, lead: Lead, variants: Variants, tries: Iterator[Variant]
) -> Variant | None:
    """The first that passes the stream's checksum, or else a cell, and the known digests."""
    needs_cell = clues.known.unknown.any() and not codec.has_checksum
    cell = clues.cell_test if needs_cell else None
    if needs_cell and not (cell or lead.sieve.probe):
        return None
    for variant in tries:
        variants.cost += len(variant.data) // 2
        if (not cell or cell(variant.data)) and not clues.contradict(variant.data):
            return variant
    return None


def _headers(trace: Trace, stop: int) -> Iterator[range]:
    """The headers of the last block before `stop` and of the first. A flip in one can act much
    later. A header shows as input that yields no output."""
    steps = (n for n in range(len(trace.inputs) - 1, 0, -1) if trace.inputs[n - 1] < stop)
    for is_idle, same in groupby(steps, lambda n: trace.outputs[n] == trace.outputs[n - 1]):
        if is_idle:
            idle = list(same)
            start = trace.inputs[idle[-1] - 1] - _AROUND_A_HEADER
            if start > 0:
                yield range(start, min(stop, trace.inputs[idle[0]] + _AROUND_A_HEADER))
            break
    yield range(min(stop, _FIRST_HEADER))


def _is_unique(chunk: StoredChunk, codec: Codec, trace: Trace, found: Variant) -> bool:
    """In a run of repeated bytes, the length of any of several copies can make up for the flip.

    Such a twin lies before the first wrong byte: near it, near the flip, or in a header.
    """
    pairs = enumerate(zip(trace.data, found.data, strict=False))
    agreed = next((n for n, (a, b) in pairs if a != b), len(trace.data))
    stop = max(trace.input_for(agreed + 1), found.byte) + _AFTER
    start = max(0, stop - _TWIN_REACH)
    around = range(max(0, found.byte - _BEFORE), min(start, found.byte + _BEFORE))
    probe = range(agreed, min(agreed + _BEFORE, len(found.data)))
    wanted = found.data[probe.start : probe.stop]
    sieve = Sieve(found.data, probe, wanted.__eq__, stop)
    variants = Variants(chunk, codec, _LEAST_BUDGET)
    twins = variants.passing([range(start, stop), around, *_headers(trace, start)], sieve)
    has_twin = any(twin != found and twin.data == found.data for twin in twins)
    return not (has_twin or variants.is_exhausted)
