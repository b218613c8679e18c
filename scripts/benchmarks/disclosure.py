"""Disclosures of one file, and of whole disks."""

import json
import os
import random
import subprocess
from pathlib import Path

from scripts.benchmarks.bench import GIB, MIB, SECTOR, SIZE, Bench, matrix_of, sealed, write_random
from scripts.benchmarks.measure import GFFS, Command, Row, alternate, run, table

_DISK, _LARGE = 16 * GIB, 20 * GIB
_FOLDERS, _FILES_IN_A_FOLDER, _FILE = 50, 40, 100_000
_DATA_EVERY = 64 * MIB


def _disk(folder: Path) -> Path:
    """A GPT disk with an ext4 volume of files of 100 KB."""
    image, tree, chance = folder / "disk.dd", folder / "tree", random.Random(1)
    for box in range(_FOLDERS):
        (tree / f"box-{box}").mkdir(parents=True)
        for file in range(_FILES_IN_A_FOLDER):
            (tree / f"box-{box}" / f"file-{file}").write_bytes(chance.randbytes(_FILE))
    image.touch()
    os.truncate(image, _DISK)
    subprocess.run(["sfdisk", "-q", image], input=b"label: gpt\nstart=2048\n", check=True)
    blocks = f"{(_DISK - 2 * MIB) // 1024}k"
    run("mkfs.ext4", "-qF", "-E", f"offset={MIB},lazy_journal_init=1", "-d", tree, image, blocks)
    run("rm", "-r", tree)
    return sealed(image)


def _megabytes_read(*words: object) -> float:
    """All that gffs reads, its own modules too. The kernel adds a child's count to the shell's."""
    counts = run("sh", "-c", '"$@" >/dev/null && cat /proc/$$/io; exit $?', "sh", GFFS, *words)
    return int(counts.split()[1]) / 1e6


def _one_file(bench: Bench, part: Path) -> list[Row]:
    image = _disk(bench.folder)
    words = "disclose", image, "--path", "/box-0/file-7", "-o", part, "--force"
    read, size = _megabytes_read(*words), part.stat().st_size / 1e6
    report = json.loads(run(GFFS, "verify", part, "--format", "json"))
    if report["checked"] * SECTOR < _FILE:
        raise SystemExit(f"{part} does not hold the file")
    taken = alternate(min(bench.runs, 3), {"": Command(GFFS, *words)})[""]
    run("rm", image, matrix_of(image), part)
    return [
        Row(f"Disclosure of one file of 100 KB from {_DISK // GIB} GiB", "MB", size, most=1),
        Row("Read for it, with the matrix and the program itself", "MB", read),
        Row("Time for it", "s", taken),
    ]


def _whole(bench: Bench, part: Path) -> list[Row]:
    image = sealed(write_random(bench.folder / "whole.dd", SIZE, zeros=0.5))
    data, copy = SIZE // 2, bench.folder / "copy"
    disclose = Command(GFFS, "disclose", image, "--all", "-o", part, makes=(part,))
    peak = Command(*disclose.words).peak()[1]
    size, kept = part.stat().st_size, part.rename(bench.folder / "kept")
    t = alternate(
        min(bench.runs, 2),
        {
            "disclose": disclose,
            "verify": Command(GFFS, "verify", image),
            "write": Command(
                "dd", f"if={kept}", f"of={copy}", "bs=4M", "conv=fsync", makes=(copy,)
            ),
            "recipient": Command(GFFS, "verify", kept),
        },
    )
    both, bound = t["verify"] + t["write"], matrix_of(image).stat().st_size + data
    run("rm", image, matrix_of(image), kept)
    work = f"`disclose --all` of {SIZE // GIB} GiB, half of it blank"
    return [
        Row(work, "s", t["disclose"], "`verify`, then writing and syncing as much", both, 2),
        Row("Its size", "MB", size / 1e6, "the matrix and the data not blank", bound / 1e6, 1),
        Row("The recipient's `verify`", "s", t["recipient"], "that of the image", t["verify"]),
        Row("Peak memory of that `disclose`", "MB", peak, most=400),
    ]


def _large(bench: Bench, part: Path) -> Row:
    image, chance = bench.folder / "large.dd", random.Random(2)
    with open(image, "wb") as file:
        file.truncate(_LARGE)
        for at in range(0, _LARGE, _DATA_EVERY):
            os.pwrite(file.fileno(), chance.randbytes(2 * MIB), at)
    makes = part, sealed(image), matrix_of(image)
    peak = Command(GFFS, "disclose", image, "--all", "-o", part, makes=makes).peak()[1]
    work = f"The same at {_LARGE // GIB} GiB: holes, with 2 MiB of data in every 64 MiB"
    return Row(work, "MB", peak, most=400)


def parts_and_wholes(bench: Bench) -> str:
    part = bench.folder / "disclosure"
    return table(*_one_file(bench, part), *_whole(bench, part), _large(bench, part))
