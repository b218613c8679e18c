import os
from collections.abc import Callable
from contextlib import ExitStack, closing

import click

from gffs.audit.access import AccessLog
from gffs.audit.formats import verdict_sentence
from gffs.audit.formats.wording.facts import unacquired_text
from gffs.audit.formats.wording.sectors import explanation_lines
from gffs.cli import console, options
from gffs.cli.rows import trust_row, volume_document, volume_rows
from gffs.custody.trust import Trust
from gffs.errors import warn
from gffs.files import require_parser
from gffs.heal.choice import HealerChoice
from gffs.mount import daemon, fuse, points
from gffs.mount.files import FileTrees
from gffs.mount.image_reads import ImageReads
from gffs.mount.tree import Tree
from gffs.opening import Request
from gffs.proof.report import Report
from gffs.sources.locations import shorten_retries
from gffs.view.view import View
from gffs.volumes.options import VolumeOptions


def _announce(report: Report, folder: str, tree: Tree, lazy: bool, format_: str) -> None:
    path = os.path.join(folder, tree.image_name)
    document = {name: value for name, value in report.outline().items() if name != "quarantined"}
    del document["zero_filled"]
    document["unacquired_sectors"] = document.pop("unacquired").sectors
    document["withheld_sectors"] = document.pop("withheld").sectors
    document |= {
        "quarantined_sectors": report.quarantined.sectors,
        "healed_sectors": document.pop("healed").sectors,
        "mountpoint": folder,
        "path": path,
        "pid": os.getpid(),
    }
    volumes = list(tree.files.catalog.volumes.values()) if tree.files else []
    document |= {"volumes": volume_document(volumes)} if tree.files else {}
    if tree.files and (problem := tree.files.catalog.problem):
        warn(f"volumes may be missing: {problem.text}")
    rows = [
        ("verdict", verdict_sentence(report)),
        *(("explained", line) for line in explanation_lines(report)),
        *(("DAMAGED", f"{flaw.segment}: {flaw.problem}") for flaw in report.container_damage[:8]),
        ("unacquired", unacquired_text(report.unacquired.sectors)),
        ("source", report.source),
        *volume_rows(volumes),
        ("volumes", "a lazy mount does not search for unlisted files" if lazy and volumes else ""),
        ("seal", report.seal),
        ("matrix", "it is damaged; see `gffs audit`" if report.matrix_damaged else ""),
        trust_row(report.authenticated_by),
    ]
    console.show(format_, document, f"Mounted {report.image} as {path}", rows, report.disclosure)


@click.command()
@options.around_matrix("folder", "DIR")
@click.option("--files", is_flag=True, help="Also serve each partition, and the files in it.")
@click.option("--cached", is_flag=True, help="Use the page cache and mmap; EIO then costs 4 KiB.")
@click.option("--lazy", is_flag=True, help="Mount at once, with no full verification first.")
@click.option("--zero-fill", is_flag=True, help="Serve zeros in place of EIO.")
@click.option("--refuse-unacquired", is_flag=True, help="Treat the imager's filler as quarantined.")
@click.option("--foreground", is_flag=True, help="Stay in the foreground until unmounted.")
@click.option("--log", metavar="FILE", help="Append findings and affected reads, as JSON Lines.")
@click.option("--allow-other", is_flag=True, help="Let all users read the mount.")
@click.option("--allow-root", is_flag=True, help="Let root read the mount, as for a loop device.")
@options.inside
@options.volumes
@options.trust
@options.heal()
@options.result_format
@options.jobs
@options.quiet
def command(
    image: str,
    matrix: str | None,
    folder: str,
    files: bool,
    cached: bool,
    lazy: bool,
    zero_fill: bool,
    refuse_unacquired: bool,
    foreground: bool,
    log: str | None,
    allow_other: bool,
    allow_root: bool,
    inside: bool,
    volume_options: VolumeOptions,
    trust: Trust,
    healing: HealerChoice,
    format_: str,
    jobs: int,
    quiet: bool,
) -> None:
    """Serve the proven sectors of an image as a read-only file.

    The image appears in DIR, and the live findings in DIR/audit; with --files, also DIR/volumes
    and DIR/files. Every read is proven, with or without --lazy; one that touches a quarantined
    sector fails with EIO. Exits 0 once the mount answers, whatever was found. MATRIX defaults to
    IMAGE.gffs, and a disclosure needs none.
    """
    options.require_files(files, volume_options)
    access = "allow_other" if allow_other else "allow_root" if allow_root else None
    folder = points.require_free(folder)
    fuse.require_usable(access)
    if files:
        require_parser()
    daemon.share_one_heap()

    def serve(detach: Callable[[], None]) -> None:
        with ExitStack() as stack:
            request = Request(image, matrix, trust, inside, healing, refuse_unacquired, jobs)
            view, inputs = request.open(stack)
            inputs += volume_options.key_files
            points.require_outside(folder, inputs if log is None else [*inputs, log])
            if not lazy:
                points.require_permitted(folder)
            record = None if log is None else stack.enter_context(AccessLog(log, inputs))
            with console.progress("Verifying", quiet) as progress:
                is_unchained = isinstance(view, View) and view.evidence.matrix.table is None
                if lazy and is_unchained:
                    name = view.evidence.matrix.file.name
                    warn(f"{name} has lost its table, so this must verify first")
                view.sample() if lazy and not is_unchained else view.scan_for_serving(progress)
            shorten_retries(inputs)  # a reader should get EIO rather than hang
            reads = ImageReads(view, zero_fill, record)
            trees = (
                stack.enter_context(closing(FileTrees(reads, volume_options))) if files else None
            )
            if trees and not lazy:
                trees.catalog.balance(trees.catalog.volumes.values())
            tree, report = Tree(reads, inputs, cached, trees), view.report()
            if record:
                record.begin(report, mountpoint=folder, lazy=lazy, zero_fill=zero_fill)
                view.findings.subscribe(record.findings)

            def ready() -> None:
                _announce(report, folder, tree, lazy, format_)
                detach()

            try:
                fuse.serve(tree, folder, access, ready, console.tell)
            finally:
                if record:
                    record.end(view.report())

    if foreground:
        serve(lambda: None)
    elif code := daemon.run(serve, folder):
        raise click.exceptions.Exit(code)
