"""Gets a volume key out of its key slots."""

import hmac
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gffs.text import decoded, size_text
from gffs.volumes.device import Device
from gffs.volumes.errors import Locked, Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.keys import Keyring
from gffs.volumes.layers.luks.algorithms import (
    MOST_DIGEST_ROUNDS,
    Argon2,
    Pbkdf2,
    check_cipher,
    cipher,
    hash_function,
    require_at_most,
)
from gffs.volumes.layers.luks.header import IGNORED, MOST_KEY_SLOTS, SECTOR, KeySlot, VolumeKey

MOST_STRIPES = 40_000
"""cryptsetup always writes 4,000."""
MOST_TOTAL_COST = 4
"""All key slots together may cost as much as this many at the limit."""

_NEGLIGIBLE_COST = 1e-4  # milliseconds
_LONGEST_PASSPHRASE = 512  # that cryptsetup lets anyone type
_TOKENS = {
    "systemd-tpm2": "a TPM",
    "systemd-fido2": "a FIDO2 token",
    "systemd-pkcs11": "a PKCS#11 token",
    "clevis": "Clevis",
}


class _Readable(NamedTuple):
    slot: KeySlot
    material: bytes


def unlock(device: Device, key: VolumeKey, keyring: Keyring) -> bytes:
    """A key slot that cannot be tried is passed over, and is the reason if no other fits."""
    require_at_most(MOST_DIGEST_ROUNDS, key.digest_kdf.iterations, "rounds of PBKDF2 for a digest")
    key.digest_kdf.check()
    passed_over = list(key.unusable)
    readable = list(_readable(device, key, passed_over))
    for passphrase in _passphrases(keyring):
        for each in list(readable):
            try:
                candidate = _open_slot(each, passphrase, keyring)
            except MemoryError:
                readable.remove(each)
                passed_over.insert(0, _shortage(each.slot))
                continue
            digest = _derived(key.digest_kdf, candidate, len(key.digest), keyring)
            if hmac.compare_digest(digest, key.digest):
                return candidate
    if readable and not (passed_over and keyring.files):
        raise _refusal(key, keyring)
    if not passed_over:
        raise Unsupported("all its key slots have been erased, so no passphrase can unlock it")
    reason = next((each for each in passed_over if isinstance(each, Unproven)), passed_over[0])
    if readable and not isinstance(reason, Unproven):
        raise Unsupported(f"{reason}; no other key slot opens with what was given")
    raise reason


def _refusal(key: VolumeKey, keyring: Keyring) -> Locked:
    tokens = [slot.token for slot in key.slots]
    recovery = ["a recovery key"] if "systemd-recovery" in tokens else []
    refusal = keyring.refusal(["a password", *recovery, "a key file"])
    if devices := [text for token, text in _TOKENS.items() if token in tokens]:
        return Locked(f"{refusal} (gffs cannot ask {' or '.join(devices)}, to which it is bound)")
    return refusal


def _shortage(slot: KeySlot) -> Unsupported:
    needed = f"the {size_text(slot.kdf.memory)} of " if isinstance(slot.kdf, Argon2) else "the "
    return Unsupported(
        f"this machine cannot spare {needed}memory that key slot {slot.number} needs, "
        "which is no fault of the volume or of the key"
    )


def _passphrases(keyring: Keyring) -> list[bytes]:
    """LUKS takes the bytes that were typed, which may be none, or in an encoding before UTF-8."""
    short = [each for each in keyring.files if len(each) <= _LONGEST_PASSPHRASE]
    empty = [b"" for each in short if not decoded(each).strip("\r\n")]
    lines = [each.rstrip(b"\r\n") for each in short]
    return list(dict.fromkeys([*empty, *keyring.passphrases, *lines]))


def _readable(device: Device, key: VolumeKey, passed_over: list[Unreadable]) -> Iterator[_Readable]:
    """In the order in which to try them. Adds the reason for each other slot to `passed_over`."""
    found: list[_Readable] = []
    for slot in sorted(key.slots, key=_rank):
        try:
            found.append(_Readable(slot, _key_material(device, slot)))
        except Unproven:
            passed_over.append(Unproven(f"sectors of its key slot {slot.number}"))
        except Unreadable as error:
            passed_over.append(type(error)(f"its key slot {slot.number} cannot be used: {error}"))
    costs = [each.slot.kdf.cost + key.digest_kdf.cost for each in found]
    for each, cost in zip(found, costs, strict=True):
        if sum(costs) <= MOST_TOTAL_COST or cost <= MOST_TOTAL_COST / MOST_KEY_SLOTS:
            yield each
        else:
            demand = f"{sum(costs):.1f} times the work that one may, and the limit is"
            passed_over.append(Unsupported(f"its key slots ask for {demand} {MOST_TOTAL_COST}"))


def _rank(slot: KeySlot) -> tuple[bool, bool, int]:
    """By priority, but what takes no time comes first, and what no person knows comes last."""
    is_unlikely = slot.priority == IGNORED or slot.token in _TOKENS
    return is_unlikely, slot.kdf.cost > _NEGLIGIBLE_COST, -slot.priority


def _key_material(device: Device, slot: KeySlot) -> bytes:
    slot.kdf.check()
    hash_function(slot.stripe_hash)
    check_cipher(slot.area_encryption, slot.area_key_size)
    require_at_most(MOST_STRIPES, slot.stripes, "stripes")
    (start, stop), size = slot.area, -(-slot.key_size * slot.stripes // SECTOR) * SECTOR
    if not 0 < size <= min(stop, device.size) - start:
        raise Malformed("its stripes do not fit in its area")
    return device.read(start, size)


def _derived(kdf: Pbkdf2 | Argon2, secret: bytes, size: int, keyring: Keyring) -> bytes:
    return keyring.derived((kdf, secret, size), lambda: kdf.derive(secret, size))


def _open_slot(readable: _Readable, passphrase: bytes, keyring: Keyring) -> bytes:
    """The volume key if the passphrase is right, and else noise."""
    slot, stripes = readable.slot, bytearray(readable.material)
    area_key = _derived(slot.kdf, passphrase, slot.area_key_size, keyring)
    cipher(slot.area_encryption, area_key).decrypt(0, memoryview(stripes))
    return _merged(stripes, slot.key_size, slot.stripes, hash_function(slot.stripe_hash))


def _merged(stripes: bytearray, size: int, count: int, hash_: Callable[[bytes], bytes]) -> bytes:
    """AFmerge: the stripes are added up, and the sum is diffused after each but the last."""
    step = len(hash_(b""))
    pieces = [(number.to_bytes(4), at) for number, at in enumerate(range(0, size, step))]
    key = bytes(size)
    for start in range(0, count * size, size):
        if start:
            key = b"".join(hash_(number + key[at : at + step]) for number, at in pieces)[:size]
        key = (int.from_bytes(key) ^ int.from_bytes(stripes[start : start + size])).to_bytes(size)
    return key
