"""The parts of tests/lab.py on which other tests rely without checking them."""

import gzip

import pytest

from tests import lab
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


@pytest.mark.parametrize("name", ["dfvfs/unlisted.raw", "dfv", "README.md"])
def test_a_corpus_file_that_is_not_listed_fails_the_test_that_asks_for_it(name):
    with pytest.raises(AssertionError, match="is not listed"):
        corpus(name)


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("true", pytest.fail)])
def test_a_missing_corpus_file_names_the_script(monkeypatch, tmp_path, ci, outcome):
    monkeypatch.setattr(lab, "CORPUS", tmp_path)
    monkeypatch.setenv("CI", ci)
    monkeypatch.delenv("GFFS_TEST_QUICK", raising=False)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception)) as raised:
        corpus("fatfs/fat12.img")
    assert raised.type is outcome.Exception
    assert "scripts/corpus downloads it" in str(raised.value)
