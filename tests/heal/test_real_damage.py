"""Exactness and repair at full size: 256 MiB, through every way to read an image."""

import errno
import os
import random
import shutil
from contextlib import contextmanager
from itertools import pairwise

import pytest

import gffs
from tests.heal.clinic import differing, protected, put, repaired, sealed, sha256, zeroed
from tests.lab import MIB, SECTOR, Case, damage, require_root, result, sectors_of, tool

SIZE = 256 * MIB
SECTORS = SIZE // SECTOR
SYSTEMS = {
    "ext4": (("mkfs.ext4", "-qF"), ("mount", "-o", "loop,strictatime")),
    "ntfs": (("mkntfs", "-qFf"), ("ntfs-3g", "-o", "atime")),
}
PATTERNS = {
    "1 MiB run": lambda _: range(200_003, 200_003 + 2048),
    "100 clusters": lambda r: [
        8 * c + s for c in r.sample(range(SECTORS // 8), 100) for s in range(8)
    ],
    "1,000 sectors": lambda r: r.sample(range(SECTORS), 1000),
}


@contextmanager
def read_write(system, image, folder):
    folder.mkdir(exist_ok=True)
    tool(*SYSTEMS[system][1], image, folder)
    try:
        yield folder
    finally:
        tool("umount", folder)


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_read_write_mount_is_named_exactly_and_undone(system, tmp_path):
    require_root()
    image, generator = tmp_path / "image.dd", random.Random(1)
    image.touch()
    os.truncate(image, SIZE)
    tool(*SYSTEMS[system][0], image)
    with read_write(system, image, tmp_path / "disk") as disk:
        for number in range(400):
            (folder := disk / f"folder{number % 20}").mkdir(exist_ok=True)
            (folder / f"{number}.bin").write_bytes(generator.randbytes(generator.randrange(99_999)))
    case, digest = Case.sealed(tmp_path, image), sha256(image)
    parity = protected(*case.paths)
    with read_write(system, image, tmp_path / "disk") as disk:
        for file in generator.sample(sorted(disk.rglob("*.bin")), 40):
            file.read_bytes()
        (disk / "note.txt").write_bytes(generator.randbytes(50_000))
    changed = differing(image.read_bytes(), case.original)

    assert len(changed) > 140
    report = result("verify", *case.paths, code=1)
    assert sectors_of(report["quarantined"]) == sectors_of(report["quarantined"], "corrupt")
    assert sectors_of(report["quarantined"]) == changed
    report = result("repair", *case.paths, "--parity", parity, "-o", tmp_path / "new.dd")
    assert sectors_of(report["healed"]) == changed
    assert sha256(tmp_path / "new.dd") == digest
    assert case.matrix.stat().st_size <= 0.02 * SIZE
    shutil.rmtree(tmp_path)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    place = tmp_path_factory.mktemp("large")
    case = sealed(place, SIZE, digests=())
    yield case, protected(*case.paths)
    shutil.rmtree(place)


@pytest.fixture(scope="module", params=PATTERNS)
def changed(request, large):
    sectors = set(PATTERNS[request.param](random.Random(1)))
    damage(large[0].image, sectors)
    yield sectors
    damage(large[0].image, sectors)


def serves_all_but(changed, read, original):
    edges = [-1, *sorted(changed), SECTORS]
    for before, after in pairwise(edges):
        for at in range((before + 1) * SECTOR, after * SECTOR, 4 * MIB):
            wanted = original[at : min(at + 4 * MIB, after * SECTOR)]
            if read(len(wanted), at) != wanted:
                return False
    for sector in sorted(changed)[::10]:
        with pytest.raises(OSError) as caught:
            read(SECTOR, sector * SECTOR)
        assert caught.value.errno == errno.EIO
    return True


def test_verify_names_exactly_the_changed_sectors(large, changed):
    runs = result("verify", *large[0].paths, code=1)["quarantined"]
    assert sectors_of(runs) == sectors_of(runs, "corrupt") == changed


@pytest.mark.parametrize("flags", [(), ("--lazy",)], ids=["full", "lazy"])
def test_a_mount_withholds_exactly_the_changed_sectors(large, changed, flags):
    case, _ = large
    with case.mounted(*flags) as path, open(path, "rb", 0) as file:
        assert serves_all_but(changed, lambda n, at: os.pread(file.fileno(), n, at), case.original)
        assert sectors_of(result("audit", case.folder, code=1)["quarantined"]) == changed


def test_open_withholds_exactly_the_changed_sectors(large, changed):
    case, _ = large
    with gffs.open(*case.paths, zero_fill=True) as image:
        assert not differing(image.read(), zeroed(case.original, changed))
        assert sectors_of(image.report().quarantined) == changed


def test_five_percent_of_parity_heals_them_all(large, changed):
    case, parity = large
    report = repaired(case, parity)
    assert (sectors_of(report.healed), report.quarantined) == (changed, [])
    assert parity.stat().st_size <= 0.05 * SIZE + 8192


def test_each_stripe_heals_on_its_own_and_a_cut_across_two_heals_too(tmp_path):
    case = sealed(tmp_path, SIZE + 3 * MIB + 77, digests=())
    parity = protected(*case.paths)
    put(case.image, SIZE - 3 * MIB, bytes(3 * MIB + 16 * SECTOR))
    os.truncate(case.image, SIZE + 3 * MIB - 5000)
    report = repaired(case, parity)
    assert not report.quarantined
    assert sectors_of(report.healed, "corrupt") == set(range(SECTORS - 6144, SECTORS + 16))
    assert max(sectors_of(report.healed, "missing")) == report.sectors - 1
    shutil.rmtree(tmp_path)
