import click

from gffs.cli import console, options
from gffs.cli.rows import share_of, warn_of_rot
from gffs.custody.trust import Trust
from gffs.heal.protect import protect
from gffs.opening import refuse_disclosure
from gffs.proof.image.evidence import Evidence
from gffs.sources.locations import shown


@click.command()
@click.argument("image")
@options.deferred("matrix", "MATRIX")
@options.deferred("parity", "PARITY")
@click.option(
    "--redundancy",
    type=options.percent,
    metavar="PERCENT",
    default="5",
    help="The parity's size, 0.1 to 100 percent of the image. Default: 5.",
)
@options.inside
@options.trust
@options.result_format
@options.force
@options.jobs
@options.quiet
def command(
    image: str,
    matrix: str | None,
    parity: str | None,
    redundancy: float,
    inside: bool,
    trust: Trust,
    format_: str,
    force: bool,
    jobs: int,
    quiet: bool,
) -> bool:
    """Write a parity file that can heal the image later.

    The image is proven as it is read, and a damaged one is refused with exit 1. `gffs scrub`
    finds the file if it lies in the image's folder.
    """
    if matrix is None or parity is None:
        raise options.missing("MATRIX" if matrix is None else "PARITY", image, "protect")
    with (
        Evidence.open(image, matrix, trust, inside) as evidence,
        console.progress("Protecting", quiet) as progress,
    ):
        refuse_disclosure(evidence, "protect")
        header = protect(evidence, parity, redundancy, force, jobs, progress)
    document = {"parity": shown(parity), **header.to_dict()}
    size = share_of(header.file_size, header.size)
    rows = [("parity", f"{shown(parity)} ({size})"), ("seal", header.seal)]
    console.show(format_, document, f"Protected {evidence.source.name}.", rows)
    return warn_of_rot(evidence)
