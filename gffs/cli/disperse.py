import click

from gffs.cli import console, options
from gffs.cli.rows import warn_of_rot
from gffs.custody.trust import Trust
from gffs.proof.image.evidence import Evidence
from gffs.shares.disperse import disperse
from gffs.sources.locations import shown
from gffs.text import counted, size_text


@click.command()
@click.argument("image")
@click.argument("matrix")
@click.argument("shares", metavar="SHARE...", nargs=-1, required=True)
@click.option("--need", type=int, metavar="K", required=True, help="Any K shares give it back.")
@click.option("--secret", is_flag=True, help="Fewer than K shares reveal nothing but the size.")
@options.inside
@options.trust
@options.result_format
@options.force
@options.jobs
@options.quiet
def command(
    image: str,
    matrix: str,
    shares: tuple[str, ...],
    need: int,
    secret: bool,
    inside: bool,
    trust: Trust,
    format_: str,
    force: bool,
    jobs: int,
    quiet: bool,
) -> bool:
    """Cut an image into shares, any K of which give it back.

    Name up to 32 files or s3:// URLs, one for each store. The shares carry the matrix and its
    signatures too. The image is proven as it is read, and a damaged one is refused with exit 1.
    """
    with (
        Evidence.open(image, matrix, trust, inside) as evidence,
        console.progress("Dispersing", quiet) as progress,
    ):
        headers = disperse(evidence, shares, need, secret, force, jobs, progress)
    seal = evidence.matrix.seal
    sizes = {shown(share): header.file_size for share, header in zip(shares, headers, strict=True)}
    listed = [{"share": name, "size": size} for name, size in sizes.items()]
    rows = [("seal", seal), *(("share", f"{name} ({size_text(n)})") for name, n in sizes.items())]
    made = counted(len(shares), "secret share" if secret else "share")
    headline = f"Dispersed {evidence.source.name} into {made}; any {need} give it back."
    console.show(format_, headers[0].to_dict() | {"seal": seal, "shares": listed}, headline, rows)
    return warn_of_rot(evidence)
