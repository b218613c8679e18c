"""What the ext reader makes of each feature, and of structures that were broken before sealing."""

import re
import struct

import pytest

from gffs.files.worker.protocol import Book
from gffs.intervals import Intervals
from gffs.volumes.detect import open_disk
from gffs.volumes.errors import HoldsNoFiles, Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.options import VolumeOptions
from tests.lab import MIB, tool
from tests.volumes import disks
from tests.volumes.disks import FILES, filling
from tests.volumes.filesystems.ext_images import (
    BLOCK,
    Volume,
    blanked,
    blocks_of,
    debugfs,
    flipped,
    inode_of,
)
from tests.volumes.memory import device_of

MANY = {name.removeprefix("many/") for name in FILES if name.startswith("many/")}
UNCHECKED = "ext4", "-O^metadata_csum"


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return disks.plant_unix(tmp_path_factory.mktemp("tree"))


@pytest.fixture
def make(tree, tmp_path):
    def make(*options, commands=()):
        image = disks.ext(tmp_path / "a.img", *options, tree=tree)
        debugfs(image, *commands)
        return image

    return make


def listing(volume, path):
    """The entries that a broken folder still gives, and its error."""
    found = []
    with pytest.raises(Unreadable) as caught:
        found += volume.system.entries(volume.node(path).folder)
    return found, caught.value


@pytest.mark.parametrize(
    "options",
    [
        "ext2 -r0",
        "ext3 -I128",
        "ext4 -Obigalloc -C4096",
        "ext4 -Obigalloc,meta_bg,^resize_inode,^flex_bg -C4096 -g256",
        "ext4 -b4096 -Obigalloc,inline_data -C16384",
        "ext4 -Ometa_bg,^resize_inode -g256",
        "ext4 -Osparse_super2,^flex_bg -g1024",
        "ext4 -Oquota,project,mmp,orphan_file",
        "ext4 -Ouninit_bg,^metadata_csum -g1024",
        "ext4 -Ouninit_bg,^metadata_csum,^64bit -g1024",
        "ext4 -Ocasefold,verity,large_dir,metadata_csum_seed,ea_inode,fast_commit",
        "ext4 -b65536 -O^has_journal,^metadata_csum",
        "ext4 -b65536 -O^has_journal",
    ],
)
def test_a_sound_volume_is_read_and_its_books_balance(tree, tmp_path, options):
    volume = Volume(disks.ext(tmp_path / "a.img", *options.split(), tree=tree))
    assert {name: volume.read(name) for name in FILES} == FILES
    assert (volume.books(), list(volume.system.caveats)) == ([], [])


def test_bad_blocks_have_an_owner(make, tmp_path):
    (tmp_path / "bad").write_text("".join(f"{number}\n" for number in range(5000, 5040)))
    assert Volume(make("ext4", "-l", tmp_path / "bad")).books() == []


def test_files_may_share_blocks_on_a_volume_with_that_feature(make):
    image = make("ext4", commands=["copy_inode tiny.txt empty"])
    assert Book.DOUBT in [row[0] for row in Volume(image).books()]
    debugfs(image, "feature shared_blocks")
    assert Volume(image).books() == []


@pytest.mark.parametrize("feature", ["compression", "dirdata"])
def test_a_feature_that_changes_the_layout_is_refused_by_name(make, feature):
    with pytest.raises(Unsupported, match=feature):
        Volume(make("ext2", commands=[f"feature {feature}"]))


def test_an_external_journal_holds_no_files(tmp_path):
    tool("mke2fs", "-qF", "-Ojournal_dev", "-b1024", disks.blank(tmp_path / "a.img", 2 * MIB))
    with pytest.raises(HoldsNoFiles, match="journal"):
        Volume(tmp_path / "a.img")


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ("flags 0x80800", "encrypted"),
        ("flags 0x80200", "e2compr"),
        ("flags 0x1080000", "snapshot"),
        ("flags 0x10000000", "inline data"),
        ("flags 0x280000", "belongs to the file system"),
        ("mode 0170644", "unknown type"),
        ("links_count 0", "not in use"),
        ("extra_isize 200", "impossible size"),
        ("block[5] 1", "own metadata"),
        ("block[5] 20000", "past the end"),
        ("block[4] 0", "empty extent"),
        ("block[0] 0xF30A", "fewer blocks"),
    ],
)
def test_an_inode_that_cannot_be_read_as_it_stands_costs_only_its_file(make, change, why):
    volume = Volume(make("ext4", commands=[f"sif large.bin {change}"]))
    with pytest.raises(Unreadable, match=why):
        volume.read("large.bin")
    assert volume.read("tiny.txt") == FILES["tiny.txt"]


@pytest.mark.parametrize("field", [0x4, 0x3C, 0xF0])
def test_an_inode_that_fails_its_checksum_is_refused(make, field):
    image = make("ext4")
    with pytest.raises(Malformed, match="checksum"):
        Volume(flipped(image, inode_of(image, "large.bin") + field)).node("large.bin")


@pytest.mark.parametrize(
    ("options", "at", "mask", "why"),
    [(["ext4"], 20, 1, "checksum"), (UNCHECKED, 24, 64, "backwards"), (UNCHECKED, 6, 1, "depth")],
)
def test_a_broken_block_of_an_extent_tree_is_refused(make, options, at, mask, why):
    image = make(*options)
    block = int(re.search(r"\(ETB0\):(\d+)", debugfs(image, "stat holes.bin"))[1])
    with pytest.raises(Malformed, match=why):
        Volume(flipped(image, block * BLOCK + at, mask)).read("holes.bin")


def test_a_blank_indirect_block_is_not_taken_for_a_hole(make, tree):
    image = make("ext2")
    volume = Volume(blanked(image, blocks_of(image, "large.bin")[12]))
    with pytest.raises(Malformed, match="fewer blocks"):
        volume.read("large.bin")
    assert volume.read("holes.bin") == (tree / "holes.bin").read_bytes()


def test_a_blank_block_is_not_taken_for_the_target_of_a_link(make):
    image = make("ext4", commands=[f"symlink far {'x' * 100}"])
    assert Volume(image).node("far").target == "x" * 100
    with pytest.raises(Malformed, match="invalid target"):
        Volume(blanked(image, blocks_of(image, "far")[0])).node("far")


def test_a_deleted_file_does_not_follow_an_indirect_block_that_is_in_use_again(make):
    image = make("ext2")
    indirect = blocks_of(image, "large.bin")[12] // BLOCK
    debugfs(image, "rm large.bin")

    def recovered():
        volume = Volume(image)
        (entry,) = volume.system.deleted(2)
        return volume.bytes_of(volume.system.node(entry.key).content)

    assert recovered() == FILES["large.bin"]
    debugfs(image, f"setb {indirect}")
    with pytest.raises(Malformed, match="deleted"):
        recovered()


def test_a_later_backup_stands_in_for_superblocks_that_fail_their_checksums(make):
    data = flipped(make("ext4", "-g1024", "-Lcase 7"), 1024 + 0x78)
    data[1025 * BLOCK + 0x78] ^= 1
    volume = Volume(data)
    assert (volume.system.label, volume.read("large.bin")) == ("case 7", FILES["large.bin"])
    assert [(each.is_gap, "backup" in each.text) for each in volume.system.caveats] == [
        (False, True)
    ]


def test_a_superblock_that_fails_its_checksum_and_has_no_backup_is_refused(make):
    with pytest.raises(Malformed, match="checksum"):
        Volume(flipped(make("ext4", "-b4096"), 1024 + 0x58))


@pytest.mark.parametrize("options", [["ext4"], ["ext4", "-Ouninit_bg,^metadata_csum"]])
def test_a_backup_stands_in_for_a_descriptor_that_fails_its_checksum(make, options):
    image = make(*options)
    assert Volume(flipped(image, 2 * BLOCK + 8)).tree() == Volume(image).tree()


def test_descriptors_that_all_fail_their_checksums_count_if_they_agree(make):
    image = make("ext4", "-Ouninit_bg,^metadata_csum")
    assert Volume(flipped(image, 1024 + 0x68)).tree() == Volume(image).tree()


def test_a_backup_stands_in_for_a_blank_descriptor(make):
    image = make("ext2")
    assert Volume(blanked(image, 2 * BLOCK)).tree() == Volume(image).tree()


def test_a_bitmap_that_fails_its_checksum_frees_nothing(make):
    image = make("ext4")
    bitmap = int(re.search(r"block bitmap at (\d+)", debugfs(image, "stats"))[1])
    at = blocks_of(image, "large.bin")[0]
    assert not Volume(blanked(image, bitmap * BLOCK)).system.free(Intervals([at], [at + BLOCK]))


def test_an_orphan_is_found_although_the_bitmap_of_inodes_is_blank(make):
    image = make("ext2", commands=["unlink large.bin"])
    rows = Volume(image).books()
    bitmap = int(re.search(r"inode bitmap at (\d+)", debugfs(image, "stats"))[1])
    assert [row[0] for row in rows] == [Book.UNLISTED]
    assert Volume(blanked(image, bitmap * BLOCK)).books() == rows


def test_a_volume_that_is_cut_short_has_a_gap(make):
    rows = Volume(make("ext4").read_bytes()[: 7 * MIB]).books()
    assert "past the end" in str(rows[0])


def test_a_directory_block_that_fails_its_checksum_gives_no_name_and_its_files_are_orphans(make):
    image = make("ext4")
    volume = Volume(flipped(image, blocks_of(image, "many")[0] + 24))
    found, error = listing(volume, "many")
    assert "checksum" in str(error)
    assert set() < {entry.name for entry in found} < MANY
    assert [row[0] for row in volume.books()] == [Book.UNLISTED] * (len(MANY) - len(found))


@pytest.mark.parametrize("kind", ["ext2", "ext4"])
@pytest.mark.parametrize("is_quarantined", [False, True])
def test_the_names_around_a_blank_or_lost_sector_of_a_directory_block_are_given(
    make, kind, is_quarantined
):
    image = make(kind, "-b4096")
    at = 4 * blocks_of(image, "many")[0] + 512
    data = blanked(image, at)
    found, error = listing(Volume(data, [at // 512] if is_quarantined else []), "many")
    assert isinstance(error, Unproven if is_quarantined else Malformed)
    before = {name for name in MANY if name.encode() in data[at - 512 : at]}
    after = {name for name in MANY if name.encode() in data[at + 520 : at + 2048]}
    assert {entry.name for entry in found if not entry.note} == before
    assert {entry.name for entry in found if entry.note} == after != set()


def test_a_hole_in_a_directory_is_said_after_the_names_that_follow_it(make):
    found, error = listing(Volume(make("ext2", commands=["sif many block[0] 0"])), "many")
    assert found
    assert "lacks blocks" in str(error)


def test_a_directory_does_not_list_the_block_of_another(make):
    image = make("ext2")
    debugfs(image, f"sif docs block[0] {blocks_of(image, 'many')[0] // BLOCK}")
    found, error = listing(Volume(image), "docs")
    assert (found, "not the first" in str(error)) == ([], True)


def test_a_hash_tree_gives_each_name_once(make):
    image = make("ext4")
    tool("e2fsck", "-fyD", image, check=False)
    assert "Root node dump" in debugfs(image, "htree many")
    volume = Volume(image)
    assert sorted(
        each.name for each in volume.system.entries(volume.node("many").folder)
    ) == sorted(MANY)


def test_owners_have_32_bits_and_times_reach_before_1970_and_past_2038(make):
    changes = "uid 100000", "gid 4000000000", "mode 0104750", "mtime @-86400", "atime @4102444800"
    node = Volume(make("ext4", commands=[f"sif empty {each}" for each in changes])).node("empty")
    assert (node.owner, node.group, node.stored_mode) == (100000, 4000000000, 0o104750)
    assert node.times[:2] == (4102444800 * 10**9, -86400 * 10**9)


@pytest.mark.parametrize(("state", "text"), [(0, "not unmounted"), (3, "errors")])
def test_the_state_of_a_volume_is_a_note(make, state, text):
    (caveat,) = Volume(make("ext2", commands=[f"ssv state {state}"])).system.caveats
    assert (text in caveat.text, caveat.is_gap) == (True, False)


def test_a_broken_attribute_block_costs_only_the_attributes_in_it(make):
    commands = ["ea_set empty user.near x", f"ea_set empty trusted.far {'y' * 500}"]
    image = make("ext4", "-Oinline_data", commands=commands)
    volume = Volume(image)
    assert volume.attributes(volume.node("empty")) == {"user.near": b"x", "trusted.far": b"y" * 500}
    volume = Volume(flipped(image, image.read_bytes().index(b"y" * 500)))
    node = volume.node("empty")
    assert (volume.attributes(node), volume.read("empty")) == ({"user.near": b"x"}, b"")
    assert "checksum" in str(node.streams_problem)


def test_without_checksums_an_attribute_is_held_to_its_hash(make):
    image = make("ext2", commands=[f"ea_set empty user.größe {'y' * 501}"])
    volume = Volume(image)
    assert volume.attributes(volume.node("empty")) == {"user.größe": b"y" * 501}
    volume = Volume(flipped(image, image.read_bytes().index(b"y" * 501)))
    with pytest.raises(Malformed, match="hash"):
        volume.attributes(volume.node("empty"))


def test_the_value_in_an_attribute_inode_is_held_to_its_checksum(make, tmp_path):
    (tmp_path / "value").write_bytes(value := filling("value", 1000))
    image = make("ext4", "-Oea_inode", commands=[f"ea_set -f {tmp_path}/value empty user.large"])
    volume = Volume(image)
    assert (volume.attributes(volume.node("empty")), volume.books()) == ({"user.large": value}, [])
    volume = Volume(flipped(image, image.read_bytes().index(value)))
    with pytest.raises(Malformed, match="checksum"):
        volume.attributes(volume.node("empty"))


def test_a_folder_without_its_dot_is_listed_as_the_kernel_lists_it_with_a_note(tmp_path):
    (tmp_path / "block").write_bytes(struct.pack("<IHBB1016s", 11, 1024, 1, 2, b"x"))
    commands = f"write {tmp_path}/block odd", "sif odd mode 040755"
    image = disks.ext(tmp_path / "image.dd", "ext2", commands=commands)
    system = next(open_disk(device_of(image.read_bytes()), VolumeOptions())).system
    (odd,) = [each for each in system.entries(2) if each.name == "odd"]
    (entry,) = system.entries(odd.inode)
    assert entry.name == "x"
    assert "does not start with `.`" in entry.note
