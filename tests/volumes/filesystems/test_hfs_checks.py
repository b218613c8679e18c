"""HFS+ volumes that were damaged before they were sealed, left mounted, wrapped or encrypted."""

import csv
import struct

import pytest

from tests.lab import corpus, run, tool
from tests.volumes.examiner import Case, by_path
from tests.volumes.filesystems.hfs_writer import (
    BLOCK,
    FILE_INODES,
    FOLDER_INODES,
    LINK_CHAIN,
    Writer,
)
from tests.volumes.filesystems.walked import Walked
from tests.volumes.trees import contents

FILES = {f"/d/file{n:02}": b"content %d" % n for n in range(24)}
ATTRIBUTES, FILE_COUNT = 1028, 1056
UNMOUNTED, JOURNALED = 1 << 8, 1 << 13


def image_of(volume, folder):
    return bytearray(volume.write(folder / "written.img").read_bytes())


@pytest.fixture
def image(tmp_path):
    volume = Writer()
    folder = volume.add(2, "d")
    for path, data in FILES.items():
        volume.add(folder, path.rpartition("/")[2], data)
    return image_of(volume, tmp_path)


def key_of(image, name):
    """Where the key of a file in the folder starts."""
    return image.index(struct.pack(">IH", 16, len(name)) + name.encode("utf-16-be")) - 2


def extracted(image, folder, code):
    (folder / "changed.img").write_bytes(image)
    case = Case(folder / "changed.img", folder)
    run("extract", case.image, case.matrix, folder / "out", code=code)
    with open(folder / "out/manifest.csv") as manifest:
        return contents(folder / "out"), {row["path"]: row for row in csv.DictReader(manifest)}


@pytest.mark.parametrize("sector", [0, 1, 2, 7])
def test_a_blank_sector_in_a_leaf_is_said_and_the_later_names_come(image, sector):
    at = key_of(image, "file08") // BLOCK * BLOCK + sector * 512
    image[at : at + 512] = bytes(512)
    walked = Walked(image)
    assert walked.problems.keys() == {"/d", "volume"}
    assert walked.files.items() < FILES.items() and len(walked.files) >= 18
    assert "/d/file23" in walked.files


def test_a_record_of_an_unknown_type_costs_only_itself(image):
    image[key_of(image, "file08") + 21] = 6
    walked = Walked(image)
    assert FILES.keys() - walked.files.keys() == {"/d/file08"}
    assert "neither a file nor a folder" in walked.problems["/d"]


def test_a_record_with_another_parent_is_an_orphan_and_hides_no_other(image, tmp_path):
    image[key_of(image, "file08") + 3] = 1
    found, _ = extracted(image, tmp_path, code=0)
    assert found["0/$OrphanFiles/file08"] == (FILES["/d/file08"],)
    assert sum(f"0{path}" in found for path in FILES) == len(FILES) - 1


def test_the_files_of_a_leaf_that_the_index_has_lost_come_out_in_their_folder(image, tmp_path):
    leaf = key_of(image, "file08") // BLOCK * BLOCK
    first_key = image[leaf + 14 : leaf + 34]
    image[image.rindex(first_key) + 23] += 1
    found, rows = extracted(image, tmp_path, code=1)
    assert {path: found[f"0{path}"][0] for path in FILES} == FILES
    assert rows["0/d"]["status"] == "incomplete"


def test_an_extent_that_is_too_long_is_not_served(tmp_path):
    volume = Writer()
    volume.add(2, "file", b"a" * BLOCK + b"b" * BLOCK)
    image = image_of(volume, tmp_path)
    image[image.index(struct.pack(">4I", 2, 1, 4, 1)) + 7] = 3
    assert "the extents of file 16 hold" in Walked(image).problems["/file"]


def test_fewer_files_than_a_cleanly_unmounted_volume_counts_are_a_gap(image):
    struct.pack_into(">I", image, FILE_COUNT, len(FILES) + 1)
    assert Walked(image).problems == {"volume": "it counts 26 files and folders, but has 25"}
    struct.pack_into(">I", image, ATTRIBUTES, 0)
    walked = Walked(image)
    assert walked.problems == {}
    assert walked.system.caveats == [("it was not unmounted cleanly", False, False)]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("end", "gaps"), [(512, 0), (2048, 1)])
def test_a_journal_is_a_gap_only_if_it_holds_transactions(image, order, end, gaps):
    struct.pack_into(">I4xI", image, ATTRIBUTES, JOURNALED, 200)
    struct.pack_into(">I32x2Q", image, 200 * BLOCK, 1, 201 * BLOCK, 8 * BLOCK)
    struct.pack_into(f"{order}2I2Q", image, 201 * BLOCK, 0x4A4E4C78, 0x12345678, 512, end)
    caveats = Walked(image).system.caveats
    assert sum(each.is_gap and each.concerns_files for each in caveats) == gaps
    assert "may hold changes" in Walked(image, [201 * 8]).system.caveats[0].text


def test_the_books_balance_with_links_to_folders_bad_blocks_and_attribute_forks(tmp_path):
    volume = Writer()
    folders = volume.add(2, FOLDER_INODES)
    shared = volume.add(folders, f"dir_{volume.next_id}", special=2, flags=LINK_CHAIN)
    volume.set_attribute(volume.add(shared, "letter", b"text"), "large", b"x" * 5000)
    for day in "monday", "tuesday":
        link = {"finder": b"fdrpMACS", "special": shared, "flags": LINK_CHAIN}
        volume.add(2, day, b"", resources=b"alias" * 90, **link)
    volume.mark_bad_block(250)
    found, _ = extracted(image_of(volume, tmp_path), tmp_path, code=0)
    assert found["0/monday/letter"] == found["0/tuesday/letter"] == (b"text",)


def test_a_hard_link_without_its_target_is_no_empty_file(tmp_path):
    volume = Writer()
    volume.add(2, FILE_INODES)
    volume.add(2, "link", b"", finder=b"hlnkhfs+", special=77)
    walked = Walked(image_of(volume, tmp_path))
    assert list(walked.problems) == ["/link"] and "iNode77" in walked.problems["/link"]


def test_a_broken_attributes_file_costs_no_content(tmp_path):
    volume = Writer()
    volume.set_attribute(volume.add(2, "file", b"text"), "name", b"the value")
    image = image_of(volume, tmp_path)
    image[image.index(b"the value") // BLOCK * BLOCK + 8] = 7
    walked = Walked(image)
    assert walked.files == {"/file": b"text"} and walked.nodes["/file"].streams_problem


def test_a_file_under_content_protection_is_refused(tmp_path):
    volume = Writer()
    volume.add(2, "plain", b"text")
    volume.set_attribute(volume.add(2, "secret", b"cipher"), "com.apple.system.cprotect", b"key")
    image = image_of(volume, tmp_path)
    struct.pack_into(">I", image, ATTRIBUTES, UNMOUNTED | 1 << 30)
    walked = Walked(image)
    assert walked.problems == {"/secret": "it is encrypted by content protection"}
    assert walked.files["/plain"] == b"text"


def test_a_slash_in_a_name_is_the_colon_that_macos_shows(tmp_path):
    volume = Writer()
    volume.add(2, "1/2", b"half")
    assert Walked(image_of(volume, tmp_path)).files == {"/1:2": b"half"}


def test_a_volume_in_an_hfs_wrapper_is_read_and_its_damage_is_named(tmp_path):
    inner = corpus("dfvfs/hfsplus.raw").read_bytes()
    image = bytearray(5 * BLOCK) + inner + bytes(BLOCK)
    wrapper = b"BD", BLOCK, 8, b"H+", 4, len(inner) // BLOCK
    struct.pack_into(">2s18xI4xH94x2s2H", image, 1024, *wrapper)
    found, _ = extracted(image, tmp_path, code=0)
    passwords = tool("icat", "-f", "hfs", tmp_path / "changed.img", 20).stdout
    assert found["0/passwords.txt"] == (passwords,)
    (tmp_path / "again").mkdir()
    case = Case(tmp_path / "changed.img", tmp_path / "again")
    listing = case.listing(case.sector_of(passwords))
    assert (list(by_path(listing)), listing.incomplete) == (["/passwords.txt"], ())
