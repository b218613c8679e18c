"""The FAT volumes of the corpus against mtools and The Sleuth Kit."""

import os
import re

import pytest

import gffs
from tests.lab import corpus, run, tool
from tests.volumes.examiner import sleuth
from tests.volumes.filesystems.fat_reading import opened, read_all

IMAGES = ["fatfs/fat12.img", "fatfs/fat16.img"]
UTC = os.environ | {"TZ": "UTC", "LC_ALL": "C.UTF-8"}


def files_in(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("name", IMAGES)
def test_extract_exits_0_with_the_names_and_bytes_that_mtools_gives(name, tmp_path):
    (theirs := tmp_path / "theirs").mkdir()
    tool("mcopy", "-s", "-i", corpus(name), "::*", theirs, env=UTC)
    gffs.seal(corpus(name), tmp_path / "matrix")
    run("extract", corpus(name), tmp_path / "matrix", tmp_path / "ours")
    assert files_in(tmp_path / "ours/0") == files_in(theirs) != {}


@pytest.mark.parametrize("name", IMAGES)
def test_inodes_times_and_the_label_are_those_of_the_sleuth_kit(name):
    data = corpus(name).read_bytes()
    reading, listed = read_all(data), sleuth("fls", "-ru", "-m", "", corpus(name), env=UTC)
    rows = {row[1].lstrip("/"): row for row in (line.split("|") for line in listed.splitlines())}
    assert reading.files
    for path in reading.nodes.keys() - {""}:
        accessed, modified, _, created = (
            each and each // 10**9 for each in reading.nodes[path].times
        )
        ours = reading.entries[path].inode, accessed, modified, created
        assert ours == tuple(int(rows[path][column]) for column in (2, 7, 8, 10))
    label = re.search(r"Volume Label \(Root Directory\): (.*)", sleuth("fsstat", corpus(name)))[1]
    assert opened(data).label == label.strip()


@pytest.mark.parametrize("sector", [1, 1502])
def test_the_fat_partitions_of_a_disk_have_the_files_that_the_sleuth_kit_recovers(sector, tmp_path):
    disk = corpus("imagemounter/test.mbr")
    tool("tsk_recover", "-a", "-o", sector, disk, tmp_path)
    reading = read_all(disk.read_bytes()[sector * 512 :])
    assert (reading.files, reading.is_whole) == (files_in(tmp_path), True)
