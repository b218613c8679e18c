"""A file of a disc comes out with its own bytes and attributes, or is refused by name."""

import os
import random

import pytest

from tests.lab import tool
from tests.volumes import disks
from tests.volumes.filesystems.discs import (
    BLOCK,
    both_orders,
    content,
    extent_of,
    mastered,
    read,
    read_whole,
    record_of,
    volumes,
    xorriso,
)

FILES = {"A": disks.filling("a", 3 * BLOCK), "B": disks.filling("b", 700)}
PACKABLE = {"text": b"a line\n" * 30000 + bytes(300000) + b"the end"}
FORK = "com.apple.ResourceFork"


def refusal(data):
    """Why A is refused. B is not."""
    reading = read(data)
    assert reading.files == {"B": FILES["B"]}
    return reading.problems["A"]


def apple_disc(folder, *options):
    finder_info = (b"TEXTttxt".ljust(34, b"\0") + b"\xff\x10\xda").ljust(300, b"\0")
    files = {"Note": b"data", ".resource/Note": FILES["A"], ".finderinfo/Note": finder_info}
    return mastered(folder, files, "-apple", "--cap", *options)


@pytest.mark.parametrize(
    ("options", "name"),
    [(["-r"], "Note"), (["-XA"], "NOTE"), (["-XA", "-J"], "Note"), (["-r", "-J"], "Note")],
)
def test_an_associated_file_is_the_resource_fork(tmp_path, options, name):
    expected = {name: b"data", f"{name}:{FORK}": FILES["A"]}
    assert read_whole(apple_disc(tmp_path, *options)) == expected


def test_the_finder_type_and_creator_are_noted(tmp_path):
    (note,) = read(apple_disc(tmp_path, "-r")).nodes["Note"].notes
    assert "'TEXT'" in note and "'ttxt'" in note


@pytest.mark.parametrize("offset", [2, 9, 10, 17])
def test_byte_orders_that_disagree_cost_only_that_file(tmp_path, offset):
    data = mastered(tmp_path, FILES)
    data[record_of(data, b"A.;1") + offset] ^= 1
    assert "byte orders" in refusal(data)


def test_a_disc_without_any_big_endian_numbers_is_read(tmp_path):
    data = mastered(tmp_path, FILES)
    for at in 16 * BLOCK + 156, record_of(data, b"A.;1"), record_of(data, b"B.;1"):
        data[at + 6 : at + 10] = data[at + 14 : at + 18] = bytes(4)
    assert read_whole(data) == FILES


@pytest.mark.parametrize(
    ("offset", "value", "why"),
    [
        (25, 0x80, "last extent is missing"),
        (25, 2, "blank or invalid"),
        (26, 1, "interleaved"),
        (28, 2, "disc 2 of a volume set"),
        (42, 0x15, "Form 2"),
        (42, 0x45, "CD-DA"),
    ],
)
def test_what_a_record_puts_out_of_reach_is_refused_by_name(tmp_path, offset, value, why):
    data = mastered(tmp_path, FILES, "-XA")
    data[16 * BLOCK + 120 : 16 * BLOCK + 124] = both_orders(2, 2)
    data[record_of(data, b"A.;1") + offset] = value
    assert why in refusal(data)


def test_a_sparse_file_is_refused_by_name(tmp_path):
    data = mastered(tmp_path, FILES, "-R")
    data[data.index(b"TF\x1a", record_of(data, b"A.;1"))] = ord("S")
    assert "sparse" in refusal(data)


def test_an_extended_attribute_record_gives_the_owner_and_no_content(tmp_path):
    data = mastered(tmp_path, FILES)
    at, start = record_of(data, b"A.;1"), extent_of(data, b"A.;1")
    data[at + 1], data[at + 25], data[at + 10 : at + 18] = 1, 0x10, both_orders(2 * BLOCK)
    data[start : start + 8] = both_orders(7, 2) + both_orders(8, 2)
    reading = read(data)
    assert reading.files["A"] == FILES["A"][BLOCK:]
    assert (reading.nodes["A"].owner, reading.nodes["A"].group) == (7, 8)


def test_logical_blocks_of_512_bytes_are_read(tmp_path):
    data = mastered(tmp_path, FILES)
    root = int.from_bytes(data[16 * BLOCK + 158 :][:4], "little") * BLOCK
    records = 16 * BLOCK + 156, root, root + 34, record_of(data, b"A.;1"), record_of(data, b"B.;1")
    for at in 16 * BLOCK + 80, *(at + 2 for at in records):
        data[at : at + 8] = both_orders(4 * int.from_bytes(data[at : at + 4], "little"))
    data[16 * BLOCK + 128 : 16 * BLOCK + 132] = both_orders(512, 2)
    assert read_whole(data) == FILES


def compressed(folder, version_2):
    tree = disks.plant(folder / "tree", PACKABLE)
    options = "-zisofs", f"version_2={version_2}", "-map", tree, "/"
    return xorriso(folder / "disc.iso", *options, "-set_filter_r", "--zisofs", "/")


@pytest.mark.parametrize(("version_2", "entry"), [("off", b"ZF\x10\1pz"), ("on", b"ZF\x10\2PZ")])
def test_both_versions_of_zisofs_are_read_and_no_other_algorithm(tmp_path, version_2, entry):
    data = compressed(tmp_path, version_2)
    assert read_whole(data) == read_whole(data.replace(entry, b"Z2" + entry[2:])) == PACKABLE
    assert "'XZ'" in read(data.replace(entry, entry[:4] + b"XZ")).problems["text"]


def test_no_changed_byte_of_a_zisofs_file_gives_other_content(tmp_path):
    data = compressed(tmp_path, "off")
    start, chance = extent_of(data, b"TEXT.;1"), random.Random(1)
    for at in chance.sample(range(start, start + 700), 60):
        data[at] ^= (bit := 1 << chance.randrange(8))
        reading = read(data)
        assert reading.files == PACKABLE or "zisofs" in reading.problems["text"]
        data[at] ^= bit
    data[start + 16 : start + 512] = bytes(496)
    assert "pointers" in read(data).problems["text"]


def test_owner_mode_times_links_and_extended_attributes_are_as_stored(tmp_path):
    tree = disks.plant(tmp_path / "tree", FILES)
    (tree / "link").symlink_to(target := "../" + "/".join(["a long name" * 9] * 6))
    os.utime(tree / "A", (1_000_000_000, 1_100_000_000))
    changes = (
        "-chown",
        "1234",
        "/A",
        "--",
        "-chgrp",
        "56",
        "/A",
        "--",
        "-chmod",
        "04750",
        "/A",
        "--",
    )
    attribute = "-setfattr", "user.origin", "x" * 600, "/A", "--"
    data = xorriso(tmp_path / "disc.iso", "-xattr", "on", "-map", tree, "/", *changes, *attribute)
    assert read_whole(data) == FILES | {"link": target, "A:user.origin": b"x" * 600}
    node = read(data).nodes["A"]
    assert (node.owner, node.group, node.stored_mode) == (1234, 56, 0o104750)
    assert node.times[1] == 1_100_000_000 * 10**9


def test_a_time_in_the_long_form_keeps_its_hundredths_and_its_zone(tmp_path):
    data = mastered(tmp_path, FILES, "-R")
    at = data.index(b"TF\x1a", record_of(data, b"A.;1")) + 4
    data[at : at + 18] = b"\x81" + b"2001090903464025" + bytes([8])
    assert read(data).nodes["A"].times[3] == 1_000_000_000_250_000_000


def test_a_blank_continuation_area_does_not_shorten_a_name(tmp_path):
    data = mastered(tmp_path, {"n" * 240: b"long"}, "-R")
    at = data.index(b"CE\x1c", record_of(data, b"NNNNNNNN.;1"))
    start = int.from_bytes(data[at + 4 : at + 8], "little") * BLOCK
    start += int.from_bytes(data[at + 12 : at + 16], "little")
    data[start : start + 200] = bytes(200)
    reading = read(data)
    assert reading.files == {} and "continuation area" in reading.problems[""]


def test_boot_images_that_no_folder_lists_are_internal_entries(tmp_path):
    tool("mkfs.vfat", "-C", tmp_path / "efi", "64")
    images = {"floppy": disks.filling("f", 1440 << 10), "efi": (tmp_path / "efi").read_bytes()}
    second = "-eltorito-alt-boot", "-b", "efi", "-no-emul-boot", "-boot-load-size", "4"
    hiding = "-hide", "floppy", "-hide", "efi", "-hide", "boot.catalog"
    data = mastered(tmp_path, FILES | images, "-b", "floppy", *second, *hiding)
    assert read_whole(data) == FILES
    opened = volumes(data)["0"]
    system = opened.system
    internal = [e for e in system.entries(system.node(system.root.key).folder) if e.internal]
    found = [content(opened.device, system.node(each.key).content) for each in internal]
    assert found == list(images.values())
