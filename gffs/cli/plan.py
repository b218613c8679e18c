import os
import shlex
from collections.abc import Iterator

import click

from gffs.cli import console, options
from gffs.codes.gfiic import Gfiic
from gffs.custody.intake import notes_for, open_source
from gffs.errors import InputError
from gffs.matrix.notes import Notes
from gffs.plan.candidates import Choice, Plan, parse_size, plan
from gffs.plan.simulation import UNIT
from gffs.sources.detect.images import open_whole
from gffs.sources.locations import MATRIX_SUFFIX, base_name, shown
from gffs.sources.source import Source
from gffs.sources.urls import is_url
from gffs.text import counted, printable, size_text

_HEADS = (
    *(("", "code"), ("", "sector"), ("digest", "parity"), ("", "matrix"), ("", "share")),
    *(("errors", "named"), ("hashed", "a read")),
)


def _open(location: str, inside: bool) -> Source:
    try:
        return open_source(location, inside) if inside else open_whole(location)
    except InputError as error:
        if isinstance(error.__cause__, FileNotFoundError) and not is_url(location):
            raise InputError(
                f"{location}: no such image, and not a size; name a file, or a size such as 4TB"
            ) from None
        raise


def _seal_arguments(location: str, source: Source, choice: Choice) -> list[str]:
    arguments = [f"./{location}" if location.startswith("-") else shown(location)]
    if source.sector_size or is_url(location):  # a matrix cannot lie beside these
        arguments.append(f"./{base_name(location)}{MATRIX_SUFFIX}")
    return arguments + choice.options(source.sector_size or UNIT)


def _quoted(word: str) -> str:
    """For a shell. What a terminal would act on is spelled out in a way that bash reads back."""
    if word.isprintable():
        return shlex.quote(word)
    spelled = (chr(b) if bytes([b]).isalnum() else f"\\x{b:02x}" for b in os.fsencode(word))
    return f"$'{''.join(spelled)}'"


def _round_size(size: int) -> str:
    return f"{size} B" if size < 1024 else size_text(size).replace(".0 ", " ")


def _cells(choice: Choice) -> list[str]:
    parameters, code = choice.parameters, choice.parameters.code
    return [
        f"q={code.order} d={code.dim}" if isinstance(code, Gfiic) else str(code),
        _round_size(parameters.sector_size),
        "wide" if choice.layout.sections else "local" if parameters.digest_parity else "no",
        size_text(choice.layout.matrix_size),
        f"{choice.percent:#.2g}%" if choice.percent < 9.9 else f"{choice.percent:,.0f}%",
        f"{code.errors}/{_round_size(choice.group_bytes)}",
        _round_size(choice.read_bytes),
        *(f"{loss:,.0f}" for loss in choice.losses.values()),
    ]


def _lines(name: str, found: Plan, seal: str) -> Iterator[str]:
    heads = [*_HEADS, *(kind.name.rsplit(" ", 1) for kind in found.damage)]
    rows = [*zip(*heads, strict=True), *map(_cells, found.choices)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    marks = "  " + "".join("*" if choice is found.recommended else " " for choice in found.choices)
    yield f"Choices for {printable(name)} ({counted(found.size, 'byte')}):\n"
    for mark, (code, *rest) in zip(marks, rows, strict=True):
        yield "  ".join([f"{mark} {code.ljust(widths[0])}", *map(str.rjust, rest, widths[1:])])
    region = _round_size(min(found.damage[0].region * UNIT, found.size))
    yield "\nErrors named: at 4/2 MiB, any 4 changed sectors in each 2 MiB are named exactly."
    yield f"Runs, clusters, sectors: simulated intact 512-byte sectors lost to them in {region}."
    yield "Digest parity: local is that of each 256 MiB; wide adds that of each 16 GiB."
    yield f"\n* Recommended ({found.reason}):\n  {seal}"


@click.command()
@click.argument("image", metavar="IMAGE|SIZE")
@click.option("--errors", type=int, metavar="T", help="Name at least T changed sectors a group.")
@click.option(
    "--budget",
    type=options.percent,
    metavar="PERCENT",
    help="The most that the matrix may take, in percent of the image.",
)
@options.inside
@options.result_format
def command(
    image: str, errors: int | None, budget: float | None, inside: bool, format_: str
) -> None:
    """Compare ways to seal an image, and recommend one.

    Give an image, of which only the size is read, or a size such as 4TB, 1.5TiB or 1048576.
    """
    size = None if os.path.exists(image) else parse_size(image)
    if size is None:
        with _open(image, inside) as source:
            source.require_whole()
            notes = notes_for(source, Notes())
            try:
                found = plan(source.size, errors, budget, len(notes.pack()))
            except InputError as error:
                raise InputError(f"{source.name}: {error}") from None
            arguments = _seal_arguments(image, source, found.recommended)
            if inside:
                arguments.append("--inside")
    else:
        found = plan(size, errors, budget)
        arguments = ["IMAGE", *found.recommended.options()]
    seal = " ".join(["gffs", "seal", *map(_quoted, arguments)])
    if format_ == "json":
        console.show(format_, found.to_dict() | {"command": seal}, "")
    else:
        console.emit(f"{line}\n" for line in _lines(shown(image), found, seal))
