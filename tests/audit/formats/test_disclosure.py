"""What each format says of a disclosure."""

import csv
import html
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from gffs.audit.formats import FORMATS, verdict_sentence
from gffs.audit.formats.diskmap import tile_rows
from gffs.files.listing import Listing
from gffs.intervals import Intervals
from gffs.proof.report import Flaw, Report
from gffs.proof.runs import UNACQUIRED, WITHHELD, Runs
from tests.audit.formats.samples import TERABYTE, rendered, report_of
from tests.lab import corpus, tool


def disclosure_of(*quarantined, disclosed=((100, 200),), size=2_560_000, **changes):
    given = Intervals.of(disclosed)
    withheld = Runs.of_intervals(Intervals([0], [size // 512]) - given, WITHHELD)
    values = {"checked": given.total, "withheld": withheld, "is_disclosure": True}
    return report_of(*quarantined, size=size, **values | changes)


def words(name, report, listing=None):
    return " ".join(html.unescape(rendered(name, report, listing)).split())


PART, FLAWS = disclosure_of(), (Flaw("part", "it is cut short"),)
REST = "The other 99 are proven unchanged since sealing."
SENTENCES = {
    "The 100 disclosed sectors are proven unchanged since sealing.": PART,
    "The disclosure holds no sector.": disclosure_of(disclosed=()),
    "No damage has been found so far, but only 7 of 100 disclosed sectors are checked.": (
        disclosure_of(checked=7)
    ),
    f"The disclosure is incomplete: 1 of 100 disclosed sectors is missing. {REST}": (
        disclosure_of((150, 1, "missing"))
    ),
    f"The disclosure is damaged: 1 of 100 disclosed sectors is quarantined. {REST}": (
        disclosure_of((150, 1, "missing"), container_damage=FLAWS)
    ),
    "The disclosure is damaged: 1 of 100 disclosed sectors is quarantined. "
    "60 disclosed sectors are not checked yet.": (
        disclosure_of((150, 1, "unverifiable"), checked=40)
    ),
    "The disclosure file is damaged, but no sector is quarantined. The 100 disclosed sectors are "
    "proven unchanged since sealing.": disclosure_of(container_damage=FLAWS),
    "The 100 disclosed sectors were as sealed when read, but the file has been written to since.": (
        disclosure_of(source_changed=True)
    ),
}


@pytest.mark.parametrize("sentence", SENTENCES)
def test_the_verdict_is_about_the_disclosure_and_never_about_the_image(sentence):
    report = SENTENCES[sentence]
    assert verdict_sentence(report) == sentence
    assert Report.from_dict(report.to_dict()) == report
    for name in FORMATS:
        text = words(name, report, Listing())
        for false in "image is damaged", "image is intact", "gffs repair", "container is":
            assert false not in text


@pytest.mark.parametrize("name", ["text", "json", "mapfile", "dfxml", "html"])
def test_the_statement_comes_before_the_verdict_and_nothing_is_called_unchecked(name):
    text = words(name, PART, Listing()).rpartition("</style>")[2]
    verdict = "partial" if name in ("json", "mapfile") else verdict_sentence(PART)
    assert "100 of its 5,000 sectors (2.00%)" in PART.statement
    assert text.index(PART.statement) < text.index(verdict)
    assert not any(word in text for word in ("lazy", "unchecked", "not checked", "corrupt"))


@pytest.mark.parametrize(("checked", "mark"), [(100, "+"), (7, "?")])
def test_a_mapfile_gives_withheld_sectors_a_mark_of_their_own(checked, mark):
    text = rendered("mapfile", disclosure_of((150, 1, "corrupt"), checked=checked))
    rows = [line.split() for line in text.splitlines() if not line.startswith("#")][1:]
    expected = [(100, "*"), (50, mark), (1, "-"), (49, mark), (4800, "*")]
    assert [(int(size, 16) // 512, status) for _, size, status in rows] == expected


def test_the_lists_keep_withheld_sectors_apart_from_quarantine_and_filler():
    filler = Runs.of_intervals(Intervals([90], [110]), UNACQUIRED)
    report = disclosure_of((150, 1, "corrupt"), unacquired=filler)
    rows = list(csv.DictReader(rendered("csv", report).splitlines()))
    assert [(row["first"], row["count"], row["status"]) for row in rows] == [
        ("0", "100", "withheld"),
        ("100", "10", "unacquired"),
        ("150", "1", "quarantined"),
        ("200", "4800", "withheld"),
    ]
    assert rendered("badblocks", report) == "150\n"
    assert "10 of them are withheld" in words("text", report)
    first = next(csv.DictReader(rendered("csv", report, Listing()).splitlines()))
    assert (first["record"], first["note"]) == ("disclosure", report.statement)


def test_dfxml_stays_valid_and_names_the_withheld_runs():
    document = rendered("dfxml", disclosure_of((150, 1, "corrupt")), Listing()).encode()
    runs = ElementTree.fromstring(document).findall(".//{*}byte_run")
    assert [run.get("type") for run in runs] == ["withheld", "quarantined", "withheld"]
    flags = "--nonet", "--noout", "--schema", corpus("dfxml/dfxml.xsd")
    assert b"- validates" in tool("xmllint", *flags, "-", input=document).stderr


def test_one_disclosed_sector_of_a_terabyte_shows_on_the_map():
    report = disclosure_of(disclosed=[(10**9, 10**9 + 1)], size=TERABYTE)
    kinds = [tile.kind for row in tile_rows(report, 8) for tile in row]
    assert (kinds.count("part"), set(kinds)) == (1, {"part", "withheld"})
    assert "w+w" in rendered("text", report)
    assert "under 0.01%" in report.statement


@pytest.mark.parametrize("name", ["text", "html"])
def test_thousands_of_withheld_runs_do_not_hide_a_finding(name):
    every_other = [(n, n + 1) for n in range(0, 5000, 2)]
    text = rendered(name, disclosure_of((4998, 1, "corrupt"), disclosed=every_other))
    assert str(4998 * 512) in text
    assert text.count("\n") < 1000


def test_a_whole_disclosure_is_intact_and_says_so():
    whole = disclosure_of(disclosed=[(0, 5000)])
    assert (whole.verdict, PART.verdict) == ("intact", "partial")
    assert "no part withheld" in whole.statement
    assert "cannot be computed again" not in words("text", whole)
    assert "cannot be computed again" in words("text", PART)
    assert "notes are lost" in words("text", replace(PART, matrix_losses=("Its notes are lost.",)))
