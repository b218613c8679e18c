"""After a scan, a small read of any local source is proven by its pages."""

import errno
import random

import pytest

import gffs
from gffs.parallel import no_progress
from gffs.sources.split.source import SplitSource
from tests.lab import MIB, flip, sectors_of

PAGE, BLOCK = 32 << 10, 128 << 10
MEDIA = random.Random(2).randbytes(8 * MIB + 700)


@pytest.fixture
def image(tmp_path):
    (tmp_path / "disk.001").write_bytes(MEDIA[: 5 * MIB])
    (tmp_path / "disk.002").write_bytes(MEDIA[5 * MIB :])
    gffs.seal(tmp_path / "disk.001", tmp_path / "matrix")
    with gffs.open(tmp_path / "disk.001", tmp_path / "matrix") as opened:
        opened._view.scan_for_serving(no_progress)
        yield opened


@pytest.fixture
def lengths(image, monkeypatch):
    """Of the reads that reach the source."""
    found, read_into = [], SplitSource.read_into

    def counted(source, offset, out):
        found.append(len(out))
        read_into(source, offset, out)

    monkeypatch.setattr(SplitSource, "read_into", counted)
    return found


def test_a_small_read_takes_only_its_pages_and_those_only_once(image, lengths):
    for offset, length in (3 * BLOCK, 4096), (9 * BLOCK + PAGE - 9, 200), (9 * BLOCK + 9000, 10):
        assert image.pread(length, offset) == MEDIA[offset : offset + length]
    assert lengths == [PAGE] * 3


def test_a_page_is_read_anew_once_the_view_forgets(image, tmp_path):
    image.pread(512, 1000 * 512)
    flip(tmp_path / "disk.001", 1000 * 512)
    image._view.forget()
    with pytest.raises(OSError):
        image.pread(512, 1000 * 512)


def test_a_short_run_is_not_read_ahead_of_and_a_long_one_goes_by_whole_pieces(image, lengths):
    assert image.read(BLOCK) + image.read(BLOCK) + image.read(BLOCK) == MEDIA[: 3 * BLOCK]
    assert sum(lengths) == 3 * BLOCK
    assert b"".join(iter(lambda: image.read(BLOCK), b"")) == MEDIA[3 * BLOCK :]
    assert max(lengths) == MIB


def test_small_reads_anywhere_give_the_sealed_bytes(image):
    generator = random.Random(4)
    for _ in range(500):
        image._view.forget()
        offset, length = generator.randrange(len(MEDIA)), generator.randrange(1, 20_000)
        assert image.pread(length, offset) == MEDIA[offset : offset + length]


def test_a_sector_that_changes_after_the_scan_is_refused_even_if_it_changes_back(image, tmp_path):
    for _ in range(2):
        flip(tmp_path / "disk.001", 1000 * 512)
        with pytest.raises(OSError) as refused:
            image.pread(512, 1000 * 512)
        assert refused.value.errno == errno.EIO
        assert sectors_of(image.report().quarantined) == {1000}
