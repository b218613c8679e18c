import argparse
import os
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path

from scripts import pages
from scripts.benchmarks import (
    accidents,
    archive,
    disclosure,
    encrypted,
    endurance,
    flips,
    forms,
    growth,
    hashing,
    healing,
    loss,
    mounts,
    placements,
    real,
    rewrite,
    scale,
    trees,
    used,
)
from scripts.benchmarks.bench import GIB, Bench
from scripts.benchmarks.measure import GFFS, run, without_targets


def machine(bench: Bench) -> str:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GIB
    openssl = " ".join(run("openssl", "version").decode().split()[:2])
    return (
        f"{pages.processor()}, {len(os.sched_getaffinity(0))} cores, {memory:.0f} GiB of memory, "
        f"Linux {'.'.join(platform.release().split('.')[:2])}, Python {platform.python_version()}, "
        f"{openssl}, {run(GFFS, '--version').decode().strip()}. "
        f"Medians of {bench.runs} runs, or of {min(bench.runs, 3)} against slow peers."
    )


SECTIONS: dict[str, Callable[[Bench], str]] = {
    "machine": machine,
    "real": real.real_evidence,
    "hashing": hashing.against_openssl,
    "others": hashing.against_others,
    "mounts": mounts.against_xmount,
    "endurance": endurance.readers_under_damage,
    "cold": scale.cold_cache,
    "containers": forms.containers,
    "files": forms.affected_files,
    "inside": forms.disks_inside,
    "trees": trees.file_trees,
    "growth": growth.tenfold,
    "encrypted": encrypted.against_plain,
    "loss": loss.intact_sectors_lost,
    "used": used.used_disks,
    "small": used.small_used_disks,
    "accidents": accidents.against_par2,
    "flips": flips.in_compressed_e01,
    "placements": placements.many_runs,
    "parity": healing.parity,
    "rewrite": rewrite.against_ewfacquire,
    "shares": healing.shares,
    "disclosure": disclosure.parts_and_wholes,
    "scrub": archive.scrub,
    "scale": scale.large_images,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measure gffs against its peers. Run nothing else meanwhile. "
        "The section `scale` needs 65 GB of disk, and the others 20 GB. "
        "`used` and `trees` need root.",
    )
    known = ", ".join(SECTIONS)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{known} (default: all)")
    parser.add_argument("--runs", type=int, default=7, help="runs of each command (default: 7)")
    parser.add_argument("--folder", default="/var/tmp", help="where the images go (/var/tmp)")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    names = list(dict.fromkeys(arguments.sections or SECTIONS))
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {known}")
    with tempfile.TemporaryDirectory(prefix="gffs-bench-", dir=arguments.folder) as folder:
        bench = Bench(Path(folder).resolve(), max(1, arguments.runs))
        for name in names:
            text = SECTIONS[name](bench)
            print(f"## {name}\n\n{text}\n", flush=True)
            if arguments.write:
                pages.rewrite("performance.md", name, without_targets(text))


if __name__ == "__main__":
    main()
