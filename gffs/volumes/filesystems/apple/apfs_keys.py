"""Finds the key of a volume that FileVault has encrypted in software.

A password unwraps the key encryption key (KEK) in one of the volume's unlock records, and the KEK
unwraps the volume encryption key (VEK). Apple does not document the blobs that hold them: their
fields are as apfs-fuse, libfsapfs and The Sleuth Kit read them. Unwrapping (RFC 3394) checks its
result, so a blob that is misread gives no key rather than a wrong one.
"""

import hashlib
import hmac
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from uuid import UUID

from gffs.text import decoded
from gffs.volumes.ciphers import Cipher
from gffs.volumes.errors import Malformed, Unreadable, Unsupported
from gffs.volumes.filesystems.apple.apfs_keybags import BY_HARDWARE, Keybags, xts
from gffs.volumes.keys import Keyring

MOST_RECORDS = 128
MOST_ROUNDS = 10_000_000
"""Of PBKDF2 in one record. macOS chooses some hundred thousand."""
MOST_ROUNDS_IN_ALL = 100_000_000

_PERSONAL_RECOVERY_KEY = UUID("EBC6C064-0000-11AA-AA11-00306543ECAC").bytes
_ESCROWED = (
    UUID("C064EBC6-0000-11AA-AA11-00306543ECAC").bytes,  # the institutional recovery key
    UUID("64C0C6EB-0000-11AA-AA11-00306543ECAC").bytes,  # iCloud's
)
"""Their entries need not be key blobs."""

_HMAC_KEY_PREFIX = bytes.fromhex("011620171505")
_FLAG_HARDWARE, _FLAG_CORE_STORAGE = 1, 2
_SEQUENCE, _HMAC, _HMAC_SALT, _BODY = 0x30, 0x81, 0x82, 0xA3
_UUID, _FLAGS, _WRAPPED_KEY, _ROUNDS, _SALT = range(0x81, 0x86)
_RECOVERY_KEY_IN_TEXT = re.compile(r"\b[A-Z0-9]{4}(?:[-\u2010-\u2015][A-Z0-9]{4}){5}\b")


@dataclass(frozen=True, repr=False)
class _Blob:
    """A wrapped key. Only that of a KEK has rounds and a salt."""

    uuid: bytes
    flags: int
    wrapped: bytes
    rounds: int
    salt: bytes

    @property
    def key_size(self) -> int:
        """A volume that was converted from Core Storage keeps its keys of 128 bits."""
        return 16 if self.flags & _FLAG_CORE_STORAGE else 32

    def unwrap(self, key: bytes) -> bytes | None:
        from Crypto.Cipher import AES

        try:
            return bytes(AES.new(key, AES.MODE_KW).unseal(self.wrapped[: self.key_size + 8]))
        except ValueError:
            return None


def _elements(data: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """The tag, the value and the whole encoding of each element of DER."""
    while len(data) >= 2:
        tag, length, start = data[0], data[1], 2
        if length & 0x80:
            start += length & 0x7F
            length = int.from_bytes(data[2:start])
        if (end := start + length) > len(data):
            return
        yield tag, data[start:end], data[:end]
        data = data[end:]


def _parse_blob(data: bytes, name: str) -> _Blob:
    """What follows the blob in its entry is stale memory."""
    tag, sequence, _ = next(_elements(data), (0, b"", b""))
    outer = {tag: (value, whole) for tag, value, whole in _elements(sequence)}
    if tag != _SEQUENCE or not {_HMAC, _HMAC_SALT, _BODY} <= outer.keys():
        raise Malformed(f"{name} is invalid")
    body, signed = outer[_BODY]
    fields = {tag: value for tag, value, _ in _elements(body)}
    blob = _Blob(
        fields.get(_UUID, b""),
        int.from_bytes(fields.get(_FLAGS, b"")[:4], "little"),
        fields.get(_WRAPPED_KEY, b""),
        int.from_bytes(fields.get(_ROUNDS, b"")[:16]),
        fields.get(_SALT, b""),
    )
    if blob.flags & _FLAG_HARDWARE:
        raise Unsupported(BY_HARDWARE)
    hmac_key = hashlib.sha256(_HMAC_KEY_PREFIX + outer[_HMAC_SALT][0]).digest()
    if hmac.digest(hmac_key, signed, "sha256") != outer[_HMAC][0]:
        raise Malformed(f"{name} fails its HMAC")
    if len(blob.uuid) != 16 or len(blob.wrapped) < blob.key_size + 8:
        raise Malformed(f"{name} is invalid")
    return blob


def _parse_record(data: bytes) -> _Blob:
    record = _parse_blob(data, "one of its unlock records")
    if not record.rounds:
        raise Malformed("one of its unlock records has no rounds of PBKDF2")
    if record.rounds > MOST_ROUNDS:
        raise Unsupported(
            f"one of its unlock records asks for {record.rounds:,} rounds of PBKDF2, "
            f"and the limit is {MOST_ROUNDS:,}"
        )
    return record


def _records(keybags: Keybags, volume: bytes) -> tuple[list[tuple[bytes, _Blob]], list[Unreadable]]:
    """Those that can be tried, each with the UUID of its user, and why others cannot."""
    records, problems = [], []
    try:
        for user, data in keybags.unlock_records(volume):
            try:
                records.append((user, _parse_record(data)))
            except Unreadable as error:
                if user not in _ESCROWED:
                    problems.append(error)
    except Unreadable as error:
        problems.insert(0, error)
    if len(records) > MOST_RECORDS:
        raise Unsupported(
            f"it has {len(records):,} unlock records, and the limit is {MOST_RECORDS}"
        )
    if (rounds := sum(record.rounds for _, record in records)) > MOST_ROUNDS_IN_ALL:
        raise Unsupported(
            f"its unlock records ask for {rounds:,} rounds of PBKDF2 in all, "
            f"and the limit is {MOST_ROUNDS_IN_ALL:,}"
        )
    return records, problems


def _recovery_keys(keyring: Keyring) -> Iterator[bytes]:
    """As macOS derives from one: six groups of four, in upper case, with dashes between them."""
    found = list(keyring.passwords)
    for file in keyring.files:
        found += _RECOVERY_KEY_IN_TEXT.findall(decoded(file).upper())
    for each in found:
        if len(letters := re.sub("[^A-Z0-9]", "", each.upper())) == 24:
            yield "-".join(re.findall("....", letters)).encode()


def _unwrap_kek(user: bytes, record: _Blob, keyring: Keyring) -> bytes | None:
    recovery_keys = _recovery_keys(keyring) if user == _PERSONAL_RECOVERY_KEY else ()
    for password in *recovery_keys, *keyring.passphrases:
        inputs = "sha256", password, record.salt, record.rounds, record.key_size
        key = keyring.derived(("pbkdf2", *inputs), partial(hashlib.pbkdf2_hmac, *inputs))
        if kek := record.unwrap(key):
            return kek
    return None


def _unwrap_vek(blob: _Blob, kek: bytes) -> bytes:
    """A record that was made after a conversion from Core Storage pads the short KEK with zeros."""
    if not (vek := blob.unwrap(kek) or blob.unwrap(kek[:16])):
        raise Malformed("the key fits one of its unlock records, but that does not open the volume")
    if blob.flags & _FLAG_CORE_STORAGE:
        return vek + hashlib.sha256(vek + blob.uuid).digest()[:16]
    return vek


def unlock(keybags: Keybags, volume: bytes, keyring: Keyring) -> Cipher:
    """The cipher of the volume that has this UUID."""
    wrapped_vek = _parse_blob(keybags.volume_key(volume), "its wrapped volume key")
    records, problems = _records(keybags, volume)
    for user, record in records:
        if kek := _unwrap_kek(user, record, keyring):
            return xts(_unwrap_vek(wrapped_vek, kek))
    if problems and (keyring.files or not records):  # the key may be that of such a record
        raise problems[0]
    if not records:
        raise Unsupported("it is encrypted with FileVault, and has no unlock record for a password")
    raise keyring.refusal(
        [
            "a personal recovery key" if user == _PERSONAL_RECOVERY_KEY else "a password"
            for user, _ in records
        ]
    )
