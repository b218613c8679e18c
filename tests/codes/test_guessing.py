import numpy as np
import pytest

from gffs.codes.guessing import guess_errors, prefixes
from gffs.codes.peeling import xor_into
from gffs.codes.shiftxor import ShiftXor

SHAPE = ShiftXor(32, 512, 3)
ALL = np.arange(32 * 512)
TABLE = SHAPE.equations(ALL)


def errors(count, seed=1):
    random = np.random.default_rng(seed)
    numbers = np.sort(random.choice(len(ALL), count, replace=False))
    return numbers, random.integers(256, size=(count, 20), dtype=np.uint8)


def syndrome_of(numbers, values):
    syndrome = np.zeros((SHAPE.symbols, 20), np.uint8)
    xor_into(syndrome, TABLE[numbers], values)
    return syndrome


def is_found(numbers, values, syndrome=None, usable=None, expected=None):
    syndrome = syndrome_of(numbers, values) if syndrome is None else syndrome
    usable = np.ones(SHAPE.symbols, bool) if usable is None else usable
    found = guess_errors(ALL, TABLE, syndrome, usable, expected)
    return np.array_equal(found.numbers, numbers) and np.array_equal(found.values, values)


@pytest.mark.parametrize("count", [0, 1, 100, 400])
def test_scattered_errors_are_found_though_every_symbol_is_in_doubt(count):
    assert is_found(*errors(count))


def test_equations_that_cannot_be_used_are_left_out_even_if_they_hold():
    numbers, values = errors(40)
    syndrome, usable = syndrome_of(numbers, values), np.ones(SHAPE.symbols, bool)
    usable[100:400], syndrome[100:400] = False, 0
    assert is_found(numbers, values, syndrome, usable)


def test_expected_errors_reach_further():
    numbers, values = errors(1100)
    expected = np.zeros(len(ALL), np.uint64)
    expected[numbers] = prefixes(values)
    assert not is_found(numbers, values) and is_found(numbers, values, expected=expected)


def test_a_value_that_several_errors_share_is_not_given_to_a_bystander():
    numbers = np.array([5, 512 + 100, 9 * 512 + 91])  # the last two cross at other symbols
    assert is_found(numbers, np.full((3, 20), 7, np.uint8))
