"""A LUKS volume as a layer."""

from collections.abc import Iterable, Iterator

from gffs.intervals import Intervals
from gffs.volumes.ciphers import Cipher
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.extents import Extent
from gffs.volumes.interface import Caveat, Format, Layer, Part, Structure
from gffs.volumes.keys import Keyring
from gffs.volumes.layers.luks import luks1, luks2
from gffs.volumes.layers.luks.algorithms import check_cipher, cipher, cipher_mode
from gffs.volumes.layers.luks.header import MAGIC, SECTOR, Header, Segment
from gffs.volumes.layers.luks.keyslots import unlock
from gffs.volumes.layers.luks.metadata import OFFLINE_REENCRYPTION

_REENCRYPTING_MAGIC = b"LUKS\xde\xad"
"""cryptsetup marks a LUKS1 volume so while it re-encrypts it."""


def read_header(device: Device) -> Header:
    start = device.peek(0, 8)
    if start.startswith(_REENCRYPTING_MAGIC):
        raise Unsupported(OFFLINE_REENCRYPTION)
    return luks1.read_header(device) if start == MAGIC + b"\0\1" else luks2.read_header(device)


class Luks(Layer):
    def __init__(self, device: Device, keyring: Keyring) -> None:
        self._device, self._keyring, self._header = device, keyring, read_header(device)

    def structures(self) -> Iterable[Structure]:
        return self._header.structures

    def free(self, among: Intervals) -> Intervals:
        header = self._header
        free = among.cut(0, header.data_offset)
        if len(header.segments) == 1 and (size := header.segments[0].size) is not None:
            free |= among.cut(header.data_offset + size, self._device.size)
        for structure in header.structures:
            free -= structure.places
        return free

    def parts(self) -> Iterator[Part]:
        header = self._header
        if header.refusal:
            raise header.refusal
        for segment in header.segments:
            _check(segment)
        placed = list(self._placed())
        if header.data_offset < 2 * SECTOR or not placed:
            raise Unsupported("it is a LUKS header without data: detached, a backup, or cut short")
        extents = [extent for _, extent in placed]
        size = sum(length for _, _, length in extents)
        if Intervals.of((at, at + length) for _, at, length in extents).total != size:
            raise Malformed("its LUKS2 segments overlap")
        caveats = header.caveats
        if (missing := sum(each.size or 0 for each in header.segments) - size) > 0:
            text = f"it is cut short, and lacks the last {missing:,} bytes of its data"
            caveats += (Caveat(text),)
        plain = self._decrypted(placed).part(extents, size)
        yield Part("unlocked", plain, label=header.label, caveats=caveats)

    def _placed(self) -> Iterator[tuple[Segment, Extent]]:
        """The segments with their whole sectors, up to the first that the volume cuts short."""
        position = 0
        for segment in self._header.segments:
            room = max(self._device.size - segment.offset, 0)
            length = room - room % segment.sector_size
            if segment.size is not None:
                length = min(length, segment.size)
            if length:
                yield segment, (position, segment.offset, length)
            if length != segment.size:
                return
            position += length

    def _decrypted(self, placed: list[tuple[Segment, Extent]]) -> Device:
        """While a re-encryption is unfinished, the segments have different keys, or none."""
        hot = Intervals.of((at, at + length) for each, (_, at, length) in placed if each.is_hot)
        runs: dict[Cipher, list[Extent]] = {}
        for segment, (_, at, length) in placed:
            if segment.key:
                key = unlock(self._device, segment.key, self._keyring)
                its_cipher = cipher(segment.encryption, key, segment.sector_size)
                runs.setdefault(its_cipher, []).append((segment.iv_tweak * SECTOR, at, length))
        if hot and not runs:
            raise Unsupported("its decryption was interrupted in the middle of its last step")
        device = self._device
        for its_cipher, its_runs in runs.items():
            device = device.decrypted(device.decryption(its_cipher, its_runs, hot))
        return device


def _check(segment: Segment) -> None:
    """Refuses what no key would open, before anyone is asked for one."""
    if segment.key:
        cipher_mode(segment.encryption)
        for slot in segment.key.slots:
            check_cipher(segment.encryption, slot.key_size, segment.sector_size)


def _matches(device: Device, at: int) -> bool:
    return device.peek(at, len(MAGIC)) in (MAGIC, _REENCRYPTING_MAGIC)


FORMAT = Format(
    "LUKS",
    (0, SECTOR),
    _matches,
    split=lambda device, options: Luks(device, options.keyring),
    header_copies=luks2.secondary_headers,
)
