"""The report for a terminal."""

import textwrap
from collections.abc import Iterator
from itertools import islice

from gffs.audit.formats import wording
from gffs.audit.formats.diskmap import legend, row_start, tile_rows
from gffs.audit.formats.extents import count_of, has_runs
from gffs.audit.formats.tables import RUN_SIDES, aligned, run_rows
from gffs.files.listing import Listing
from gffs.proof.report import Report
from gffs.text import counted, printable, size_text

_WIDTH = 80
_MAP_ROWS = 4
_MOST_RUNS = 20
_MOST_FILES = 50
_MARKS = {"clear": ".", "some": "X", "all": "#", "healed": "h", "unacquired": "u"}


def render(report: Report, listing: Listing | None) -> Iterator[str]:
    # The verdict is not wrapped, so that grep finds all of it.
    yield wording.verdict_sentence(report) + "\n"
    sections = [_facts(report)]
    if has_runs(report):
        sections += [_map(report), _reasons(report), _runs(report, listing)]
    if lines := wording.explanation_lines(report):
        sections.append(iter(["What happened:", *(f"  {line}" for line in lines)]))
    if listing is not None:
        sections.append(_files(report, listing))
    sections.append(_caveats(report, listing))
    for section in sections:
        if lines := list(section):
            yield "\n" + "\n".join(lines) + "\n"


def _facts(report: Report) -> Iterator[str]:
    facts = wording.image_facts(report) + wording.case_facts(report) + wording.seal_facts(report)
    facts += wording.trust_facts(report)
    for signer in report.signers:
        # The standing comes first: the name is the signer's own claim, and may imitate one.
        claim = printable(", ".join(filter(None, (signer.name, signer.time))))
        facts.append(("Signature", f"{wording.signature_status(signer)}: {claim}"))
        if signer.fingerprint:
            facts.append(("  key", printable(signer.fingerprint)))
    yield from aligned(facts, "<<")
    for aside in (wording.digests_aside(report), wording.notes_aside(report)):
        yield from textwrap.wrap(aside, _WIDTH)


def _map(report: Report) -> Iterator[str]:
    rows = tile_rows(report, _MAP_ROWS)
    yield f"Map, {size_text(rows[0][0].count * report.sector_size)} to a character:"
    for row in rows:
        yield f"{row_start(report, row):>11} |{''.join(_MARKS[tile.kind] for tile in row)}|"
    yield "  " + "   ".join(f"{_MARKS[kind]} {text}" for kind, text in legend(report, rows).items())


def _reasons(report: Report) -> Iterator[str]:
    for status, reason, total in wording.reason_totals(report):
        yield f"{counted(total, 'sector')} {status}, {reason}: {wording.MEANINGS[reason]}"


def _runs(report: Report, listing: Listing | None) -> Iterator[str]:
    yield from aligned(list(islice(run_rows(report, listing), 1 + _MOST_RUNS)), RUN_SIDES)
    yield from _more(count_of(report) - _MOST_RUNS, "run")


def _files(report: Report, listing: Listing) -> Iterator[str]:
    if not listing.files:
        yield wording.no_files(report, listing)
        return
    yield f"{counted(len(listing.files), 'affected file')}:"
    for file in listing.files[:_MOST_FILES]:
        about = [wording.volume_name(file.volume), f"inode {file.inode}", size_text(file.size)]
        if file.deleted:
            about.append("deleted")
        yield f"  {wording.file_name(file)}"
        yield f"    {', '.join(filter(None, about))}: {wording.harm(file)}"
    yield from _more(len(listing.files) - _MOST_FILES, "file")


def _more(count: int, noun: str) -> Iterator[str]:
    if count > 0:
        yield f"... and {counted(count, f'more {noun}')}; --format csv lists them all."


def _caveats(report: Report, listing: Listing | None) -> Iterator[str]:
    for caveat in wording.caveats(report, listing):
        yield from textwrap.wrap(
            f"! {caveat.title}. {caveat.text}",
            _WIDTH,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
