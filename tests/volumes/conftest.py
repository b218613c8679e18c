import shutil
from functools import cache

import pytest

from tests.lab import MIB, corpus
from tests.volumes import disks
from tests.volumes.examiner import Case

DELETE = "rm docs/deep/down/secret.bin"
PREALLOCATE = ["write /dev/null reserved.bin", "fallocate reserved.bin 0 19"]
RECIPES = {
    "ext2": lambda path: disks.ext(path, "ext2", commands=[DELETE]),
    "ext3": lambda path: disks.ext(path, "ext3"),
    "ext4": lambda path: disks.ext(path, commands=[*PREALLOCATE, DELETE]),
    "fat12": lambda path: disks.fat(path, 2 * MIB),
    "fat16": lambda path: disks.fat(path, 9 * MIB, "-F16", "-s2"),
    "fat32": lambda path: disks.fat(path, 34 * MIB, "-F32", "-s1"),
    "fat-4k": lambda path: disks.fat(path, 4 * MIB, "-S4096"),
    "exfat": disks.exfat,
    "ntfs": disks.ntfs,
    "ntfs-4k": lambda path: disks.ntfs(path, "-s4096"),
    "joliet": lambda path: disks.iso(path, "-R", "-J"),
    "plain-iso": disks.iso,
    "rock-ridge": lambda path: disks.iso(path, "-R"),
}


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    """An intact image by name: a recipe, a partitioned disk such as `gpt-4k`, or a corpus file."""
    folder = tmp_path_factory.mktemp("disks")

    @cache
    def build(name):
        path = folder / f"{name}.img"
        if name in RECIPES:
            return RECIPES[name](path)
        if "/" in name:
            return corpus(name)
        label, _, large = name.partition("-")
        volumes = ["ext4", "fat-4k", "ntfs-4k"] if large else ["ext4", "fat12", "ntfs"]
        return disks.partitioned(path, label, [*map(build, volumes)], 4096 if large else 512)

    yield build
    shutil.rmtree(folder)


@pytest.fixture
def case(image, tmp_path):
    """A sealed copy of an image, ready to be damaged."""
    return lambda name, **options: Case(image(name), tmp_path, **options)
