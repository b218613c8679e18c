"""Devices, sparse files, and media that fail. A mount of a damaged image gives real EIO."""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest

import gffs
from tests.lab import (
    MIB,
    SECTOR,
    damage,
    loop_device,
    mounted,
    random_image,
    refusal,
    result,
    sectors_of,
    tool,
)


@pytest.mark.parametrize("sector_size", [512, 4096])
def test_a_block_device_has_its_true_size_and_sector_size(tmp_path, sector_size):
    image = random_image(tmp_path / "disk.dd", MIB + 4096)
    with loop_device(image, "--read-only", "--sector-size", sector_size) as device:
        sealed = result("seal", device, tmp_path / "matrix")
        assert (sealed["size"], sealed["sector_size"]) == (MIB + 4096, sector_size)
        assert sealed["seal"] == gffs.seal(image, sector_size=sector_size).seal
        assert gffs.verify(device, tmp_path / "matrix").verdict == "intact"
        assert "name" in refusal("seal", device)
        assert not os.path.exists(f"{device}.gffs")


def bytes_read():
    return int(Path("/proc/self/io").read_text().split()[1])


def test_the_holes_of_a_sparse_file_are_not_read_and_still_proven(tmp_path):
    image = tmp_path / "disk.dd"
    with open(image, "wb") as file:
        file.seek(300 * MIB + 5)
        file.write(b"data")
        file.truncate(600 * MIB)
    before = bytes_read()
    gffs.seal(image, digests="none")
    assert gffs.verify(image).verdict == "intact"
    assert bytes_read() - before < 30 * MIB
    damage(image, [7])
    assert sectors_of(gffs.verify(image).quarantined, "corrupt") == {7}


def test_a_sparse_file_has_the_seal_of_its_dense_copy(tmp_path):
    with open(tmp_path / "sparse", "wb") as file:
        file.seek(5 * MIB - 2)
        file.write(b"data")
        file.truncate(9 * MIB + 1)
    (tmp_path / "dense").write_bytes((tmp_path / "sparse").read_bytes())
    assert gffs.seal(tmp_path / "sparse").seal == gffs.seal(tmp_path / "dense").seal


@contextmanager
def failing(image, sectors):
    """The image as a file whose reads of those sectors give EIO."""
    gffs.seal(image)
    damage(image, sectors)
    with mounted(image, f"{image}.gffs", image.parent / "mount") as path:
        yield path


BAD = {3, 700, 701, 4097}


def test_io_errors_are_narrowed_to_their_sectors(tmp_path):
    image = random_image(tmp_path / "disk.dd", 3 * MIB)
    media = image.read_bytes()
    with failing(image, BAD) as path:
        quarantined = result("verify", path, f"{image}.gffs", code=1)["quarantined"]
        assert sectors_of(quarantined, "unreadable") == sectors_of(quarantined) == BAD
        with gffs.open(path, f"{image}.gffs") as served:
            served.seek(4 * SECTOR)
            assert served.read(696 * SECTOR) == media[4 * SECTOR : 700 * SECTOR]
        assert "sector 3:" in refusal("seal", path, tmp_path / "matrix")
        assert not (tmp_path / "matrix").exists()


def test_a_failing_device_loses_no_neighbour_to_the_page_cache(tmp_path):
    image = random_image(tmp_path / "disk.dd", 3 * MIB)
    with failing(image, BAD) as path, loop_device(path, "--read-only") as device:
        quarantined = gffs.verify(device, f"{image}.gffs").quarantined
    assert sectors_of(quarantined, "unreadable") == sectors_of(quarantined) == BAD


def test_an_io_error_under_an_e01_costs_its_chunk(tmp_path):
    image = random_image(tmp_path / "disk.dd", MIB)
    gffs.seal(image)
    tool("ewfacquire", "-u", "-q", "-t", "disk", image, cwd=tmp_path)
    container = tmp_path / "disk.E01"
    at = container.read_bytes().index(image.read_bytes()[650 * SECTOR :][:32])
    # Behind a sector of padding it is a plain file to the mount, and an E01 again on the device.
    padded = tmp_path / "padded"
    padded.write_bytes(bytes(SECTOR) + container.read_bytes())
    os.truncate(padded, -(-padded.stat().st_size // SECTOR) * SECTOR)
    with (
        failing(padded, [1 + at // SECTOR]) as path,
        loop_device(path, "--read-only", "--offset", SECTOR) as device,
    ):
        quarantined = gffs.verify(device, f"{image}.gffs").quarantined
    assert sectors_of(quarantined, "unreadable") == sectors_of(quarantined) == set(range(640, 704))
