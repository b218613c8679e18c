"""The quick ways to read a chunk give what zlib gives, and hide no damage."""

import random
import zlib

import pytest

import gffs
from gffs.sources.detect.images import open_image
from gffs.sources.ewf import chunks
from gffs.sources.inflating import inflate_whole
from tests.lab import MIB, flip, sectors_of, tool

CHUNK = 32 << 10


def words(size):
    generator = random.Random(3)
    return b"".join(b"%d words " % generator.randrange(999) for _ in range(size // 8))[:size]


@pytest.fixture
def e01(tmp_path):
    (tmp_path / "raw.dd").write_bytes(words(MIB) + bytes(15 * MIB))
    tool("ewfacquire", "-u", "-c", "fast", "-t", "disk", "raw.dd", cwd=tmp_path)
    return tmp_path / "disk.E01"


@pytest.mark.parametrize("strategy", [zlib.Z_DEFAULT_STRATEGY, zlib.Z_FIXED, zlib.Z_RLE])
def test_no_flipped_bit_passes_libdeflate_that_zlib_would_refuse(strategy):
    plain, packer = words(2000) + bytes(2000), zlib.compressobj(strategy=strategy)
    stored = packer.compress(plain) + packer.flush()
    assert inflate_whole(stored, len(plain)) == (None if strategy == zlib.Z_FIXED else plain)
    for bit in range(8 * len(stored)):
        flipped = bytearray(stored)
        flipped[bit // 8] ^= 1 << bit % 8
        if (whole := inflate_whole(flipped, len(plain))) is not None:
            assert whole == zlib.decompress(flipped)


def test_a_stream_of_another_length_is_declined():
    stored = zlib.compress(words(4000))
    assert inflate_whole(stored, 3999) is inflate_whole(stored, 4001) is None
    assert inflate_whole(stored[:-1], 4000) is None


def test_chunks_of_zeros_are_a_hole_and_are_not_inflated(e01, monkeypatch):
    with open_image(str(e01)) as source:
        monkeypatch.delattr(chunks, "inflate_whole")
        monkeypatch.delattr(chunks, "_inflated")
        assert source.is_hole(MIB, 15 * MIB)
        assert not source.is_hole(MIB - 1, MIB)
        assert not source.is_hole(MIB, 15 * MIB + 1)
        for length in (1, CHUNK, 3 * MIB):
            out = memoryview(bytearray(b"\1" * length))
            source.read_into(MIB + 7, out)
            assert out == bytes(length)


@pytest.mark.parametrize("byte", [0, 20, -1])
def test_damage_to_a_chunk_of_zeros_is_found_after_it_was_read(e01, byte):
    with open_image(str(e01)) as source:
        assert source.is_hole(8 * MIB, 8 * MIB)
        chunk = source.stored_chunk(12 * MIB)
        flip(e01, chunk.position + byte % len(chunk.stored))
        assert not source.is_hole(8 * MIB, 8 * MIB)
        source.read(12 * MIB - CHUNK, 3 * CHUNK)
        assert len(source.flaws) == 1


def test_zeros_in_the_place_of_sealed_content_are_quarantined(e01, tmp_path):
    flip(tmp_path / "raw.dd", 12 * MIB)
    gffs.seal(tmp_path / "raw.dd", tmp_path / "matrix")
    with gffs.open(e01, tmp_path / "matrix") as image:
        with pytest.raises(OSError):
            image.pread(512, 12 * MIB)
        assert sectors_of(image.report().quarantined) == {12 * 2048}
