"""Compressed files: each type against 7-Zip, and data that Apple's encoder wrote."""

import struct
import zlib
from itertools import accumulate

import pytest

from gffs.volumes.errors import Malformed
from gffs.volumes.filesystems.apple import lzfse
from tests.lab import corpus, tool
from tests.volumes.filesystems.hfs_writer import Writer
from tests.volumes.filesystems.walked import Walked

UNIT = 1 << 16
TEXT = b"abc" * 30_000


def header(kind, size):
    return struct.pack("<4sIQ", b"fpmc", kind, size)


def lzvn(data):
    """Of data that repeats its first three bytes: those, and then matches at a distance of 3."""
    large, rest = divmod(len(data) - 6, 271)
    last = bytes([0xF0, rest - 16] if rest > 15 else [0xF0 | rest])
    return b"\xc0\x03" + data[:3] + b"\xf0\xff" * large + last + b"\x06" + bytes(7)


def lzvn_in_lzfse(data):
    return b"bvxn" + struct.pack("<2I", len(data), len(packed := lzvn(data))) + packed + b"bvx$"


def resource_fork(kind, units):
    if kind != 4:
        offsets = accumulate(map(len, units), initial=4 * len(units) + 4)
        return b"".join(struct.pack("<I", each) for each in offsets) + b"".join(units)
    starts = accumulate(map(len, units), initial=8 * len(units) + 4)
    table = b"".join(struct.pack("<2I", at, len(u)) for at, u in zip(starts, units, strict=False))
    data = struct.pack("<I", len(units)) + table + b"".join(units)
    places = struct.pack(">4I", 256, 260 + len(data), 4 + len(data), 50).ljust(256, b"\0")
    resource_map = struct.pack(">24x3H4s4H8x", 28, 50, 0, b"cmpf", 0, 10, 1, 0xFFFF)
    return places + struct.pack(">I", len(data)) + data + resource_map


def volume_with(folder, attribute, resources=b""):
    volume = Writer()
    volume.set_attribute(
        volume.add(2, "file", b"", resources=resources), "com.apple.decmpfs", attribute
    )
    return volume.write(folder / "image")


@pytest.mark.parametrize(
    ("kind", "pack"),
    [
        *((kind, zlib.compress) for kind in (3, 4)),
        *((kind, lzvn) for kind in (7, 8)),
        (3, lambda data: b"\xff" + data),
        (7, lambda data: b"\x06" + data),
        (9, lambda data: b"\xcc" + data),
    ],
)
def test_each_type_gives_the_bytes_of_7zip(kind, pack, tmp_path):
    if kind % 2:
        data = TEXT[:900]
        image = volume_with(tmp_path, header(kind, len(data)) + pack(data))
    else:
        data, units = TEXT, [pack(TEXT[:UNIT]), pack(TEXT[UNIT:])]
        image = volume_with(tmp_path, header(kind, len(data)), resource_fork(kind, units))
    assert Walked(image.read_bytes()).files == {"/file": data}
    assert tool("7zz", "e", "-so", "-thfs", image, "disk/file").stdout == data


def test_lzfse_units_may_be_compressed_or_stored(tmp_path):
    fork = resource_fork(12, [lzvn_in_lzfse(TEXT[:UNIT]), b"\xff" + TEXT[UNIT:]])
    image = volume_with(tmp_path, header(12, len(TEXT)), fork)
    assert Walked(image.read_bytes()).files == {"/file": TEXT}


def test_lzfse_by_apples_encoder_gives_the_bytes_of_7zip(tmp_path):
    packed = corpus("dmgwiz/input_lzfse.dmg").read_bytes()
    disk = tool("7zz", "e", "-so", "-tdmg", corpus("dmgwiz/input_lzfse.dmg")).stdout
    streams = [each[each.index(b"bvx") :] + b"bvx$" for each in packed.split(b"bvx$")[:-1]]
    assert {each[:4] for each in streams} == {b"bvx2", b"bvxn"}
    for stream in streams:
        size = int.from_bytes(stream[4:8], "little")
        assert lzfse.decompress(stream, size) in disk
        with pytest.raises(Malformed):
            lzfse.decompress(stream[:-9] + b"bvx$", size)


@pytest.mark.parametrize(
    ("attribute", "words"),
    [
        (header(5, 5000) + bytes(12), "generation store"),
        (header(0x8000_0001, 5000), "dataless"),
        (header(13, 5000) + b"ZBM", "LZBITMAP"),
        (header(77, 5000), "type 0x4d"),
        (header(4, 5000), "no resource fork"),
        (header(3, 901) + zlib.compress(TEXT[:900]), "does not hold 901 bytes"),
        (header(3, 900) + zlib.compress(TEXT[:900])[:-1] + b"!", "zlib data is invalid"),
        (header(7, 900) + lzvn(TEXT[:900])[:8], "cut short"),
        (header(7, 900) + b"\xc0\x04" + lzvn(TEXT[:900])[2:], "starts outside"),
        (bytes(16), "no signature"),
    ],
)
def test_what_cannot_be_decoded_is_refused_by_name(attribute, words, tmp_path):
    walked = Walked(volume_with(tmp_path, attribute).read_bytes())
    assert "/file" not in walked.files and words in walked.problems["/file"]
