"""Parity against par2cmdline-turbo, and shares against zfec."""

import sys
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import numpy as np
import zfec

from gffs.codes.shiftxor import ShiftXor
from gffs.shares.share import SYMBOL
from scripts.benchmarks.bench import MIB, SIZE, Bench, damaged, matrix_of, scattered
from scripts.benchmarks.measure import GFFS, Command, Row, alternate, run, seconds, table

_TURBO = "par2cmdline-turbo"
PAR2 = files("par2") / "binaries" / "par2"
"""The program itself, without a Python launcher."""


def parity(bench: Bench) -> str:
    image, ours, healed = bench.image, bench.folder / "random.parity", bench.folder / "healed.dd"
    theirs = bench.folder / "random.par2", bench.folder / "random.vol000+100.par2"
    protect = GFFS, "protect", image, matrix_of(image), ours
    create = PAR2, "create", "-q", "-r5", "-n1", theirs[0], image
    runs = min(bench.runs, 3)
    t = alternate(
        runs, {"gffs": Command(*protect, makes=(ours,)), "par2": Command(*create, makes=theirs)}
    )
    run(*protect)
    run(*create)
    sectors = scattered(image, 80)  # par2 has 100 blocks to spend, one for each damaged place

    def repair() -> float:
        with damaged(image, sectors):
            words = "repair", image, matrix_of(image), "--parity", ours, "-o", healed
            return Command(GFFS, *words, makes=(healed,))()

    def par2_repair() -> float:
        """It renames the damaged file, and writes a new one."""
        before = Path(f"{image}.1")
        with damaged(image, sectors):
            taken = Command(PAR2, "repair", "-q", theirs[0])()
            before.replace(image)
        return taken

    r = alternate(runs, {"gffs": repair, "par2": par2_repair})
    run("rm", ours, *theirs)
    return table(
        Row(
            "`protect`, 5%", "MB/s", SIZE / t["gffs"] / 1e6, _TURBO, SIZE / t["par2"] / 1e6, least=4
        ),
        Row("`repair`, 80 scattered sectors", "s", r["gffs"], _TURBO, r["par2"]),
    )


def _kernel_rates(runs: int) -> dict[str, float]:
    """MB/s on one core, for shards of 1 MiB. Both decode from the last three of five."""
    shape, rounds, chosen = ShiftXor(3, MIB // SYMBOL, 5), 100, (4, 3, 2)
    data = np.random.default_rng(1).integers(256, size=(3 * shape.length, SYMBOL), dtype=np.uint8)
    packets, rows = np.empty((shape.symbols, SYMBOL), np.uint8), np.empty_like(data)
    blocks = tuple(part.tobytes() for part in np.split(data, 3))
    encoder, decoder = zfec.Encoder(3, 5), zfec.Decoder(3, 5)
    coded = tuple(encoder.encode(blocks)[2:])

    def encode() -> None:
        packets[:] = 0
        shape.encode(packets, 0, data)

    def decode() -> None:
        for role, (packet, row) in enumerate(zip(chosen, np.split(rows, 3), strict=True)):
            row[:] = packets[shape.starts[packet] + shape.window(packet, role).start :][: len(row)]
        shape.decode(rows, chosen)

    def rate(work: Callable[[], object]) -> Callable[[], float]:
        return lambda: rounds * data.nbytes / sum(seconds(work) for _ in range(rounds)) / 1e6

    rates = alternate(
        runs,
        {
            "encode": rate(encode),
            "zfec": rate(lambda: encoder.encode(blocks)),
            "decode": rate(decode),
            "zunfec": rate(lambda: decoder.decode(coded, (2, 3, 4))),
        },
    )
    if not np.array_equal(rows, data):
        raise SystemExit("the shift-XOR kernels gave wrong bytes")
    return rates


def shares(bench: Bench) -> str:
    image, folder, tools = bench.image, bench.folder, Path(sys.executable).parent
    ours = tuple(folder / f"share{n}" for n in range(5))
    theirs, out = tuple(folder / f"z.{n}_5.fec" for n in range(5)), (folder / "gathered.dd",)
    disperse = GFFS, "disperse", image, matrix_of(image), *ours, "--need", 3
    encode = tools / "zfec", "-q", "-k", 3, "-m", 5, "-d", folder, "-p", "z", image
    runs = min(bench.runs, 3)
    plain = "dd", "if=/dev/zero", f"of={out[0]}", "bs=1M", f"count={SIZE * 5 // 3 // MIB}"
    d = alternate(
        runs,
        {
            "gffs": Command(*disperse, makes=ours),
            "zfec": Command(*encode, makes=theirs),
            "write": Command(*plain, "conv=fsync", makes=out),
        },
    )
    run(*disperse)
    run(*encode)
    g = alternate(
        runs,
        {
            "gffs": Command(GFFS, "gather", *ours[2:], "-o", *out, makes=out),
            "zfec": Command(tools / "zunfec", *theirs[2:], "-o", *out, makes=out),
        },
    )
    run("rm", *ours, *theirs)
    k = _kernel_rates(bench.runs)
    return table(
        Row("`disperse`, 3 of 5", "s", d["gffs"], "`zfec`", d["zfec"], 1),
        Row("`disperse`, 3 of 5", "s", d["gffs"], "writing and syncing as much", d["write"]),
        Row("`gather` from the last three", "s", g["gffs"], "`zunfec`", g["zfec"], 1),
        Row("Encoding in memory, one core", "MB/s", k["encode"], "zfec", k["zfec"], least=4),
        Row("Decoding in memory, one core", "MB/s", k["decode"], "zfec", k["zunfec"], least=4),
    )
