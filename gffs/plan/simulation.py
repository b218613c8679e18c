"""What `verify` would lose on given damage, worked out from positions alone, with no hashing."""

import random
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from gffs.codes.code import Incidence, Mask, Numbers
from gffs.codes.guessing import guess_errors, holding
from gffs.codes.peeling import Bytes, xor_into
from gffs.codes.shiftxor import ShiftXor
from gffs.codes.wide import WideCode
from gffs.codes.zone_guessing import StripeDoubts, guess_zone_errors
from gffs.matrix.layout import Layout
from gffs.matrix.parameters import STRIPE_BYTES
from gffs.matrix.wide_parity import Zones
from gffs.text import counted

UNIT = 512
"""Damage and loss count in sectors of this size, so that all sector sizes can be compared."""

_CLUSTER = 8
_MIB = (1 << 20) // UNIT
_FEWEST_PLACES = 8
_USED_DISK = 16 << 30
_MOST_ROUNDS = 64


@dataclass(frozen=True)
class Damage:
    """So many runs of changed sectors, at random places among the first `region` sectors."""

    name: str
    runs: int
    length: int
    region: int
    trials: int

    @property
    def changed_sectors(self) -> int:
        return self.runs * self.length

    def placements(self) -> list[Numbers]:
        """The changed sectors of each trial, rising. Every code meets the same ones."""
        generator = random.Random(self.name)
        # A lone run starts anywhere; clusters lie where a file system puts them.
        step = 1 if self.runs == 1 else self.length
        places = range(0, self.region - self.length + 1, step)
        starts = (sorted(generator.sample(places, self.runs)) for _ in range(self.trials))
        return [np.add.outer(each, np.arange(self.length)).ravel() for each in starts]


@dataclass(frozen=True)
class UsedDisk(Damage):
    """One boot of a disk: `runs` new files, a dense table of their records, and a journal."""

    @property
    def changed_sectors(self) -> int:
        return len(self.placements()[0])

    def placements(self) -> list[Numbers]:
        (files,), generator = super().placements(), random.Random(self.name)
        table, journal = self.region // 32, self.region // 128
        records = np.array(generator.sample(range(0, table, 2), table // 5))
        return [np.unique(np.concatenate((files, records, self.region // 2 + np.arange(journal))))]


def typical_damage(size: int) -> list[Damage]:
    """Damage within 256 MiB, and a used disk of up to 16 GiB. A smaller image gets less of it."""
    full = STRIPE_BYTES // UNIT
    region = min(-(-size // UNIT), full)
    kinds = [
        Damage(f"{name} run", 1, length, region, 6)
        for name, length in (("4 KiB", _CLUSTER), ("1 MiB", _MIB), ("16 MiB", 16 * _MIB))
        if 2 * length <= region
    ][-2:]
    for noun, most, length in (("cluster", 100, _CLUSTER), ("sector", 1000, 1)):
        runs = min(max(most * region // full, _FEWEST_PLACES), -(-region // (16 * length)))
        if length <= region:
            kinds.append(Damage(counted(runs, noun), runs, length, region, 3))
    if size >= STRIPE_BYTES:
        used = min(size, _USED_DISK) // UNIT // 8
        kinds.append(UsedDisk("used disk", used // 1700, 2 * _CLUSTER, used, 1))
    return kinds


@dataclass(eq=False)
class _Stripe:
    """A stripe's changed and unproven sectors. Each change has a made-up error of eight bytes."""

    first: int
    shape: ShiftXor
    changed: Mask
    unknown: Mask

    def errors(self) -> tuple[Numbers, Bytes]:
        """Those that are not yet proven."""
        rows = np.flatnonzero(self.changed & self.unknown)
        values = (rows + self.first + 1).astype(np.uint64)
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            values = (values ^ values >> np.uint64(31)) * np.uint64(factor)
        return rows, values.view(np.uint8).reshape(-1, 8)

    def syndrome(self) -> tuple[Bytes, Mask]:
        (rows, values), syndrome = self.errors(), np.zeros((self.shape.symbols, 8), np.uint8)
        xor_into(syndrome, self.shape.equations(rows), values)
        return syndrome, np.ones(len(syndrome), bool)

    @property
    def has_suspects(self) -> bool:
        return bool((self.unknown & ~self.changed).any())


class Simulator:
    """Takes the prover's turns, with its decoders: cells, digest parity, guesses, wide parity.

    It takes every sector for data. Where free space was sealed as zeros, `verify` loses less.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._parameters = layout.parameters
        self._incidences: dict[int, Incidence] = {}

    def loss(self, changed: Numbers) -> int:
        """The intact units in quarantine, once these (distinct, rising) have changed."""
        layout, ratio = self._layout, self._parameters.sector_size // UNIT
        sectors, stripes = changed // ratio, []
        for number in np.flatnonzero(np.bincount(sectors // self._parameters.stripe_sectors)):
            extent = layout.stripe(int(number))
            mask = np.zeros(len(extent), bool)
            mask[sectors[(extent.start <= sectors) & (sectors < extent.stop)] - extent.start] = True
            stripes.append(
                _Stripe(extent.start, layout.record(int(number)).parity, mask, mask.copy())
            )
            for part in self._bundles(np.flatnonzero(mask)):
                stripes[-1].unknown[part] = self._unproven(mask[part])
            self._settle(stripes[-1])
        if zones := Zones.of(layout):
            for zone, own in groupby(stripes, lambda s: s.first // zones.whole_code.size):
                self._settle_zone(zones.code(zone), zones.sectors(zone).start, list(own))
        quarantined = 0
        for stripe in stripes:
            held = stripe.unknown | stripe.changed
            quarantined += int(np.count_nonzero(held)) * ratio
            if held[-1] and stripe.first + len(held) == layout.sectors:  # it may be short
                quarantined -= layout.sectors * ratio + -layout.size // UNIT
        return quarantined - len(changed)

    def _settle(self, stripe: _Stripe) -> None:
        # A direct cell is made of bytes, so a changed sector's old digest is no use to it.
        is_direct = self._parameters.mode == "direct"
        for _ in range(_MOST_ROUNDS if self._parameters.digest_parity else 0):
            if not stripe.has_suspects:
                return
            unknown = np.flatnonzero(stripe.unknown)
            if len(peeled := (schedule := stripe.shape.schedule(unknown)).solved):
                stripe.unknown[peeled] = False
                self._judge(stripe, peeled[stripe.changed[peeled] & (not is_direct)])
                continue
            syndrome, usable = stripe.syndrome()
            if is_direct or not holding(syndrome, usable).any():
                return
            if not self._judge(
                stripe, guess_errors(unknown, schedule.table, syndrome, usable).numbers
            ):
                return

    def _settle_zone(self, code: WideCode, start: int, stripes: list[_Stripe]) -> None:
        while any(stripe.has_suspects for stripe in stripes):
            syndrome, doubts = np.zeros((code.symbols, 8), np.uint8), []
            for stripe in (each for each in stripes if each.unknown.any()):
                (rows, values), first = stripe.errors(), stripe.first - start
                xor_into(syndrome, code.equations(rows + first), values)
                packed = np.packbits(stripe.unknown)
                doubts.append(StripeDoubts(first, packed, stripe.shape, *stripe.syndrome()))
            errors = guess_zone_errors(code, syndrome, np.ones(code.symbols, bool), doubts)
            gained = False
            for stripe in stripes:
                own = range(stripe.first - start, stripe.first - start + len(stripe.changed))
                if self._judge(stripe, errors.within(own).numbers):
                    gained = True
                    self._settle(stripe)
            if not gained:
                return

    def _judge(self, stripe: _Stripe, guessed: Numbers) -> bool:
        """Tries the cells with the sealed digests of these sectors. Says if that proves any."""
        wrong, before = stripe.changed & stripe.unknown, np.count_nonzero(stripe.unknown)
        wrong[guessed] = False
        for part in self._bundles(guessed):
            if stripe.unknown[part].any():
                stripe.unknown[part] &= self._unproven(wrong[part])
        return bool(np.count_nonzero(stripe.unknown) < before)

    def _bundles(self, sectors: Numbers) -> list[slice]:
        length = self._parameters.bundle_sectors
        touched = np.flatnonzero(np.bincount(sectors // length)).tolist()
        return [slice(bundle * length, (bundle + 1) * length) for bundle in touched]

    def _unproven(self, changed: Mask) -> Mask:
        numbers = np.flatnonzero(changed)
        if len(numbers) <= self._parameters.code.errors or len(numbers) == len(changed):
            return changed  # named exactly, or nothing is left to lose
        if len(changed) not in self._incidences:
            self._incidences[len(changed)] = Incidence.of(self._parameters.code, len(changed))
        incidence = self._incidences[len(changed)]
        # No changed sector can be cleared, so the decoder is asked about the others alone.
        return changed | ~incidence.locate(incidence.failing(numbers), changed).intact
