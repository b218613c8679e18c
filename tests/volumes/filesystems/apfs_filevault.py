"""Writes an encrypted APFS volume with OpenSSL's ciphers. The tests let libfsapfs judge it."""

import hashlib
import hmac
import struct
from uuid import UUID

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.keywrap import aes_key_wrap

from tests.volumes.filesystems.apfs_writer import (
    BLOCK,
    VOLUME_BLOCK,
    XID,
    Writer,
    blocks_with,
    patch,
    set_checksum,
)

PASSWORD, HINT = "correct horse", b"the one from the comic"
RECOVERY_USER = UUID("EBC6C064-0000-11AA-AA11-00306543ECAC").bytes
USER, KEK, VEK = bytes(range(16)), bytes(range(32, 64)), bytes(range(64, 96))
CONTAINER_KEYBAG, VOLUME_KEYBAG = 180, 181
HARDWARE, CORE_STORAGE = 1, 2
_MOVED_BY = 1 << 30


def _xts(key, data, sector):
    """From single blocks, since OpenSSL refuses a key whose halves are equal, as a keybag's are."""
    first, second = (
        Cipher(algorithms.AES(k), modes.ECB()).encryptor() for k in (key[:16], key[16:])
    )
    tweaks = bytearray()
    for number in range(sector, sector + len(data) // 512):
        tweak = int.from_bytes(second.update(number.to_bytes(16, "little")), "little")
        for _ in range(32):
            tweaks += tweak.to_bytes(16, "little")
            tweak = tweak << 1 ^ (1 << 128 | 0x87 if tweak >> 127 else 0)

    def masked(text):
        return (int.from_bytes(text) ^ int.from_bytes(tweaks)).to_bytes(len(text))

    return masked(first.update(masked(data)))


def _der(tag, value):
    return bytes([tag, *([0x81] if len(value) > 127 else []), len(value)]) + value


def blob(wrapping_key, key, flags=0, *more):
    fields = (
        b"\0",
        USER,
        struct.pack("<I4x", flags),
        aes_key_wrap(wrapping_key, key).ljust(40, b"\0"),
    )
    body = _der(0xA3, b"".join(_der(0x80 + n, each) for n, each in enumerate([*fields, *more])))
    salt = b"saltsalt"
    mac = hmac.digest(hashlib.sha256(b"\1\x16\x20\x17\x15\5" + salt).digest(), body, "sha256")
    return _der(0x30, _der(0x80, b"\0") + _der(0x81, mac) + _der(0x82, salt) + body)


def record(password, kek=KEK, flags=0, user=USER, stated_rounds=10):
    salt = hashlib.md5(password.encode()).digest()
    key = hashlib.pbkdf2_hmac("sha256", password.encode(), salt, 10, len(kek))
    return user, 3, blob(key, kek, flags, stated_rounds.to_bytes(4), salt)


class EncryptingWriter(Writer):
    """Every second block of content has been moved, so that its tweak is not its place."""

    def __init__(self, key=VEK):
        self._key = key
        super().__init__()

    def _encrypt(self, block, key, tweak=None):
        place = slice(block * BLOCK, (block + 1) * BLOCK)
        self.image[place] = _xts(key, self.image[place], 8 * (tweak or block))

    def extent(self, oid, offset, block, flags=1, tweak=None):
        if tweak is None:
            tweak = block + _MOVED_BY if block % 2 else block
        value = struct.pack("<3Q", flags << 56 | BLOCK, block, tweak)
        self._record(oid, 8, offset, struct.pack("<Q", offset), value)
        if block:
            self._encrypt(block, self._key, tweak)

    def _map(self, oid, block, flags=0):
        super()._map(oid, block, flags | 4)

    def _keybag(self, block, kind, owner, entries, version=2):
        """Returns how many blocks it takes."""
        body = b""
        for uuid, tag, data in entries:
            body += struct.pack("<16s2H4x", uuid, tag, len(data)) + data
            body += bytes(-len(body) % 16)
        head = struct.pack("<16xQ4s4x2HI8x", XID, kind, version, len(entries), 16 + len(body))
        count = -(-len(head + body) // BLOCK)
        self.image[block * BLOCK : (block + count) * BLOCK] = (head + body).ljust(
            count * BLOCK, b"\0"
        )
        set_checksum(self.image, block, count)
        for each in range(block, block + count) if owner else ():
            self._encrypt(each, 2 * owner)
        return count

    def finish(self, records=None, volume_key=None, version=2, is_in_clear=False):
        image = super().finish()
        for _, _, value in self.mapped:
            self._encrypt(int.from_bytes(value[8:], "little"), self._key)
        volume = bytes(image[VOLUME_BLOCK * BLOCK + 240 :][:16])
        records = [record(PASSWORD), (USER, 4, HINT)] if records is None else records
        count = self._keybag(VOLUME_KEYBAG, b"scer", volume, records)
        entries = [
            (volume, 3, struct.pack("<2Q", VOLUME_KEYBAG, count)),
            (volume, 2, volume_key or blob(KEK, VEK)),
        ]
        owner = None if is_in_clear else bytes(image[72:88])
        self._keybag(CONTAINER_KEYBAG, b"syek", owner, entries, version)
        patch(image, VOLUME_BLOCK, 264, "<Q", 8)
        for block in blocks_with(image, b"NXSB"):
            patch(image, block, 1264, "<Q24x2Q", 4, CONTAINER_KEYBAG, 1)
        return image


def with_plain_volume(image):
    """Adds the volume from which the writer started, as the second of the container."""
    original, oid, superblock, omap = Writer().image, 1500, 178, 179

    def number_at(block, offset):
        return struct.unpack_from("<Q", image, block * BLOCK + offset)[0]

    for source, copy in (VOLUME_BLOCK, superblock), (number_at(VOLUME_BLOCK, 128), omap):
        image[copy * BLOCK : (copy + 1) * BLOCK] = original[source * BLOCK : (source + 1) * BLOCK]
    patch(image, omap, 8, "<Q", omap)
    patch(image, superblock, 8, "<Q", oid)
    patch(image, superblock, 128, "<Q", omap)
    patch(image, superblock, 704, "16s", b"plain")
    newest = max(blocks_with(image, b"NXSB")[1:], key=lambda block: number_at(block, 16))
    patch(image, newest, 192, "<Q", oid)
    node = number_at(number_at(newest, 160), 48)
    count, _, table = struct.unpack_from("<I2H", image, node * BLOCK + 36)
    patch(image, node, 36, "<I", count + 1)
    patch(image, node, 56 + 4 * count, "<2H", 1024, 1024)
    patch(image, node, 56 + table + 1024, "<2Q", oid, XID)
    patch(image, node, BLOCK - 40 - 1024, "<2IQ", 0, BLOCK, superblock)
    return image
