from dataclasses import asdict

import click

from gffs.cli import console, options
from gffs.cli.e01_rows import e01_rows
from gffs.cli.rows import recorded_rows, signer_rows, stamp_row, trust_row
from gffs.custody.trust import Trust
from gffs.shares.gather import gather
from gffs.sources.locations import shown
from gffs.text import counted

_NOT_KEPT = (
    "shares hold no container, so no evidence number, description, acquisition date, model, "
    "serial number, media type or chunk size"
)


@click.command()
@click.argument("shares", metavar="SHARE...", nargs=-1, required=True)
@options.output("NEW_IMAGE", "Where the image goes: NAME.E01, or a sparse raw file.")
@click.option("--matrix", metavar="NEW_MATRIX", help="Also write the matrix and its signatures.")
@click.option("--check-all", is_flag=True, help="Read all of every share, to name all damage.")
@options.trust
@options.result_format
@options.force
@options.jobs
@options.quiet
def command(
    shares: tuple[str, ...],
    output: str,
    matrix: str | None,
    check_all: bool,
    trust: Trust,
    format_: str,
    force: bool,
    jobs: int,
    quiet: bool,
) -> bool:
    """Get an image back from enough of its shares.

    The shares may come in any order, under any names. The image gets its name only once the matrix
    has proven all of it. Damaged shares are worked around, and named.

    Shares hold no container. An E01 gets the case, examiner, note and unacquired sectors that the
    matrix records, but no other case details of the original.
    """
    with console.progress("Gathering", quiet) as progress:
        gathered = gather(shares, output, matrix, trust, check_all, force, jobs, progress)
    report, damaged = gathered.report, gathered.damaged_shares
    document = report.to_dict() | {
        "image": shown(output),
        "matrix": matrix and shown(matrix),
        "damaged_shares": [{"share": name, "stripes": count} for name, count in damaged.items()],
        "e01": gathered.e01 and asdict(gathered.e01),
    }
    rows = [
        ("seal", report.seal),
        *recorded_rows(report.digests),
        ("size", counted(report.size, "byte")),
        *e01_rows(gathered.e01),
        ("not kept", _NOT_KEPT if gathered.e01 else ""),
        ("matrix", document["matrix"]),
        ("DAMAGED", "the matrix in the shares" if report.matrix_damaged else ""),
        *(
            ("DAMAGED", f"{name}, in {counted(count, 'codeword')}" if count else name)
            for name, count in damaged.items()
        ),
        *signer_rows(report.signers),
        stamp_row(report.time_stamp),
        trust_row(report.authenticated_by),
    ]
    console.show(format_, document, f"Gathered {shown(output)}; every sector is proven.", rows)
    return report.matrix_damaged
