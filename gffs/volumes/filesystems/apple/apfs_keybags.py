"""The keybags of an APFS container, which hold the wrapped keys of its encrypted volumes.

It follows "Encryption" in the Apple File System Reference. The container's keybag has each volume's
wrapped key, and the place of that volume's own keybag, which has its unlock records. A keybag is
encrypted with the UUID of its owner, so it can be read without any key.
"""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.ciphers import Chaining, Cipher, Iv
from gffs.volumes.errors import Malformed, Unproven, Unsupported
from gffs.volumes.filesystems.apple.apfs_objects import Objects, fletcher64
from gffs.volumes.interface import Structure
from gffs.volumes.structs import StructLayout

KB_TAG_VOLUME_KEY, KB_TAG_VOLUME_UNLOCK_RECORDS = 2, 3
APFS_KEYBAG_VERSION = 2
BY_HARDWARE = "its key is bound to the hardware that encrypted it (T2, Apple silicon or iOS)"

_CONTAINER_KEYBAG, _VOLUME_KEYBAG = b"syek", b"scer"  # 'keys' and 'recs'
_ENTRIES, _ALIGNMENT = 48, 16
_LARGEST_KEYBAG = 1 << 20
_SECTORS = "sectors of its keybags"


class MediaKeybag(NamedTuple):
    o_cksum: Annotated[int, 0, "Q"]
    o_type: Annotated[bytes, 24, "4s"]
    kl_version: Annotated[int, 32, "H"]
    kl_nkeys: Annotated[int, 34, "H"]


class KeybagEntry(NamedTuple):
    ke_uuid: Annotated[bytes, 0, "16s"]
    ke_tag: Annotated[int, 16, "H"]
    ke_keylen: Annotated[int, 18, "H"]
    padding: Annotated[bytes, 20, "4s"]


class Prange(NamedTuple):
    pr_start_paddr: Annotated[int, 0, "Q"]
    pr_block_count: Annotated[int, 8, "Q"]


_KEYBAG, _ENTRY = StructLayout(MediaKeybag, "<"), StructLayout(KeybagEntry, "<")
PRANGE = StructLayout(Prange, "<")


def xts(key: bytes) -> Cipher:
    """Whatever the size of a block, the tweak counts units of 512 bytes."""
    return Cipher(Chaining.XTS, Iv.PLAIN64, key)


class Keybags:
    """`is_software` is the container's flag NX_CRYPTO_SW."""

    def __init__(self, objects: Objects, uuid: bytes, place: Prange, is_software: bool) -> None:
        self._objects, self._uuid, self._place = objects, uuid, place
        self._is_software = is_software

    def volume_key(self, volume: bytes) -> bytes:
        """It is wrapped."""
        try:
            return self._in_container(volume, KB_TAG_VOLUME_KEY)
        except Malformed:
            if self._is_software:
                raise
            raise Unsupported(BY_HARDWARE) from None

    def unlock_records(self, volume: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Each with the UUID of its user. Yields all it can, then raises if any may be missing."""
        place = PRANGE.parse(self._in_container(volume, KB_TAG_VOLUME_UNLOCK_RECORDS))
        return self._entries(place, volume, _VOLUME_KEYBAG, KB_TAG_VOLUME_UNLOCK_RECORDS)

    def structures(self) -> Iterator[Structure]:
        if self._place.pr_block_count:
            yield Structure("container keybag", self._bytes_of(self._place))
            for _, data in self._container_entries(KB_TAG_VOLUME_UNLOCK_RECORDS):
                yield Structure("volume keybag", self._bytes_of(PRANGE.parse(data)))

    def _bytes_of(self, place: Prange) -> Intervals:
        start, size = (each * self._objects.block_size for each in place)
        if not 0 < size <= _LARGEST_KEYBAG:
            raise Malformed(f"it has a keybag of {size:,} bytes")
        if start + size > self._objects.device.size:
            raise Malformed("one of its keybags lies past the end of its container")
        return Intervals([start], [start + size])

    def _container_entries(self, tag: int) -> Iterator[tuple[bytes, bytes]]:
        if self._place.pr_block_count:
            yield from self._entries(self._place, self._uuid, _CONTAINER_KEYBAG, tag)

    def _in_container(self, volume: bytes, tag: int) -> bytes:
        for uuid, data in self._container_entries(tag):
            if uuid == volume:
                return data
        raise Malformed("it is encrypted, and its container has no key for it")

    def _entries(
        self, place: Prange, owner: bytes, kind: bytes, tag: int
    ) -> Iterator[tuple[bytes, bytes]]:
        """The checksum can only be verified if all of the keybag is proven."""
        ((start, stop),) = self._bytes_of(place)
        data, lost = self._objects.device.salvage(start, stop - start)
        if _KEYBAG.parse(data).o_type != kind:  # with hardware encryption it may lie in the clear
            data, lost = self._objects.decrypted(xts(2 * owner)).device.salvage(start, stop - start)
        header, unproven = _KEYBAG.parse(data), Intervals.of(lost)
        if unproven.touches(0, _ENTRIES):
            raise Unproven(_SECTORS)
        if header.o_type != kind or not (lost or header.o_cksum == fletcher64(data)):
            raise Malformed(f"the keybag in block {place.pr_start_paddr:,} fails its checksum")
        if header.kl_version != APFS_KEYBAG_VERSION:
            raise Unsupported(f"its keybag has the unknown version {header.kl_version}")
        at, is_whole = _ENTRIES, True
        for _ in range(header.kl_nkeys):
            if unproven.touches(at, first := at + _ENTRY.size):
                raise Unproven(_SECTORS)
            entry = _ENTRY.parse(data, at)
            if (end := first + entry.ke_keylen) > len(data):
                raise Malformed("an entry overruns its keybag")
            if entry.ke_tag == tag and unproven.touches(first, end):
                is_whole = False
            elif entry.ke_tag == tag:
                yield entry.ke_uuid, data[first:end]
            at = end + -end % _ALIGNMENT
        if not is_whole:
            raise Unproven(_SECTORS)
