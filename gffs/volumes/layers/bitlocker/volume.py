"""A BitLocker volume as a layer, with its plain text as Windows presents it to the file system."""

from collections.abc import Iterator
from contextlib import suppress

from gffs.intervals import END, Intervals
from gffs.text import size_text
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported, parsing
from gffs.volumes.filesystems.ntfs.volume import Ntfs
from gffs.volumes.interface import Caveat, Format, Layer, Part, Structure
from gffs.volumes.keys import Keyring
from gffs.volumes.layers.bitlocker.eow import Bitmaps, read_bitmaps
from gffs.volumes.layers.bitlocker.metadata import (
    BLOCK_SIZE,
    BlockHeader,
    BootSector,
    State,
    is_boot_sector,
    parse_boot_sector,
    read_metadata,
)
from gffs.volumes.layers.bitlocker.protectors import Unlocked, unlock
from gffs.volumes.layers.bitlocker.search import find_boot_sector, find_metadata

_BOOT_SECTOR = 0, 512
_SUSPENDED = Caveat(
    "its BitLocker protection is suspended, so the key lies on the volume in the clear",
    is_gap=False,
)


class BitLocker(Layer):
    def __init__(self, device: Device, keyring: Keyring) -> None:
        self._device, self._keyring = device, keyring
        self._boot = _boot_sector(device)
        self._versions = read_metadata(device, self._boot.block_offsets)
        self._metadata = self._versions[0]
        self._sector = self._metadata.sector_size(self._boot.bytes_per_sector)

    def structures(self) -> Iterator[Structure]:
        yield Structure("BitLocker metadata", self._metadata_places())
        start, stop = self._metadata.volume_header(self._sector)
        yield Structure("BitLocker boot sector", Intervals([0], [stop - start]))
        yield Structure("relocated boot sector", Intervals([start], [stop]))
        yield Structure("encrypt-on-write bitmaps", self._bitmaps().places)

    def _metadata_places(self) -> Intervals:
        offsets = self._metadata.block_offsets
        return Intervals.of((at, at + BLOCK_SIZE) for at in offsets if at < END)

    def _bitmaps(self) -> Bitmaps:
        if self._boot.eow_offsets is None:
            return Bitmaps(Intervals(), Intervals(), Intervals())
        header = self._metadata.header
        size = min(header.encrypted_volume_size, END)
        is_growing = header.next_state != State.DECRYPTED
        found = read_bitmaps(self._device, self._boot.eow_offsets, size, is_growing)
        if self._boot.is_eow_certain:
            return found
        return Bitmaps(Intervals(), found.plain | found.unknown, found.places)

    def parts(self) -> Iterator[Part]:
        unlocked = unlock(self._versions, self._sector, self._keyring)
        self._metadata = unlocked.versions[0]
        whole = Intervals([0], [self._device.size - self._device.size % self._sector])
        bitmaps = self._bitmaps()
        encrypted, unknown = self._converted(unlocked)
        unknown = (unknown | (bitmaps.unknown & encrypted)) & whole
        encrypted = (encrypted - bitmaps.plain - unknown) & whole
        source = self._device
        if unlocked.cipher:
            runs = ((start, start, stop - start) for start, stop in encrypted)
            source = source.decrypted(source.decryption(unlocked.cipher, runs, unknown))
        device = self._presented(source, whole, bitmaps.places)
        refused = device.depending_on(source.all_sources(unknown))
        if 0 in refused:
            raise Unsupported("gffs cannot tell whether its file system's boot sector is encrypted")
        caveats = [_SUSPENDED] if unlocked.has_clear_key else []
        caveats += self._caveats(device, refused)
        yield Part("unlocked", device, label=self._metadata.description, caveats=tuple(caveats))

    def _converted(self, unlocked: Unlocked) -> tuple[Intervals, Intervals]:
        """What the conversion has encrypted, and what it may have.

        An update may not have reached all copies, so what they disagree on is unknown.
        """
        if unlocked.cipher is None:
            return Intervals(), Intervals()
        if self._metadata.header.state == State.ENCRYPT_ON_WRITE and not self._boot.eow_offsets:
            raise Malformed("it is in the state of encrypt-on-write, and has no bitmaps")
        ends = [end for each in unlocked.versions for end in _frontier(each.header)]
        low, high = min(ends), max(ends)
        return Intervals([0], [low]), Intervals([low], [high])

    def _presented(self, source: Device, whole: Intervals, eow_places: Intervals) -> Device:
        """With the first sectors back in their place, and zeros where BitLocker has its own."""
        start, stop = self._metadata.volume_header(self._sector)
        if stop > source.size:
            raise Malformed("it is cut short before the place of its file system's first sectors")
        rest = whole.cut(stop - start, END)
        zeros = (self._metadata_places() | eow_places | Intervals([start], [stop])) & rest
        extents = [(0, start, stop - start), *((a, a, b - a) for a, b in rest - zeros)]
        return source.part(extents, whole.total, zeros)

    def _caveats(self, device: Device, unknown: Intervals) -> Iterator[Caveat]:
        header = self._metadata.header
        if (missing := header.encrypted_volume_size - self._device.size) > 0:
            yield Caveat(f"its BitLocker volume is cut short by {size_text(missing)}")
        if header.state in (State.CONVERTING, State.PAUSED):
            work = "decrypting" if header.next_state == State.DECRYPTED else "encrypting"
            yield Caveat(f"BitLocker had not finished {work} it", is_gap=False)
        if unknown:
            text = f"gffs cannot tell whether {size_text(unknown.total)} of it are encrypted"
            yield Caveat(text, is_gap=not _is_free(device, unknown))


def _boot_sector(device: Device) -> BootSector:
    if not device.is_lost(*_BOOT_SECTOR):
        return parse_boot_sector(device.read(*_BOOT_SECTOR))
    if metadata := find_metadata(device):
        return find_boot_sector(device, metadata)
    raise Unproven("sectors of its BitLocker boot sector")


def _frontier(header: BlockHeader) -> tuple[int, int]:
    """Where the ciphertext ends, at the least and at the most. Decryption works from the end."""
    size, in_flight = min(header.encrypted_volume_size, END), header.conversion_size
    match header.state:
        case State.CONVERTING if header.next_state == State.ENCRYPTED:
            return size, size + in_flight
        case State.CONVERTING:
            return max(size - in_flight, 0), size + in_flight
        case State.PAUSED:
            return size, size
        case State.ENCRYPTED | State.ENCRYPT_ON_WRITE if size:
            return size, size
        case State.DECRYPTED if not size:
            return 0, 0
    raise Unsupported(
        f"it is in the BitLocker state {header.state} with {size:,} bytes encrypted, "
        "which gffs does not know"
    )


def _is_free(device: Device, places: Intervals) -> bool:
    """Whether no file lies there, as in the blocks that a used-space-only volume has left."""
    with suppress(Unreadable), parsing():
        system = Ntfs(device)
        return not places.cut(0, system.size) - system.free(places)
    return False


def _metadata_copies(device: Device) -> list[int]:
    return list(found.block_offsets) if (found := find_metadata(device)) else []


FORMAT = Format(
    "BitLocker",
    _BOOT_SECTOR,
    lambda device, at: is_boot_sector(device.peek(at, _BOOT_SECTOR[1])),
    split=lambda device, options: BitLocker(device, options.keyring),
    header_copies=_metadata_copies,
)
