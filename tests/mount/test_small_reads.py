"""Small reads are proven by the digests of their pages, or go through the page cache."""

import mmap
import os
import random
from pathlib import Path

import pytest

from gffs.parallel import no_progress
from gffs.proof.image.evidence import Evidence
from gffs.view.view import View
from tests.lab import MIB, SECTOR, damage, require_root, result, sectors_of, wait_until


def bytes_read():
    return int(Path("/proc/thread-self/io").read_text().split()[1])


def test_after_a_scan_a_small_read_fetches_only_its_pages(case, native):
    damage(case.image, [5])
    with Evidence.open(*map(str, case.paths)) as evidence, View(evidence, 1) as view:
        view.scan_for_serving(no_progress)
        generator, before = random.Random(1), bytes_read()
        for _ in range(100):
            at, length = generator.randrange(2 * MIB, 3 * MIB), generator.randrange(1, 9000)
            assert view.read_into(at, out := memoryview(bytearray(length))) is None
            assert out == case.original[at : at + length]
        assert bytes_read() - before < 100 * 13_000


@pytest.mark.parametrize("flags", [(), ("--lazy",)])
def test_a_page_that_changes_or_moves_after_its_proof_is_caught(case, flags):
    with case.mounted(*flags) as path:
        with open(path, "rb", buffering=0) as file:
            for page in (3, 200, 100):
                assert os.pread(file.fileno(), 10, page * 4096) == case.original[page * 4096 :][:10]
        damage(case.image, [100 * 8 + 7])
        with open(case.image, "r+b") as file:
            os.pwrite(file.fileno(), case.original[201 * 4096 :][:4096], 200 * 4096)
        with open(path, "rb", buffering=0) as file:
            for sector in (807, 1600):
                with pytest.raises(OSError, match="Input/output"):
                    os.pread(file.fileno(), 1, sector * SECTOR)
            assert os.pread(file.fileno(), 512, 806 * SECTOR) == case.original[806 * SECTOR :][:512]
        report = result("audit", case.folder, code=1)
    assert sectors_of(report["quarantined"]) == {807, *range(1600, 1608)}


def test_with_cached_a_bad_sector_costs_its_page_and_mmap_works(case):
    damage(case.image, [83])
    with case.mounted("--cached") as path, open(path, "rb", buffering=0) as file:
        for page in (9, 11, 0, 300):
            assert os.pread(file.fileno(), 4096, page * 4096) == case.original[page * 4096 :][:4096]
        with pytest.raises(OSError, match="Input/output"):
            os.pread(file.fileno(), 512, 80 * SECTOR)
        with mmap.mmap(file.fileno(), 0, mmap.MAP_SHARED, mmap.PROT_READ) as mapped:
            assert mapped[11 * 4096 :] == case.original[11 * 4096 :]


def test_root_gets_a_longer_read_ahead(case):
    require_root()
    with case.mounted():
        device = case.folder.stat().st_dev
        setting = Path(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb")
        assert wait_until(lambda: setting.read_text() == "1024\n", 10)
