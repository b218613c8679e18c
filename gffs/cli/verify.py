from contextlib import ExitStack
from functools import partial

import click

from gffs.cli import console, options
from gffs.cli.reporting import Destination, rendered, report_options, shows_damage
from gffs.custody.trust import Trust
from gffs.disclosure.view import DisclosedView, is_disclosure
from gffs.heal.next_step import with_next_step
from gffs.opening import warn_of_needless_matrix
from gffs.proof.image import scan
from gffs.proof.image.evidence import Evidence
from gffs.view.base import ProvenView
from gffs.volumes.options import VolumeOptions


@click.command()
@click.argument("image")
@click.argument("matrix", required=False)
@options.digests([], "Compute these whole-image hashes again: any of md5,sha1,sha256,sha512.")
@click.option("--no-cache", is_flag=True, help="Read the medium, not the page cache.")
@options.inside
@options.volumes
@options.trust
@report_options
@options.cluster
@options.jobs
@options.quiet
def command(
    image: str,
    matrix: str | None,
    digests: list[str],
    no_cache: bool,
    inside: bool,
    volume_options: VolumeOptions,
    trust: Trust,
    destination: Destination,
    cluster: str | None,
    jobs: int,
    quiet: bool,
) -> bool:
    """Prove every sector of an image, and report the damage.

    MATRIX defaults to IMAGE.gffs, and a disclosure needs none. Exits 1 if the image, the matrix
    or the disclosure is damaged.
    """
    options.require_files(destination.files, volume_options)
    if digests and cluster is not None:
        raise click.UsageError("--digest reads the image in order, which --cluster does not.")
    with ExitStack() as stack:
        view: ProvenView | None = None
        if is_disclosure(image, matrix):
            if cluster is not None:
                raise click.UsageError("A disclosure is verified here, and not with --cluster.")
            view = stack.enter_context(DisclosedView(image, trust, jobs, uncached=no_cache))
            inputs, prove = view.evidence.files, partial(view.verify, digests=digests)
        else:
            evidence = stack.enter_context(Evidence.open(image, matrix, trust, inside, no_cache))
            warn_of_needless_matrix(evidence)
            inputs, prove = evidence.files, partial(scan.verify, evidence, jobs, digests=digests)
            if cluster is not None:
                from gffs.archive.cluster import verify_on

                prove = partial(verify_on, cluster, image, evidence, no_cache)
        write = stack.enter_context(destination.open([*inputs, *volume_options.key_files]))
        with console.progress("Verifying", quiet) as progress:
            report = prove(progress)
        if view is None:
            report = with_next_step(report, image, evidence.matrix_location, inside)
        listing = None
        if destination.files:
            from gffs.files.affected.request import list_affected
            from gffs.files.worker.feeds import ViewFeed
            from gffs.view.view import View

            view = view or stack.enter_context(View(evidence, jobs))
            listing = list_affected(report, ViewFeed(view), volume_options)
        write(rendered(destination.format, report, listing))
    return shows_damage(report)
