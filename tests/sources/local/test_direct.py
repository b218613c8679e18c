"""The medium changes under a cached file: an ext4 on a loop device whose store is written to."""

import mmap
import os
import warnings
import zipfile
from contextlib import contextmanager

import pytest

import gffs
from gffs.errors import GffsWarning
from gffs.proof.image.evidence import Evidence
from gffs.sources.detect.images import open_image
from gffs.sources.local import direct
from scripts.aff4_writer import write_zip_segment
from tests.lab import MIB, flip, loop_device, random_image, tool

SIZE = MIB + 100
AT = 5000


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    """The store, and the folder where its file system is mounted."""
    place = tmp_path_factory.mktemp("volume")
    store, folder = place / "store", place / "mount"
    folder.mkdir()
    tool("mkfs.ext4", "-q", "-b", 4096, store, "16M")
    with loop_device(store) as device:
        tool("mount", device, folder)
        try:
            yield store, folder
        finally:
            tool("umount", "--lazy", folder)


@pytest.fixture(params=["O_DIRECT", "no O_DIRECT"])
def has_direct_io(request, monkeypatch):
    if request.param != "O_DIRECT":
        monkeypatch.setattr(direct, "_reopen_direct", lambda fd: None)
    return request.param == "O_DIRECT"


@pytest.fixture
def image(volume, request):
    """Fresh: all of it is in the cache, and none of it is written out."""
    path = random_image(volume[1] / "disk.dd", SIZE, seed=request.node.name)
    yield path
    path.unlink()


def rot(store, content):
    """Changes a byte behind the cache's back, and returns what the medium then holds."""
    flip(store, store.read_bytes().index(content[AT : AT + 32]))
    return content[:AT] + bytes([content[AT] ^ 0x5A]) + content[AT + 1 :]


@contextmanager
def mapped(path):
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as pages:
        os.fsync(file.fileno())
        yield bytes(pages)


def test_a_fresh_file_is_read_from_the_medium_at_any_offset(volume, image, has_direct_io):
    content = image.read_bytes()
    with open_image(str(image)) as source:
        source.bypass_cache()
        assert source.descriptor is None  # or the C loader would read through the cache
        assert source.read(0, SIZE) == image.read_bytes() == content
        medium = rot(volume[0], content)
        assert image.read_bytes() == content
        for offset, length in ((AT, 1), (0, SIZE), (AT - 7, 4099), (SIZE - 3, 3)):
            assert source.read(offset, length) == medium[offset : offset + length]


@pytest.mark.parametrize("name", ["disk.dd", "d.000", "d.part00", "d.E01", "top.qcow2", "d.aff4"])
def test_uncached_reaches_every_file_of_an_image(tmp_path, name):
    raw = random_image(tmp_path / "disk.dd", 2 * MIB)
    content = raw.read_bytes()
    gffs.seal(raw, tmp_path / "matrix")
    if name == "d.000":
        tool("split", "-d", "-a3", "-b", MIB // 2, raw, tmp_path / "d.")
    elif name == "d.part00":
        tool("split", "-d", "-b", MIB // 2, raw, tmp_path / "d.part")
    elif name == "d.E01":
        tool("ewfacquire", "-u", "-q", "-t", tmp_path / "d", raw)
    elif name == "top.qcow2":
        tool("qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", raw, tmp_path / name)
    elif name == "d.aff4":
        write_zip_segment(tmp_path / name, content, zipfile.ZIP_STORED)
    inside = name.endswith(("qcow2", "aff4"))
    with Evidence.open(
        str(tmp_path / name), str(tmp_path / "matrix"), inside=inside, uncached=True
    ) as evidence:
        files = [*(evidence.source.parts or [evidence.source]), evidence.matrix.file]
        assert evidence.source.read(0, 2 * MIB) == content
        assert all(file.is_uncached for file in files)


def test_verify_finds_rot_behind_the_cache_only_with_no_cache(volume, image, tmp_path):
    gffs.seal(image, matrix := tmp_path / "matrix")
    with mapped(image) as content:
        rot(volume[0], content)
        assert gffs.verify(image, matrix).verdict == "intact"
        assert gffs.verify(image, matrix, no_cache=True).quarantined.sectors == 1


def test_mapped_pages_are_passed_by_or_warned_of(volume, image, has_direct_io):
    with mapped(image) as content, open_image(str(image)) as source:
        medium = rot(volume[0], content)
        if has_direct_io:
            source.bypass_cache()
            assert source.read(0, SIZE) == medium
        else:
            with pytest.warns(GffsWarning, match="another process keeps parts of it in memory"):
                source.bypass_cache()


def test_a_file_that_lives_in_memory_needs_no_warning(has_direct_io):
    with open(os.memfd_create("image"), "wb", 0) as file, warnings.catch_warnings(action="error"):
        file.write(b"evidence")
        with open_image(f"/proc/self/fd/{file.fileno()}") as source:
            source.bypass_cache()
            assert source.read(1, 7) == b"vidence"


@pytest.mark.parametrize("sector_size", [512, 4096])
def test_a_device_is_read_past_its_cache_and_has_no_stamp(tmp_path, sector_size):
    store = random_image(tmp_path / "store", MIB)
    with (
        loop_device(store, "--read-only", "--sector-size", sector_size) as device,
        open_image(device) as source,
    ):
        content = source.read(0, MIB)
        medium = rot(store, content)
        assert source.read(0, MIB) == content
        source.bypass_cache()
        assert source.read(AT - 1, 3) == medium[AT - 1 : AT + 2]
        assert source.stamp() is None
