"""Volumes that Windows made. They are wiped but for their headers, and cryptsetup's tests publish
the SHA-256 of each when decrypted."""

import configparser
import hashlib
import mmap

import pytest

from gffs.volumes.detect import open_disk
from gffs.volumes.errors import Locked
from gffs.volumes.keys import Keyring
from gffs.volumes.layers.bitlocker import eow
from gffs.volumes.options import VolumeOptions
from tests.lab import MIB, unpacked
from tests.volumes.memory import device_of

PUBLISHED = (
    *(f"aes-{mode}-{bits}" for mode in ("cbc", "cbc-elephant", "xts") for bits in (128, 256)),
    *("aes-cbc-128-4k", "togo-aes-cbc-128", "togo-aes-xts-128"),
    *(f"aes-xts-128-{each}" for each in ("4k", "crc", "new-entry", "smart-card", "unicode")),
    *(f"aes-xts-128-{each}" for each in ("startup-key", "startup-key-win11", "clearkey-only")),
    *("aes-xts-128-two-recovery", "aes-xts-128-first-recovery"),
)
DERIVATIONS = {}


class Sample:
    def __init__(self, name):
        self.folder = unpacked("cryptsetup/bitlk-images.tar.xz") / "bitlk-images"
        settings = configparser.ConfigParser()
        settings.read(self.folder / "images.conf", encoding="utf-8")
        self.facts = settings[f"bitlk-{name}"]
        with open(self.folder / f"bitlk-{name}.img", "rb") as file:
            self.data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)

    def key_files(self):
        """The content of each key file, or None for a clear key."""
        keys = [self.facts[name].encode() for name in ("PW", "RP", "RP2") if self.facts.get(name)]
        if guid := self.facts.get("SK_VMK_GUID"):
            keys.append((self.folder / f"{guid.upper()}.BEK").read_bytes())
        return keys or [None]

    def opened(self, key=None, lost=()):
        keyring = Keyring([key] if key else [])
        keyring.derivations = DERIVATIONS
        return list(open_disk(device_of(self.data, lost), VolumeOptions(keyring=keyring)))[-1]


def mapping(device):
    """All that its content follows from."""
    return device.extents, device.size, [each.as_row() for each in device.decryptions]


@pytest.mark.parametrize("name", PUBLISHED)
def test_each_key_gives_the_published_sha256(name):
    sample = Sample(name)
    first, *others = (sample.opened(key) for key in sample.key_files())
    assert first.path == ("0", "unlocked") and not any(each.is_gap for each in first.caveats)
    digest, device = hashlib.sha256(), first.device
    for at in range(0, device.size, MIB):
        digest.update(device.read(at, MIB))
    assert digest.hexdigest() == sample.facts["SHA256SUM"]
    assert [mapping(each.device) for each in others] == [mapping(device)] * len(others)


@pytest.mark.parametrize(
    "name", ["aes-cbc-elephant-128", "aes-xts-128-4k", "togo-aes-xts-128", "aes-xts-128-crc"]
)
def test_a_quarantined_boot_sector_costs_nothing(name):
    sample = Sample(name)
    key = sample.key_files()[0]
    assert mapping(sample.opened(key, lost=[0]).device) == mapping(sample.opened(key).device)


def test_the_volumes_whose_bitmaps_were_wiped_are_refused_and_not_taken_for_wholly_encrypted():
    for name, key in ("aes-xts-128-eow", b"anaconda"), ("partially-encrypted-aes-cbc-128", None):
        assert "encrypt-on-write descriptor" in str(Sample(name).opened(key).problem)
        assert "which parts are encrypted" in str(Sample(name).opened(key, lost=[0]).problem)


def test_the_refusal_names_the_keys_that_the_volume_takes():
    sample = Sample("aes-xts-128-startup-key-win11")
    problem = sample.opened().problem
    assert isinstance(problem, Locked)
    assert str(problem) == (
        "it is locked; give --unlock FILE with a password, a recovery password or a .BEK file; "
        f"its recovery key ID starts with {sample.facts['RP_VMK_GUID'][:8].upper()}"
    )
    other = Sample("aes-xts-128-startup-key").key_files()[-1]
    assert "does not unlock it" in str(sample.opened(other).problem)


def test_the_bitmap_structures_that_windows_wrote_for_libbdes_tests_are_valid():
    """The first of the six regions has 9 blocks of 2 MiB, all encrypted. The others are absent."""
    data = mmap.mmap(-1, 0x3EF0000)
    for at, text in {
        0x2212000: "4656452d454f570038006800000200000002000000002000000c020000040100060000002595"
        "3a6e00202102000000000000cf0200000000003021020000000000b05902000000000060950200000000"
        "0010cf020000000000b00a03000000000060440300000000",
        0x2213000: "4656452d454f57424d003c000006000000000000002000000000000000e01e01000000000040"
        "21020000000000020000000400000002000033d6f16a",
        0x2213200: "4656452d454f57425200240000020000090000000500000000000000010000008b528570ff01",
    }.items():
        data[at : at + len(text) // 2] = bytes.fromhex(text)
    found = eow.read_bitmaps(device_of(data), [0x2212000], len(data), is_growing=True)
    assert list(found.unknown) == [(0, 0x2000), (0x11F0000, len(data))]
    assert found.places.within(0, 0x2300000) == [(0x2212000, 0x2235000)]
