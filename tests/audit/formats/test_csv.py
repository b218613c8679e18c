import csv
import io
from dataclasses import replace

import pytest
from hypothesis import given

from gffs.files.listing import ByteRange, Listing
from gffs.text import csv_cell
from tests.audit.formats.samples import DAMAGED, HOSTILE, LISTING, named, rendered, reports
from tests.lab import ROOT


def rows_of(report, listing=None):
    rows = list(csv.DictReader(io.StringIO(rendered("csv", report, listing)), strict=True))
    assert not any(None in row or None in row.values() for row in rows)
    return rows


def picked(rows, record, *columns):
    return [tuple(row[column] for column in columns) for row in rows if row["record"] == record]


@given(reports())
def test_each_run_is_one_row_in_disk_order_with_its_bytes(report):
    expected = []
    for status in ("quarantined", "healed"):
        for run in getattr(report, status):
            start = run.first * report.sector_size
            end = min(report.size, (run.first + run.count) * report.sector_size)
            expected.append((run.first, run.count, run.reason, status, start, end - start))
    assert [list(row.values()) for row in rows_of(report)] == [
        list(map(str, row)) for row in sorted(expected)
    ]


def test_a_listing_keeps_the_runs_and_adds_files_areas_and_gaps():
    rows, plain = rows_of(DAMAGED, LISTING), rows_of(DAMAGED)
    assert picked(rows, "run", *plain[0]) == [tuple(row.values()) for row in plain]
    assert picked(rows, "file", "path", "stream", "deleted", "damaged", "healed_bytes") == [
        ("/long.txt", "", "false", "3072+512", "0"),
        ("/old.doc", "ads", "true", "", "512"),
    ]
    assert picked(rows, "area", "offset", "length", "status", "kind", "partition", "path") == [
        ("40960", "512", "quarantined", "content", "2", "/long.txt"),
        ("41472", "512", "quarantined", "unallocated", "2", ""),
        ("41984", "1536", "quarantined", "metadata", "2", "/old.doc"),
        ("460800", "512", "healed", "content", "2", "/old.doc"),
        ("2554880", "5120", "quarantined", "unpartitioned", "", ""),
    ]
    assert picked(rows, "incomplete", "note") == [LISTING.incomplete]


def test_the_ranges_of_a_riddled_file_fit_into_a_spreadsheets_cell():
    ranges = tuple(ByteRange(10**12 + 1024 * n, 512) for n in range(5000))
    row = rows_of(DAMAGED, Listing((replace(LISTING.files[0], damaged=ranges),)))[-1]
    assert len(row["damaged"]) < 32767
    assert row["damaged"].endswith(" ...")
    assert row["damaged_bytes"] == str(5000 * 512)


def test_hostile_names_stay_in_their_cells():
    paths = picked(rows_of(*named(*HOSTILE)), "file", "path")
    assert paths == [(csv_cell(name),) for name in HOSTILE]


@pytest.mark.parametrize("separator", ",;")
def test_no_cell_is_a_formula_whatever_the_list_separator(separator):
    text = rendered("csv", *named(*HOSTILE, '/a;"=1', "/a,=1", "\t=1", "+1"))
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
    assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))] == []


@pytest.mark.parametrize(
    ("text", "cell"),
    [("/a-b=c", "/a-b=c"), ("-1", "'-1"), ("\uff1d1", "'\uff1d1"), ("\r=1", "\\x0d=1"), ("", "")],
)
def test_a_cell_is_changed_only_where_it_could_act(text, cell):
    assert csv_cell(text) == cell


def test_the_manual_explains_every_column():
    manual = (ROOT / "docs" / "reports.md").read_text().partition("## CSV")[2]
    assert [column for column in rows_of(DAMAGED, LISTING)[0] if f"`{column}`" not in manual] == []
