"""Disks that were mounted read-write or booted after they were sealed."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scripts import pages
from scripts.benchmarks.bench import MIB, SECTOR, Bench, matrix_of, sealed, toggle
from scripts.benchmarks.loss import VERITY_SECTORS
from scripts.benchmarks.measure import GFFS, Command, run, run_for

_MAKER = Path(os.environ.get("GFFS_USED_DISK", pages.DOCS.parents[1] / "shared" / "used-disk"))
_FULL, _SMALL = "16 << 30", "3 << 29"
_RUN = range(5_000_003, 5_000_003 + 64 * MIB // SECTOR)
Numbers = NDArray[np.int64]


def _pieces_with_data(path: Path) -> Iterator[int]:
    with open(path, "rb") as file:
        at = 0
        while True:
            try:
                start = os.lseek(file.fileno(), at, os.SEEK_DATA)
            except OSError:
                return
            at = os.lseek(file.fileno(), start, os.SEEK_HOLE)
            yield from range(start // MIB, -(-at // MIB))


def _changed(before: Path, after: Path) -> Numbers:
    old, new = (np.memmap(path, np.uint64, "r").reshape(-1, 2048, 64) for path in (before, after))
    pieces = sorted({*_pieces_with_data(before), *_pieces_with_data(after)})
    return np.concatenate([np.flatnonzero((old[n] != new[n]).any(1)) + n * 2048 for n in pieces])


def _figures(before: Path, after: Path, parity: Path, clean: float) -> list[float]:
    """Changed sectors, intact ones lost three ways, seconds, megabytes, and what repair left."""
    matrix, changed = matrix_of(before), _changed(before, after)
    report, healed = before.with_name("report.json"), before.with_name("healed.dd")
    words = "verify", after, matrix, "--format", "json", "-o", report, "--force"
    taken, peak = Command(GFFS, *words, code=1).peak()
    quarantined = sum(each["count"] for each in json.loads(report.read_text())["quarantined"])
    piece = round(before.stat().st_size / SECTOR * 32 / matrix.stat().st_size)
    costs = (len(np.unique(changed // size)) * size for size in (piece, VERITY_SECTORS))
    run_for(600, GFFS, "repair", after, matrix, "--parity", parity, "-o", healed)
    left = len(_changed(before, healed))
    healed.unlink()
    lost = (each - len(changed) for each in (quarantined, *costs))
    return [len(changed), *lost, taken - clean, peak, left]


def _disks(folder: Path, system: str, seed: int, size: str) -> Iterator[tuple[str, list[float]]]:
    maker = _MAKER.read_text().replace(_FULL, size)
    subprocess.run([sys.executable, "-c", maker, system, str(seed)], cwd=folder, check=True)
    before, parity = sealed(folder / "before.dd"), folder / "parity"
    run(GFFS, "protect", before, matrix_of(before), parity, "--force")
    clean = Command(GFFS, "verify", before)()
    for use in ("scanned", "updated"):
        name = f"{system}, {use}, 1.5 GiB" if size == _SMALL else f"{system}, {use}"
        yield name, _figures(before, folder / f"{use}.dd", parity, clean)
    if (system, size) == ("ext4", _FULL):
        run("cp", "--sparse=always", before, after := folder / "scanned.dd")
        toggle(after, _RUN)
        yield "ext4, one run of 64 MiB", _figures(before, after, parity, clean)
    run("rm", parity, *folder.glob("*.dd"))


def used_disks(bench: Bench) -> str:
    return _table(bench, _FULL, range(1, 1 + min(bench.runs, 3)))


def small_used_disks(bench: Bench) -> str:
    return _table(bench, _SMALL, range(1, 2))


def _table(bench: Bench, size: str, seeds: range) -> str:
    if not _MAKER.exists():
        raise SystemExit(f"{_MAKER} makes the disks, and is missing; set GFFS_USED_DISK")
    (folder := bench.folder / "used").mkdir(exist_ok=True)
    found: dict[str, list[list[float]]] = {}
    for system, seed in product(("ext4", "ntfs"), seeds):
        for name, figures in _disks(folder, system, seed, size):
            found.setdefault(name, []).append(figures)
    header = (
        *("Disk", "Changed sectors", "Intact ones lost: gffs", "Piecewise hashes", "dm-verity"),
        *("Seconds more than clean", "MB", "Left by `repair`", ""),
    )
    worst = {name: np.max(figures, axis=0) for name, figures in found.items()}
    return pages.table(
        header,
        (
            [
                name,
                *(f"{each:,.0f}" for each in row),
                "**gffs loses**" * int(row[1] > min(row[2:4])),
            ]
            for name, row in worst.items()
        ),
    )
