"""The runs as CSV. With a listing, the column `record` tells them from the rows that it adds."""

from collections.abc import Iterator, Mapping

from gffs.audit.formats.extents import Extent, all_extents, areas_in, extents
from gffs.audit.formats.json import file_identity, volume_fields
from gffs.files.listing import AffectedFile, Listing
from gffs.proof.report import Report
from gffs.text import csv_cell

_RUN = ("first", "count", "reason", "status", "offset", "length")
_LISTING = (
    *("record", "kind", "partition", "partition_offset", "filesystem"),
    *("path", "inode", "stream", "deleted", "size"),
    *("damaged_bytes", "damaged", "healed_bytes", "healed", "metadata", "slack", "note"),
)
_MOST_RANGES = 500  # a spreadsheet's cell holds 32,767 characters


def render(report: Report, listing: Listing | None) -> Iterator[str]:
    yield ",".join(_RUN if listing is None else _RUN + _LISTING) + "\n"
    end = "\n" if listing is None else ",run" + "," * (len(_LISTING) - 1) + "\n"
    if listing is not None and report.is_disclosure:
        yield _row({"record": "disclosure", "note": report.statement})
    for run in all_extents(report):
        yield f"{run.first},{run.sectors},{run.reason},{run.status},{run.offset},{run.length}{end}"
    if listing is None:
        return
    for file in listing.files:
        yield _row(
            {"record": "file"} | volume_fields(file.volume) | file_identity(file) | _harm(file)
        )
    for run in extents(report):
        yield from _areas(run, report.sector_size, listing)
    for reason in listing.incomplete:
        yield _row({"record": "incomplete", "note": reason})


def _areas(run: Extent, sector_size: int, listing: Listing) -> Iterator[str]:
    for area in areas_in(run, listing):
        first = max(area.first, run.first)
        count = min(area.first + area.count, run.first + run.sectors) - first
        offset = first * sector_size
        length = min(count * sector_size, run.offset + run.length - offset)
        place = dict(zip(_RUN, (first, count, run.reason, run.status, offset, length), strict=True))
        row = place | {"record": "area", "kind": area.kind} | volume_fields(area.volume)
        for file in [file_identity(listing.files[number]) for number in area.files] or [{}]:
            yield _row(row | file)


def _harm(file: AffectedFile) -> dict[str, object]:
    row = {n: getattr(file, n) for n in ("damaged_bytes", "healed_bytes", "metadata", "slack")}
    for name, ranges in (("damaged", file.damaged), ("healed", file.healed)):
        shown = " ".join(f"{each.offset}+{each.length}" for each in ranges[:_MOST_RANGES])
        row[name] = f"{shown} ..." if len(ranges) > _MOST_RANGES else shown
    if filler := " ".join(f"{e.offset}+{e.length}" for e in file.unacquired[:_MOST_RANGES]):
        row |= {"status": "unacquired", "note": f"filler at {filler}"}
    return row


def _row(values: Mapping[str, object]) -> str:
    return ",".join([_field(values.get(name)) for name in _RUN + _LISTING]) + "\n"


def _field(value: object) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return str(value).lower()
    cell = csv_cell(value)
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell else cell
