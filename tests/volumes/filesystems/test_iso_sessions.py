"""Each session of a disc is read once, and nothing else is taken for one."""

import pytest

from gffs.volumes.detect import open_stack
from gffs.volumes.device import Device
from gffs.volumes.interface import Part
from gffs.volumes.options import VolumeOptions
from tests.lab import tool
from tests.volumes import disks
from tests.volumes.filesystems.discs import BLOCK, mastered, read, read_whole, volumes, xorriso

FIRST, LATER = {"first.txt": b"first"}, {"docs/later.txt": b"later"}


def later_session(folder, sector, *options):
    """The first session, and one that was written at that sector."""
    (folder / "first.iso").write_bytes(first := mastered(folder / "first", FIRST, "-R", "-J"))
    link = "-C", f"0,{sector}", "-M", folder / "first.iso"
    return first, mastered(folder / "later", LATER, "-R", "-J", *link, *options)


@pytest.mark.parametrize("sector", [192, 11583, 40960])
def test_a_later_session_is_found_behind_the_gap_of_each_kind_of_disc(tmp_path, sector):
    first, later = later_session(tmp_path, sector)
    data = first.ljust(sector * BLOCK, b"\0") + later
    assert list(volumes(data)) == ["0", "0-session2"]
    assert (read_whole(data), read_whole(data, "0-session2")) == (FIRST, FIRST | LATER)


def test_a_session_too_far_to_be_searched_for_is_named_by_a_whole_walk(tmp_path):
    first, later = later_session(tmp_path, 70000)
    reading = read(first.ljust(70000 * BLOCK, b"\0") + later)
    assert f"byte {70016 * BLOCK:,} is not read" in reading.problems["volume"]


def test_a_later_session_whose_primary_descriptor_is_blank_has_a_row(tmp_path):
    first, later = later_session(tmp_path, 200)
    later[16 * BLOCK : 17 * BLOCK] = bytes(BLOCK)
    problem = volumes(first.ljust(200 * BLOCK, b"\0") + later)["0-session2"].problem
    assert "no primary volume descriptor" in str(problem)


@pytest.mark.parametrize("is_alone", [True, False])
def test_a_session_is_read_although_the_image_lacks_what_comes_before(tmp_path, is_alone):
    first, later = later_session(tmp_path, 11583)
    reading = read(later) if is_alone else read(first + later, "0-session2")
    assert reading.files == LATER
    assert list(reading.problems) == ["first.txt"]
    assert "earlier session" in reading.problems["first.txt"]


def test_the_earlier_sessions_of_xorriso_count_and_its_copy_of_the_last_does_not(tmp_path):
    image = tmp_path / "disc.iso"
    assert list(volumes(xorriso(image, "-map", disks.plant(tmp_path / "a", FIRST), "/"))) == ["0"]
    xorriso(image, "-joliet", "on", "-map", disks.plant(tmp_path / "b", LATER), "/")
    data = xorriso(image, "-rm", "/first.txt")
    assert {name: read_whole(data, name) for name in volumes(data)} == {
        "0": LATER,
        "0-session1": FIRST,
        "0-session2": FIRST | LATER,
    }


def test_sessions_are_found_although_the_last_has_replaced_the_first_descriptors(tmp_path):
    (image := tmp_path / "disc.iso").write_bytes(mastered(tmp_path, FIRST, "-R"))
    xorriso(image, "-map", disks.plant(tmp_path / "b", LATER), "/")
    data = xorriso(image, "-rm", "/first.txt")
    found = {name: read_whole(data, name) for name in volumes(data)}
    assert found == {"0": LATER, "0-session2": FIRST | LATER}


def test_an_earlier_session_whose_descriptor_is_unproven_has_a_row(tmp_path):
    xorriso(image := tmp_path / "disc.iso", "-map", disks.plant(tmp_path / "a", FIRST), "/")
    data = xorriso(image, "-rm", "/first.txt")
    assert "quarantined" in str(volumes(data, lost=[48 * BLOCK // 512])["0-session1"].problem)


def test_descriptors_for_a_partition_of_the_same_files_are_no_session(tmp_path):
    files = {f"d{n}/f": b"%d" % n for n in range(40)}
    options = "-as", "mkisofs", "-R", "-J", "-partition_offset", "16"
    data = tool("xorriso", *options, disks.plant(tmp_path, files)).stdout
    assert (list(volumes(data)), read_whole(data)) == (["0"], files)


@pytest.mark.parametrize("folders", [1, 300])
def test_an_iso_file_behind_the_disc_is_no_session(tmp_path, folders):
    stored = mastered(tmp_path / "stored", {f"d{n}/f": b"x" for n in range(folders)}, "-R", "-J")
    data = mastered(tmp_path, FIRST, "-R", "-no-pad") + bytes(8 * BLOCK) + stored
    assert (list(volumes(data)), read_whole(data)) == (["0"], FIRST)


def test_a_hybrid_disc_on_a_large_stick_is_opened_without_reading_the_stick(tmp_path):
    data, lengths = mastered(tmp_path, FIRST, "-R"), []
    data[510:512] = b"\x55\xaa"

    class Stick:
        def salvage(self, offset, length):
            lengths.append(length)
            assert sum(lengths) < 80 << 20
            return bytes(data[offset : offset + length]).ljust(length, b"\0"), []

    device = Device(Stick(), [(0, 0, 64 << 30)], 64 << 30)
    (opened,) = open_stack(Part("0", device), VolumeOptions())
    assert sum(lengths) < 33 << 20
    seen = {
        entry.inode
        for entry in opened.system.entries(opened.system.node(opened.system.root.key).folder)
    }
    assert list(opened.system.unlisted(seen, False)) == []


def test_an_image_without_its_run_out_padding_is_whole(tmp_path):
    data = mastered(tmp_path, FIRST, "-R")[: -150 * BLOCK]
    assert (volumes(data)["0"].system.size, read_whole(data)) == (len(data), FIRST)
