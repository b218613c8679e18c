from contextlib import ExitStack

import click

from gffs.archive.cluster import Cluster
from gffs.archive.inventory import Inventory
from gffs.archive.journal import Journal
from gffs.archive.previous import Previous
from gffs.archive.scrub import Scrub
from gffs.archive.summary import Summary
from gffs.archive.workers import Threads, Workers
from gffs.cli import console, options
from gffs.cli.reporting import Destination, to_file
from gffs.custody.trust import Trust
from gffs.errors import InputError, TrustError, warn
from gffs.sources.locations import shown
from gffs.sources.trees import Tree
from gffs.text import counted


@click.command()
@click.argument("root", metavar="DIR|URL")
@options.trusted_keys
@options.trusted_authorities
@click.option("--matrix-dir", metavar="DIR", help="A tree of matrices and parity that mirrors it.")
@click.option(
    "--previous",
    "previous_file",
    metavar="SUMMARY.json",
    help="Report what has vanished, or has another seal, since this earlier summary.",
)
@click.option("--allow-unsealed", is_flag=True, help="List images with no matrix, but exit 0.")
@click.option("--restart", is_flag=True, help="Do not resume an interrupted scrub.")
@options.formats("text", "json", "csv")
@to_file
@options.force
@options.cluster
@options.jobs
@options.quiet
def command(
    root: str,
    keys: tuple[str, ...],
    tsa_ca: str | None,
    matrix_dir: str | None,
    previous_file: str | None,
    allow_unsealed: bool,
    restart: bool,
    format_: str,
    output: str | None,
    force: bool,
    cluster: str | None,
    jobs: int,
    quiet: bool,
) -> bool:
    """Verify every image under a folder or a URL.

    Each is intact, damaged, healable, untrusted, failed, or unsealed if it has no matrix; with
    --previous also vanished or resealed. Exits 3 if any is untrusted, else 1 if any is damaged,
    healable, vanished or resealed, else 2 if any failed or is unsealed. It reads the medium, not
    the page cache. An interrupted scrub resumes when it is run again.
    """
    trust, tree = Trust.of(None, keys, tsa_ca), Tree(root)
    previous = None if previous_file is None else Previous.read(previous_file)
    with ExitStack() as stack:
        workers: Workers = Threads(jobs)
        if cluster is not None:
            workers = stack.enter_context(Cluster(cluster))
        inventory = Inventory(tree, None if matrix_dir is None else Tree(matrix_dir))
        for name in inventory.disclosures:
            warn(f"{name} is a disclosure, which a scrub does not check; use `gffs verify`")
        inputs = [*inventory.inputs, *trust.files, *filter(None, [previous_file])]
        write = stack.enter_context(Destination(format_, False, output, force).open(inputs))
        journal = stack.enter_context(Journal(root, restart))
        with console.progress("Scrubbing", quiet) as progress:
            outcomes, others = Scrub(workers, journal, trust, jobs, progress).run(inventory)
        journal.finish()
        if previous:
            outcomes = previous.compare(outcomes, tree, inventory)
        if not outcomes:
            raise InputError(f"{shown(root)}: no image or matrix is there; check the path")
        write(Summary(tree.name, outcomes, others, bool(keys), bool(previous)).render(format_))
    statuses = [outcome.status for outcome in outcomes]
    if untrusted := statuses.count("untrusted"):
        raise TrustError(
            f"{shown(root)}: {counted(untrusted, 'image')} not trusted; see the summary"
        )
    damage = not {"damaged", "healable", "vanished", "resealed"}.isdisjoint(statuses)
    unchecked = statuses.count("failed") + (0 if allow_unsealed else statuses.count("unsealed"))
    if unchecked and not damage:
        raise InputError(
            f"{shown(root)}: {counted(unchecked, 'image')} not checked; see the summary"
        )
    return damage
