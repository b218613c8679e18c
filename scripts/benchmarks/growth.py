"""What ten times the names in a folder, the fragments of a file or its links cost."""

import mmap
import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from scripts.benchmarks import crafted
from scripts.benchmarks.bench import SECTOR, Bench, damaged, matrix_of, sealed
from scripts.benchmarks.measure import GFFS, Row, peak_of, run, table

_SMALL = 50_000
_IMAGES = {
    "names in a folder": crafted.with_names,
    "fragments of a file": crafted.with_fragments,
    "links to a file": crafted.with_links,
}


class Cost(NamedTuple):
    """Of a process and its parser together."""

    cpu_seconds: float
    megabytes: float


def _cost(*words: object, code: int = 0) -> Cost:
    command, peak = [GFFS, *map(str, words)], 0.0
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        with suppress(OSError, IndexError):  # a process has just ended
            peak = max(peak, peak_of(process.pid))
        time.sleep(0.05)
    _, status, usage = ended
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode != code:
        raise SystemExit(f"{' '.join(command)}: exit {process.returncode}")
    return Cost(usage.ru_utime + usage.ru_stime, peak)


def _cpu_seconds_of(pid: int) -> float:
    """Of a running process and its children, also those that have ended."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = (int(child) for each in lists for child in each.read_text().split())
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK") + sum(map(_cpu_seconds_of, children))


def _listing(bench: Bench, image: Path) -> Cost:
    with bench.mount(image, "--files") as mount:
        run("ls", "-f", Path(mount["path"]).with_name("files") / "0/big")
        return Cost(_cpu_seconds_of(mount["pid"]), peak_of(mount["pid"]))


def _extract(bench: Bench, image: Path) -> Cost:
    cost = _cost("extract", image, matrix_of(image), out := bench.folder / "extracted")
    run("rm", "-rf", out)
    return cost


def _verify(_: Bench, image: Path) -> Cost:
    with open(image, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
        sector = data.find(crafted.MARKER) // SECTOR
    with damaged(image, [sector]):
        return _cost("verify", image, "--files", code=1)


_WORK = {"Listing in a mount": _listing, "`extract`": _extract, "`verify --files`": _verify}


def tenfold(bench: Bench, small: int = _SMALL) -> str:
    """The figures are CPU times, of one run each."""
    rows, peaks, image = [], [], bench.folder / "crafted.dd"
    for things, make in _IMAGES.items():
        costs = []
        for count in small, 10 * small:
            make(image, count)
            sealed(image)
            costs.append([work(bench, image) for work in _WORK.values()])
        for work, few, many in zip(_WORK, *costs, strict=True):
            title = f"{work}, {10 * small:,} {things}"
            rows.append(Row(title, "s of CPU", many[0], f"{small:,}", few[0], most=12))
            peaks.append((many.megabytes, title))
    image.unlink()
    peak, title = max(peaks)
    return table(*rows, Row(f"Peak memory ({title})", "MB", peak, most=400))
