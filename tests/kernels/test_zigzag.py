from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gffs.kernels import twins
from tests.kernels.questions import dispersal, windows

seeds = st.integers(0, 1 << 32).map(Random)


@given(seeds)
def test_the_windows_of_any_packets_decode_to_the_shards(either, random):
    shards, width, shifts = dispersal(random)
    rows = bytearray(windows(shards, width, shifts))
    either.zigzag(memoryview(rows), width, shifts)
    assert rows == b"".join(shards)


@given(seeds, st.binary(min_size=1, max_size=6), st.sampled_from([1, 7, 32]), st.integers(0, 300))
def test_any_shifts_stay_in_the_rows_and_equal_the_twin(native, random, shifts, width, length):
    ours = bytearray(random.randbytes(len(shifts) * length * width + 130))
    theirs = ours.copy()
    native.zigzag(memoryview(ours)[65:-65], width, shifts)
    twins.zigzag(memoryview(theirs)[65:-65], width, shifts)
    assert ours == theirs


@pytest.mark.parametrize(
    ("size", "width", "shifts"),
    [(64, 0, b"\1\0"), (64, -32, b"\1\0"), (64, 32, b""), (65, 32, b"\1\0"), (96, 32, b"\1\0")],
)
def test_rows_that_are_not_whole_symbols_are_refused(either, size, width, shifts):
    rows = bytearray(range(size))
    with pytest.raises(ValueError):
        either.zigzag(memoryview(rows), width, shifts)
    assert rows == bytes(range(size))
