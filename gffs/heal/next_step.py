"""The command to run after a report of damage. It is advice: nothing here tries a cure."""

import os
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count, islice

from gffs.errors import InputError
from gffs.heal.parity_file import ParityHeader
from gffs.matrix import frame
from gffs.proof.report import Report
from gffs.sources.locations import MATRIX_SUFFIX, base_name, open_file, shown
from gffs.sources.urls import local_path

_MOST_LOOKED_AT = 2000


def with_next_step(report: Report, image: str, matrix: str, inside: bool = False) -> Report:
    """`image` and `matrix` are as the user would type them."""
    if report.is_disclosure:
        return report
    if report.likely_other_image:
        return replace(report, next_command=_command("info", _argument(matrix)))
    is_image_damaged = bool(
        report.quarantined or report.healed or report.extra_bytes or report.container_damage
    )
    if not (is_image_damaged or report.matrix_damaged):
        return report
    words = ["repair", _argument(image), _argument(matrix), *(["--inside"] if inside else [])]
    if report.authenticated_by:
        words += ["--expect-seal", report.seal]
    parity = None
    if report.quarantined or report.healed:
        parity = next(_parity_files(report, image, matrix), None)
    if parity:
        words += ["--parity", _argument(parity)]
    stem = os.path.splitext(base_name(image))[0]
    if is_image_damaged:
        suffix = ".E01" if report.source.startswith("EWF") else ".dd"
        words += ["-o", _free_name(f"{stem}-healed", suffix)]
    if report.matrix_damaged:
        words += ["--matrix", _free_name(f"{stem}-sound", MATRIX_SUFFIX)]
    return replace(report, next_command=_command(*words), parity_found=parity)


def _command(*words: str) -> str:
    return shlex.join(["gffs", *words])


def _argument(location: str) -> str:
    return f"./{location}" if location.startswith("-") else shown(location)


def _free_name(stem: str, suffix: str) -> str:
    """In the working folder, since that of the evidence may be read-only."""
    names = (f"{stem}{suffix}" if n == 1 else f"{stem}-{n}{suffix}" for n in count(1))
    return _argument(next(name for name in names if not os.path.lexists(name)))


def _parity_files(report: Report, *locations: str) -> Iterator[str]:
    """Those in the same local folders that name the seal, or the one it was extended from."""
    seals = report.seal, report.notes.get("extended_from")
    paths = filter(None, map(local_path, locations))
    for folder in dict.fromkeys(map(os.path.dirname, paths)):
        names: list[str] = []
        with suppress(OSError):
            names = sorted(os.listdir(folder or "."), key=lambda name: ("par" not in name, name))
        for path in islice((os.path.join(folder, name) for name in names), _MOST_LOOKED_AT):
            if os.path.isfile(path):
                with suppress(InputError), open_file(path) as file:
                    if (
                        frame.kind_of(file) is frame.PARITY
                        and ParityHeader.read(file).seal in seals
                    ):
                        yield path
