"""Writing an E01 of real files, against ewfacquire."""

import os
import tarfile
from pathlib import Path

from scripts.benchmarks.bench import MIB, Bench, matrix_of, sealed
from scripts.benchmarks.measure import GFFS, Command, Row, alternate, run, table


def _disk_of_real_files(path: Path, size: int) -> Path:
    """Half of it is a tar of this machine's programs and documents, and the rest is blank."""
    files = (file for folder in ("share", "bin", "lib") for file in Path("/usr", folder).rglob("*"))
    with open(path, "wb") as disk:
        with tarfile.open(fileobj=disk, mode="w") as archive:
            for file in files:
                if disk.tell() >= size // 2:
                    break
                if file.is_file() and os.access(file, os.R_OK) and file.stat().st_size < size // 8:
                    archive.add(file)
        disk.truncate(size)
    return path


def against_ewfacquire(bench: Bench, size: int = 512 * MIB) -> str:
    raw = sealed(_disk_of_real_files(bench.folder / "real.dd", size))
    original = bench.acquired(raw, "deflate:fast")
    new = bench.folder / "rewritten.E01"
    acquire = "ewfacquire", "-uq", "-c", "deflate:fast", "-d", "sha1", "-t", new.with_suffix("")
    from_raw = GFFS, "repair", raw, matrix_of(raw), "-o", new
    from_e01 = Command(GFFS, "repair", original, matrix_of(raw), "-o", new, makes=(new,))
    t = alternate(
        min(bench.runs, 3),
        {
            "raw": Command(*from_raw, makes=(new,)),
            "e01": from_e01,
            "ewfacquire": Command(*acquire, raw, makes=(new,)),
        },
    )
    _, peak = from_e01.peak()
    run(*from_raw)
    run("ewfverify", "-q", new)
    ours, theirs = (each.stat().st_size / MIB for each in (new, original))
    run("rm", raw, matrix_of(raw), original, new)
    peer, work = "`ewfacquire -c deflate:fast -d sha1`", f"`repair` of {size // MIB} MiB to an E01"
    return table(
        Row(f"{work}, from a raw file", "s", t["raw"], peer, t["ewfacquire"], 1),
        Row(f"{work}, from an E01", "s", t["e01"], "the same, from raw", t["ewfacquire"]),
        Row("Size of the E01", "MiB", ours, "the same", theirs, 1),
        Row("Peak memory", "MB", peak),
    )
