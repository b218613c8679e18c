"""Single flipped bits in a compressed E01 of real files, healed from the matrix alone."""

import hashlib
import os
import random
import re
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from time import perf_counter

from gffs.heal.choice import HealerChoice
from gffs.proof.image.evidence import Evidence
from gffs.proof.report import Report
from gffs.sources.detect.images import open_image
from gffs.view.view import View
from scripts import pages
from scripts.benchmarks.bench import MIB, Bench, matrix_of, sealed
from scripts.benchmarks.measure import GFFS, run, run_for

FOLDERS = "/usr/share/doc", "/usr/include", "/usr/share/perl", "/usr/lib/python3", "/usr/bin"
_CLUSTER = 4096
_MOST_OF_A_FILE = 256 << 10


def real_files(path: Path, size: int) -> Path:
    """Text, headers, scripts and binaries in equal parts, each file padded to a cluster."""
    content = bytearray()
    for number, folder in enumerate(FOLDERS, 1):
        files = [f for f in sorted(Path(folder).rglob("*")) if f.is_file() and f.suffix != ".gz"]
        random.Random(number).shuffle(files)
        while files and len(content) < size * number // len(FOLDERS):
            with open(files.pop(), "rb") as file:
                content += file.read(_MOST_OF_A_FILE)
            content += bytes(-len(content) % _CLUSTER)
    path.write_bytes(content[:size])
    return path


def compressed_bytes(image: Path) -> list[range]:
    """Where the compressed chunks lie in a container of one file."""
    with open_image(str(image)) as source:
        chunks = filter(None, map(source.stored_chunk, range(0, source.size, 32 << 10)))
        return [range(each.position, each.position + len(each.stored)) for each in chunks]


@contextmanager
def flipped(image: Path, byte: int, bit: int) -> Iterator[None]:
    with open(image, "r+b") as file:
        before = os.pread(file.fileno(), 1, byte)
        os.pwrite(file.fileno(), bytes([before[0] ^ 1 << bit]), byte)
        try:
            yield
        finally:
            os.pwrite(file.fileno(), before, byte)


def healing_scan(image: Path) -> tuple[Report, float]:
    """Its seconds cover reading the whole image, the digest parity, the search and the proof."""
    start = perf_counter()
    with ExitStack() as stack:
        evidence = stack.enter_context(Evidence.open(str(image), str(matrix_of(image))))
        healers, _ = HealerChoice(search=True).open(evidence, 2, stack)
        view = stack.enter_context(View(evidence, 2, healers))
        view.scan()
        return view.report(), perf_counter() - start


def _repairs(image: Path, md5: str) -> tuple[bool, float]:
    """Whether `repair` writes an E01 that ewfverify accepts, and in which it finds this media."""
    out = image.with_name("healed.E01")
    code, seconds = run_for(60, GFFS, "repair", image, matrix_of(image), "-o", out, "--force")
    verified = subprocess.run(["ewfverify", "-q", out], capture_output=True, text=True)
    has_media = re.search(rf"calculated over data:\s+{md5}", verified.stdout) is not None
    return code == verified.returncode == 0 and has_media, seconds


def in_compressed_e01(bench: Bench, count: int = 100, size: int = 4 * MIB) -> str:
    raw, rows = real_files(bench.folder / "files.dd", size), []
    md5 = hashlib.md5(raw.read_bytes()).hexdigest()
    for level in ("fast", "best"):
        stem = bench.folder / f"files-{level}"
        run("ewfacquire", "-uq", "-c", f"deflate:{level}", "-t", stem, raw)
        image, generator = sealed(stem.with_suffix(".E01")), random.Random(level)
        chunks = compressed_bytes(image)
        healed, named, accepted, scans, repairs = 0, 0, 0, [], []
        for chunk in generator.choices(chunks, list(map(len, chunks)), k=count):
            byte, bit = generator.choice(chunk), generator.randrange(8)
            with flipped(image, byte, bit):
                report, seconds = healing_scan(image)
                is_accepted, whole = _repairs(image, md5)
            details = (each.details for each in report.explained)
            places = {(each.get("segment_byte"), each.get("bit")) for each in details}
            healed += not report.quarantined
            named += places == {(byte, bit)}
            accepted += is_accepted
            scans.append(seconds)
            repairs.append(whole)
        counts = (f"{each} of {count}" for each in (healed, named, accepted))
        times = (f"{each:.2f} s" for each in (median(scans), max(scans), max(repairs)))
        rows.append((f"`deflate:{level}`", *counts, *times))
    head = f"One flip in an E01 of {size // MIB} MiB", "Healed", "Bit named", "`ewfverify` accepts"
    return pages.table((*head, "Median scan", "Worst scan", "Worst `repair`"), rows)
