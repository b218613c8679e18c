"""The hashes, key derivations and ciphers that a header may name, and the limits on their cost.

cryptsetup tunes a key slot to two seconds and a digest to an eighth of one. On a fast machine that
is some 20 million rounds of PBKDF2, or 30 passes of Argon2 over 1 GiB. It accepts no more than
4 GiB and four lanes.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from gffs.text import printable, size_text
from gffs.volumes.ciphers import Chaining, Cipher, Iv
from gffs.volumes.errors import Malformed, Unsupported

MOST_PBKDF2_ROUNDS = 200_000_000
MOST_DIGEST_ROUNDS = 25_000_000
MOST_ARGON2_MEMORY = 4 << 30
MOST_ARGON2_PASSES = 1_000_000
MOST_ARGON2_WORK = 256 << 30
"""Its memory times its passes."""
MOST_ARGON2_LANES = 64

_THREADED_FROM = 16 << 20  # with less memory, starting the threads takes longer than their work
_LONGEST_KEY = 64
_LONGEST_NAME = 64
_HASHLIB_NAMES = {"blake2b-512": "blake2b", "blake2s-256": "blake2s"}
_PYCRYPTODOME_HASHES = {"ripemd160": "RIPEMD160", "md4": "MD4"}
"""Some builds of OpenSSL lack them."""
_ENCRYPTION = re.compile(
    r"(?:aes-(xts|cbc)|capi:(xts|cbc)\(aes\))-(?:(plain|plain64)(?::\w+)?|(essiv:sha256))"
)
"""dm-crypt ignores a hash after an IV that needs none."""


def quoted(name: str) -> str:
    """A name from a header, for a message."""
    return f'"{printable(name[:_LONGEST_NAME])}"'


def require_at_most(limit: int, demand: int, what: str) -> None:
    if demand > limit:
        raise Unsupported(f"it asks for {demand:,} {what}, and the limit is {limit:,}")


def _in_hashlib(name: str) -> str | None:
    """hashlib's name for the hash, if it has it."""
    name = _HASHLIB_NAMES.get(name.lower(), name.lower())
    with suppress(ValueError, TypeError):
        if hashlib.new(name).digest_size:
            return name
    return None


def _in_pycryptodome(name: str) -> Any:
    if name.lower() not in _PYCRYPTODOME_HASHES:
        raise Unsupported(f"it uses the hash {quoted(name)}, which gffs does not have")
    return import_module(f"Crypto.Hash.{_PYCRYPTODOME_HASHES[name.lower()]}")


def hash_function(name: str) -> Callable[[bytes], bytes]:
    if known := _in_hashlib(name):
        return lambda data: hashlib.new(known, data).digest()
    module = _in_pycryptodome(name)
    return lambda data: bytes(module.new(data).digest())


@dataclass(frozen=True)
class Pbkdf2:
    hash: str
    iterations: int
    salt: bytes

    @property
    def cost(self) -> float:
        """As a share of the limit."""
        return self.iterations / MOST_PBKDF2_ROUNDS

    def check(self) -> None:
        hash_function(self.hash)
        require_at_most(MOST_PBKDF2_ROUNDS, self.iterations, "rounds of PBKDF2")
        if not self.iterations:
            raise Malformed("it asks for no rounds of PBKDF2")

    def derive(self, secret: bytes, size: int) -> bytes:
        if known := _in_hashlib(self.hash):
            return hashlib.pbkdf2_hmac(known, secret, self.salt, self.iterations, size)
        from Crypto.Protocol.KDF import PBKDF2

        module = _in_pycryptodome(self.hash)
        return PBKDF2(secret, self.salt, size, self.iterations, hmac_hash_module=module)


@dataclass(frozen=True)
class Argon2:
    variant: str
    """`argon2i` or `argon2id`."""
    passes: int
    memory: int
    """In bytes."""
    lanes: int
    salt: bytes

    @property
    def cost(self) -> float:
        """As a share of the limit."""
        return self.memory * self.passes / MOST_ARGON2_WORK

    def check(self) -> None:
        require_at_most(MOST_ARGON2_MEMORY >> 10, self.memory >> 10, "KiB of memory for Argon2")
        require_at_most(MOST_ARGON2_LANES, self.lanes, "lanes of Argon2")
        passes = min(MOST_ARGON2_PASSES, MOST_ARGON2_WORK // max(self.memory, 1))
        require_at_most(passes, self.passes, f"passes of Argon2 over {size_text(self.memory)}")
        if not (self.passes and 0 < self.lanes <= self.memory >> 13 and len(self.salt) >= 8):
            raise Malformed("its parameters for Argon2 are invalid")

    def derive(self, secret: bytes, size: int) -> bytes:
        from Crypto.Protocol.KDF import Argon2Variant, argon2

        return argon2(
            secret,
            size,
            salt=self.salt,
            time_cost=self.passes,
            memory_cost=self.memory >> 10,
            lanes=self.lanes,
            variant=Argon2Variant[self.variant.upper()],
            threads=1 if self.memory < _THREADED_FROM else 0,
        )


def cipher_mode(encryption: str) -> tuple[Chaining, Iv]:
    """`encryption` is as dm-crypt spells it, such as `aes-xts-plain64`."""
    name = encryption.lower()
    if not (match := _ENCRYPTION.fullmatch("aes-cbc-plain" if name == "aes-plain" else name)):
        raise Unsupported(f"it is encrypted with {quoted(encryption)}, which gffs cannot decrypt")
    chaining, iv = filter(None, match.groups())
    return Chaining(chaining), Iv(iv)


def cipher(encryption: str, key: bytes, sector_size: int = 512) -> Cipher:
    """LUKS counts IVs in units of 512 bytes, whatever the size of its sectors."""
    return Cipher(*cipher_mode(encryption), key, sector_size)


def check_cipher(encryption: str, key_size: int, sector_size: int = 512) -> None:
    cipher_mode(encryption)
    if key_size > _LONGEST_KEY:
        raise Unsupported(f"it is encrypted with a key of {8 * key_size:,} bits")
    cipher(encryption, bytes(key_size), sector_size)
