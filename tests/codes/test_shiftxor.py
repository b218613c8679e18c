from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gffs import kernels
from gffs.codes.shiftxor import ShiftXor
from tests.lab import require

SHAPES = [(n, k) for n in range(1, 9) for k in range(1, n + 1)]


def encoded(shape, width=4):
    size = shape.shards * shape.length, width
    data = np.random.default_rng(size).integers(256, size=size, dtype=np.uint8)
    parity = np.zeros((shape.symbols, width), np.uint8)
    shape.encode(parity, 0, data)
    return data, parity


def recovered(shape, data, parity, lost, usable=None):
    known, syndrome = data.copy(), parity.copy()
    known[lost] = 0
    shape.encode(syndrome, 0, known)
    steps = shape.schedule(lost, usable)
    order = np.argsort(steps.solved)
    return steps.solved[order], steps.follow(syndrome)[order]


def test_packet_i_is_the_xor_of_shards_j_shifted_by_i_times_j():
    shape = ShiftXor(4, 5, 3)
    data, parity = encoded(shape)
    for i, packet in enumerate(np.split(parity, shape.starts[1:-1])):
        shifted = [
            np.pad(shard, ((i * j, i * (3 - j)), (0, 0)))
            for j, shard in enumerate(np.split(data, 4))
        ]
        assert np.array_equal(packet, np.bitwise_xor.reduce(shifted))


@given(st.sets(st.integers(1, 34)), st.randoms())
def test_pieces_may_be_encoded_in_any_order(cuts, random):
    shape = ShiftXor(5, 7, 3)
    data, parity = encoded(shape)
    pieces = list(zip([0, *sorted(cuts)], np.split(data, sorted(cuts)), strict=True))
    random.shuffle(pieces)
    for first, piece in pieces:
        shape.encode(parity, first, piece)
    assert not parity.any()


@pytest.mark.parametrize("length", [1, 2, 3, 11])
@pytest.mark.parametrize("packets", [1, 2, 3, 4, 5])
def test_any_r_lost_shards_come_back(packets, length):
    shape = ShiftXor(9, length, packets)
    data, parity = encoded(shape)
    for shards in combinations(range(shape.shards), packets):
        lost = np.add.outer(np.array(shards) * length, np.arange(length)).ravel()
        numbers, values = recovered(shape, data, parity, lost)
        assert np.array_equal(numbers, lost) and np.array_equal(values, data[lost])


@given(st.sets(st.integers(0, 95)), st.sets(st.integers(0, 56)))
def test_whatever_peels_is_right_and_unusable_parity_is_left_out(lost, rotten):
    shape = ShiftXor(8, 12, 3)
    data, parity = encoded(shape)
    usable = ~np.isin(np.arange(shape.symbols), list(rotten))
    parity[~usable] ^= 0xFF
    numbers, values = recovered(shape, data, parity, np.array(sorted(lost), int), usable)
    assert set(numbers.tolist()) <= lost and np.array_equal(values, data[numbers])


@pytest.fixture(params=["C", "twin"])
def kernel(request, monkeypatch):
    name = kernels.TWIN if request.param == "twin" else kernels.available()[0]
    require(request.param == "twin" or name != kernels.TWIN, "the C kernel")
    monkeypatch.setenv("GFFS_KERNEL", name)
    assert kernels.current().name == name


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 8, 13, 60])
def test_every_k_of_n_packets_decode_from_their_stored_symbols(kernel, length):
    for n, k in SHAPES:
        shape = ShiftXor(k, length, n)
        data, parity = encoded(shape, 32)
        for packets in combinations(reversed(range(n)), k):
            windows = []
            for role, packet in enumerate(packets):
                stored, window = shape.stored(packet), shape.window(packet, role)
                assert stored.start <= window.start and window.stop <= stored.stop
                windows.append(parity[shape.starts[packet] :][window.start : window.stop])
            shards = np.concatenate(windows)
            shape.decode(shards, packets)
            assert np.array_equal(shards, data), (n, k, packets)


@pytest.mark.parametrize("length", [1, 7])
def test_a_node_stores_from_t_i_lo_to_t_i_hi_plus_l(length):
    for n, k in SHAPES:
        for i in range(1, n + 1):
            low, high = max(1, k + 1 - i), min(k, n + 1 - i)
            expected = range((i - 1) * (low - 1), (i - 1) * (high - 1) + length)
            assert ShiftXor(k, length, n).stored(i - 1) == expected


@given(st.integers(1, 10**6), st.integers(1, 200))
def test_a_fitted_stripe_has_the_shortest_shards_and_none_to_spare(symbols, shards):
    shape = ShiftXor.fitted(symbols, shards, 3)
    assert (shape.shards - 1) * shape.length < symbols <= shape.shards * shape.length
    assert shape.shards <= shards and shards * (shape.length - 1) < symbols
