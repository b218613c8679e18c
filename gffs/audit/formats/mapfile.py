"""A GNU ddrescue mapfile: `+` is proven, `-` is quarantined, `?` may be unchecked.

`/` is unacquired, and `*` is withheld.
"""

from collections.abc import Iterator

from gffs.audit.formats.extents import all_extents
from gffs.audit.formats.wording.caveats import UNVOUCHED_LIST
from gffs.files.listing import Listing
from gffs.proof.report import Report
from gffs.text import printable

_MARKS = {"healed": "+", "quarantined": "-", "unacquired": "/", "withheld": "*"}


def render(report: Report, listing: Listing | None) -> Iterator[str]:
    complete = not report.unchecked
    if report.is_disclosure:
        yield f"# {report.statement}\n"
    yield f"# Mapfile. Created by {printable(report.tool) or 'gffs'}\n"
    yield f"# Seal: {printable(report.seal)}\n"
    yield f"# Verdict: {report.verdict}. + is proven, - is quarantined.\n"
    if report.withheld:
        yield "# Withheld sectors are marked *: the sender left them out, which is no damage.\n"
    if report.is_disclosure and report.quarantined:
        yield "# The findings are about the disclosure, and not about the image itself.\n"
    if not complete:
        sectors = "disclosed sectors" if report.is_disclosure else "sectors"
        yield (
            f"# Only {report.checked} of {report.disclosed} {sectors} are checked, and the report "
            "does not say which,\n# so all without a finding are marked ? (non-tried).\n"
        )
    if report.healed:
        yield "# Healed sectors are marked +: gffs serves them proven, but the source is damaged.\n"
    if report.unacquired:
        doubt = f", but {UNVOUCHED_LIST}" if "unacquired" in report.unvouched else ""
        yield f"# Unacquired sectors are marked /: the matrix lists them as filler{doubt}.\n"
    if report.source_changed:
        yield "# The source has been written to since it was opened.\n"
    if report.extra_bytes:
        yield f"# The source has {report.extra_bytes} more bytes, which are not sealed or mapped.\n"
    rest = "+" if complete else "?"
    yield "# current_pos  current_status  current_pass\n"
    yield f"0x00000000     {rest}               1\n"
    yield "#      pos        size  status\n"
    start, held = 0, rest
    for offset, status in _changes(report, rest):
        if status != held:
            if offset > start:
                yield f"0x{start:08X}  0x{offset - start:08X}  {held}\n"
            start, held = offset, status


def _changes(report: Report, rest: str) -> Iterator[tuple[int, str]]:
    """Where each stretch starts, and then the end of the image with no status."""
    end = 0
    for run in all_extents(report):
        if run.offset > end:
            yield end, rest
        yield run.offset, _MARKS[run.status]
        end = run.offset + run.length
    if report.size > end:
        yield end, rest
    yield report.size, ""
