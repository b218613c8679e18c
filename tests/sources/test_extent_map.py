import pytest

from gffs.sources.extent_map import ExtentMap
from gffs.sources.local.raw import RawSource
from gffs.sources.source import Missing


@pytest.fixture
def image(tmp_path):
    """Ten bytes: a gap, three bytes of a longer file, and a file that reaches past the end."""
    image = ExtentMap("image", 10)
    for start, length, content in (2, 3, b"abcX"), (5, 8, b"defghXXX"):
        (path := tmp_path / str(start)).write_bytes(content)
        image.add(start, length, RawSource(str(path), keep_open=False))
    return image


def gap_of(image, offset, length):
    with pytest.raises(Missing) as error:
        image.read(offset, length)
    return error.value.gap


def test_a_read_crosses_extents_and_stops_at_the_size(image):
    assert image.read(2, 8) == b"abcdefgh"
    assert gap_of(image, 9, 3) == range(10, 12)


def test_what_no_extent_fills_is_missing(image):
    assert gap_of(image, 1, 4) == range(2)
    assert image.gaps(12) == [range(2), range(10, 12)]


def test_the_gap_of_a_part_is_given_in_offsets_of_the_whole(image, tmp_path):
    (tmp_path / "5").write_bytes(b"de")
    assert gap_of(image, 2, 8) == range(7, 10)
