"""From a key that the examiner has to the cipher of the sectors.

Each protector holds the volume master key (VMK), encrypted under a key of its own. The VMK decrypts
the full volume encryption key (FVEK), and the hash that validates the metadata.
"""

import hashlib
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from gffs.volumes.ciphers import Chaining, Cipher, Iv
from gffs.volumes.errors import Locked, Malformed, Unsupported
from gffs.volumes.keys import Keyring
from gffs.volumes.layers.bitlocker.metadata import Entry, Metadata, Role, Value, entries

MOST_SALTS = 64
"""For each kind of password. Each salt costs a second for each password that is tried."""

_ROUNDS = 1 << 20
_KEY_SIZE = 32
_NONCE, _TAG = 12, 16
_KEY_METHOD = 4  # the bytes of a key's value that come before the key
_BEK_HEADER, _EXTERNAL_KEY_HEADER, _PROTECTOR_HEADER = 48, 24, 28
_LONGEST_BEK = 4096
_MOST_IDENTIFIERS = 3

_METHODS = {
    0x8000: (Chaining.CBC, Iv.ELEPHANT, 16),
    0x8001: (Chaining.CBC, Iv.ELEPHANT, 32),
    0x8002: (Chaining.CBC, Iv.EBOIV, 16),
    0x8003: (Chaining.CBC, Iv.EBOIV, 32),
    0x8004: (Chaining.XTS, Iv.PLAIN64, 32),
    0x8005: (Chaining.XTS, Iv.PLAIN64, 64),
}


class Protection(IntEnum):
    CLEAR_KEY = 0
    TPM = 0x100
    """A flag: a PIN or a startup key may be needed as well."""
    STARTUP_KEY = 0x200
    RECOVERY_PASSWORD = 0x800
    SMART_CARD = 0x1000
    PASSWORD = 0x2000


@dataclass(frozen=True)
class Protector:
    identifier: str
    """The start of its GUID, by which Windows asks for a recovery password."""
    protection: int
    properties: tuple[Entry, ...] = field(repr=False)

    def value(self, kind: Value) -> bytes:
        return next((each.data for each in self.properties if each.value == kind), b"")

    @property
    def salt(self) -> bytes:
        return self.value(Value.STRETCH_KEY)[_KEY_METHOD:][:16]


class Unlocked(NamedTuple):
    versions: Sequence[Metadata]
    """Those that pass validation."""
    cipher: Cipher | None
    """None if BitLocker was set up, and has no key yet."""
    has_clear_key: bool = False


def unlock(versions: Sequence[Metadata], sector: int, keyring: Keyring) -> Unlocked:
    if not any(each.header.encryption_method or _encrypted_fveks(each) for each in versions):
        return Unlocked(versions[:1], None)
    if not any(each.header.encryption_method in (0, *_METHODS) for each in versions):
        raise _unknown_method(versions[0].header.encryption_method)
    protectors = list(dict.fromkeys(each for version in versions for each in _protectors(version)))
    was_opened = False
    for protector, key in _keys_to_try(protectors, keyring):
        if vmk := _decrypted(protector.value(Value.AES_CCM_ENCRYPTED_KEY), key)[_KEY_METHOD:]:
            was_opened = True
            if valid := {each: fvek for each in versions if (fvek := _validated_fvek(each, vmk))}:
                cipher = _cipher(next(iter(valid.values())), sector)
                return Unlocked(list(valid), cipher, protector.protection == Protection.CLEAR_KEY)
    if was_opened:
        raise Malformed("a key fits, but no copy of its BitLocker metadata passes validation")
    raise _refusal(protectors, keyring)


def _protectors(metadata: Metadata) -> Iterator[Protector]:
    for data in metadata.values(Role.VOLUME_MASTER_KEY, Value.VOLUME_MASTER_KEY):
        with suppress(Malformed, struct.error):  # another may still open the volume
            start, protection = struct.unpack_from("<I22xH", data)
            yield Protector(f"{start:08X}", protection, tuple(entries(data[_PROTECTOR_HEADER:])))


def _keys_to_try(
    protectors: Sequence[Protector], keyring: Keyring
) -> Iterator[tuple[Protector, bytes]]:
    """Those that cost least come first."""
    for each in protectors:
        if each.protection == Protection.CLEAR_KEY:
            yield each, each.value(Value.KEY)[_KEY_METHOD:]
    for key in filter(None, map(_external_key, keyring.files)):
        yield from ((each, key) for each in protectors if each.protection == Protection.STARTUP_KEY)
    recovery_keys = [_recovery_key(each) for each in keyring.recovery_passwords if not _typos(each)]
    passwords = [_sha256(each.encode("utf-16-le", "surrogatepass")) for each in keyring.passwords]
    for kind, secrets in (
        (Protection.RECOVERY_PASSWORD, recovery_keys),
        (Protection.PASSWORD, passwords),
    ):
        salted = [each for each in protectors if each.protection == kind and each.salt]
        if secrets and (count := len({each.salt for each in salted})) > MOST_SALTS:
            raise Unsupported(f"it has {count} passwords, and gffs tries at most {MOST_SALTS}")
        for secret in secrets:
            for each in salted:
                derive = partial(stretched, secret, each.salt)
                yield each, keyring.derived(("BitLocker", secret, each.salt), derive)


def stretched(secret: bytes, salt: bytes) -> bytes:
    sha256, pack = hashlib.sha256, struct.Struct("<32s48sQ").pack
    key, fixed = bytes(_KEY_SIZE), _sha256(secret) + salt
    for count in range(_ROUNDS):
        key = sha256(pack(key, fixed, count)).digest()
    return key


def _sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _groups(digits: str) -> list[int]:
    return [int(digits[at : at + 6]) for at in range(0, len(digits), 6)]


def _typos(digits: str) -> list[int]:
    """The numbers of the groups that are not 11 times a 16-bit value."""
    return [n for n, group in enumerate(_groups(digits), 1) if group % 11 or group >= 11 << 16]


def _recovery_key(digits: str) -> bytes:
    return struct.pack("<8H", *(group // 11 for group in _groups(digits)))


def _external_key(file: bytes) -> bytes:
    """The key in a .BEK file, or nothing if it is another kind of file."""
    with suppress(Malformed):
        for entry in entries(file[_BEK_HEADER:_LONGEST_BEK]):
            if entry.value == Value.EXTERNAL_KEY:
                for each in entries(entry.data[_EXTERNAL_KEY_HEADER:]):
                    if each.value == Value.KEY:
                        return each.data[_KEY_METHOD:]
    return b""


def _decrypted(encrypted: bytes, key: bytes) -> bytes:
    """The value of the key entry in an AES-CCM encrypted key, or nothing if `key` is wrong."""
    from Crypto.Cipher import AES

    if len(key) != _KEY_SIZE or len(encrypted) <= _NONCE + _TAG:
        return b""
    nonce, tag, text = encrypted[:_NONCE], encrypted[_NONCE:][:_TAG], encrypted[_NONCE + _TAG :]
    try:
        plain = AES.new(key, AES.MODE_CCM, nonce=nonce).decrypt_and_verify(text, tag)
    except ValueError:
        return b""
    return next((each.data for each in entries(plain)), b"")


def _encrypted_fveks(metadata: Metadata) -> list[bytes]:
    return metadata.values(Role.FULL_VOLUME_ENCRYPTION_KEY, Value.AES_CCM_ENCRYPTED_KEY)


def _validated_fvek(metadata: Metadata, vmk: bytes) -> bytes:
    if validation := metadata.validation:
        is_plain = validation.value == Value.KEY
        digest = validation.data if is_plain else _decrypted(validation.data, vmk)
        if digest[_KEY_METHOD:] != _sha256(metadata.block):
            return b""
    return next((_decrypted(each, vmk) for each in _encrypted_fveks(metadata)), b"")


def _cipher(fvek: bytes, sector: int) -> Cipher:
    method, key = int.from_bytes(fvek[:2], "little"), fvek[_KEY_METHOD:]
    if method not in _METHODS:
        raise _unknown_method(method)
    chaining, iv, size = _METHODS[method]
    if len(key) < (_KEY_SIZE + size if iv is Iv.ELEPHANT else size):
        raise Malformed("its full volume encryption key is too short for its cipher")
    key = key[:size] + key[_KEY_SIZE:][:size] if iv is Iv.ELEPHANT else key[:size]
    return Cipher(chaining, iv, key, sector, iv_unit=sector if chaining is Chaining.XTS else 1)


def _unknown_method(method: int) -> Unsupported:
    return Unsupported(f"it has the BitLocker cipher {method:#06x}, which gffs does not know")


def _refusal(protectors: Sequence[Protector], keyring: Keyring) -> Locked | Malformed:
    present = {each.protection for each in protectors}
    identifiers = [p.identifier for p in protectors if p.protection == Protection.RECOVERY_PASSWORD]
    names = {
        Protection.PASSWORD: "a password",
        Protection.RECOVERY_PASSWORD: "a recovery password",
        Protection.STARTUP_KEY: "a .BEK file",
    }
    kinds = [name for protection, name in names.items() if protection in present]
    if not kinds:
        others = sorted(set(map(_unusable_kind, present - {Protection.CLEAR_KEY})))
        if not others:
            return Malformed("its BitLocker metadata has no valid key protector")
        return Locked(f"it is locked, and takes only {' or '.join(others)}, which gffs cannot use")
    clauses = [str(keyring.refusal(kinds))]
    typos = [each[0] for each in map(_typos, keyring.recovery_passwords) if each]
    if identifiers and typos:
        clauses.append(f"group {typos[0]} of the recovery password that was given is mistyped")
    elif 0 < len(identifiers) <= _MOST_IDENTIFIERS:
        clauses.append(f"its recovery key ID starts with {' or '.join(identifiers)}")
    return Locked("; ".join(clauses))


def _unusable_kind(protection: int) -> str:
    if protection & Protection.TPM:
        return "the TPM of its computer"
    if protection == Protection.SMART_CARD:
        return "a smart card"
    return f"a key protector of the type {protection:#06x}"
