"""The list against The Sleuth Kit's tools, and against what a reader of the files gets."""

import random

import numpy as np
import pytest

from tests.lab import SECTOR, mounted
from tests.volumes.examiner import (
    all_healed,
    block_size,
    by_path,
    contents,
    owner,
    zero_filled,
)

VOLUMES = [
    *["ext2", "ext3", "ext4", "fat12", "fat16", "fat32", "exfat", "ntfs", "joliet", "plain-iso"],
    *["fatfs/fat12.img", "fatfs/fat16.img", "ntfs/testfs1"],
    *["dfvfs/hfsplus.raw", "dfvfs/iso9660.raw"],
]


@pytest.mark.parametrize("name", VOLUMES)
def test_the_list_agrees_with_ifind_and_ffind_and_other_files_read_back_unchanged(
    name, case, tmp_path
):
    case, chance = case(name), random.Random(name)
    whole = all_healed(case.original)
    assert whole.incomplete == ()
    assert all(area.healed and area.kind != "unknown" for area in whole.areas)
    sectors = set()
    for kind, count in ("content", 10), ("slack", 2), ("unallocated", 3):
        areas = [area for area in whole.areas if area.kind == kind]
        for area in chance.sample(areas, min(count, len(areas))):
            sectors.add(area.first + chance.randrange(area.count))
    # Resident data is in the master file table, where damage makes the list incomplete.
    table = [n for n, file in enumerate(whole.files) if file.path == "/$MFT"]
    for area in whole.areas:
        if table and table[0] in area.files:
            sectors -= set(range(area.first, area.first + area.count))

    listing = case.listing(*sectors)
    assert listing.incomplete == ()
    assert any(file.damaged for file in listing.files)

    block = block_size(case.original)
    for area in listing.areas:
        files = [listing.files[number] for number in area.files]
        found = owner(case.original, area.first * SECTOR // block)
        if found is None:
            # ifind does not look at the blocks of a file that lie wholly past its size.
            assert area.kind in ("unallocated", "slack")
        else:
            inode, names = found
            assert inode in {file.inode for file in files}
            assert names == {file.path for file in files if file.inode == inode}

    before, listed = contents(case.original), by_path(listing)
    with mounted(case.image, case.matrix, tmp_path / "mount", "--zero-fill") as served:
        after = contents(served)
    assert before.keys() == after.keys()
    assert before != after
    for path, data in before.items():
        if after[path] == data:
            continue
        assert path in listed
        if len(after[path]) == len(data) == listed[path].size:
            changed = np.frombuffer(data, np.uint8) != np.frombuffer(after[path], np.uint8)
            for each in listed[path].damaged:
                changed[each.offset : each.offset + each.length] = False
            assert not changed.any(), path


@pytest.mark.parametrize("name", ["ext2", "ext4", "fat12", "exfat", "ntfs", "rock-ridge"])
def test_metadata_that_leaves_the_list_complete_changes_no_file(name, case):
    case = case(name)
    whole = all_healed(case.original)
    spare = ("/$FAT2", "/$LogFile", "/$MFTMirr")
    sectors = {
        "ext2": [0, 2 * 8193, 2 * 8194],
        "ext4": [0, 2 * 8193, 2 * 8194],
        "exfat": [12, 13],
        "rock-ridge": [1, 63],
    }.get(name, [])
    for area in whole.areas:
        if any(whole.files[n].path in spare and whole.files[n].healed for n in area.files):
            owners = {whole.files[n].path for n in area.files}
            sectors += [] if "/$MFT" in owners else [area.first]
    listing = case.listing(*sectors)
    assert listing.incomplete == ()
    assert {area.kind for area in listing.areas} == {"metadata"}
    assert contents(zero_filled(case)) == contents(case.original)
