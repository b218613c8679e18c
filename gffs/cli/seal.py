from typing import Any

import click

from gffs import api
from gffs.cli import console, options
from gffs.cli.rows import sealed_rows
from gffs.codes.combinatorial import Combinatorial
from gffs.codes.gfiic import Gfiic, most_errors
from gffs.matrix.parameters import HASH_SIZES, MODES


def _given(**values: int | None) -> dict[str, int]:
    return {name: value for name, value in values.items() if value is not None}


def _code(name: str | None, *numbers: int | None) -> Gfiic | Combinatorial:
    order, dim, errors, hashes, weight = numbers
    field, subsets = _given(order=order, dim=dim), _given(hashes=hashes, weight=weight)
    if name == "combinatorial" or subsets:
        if name == "gfiic" or field or errors not in (None, 1):
            raise click.UsageError(
                "--order, --dim and --errors belong to --code gfiic, "
                "and --hashes and --weight to --code combinatorial; give one kind."
            )
        return Combinatorial(**subsets)
    if errors is None:  # a small field has too few vectors for the default
        most = most_errors(field.get("order", Gfiic.order), field.get("dim", Gfiic.dim))
        errors = max(1, min(Gfiic.errors, most))
    return Gfiic(**field, errors=errors)


def _number(flag: str, metavar: str, help_: str) -> options.Decorator:
    return click.option(flag, type=int, metavar=metavar, help=help_)


@click.command()
@click.argument("image")
@click.argument("matrix", required=False)
@options.digests(
    ["sha256"],
    "Whole-image digests to record: any of md5,sha1,sha256,sha512, or none. Default: sha256.",
)
@click.option("--acquisition-log", metavar="FILE", help="Seal only if this log's hashes match.")
@click.option("--mapfile", metavar="FILE", help="Record what GNU ddrescue could not read.")
@click.option("--inside", is_flag=True, help="Seal the disk in an AFF4 image or a virtual disk.")
@click.option("--case", metavar="TEXT", help="Record the case.")
@click.option("--examiner", metavar="TEXT", help="Record the examiner.")
@click.option("--note", metavar="TEXT", help="Record a note.")
@_number("--sector-size", "N", "A power of two, 512 to 65536. Default: 512, or a device's own.")
@options.grouped(
    "code",
    _code,
    name=click.option(
        "--code", "name", type=click.Choice(["gfiic", "combinatorial"]), help="Default: gfiic."
    ),
    order=_number("--order", "Q", "GFIIC: the field, a prime power up to 256. Default: 16."),
    dim=_number("--dim", "D", "GFIIC: a group has Q^D sectors. Default: 3."),
    errors=_number("--errors", "T", "GFIIC: changed sectors a group names exactly. Default: 4."),
    hashes=_number("--hashes", "M", "Combinatorial: hashes in a group. Default: 12."),
    weight=_number("--weight", "K", "Combinatorial: hashes that hold a sector. Default: 4."),
)
@click.option(
    "--mode",
    type=click.Choice(MODES),
    default="rehash",
    help="A cell hashes its sectors' digests (the default) or their bytes.",
)
@click.option(
    "--hash",
    type=click.Choice(list(HASH_SIZES), case_sensitive=False),
    default="sha256",
    help="The hash of sectors and cells. Default: sha256.",
)
@click.option(
    "--no-digest-parity",
    is_flag=True,
    help="A smaller matrix, which quarantines some intact sectors beside the damage.",
)
@click.option(
    "--wide-parity",
    type=options.percent,
    metavar="PERCENT",
    help="Of the image, for an exact quarantine after heavy use. Default: 0.117, and up to 1.6 "
    "for an image under 7 GiB; 0 for none.",
)
@options.result_format
@options.force
@options.jobs
@options.quiet
def command(image: str, format_: str, no_digest_parity: bool, quiet: bool, **settings: Any) -> None:
    """Write the matrix of an image, and print its seal.

    IMAGE is a raw file, any segment of a split or E01 set, a block device, a URL, or - for standard
    input. MATRIX defaults to IMAGE.gffs. Put the seal on the custody form: it vouches for the
    matrix, and the matrix for every sector.
    """
    with console.progress("Sealing", quiet) as progress:
        sealed = api.seal(image, digest_parity=not no_digest_parity, progress=progress, **settings)
    name = sealed.notes.get("image", "the stream")
    console.show(format_, sealed.to_dict(), f"Sealed {name}.", sealed_rows(sealed))
