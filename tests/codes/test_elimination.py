"""Elimination recovers what peeling cannot, and nothing that the equations leave open."""

import numpy as np

from gffs.codes.elimination import Elimination
from gffs.codes.shiftxor import ShiftXor


def test_it_recovers_lost_symbols_exactly_where_peeling_stalls():
    shape, generator, outcomes = ShiftXor(30, 200, 6), np.random.default_rng(1), []
    for _ in range(30):
        starts = generator.integers(0, 5960, 36)
        lost = np.unique(starts[:, None] + np.arange(40))
        usable = generator.random(shape.symbols) > 0.02
        if len(shape.schedule(lost, usable)) == len(lost):
            continue
        data = np.zeros((6000, 512), np.uint8)
        data[lost] = generator.integers(256, size=(len(lost), 512))
        shape.encode(syndrome := np.zeros((shape.symbols, 512), np.uint8), 0, data)
        syndrome[~usable] = 0x5A
        outcomes.append(plan := Elimination.of(shape.equations(lost), usable))
        assert plan is None or np.array_equal(plan.follow(syndrome), data[lost])
    assert any(outcomes)


def test_it_refuses_unknowns_that_cancel_in_every_equation():
    table = np.array([[0, 1, 2, 3], [0, 1, 4, 5], [2, 3, 4, 5]], np.uint32)
    assert Elimination.of(table, np.ones(6, bool)) is None
