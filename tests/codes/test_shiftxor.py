from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gffs import kernels
from gffs.codes.shiftxor import Stripe
from tests.lab import require

SHAPES = [(n, k) for n in range(1, 9) for k in range(1, n + 1)]


def encoded(stripe, width=4):
    size = stripe.chunks * stripe.length, width
    data = np.random.default_rng(size).integers(256, size=size, dtype=np.uint8)
    parity = np.zeros((stripe.symbols, width), np.uint8)
    stripe.encode(parity, 0, data)
    return data, parity


def recovered(stripe, data, parity, lost, usable=None):
    known, syndrome = data.copy(), parity.copy()
    known[lost] = 0
    stripe.encode(syndrome, 0, known)
    steps = stripe.schedule(lost, usable)
    order = np.argsort(steps.solved)
    return steps.solved[order], steps.follow(syndrome)[order]


def test_packet_i_is_the_xor_of_chunks_j_shifted_by_i_times_j():
    stripe = Stripe(4, 5, 3)
    data, parity = encoded(stripe)
    for i, packet in enumerate(np.split(parity, stripe.starts[1:-1])):
        shifted = [
            np.pad(chunk, ((i * j, i * (3 - j)), (0, 0)))
            for j, chunk in enumerate(np.split(data, 4))
        ]
        assert np.array_equal(packet, np.bitwise_xor.reduce(shifted))


@given(st.sets(st.integers(1, 34)), st.randoms())
def test_pieces_may_be_encoded_in_any_order(cuts, random):
    stripe = Stripe(5, 7, 3)
    data, parity = encoded(stripe)
    pieces = list(zip([0, *sorted(cuts)], np.split(data, sorted(cuts)), strict=True))
    random.shuffle(pieces)
    for first, piece in pieces:
        stripe.encode(parity, first, piece)
    assert not parity.any()


@pytest.mark.parametrize("length", [1, 2, 3, 11])
@pytest.mark.parametrize("packets", [1, 2, 3, 4, 5])
def test_any_r_lost_chunks_come_back(packets, length):
    stripe = Stripe(9, length, packets)
    data, parity = encoded(stripe)
    for chunks in combinations(range(stripe.chunks), packets):
        lost = np.add.outer(np.array(chunks) * length, np.arange(length)).ravel()
        numbers, values = recovered(stripe, data, parity, lost)
        assert np.array_equal(numbers, lost) and np.array_equal(values, data[lost])


@given(st.sets(st.integers(0, 95)), st.sets(st.integers(0, 56)))
def test_whatever_peels_is_right_and_unusable_parity_is_left_out(lost, rotten):
    stripe = Stripe(8, 12, 3)
    data, parity = encoded(stripe)
    usable = ~np.isin(np.arange(stripe.symbols), list(rotten))
    parity[~usable] ^= 0xFF
    numbers, values = recovered(stripe, data, parity, np.array(sorted(lost), int), usable)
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
        stripe = Stripe(k, length, n)
        data, parity = encoded(stripe, 32)
        for packets in combinations(reversed(range(n)), k):
            windows = []
            for role, packet in enumerate(packets):
                stored, window = stripe.stored(packet), stripe.window(packet, role)
                assert stored.start <= window.start and window.stop <= stored.stop
                windows.append(parity[stripe.starts[packet] :][window.start : window.stop])
            chunks = np.concatenate(windows)
            stripe.decode(chunks, packets)
            assert np.array_equal(chunks, data), (n, k, packets)


@pytest.mark.parametrize("length", [1, 7])
def test_a_node_stores_from_t_i_lo_to_t_i_hi_plus_l(length):
    for n, k in SHAPES:
        for i in range(1, n + 1):
            low, high = max(1, k + 1 - i), min(k, n + 1 - i)
            expected = range((i - 1) * (low - 1), (i - 1) * (high - 1) + length)
            assert Stripe(k, length, n).stored(i - 1) == expected


@given(st.integers(1, 10**6), st.integers(1, 200))
def test_a_fitted_stripe_has_the_shortest_chunks_and_none_to_spare(symbols, chunks):
    stripe = Stripe.fitted(symbols, chunks, 3)
    assert (stripe.chunks - 1) * stripe.length < symbols <= stripe.chunks * stripe.length
    assert stripe.chunks <= chunks and chunks * (stripe.length - 1) < symbols
