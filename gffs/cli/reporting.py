"""The REPORT flags, and the way from a report to its reader."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import click

from gffs import outputs
from gffs.audit.formats import FORMATS, render
from gffs.audit.formats.wording.caveats import caveats
from gffs.cli import console, options
from gffs.errors import warn
from gffs.files.listing import Listing
from gffs.proof.report import Report

Writer = Callable[[Iterable[str]], None]


@dataclass(frozen=True)
class Destination:
    format: str
    files: bool
    output: str | None
    force: bool

    @contextmanager
    def open(self, inputs: Iterable[str]) -> Iterator[Writer]:
        """Whatever would keep the report from being written shows now, before the long work."""
        if self.files:
            from gffs.files import require_parser

            require_parser()
        if self.output in (None, "-"):
            yield lambda batches: console.emit(batches, self.format == "text")
            return
        with outputs.create(str(self.output), inputs, self.force) as out:

            def write(batches: Iterable[str]) -> None:
                for batch in batches:
                    out.write(batch.encode())
                out.commit()

            yield write


to_file = options.output("FILE", "Write the report to FILE.", required=False)
report_options = options.grouped(
    "destination",
    Destination,
    format_=options.formats(*FORMATS),
    files=click.option("--files", is_flag=True, help="List the files that the damage touches."),
    output=to_file,
    force=options.force,
)


def rendered(format_: str, report: Report, listing: Listing | None = None) -> Iterator[str]:
    """The formats that are bare lists have no room for caveats, so those become warnings."""
    if format_ in ("csv", "mapfile", "badblocks"):
        if report.is_disclosure:
            warn(report.statement)
        for caveat in caveats(report, listing):
            warn(caveat.title)
        if report.next_command:
            warn(f"damage was found; the next thing to try is: {report.next_command}")
    return render(format_, report, listing)


def shows_damage(report: Report) -> bool:
    return report.verdict == "damaged" or report.matrix_damaged or bool(report.container_damage)
