"""BitLocker's boot sector, metadata and bitmaps give a volume or a refusal, and nothing else.

The files are the boot sector, a metadata block, the encrypt-on-write structures, a key file, and
numbers that pick sectors of those. With QUARANTINE the volume is left as it was, those sectors are
unproven, and whatever is still read must be the original.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from gffs.volumes.errors import Unreadable
from gffs.volumes.keys import Keyring
from gffs.volumes.layers.bitlocker.volume import FORMAT
from gffs.volumes.options import VolumeOptions
from scripts.fuzzing.inputs import Input

FORGE, QUARANTINE = 1, 2
_SECTOR, _STEP, _KEPT = 512, 16384, 128
_STRETCHED = bytes(range(32))


class Fuzzed:
    def __init__(self, folder: Path) -> None:
        """The volumes are in memory, so the folder stays empty."""
        self._build = build = import_module("tests.volumes.bitlocker_volumes")
        self._device_of = import_module("tests.volumes.memory").device_of
        self._plain = plain = build.appended(bytes(range(256)) * 1024)
        salt = build.salt_property(build.SALT)
        protectors = [build.protector(each, _STRETCHED, salt) for each in (0x200, 0x800, 0x2000)]
        self._volumes = [
            build.encrypt(plain),
            build.encrypt(plain, eow=lambda block: block >> 16 & 1, method=build.CBC_128),
            build.encrypt(plain, protectors=protectors, states=(2, 4), encrypted_size=1 << 17),
        ]
        self._eow = dict.fromkeys(plain.eow_descriptors, (36, 80))
        """The place of the checksum in each, and the length that it covers."""
        for at in plain.eow_maps:
            self._eow |= {at: (56, _SECTOR), at + 512: (32, _SECTOR), at + 1024: (32, _SECTOR)}
        copies = (at + n * _SECTOR for at in plain.metadata for n in range(2))
        self._sectors = [at // _SECTOR for at in (0, plain.header, *copies, *self._eow)]

    def seeds(self) -> Iterator[Input]:
        at = self._plain.metadata[0]
        keys = self._build.RECOVERY_PASSWORD.encode(), self._build.bek_file(_STRETCHED)
        for number, data in enumerate(self._volumes):
            block = data[at : at + 16 * int.from_bytes(data[at + 8 : at + 10], "little")]
            eow = b"".join(data[each : each + _KEPT] for each in self._eow)
            for flags, key in zip((FORGE, FORGE, QUARANTINE), (*keys, b"word"), strict=True):
                yield Input(number, flags, (bytes(data[:216]), bytes(block), eow, key, b"\0\2"))

    def check(self, given: Input) -> None:
        boot, block, eow, key, picks = (*given.files, *[b""] * 5)[:5]
        data, lost = bytearray(self._volumes[given.specimen % len(self._volumes)]), []
        if given.flags & QUARANTINE:
            lost = [self._sectors[each % len(self._sectors)] for each in picks[:6]]
        else:
            for at, piece in self._pieces(boot, block, eow, bool(given.flags & FORGE)):
                data[at : at + len(piece)] = piece
        options = VolumeOptions(keyring=Keyring([key], lambda *_: _STRETCHED))
        assert FORMAT.split
        with suppress(Unreadable):
            layer = FORMAT.split(self._device_of(data, lost), options)
            with suppress(Unreadable):
                list(layer.structures())
            for device in (part.device for part in layer.parts() if part.device):
                for at in range(0, device.size, _STEP):
                    with suppress(Unreadable):
                        text = device.read(at, _SECTOR)
                        assert not lost or text == self._plain.data[at : at + _SECTOR]

    def _pieces(
        self, boot: bytes, block: bytes, eow: bytes, is_forged: bool
    ) -> Iterator[tuple[int, bytes]]:
        yield 0, boot[:_SECTOR]
        if is_forged:
            block = block[:32768].ljust(112, b"\0")
            units = -(-len(block) // 16)
            block = block[:8] + struct.pack("<H", units) + block[10:]
            block = self._build.validated(block.ljust(16 * units, b"\0"))
        yield from ((at, block[: self._build.METADATA_SIZE]) for at in self._plain.metadata)
        for number, (at, (checksum, length)) in enumerate(self._eow.items()):
            piece = eow[number * _KEPT :][: min(_KEPT, length)].ljust(length, b"\0")
            yield at, self._build.checksummed(piece, checksum, length) if is_forged else piece
