"""The file trees of `mount --files` and `extract`, against ntfs-3g and The Sleuth Kit."""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from scripts.benchmarks.bench import GIB, MIB, Bench, matrix_of, sealed, write_random
from scripts.benchmarks.measure import GFFS, Command, Row, alternate, peak_of, run, table
from scripts.benchmarks.populated import populated_image

_FILES = 100_000


@contextmanager
def ntfs_3g(bench: Bench, image: Path, options: str) -> Iterator[Path]:
    with bench.mount_point() as point:
        words = "ntfs-3g", "-o", f"no_detach,{options}", image, point
        driver = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while not point.is_mount():
            if driver.poll() is not None:
                raise SystemExit("ntfs-3g did not mount; this section needs root")
            time.sleep(0.02)
        yield point
    driver.wait()


def _filled(bench: Bench) -> Path:
    (image := bench.folder / "ntfs.dd").touch()
    os.truncate(image, 2 * GIB)
    run("mkntfs", "-FQq", image)
    with ntfs_3g(bench, image, "big_writes") as root:
        write_random(root / "large", GIB // 2)
        for number in range(_FILES):
            folder = root / "small" / str(number // 100)
            if not number % 100:
                folder.mkdir(parents=True)
            (folder / f"file-{number}.txt").write_bytes(b"%09d\n" % number * 200)
    return sealed(image)


def _read_all(root: Path) -> float:
    return Command("grep", "-rq", "absent", root / "small", code=1)()


def _rate(file: Path) -> float:
    count = GIB // 2 // MIB
    taken = Command("dd", f"if={file}", "of=/dev/null", "bs=1M", f"count={count}")()
    return count * MIB / taken / 1e6


def _peak_with_a_million(bench: Bench) -> float:
    populated_image(image := bench.folder / "million.dd", 1_000_000, 0)
    with bench.mount(sealed(image), "--files") as mount:
        run("find", Path(mount["path"]).with_name("files"), "-size", "+1G")
        return peak_of(mount["pid"])


def file_trees(bench: Bench) -> str:
    image, out = _filled(bench), bench.folder / "extracted"

    def ours(small: bool, raw: bool = False) -> float:
        with bench.mount(image, "--files") as mount:
            root = Path(mount["path"]).parent / "files/0"
            if small:
                return _read_all(root)
            return _rate(Path(mount["path"]) if raw else root / "large")

    def theirs() -> float:
        with ntfs_3g(bench, image, "ro") as root:
            return _read_all(root)

    t = alternate(
        min(bench.runs, 3),
        {
            "small": lambda: ours(True),
            "ntfs-3g": theirs,
            "large": lambda: ours(False),
            "raw": lambda: ours(False, raw=True),
            "extract": Command(GFFS, "extract", image, matrix_of(image), out, makes=(out,)),
            "tsk": Command("tsk_recover", "-a", image, out, makes=(out,)),
        },
    )
    return table(
        Row(f"`grep -r` in {_FILES:,} small files", "s", t["small"], "ntfs-3g", t["ntfs-3g"], 4),
        Row("A large file", "MB/s", t["large"], "the raw view", t["raw"], least=0.5),
        Row("`extract` of them all", "s", t["extract"], "`tsk_recover`", t["tsk"], 2),
        Row("Peak memory with a million files", "MB", _peak_with_a_million(bench), most=400),
    )
