"""A LUKS header gives a plain text within its volume, or a refusal of one line.

The files of an input are the start of the binary header, and the JSON. With QUARANTINE they are
instead a list of sectors that are unproven, and any plain text must then be the original.
"""

import hashlib
import random
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from pathlib import Path

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable
from gffs.volumes.keys import Keyring
from gffs.volumes.layers.luks.algorithms import Argon2, Pbkdf2
from gffs.volumes.layers.luks.volume import FORMAT, Luks
from scripts.fuzzing.inputs import Input

FORGE, BOTH_COPIES, QUARANTINE = 1, 2, 4
_START, _JSON_AT, _COPY = 592, 4096, 16384
_PLAIN = random.Random(1).randbytes(16384)
_AFFORDABLE_COST = 1e-4
_ARGON2 = "--pbkdf=argon2id", "--pbkdf-force-iterations=4", "--pbkdf-memory=32"


class _HastyKeyring(Keyring):
    """A header may ask for minutes of work within the limits. It gets a wrong key instead."""

    def derived(self, inputs: Sequence[object], derive: Callable[[], bytes]) -> bytes:
        kdf, _, size = inputs
        assert isinstance(kdf, Pbkdf2 | Argon2) and isinstance(size, int) and kdf.cost <= 1
        return derive() if kdf.cost < _AFFORDABLE_COST else bytes(size)


class Fuzzed:
    def __init__(self, folder: Path) -> None:
        self._volumes = volumes = import_module("tests.volumes.luks_volumes")
        self._device_of = import_module("tests.volumes.memory").device_of
        (plain := folder / "plain").write_bytes(_PLAIN)
        paths = [
            volumes.luks(plain, folder / "1", 1, "aes-cbc-essiv:sha256"),
            volumes.luks(plain, folder / "2", sector=4096, options=_ARGON2),
            volumes.luks(plain, folder / "reencrypting", offset=2 << 20),
        ]
        volumes.reencrypt(paths[2], "--hotzone-size=4096", stop_at=(2 << 20) + 8192)
        self._specimens = [path.read_bytes() for path in paths]

    def seeds(self) -> Iterator[Input]:
        for number, data in enumerate(self._specimens):
            text = data[_JSON_AT:_COPY].rstrip(b"\0") if number else b""
            for flags in FORGE, FORGE | BOTH_COPIES:
                yield Input(number, flags, (data[:_START], text))
            yield Input(number, QUARANTINE, (b"\0\x28",))

    def check(self, given: Input) -> None:
        data = self._specimens[given.specimen % len(self._specimens)]
        if given.flags & QUARANTINE:
            device = self._device_of(data, {sector % 80 for sector in given.files[0]})
        else:
            device = self._device_of(_patched(data, given))
        list(FORMAT.header_copies(device))
        try:
            self._examine(device, is_original=bool(given.flags & QUARANTINE))
        except Unreadable as error:
            assert str(error).isprintable(), "a refusal passes on control characters"
            assert self._volumes.PASSPHRASE.decode() not in str(error)

    def _examine(self, device: Device, is_original: bool) -> None:
        layer = Luks(device, _HastyKeyring([self._volumes.PASSPHRASE]))
        free = layer.free(Intervals([0], [device.size]))
        assert not any(each.places & free for each in layer.structures())
        for part in layer.parts():
            assert part.device and not part.device.all_sources(Intervals([0], [1 << 40])) & free
            for at in range(0, min(part.device.size, len(_PLAIN)), 4096):
                read = part.device.read(at, min(4096, part.device.size - at))
                assert not is_original or read == _PLAIN[at : at + 4096], "a wrong plain text"


def _patched(original: bytes, given: Input) -> bytearray:
    data, (start, text, *_) = bytearray(original), (*given.files, b"")
    data[:_START] = start[:_START].ljust(_START, b"\0")
    if original[7] == 1:
        return data
    for at in (0, _COPY) if given.flags & BOTH_COPIES else (0,):
        data[at + _JSON_AT : at + _COPY] = text.ljust(_COPY, b"\0")[: _COPY - _JSON_AT]
        if given.flags & FORGE:
            data[at + 448 : at + 512] = bytes(64)
            data[at + 448 : at + 480] = hashlib.sha256(data[at : at + _COPY]).digest()
    return data
