"""The parts of tests/lab.py on which other tests rely without checking them."""

import gzip

from tests.lab import corpus, tool, unpacked


def test_a_gzip_image_is_unpacked_once():
    name = "go-apfs-v2/hfs-apm.img.gz"
    image = unpacked(name)
    written = image.stat().st_mtime_ns
    assert image.read_bytes() == gzip.decompress(corpus(name).read_bytes())
    assert unpacked(name).stat().st_mtime_ns == written


def test_a_zstd_image_is_unpacked_as_a_sparse_file():
    name = "ext4-view-rs/test_disk_4k_block_journal.bin.zst"
    image = unpacked(name)
    assert image.read_bytes() == tool("zstd", "-dc", corpus(name)).stdout
    assert image.stat().st_blocks * 512 < image.stat().st_size / 2


def test_an_archive_is_unpacked_as_a_folder():
    assert list(unpacked("cryptsetup/bitlk-images.tar.xz").glob("*/images.conf"))
