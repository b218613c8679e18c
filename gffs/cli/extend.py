import click

from gffs.cli import console, options
from gffs.cli.rows import sealed_rows, unvouched_row, warn_of_rot
from gffs.custody.intake import warn_if_partial
from gffs.custody.trust import Trust
from gffs.extend import extend
from gffs.proof.image.evidence import Evidence


@click.command()
@click.argument("image")
@click.argument("matrix")
@click.option("--errors", type=int, metavar="T", required=True, help="Errors to name per group.")
@options.output("NEW_MATRIX", "Where the extended matrix goes.")
@options.inside
@options.trust
@options.result_format
@options.force
@options.jobs
@options.quiet
def command(
    image: str,
    matrix: str,
    errors: int,
    output: str,
    inside: bool,
    trust: Trust,
    format_: str,
    force: bool,
    jobs: int,
    quiet: bool,
) -> bool:
    """Add columns to a matrix, so that it names more errors.

    The image is proven as it is read, and a damaged one is refused with exit 1. The new matrix has
    a new seal, and records the old one.
    """
    with (
        Evidence.open(image, matrix, trust, inside) as evidence,
        console.progress("Extending", quiet) as progress,
    ):
        warn_if_partial(evidence.source)
        sealed = extend(evidence, errors, output, force, jobs, progress)
    headline = f"Extended {evidence.matrix.file.name} to {errors} errors a group."
    rows = [*sealed_rows(sealed), unvouched_row(evidence.standing.authenticated_by)]
    console.show(format_, sealed.to_dict(), headline, rows)
    return warn_of_rot(evidence)
