"""Replaying the journal of ext3 and ext4, against the kernel and e2fsck."""

import os
import shutil
import struct

import pytest

from tests.lab import MIB, run, tool
from tests.volumes import disks
from tests.volumes.disks import filling
from tests.volumes.filesystems.ext_images import (
    BLOCK,
    Volume,
    blanked,
    blocks_of,
    debugfs,
    flipped,
    kernel_tree,
)
from tests.volumes.trees import kernel_mount

MAGIC = b"\xc0\x3b\x39\x98"
OLD, FIRST, SECOND = (filling(name, 4 * BLOCK) for name in ("old", "first", "second"))


def write(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def imaged_while_mounted(folder, mkfs, mount, rounds):
    live = disks.blank(folder / "live.img", 16 * MIB)
    tool("mke2fs", "-qF", "-b1024", "-Jsize=1", *mkfs.split(), live)
    with kernel_mount(live, folder / "live", f"loop,commit=600,{mount}") as root:
        for number in range(rounds):
            (root / f"d{number}").mkdir()
            write(root / f"d{number}/f", MAGIC + filling(number, 3000))
            if number % 3 == 1:  # the folder's block is revoked, and may go to a file
                shutil.rmtree(root / f"d{number - 1}")
        write(root / "last", b"last")
        write(root / "very last", b"very last")
        return shutil.copyfile(live, folder / "image.img")


def only_caveat(volume):
    (caveat,) = volume.system.caveats
    return caveat


@pytest.mark.parametrize(
    ("mkfs", "mount"),
    [
        ("-text3", "data=ordered"),
        ("-text4", "data=ordered"),
        ("-text4 -O^64bit", "data=journal"),
        ("-text4", "data=writeback,journal_async_commit"),
        ("-text4 -O^metadata_csum", "data=journal,journal_checksum,journal_async_commit"),
    ],
)
def test_after_a_replay_the_tree_is_that_of_the_kernel(tmp_path, mkfs, mount):
    image = imaged_while_mounted(tmp_path, mkfs, mount, rounds=130)
    as_it_lies, replayed = Volume(image), Volume(image, replay=True)
    with kernel_mount(image, tmp_path / "kernel") as root:
        assert replayed.tree() == kernel_tree(root)
    assert replayed.books() == []
    assert only_caveat(replayed)[1:] == (False, True)
    assert only_caveat(as_it_lies)[1:] == (True, True)


def test_fast_commits_are_refused_by_name(tmp_path):
    image = imaged_while_mounted(tmp_path, "-text4 -Ofast_commit", "data=ordered", rounds=1)
    volume = Volume(image, replay=True)
    assert (volume.system.overlay, only_caveat(volume).is_gap) == (None, True)
    assert "fast commits" in only_caveat(volume).text


def journalled(folder, *transactions, features="metadata_csum", checksum=""):
    """A volume with one file, and transactions that debugfs wrote over the blocks of that file."""
    tree = disks.plant(folder / "tree", {"f": OLD})
    image = disks.ext(folder / "a.img", "ext4", f"-O{features}", tree=tree)
    blocks = [str(at // BLOCK) for at in blocks_of(image, "f")]
    disks.plant(folder, {"first": FIRST, "second": SECOND, "magic": MAGIC + FIRST[4:]})
    names = {"all": ",".join(blocks), "head": blocks[0], "folder": folder}
    debugfs(image, f"jo {checksum}", *(f"jw {each.format(**names)}" for each in transactions), "jc")
    return image


BOTH = "-b {all} {folder}/first", "-b {all} {folder}/second"


@pytest.mark.parametrize(
    ("features", "checksum"),
    [
        ("^metadata_csum,^64bit", ""),
        ("^metadata_csum", ""),
        ("^64bit", "-c -v 2"),
        ("64bit", "-c -v 2"),
        ("64bit", "-c -v 3"),
    ],
)
def test_revoked_and_uncommitted_blocks_are_left_out_as_by_e2fsck(tmp_path, features, checksum):
    transactions = "-b {all} {folder}/first", "-r {head}", "-b {all} -c {folder}/second"
    image = journalled(tmp_path, *transactions, features=features, checksum=checksum)
    found = Volume(image, replay=True).read("f")
    tool("e2fsck", "-y", "-Ejournal_only", image)
    assert found == Volume(image).read("f") == OLD[:BLOCK] + FIRST[BLOCK:]


def test_an_escaped_block_gets_its_magic_number_back(tmp_path):
    image = journalled(tmp_path, "-b {all} {folder}/magic")
    assert Volume(image, replay=True).read("f") == MAGIC + FIRST[4:]


def test_a_transaction_may_wrap_around_the_end_of_the_log(tmp_path):
    image = journalled(tmp_path, *BOTH)
    data, (superblock, *ring) = bytearray(image.read_bytes()), blocks_of(image, "<8>")
    blocks = [data[at : at + BLOCK] for at in ring]
    for at, block in zip(ring, blocks[3:] + blocks[:3], strict=True):
        data[at : at + BLOCK] = block
    struct.pack_into(">I", data, superblock + 0x1C, len(ring) - 2)
    assert Volume(data, replay=True).read("f") == SECOND


def test_a_torn_last_commit_drops_that_transaction(tmp_path):
    image = journalled(tmp_path, *BOTH, checksum="-c -v 3")
    volume = Volume(flipped(image, blocks_of(image, "<8>")[12] + 0x10), replay=True)
    assert (volume.read("f"), only_caveat(volume).is_gap) == (FIRST, False)


@pytest.mark.parametrize(
    ("block", "damage", "why"),
    [
        (0, "flip", "superblock of the journal"),
        (1, "flip", "is broken"),
        (6, "blank", "others follow"),
        (8, "flip", "fails its checksum"),
        (8, "quarantine", "quarantined"),
    ],
)
def test_a_journal_that_cannot_be_replayed_whole_is_not_replayed(tmp_path, block, damage, why):
    image = journalled(tmp_path, *BOTH, checksum="-c -v 3")
    at = blocks_of(image, "<8>")[block]
    data = flipped(image, at + 500) if damage == "flip" else blanked(image, at)
    volume = Volume(data, [at // 512] if damage == "quarantine" else [], replay=True)
    assert (volume.read("f"), only_caveat(volume)[1:]) == (OLD, (True, True))
    assert why in only_caveat(volume).text


def test_a_pending_journal_is_found_although_a_backup_superblock_does_not_tell(tmp_path):
    image = journalled(tmp_path, *BOTH)
    assert Volume(image, lost=[2]).system.caveats[0].is_gap
    assert Volume(image, lost=[2], replay=True).read("f") == SECOND


def test_an_external_journal_is_a_gap_only_if_it_needs_recovery(tmp_path):
    image = journalled(tmp_path)
    debugfs(image, "feature -needs_recovery", "ssv journal_inum 0")
    assert not Volume(image).system.caveats
    debugfs(image, "feature needs_recovery")
    assert "another device" in only_caveat(Volume(image, replay=True)).text


def test_a_mounted_volume_with_an_empty_log_has_only_a_note(tmp_path):
    image = journalled(tmp_path)
    debugfs(image, "feature needs_recovery")
    assert only_caveat(Volume(image))[1:] == (False, False)


def test_extract_names_the_option_and_with_it_exits_0(tmp_path):
    image, matrix = journalled(tmp_path, "-b {all} {folder}/magic"), tmp_path / "matrix"
    run("seal", image, matrix)
    run("extract", image, matrix, tmp_path / "plain", code=1)
    assert "--replay-journal" in (tmp_path / "plain/manifest.csv").read_text()
    run("extract", image, matrix, tmp_path / "replayed", "--replay-journal")
    assert (tmp_path / "replayed/0/f").read_bytes() == MAGIC + FIRST[4:]
    assert "was replayed" in (tmp_path / "replayed/manifest.csv").read_text()
