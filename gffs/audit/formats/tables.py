"""Rows of plain text, and their alignment in columns."""

from collections.abc import Iterator, Sequence

from gffs.audit.formats.extents import areas_in, extents, withheld_extents
from gffs.audit.formats.wording.files import contents
from gffs.files.listing import Listing
from gffs.proof.report import Report

Row = Sequence[str]

RUN_SIDES = ">>><<"


def run_rows(report: Report, listing: Listing | None) -> Iterator[Row]:
    """The headings, and then each run."""
    heads = ["First sector", "Count", "Byte offset", "Finding"]
    yield heads if listing is None else [*heads, "Holds"]
    for run in extents(report):
        finding = f"{run.reason}, healed" if run.healed else run.reason
        row = [str(run.first), str(run.sectors), str(run.offset), finding]
        yield row if listing is None else [*row, contents(areas_in(run, listing), listing)]


def withheld_rows(report: Report) -> Iterator[Row]:
    """They have a table of their own, so that they cannot push a finding out of sight."""
    yield ["First sector", "Count", "Byte offset", "Status"]
    for run in withheld_extents(report):
        yield [str(run.first), str(run.sectors), str(run.offset), run.status]


def aligned(rows: Sequence[Row], sides: str) -> Iterator[str]:
    """`sides` has `<` or `>` for each column. The last column is not padded. Names belong there,
    where neither their length nor their writing direction can displace a number."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    line = "".join(f"{{:{side}{width}}}  " for side, width in zip(sides, widths, strict=False))
    return ((line + "{}").format(*row).rstrip() for row in rows)
