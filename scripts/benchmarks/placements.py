"""How often many runs at random places heal, in 1 GiB with 5% of parity, by gffs and by par2.

Whether a placement heals follows from its positions alone. So each is decided without moving the
data, and real repairs by both tools confirm some of the verdicts.
"""

import filecmp
import os
import random
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gffs.codes.elimination import Elimination
from gffs.heal.parity_file import ParityHeader
from gffs.intervals import Intervals
from gffs.sources.local.raw import RawSource
from scripts import pages
from scripts.benchmarks.bench import GIB, MIB, SECTOR, Bench, matrix_of, sealed, write_random
from scripts.benchmarks.healing import PAR2
from scripts.benchmarks.measure import GFFS, run, run_for

_PLACEMENTS = 20
_LIMIT = 300
_ROWS = {
    "20 runs of 1 MiB": (20, MIB),
    "30 runs of 1 MiB": (30, MIB),
    "100 runs of 256 KiB": (100, MIB // 4),
    "400 runs of 64 KiB": (400, MIB // 16),
}


def placement(size: int, count: int, length: int, seed: int) -> Intervals:
    """The sectors of runs that start at any sector, and may overlap."""
    starts = np.array(random.Random(seed).sample(range((size - length) // SECTOR), count))
    return Intervals(starts, starts + length // SECTOR)


def decodes(header: ParityHeader, lost: Intervals) -> bool:
    """Whether the decoder of `repair` gets all these sectors back, once they are known."""
    for band in range(header.bands):
        runs = [
            np.arange(start, stop) + place - part.start
            for place, part in header.parts(band)
            for start, stop in lost.within(part.start, part.stop)
        ]
        symbols = np.concatenate([np.zeros(0, np.int64), *runs])
        shape = header.shape(band)
        left = np.setdiff1d(symbols, shape.schedule(symbols).solved)
        if len(left) and not Elimination.of(shape.equations(left), np.ones(shape.symbols, bool)):
            return False
    return True


@dataclass(frozen=True)
class _Protected:
    """An image with both tools' parity. par2's is for a copy, since it repairs in place."""

    image: Path
    parity: Path
    copy: Path
    par2: Path

    def gffs_heals(self, lost: Intervals) -> bool:
        healed = self.image.with_name("healed.dd")
        words = "repair", self._damaged(lost), matrix_of(self.image), "--parity", self.parity
        code, _ = run_for(_LIMIT, GFFS, *words, "-o", healed)
        is_whole = code == 0 and filecmp.cmp(self.image, healed, False)
        healed.unlink(missing_ok=True)
        return is_whole

    def par2_heals(self, lost: Intervals) -> bool:
        self._damaged(lost)
        code, _ = run_for(_LIMIT, PAR2, "repair", "-q", self.par2)
        Path(f"{self.copy}.1").unlink(missing_ok=True)
        return code == 0 and filecmp.cmp(self.image, self.copy, False)

    def _damaged(self, lost: Intervals) -> Path:
        shutil.copyfile(self.image, self.copy)
        with open(self.copy, "r+b") as file:
            for start, stop in lost.scaled(SECTOR):
                os.pwrite(file.fileno(), bytes(stop - start), start)
        return self.copy


def _figure(name: str, output: str) -> int:
    if not (found := re.search(rf"{name}: (\d+)", output)):
        raise SystemExit(f"par2 did not print its {name.lower()}")
    return int(found[1])


def many_runs(bench: Bench, size: int = GIB) -> str:
    (top := bench.folder / "placements").mkdir()
    image = sealed(write_random(top / "original.dd", size))
    kept = _Protected(image, top / "parity", top / "disk.dd", top / "set.par2")
    run(GFFS, "protect", image, matrix_of(image), kept.parity)
    with RawSource(str(kept.parity)) as file:
        header = ParityHeader.read(file)
    shutil.copyfile(image, kept.copy)
    printed = run(PAR2, "create", "-r5", "-n1", kept.par2, kept.copy).decode()
    block, recovery = _figure("Block size", printed), _figure("Recovery block count", printed)
    rows, ours, theirs = [], dict[bool, Intervals](), dict[bool, Intervals]()
    for name, (count, length) in _ROWS.items():
        places = [placement(size, count, length * size // GIB, n) for n in range(_PLACEMENTS)]
        decoded = [decodes(header, lost) for lost in places]
        mended = [lost.scaled(SECTOR).units(block).total <= recovery for lost in places]
        rows.append([name, *(f"{sum(each) / _PLACEMENTS:.0%}" for each in (decoded, mended))])
        ours.update(zip(decoded, places, strict=True))
        theirs.update(zip(mended, places, strict=True))
    for tool, heals, cases in (("gffs", kept.gffs_heals, ours), ("par2", kept.par2_heals, theirs)):
        for verdict, lost in cases.items():
            if heals(lost) != verdict:
                raise SystemExit(f"a real repair by {tool} contradicts the verdict on a placement")
    shutil.rmtree(top)
    return pages.table(("Damage", "`gffs repair`", "par2cmdline-turbo"), rows)
