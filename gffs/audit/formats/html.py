"""One page for a case file. It has no script, and its policy lets it load nothing."""

import base64
import hashlib
from collections.abc import Iterable, Iterator
from importlib.resources import files
from itertools import islice

from gffs.audit.formats import tables
from gffs.audit.formats.diskmap import COLUMNS, Tile, legend, row_start, tile_rows
from gffs.audit.formats.extents import count_of, has_runs
from gffs.audit.formats.spelling import markup
from gffs.audit.formats.tables import Row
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
from gffs.files.listing import AffectedFile, Listing
from gffs.proof.report import Report
from gffs.text import counted, size_text

OPEN_ROWS = 200
FOLDED_ROWS = 1000
MOST_ROWS = 200_000

_HEADINGS = {"file": "Files", "run": "Runs"}
_WITHHELD_ROWS = 20
_MAP_ROWS = 8
_PITCH = 12
_MARGIN = 62
_SQUARE = '<rect width="10.5" height="10.5"/>'
_CROSS = '<path d="M2.5 2.5l5.5 5.5m0-5.5l-5.5 5.5"/>'
_SHAPES = {
    "clear": _SQUARE,
    "some": _SQUARE + _CROSS,
    "all": _SQUARE + _CROSS,
    "unacquired": _SQUARE + '<path d="M2.5 5.25h5.5"/>',
    "healed": _SQUARE + '<circle cx="5.25" cy="5.25" r="2.4"/>',
    "part": _SQUARE + '<path d="M0 0h10.5L0 10.5z"/>',
    "withheld": _SQUARE + '<path d="M2.5 8l5.5-5.5"/>',
}
_METHOD = """\
<p>A disk image is a copy of a storage device. It consists of small numbered blocks, called
sectors. When this image was <em>sealed</em>, gffs computed digital fingerprints (cryptographic
hashes) of many overlapping sets of its sectors, and stored them in a file called the
<em>matrix</em>. A change to even one bit of a set changes that set's fingerprint.</p>
<p>At the time given above, gffs read the sectors and computed fingerprints again. A sector
counts as
unchanged only when a fingerprint that covers it still matches. Because the sets overlap, the
fingerprints that fail point to the sectors that changed, as a row and a column point to one cell
of a table. A checked sector that is not proven unchanged is <em>quarantined</em>: gffs does not
hand it to other programs. It counts as <em>healed</em> if its original content was recovered from
spare data, and matched the matrix.</p>
<p>The <em>seal</em> is one fingerprint of all these fingerprints. If it equals the seal that was
recorded at the time, or a trusted person has signed it, they are the original ones. The case
details and the list of unacquired sectors are covered only by a signature. This report shows
whether sectors changed after sealing. It does not show who or what changed them, nor whether the
image was a true copy when it was sealed.</p>
"""
_DISCLOSURE_METHOD = """\
<p>A disk image is a copy of a storage device. It consists of small numbered blocks, called
sectors. When the image was <em>sealed</em>, gffs computed digital fingerprints (cryptographic
hashes) of its sectors. The <em>seal</em> is one fingerprint of them all. A change to even one bit
of the image would give another seal.</p>
<p>A <em>disclosure</em> is one file with the sectors that its sender chose, and the fingerprints
that lead from them to the seal. The other sectors are <em>withheld</em>. At the time given above,
gffs read disclosed sectors and computed that chain again. A sector counts as unchanged only when
its chain ends in the seal. A checked sector that is not proven so is <em>quarantined</em>: gffs
does not hand it to other programs.</p>
<p>If the seal equals the one that was recorded at the time, or a trusted person has signed it, the
proven sectors are those of the original image. The case details and the list of unacquired sectors
are covered only by a signature. This report does not show what any withheld sector holds, whether
the choice was fair, what state the image itself is in today, nor whether it was a true copy when
it was sealed.</p>
"""


def render(report: Report, listing: Listing | None) -> Iterator[str]:
    sections: list[tuple[str, str, str, Iterable[str]]] = []  # anchor, link, heading, content
    if report.sectors:
        sections.append(("map", "Map", "Map of the disk", _map(report)))
    if listing is not None:
        sections.append(("files", "Files", "Affected files", _files(report, listing)))
    if has_runs(report):
        sections.append(("runs", "Sectors", "Affected sectors", _runs(report, listing)))
    if report.withheld:
        sections.append(("withheld", "Withheld", "Withheld sectors", _withheld(report)))
    sections.append(("case", "Image and case", "Image and case", _details(report)))
    sections.append(("seal", "Seal and signatures", "Seal and signatures", _seal(report)))
    method = _DISCLOSURE_METHOD if report.is_disclosure else _METHOD
    sections.append(("method", "Method", "Method", [method]))
    if report.next_command:
        command = markup(report.next_command)
        step = f"<p>{markup(advice(report))}</p>\n<p><code>{command}</code></p>\n"
        sections.append(("next", "Next step", "Next step", [step]))
    yield _head(report)
    yield from _verdict(report, listing)
    links = (f'<a href="#{anchor}">{link}</a>' for anchor, link, *_ in sections)
    yield f"<nav>{' '.join(links)}</nav>\n"
    for anchor, _, heading, content in sections:
        yield f'<section id="{anchor}">\n<h2>{heading}</h2>\n'
        yield from content
        yield "</section>\n"
    yield "</main>\n</body>\n</html>\n"


def _head(report: Report) -> str:
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    if report.seal.isascii() and report.seal.isalnum():
        # It ties each printed page to its matrix. Nothing but letters and digits gets into the CSS.
        style += f'@page {{ @bottom-left {{ content: "Seal {report.seal}"; }} }}\n'
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"
    return f"""\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Integrity report: {markup(report.image)}</title>
<style>{style}</style>
</head>
<body>
<main>
"""


def _verdict(report: Report, listing: Listing | None) -> Iterator[str]:
    case = report.notes.get("case")
    about = filter(None, (report.image, case and f"Case {case}", report.time))
    subject = "Disclosure" if report.is_disclosure else "Disk image"
    yield f"<header>\n<h1>{subject} integrity report</h1>\n"
    yield f"<p>{' &middot; '.join(f'<bdi>{markup(each)}</bdi>' for each in about)}</p>\n</header>\n"
    if report.is_disclosure:
        yield f'<p id="statement">{markup(report.statement)}</p>\n'
    is_flawed = report.matrix_damaged or report.container_damage or report.source_changed
    tone = "partial" if report.verdict == "intact" and is_flawed else report.verdict
    yield f'<p id="verdict" class="{tone}">{markup(verdict_sentence(report))}</p>\n'
    for caveat in caveats(report, listing):
        yield f'<p class="caveat"><b>{markup(caveat.title)}.</b> {markup(caveat.text)}</p>\n'


def _map(report: Report) -> Iterator[str]:
    rows = tile_rows(report, _MAP_ROWS)
    state = "incomplete" if report.unchecked else "complete"
    if report.withheld:
        state += " disclosure"
    box = f"0 0 {_MARGIN + COLUMNS * _PITCH} {len(rows) * _PITCH}"
    yield f'<figure class="{state}">\n'
    yield f'<svg id="disk" viewBox="{box}" role="img" aria-label="Where the findings lie">\n'
    for y, row in enumerate(rows):
        yield f'<text x="{_MARGIN - 7}" y="{y * _PITCH + 9}">{row_start(report, row)}</text>\n'
        for x, tile in enumerate(row):
            yield (
                f'<g class="{tile.kind}" transform="translate({_MARGIN + x * _PITCH} '
                f'{y * _PITCH})">{_SHAPES[tile.kind]}<title>{_tile_text(tile)}</title></g>\n'
            )
    yield "</svg>\n<figcaption>\n"
    for kind, text in legend(report, rows).items():
        sample = f'<svg viewBox="-1 -1 12.5 12.5"><g class="{kind}">{_SHAPES[kind]}</g></svg>'
        yield f"<span>{sample}{text}</span>\n"
    step = rows[0][0].count
    size = f"{counted(step, 'sector')} ({size_text(step * report.sector_size)})"
    which = "disclosed, withheld or affected" if report.withheld else "affected"
    marking = f"; one {which} sector marks it" if step > 1 else ""
    yield f"<span>A square is {size}{marking}.</span>\n</figcaption>\n</figure>\n"


def _tile_text(tile: Tile) -> str:
    counts = {"quarantined": tile.quarantined, "healed": tile.healed, "unacquired": tile.unacquired}
    found = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    if tile.withheld:
        shares = f"{tile.count - tile.withheld:,} disclosed, {tile.withheld:,} withheld"
        found = f"{shares}; {found}" if found else shares
    return f"Sectors {tile.first} to {tile.first + tile.count - 1}: {found or 'no finding'}"


def _files(report: Report, listing: Listing) -> Iterator[str]:
    if not listing.files:
        yield f"<p>{no_files(report, listing)}</p>\n"
        return
    heads = "Volume", "Inode", "Size", "Affected part (byte positions)", "File"
    yield from _folded("file", heads, "<>><<", map(_file_row, listing.files), len(listing.files))


def _file_row(file: AffectedFile) -> Row:
    inode = f"{file.inode} (deleted)" if file.deleted else str(file.inode)
    volume = volume_name(file.volume)
    return volume, inode, f"{file.size:,}", harm(file), file_name(file)


def _runs(report: Report, listing: Listing | None) -> Iterator[str]:
    totals = (
        (f"{total:,}", status, reason, meaning(report, reason))
        for status, reason, total in reason_totals(report)
    )
    yield _table("totals", ("Sectors", "Status", "Reason", "Meaning"), totals)
    if lines := explanation_lines(report, OPEN_ROWS):
        yield _table("explained", ("What happened",), ((line,) for line in lines))
    rows = tables.run_rows(report, listing)
    total = count_of(report)
    yield from _folded("run", next(rows), tables.RUN_SIDES, rows, total)


def _withheld(report: Report) -> Iterator[str]:
    total, runs = counted(report.withheld.sectors, "sector"), len(report.withheld)
    yield f"<p>{total} in {counted(runs, 'run')}: {meaning(report, 'withheld')}.</p>\n"
    rows = tables.withheld_rows(report)
    yield _table("runs", next(rows), islice(rows, _WITHHELD_ROWS))
    if runs > _WITHHELD_ROWS:
        yield _aside(
            f"These are the first {_WITHHELD_ROWS}. The CSV report (--format csv) lists them all."
        )


def _folded(noun: str, heads: Row, sides: str, rows: Iterator[Row], total: int) -> Iterator[str]:
    """The first rows are a table. The others are plain text: a browser takes a minute to build
    the cells of 100,000 rows, even of those that it does not show."""
    yield _table(f"{noun}s", heads, islice(rows, OPEN_ROWS))
    if total <= OPEN_ROWS:
        return
    held = min(total, MOST_ROWS)
    which = "The others" if held == total else f"Those up to number {held:,}"
    yield (
        f'<p class="aside">These are the first {OPEN_ROWS} of {counted(total, noun)}. {which} are '
        "folded away in the electronic copy of this report, and are printed only where unfolded. "
        "The CSV report (--format csv) lists them all.</p>\n"
        f"<details><summary>More {noun}s</summary>\n"
    )
    starts = [OPEN_ROWS, *range(FOLDED_ROWS, held, FOLDED_ROWS)]
    for start, stop in zip(starts, [*starts[1:], held], strict=True):
        lines = tables.aligned([heads, *islice(rows, stop - start)], sides)
        yield f"<details><summary>{_HEADINGS[noun]} {start + 1:,} to {stop:,}</summary>\n<pre>"
        yield from (f"{markup(line)}\n" for line in lines)
        yield "</pre></details>\n"
    yield "</details>\n"


def _table(name: str, heads: Row, rows: Iterable[Row]) -> str:
    head = "".join(f"<th>{each}" for each in heads)
    body = "".join(f"<tr><td>{'<td>'.join(map(markup, row))}\n" for row in rows)
    return f'<table class="{name}">\n<thead><tr>{head}\n<tbody>\n{body}</table>\n'


def _details(report: Report) -> Iterator[str]:
    yield '<div class="pair">\n'
    yield from map(_facts, filter(None, (image_facts(report), case_facts(report))))
    yield "</div>\n"
    yield _aside(notes_aside(report))


def _aside(text: str) -> str:
    return f'<p class="aside">{markup(text)}</p>\n' if text else ""


def _facts(facts: Iterable[tuple[str, str]], name: str = "facts") -> str:
    pairs = "".join(f"<dt>{markup(label)}<dd>{markup(value)}\n" for label, value in facts)
    return f'<dl class="{name}">\n{pairs}</dl>\n'


def _seal(report: Report) -> Iterator[str]:
    yield _facts(trust_facts(report))
    yield _facts(seal_facts(report), "hashes")
    yield _aside(digests_aside(report))
    if not report.signers:
        yield "<p>No signature was found.</p>\n"
        return
    rows = ((s.name, s.time, s.fingerprint, signature_status(s)) for s in report.signers)
    yield _table("signers", ("Signer", "Signed at", "Key fingerprint", "Signature"), rows)
    yield '<p class="aside">A name and a time are the signer\'s own statement.</p>\n'
