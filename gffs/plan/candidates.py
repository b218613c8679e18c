"""Sets the worthwhile parameters for an image side by side, and recommends one."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context, Decimal
from itertools import product

from gffs.codes.combinatorial import Combinatorial
from gffs.codes.field import ORDERS
from gffs.codes.gfiic import Gfiic, most_errors
from gffs.errors import InputError
from gffs.matrix import wide_parity
from gffs.matrix.layout import MAX_IMAGE, Layout
from gffs.matrix.parameters import SECTOR_SIZES, STRIPE_BYTES, Parameters
from gffs.plan.simulation import UNIT, Damage, Simulator, typical_damage
from gffs.text import counted, size_text

_LARGE_IMAGE_PERCENT = 0.117
"""Of wide parity, without the floor of a small image."""
_DEFAULT = Parameters()
_AMPLE_ERRORS = 8  # beyond this, a spare budget buys little
# Each loses least on typical damage at some matrix size. Orders are powers of two, so that cells
# line up with clusters. Two dimensions cost more, but fence a run in more tightly.
_SHAPES = (
    _DEFAULT,
    Parameters(Gfiic(64, 2, 4)),
    Parameters(Gfiic(16, 3, _AMPLE_ERRORS)),
    Parameters(Gfiic(16, 3, 4), digest_parity=False),
    Parameters(Gfiic(128, 2, 2), digest_parity=False),
    Parameters(Gfiic(64, 2, 4), 4096, digest_parity=False),
    Parameters(Gfiic(16, 3, 4), 4096),
    Parameters(Gfiic(16, 3, 4), 8192, digest_parity=False),
    Parameters(Gfiic(32, 2, 4), 65536, digest_parity=False),
)
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *(?:([KMGTPE])(i?)(B?)|B?)", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class Choice:
    layout: Layout
    losses: Mapping[str, float]
    """For each kind of damage, the mean number of intact 512-byte sectors in quarantine."""

    @property
    def parameters(self) -> Parameters:
        return self.layout.parameters

    @property
    def percent(self) -> float:
        return _percent(self.layout)

    @property
    def group_bytes(self) -> int:
        return self.parameters.code.sectors * self.parameters.sector_size

    @property
    def read_bytes(self) -> int:
        """The most bytes of a clean image that are hashed to serve one sector."""
        return _read_bytes(self.layout)

    def options(self, own_sector_size: int = _DEFAULT.sector_size) -> list[str]:
        """What `gffs seal` needs to be told. Untold, it takes a device's own sector size."""
        code, sector_size = self.parameters.code, self.parameters.sector_size
        if isinstance(code, Combinatorial):
            words = f"--code combinatorial --hashes {code.hashes} --weight {code.weight}"
        else:
            words = f"--order {code.order} --dim {code.dim} --errors {code.errors}"
        options = [] if code == _DEFAULT.code else words.split()
        if sector_size != own_sector_size:
            options += ["--sector-size", str(sector_size)]
        if not self.parameters.digest_parity:
            return [*options, "--no-digest-parity"]
        if self.layout == _with_wide_parity(self.layout):
            return options
        return [*options, "--wide-parity", f"{_LARGE_IMAGE_PERCENT if self.layout.sections else 0}"]

    @property
    def wide_percent(self) -> float:
        return 100 * sum(section.length for section in self.layout.sections) / self.layout.size

    def to_dict(self) -> dict[str, object]:
        return {
            "parameters": self.parameters.to_dict(),
            "sector_size": self.parameters.sector_size,
            "matrix_size": self.layout.matrix_size,
            "percent": self.percent,
            "wide_parity_percent": self.wide_percent,
            "errors": self.parameters.code.errors,
            "group_bytes": self.group_bytes,
            "read_bytes": self.read_bytes,
            "losses": dict(self.losses),
            "options": self.options(),
        }


@dataclass(frozen=True)
class Plan:
    size: int
    damage: tuple[Damage, ...]
    choices: tuple[Choice, ...]
    """Smallest matrix first."""
    recommended: Choice
    reason: str

    def to_dict(self) -> dict[str, object]:
        return {
            "size": self.size,
            "damage": [
                {
                    "name": kind.name,
                    "changed_sectors": kind.changed_sectors,
                    "within_bytes": min(kind.region * UNIT, self.size),
                    "trials": kind.trials,
                }
                for kind in self.damage
            ],
            "choices": [choice.to_dict() for choice in self.choices],
            "recommended": self.recommended.to_dict() | {"reason": self.reason},
        }


def parse_size(text: str) -> int | None:
    """4TB is decimal, as on a drive's label; 4TiB and 4T are binary, as for dd. None if no size."""
    match = _SIZE.fullmatch(text.strip())
    if not match or (not match[2] and "." in match[1]):
        return None
    number, prefix, binary, byte = match.groups()
    base = 1000 if byte and not binary else 1024
    return int(Decimal(number) * base ** ("KMGTPE".index(prefix.upper()) + 1 if prefix else 0))


def plan(
    size: int, errors: int | None = None, budget: float | None = None, notes_bytes: int = 0
) -> Plan:
    """Every choice names at least `errors` per group, and costs at most `budget` percent."""
    if not 0 < size <= MAX_IMAGE:
        problem = "an empty image" if size < 1 else "an image of over 1 PiB"
        raise InputError(f"cannot plan for {problem}; give a size from 1 byte to 1PiB")
    least = 1 if errors is None else errors
    highest = max(most_errors(order, 2) for order in ORDERS)
    if not 1 <= least <= highest:
        nearest = min(max(least, 1), highest)
        raise InputError(
            f"no code names {least} errors; the nearest that works: --errors {nearest}"
        )
    reached = (_reaching(shape, least) for shape in _SHAPES)
    bare = [Layout(parameters, size, notes_bytes) for parameters in reached if parameters]
    layouts = [*map(_with_wide_parity, bare), bare[0]]
    if size < wide_parity.FLOOR_SIZE and bare[0].parameters.digest_parity:
        layouts.append(_with_wide_parity(bare[0], _LARGE_IMAGE_PERCENT))
    usual = layouts[0]
    if budget is not None:
        fitted = [_fitted(layout, least, budget) for layout in layouts]
        fitted += [usual] if _percent(usual) <= budget else []
        layouts = [each for each in fitted if each] or _last_resorts(usual, least, budget)
    damage = tuple(typical_damage(size))
    choices = _simulated(list(dict.fromkeys(layouts)), damage)
    best, reason = _recommend(choices, usual, budget)
    shown = [c for c in choices if c is best or not any(_beats(other, c) for other in choices)]
    shown.sort(key=lambda choice: choice.layout.matrix_size)
    return Plan(size, damage, tuple(shown), best, reason)


def _with_wide_parity(layout: Layout, percent: float | None = None) -> Layout:
    settings = wide_parity.settings_for(layout.parameters, percent)
    return replace(layout, sections=wide_parity.planned(layout.parameters, layout.size, settings))


def _percent(layout: Layout) -> float:
    return 100 * layout.matrix_size / layout.size


def _read_bytes(layout: Layout) -> int:
    parameters = layout.parameters
    sectors = parameters.block_sectors if parameters.span else parameters.bundle_sectors
    return min(sectors * parameters.sector_size, layout.size)


def _reaching(shape: Parameters, errors: int) -> Parameters | None:
    """The shape with at least so many errors. Only a plane stays sharp as its order rises."""
    code = shape.code
    assert isinstance(code, Gfiic)
    errors = max(errors, code.errors)
    orders = [code.order]
    if code.dim == 2:
        orders += sorted((q for q in ORDERS if q > code.order), key=lambda q: q.bit_count() > 1)
    for order in orders:
        fits = order**code.dim * shape.sector_size <= STRIPE_BYTES
        if fits and errors <= most_errors(order, code.dim):
            return replace(shape, code=Gfiic(order, code.dim, errors))
    return None


def _fitted(layout: Layout, least: int, budget: float) -> Layout | None:
    """The same shape, with as many errors as the budget pays for."""
    code = layout.parameters.code
    for errors in range(max(least, _AMPLE_ERRORS), least - 1, -1):
        assert isinstance(code, Gfiic)
        parameters = replace(layout.parameters, code=replace(code, errors=errors))
        if _percent(candidate := replace(layout, parameters=parameters)) <= budget:
            return candidate
    return None


def _bare_parameters(errors: int) -> Iterator[Parameters]:
    """Every code and sector size that names so many errors, with nothing to spare."""
    pairs = product(ORDERS, range(2, 20))
    codes: list[Gfiic | Combinatorial]
    codes = [Gfiic(q, d, errors) for q, d in pairs if most_errors(q, d) >= errors]
    if errors == 1:
        codes += [Combinatorial(hashes, hashes // 2) for hashes in range(2, 22)]
    for code, sector_size in product(codes, SECTOR_SIZES):
        if code.sectors * sector_size <= STRIPE_BYTES:
            yield Parameters(code, sector_size, digest_parity=False)


def _last_resorts(usual: Layout, errors: int, budget: float) -> list[Layout]:
    """For a budget that none of the usual shapes meets: the quickest to read, and the smallest."""
    layouts = [replace(usual, parameters=each, sections=()) for each in _bare_parameters(errors)]
    layouts.sort(key=lambda each: (_read_bytes(each), each.parameters.sector_size, -_percent(each)))
    smallest = min(layouts, key=_percent)
    if fitting := [layout for layout in layouts if _percent(layout) <= budget]:
        return [fitting[0], smallest]
    nearest = Context(3, ROUND_CEILING).create_decimal(_percent(smallest))
    raise InputError(
        f"no matrix that names {counted(errors, 'error')} fits in {budget:g}% of "
        f"{size_text(usual.size)}; the nearest that works: --budget {nearest:f}"
    )


def _simulated(layouts: list[Layout], damage: tuple[Damage, ...]) -> list[Choice]:
    trials = {kind.name: kind.placements() for kind in damage}
    choices = []
    for layout in layouts:
        loss = Simulator(layout).loss
        losses = {name: sum(map(loss, each)) / len(each) for name, each in trials.items()}
        choices.append(Choice(layout, losses))
    return choices


def _costs(choice: Choice) -> tuple[float, ...]:
    group = min(choice.group_bytes, choice.layout.size)
    sizes = choice.layout.matrix_size, choice.read_bytes, group
    return (*sizes, -choice.parameters.code.errors, *choice.losses.values())


def _beats(one: Choice, other: Choice) -> bool:
    """Better in something, and worse in nothing."""
    ours, theirs = _costs(one), _costs(other)
    return ours != theirs and all(a <= b for a, b in zip(ours, theirs, strict=True))


def _recommend(choices: list[Choice], usual: Layout, budget: float | None) -> tuple[Choice, str]:
    errors = usual.parameters.code.errors
    if budget is None:
        reason = f"the usual shape for {counted(errors, 'error')}"
        return choices[0], "the default" if usual.parameters == _DEFAULT else reason
    reason = f"the least simulated loss within {budget:g}%"
    if _percent(usual) <= budget:  # a few trials are no reason to give up a guarantee
        choices = [choice for choice in choices if choice.parameters.code.errors >= errors]
        reason += f" with at least {counted(errors, 'error')} named"
    best = min(
        choices, key=lambda c: (sum(c.losses.values()), -c.parameters.code.errors, c.percent)
    )
    return best, reason
