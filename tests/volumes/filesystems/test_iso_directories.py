"""No name of a disc is left out in silence, whichever hierarchy has it and whatever is blank."""

import pytest

from tests.volumes import disks
from tests.volumes.filesystems.discs import (
    BLOCK,
    extent_of,
    mastered,
    read,
    read_whole,
    record_of,
    volumes,
    xorriso,
)

FILES = {
    "Read me.txt": b"read me",
    "empty": b"",
    "A long folder name/A long name.text": b"long",
    "A long folder name/also empty": b"",
    "A long folder name/inner/last.txt": b"last",
}
MANY = {f"docs/F{n}.TXT": b"%d" % n for n in range(100, 200)}


@pytest.mark.parametrize("options", [["-J"], ["-R", "-J"], ["-R", "-J", "-iso-level", "4"]])
def test_hierarchies_of_the_same_files_give_each_once(tmp_path, options):
    data = mastered(tmp_path, FILES, *options)
    assert (list(volumes(data)), read_whole(data)) == (["0"], FILES)


def test_relocated_folders_and_links_give_nothing_twice(tmp_path):
    files = FILES | {"a/b/c/d/e/f/g/h/i/j/deep.txt": b"deep"}
    disks.plant(tmp_path / "tree", files)
    (tmp_path / "tree/a/same").hardlink_to(tmp_path / "tree/Read me.txt")
    (tmp_path / "tree/a/link").symlink_to("/etc/../x")
    expected = files | {"a/same": b"read me", "a/link": "/etc/../x"}
    assert read_whole(mastered(tmp_path, {}, "-R", "-J")) == expected


@pytest.mark.parametrize(
    ("hidden", "was", "becomes"),
    [
        ("A long name.text", "A long name.text", "A_LONG_N.TEX"),
        ("inner", "inner/last.txt", "INNER/LAST.TXT"),
        ("also empty", "also empty", "ALSO_EMP"),
    ],
)
def test_what_joliet_hides_comes_out_in_its_folder(tmp_path, hidden, was, becomes):
    expected = {path.replace(was, becomes): data for path, data in FILES.items()}
    assert read_whole(mastered(tmp_path, FILES, "-J", "-hide-joliet", hidden)) == expected


def test_what_only_joliet_has_comes_out_in_its_folder(tmp_path):
    assert read_whole(mastered(tmp_path, FILES, "-R", "-J", "-hide", "last.txt")) == FILES


def test_what_only_the_enhanced_hierarchy_has_comes_out(tmp_path):
    tree, image = disks.plant(tmp_path / "tree", FILES), tmp_path / "disc.iso"
    hiding = "-hide", "iso_rr", "/Read me.txt", "--"
    data = xorriso(image, "-compliance", "iso_9660_1999", "-map", tree, "/", *hiding)
    assert read_whole(data) == FILES


@pytest.mark.parametrize("size", [512, BLOCK])
def test_no_blank_sector_of_a_folder_costs_names_in_silence(tmp_path, size):
    sound = mastered(tmp_path, MANY, "-R")
    start, last = extent_of(sound, b"DOCS"), record_of(sound, b"F199.TXT;1")
    places = {path: record_of(sound, path[5:].encode() + b";1") for path in MANY}
    for at in range(start, last - last % BLOCK + 1, size):
        reading = read(sound[:at] + bytes(size) + sound[at + size :])
        outside = [p for p, n in places.items() if n + sound[n] <= at or n >= at + size]
        assert "blank or invalid" in reading.problems["docs"]
        assert {path: MANY[path] for path in outside}.items() <= reading.files.items()
        assert reading.files.items() <= MANY.items()


@pytest.mark.parametrize("options", [[], ["-R"]])
def test_no_changed_length_of_a_record_costs_names_in_silence(tmp_path, options):
    files = {
        "DOCS/" + name * length: name.encode()
        for name, length in zip("ABCD", (1, 28, 28, 4), strict=True)
    }
    data = mastered(tmp_path, files, "-l", *options)
    for path in files:
        at = record_of(data, path[5:].encode() + b".;1")
        for bit in range(8):
            data[at] ^= 1 << bit
            reading = read(data)
            assert reading.files == files or reading.problems, (path, bit)
            assert set(files) - set(reading.files) <= {path}
            data[at] ^= 1 << bit


def test_joliet_gives_the_files_of_a_blank_or_unproven_sector(tmp_path):
    data = mastered(tmp_path, MANY, "-R", "-J")
    at = extent_of(data, b"DOCS") + BLOCK
    for reading in (
        read(data, lost=[at // 512]),
        read(data[:at] + bytes(BLOCK) + data[at + BLOCK :]),
    ):
        assert (reading.files, list(reading.problems)) == (MANY, ["docs"])


def test_a_record_after_an_unproven_sector_is_not_taken_for_a_whole_file(tmp_path):
    data = mastered(tmp_path, MANY, "-R")
    at = extent_of(data, b"DOCS") + 2 * BLOCK
    reading = read(data, lost=[at // 512 - 1])
    name = data[at + 33 : at + 41].decode()
    assert "its first record" in reading.problems[f"docs/{name}"]


def test_a_blank_root_leaves_the_files_to_joliet(tmp_path):
    data = mastered(tmp_path, FILES, "-R", "-J")
    at = int.from_bytes(data[16 * BLOCK + 158 :][:4], "little") * BLOCK
    data[at : at + BLOCK] = bytes(BLOCK)
    assert ((reading := read(data)).files, list(reading.problems)) == (FILES, [""])


@pytest.mark.parametrize("is_first_table_blank", [False, True])
def test_a_folder_that_only_the_path_table_has_comes_out(tmp_path, is_first_table_blank):
    data = mastered(tmp_path, {"A/B/C.TXT": b"c"})
    at = record_of(data, b"B")
    data[at : at + data[at]] = bytes(data[at])
    if is_first_table_blank:
        table = int.from_bytes(data[16 * BLOCK + 140 :][:4], "little") * BLOCK
        data[table : table + BLOCK] = bytes(BLOCK)
    assert read_whole(data) == {"A/B/C.TXT": b"c"}


def test_a_blank_descriptor_does_not_hide_a_hierarchy_in_silence(tmp_path):
    data = mastered(tmp_path, FILES, "-R", "-J", "-hide", "last.txt")
    data[17 * BLOCK : 18 * BLOCK] = bytes(BLOCK)
    assert "volume descriptor at byte 34,816" in read(data).problems["volume"]


def test_a_blank_folder_of_the_other_hierarchy_is_said(tmp_path):
    data = mastered(tmp_path, FILES, "-R", "-J")
    at = extent_of(data, "inner".encode("utf-16-be"))
    data[at : at + BLOCK] = bytes(BLOCK)
    assert (reading := read(data)).files == FILES
    assert "other directory hierarchy" in reading.problems["volume"]


def test_a_folder_that_the_image_cuts_short_is_incomplete(tmp_path):
    data = mastered(tmp_path, MANY)
    assert "past the end" in read(data[: extent_of(data, b"DOCS") + BLOCK]).problems["DOCS"]


def test_each_version_of_a_file_comes_out(tmp_path):
    data = mastered(tmp_path, {"A.TXT": b"new", "B.TXT": b"old"})
    data = data.replace(b"A.TXT;1", b"A.TXT;2").replace(b"B.TXT;1", b"A.TXT;1")
    assert read_whole(data) == {"A.TXT;2": b"new", "A.TXT": b"old"}


def test_high_sierra_is_refused_by_name():
    data = bytearray(40 * BLOCK)
    data[16 * BLOCK + 8 : 16 * BLOCK + 15] = b"\1CDROM\1"
    assert "High Sierra" in str(volumes(data)["0"].problem)


@pytest.mark.parametrize("label", ["Café", "A label of more than 16 letters"])
def test_the_label_is_whole(tmp_path, label):
    data = mastered(tmp_path, FILES, "-J", "-input-charset", "utf-8", "-V", label)
    assert volumes(data)["0"].label == label
