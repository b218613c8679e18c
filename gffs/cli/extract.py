from contextlib import ExitStack

import click

from gffs.cli import console, options
from gffs.cli.reporting import shows_damage
from gffs.cli.rows import trust_row, volume_document, volume_rows
from gffs.custody.trust import Trust
from gffs.disclosure.view import DisclosedView
from gffs.errors import warn
from gffs.files import require_parser
from gffs.files.extraction import MANIFEST, extract, open_folder
from gffs.heal.choice import HealerChoice
from gffs.opening import Request
from gffs.text import counted, size_text
from gffs.volumes.options import VolumeOptions

_NOT_BALANCED = "the check that no other file claims the same space; name a folder to include it"


@click.command()
@options.around_matrix("folder", "DIR")
@click.option(
    "--path",
    "paths",
    metavar="PATH",
    multiple=True,
    help="Only this file or folder: /docs in every volume, or 2/docs in volume 2. Repeats.",
)
@click.option("--refuse-unacquired", is_flag=True, help="Treat the imager's filler as quarantined.")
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
    folder: str,
    paths: tuple[str, ...],
    refuse_unacquired: bool,
    inside: bool,
    volume_options: VolumeOptions,
    trust: Trust,
    healing: HealerChoice,
    format_: str,
    force: bool,
    jobs: int,
    quiet: bool,
) -> bool:
    """Write the proven files of an image into a folder.

    The files of volume N go to DIR/N, and DIR/manifest.csv lists each with its SHA-256 and status.
    A damaged file goes to DIR/damaged, under another name. Exits 1 unless all came out whole.
    MATRIX defaults to IMAGE.gffs, and a disclosure needs none.
    """
    require_parser("extract")
    with ExitStack() as stack:
        request = Request(image, matrix, trust, inside, healing, refuse_unacquired, jobs)
        view, inputs = request.open(stack)
        out = stack.enter_context(open_folder(folder, [*inputs, *volume_options.key_files], force))
        with console.progress("Extracting", quiet) as progress:
            if isinstance(view, DisclosedView) and not paths:
                view.scan_once(progress)
            done = extract(view, out, paths, volume_options, progress)
        out.commit()
        evidence, part = view.evidence, view.report() if isinstance(view, DisclosedView) else None
    if is_damaged := part is not None and shows_damage(part):
        fault = "incomplete" if part and part.is_only_incomplete else "damaged"
        warn(f"{evidence.source.name} is {fault}; see `gffs verify`")
    if evidence.matrix.damaged:
        warn(f"{evidence.matrix.file.name} is damaged; see `gffs verify`")
    if evidence.matrix.unacquired and not refuse_unacquired:
        warn("some sectors were never acquired; the manifest notes the files with filler")
    manifest, seal = f"{folder.rstrip('/')}/{MANIFEST}", evidence.matrix.seal
    document: dict[str, object] = {
        "folder": folder,
        "manifest": manifest,
        "seal": seal,
        "counts": dict(done.counts),
    }
    whole = counted(done.counts["proven"] + done.counts["healed"], "whole file")
    rows = [
        *volume_rows(done.volumes),
        *((status, f"{count:,}") for status, count in done.counts.items()),
        ("manifest", manifest),
        ("seal", seal),
        trust_row(evidence.standing.authenticated_by),
    ]
    if not done.is_balanced:
        rows.insert(len(done.volumes), ("skipped", _NOT_BALANCED))
    document["books_balanced"] = done.is_balanced
    rest = "." if done.is_whole else ", but NOT all came out whole; see the manifest."
    headline = f"Extracted {whole} ({size_text(done.bytes)}) into {folder}{rest}"
    document["volumes"] = volume_document(done.volumes)
    console.show(format_, document, headline, rows, part.disclosure if part else None)
    return is_damaged or not done.is_whole
