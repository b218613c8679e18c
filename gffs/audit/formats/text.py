"""The report for a terminal."""

import textwrap
from collections.abc import Iterator
from itertools import islice

from gffs.audit.formats.diskmap import legend, row_start, tile_rows
from gffs.audit.formats.extents import count_of, has_runs
from gffs.audit.formats.tables import RUN_SIDES, aligned, run_rows, withheld_rows
from gffs.audit.formats.wording.caveats import caveats
from gffs.audit.formats.wording.facts import (
    case_facts,
    digests_aside,
    image_facts,
    notes_aside,
    seal_facts,
    signature_status,
    trust_facts,
)
from gffs.audit.formats.wording.files import file_name, harm, no_files, volume_name
from gffs.audit.formats.wording.next_step import advice
from gffs.audit.formats.wording.sectors import explanation_lines, meaning, reason_totals
from gffs.audit.formats.wording.verdict import verdict_sentence
from gffs.files.listing import Listing
from gffs.proof.report import Report
from gffs.text import counted, printable, size_text

_WIDTH = 80
_MAP_ROWS = 4
_MOST_RUNS = 20
_MOST_WITHHELD = 5
_MOST_FILES = 50
_MARKS = {"clear": ".", "some": "X", "all": "#", "healed": "h", "unacquired": "u"}
_MARKS |= {"part": "+", "withheld": "w"}


def render(report: Report, listing: Listing | None) -> Iterator[str]:
    # The verdict is not wrapped, so that grep finds all of it.
    if report.is_disclosure:
        yield report.statement + "\n"
    yield verdict_sentence(report) + "\n"
    sections = [_facts(report)]
    if has_runs(report) or report.withheld:
        sections.append(_map(report))
    if has_runs(report):
        sections += [_reasons(report), _runs(report, listing)]
    if lines := explanation_lines(report):
        sections.append(iter(["What happened:", *(f"  {line}" for line in lines)]))
    if listing is not None:
        sections.append(_files(report, listing))
    if report.withheld:
        sections.append(_withheld(report))
    sections.append(_caveats(report, listing))
    if report.next_command:  # it is not wrapped, so that it can be copied
        sections.append(iter([*_wrapped(advice(report)), f"  {printable(report.next_command)}"]))
    for section in sections:
        if lines := list(section):
            yield "\n" + "\n".join(lines) + "\n"


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _facts(report: Report) -> Iterator[str]:
    facts = image_facts(report) + case_facts(report) + seal_facts(report)
    facts += trust_facts(report)
    for signer in report.signers:
        # The standing comes first: the name is the signer's own claim, and may imitate one.
        claim = printable(", ".join(filter(None, (signer.name, signer.time))))
        facts.append(("Signature", f"{signature_status(signer)}: {claim}"))
        if signer.fingerprint:
            facts.append(("  key", printable(signer.fingerprint)))
    yield from aligned(facts, "<<")
    for aside in (digests_aside(report), notes_aside(report)):
        yield from textwrap.wrap(aside, _WIDTH)


def _map(report: Report) -> Iterator[str]:
    rows = tile_rows(report, _MAP_ROWS)
    yield f"Map, {size_text(rows[0][0].count * report.sector_size)} to a character:"
    for row in rows:
        yield f"{row_start(report, row):>11} |{''.join(_MARKS[tile.kind] for tile in row)}|"
    yield "  " + "   ".join(f"{_MARKS[kind]} {text}" for kind, text in legend(report, rows).items())


def _reasons(report: Report) -> Iterator[str]:
    for status, reason, total in reason_totals(report):
        yield f"{counted(total, 'sector')} {status}, {reason}: {meaning(report, reason)}"


def _runs(report: Report, listing: Listing | None) -> Iterator[str]:
    yield from aligned(list(islice(run_rows(report, listing), 1 + _MOST_RUNS)), RUN_SIDES)
    yield from _more(count_of(report) - _MOST_RUNS, "run")


def _withheld(report: Report) -> Iterator[str]:
    yield f"{counted(report.withheld.sectors, 'sector')} withheld: {meaning(report, 'withheld')}"
    yield from aligned(list(islice(withheld_rows(report), 1 + _MOST_WITHHELD)), RUN_SIDES)
    yield from _more(len(report.withheld) - _MOST_WITHHELD, "withheld run")


def _files(report: Report, listing: Listing) -> Iterator[str]:
    if not listing.files:
        yield no_files(report, listing)
        return
    yield f"{counted(len(listing.files), 'affected file')}:"
    for file in listing.files[:_MOST_FILES]:
        about = [volume_name(file.volume), f"inode {file.inode}", size_text(file.size)]
        if file.deleted:
            about.append("deleted")
        yield f"  {file_name(file)}"
        yield f"    {', '.join(filter(None, about))}: {harm(file)}"
    yield from _more(len(listing.files) - _MOST_FILES, "file")


def _more(count: int, noun: str) -> Iterator[str]:
    if count > 0:
        yield f"... and {counted(count, f'more {noun}')}; --format csv lists them all."


def _caveats(report: Report, listing: Listing | None) -> Iterator[str]:
    for caveat in caveats(report, listing):
        yield from _wrapped(f"! {caveat.title}. {caveat.text}", "  ")
