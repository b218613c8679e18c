"""What was found of the sectors, and what happened to them."""

from collections.abc import Iterator

from gffs.audit.formats.extents import only_unacquired
from gffs.audit.formats.wording.grammar import was
from gffs.proof.explanations import BIT, BYTE, DISPLACED, IN_CONTAINER, ONES, ZEROS, Explanation
from gffs.proof.report import Report
from gffs.sources.locations import base_name
from gffs.text import counted, printable

MEANINGS = {
    "corrupt": "proven to have changed since sealing",
    "suspect": "may be unchanged, but no hash can prove it",
    "unreadable": "the source gave an I/O error",
    "missing": "past the end of a shortened image, or in a lost segment",
    "unverifiable": "image and matrix are both damaged there",
    "unacquired": "listed as unreadable at acquisition, and as holding filler",
    "withheld": "left out by the sender, which is no damage",
}
_IN_A_DISCLOSURE = MEANINGS | {
    "corrupt": "the disclosure holds other bytes than were sealed",
    "missing": "cut off, or by the sender's word not provable when the disclosure was made",
    "unverifiable": "the disclosure's proof of them is damaged",
}
_MOST_LINES = 20


def meaning(report: Report, reason: str) -> str:
    return (_IN_A_DISCLOSURE if report.is_disclosure else MEANINGS)[reason]


def explanation_lines(report: Report, most: int = _MOST_LINES) -> list[str]:
    """What happened, in words. Blank sectors come last, since there can be very many."""
    # One flip in a container can change several runs, and gets one line.
    causes = {_flipped_bit(each) or each.first: each for each in report.explained}
    ranked = sorted(causes.values(), key=lambda each: each.how in (ZEROS, ONES))
    lines = [_in_words(each, report) for each in ranked[:most]]
    more = len(ranked) - most
    return [*lines, f"... and {more:,} more; --format json lists them all"] if more > 0 else lines


def _flipped_bit(run: Explanation) -> str | None:
    """Its place in a container, if that is proven."""
    if run.how != IN_CONTAINER or "bit" not in run.details:
        return None
    return f"{_segment(run)}, at byte {run.details['segment_byte']:,} (bit {run.details['bit']})"


def _segment(run: Explanation) -> str:
    return printable(base_name(run.details["segment"]))


def _in_words(run: Explanation, report: Report) -> str:
    details, last = run.details, run.first + run.count - 1
    if flipped := _flipped_bit(run):
        return f"one bit differs in the container file {flipped}"
    if run.how == BIT:
        return f"one bit differs, at byte {details['byte']:,} (bit {details['bit']})"
    if run.how == BYTE:
        values = f"0x{details['found']:02X} for 0x{details['sealed']:02X}"
        return f"one byte differs, at byte {details['byte']:,} ({values})"
    end = "on" if last + 1 == report.sectors else f"to {last:,}"
    which = f"sectors {run.first:,} {end}" if run.count > 1 else f"sector {run.first:,}"
    if run.how == IN_CONTAINER:
        return (
            f"{which} {was(run.count)} healed by flipping one bit of a compressed chunk in "
            f"{_segment(run)}; which bit had changed is not proven"
        )
    if run.how == DISPLACED:
        unit = "sector" if "sectors" in details else "byte"
        count = abs(details.get("sectors", details["shift"]))
        distance = f"one {unit}" if count == 1 else counted(count, unit)
        side = "late" if details["shift"] > 0 else "early"
        return f"{which} {'stands' if run.count == 1 else 'stand'} {distance} {side}"
    if run.how in (ZEROS, ONES):
        return f"{which} {was(run.count)} {run.how}"
    if "shift" not in details:
        place = "elsewhere"
    elif details["shift"] % report.sector_size:
        place = f"at byte {run.first * report.sector_size + details['shift']:,}"
    else:
        place = f"at sector {run.first + details['shift'] // report.sector_size:,}"
    return f"the sealed content of {which} stands {place}"


def reason_totals(report: Report) -> Iterator[tuple[str, str, int]]:
    """Status, reason and number of sectors, for each pair that occurs."""
    found = ("quarantined", report.quarantined), ("healed", report.healed)
    filler = "without a finding" if report.unchecked else "as sealed"
    for status, runs in (*found, (filler, only_unacquired(report))):
        for reason, total in runs.by_reason().items():
            yield status, reason, total
