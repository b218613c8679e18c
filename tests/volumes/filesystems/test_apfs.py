"""APFS: trees that other readers accept, and containers that are damaged or of another kind."""

import random
import struct

import pytest

from tests.lab import corpus, run, tool
from tests.volumes.examiner import Case
from tests.volumes.filesystems.apfs_writer import (
    BLOCK,
    VOLUME_BLOCK,
    Writer,
    blocks_with,
    patch,
)
from tests.volumes.filesystems.walked import Walked, volumes

_noise = random.Random(2017).randbytes
FILES = {f"/d/file{n}": _noise(100 + 700 * n) for n in range(12)}
SPARSE, LARGE = bytes(BLOCK) + _noise(BLOCK) + bytes(BLOCK + 9), _noise(5000)
SF_DATALESS = 0x4000_0000


def populated(is_sealed=False):
    volume = Writer(is_sealed)
    folder = volume.add(2, "d")
    for path, data in FILES.items():
        volume.add(folder, path.rpartition("/")[2], data)
    return volume


@pytest.fixture
def by_macos():
    return bytearray(corpus("dfvfs/apfs.raw").read_bytes())


def checkpoints(image):
    """The blocks of their superblocks, the newest last."""
    blocks = blocks_with(image, b"NXSB")[1:]
    return sorted(blocks, key=lambda n: struct.unpack_from("<Q", image, n * BLOCK + 16))


@pytest.mark.parametrize("is_sealed", [False, True])
def test_a_deep_tree_gives_the_files_that_7zip_finds(is_sealed, tmp_path):
    image = populated(is_sealed).finish()
    (tmp_path / "image").write_bytes(image)
    tool("7zz", "x", "-tapfs", f"-o{tmp_path / 'out'}", tmp_path / "image")
    theirs = {f"/d/{path.name}": path.read_bytes() for path in (tmp_path / "out/d").iterdir()}
    walked = Walked(image)
    assert walked.files == theirs == FILES
    assert (walked.problems, walked.unlisted, walked.system.caveats) == ({}, [], [])


def test_holes_clones_hard_links_and_large_attributes_are_those_of_icat(tmp_path):
    volume = Writer()
    sparse = volume.add(2, "sparse", SPARSE)
    volume.add(2, "clone", SPARSE, clone_of=sparse)
    volume.link(2, "link", first := volume.add(2, "first", LARGE))
    volume.extent(first, 2 * BLOCK, 150, flags=2)  # preallocated, past the size
    volume.set_attribute(first, "large", LARGE[::-1])
    walked = Walked(image := volume.finish())
    files = {"/sparse": SPARSE, "/clone": SPARSE, "/first": LARGE, "/link": LARGE}
    assert walked.files == files | {"/first:large": LARGE[::-1], "/link:large": LARGE[::-1]}
    assert (walked.nodes["/link"].links, walked.inodes["/link"]) == (2, first)
    (path := tmp_path / "image").write_bytes(image)
    for name, data in files.items():
        assert tool("icat", "-B", VOLUME_BLOCK, path, walked.inodes[name]).stdout == data


@pytest.mark.parametrize("is_sealed", [False, True])
@pytest.mark.parametrize("damage", ["flipped", "blank", "quarantined"])
def test_a_damaged_leaf_costs_only_its_own_names(is_sealed, damage):
    image = populated(is_sealed).finish()
    leaf = next(
        n
        for n in range(200, 400)
        if (block := image[n * BLOCK : (n + 1) * BLOCK])[34:36] == bytes(2)
        and block.count(b"file") == 5
    )
    if damage == "flipped":
        image[image.index(b"file", leaf * BLOCK)] ^= 1
    elif damage == "blank":
        image[leaf * BLOCK : leaf * BLOCK + 512] = bytes(512)
    walked = Walked(image, [leaf * 8] if damage == "quarantined" else [])
    assert walked.problems.keys() == {"/d", "volume"}
    assert len(walked.files) == 7 and walked.files.items() <= FILES.items()
    found = {f"/d/{each.entry.name}" for each in walked.unlisted if each.parent == 16}
    assert found == FILES.keys() - walked.files.keys()


def test_a_quarantined_sector_costs_only_the_records_in_it(by_macos):
    sound, costs = Walked(by_macos), set()
    leaf = by_macos.rindex(b"passwords.txt") // BLOCK
    for sector in range(leaf * 8 + 2, leaf * 8 + 8):
        walked = Walked(by_macos, [sector])
        assert walked.files.items() <= sound.files.items()
        assert walked.files == sound.files or walked.problems
        costs.add(len(sound.files) - len(walked.files))
    assert len(costs) > 2
    unused_halves = [n * 8 + 4 for n in range(110) if n > leaf or n < 9]
    oldest_checkpoint = 8
    assert Walked(by_macos, [*unused_halves, oldest_checkpoint]).files == sound.files


def test_a_missing_extent_is_no_hole():
    volume = Writer()
    number = volume.add(2, "file", LARGE)
    volume.records = [each for each in volume.records if each[0] != (number, 8, 0)]
    assert "hold 0 of 5,000 bytes" in Walked(volume.finish()).problems["/file"]


def test_dataless_files_and_folders_are_refused():
    volume = Writer()
    volume.add(2, "folder", flags=SF_DATALESS)
    volume.add(2, "bare", b"", flags=SF_DATALESS)
    evicted = volume.add(2, "evicted", b"", flags=SF_DATALESS | 0x20)
    volume.set_attribute(evicted, "com.apple.decmpfs", struct.pack("<4sIQ", b"fpmc", 0x80000001, 9))
    walked = Walked(volume.finish())
    assert walked.problems.keys() == {"/folder", "/bare", "/evicted"}
    assert all("dataless" in why for why in walked.problems.values())
    assert walked.nodes["/evicted"].content.size == 9


def test_a_data_fork_counts_unless_both_the_flag_and_the_attribute_say_compressed():
    volume = Writer()
    volume.add(2, "flag", b"text", flags=0x20)
    volume.add(2, "empty", b"", flags=0x20)
    leftover = struct.pack("<4sIQ", b"fpmc", 3, 3) + b"\xffold"
    volume.set_attribute(volume.add(2, "attribute", b"new"), "com.apple.decmpfs", leftover)
    walked = Walked(volume.finish())
    assert (walked.files["/flag"], walked.files["/attribute"]) == (b"text", b"new")
    assert list(walked.problems) == ["/empty"] and walked.nodes["/flag"].notes


def test_an_inode_that_no_folder_lists_is_found_and_an_unlinked_one_is_deleted():
    volume = Writer()
    volume.add(2, "lost", b"a", is_listed=False)
    volume.add(3, "open", b"b")
    found = [(u.entry.name, u.parent, u.is_deleted) for u in Walked(volume.finish()).unlisted]
    assert found == [("lost", 2, False), ("open", 3, True)]


def test_fewer_inodes_than_the_volume_counts_are_a_gap(by_macos):
    patch(by_macos, VOLUME_BLOCK, 184, "<Q", 12)
    assert Walked(by_macos).problems == {"volume": "it counts 15 files and folders, but has 10"}


def test_extract_says_how_many_snapshots_it_has_not_read(by_macos, tmp_path):
    patch(by_macos, VOLUME_BLOCK, 216, "<Q", 3)
    (tmp_path / "volume").write_bytes(by_macos)
    case = Case(tmp_path / "volume", tmp_path)
    done = run("extract", case.image, case.matrix, tmp_path / "out", code=0)
    assert "it has 3 snapshots" in done.stdout


def test_each_slot_of_the_container_is_read_or_has_its_problem(by_macos):
    for block in blocks_with(by_macos, b"NXSB"):
        patch(by_macos, block, 184, "<4Q", 0, 1, 0, 1026)
    missing, present = volumes(by_macos)
    assert (missing.path[-1], str(missing.problem)) == ("1", "its object map lacks object 1")
    assert present.system.label == "apfs_test"


@pytest.mark.parametrize("is_quarantined", [False, True])
def test_block_0_stands_in_for_the_newest_superblock(by_macos, is_quarantined):
    sound, newest = Walked(by_macos).files, checkpoints(by_macos)[-1]
    by_macos[newest * BLOCK + 200] ^= 1
    walked = Walked(by_macos, [newest * 8] if is_quarantined else [])
    assert (walked.files, walked.system.caveats) == (sound, [])


def test_an_older_checkpoint_is_said_to_be_one_and_never_stands_in_for_an_unproven_one(by_macos):
    *_, older, newest = checkpoints(by_macos)
    by_macos[:BLOCK] = by_macos[older * BLOCK : (older + 1) * BLOCK]
    assert Walked(by_macos).system.caveats == []
    for lost in [newest * 8], [newest * 8 - 8, newest * 8]:
        assert "quarantined" in str(volumes(by_macos, lost)[0].problem)
    by_macos[newest * BLOCK + 200] ^= 1
    ((text, is_gap, concerns_files),) = Walked(by_macos).system.caveats
    assert "newest checkpoint is invalid" in text and is_gap and concerns_files


@pytest.mark.parametrize(
    ("magic", "offset", "value", "words"),
    [
        (b"NXSB", 64, 0x102, "Fusion"),
        (b"NXSB", 64, 0x4002, "unknown incompatible features 0x4000"),
        (b"APSB", 56, 0x11, "restore"),
        (b"APSB", 56, 0x4001, "unknown incompatible APFS features 0x4000"),
        (b"APSB", 976, 1234, "still encrypting"),
    ],
)
def test_what_is_not_known_is_refused_by_name(by_macos, magic, offset, value, words):
    for block in blocks_with(by_macos, magic):
        patch(by_macos, block, offset, "<Q", value)
    (volume,) = volumes(by_macos)
    assert volume.system is None and words in str(volume.problem)
