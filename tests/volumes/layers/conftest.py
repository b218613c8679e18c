import pytest

from tests.lab import MIB, tool
from tests.volumes import disks


@pytest.fixture(scope="session")
def fat(image):
    """A FAT12 volume of 2 MiB."""
    return image("fat12").read_bytes()


@pytest.fixture(scope="session")
def ext(image):
    """An ext4 volume of 10 MiB."""
    return image("ext4").read_bytes()


@pytest.fixture(scope="session")
def ntfs(tmp_path_factory):
    """An NTFS volume of 2 MiB."""
    path = disks.blank(tmp_path_factory.mktemp("ntfs") / "volume", 2 * MIB)
    tool("mkfs.ntfs", "-FQq", path)
    return path.read_bytes()
