"""The accidents that befall an image of 1 GiB, healed by gffs and by par2 with 5% of parity."""

import filecmp
import os
import random
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

from scripts import pages
from scripts.benchmarks.bench import (
    GIB,
    MIB,
    SECTOR,
    Bench,
    matrix_of,
    scattered,
    sealed,
    toggle,
    write_random,
)
from scripts.benchmarks.healing import PAR2
from scripts.benchmarks.measure import GFFS, run, run_for

_LIMIT = 60
_FLIPS = "50 flipped bits, and no parity"
Accident = Callable[[Path], object]


def _zeroed(starts: Iterable[int], length: int) -> Accident:
    def zero(image: Path) -> None:
        with open(image, "r+b") as file:
            for start in starts:
                os.pwrite(file.fileno(), bytes(length * MIB), start * MIB + 7 * SECTOR)

    return zero


def _drop(image: Path) -> None:
    content = image.read_bytes()
    with open(image, "wb") as file:
        file.writelines((content[: 100 * MIB], content[100 * MIB + 3 * SECTOR :]))


def _drop_at_random(image: Path, count: int, length: int) -> None:
    content, starts = memoryview(image.read_bytes()), sorted(scattered(image, count))
    kept = zip([0, *(s * SECTOR + length for s in starts)], [*starts, GIB // SECTOR], strict=True)
    with open(image, "wb") as file:
        file.writelines(content[start : stop * SECTOR] for start, stop in kept)


def _scatter(image: Path) -> None:
    toggle(image, scattered(image, GIB // SECTOR * 7 // 1000))


def _scatter_and_drop(image: Path) -> None:
    _scatter(image)
    _drop_at_random(image, 1, SECTOR)


def _flip(image: Path) -> None:
    with open(image, "r+b") as file:
        for at in random.Random(1).sample(range(GIB), 50):
            os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, at)[0] ^ 1 << at % 8]), at)


def _swap(first: Path) -> None:
    one, other = first.with_suffix(".003"), first.with_suffix(".009")
    aside = one.rename(first.with_name("aside"))
    other.rename(one)
    aside.rename(other)


_ACCIDENTS: dict[str, tuple[str, Accident]] = {
    "A cut tail of 43 MiB": ("raw", lambda image: os.truncate(image, GIB - 43 * MIB)),
    "A run of 43 MiB": ("raw", _zeroed([300], 43)),
    "Three runs of 14 MiB": ("raw", _zeroed([100, 455, 801], 14)),
    "Three sectors dropped by a copy": ("raw", _drop),
    "A lost E01 segment of 40 MiB": ("e01", lambda first: first.with_suffix(".E07").unlink()),
    "Two segments of 40 MiB swapped": ("split", _swap),
    "30 runs of 1 MiB": ("raw", _zeroed(random.Random(1).sample(range(1020), 30), 1)),
    "1,000 scattered sectors": ("raw", lambda image: toggle(image, scattered(image, 1000))),
    "0.7% of the sectors, scattered": ("raw", _scatter),
    "The same, and a dropped sector": ("raw", _scatter_and_drop),
    "150 sectors dropped at 150 places": ("raw", lambda image: _drop_at_random(image, 150, SECTOR)),
    "Three drops of 100 bytes": ("raw", lambda image: _drop_at_random(image, 3, 100)),
    _FLIPS: ("raw", _flip),
}


def _kept(image: Path, form: str) -> Path:
    """A folder with the image in one form, and par2's files for it."""
    (folder := image.with_name(form)).mkdir()
    if form == "raw":
        shutil.copyfile(image, folder / "disk.dd")
    elif form == "split":
        run("split", "-b", "40M", "-d", "-a", 3, image, folder / "disk.")
    else:
        run("ewfacquire", "-uq", "-c", "none", "-S", "40MiB", "-t", folder / "disk", image)
    run(PAR2, "create", "-q", "-r5", "-n1", folder / "set.par2", *sorted(folder.iterdir()))
    return folder


def _outcome(code: int | None, taken: float, is_whole: bool) -> str:
    if code is None:
        return f"stopped at {_LIMIT} s"
    return f"healed, {taken:.1f} s" if is_whole else f"**not healed**, {taken:.1f} s"


def against_par2(bench: Bench) -> str:
    (top := bench.folder / "accidents").mkdir()
    image = sealed(write_random(top / "original.dd", GIB))
    parity, healed, work, rows = top / "parity", top / "healed.dd", top / "work", []
    run(GFFS, "protect", image, matrix_of(image), parity)
    kept = {form: _kept(image, form) for form in ("raw", "e01", "split")}
    for name, (form, befall) in _ACCIDENTS.items():
        shutil.copytree(kept[form], work)
        befall(first := min(work.glob("disk.*")))
        os.sync()
        healers = () if name == _FLIPS else ("--parity", parity)
        ours = run_for(_LIMIT, GFFS, "repair", first, matrix_of(image), *healers, "-o", healed)
        row = [name, _outcome(*ours, healed.exists() and filecmp.cmp(image, healed, False))]
        if name == _FLIPS:
            rows.append([*row, "needs parity"])
        else:
            theirs = run_for(_LIMIT, PAR2, "repair", "-q", work / "set.par2")
            rows.append([*row, _outcome(*theirs, theirs[0] == 0)])
        run("rm", "-rf", work, healed)
    shutil.rmtree(top)
    return pages.table(("Accident", "`gffs repair`", "par2cmdline-turbo"), rows)
