"""AES as disks use it: each sector is decrypted on its own, with an IV made from its position.

The modes have dm-crypt's names. XTS is IEEE 1619, and the Elephant diffuser is from Ferguson's
"AES-CBC + Elephant diffuser: A Disk Encryption Algorithm for Windows Vista".
"""

import hashlib
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gffs import kernels
from gffs.volumes.errors import Unsupported

_BLOCK = 16
_SECTOR_SIZES = 512, 1024, 2048, 4096
_AES_KEY_SIZES = 16, 24, 32


class Chaining(StrEnum):
    XTS = "xts"
    """The key is that of the data, and then that of the tweaks."""
    CBC = "cbc"


class Iv(StrEnum):
    """How a sector's number becomes its IV."""

    PLAIN = "plain"
    """Its low 32 bits."""
    PLAIN64 = "plain64"
    ESSIV = "essiv:sha256"
    """Encrypted under the SHA-256 of the key."""
    EBOIV = "eboiv"
    """Encrypted under the key of the data."""
    ELEPHANT = "elephant"
    """The same, with the diffuser. The second half of the key makes the sector keys."""


@dataclass(frozen=True)
class Cipher:
    """Any thread may decrypt."""

    chaining: Chaining
    iv: Iv
    key: bytes = field(repr=False)
    sector: int = 512
    """The bytes that are encrypted as one."""
    iv_unit: int = 512
    """A sector's number is its position divided by this."""

    def __post_init__(self) -> None:
        if self.sector not in _SECTOR_SIZES or self.iv_unit <= 0 or self.sector % self.iv_unit:
            raise Unsupported(f"it is encrypted in sectors of {self.sector:,} bytes")
        if len(self.key) / self._key_count not in _AES_KEY_SIZES:
            name = f"aes-{self.chaining}-{self.iv}"
            raise Unsupported(f"it is encrypted with {name} and a key of {8 * len(self.key)} bits")

    @property
    def _key_count(self) -> int:
        return 2 if self.chaining is Chaining.XTS or self.iv is Iv.ELEPHANT else 1

    @cached_property
    def _data_aes(self) -> Any:
        return _aes(self.key[: len(self.key) // self._key_count])

    @cached_property
    def _tweak_aes(self) -> Any:
        return _aes(self.key[len(self.key) // 2 :])

    @cached_property
    def _essiv_aes(self) -> Any:
        return _aes(hashlib.sha256(self.key).digest())

    def decrypt(self, position: int, data: memoryview) -> None:
        """Decrypts whole sectors in place, of which the first has this position."""
        count = len(data) // self.sector
        numbers = np.zeros((count, 2), "<u8")
        numbers[:, 0] = np.arange(count, dtype="<u8") * np.uint64(self.sector // self.iv_unit)
        numbers[:, 0] += np.uint64(position // self.iv_unit % (1 << 64))
        if self.chaining is Chaining.XTS:
            self._decrypt_xts(data, self._ivs(numbers))
            return
        self._decrypt_cbc(data, self._ivs(numbers))
        if self.iv is Iv.ELEPHANT:
            kernels.current().undiffuse(data, self.sector)
            words = np.frombuffer(data, "<u8").reshape(count, -1, 4)
            words ^= self._sector_keys(numbers)

    def _ivs(self, numbers: NDArray[np.uint64]) -> bytes:
        if self.iv is Iv.PLAIN:
            return (numbers & np.uint64(0xFFFFFFFF)).tobytes()
        if self.iv is Iv.PLAIN64:
            return numbers.tobytes()
        aes = self._essiv_aes if self.iv is Iv.ESSIV else self._data_aes
        return bytes(aes.encrypt(numbers.tobytes()))

    def _decrypt_xts(self, data: memoryview, ivs: bytes) -> None:
        xor_tweaks, tweaks = kernels.current().xor_tweaks, self._tweak_aes.encrypt(ivs)
        xor_tweaks(data, self.sector, tweaks)
        self._data_aes.decrypt(data, output=data)
        xor_tweaks(data, self.sector, tweaks)

    def _decrypt_cbc(self, data: memoryview, ivs: bytes) -> None:
        blocks = np.frombuffer(data, "<u8").reshape(-1, self.sector // _BLOCK, 2)
        previous = np.empty_like(blocks)
        previous[:, 0] = np.frombuffer(ivs, "<u8").reshape(-1, 2)
        previous[:, 1:] = blocks[:, :-1]
        self._data_aes.decrypt(data, output=data)
        blocks ^= previous

    def _sector_keys(self, numbers: NDArray[np.uint64]) -> NDArray[np.uint64]:
        """Each is its sector's number encrypted twice, the second time with the last bit set."""
        pairs = np.repeat(numbers, 2, axis=0)
        pairs[1::2, 1] = 1 << 63
        return np.frombuffer(self._tweak_aes.encrypt(pairs.tobytes()), "<u8").reshape(-1, 1, 4)


def _aes(key: bytes) -> Any:
    from Crypto.Cipher import AES

    return AES.new(key, AES.MODE_ECB)
