"""Evidence as an examiner has it: a compressed E01 of NTFS with real files, and its raw image."""

import os
import random
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from gffs import kernels
from scripts.benchmarks.bench import MIB, Bench, matrix_of, sealed
from scripts.benchmarks.measure import GFFS, Command, Row, alternate, peak_of, run, seconds, table
from scripts.benchmarks.trees import ntfs_3g

_SIZE = 1536 * MIB
_FILES = 19_000
_LARGEST = 4 * MIB
_FOLDERS = "/usr/bin", "/usr/include", "/usr/share", "/usr/lib"
_RANDOM_READS = 10_000


def _real_files() -> Iterator[Path]:
    for top in _FOLDERS:
        for path in sorted(Path(top).rglob("*")):
            is_plain = path.is_file() and not path.is_symlink() and os.access(path, os.R_OK)
            if is_plain and path.stat().st_size <= _LARGEST and ":" not in str(path):
                yield path


def real_disk(bench: Bench) -> Path:
    """Headers, scripts and binaries of this machine."""
    (image := bench.folder / "laptop.dd").touch()
    os.truncate(image, _SIZE)
    run("mkntfs", "-FQq", image)
    with ntfs_3g(bench, image, "big_writes") as root:
        for path in islice(_real_files(), _FILES):
            (target := root / path.relative_to("/")).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
    return sealed(image)


def _used_pages(image: Path) -> list[int]:
    with open(image, "rb") as file:
        samples = random.Random(1).sample(range(0, _SIZE, 4096), 20 * _RANDOM_READS)
        used = (at for at in samples if any(os.pread(file.fileno(), 16, at)))
        return list(islice(used, _RANDOM_READS))


def _sequential(file: Path) -> float:
    return Command("dd", f"if={file}", "of=/dev/null", "bs=1M")()


def _random(offsets: list[int], file: Path) -> float:
    with open(file, "rb") as opened:
        return seconds(lambda: [len(os.pread(opened.fileno(), 4096, at)) for at in offsets])


def _grep(root: Path) -> float:
    return Command("grep", "-rqF", "no file has these words", root, code=1)()


def real_evidence(bench: Bench) -> str:
    raw, out = real_disk(bench), bench.folder / "extracted"
    e01, peaks = sealed(bench.acquired(raw, "deflate:fast")), list[float]()
    scattered = partial(_random, _used_pages(raw))

    def ours(read: Callable[[Path], float]) -> float:
        with bench.mount(e01) as mount:
            taken = read(Path(mount["path"]))
            peaks.append(peak_of(mount["pid"]))
            return taken

    def ewfmount(read: Callable[[Path], float]) -> float:
        with bench.mount_point() as point:
            run("ewfmount", e01, point)
            return read(point / "ewf1")

    def tree(image: Path) -> float:
        with bench.mount(image, "--files") as mount:
            return _grep(Path(mount["path"]).parent / "files/0")

    def driver() -> float:
        with ntfs_3g(bench, raw, "ro") as root:
            return _grep(root)

    t = alternate(
        min(bench.runs, 3),
        {
            "verify": Command(GFFS, "verify", e01),
            "ewfverify": Command("ewfverify", "-q", e01),
            "large": partial(ours, _sequential),
            "ewf large": partial(ewfmount, _sequential),
            "small": partial(ours, scattered),
            "ewf small": partial(ewfmount, scattered),
            "raw tree": partial(tree, raw),
            "ntfs-3g": driver,
            "tree": partial(tree, e01),
            "extract": Command(GFFS, "extract", raw, matrix_of(raw), out, makes=(out,)),
            "tsk": Command("tsk_recover", "-a", raw, out, makes=(out,)),
        },
    )
    verify = (
        f"`verify` of the E01 ({e01.stat().st_size // MIB} MiB), kernel `{kernels.current().name}`"
    )
    return table(
        Row(verify, "s", t["verify"], "`ewfverify`", t["ewfverify"], 0.25),
        Row("Its mount, 1 MiB reads", "s", t["large"], "`ewfmount`", t["ewf large"], 0.4),
        Row(
            "Its mount, random 4 KiB reads of used space",
            "s",
            t["small"],
            "`ewfmount`",
            t["ewf small"],
            1,
        ),
        Row("Peak memory of that mount", "MB", max(peaks), most=200),
        Row(
            "`grep -r` in the tree of the raw image", "s", t["raw tree"], "ntfs-3g", t["ntfs-3g"], 1
        ),
        Row(
            "`grep -r` in the tree of the E01", "s", t["tree"], "the raw image", t["raw tree"], 1.3
        ),
        Row("`extract` of the raw image", "s", t["extract"], "`tsk_recover -a`", t["tsk"], 1.5),
    )
