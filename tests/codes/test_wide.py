import hashlib

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gffs.codes.peeling import Schedule
from gffs.codes.wide import WideCode, WideEncoder

BLANK = np.arange(1, 21, dtype=np.uint8)


def digests(count):
    return np.random.default_rng(count).integers(256, size=(count, 20), dtype=np.uint8)


def packets(code, data, own=None):
    encoder = WideEncoder(own or code, BLANK)
    encoder.add(0, data)
    return encoder.packets(code)


def test_each_shard_starts_at_its_drawn_place_and_wraps():
    code, data = WideCode(700, 1000, 450), digests(700)
    expected = np.zeros((3, 315, 20), np.uint8)
    stream = hashlib.shake_128(b"gffs wide parity").digest(36)
    for number, digest in enumerate(data):
        for packet in range(3):
            draw = int.from_bytes(stream[12 * (number // 256) + 4 * packet :][:4], "little")
            place = (draw % 450 + number % 256) % 315
            expected[packet, place] ^= digest ^ BLANK
            assert code.equations(np.array([number]))[0, packet] == 315 * packet + place
    assert np.array_equal(packets(code, data), expected.reshape(-1, 20))


@given(st.integers(1, 3000), st.integers(1, 1500))
def test_a_zone_of_unknown_length_folds_into_the_packets_of_its_length(size, period):
    code, data = WideCode(size, 3000, period), digests(size)
    assert np.array_equal(packets(code, data, WideCode(3000, 3000, period)), packets(code, data))


@given(st.sets(st.integers(1, 999), max_size=8), st.randoms())
def test_pieces_may_be_added_in_any_order(cuts, random):
    code, data = WideCode(1000, 1000, 300), digests(1000)
    pieces = list(zip([0, *sorted(cuts)], np.split(data, sorted(cuts)), strict=True))
    random.shuffle(pieces)
    encoder = WideEncoder(code, BLANK)
    for first, piece in pieces:
        encoder.add(first, piece)
    assert np.array_equal(encoder.packets(code), packets(code, data))


def test_a_run_twice_as_long_as_a_packet_peels():
    code, data = WideCode(200_000, 200_000, 5000), digests(200_000)
    lost, rest = np.arange(70_001, 80_001), data.copy()
    rest[lost] = BLANK
    syndrome = packets(code, data) ^ packets(code, rest)
    schedule = Schedule.of(lost, code.equations(lost), np.ones(code.symbols, bool))
    assert len(schedule) == len(lost)
    assert np.array_equal(schedule.follow(syndrome) ^ BLANK, data[schedule.solved])
