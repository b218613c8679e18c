"""An APFS container: its latest checkpoint, and its volumes."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.filesystems.apple.apfs_keybags import PRANGE, Keybags
from gffs.volumes.filesystems.apple.apfs_keys import unlock
from gffs.volumes.filesystems.apple.apfs_objects import (
    OBJECT,
    OBJECT_TYPE_CHECKPOINT_MAP,
    OBJECT_TYPE_FS,
    OBJECT_TYPE_NX_SUPERBLOCK,
    ObjectMap,
    Objects,
    fletcher64,
)
from gffs.volumes.filesystems.apple.apfs_volume import SUPERBLOCK, Apfs, ApfsSuperblock
from gffs.volumes.interface import Caveat, Format, Layer, Part, Structure
from gffs.volumes.options import VolumeOptions
from gffs.volumes.probing import probing
from gffs.volumes.structs import StructLayout

NX_INCOMPAT_VERSION1, NX_INCOMPAT_VERSION2, NX_INCOMPAT_FUSION = 1, 2, 0x100
NX_CRYPTO_SW = 4
_BLOCK_SIZES = [4096 << shift for shift in range(5)]
_AREA_IS_A_TREE = 1 << 31
_MOST_DESCRIPTOR_BLOCKS = 1 << 16


class NxSuperblock(NamedTuple):
    o_xid: Annotated[int, 16, "Q"]
    nx_magic: Annotated[bytes, 32, "4s"]
    nx_block_size: Annotated[int, 36, "I"]
    nx_block_count: Annotated[int, 40, "Q"]
    nx_incompatible_features: Annotated[int, 64, "Q"]
    nx_uuid: Annotated[bytes, 72, "16s"]
    nx_xp_desc_blocks: Annotated[int, 104, "I"]
    nx_xp_desc_base: Annotated[int, 112, "Q"]
    nx_xp_desc_next: Annotated[int, 128, "I"]
    nx_omap_oid: Annotated[int, 160, "Q"]
    nx_fs_oid: Annotated[bytes, 184, "800s"]


class NxEncryption(NamedTuple):
    """Further fields of the superblock, which only an encrypted volume depends on."""

    nx_flags: Annotated[int, 0, "Q"]
    nx_keylocker: Annotated[bytes, 32, "16s"]


_SUPERBLOCK, _ENCRYPTION = StructLayout(NxSuperblock, "<"), StructLayout(NxEncryption, "<")
_ENCRYPTION_AT = 1264


class ApfsContainer(Layer):
    def __init__(self, device: Device, options: VolumeOptions) -> None:
        self._device, self._keyring = device, options.keyring
        self._superblock, self._copies, self._caveats = _latest_checkpoint(device)
        block_size, features = (
            self._superblock.nx_block_size,
            self._superblock.nx_incompatible_features,
        )
        if features & NX_INCOMPAT_FUSION:
            raise Unsupported("it is one of the two disks of an APFS Fusion Drive")
        if features & NX_INCOMPAT_VERSION1:
            raise Unsupported("it has version 1 of APFS, a prerelease")
        if unknown := features & ~NX_INCOMPAT_VERSION2:
            raise Unsupported(f"its APFS container has unknown incompatible features {unknown:#x}")
        if (size := self._superblock.nx_block_count * block_size) > device.size:
            text = f"its container has {size:,} bytes, of which the image holds {device.size:,}"
            self._caveats.append(Caveat(text, is_gap=False))
        self._objects = Objects(device, block_size, self._superblock.o_xid)
        self._map = ObjectMap(self._objects, self._superblock.nx_omap_oid)

    def parts(self) -> Iterator[Part]:
        for slot, (oid,) in enumerate(struct.iter_unpack("<Q", self._superblock.nx_fs_oid)):
            if not oid:  # it was deleted, or never used
                continue
            label = None
            with suppress(Unreadable), probing():  # opening the volume gives the reason
                label = self._volume_superblock(oid).label
            yield Part(label or str(slot), self._device, partial(self._open, oid), label=label)

    def _volume_superblock(self, oid: int) -> ApfsSuperblock:
        objects, address = self._map.locate(oid)
        return SUPERBLOCK.parse(objects.read(address, oid, OBJECT_TYPE_FS, SUPERBLOCK.size))

    def _open(self, oid: int) -> Apfs:
        superblock, cipher = self._volume_superblock(oid), None
        superblock.require_readable()
        if superblock.is_encrypted:
            cipher = unlock(self._keybags(), superblock.apfs_vol_uuid, self._keyring)
        return Apfs(self._objects, superblock, self._caveats, cipher)

    def _keybags(self) -> Keybags:
        for at in self._copies:
            with suppress(Unproven):
                flags, keylocker = _ENCRYPTION.read(self._device, at + _ENCRYPTION_AT)
                place, is_software = PRANGE.parse(keylocker), bool(flags & NX_CRYPTO_SW)
                return Keybags(self._objects, self._superblock.nx_uuid, place, is_software)
        raise Unproven("sectors that tell where its keybags lie")

    def structures(self) -> Iterator[Structure]:
        yield from self._keybags().structures()


def _latest_checkpoint(device: Device) -> tuple[NxSuperblock, list[int], list[Caveat]]:
    """Its superblock, the positions of the copies of that, and what must be said.

    Block 0 tells where the checkpoints are, and is a copy of one of their superblocks.
    """
    if device.is_lost(0, 512):
        raise Unproven
    first = _SUPERBLOCK.peek(device, 0)
    size, base, count = first.nx_block_size, first.nx_xp_desc_base, first.nx_xp_desc_blocks
    if count & _AREA_IS_A_TREE:
        raise Unsupported("its APFS checkpoint area is not contiguous")
    if size not in _BLOCK_SIZES or not 0 < count <= _MOST_DESCRIPTOR_BLOCKS:
        raise Malformed("its APFS container superblock is invalid")
    valid, newest_xid, has_lost_blocks = {}, 0, False
    for address in *range(base, base + count), 0:
        with probing():  # all but one are earlier checkpoints
            block, lost = device.salvage(address * size, size)
        header, superblock = OBJECT.parse(block), _SUPERBLOCK.parse(block)
        has_lost_blocks |= bool(lost)
        is_sound = header.o_cksum == fletcher64(block)
        if lost:  # the checksum cannot be verified, and only the start of the block is needed
            is_sound = min(lost)[0] >= _SUPERBLOCK.size
        if is_sound and superblock.nx_magic == b"NXSB" and superblock.nx_block_size == size:
            valid[address * size] = superblock
        elif is_sound and header.o_type == OBJECT_TYPE_CHECKPOINT_MAP:
            newest_xid = max(newest_xid, header.o_xid)
    if not valid:
        raise Unproven() if has_lost_blocks else Malformed("it has no valid APFS checkpoint")
    latest = max(valid.values(), key=lambda each: each.o_xid)
    copies = [at for at, each in valid.items() if each == latest]
    if (latest.nx_xp_desc_base, latest.nx_xp_desc_blocks) != (base, count):
        raise Malformed("its APFS superblocks disagree on where the checkpoints are")
    # A later checkpoint would take at least the next two blocks of the ring.
    first_at, second_at = ((base + (latest.nx_xp_desc_next + n) % count) * size for n in (0, 1))
    is_first_lost = device.is_lost(first_at, first_at + OBJECT.size)
    following = OBJECT.read(device, second_at if is_first_lost else first_at)
    if following.o_type in (OBJECT_TYPE_CHECKPOINT_MAP, OBJECT_TYPE_NX_SUPERBLOCK):
        newest_xid = max(newest_xid, following.o_xid)
    if newest_xid <= latest.o_xid:
        return latest, copies, []
    if has_lost_blocks:
        raise Unproven
    text = f"the newest checkpoint is invalid, so this is the state of transaction {latest.o_xid}"
    return latest, copies, [Caveat(text, concerns_files=True)]


def _has_nx_magic(device: Device, at: int) -> bool:
    return device.peek(at + 32, 4) == b"NXSB"


FORMAT = Format("APFS", (0, 512), _has_nx_magic, split=ApfsContainer)
