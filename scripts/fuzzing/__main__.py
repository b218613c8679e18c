import argparse
import gc
import os
import resource
import shutil
import sys
import warnings
from contextlib import redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from random import Random

import atheris

from scripts.fuzzing.inputs import Input, Target

_OWN_MODULES = (
    "matrix",
    "signature",
    "parity",
    "share",
    "disclosure",
    "acquisition",
    "mapfile",
    "ewf",
    "aff4",
    "luks",
    "bitlocker",
)
_VOLUMES = (
    "ntfs",
    "ext",
    "xfs",
    "fat",
    "exfat",
    "iso",
    "hfs",
    "apfs",
    "journal",
    "lvm",
    "vss",
    "tables",
)
TARGETS = _OWN_MODULES + _VOLUMES
_KEPT = Path("build/fuzz")
_HANG_SECONDS = 20
_MEMORY = 1 << 30
_LONGEST = 1 << 16


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/fuzz",
        description="Fuzz one parser. A finding is an exception that is no gffs error, a wrong "
        f"byte that is called proven, an input that takes {_HANG_SECONDS} s, or one that takes "
        f"{_MEMORY >> 20} MiB. The first ends the run, and is saved under {_KEPT}.",
    )
    parser.add_argument("target", choices=TARGETS, metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument(
        "seconds", type=int, nargs="?", default=180, metavar="SECONDS", help="default: 180"
    )
    parser.add_argument("--replay", metavar="FILE", help="run one saved input instead")
    return parser.parse_args()


def _check(target: Target, data: bytes) -> None:
    from gffs.errors import Error

    # Counted from what is in use now: atheris keeps some of what it sees compared.
    in_use = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_DATA, (in_use + _MEMORY, resource.RLIM_INFINITY))
    with suppress(Error):
        target.check(Input.unpack(data))
    gc.collect()  # so that one input is not charged with the memory of those before it


def _mutate(data: bytes, longest: int, seed: int) -> bytes:
    return Input.unpack(data).mutated(atheris.Mutate, Random(seed)).pack()[:longest]


def _seeded(name: str, folder: Path, corpus: Path) -> Target:
    """Runs each seed too, so that what gffs imports on first use is instrumented."""
    with atheris.instrument_imports(include=["gffs"]):
        module, arguments = ("volumes", [name]) if name in _VOLUMES else (name, [])
        target: Target = import_module(f"scripts.fuzzing.{module}").Fuzzed(folder, *arguments)
        for number, seed in enumerate(list(target.seeds())):
            (corpus / f"seed-{number}").write_bytes(seed.pack())
            _check(target, seed.pack())
    gc.freeze()
    return target


def main() -> None:
    arguments = _arguments()
    kept = _KEPT / arguments.target
    corpus, folder = kept / "corpus", kept / "files"
    shutil.rmtree(folder, ignore_errors=True)  # not at the end: libFuzzer exits without unwinding
    folder.mkdir(parents=True)
    corpus.mkdir(exist_ok=True)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the pool's stacks would count as memory
    warnings.simplefilter("error", RuntimeWarning)  # how numpy reports an overflow
    warnings.simplefilter("ignore", UserWarning)
    options = [
        f"-max_total_time={max(1, arguments.seconds)}",
        f"-timeout={_HANG_SECONDS}",
        f"-max_len={_LONGEST}",
        f"-artifact_prefix={kept}/",
        "-rss_limit_mb=0",
        "-print_final_stats=1",
    ]
    with open(os.devnull, "w", encoding="utf-8") as nowhere, redirect_stdout(nowhere):
        target = _seeded(arguments.target, folder, corpus)
        atheris.Setup(
            [sys.argv[0], *options, arguments.replay or str(corpus)],
            lambda data: _check(target, data),
            custom_mutator=_mutate,
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main()
