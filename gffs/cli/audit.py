import click

from gffs.cli.reporting import Destination, rendered, report_options, shows_damage
from gffs.heal.next_step import with_next_step
from gffs.mount import status


@click.command()
@click.argument("folder", metavar="DIR")
@report_options
def command(folder: str, destination: Destination) -> bool:
    """Report what a mount has quarantined so far.

    Exits 1 if the image, the matrix or the disclosure is damaged. A lazy mount knows only of what
    has been read.
    """
    mount = status.Mount.at(folder)
    with destination.open(mount.inputs()) as write:
        report, listing = mount.with_files() if destination.files else (mount.report(), None)
        report = with_next_step(report, mount.located(report.image), mount.located(report.matrix))
        write(rendered(destination.format, report, listing))
    return shows_damage(report)
