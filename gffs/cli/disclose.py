from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace

import click

from gffs import outputs
from gffs.cli import console, options
from gffs.cli.rows import trust_row
from gffs.custody.trust import Trust
from gffs.disclosure.view import is_disclosure
from gffs.disclosure.writer import Written, write_disclosure
from gffs.errors import InputError, warn
from gffs.files.selection import Selector
from gffs.files.selection.model import Choice, Consequences, Mention
from gffs.heal.choice import HealerChoice
from gffs.intervals import Intervals
from gffs.opening import Request
from gffs.text import counted, printable, size_text
from gffs.view.view import View
from gffs.volumes.options import VolumeOptions

_MOST_SHOWN = 20


def _choice(
    paths: Sequence[str], volumes: Sequence[str], is_all: bool, withheld: Sequence[str]
) -> Choice:
    if not (paths or volumes or is_all):
        raise click.UsageError("Say what to disclose, with --path, --volume or --all.")
    return Choice(paths, volumes, is_all, withheld)


_choice_options = options.grouped(
    "choice",
    _choice,
    paths=click.option(
        "--path",
        "paths",
        metavar="PATH",
        multiple=True,
        help="A file or folder: /docs in every volume, or 2/docs in volume 2. Repeats.",
    ),
    volumes=click.option(
        "--volume", "volumes", metavar="N", multiple=True, help="A whole volume. Repeats."
    ),
    is_all=click.option("--all", "is_all", is_flag=True, help="The whole disk."),
    withheld=click.option(
        "--withhold",
        "withheld",
        metavar="PATH",
        multiple=True,
        help="Take this file or folder out of the choice. Repeats.",
    ),
)


def _rows(label: str, texts: Sequence[str]) -> console.Rows:
    yield from ((label, text) for text in texts[:_MOST_SHOWN])
    if (more := len(texts) - _MOST_SHOWN) > 0:
        yield label, f"... and {more:,} more; --format json lists them all"


def _mentions(label: str, mentions: Sequence[Mention]) -> console.Rows:
    return _rows(label, [f"{each.path}: {each.what}" for each in mentions])


def _spans(sectors: Intervals) -> list[dict[str, int]]:
    return [{"first": start, "count": stop - start} for start, stop in sectors]


def _show(
    format_: str, view: View, out: outputs.Output, written: Written, told: Consequences
) -> None:
    layout, seal = view.layout, view.evidence.matrix.seal
    given = written.disclosed - written.lost
    lists = {
        "withheld_files": told.withheld,
        "costs": told.costs,
        "reveals": told.reveals,
        "damaged_files": told.damaged,
    }
    document = {
        "file": out.name,
        "file_size": out.size,
        "seal": seal,
        "size": layout.size,
        "sector_size": layout.parameters.sector_size,
        "sectors": layout.sectors,
        "disclosed_sectors": given.total,
        "same_content_sectors": written.twins.total,
        "healed": _spans(written.healed),
        "quarantined": _spans(written.lost),
        **{
            key: [{name: printable(text) for name, text in asdict(each).items()} for each in found]
            for key, found in lists.items()
        },
        "warnings": [printable(each) for each in told.warnings],
    }
    lost = [
        f"sector {a:,}" if b - a == 1 else f"sectors {a:,} to {b - 1:,}" for a, b in written.lost
    ]
    twins = counted(written.twins.total, "sector")
    rows = [
        ("seal", seal),
        ("healed", counted(written.healed.total, "sector") if written.healed else ""),
        *_rows("QUARANTINED", lost),
        *_mentions("DAMAGED", told.damaged),
        *_mentions("withheld", told.withheld),
        ("withheld", f"{twins} elsewhere with the same content" if written.twins else ""),
        *_mentions("also costs", told.costs),
        *_mentions("also reveals", told.reveals),
        trust_row(view.evidence.standing.authenticated_by),
    ]
    headline = (
        f"Disclosed {given.total:,} of {counted(layout.sectors, 'sector')} "
        f"in {out.name} ({size_text(out.size)})"
    )
    ending = f", but {written.lost.total:,} more that were chosen cannot be proven."
    console.show(format_, document, headline + (ending if written.lost else "."), rows)


@click.command()
@click.argument("image")
@click.argument("matrix", required=False)
@options.output("FILE", "Write the disclosure to FILE.")
@_choice_options
@options.inside
@options.volumes
@options.trust
@options.heal()
@options.result_format
@options.force
@options.jobs
@options.quiet
def command(
    image: str,
    matrix: str | None,
    output: str,
    choice: Choice,
    inside: bool,
    volume_options: VolumeOptions,
    trust: Trust,
    healing: HealerChoice,
    format_: str,
    force: bool,
    jobs: int,
    quiet: bool,
) -> bool:
    """Hand over a part of an image, with its proof against the seal.

    The recipient needs only FILE and the seal: verify, info, mount and extract take it in place of
    image and matrix. MATRIX defaults to IMAGE.gffs. Exits 1 if a chosen sector is in quarantine,
    or a chosen file cannot be read.
    """
    if is_disclosure(image, matrix):
        raise InputError(f"{image}: it is a disclosure already; disclose from the image itself")
    with ExitStack() as stack:
        request = Request(image, matrix, trust, inside, healing, False, jobs)
        view, inputs = request.open_image(stack)
        out = stack.enter_context(
            outputs.create(output, [*inputs, *volume_options.key_files], force)
        )
        selector = stack.enter_context(closing(Selector(view, volume_options, choice)))
        with console.progress("Disclosing", quiet) as progress:
            selection = selector.select()
            written = write_disclosure(
                view, selection.chosen, selection.withheld, out, jobs, progress
            )
        told = selector.consequences(written.disclosed - written.lost, written.twins, written.lost)
        out.commit()
        warnings = [*selection.warnings, *told.warnings]
        if unknown := written.withheld_unknown.total:
            warnings.append(
                f"of what is withheld, {counted(unknown, 'sector')} in quarantine could not be "
                "compared, so sectors elsewhere with that content may be disclosed"
            )
        if view.evidence.matrix.damaged:
            warnings.append(f"{view.evidence.matrix.file.name} is damaged; see `gffs verify`")
        for loss in view.evidence.matrix.losses():
            warnings.append(
                f"the recipient will find the disclosure damaged as the matrix is: {loss}"
            )
        for each in warnings:
            warn(each)
        _show(format_, view, out, written, replace(told, warnings=warnings))
    return bool(written.lost or told.damaged)
