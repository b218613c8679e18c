"""A large file in a LUKS volume, against the same file in the same volume left plain."""

import os
import shutil
from functools import partial
from pathlib import Path

from scripts.benchmarks.bench import GIB, MIB, Bench, sealed, write_random
from scripts.benchmarks.measure import Command, Row, alternate, peak_of, run, table

_ARGON2_BYTES = 256 * MIB
_HEADER_BYTES = 32 * MIB


def _plain(bench: Bench) -> Path:
    (tree := bench.folder / "one-file").mkdir()
    write_random(tree / "large", GIB)
    run("mkfs.ext4", "-qb4096", "-d", tree, image := bench.folder / "plain.dd", "1200M")
    shutil.rmtree(tree)
    return image


def _encrypted(plain: Path, key: Path, sector: int) -> Path:
    image = Path(shutil.copyfile(plain, plain.with_name(f"luks-{sector}.dd")))
    os.truncate(image, plain.stat().st_size + _HEADER_BYTES)
    run(
        *("cryptsetup", "reencrypt", "-q", "--encrypt", "--force-offline-reencrypt", image),
        *("--reduce-device-size", _HEADER_BYTES, "--resilience=none", f"--sector-size={sector}"),
        *(f"--key-file={key}", "--pbkdf-force-iterations=4"),
        f"--pbkdf-memory={_ARGON2_BYTES >> 10}",
    )
    return sealed(image)


def against_plain(bench: Bench) -> str:
    (key := bench.folder / "key").write_text("benchmark")
    plain, peaks = _plain(bench), list[float]()

    def rate(image: Path, volume: str) -> float:
        with bench.mount(image, "--files", f"--unlock={key}") as mount:
            large = Path(mount["path"]).parent / "files" / volume / "large"
            taken = Command("dd", f"if={large}", "of=/dev/null", "bs=1M")()
            if image != plain:
                peaks.append(peak_of(mount["pid"]))
        return GIB / taken / 1e6

    sectors = 512, 4096
    turns = {str(n): partial(rate, _encrypted(plain, key, n), "0-unlocked") for n in sectors}
    rates = alternate(bench.runs, turns | {"plain": partial(rate, sealed(plain), "0")})
    about = "a plain volume", rates["plain"]
    return table(
        *(
            Row(f"AES-256-XTS, sectors of {n:,} bytes", "MB/s", rates[str(n)], *about, least=0.5)
            for n in sectors
        ),
        Row(
            "Peak memory beyond what Argon2 asks", "MB", max(peaks) - _ARGON2_BYTES / 1e6, most=400
        ),
    )
