"""The ciphers are held against OpenSSL. The Elephant diffuser is held against Windows' own volumes
in the tests of BitLocker."""

import hashlib
import random

import pytest
from cryptography.hazmat.primitives import ciphers
from cryptography.hazmat.primitives.ciphers import algorithms, modes
from hypothesis import given
from hypothesis import strategies as st

from gffs import kernels
from gffs.intervals import Intervals
from gffs.volumes.ciphers import Chaining, Cipher, Iv
from gffs.volumes.decryption import Decryption
from gffs.volumes.errors import Malformed, Unproven, Unsupported
from tests.volumes.memory import device_of

PLAIN = random.Random(1).randbytes(8 * 4096)
KEY = random.Random(2).randbytes(64)


def aes(key, mode, data):
    return ciphers.Cipher(algorithms.AES(key), mode).encryptor().update(data)


def encrypted(cipher, position, plain):
    sectors = []
    for at in range(0, len(plain), cipher.sector):
        number = (position + at) // cipher.iv_unit
        iv = (number % 2**32 if cipher.iv is Iv.PLAIN else number).to_bytes(16, "little")
        if cipher.iv is Iv.ESSIV:
            iv = aes(hashlib.sha256(cipher.key).digest(), modes.ECB(), iv)
        elif cipher.iv is Iv.EBOIV:
            iv = aes(cipher.key, modes.ECB(), iv)
        mode = modes.XTS(iv) if cipher.chaining is Chaining.XTS else modes.CBC(iv)
        sectors.append(aes(cipher.key, mode, plain[at : at + cipher.sector]))
    return b"".join(sectors)


@pytest.mark.parametrize("sector", [512, 4096])
@pytest.mark.parametrize(
    ("chaining", "iv", "key_size"),
    [
        *((Chaining.XTS, iv, size) for iv in (Iv.PLAIN, Iv.PLAIN64, Iv.ESSIV) for size in (32, 64)),
        *((Chaining.CBC, iv, 32) for iv in (Iv.PLAIN, Iv.PLAIN64, Iv.ESSIV)),
        (Chaining.CBC, Iv.EBOIV, 16),
    ],
)
def test_what_openssl_encrypts_across_the_mark_of_2_tib_is_decrypted(
    chaining, iv, key_size, sector
):
    cipher, position = Cipher(chaining, iv, KEY[:key_size], sector), 2**41 - 2 * 4096
    data = bytearray(encrypted(cipher, position, PLAIN))
    cipher.decrypt(position, memoryview(data))
    assert data == PLAIN


@pytest.mark.parametrize("sector", [32, 512, 4096])
def test_the_cipher_kernels_agree_with_their_twins(native, sector):
    ours, theirs = bytearray(PLAIN[: 2 * sector]), bytearray(PLAIN[: 2 * sector])
    for kernel, data in (native, ours), (kernels.twin(), theirs):
        kernel.xor_tweaks(memoryview(data), sector, b"\xff" * 16 + KEY[:16])
        kernel.undiffuse(memoryview(data), sector)
    assert ours == theirs != PLAIN[: 2 * sector]


def test_the_cipher_kernels_refuse_arguments_that_do_not_fit(native):
    for kernel in native, kernels.twin():
        for size, sector, tweaks in (512, 512, 32), (500, 512, 16), (48, 24, 32), (512, 0, 0):
            with pytest.raises(ValueError, match="do not fit"):
                kernel.xor_tweaks(memoryview(bytearray(size)), sector, bytes(tweaks))
        for size, sector in (8192, 8192), (96, 48), (600, 512), (16, 16):
            with pytest.raises(ValueError, match="do not fit"):
                kernel.undiffuse(memoryview(bytearray(size)), sector)


def test_a_key_is_in_no_repr_and_no_refusal():
    decryption = Decryption(Cipher(Chaining.XTS, Iv.PLAIN64, b"k" * 64), [], Intervals())
    assert "kkk" not in repr(decryption)
    with pytest.raises(Unsupported, match=r"^it is encrypted with aes-xts-plain64 .* 40 bits$"):
        Cipher(Chaining.XTS, Iv.PLAIN64, b"kkkkk")


def unlocked(lost=()):
    """1,536 bytes of header, then sectors of 4,096 bytes, then 512 clear and 512 unknown bytes."""
    cipher = Cipher(Chaining.XTS, Iv.PLAIN64, KEY, 4096)
    device = device_of(bytes(1536) + encrypted(cipher, 0, PLAIN) + b"c" * 1024, lost)
    unknown = Intervals([device.size - 512], [device.size])
    decryption = device.decryption(cipher, [(0, 1536, len(PLAIN))], unknown)
    return device.decrypted(decryption).slice(1536, device.size)


@given(st.sets(st.integers(3, 66), max_size=3), st.integers(0, len(PLAIN)), st.integers(0, 9000))
def test_a_lost_sector_costs_its_cipher_sector_which_reads_as_zeros(lost, offset, length):
    device, length = unlocked(lost), min(length, len(PLAIN) - offset)
    costs = Intervals.of(((each - 3) // 8, (each - 3) // 8 + 1) for each in lost).scaled(4096)
    expected = bytearray(PLAIN)
    for start, stop in costs:
        expected[start:stop] = bytes(stop - start)
    data, flaws = device.salvage(offset, length)
    assert data == expected[offset : offset + length]
    assert list(Intervals.of(flaws).scaled(1, offset)) == costs.within(offset, offset + length)
    damage = Intervals.of((each, each + 1) for each in lost).scaled(512)
    assert list(device.depending_on(damage)) == list(costs)


def test_one_byte_depends_on_its_whole_cipher_sector():
    assert unlocked().sources(5000, 5001) == [(1536 + 4096, 1536 + 8192)]
    with pytest.raises(Unproven):
        unlocked([3 + 15]).read(4096, 1)


def test_what_is_not_encrypted_passes_and_what_is_in_doubt_is_refused():
    device = unlocked()
    assert device.read(len(PLAIN) - 10, 20) == PLAIN[-10:] + b"c" * 10
    with pytest.raises(Unsupported, match="cannot tell whether they are encrypted"):
        device.read(len(PLAIN) + 510, 4)
    assert device.peek(len(PLAIN) + 512, 4) == bytes(4)


def test_a_cipher_sector_that_is_cut_short_is_refused():
    cipher = Cipher(Chaining.XTS, Iv.PLAIN64, KEY, 4096)
    device = device_of(encrypted(cipher, 0, PLAIN)[:5120])
    plain = device.decrypted(device.decryption(cipher, [(0, 0, 5120)]))
    assert plain.read(0, 4096) == PLAIN[:4096]
    with pytest.raises(Unsupported):
        plain.read(4096, 16)


def test_ciphertext_with_two_ivs_is_refused():
    cipher, device = Cipher(Chaining.XTS, Iv.PLAIN64, KEY), device_of(bytes(4096))
    assert len(device.decryption(cipher, [(0, 0, 2048), (1024, 1024, 2048)]).runs) == 2
    with pytest.raises(Malformed, match="two IVs"):
        device.decryption(cipher, [(0, 0, 2048), (0, 1024, 2048)])


def test_a_decryption_from_the_worker_must_lie_within_the_image():
    row = unlocked().decryptions[0].as_row()
    assert Decryption.from_row(row, 1 << 20).as_row() == row
    with pytest.raises(ValueError, match=r"^$"):
        Decryption.from_row(row, 4096)
