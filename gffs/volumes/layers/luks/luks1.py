"""The header of LUKS1, by the "LUKS1 On-Disk Format Specification". It has no copy."""

from typing import Annotated, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.interface import Structure
from gffs.volumes.layers.luks.algorithms import Pbkdf2
from gffs.volumes.layers.luks.header import SECTOR, Header, KeySlot, Segment, VolumeKey, field_text
from gffs.volumes.structs import StructLayout

_ENABLED, _DISABLED = 0x00AC71F3, 0x0000DEAD


class Phdr(NamedTuple):
    cipher_name: Annotated[bytes, 8, "32s"]
    cipher_mode: Annotated[bytes, 40, "32s"]
    hash_spec: Annotated[bytes, 72, "32s"]
    payload_offset: Annotated[int, 104, "I"]
    key_bytes: Annotated[int, 108, "I"]
    mk_digest: Annotated[bytes, 112, "20s"]
    mk_digest_salt: Annotated[bytes, 132, "32s"]
    mk_digest_iter: Annotated[int, 164, "I"]


class KeySlotEntry(NamedTuple):
    active: Annotated[int, 0, "I"]
    iterations: Annotated[int, 4, "I"]
    salt: Annotated[bytes, 8, "32s"]
    key_material_offset: Annotated[int, 40, "I"]
    stripes: Annotated[int, 44, "I"]


_PHDR, _ENTRY = StructLayout(Phdr, ">"), StructLayout(KeySlotEntry, ">")
_ENTRIES = range(208, 592, _ENTRY.size)


def read_header(device: Device) -> Header:
    phdr = _PHDR.read(device, 0)
    if not (field_text(phdr.cipher_name) and phdr.key_bytes):
        raise Malformed("its LUKS1 header names no cipher, or no key size")
    encryption = f"{field_text(phdr.cipher_name)}-{field_text(phdr.cipher_mode)}"
    hash_, size, payload = field_text(phdr.hash_spec), phdr.key_bytes, phdr.payload_offset * SECTOR
    structures = [Structure("LUKS header", Intervals([0], [2 * SECTOR]))]
    slots: list[KeySlot] = []
    unusable: list[Unreadable] = []
    end = 2 * SECTOR
    for number, at in enumerate(_ENTRIES):
        try:
            entry = _ENTRY.read(device, at)
        except Unproven:
            if _ENTRY.peek(device, at).active != _DISABLED:
                unusable.append(Unproven("sectors of its LUKS header"))
                structures.append(Structure("LUKS key slots", Intervals.of([(end, payload)])))
            continue
        start = entry.key_material_offset * SECTOR
        stop = start + -(-size * entry.stripes // SECTOR) * SECTOR
        end = min(stop, payload)
        if entry.active == _ENABLED:
            kdf, area = Pbkdf2(hash_, entry.iterations, entry.salt), (start, stop)
            slots.append(KeySlot(number, size, entry.stripes, hash_, area, encryption, size, kdf))
            structures.append(Structure(f"LUKS key slot {number}", Intervals.of([(start, end)])))
        elif entry.active != _DISABLED:
            unusable.append(Malformed(f"its key slot {number} is neither enabled nor disabled"))
    digest_kdf = Pbkdf2(hash_, phdr.mk_digest_iter, phdr.mk_digest_salt)
    key = VolumeKey(digest_kdf, phdr.mk_digest, tuple(slots), tuple(unusable))
    return Header(structures, payload, [Segment(payload, None, key, encryption)])
