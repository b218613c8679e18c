import re
from functools import cache

import numpy as np
import pytest

import gffs
from gffs.codes import Combinatorial, Gfiic
from gffs.matrix import wide_parity
from gffs.matrix.layout import Layout
from gffs.matrix.parameters import Parameters
from gffs.plan.candidates import parse_size, plan
from gffs.plan.simulation import Damage, Simulator, typical_damage
from tests.lab import MIB, damage, random_image, sectors_of

planned = cache(plan)
TB = 10**12


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("4TB", 4 * TB),
        ("500 gb", 500 * 10**9),
        ("1.5TiB", 3 << 39),
        ("4T", 4 << 40),
        ("2.01kB", 2010),
        (".5Mi", 1 << 19),
        ("1048576", MIB),
        ("512B", 512),
        *((text, None) for text in ("", "TB", "1.5", "-4TB", "4XB", "1e9", "4TB.dd", "nan")),
    ],
)
def test_a_size_is_read_as_labels_and_dd_mean_it(text, size):
    assert parse_size(text) == size


def layout_of(parameters, size):
    """With the wide parity of a large image, which a test can exceed with little damage."""
    return Layout(
        parameters,
        size,
        0,
        wide_parity.planned(
            parameters, size, wide_parity.settings_for(parameters, percent_for(parameters))
        ),
    )


def percent_for(parameters):
    return 0 if parameters.mode == "direct" else 0.117


def seal(image, parameters, **more):
    more = {"wide_parity": percent_for(parameters)} | more
    settings = {name: getattr(parameters, name) for name in Parameters.__dataclass_fields__}
    return gffs.seal(image, digests="none", force=True, **settings, **more)


def loss_in_verify(image, changed):
    damage(image, changed)
    report = gffs.verify(image)
    damage(image, changed)  # a second flip undoes the first
    ratio, units = report.sector_size // 512, -(-report.size // 512)
    held = sum(min(ratio, units - sector * ratio) for sector in sectors_of(report.quarantined))
    return held - len(changed)


def test_every_loss_in_a_plan_is_what_verify_loses(tmp_path):
    size = 5 * MIB + 700
    image, found = random_image(tmp_path / "image.dd", size), planned(size)
    assert len(found.choices) > 4 and any(found.choices[0].losses.values())
    for choice in found.choices:
        options = choice.options()
        percent = float(options[-1]) if "--wide-parity" in options else None
        seal(image, choice.parameters, wide_parity=percent)
        for kind in found.damage:
            losses = [loss_in_verify(image, changed) for changed in kind.placements()]
            assert choice.losses[kind.name] == sum(losses) / len(losses), (choice, kind)


@pytest.mark.parametrize(
    "parameters",
    [
        Parameters(),
        Parameters(mode="direct"),
        Parameters(Gfiic(7, 2, 1)),
        Parameters(Gfiic(9, 3, 2), 4096),
        Parameters(Combinatorial(9, 2)),
    ],
    ids=str,
)
def test_the_simulation_follows_verify_from_light_to_hopeless_damage(tmp_path, parameters):
    size = 6 * MIB + 1000
    image = random_image(tmp_path / "image.dd", size)
    seal(image, parameters)
    simulator, last = Simulator(layout_of(parameters, size)), size // 512
    losses = []
    for count in (1, 10, 30, 40, 50, 70, 100, 150, 200, 300, 1000):
        for changed in Damage(str(count), count, 1, last, 2).placements():
            changed = np.append(changed, last)
            losses.append(simulator.loss(changed))
            assert losses[-1] == loss_in_verify(image, changed), count
    assert min(losses) < 16 and max(losses) > 1000


def test_the_simulation_follows_verify_across_stripes(tmp_path):
    parameters, image = Parameters(Gfiic(27, 3, 2)), tmp_path / "sparse.dd"
    edge = parameters.stripe_sectors
    random_image(image, (edge + 20_000) * 512)
    seal(image, parameters)
    changed = np.arange(edge - 90_000, edge + 9000, 3)
    loss = Simulator(layout_of(parameters, image.stat().st_size)).loss(changed)
    assert loss == loss_in_verify(image, changed) > 0


@pytest.mark.parametrize("size", [1, 513, 4096, 9000, 1_474_560, 32 * MIB, 4 * TB])
def test_typical_damage_lies_within_the_image(size):
    for kind in typical_damage(size):
        for changed in kind.placements():
            assert len(changed) == kind.changed_sectors > 0
            assert (np.diff(changed) > 0).all() and 0 <= changed[0] <= changed[-1] < size / 512


@pytest.mark.parametrize("size", [1, 1_474_560, 1 << 50])
def test_without_wishes_the_default_is_recommended(size):
    found = planned(size)
    assert found.recommended in found.choices
    assert (found.recommended.parameters, found.recommended.options()) == (Parameters(), [])


@pytest.mark.parametrize(
    ("errors", "budget"), [(6, None), (9, None), (157, None), (None, 0.1), (7, 0.5), (1, 0.002)]
)
def test_every_choice_meets_the_wishes(errors, budget):
    found = planned(4 * TB, errors, budget)
    assert found.recommended in found.choices
    for choice in found.choices:
        assert choice.parameters.code.errors >= (errors or 1)
        assert choice.layout.matrix_size <= 4 * TB * (budget or 100) / 100


def test_more_budget_buys_less_loss():
    plans = [planned(4 * TB, None, budget) for budget in (0.02, 0.1, 0.3, 0.6)]
    losses = [sum(found.recommended.losses.values()) for found in plans]
    assert losses == sorted(losses, reverse=True) and len(set(losses)) >= 3
    assert plans[-1].recommended.parameters.code.errors >= Gfiic().errors


@pytest.mark.parametrize(
    ("size", "errors", "budget"),
    [(4 * TB, None, 0), (4 * TB, 20, 0.001), (100_000, None, 1), (1, 3, -1), (MIB, 1, np.nan)],
)
def test_an_impossible_budget_is_refused_with_the_nearest_that_works(size, errors, budget):
    with pytest.raises(gffs.InputError, match="the nearest that works") as refusal:
        plan(size, errors, budget)
    nearest = float(re.search(r"--budget (\S+)$", str(refusal.value))[1])
    assert plan(size, errors, nearest).recommended.percent <= nearest
    with pytest.raises(gffs.InputError):
        plan(size, errors, nearest * 0.98)


@pytest.mark.parametrize(("errors", "nearest"), [(0, 1), (-5, 1), (158, 157), (10**30, 157)])
def test_impossible_errors_are_refused_with_the_nearest_that_work(errors, nearest):
    with pytest.raises(gffs.InputError, match=f"--errors {nearest}$"):
        plan(TB, errors)
