"""BitLocker volumes with files, which the corpus lacks. OpenSSL encrypts, and libbde reads them.

plain = reserve(disks.ntfs(path))  # adds BitLocker's own files to an NTFS image
data = encrypt(plain)  # with a clear key; or with password=PASSWORD, recovery=RECOVERY_PASSWORD
assert by_libbde(data) == plain.data
"""

import hashlib
import io
import random
import struct
import zlib
from functools import cache
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from tests.volumes import disks

PASSWORD = "correct horse £ battery"
RECOVERY_PASSWORD = "235818-357951-253979-013365-241120-245575-342914-591910"
CBC_128, CBC_256, XTS_128, XTS_256 = 0x8002, 0x8003, 0x8004, 0x8005
CONVERTING, ENCRYPTED, PAUSED, DECRYPTED = 2, 4, 5, 1
HEADER_SIZE, METADATA_SIZE = 8192, 65536
DESCRIPTION = "LAPTOP C: 1/2/2025"
SALT = bytes(range(16))
VMK, FVEK, CLEAR_KEY = (random.Random(n).randbytes(size) for n, size in enumerate((32, 64, 32)))

EOW_BLOCK, EOW_REGIONS = 65536, 3
_EOW_STRIDE = 8192  # a block map with its two records, and then its log

_GUID = bytes.fromhex("3bd66749292ed84a8399f6a339e3d001")
_EOW_GUID = bytes.fromhex("3b4da89280dd0e4d9e4eb1e3284eaed8")
_OWN_FILES = {
    **{f"FVE2.{{e40ad34d-dae9-4bc7-95bd-b16218c10f72}}.{n}": METADATA_SIZE for n in (1, 2, 3)},
    "FVE2.{24e6f0ae-6a00-4f73-984b-75ce9942852d}": HEADER_SIZE,
    "FVE2.{aff97bac-a69b-45da-aba1-2cfbce434750}": 8192 + EOW_REGIONS * _EOW_STRIDE,
}


class Plain(NamedTuple):
    """A file system, with the places that it has set aside for BitLocker. They hold zeros."""

    data: bytes
    metadata: tuple[int, int, int]
    header: int
    eow: int

    @property
    def eow_descriptors(self):
        return self.eow, self.eow + 4096

    @property
    def eow_maps(self):
        """The two records of each lie in the next two sectors."""
        return [self.eow + 8192 + n * _EOW_STRIDE for n in range(EOW_REGIONS)]


def reserve(path):
    """Gives an NTFS image the files in System Volume Information that cover BitLocker's areas."""
    with disks.fuse(path.with_suffix(".fve"), "ntfs-3g", "-o", "no_detach", path) as root:
        files = {name: disks.filling(name, size) for name, size in _OWN_FILES.items()}
        disks.plant(root / "System Volume Information", files)
    data = bytearray(path.read_bytes())
    *metadata, header, eow = places = [data.index(content) for content in files.values()]
    for at, content in zip(places, files.values(), strict=True):
        data[at : at + len(content)] = bytes(len(content))
    path.write_bytes(data)
    return Plain(bytes(data), tuple(metadata), header, eow)


def appended(data):
    """For any other content: the areas follow it."""
    *metadata, header, eow = (len(data) + n * METADATA_SIZE for n in range(5))
    return Plain(bytes(data) + bytes(5 * METADATA_SIZE), tuple(metadata), header, eow)


def entry(role, value, data):
    return struct.pack("<4H", 8 + len(data), role, value, 1) + data


def _key(method, key):
    return entry(0, 1, struct.pack("<I", method) + key)


def _wrapped(role, method, key, under):
    nonce = hashlib.sha256(key + under).digest()[:12]
    sealed = AESCCM(under).encrypt(nonce, _key(method, key), None)
    return entry(role, 5, nonce + sealed[-16:] + sealed[:-16])


def protector(protection, key, *properties):
    header = struct.pack("<I22xH", 0xC0DE0000 + protection, protection)
    return entry(2, 8, header + b"".join(properties) + _wrapped(0, 0x2003, VMK, key))


def bek_file(key):
    external = entry(6, 9, bytes(24) + _key(0x2002, key))
    return struct.pack("<4I32x", 48 + len(external), 1, 48, 48 + len(external)) + external


@cache
def _stretched(secret):
    key, fixed = bytes(32), hashlib.sha256(secret).digest() + SALT
    for count in range(1 << 20):
        key = hashlib.sha256(key + fixed + count.to_bytes(8, "little")).digest()
    return key


def salt_property(salt):
    return entry(0, 3, struct.pack("<I", 0x1000) + salt + _wrapped(0, 0x1000, VMK, VMK))


def _protectors(password, recovery):
    if password:
        secret = hashlib.sha256(password.encode("utf-16-le")).digest()
        yield protector(0x2000, _stretched(secret), salt_property(SALT))
    if recovery:
        secret = struct.pack("<8H", *(int(group) // 11 for group in recovery.split("-")))
        yield protector(0x800, _stretched(secret), salt_property(SALT))
    if not (password or recovery):
        yield protector(0, CLEAR_KEY, _key(0x2000, CLEAR_KEY))


def validated(block):
    """A metadata block, with the checksum and the hash that follow it."""
    digest = _wrapped(0, 0x2005, hashlib.sha256(block).digest(), VMK)
    return block + struct.pack("<HHI", METADATA_SIZE - len(block), 2, zlib.crc32(block)) + digest


def _fvek(method):
    return FVEK[: {CBC_128: 16, XTS_256: 64}.get(method, 32)]


def _encrypted_sector(method, at, data):
    key = _fvek(method)
    if method in (CBC_128, CBC_256):
        encryptor = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
        mode = modes.CBC(encryptor.update(at.to_bytes(16, "little")))
    else:
        mode = modes.XTS((at // len(data)).to_bytes(16, "little"))
    return Cipher(algorithms.AES(key), mode).encryptor().update(data)


def checksummed(data, at, size):
    before, after = data[:at], data.ljust(size, b"\0")[at + 4 :]
    return before + struct.pack("<I", zlib.crc32(before + bytes(4) + after)) + after


def _eow_structures(plain, is_encrypted, was_encrypted):
    """Yields positions and bytes. The later record is the second in every other region."""
    size, maps = len(plain.data), plain.eow_maps
    fields = b"FVE-EOW", 56, 56 + 8 * len(maps), 512, 512, EOW_BLOCK, 4096, 1024, len(maps), 0
    descriptor = struct.pack(f"<8sHH7I{2 + len(maps)}Q", *fields, *plain.eow_descriptors, *maps)
    yield from ((at, checksummed(descriptor, 36, 0)) for at in plain.eow_descriptors)
    for number, (at, blocks) in enumerate(zip(maps, eow_regions(size), strict=True)):
        region = blocks.start, blocks.stop - blocks.start
        fields = b"FVE-EOWBM", 60, 1536, number, *region, at + 4096, 512, 1024, 512, 0
        yield at, checksummed(struct.pack("<10sHII3Q4I", *fields), 56, 512)
        yield at + 4096, struct.pack("<10s32xQ", b"OLRDHEVF2", blocks.start)
        for age, is_set in enumerate((is_encrypted, was_encrypted)):
            bitmap = sum(1 << n for n, block in enumerate(blocks) if is_set(block))
            record = struct.pack("<10sHIIQII", b"FVE-EOWBR", 36, 512, len(blocks), 5 - age, 1, 0)
            record += bitmap.to_bytes(64, "little")
            yield at + 512 + 512 * ((age + number) % 2), checksummed(record, 32, 512)


def eow_regions(size):
    """The starts of the blocks of each. As on Windows, a region is no whole number of blocks."""
    step = size // EOW_REGIONS // 4096 * 4096
    starts = [HEADER_SIZE, *(n * step for n in range(1, EOW_REGIONS))]
    return [range(a, b, EOW_BLOCK) for a, b in zip(starts, [*starts[1:], size], strict=True)]


def encrypt(
    plain,
    *,
    password=None,
    recovery=None,
    protectors=None,
    method=XTS_128,
    sector=512,
    states=(ENCRYPTED, ENCRYPTED),
    encrypted_size=None,
    in_flight=0,
    eow=None,
    earlier_eow=None,
):
    """`eow` tells of the start of a block whether it is encrypted, and so does `earlier_eow`."""
    size = len(plain.data)
    encrypted_size = size if encrypted_size is None else encrypted_size
    data = bytearray(plain.data)
    data[plain.header : plain.header + HEADER_SIZE] = data[:HEADER_SIZE]
    left = set()
    for blocks in eow_regions(size) if eow else ():
        for block in (each for each in blocks if not eow(each)):
            left.update(range(block, min(block + EOW_BLOCK, blocks.stop), sector))
    for at in range(0, encrypted_size, sector):
        if at not in left:
            data[at : at + sector] = _encrypted_sector(method, at, bytes(data[at : at + sector]))

    flags = struct.pack("<HH4xQ", 5, 76, 0x14A if eow else 0xA).ljust(76, b"\0")
    entries = [
        entry(7, 2, f"{DESCRIPTION}\0".encode("utf-16-le")),
        *(protectors or _protectors(password, recovery)),
        _wrapped(3, method, _fvek(method), VMK),
        entry(15, 15, struct.pack("<QQ", plain.header, HEADER_SIZE) + flags),
    ]
    length = 48 + sum(map(len, entries))
    units = -(-(64 + length) // 16)
    fields = *states, encrypted_size, in_flight, HEADER_SIZE // sector, *plain.metadata
    block = struct.pack("<8s4HQII4Q", b"-FVE-FS-", units, 2, *fields, plain.header)
    block += struct.pack("<4I16sIHHQ", length, 1, 48, length, SALT, 9, method, method, 1 << 57)
    block = validated((block + b"".join(entries)).ljust(16 * units, b"\0"))

    boot = struct.pack("<11sHB7xB", b"\xeb\x58\x90-FVE-FS-", sector, 4096 // sector, 0xF8)
    offsets = *plain.metadata, *(plain.eow_descriptors if eow else (0, 0))
    boot = boot.ljust(160, b"\0") + struct.pack("<16s5Q", _EOW_GUID if eow else _GUID, *offsets)
    pieces = [(at, block.ljust(METADATA_SIZE, b"\0")) for at in plain.metadata]
    pieces.append((0, boot.ljust(510, b"\0") + b"\x55\xaa"))
    if eow:
        pieces.append((plain.eow, bytes(8192 + EOW_REGIONS * _EOW_STRIDE)))
        pieces += _eow_structures(plain, eow, earlier_eow or eow)
    for at, piece in pieces:
        data[at : at + len(piece)] = piece
    return data


def by_libbde(data, password=None, recovery=None):
    import pybde

    volume = pybde.volume()
    if password:
        volume.set_password(password)
    if recovery:
        volume.set_recovery_password(recovery)
    volume.open_file_object(io.BytesIO(data))
    return volume.read_buffer(len(data))
