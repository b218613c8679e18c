from contextlib import ExitStack
from dataclasses import replace

import click

from gffs.cli import console, options
from gffs.cli.e01_rows import e01_rows
from gffs.cli.reporting import rendered
from gffs.custody.trust import Trust
from gffs.heal.choice import HealerChoice
from gffs.heal.repair import Targets, repair
from gffs.opening import refuse_disclosure
from gffs.proof.image.evidence import Evidence
from gffs.proof.report import Report
from gffs.sources.locations import shown
from gffs.text import counted, printable


def _named_healers(healing: HealerChoice, report: Report) -> list[tuple[str, str]]:
    """The matrix alone is always one."""
    named = [] if healing.parity is None else [("parity", healing.parity)]
    named += [("replica", each) for each in healing.replicas]
    named += [("share", each) for each in healing.shares]
    return [("matrix", report.matrix), *((kind, shown(file)) for kind, file in named)]


def _outcome(report: Report, output: str) -> str:
    name, healed = printable(shown(output)), counted(report.healed.sectors, "sector")
    if not report.quarantined:
        return f"\n{name} is the sealed image, whole: {healed} healed.\n"
    lost = counted(report.quarantined.sectors, "sector")
    return f"\n{name} is NOT whole: {healed} healed, {lost} filled with zeros.\n"


@click.command()
@click.argument("image")
@options.deferred("matrix", "MATRIX")
@options.heal(always=True)
@options.output(
    "NEW_IMAGE", "Where the healed image goes: NAME.E01, or a sparse raw file.", required=False
)
@click.option("--matrix", "new_matrix", metavar="NEW_MATRIX", help="Where the sound matrix goes.")
@options.inside
@options.trust
@options.formats("text", "json", "csv", "mapfile")
@options.force
@options.jobs
@options.quiet
def command(
    image: str,
    matrix: str | None,
    healing: HealerChoice,
    output: str | None,
    new_matrix: str | None,
    inside: bool,
    trust: Trust,
    format_: str,
    force: bool,
    jobs: int,
    quiet: bool,
) -> bool:
    """Write a healed copy of a damaged image, or of its matrix.

    The matrix alone heals flipped bits, changed bytes, blank sectors and data that has moved; name
    parity, a replica or shares for the rest. IMAGE itself is never changed, and every healed sector
    is proven. What cannot be healed is filled with zeros and listed as quarantined, with exit 1.
    """
    if matrix is None:
        raise options.missing("MATRIX", image, "repair")
    if output is None and new_matrix is None:
        raise click.UsageError("Nothing to write: give -o NEW_IMAGE, --matrix NEW_MATRIX or both.")
    with ExitStack() as stack:
        evidence = stack.enter_context(Evidence.open(image, matrix, trust, inside))
        refuse_disclosure(evidence, "repair")
        healers, files = healing.open(evidence, jobs, stack)
        progress = stack.enter_context(console.progress("Repairing", quiet))
        report = repair(
            evidence, healers, files, Targets(output, new_matrix, force), jobs, progress
        )
    report = replace(report, healers=_named_healers(healing, report))
    console.emit(rendered(format_, report), format_ == "text")
    if format_ == "text":
        console.emit(["\n"])
        console.show(format_, {}, "Healers:", report.healers)
    if format_ == "text" and report.e01:
        console.emit(["\n"])
        console.show(format_, {}, "Output:", e01_rows(report.e01, not report.quarantined))
    if format_ == "text" and new_matrix is not None:
        console.emit([f"\n{printable(shown(new_matrix))} is the sound matrix.\n"])
    if format_ == "text" and output is not None:
        console.emit([_outcome(report, output)])
    return bool(report.quarantined) or (report.matrix_damaged and new_matrix is None)
