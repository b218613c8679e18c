"""The intact sectors that damage costs, against piecewise hashes that take the same room."""

import hashlib
from pathlib import Path
from statistics import mean

import gffs
from gffs.plan.simulation import Damage
from scripts import pages
from scripts.benchmarks.bench import MIB, SECTOR, Bench, damaged, write_random

_SIZE = 256 * MIB
_SECTORS = _SIZE // SECTOR
_KINDS = (
    ("One 4 KiB run", 1, 8),
    ("One 1 MiB run", 1, 2048),
    ("One 4 MiB run", 1, 8192),
    ("One 16 MiB run", 1, 32768),
    ("100 scattered 4 KiB clusters", 100, 8),
    ("400 scattered 4 KiB clusters", 400, 8),
    ("700 scattered 4 KiB clusters", 700, 8),
    ("2,000 scattered 4 KiB clusters", 2000, 8),
    ("6,000 scattered 4 KiB clusters", 6000, 8),
    ("1,000 scattered sectors", 1000, 1),
    ("4,500 scattered sectors", 4500, 1),
    ("12,000 scattered sectors", 12000, 1),
    ("50,000 scattered sectors", 50_000, 1),
    (_BEYOND := "60,000 scattered sectors", 60_000, 1),
)
VERITY_SECTORS = 8
_PLACEMENTS = 4


def _piecewise(image: Path, sectors: int) -> list[bytes]:
    with open(image, "rb") as file:
        pieces = iter(lambda: file.read(sectors * SECTOR), b"")
        return [hashlib.sha256(piece).digest() for piece in pieces]


def intact_sectors_lost(bench: Bench) -> str:
    image = write_random(bench.folder / "loss.dd", _SIZE)
    default, bare = bench.folder / "default.gffs", bench.folder / "bare.gffs"
    gffs.seal(image, default)
    gffs.seal(image, bare, digest_parity=False)
    piece = round(_SECTORS * 32 / default.stat().st_size)
    pieces, rows = _piecewise(image, piece), []
    for name, runs, length in _KINDS:
        losses = []
        for changed in Damage(name, runs, length, _SECTORS, _PLACEMENTS).placements():
            with damaged(image, changed.tolist()):
                lost = [gffs.verify(image, each).quarantined.sectors for each in (default, bare)]
                failing = sum(a != b for a, b in zip(pieces, _piecewise(image, piece), strict=True))
            verity = len(set(changed // VERITY_SECTORS)) * VERITY_SECTORS
            losses.append([each - len(changed) for each in (*lost, failing * piece, verity)])
        ours, without, *theirs = map(mean, zip(*losses, strict=True))
        figures = (f"{each:,.0f}" for each in (ours, without, *theirs))
        remark = "**beyond its limit**" if name == _BEYOND else "**gffs loses**"
        rows.append([name, *figures, remark if ours > min(theirs) else ""])
    ours_size, bare_size = (f"{each.stat().st_size / _SIZE:.2%}" for each in (default, bare))
    header = (
        "Damage",
        f"gffs ({ours_size})",
        f"`--no-digest-parity` ({bare_size})",
        f"A SHA-256 for every {piece} sectors ({32 / piece / SECTOR:.2%})",
        "dm-verity, 4 KiB (0.79%)",
        "",
    )
    return pages.table(header, rows)
