"""What limits the verdict."""

from collections.abc import Iterator
from dataclasses import dataclass

from gffs.audit.formats.wording.facts import unacquired_text
from gffs.audit.formats.wording.grammar import be
from gffs.files.listing import Listing
from gffs.matrix.parameters import WEAK_HASHES
from gffs.proof.explanations import DISPLACED
from gffs.proof.report import Report
from gffs.text import counted, printable

UNVOUCHED_LIST = "no trusted signature vouches for that list"
_MOST_GAPS = 20


@dataclass(frozen=True)
class Caveat:
    """Something that limits what the verdict proves."""

    title: str
    text: str


def caveats(report: Report, listing: Listing | None) -> Iterator[Caveat]:
    if report.is_disclosure:
        yield from _disclosure_caveats(report)
    if report.likely_other_image:
        yield Caveat(
            "Check that image and matrix go together",
            "The image starts differently from the sealed one and shares little with it. Unless "
            "this is the right matrix, the findings say nothing about damage.",
        )
    if report.unacquired:
        yield _unacquired_caveat(report)
    if report.time_stamp and not report.time_stamp.valid:
        yield Caveat("The time stamp is invalid", "It is damaged, or was made for another seal.")
    if report.looks_displaced and all(each.how != DISPLACED for each in report.explained):
        yield Caveat(
            "Some data stands at other places than it was sealed at",
            "That happens when a copy drops sectors, gains a header or mixes up segments. "
            "Other damage may lie among it. gffs repair puts back what has moved, from the matrix "
            "alone, and lists what remains.",
        )
    if flaws := [printable(f"{f.segment}: {f.problem}.") for f in report.container_damage]:
        if (more := len(flaws) - _MOST_GAPS) > 0:
            flaws[_MOST_GAPS:] = [f"--format json has {more:,} more."]
        what = "disclosure file" if report.is_disclosure else "container"
        yield Caveat(f"The {what} is damaged", " ".join(flaws))
    if report.source_changed:
        yield Caveat(
            "The source has been written to since it was opened",
            "Its size, time or version is no longer the same. The findings hold for the time at "
            "which the sectors were read; gffs verify checks them as they are now.",
        )
    if report.zero_filled:
        yield Caveat(
            f"Zeros were served in place of {counted(report.zero_filled.sectors, 'sector')}",
            "Whatever was copied or computed from them at that time does not have the sealed "
            "bytes. Those that were quarantined stay listed so, even if they can be read again.",
        )
    yield from _acquisition_caveats(report)
    if differing := report.differing_digests:
        yield Caveat(
            f"The {' and the '.join(differing)} of the whole image changed",
            "The value computed now is not the one that was recorded at sealing.",
        )
    if report.is_disclosure and not report.authenticated_by:
        yield Caveat(
            "The seal of this disclosure was not authenticated",
            "Anybody can seal an image and disclose from it. Compare the seal with the custody "
            "record, or verify again with --expect-seal or --trust.",
        )
    elif not report.authenticated_by:
        yield Caveat(
            "The matrix itself was not authenticated",
            "Whoever can change the image can also make a new matrix for it. Compare the seal with "
            "the custody record, or verify again with --expect-seal or --trust.",
        )
    if report.matrix_damaged:
        yield Caveat(
            "The matrix is damaged",
            "That is a fault of the matrix file, not of the image. No proof rests on its damaged "
            "parts. Replace it with a good copy, or write one with gffs repair --matrix."
            + "".join(f" {printable(loss)}" for loss in report.matrix_losses),
        )
    if any(not signer.valid for signer in report.signers):
        yield Caveat("A signature is invalid", "It is altered, or was made for another matrix.")
    if report.parameters.get("hash") in WEAK_HASHES:
        yield Caveat(
            f"The matrix uses a weak hash, {report.parameters['hash']}",
            "It shows accidental damage, but whoever prepared the data before sealing could "
            "exchange it unnoticed.",
        )
    if report.unchecked and report.is_disclosure:
        yield Caveat(
            "Not all disclosed sectors are checked",
            "A lazy mount checks only what is read; gffs verify checks all that is disclosed.",
        )
    elif report.unchecked:
        yield Caveat(
            "The check is partial",
            "A lazy mount checks only what is read. Nothing is known about the other sectors; "
            "gffs verify checks them all.",
        )
    if report.extra_bytes:
        yield Caveat(
            "The image is longer than what was sealed",
            f"The seal does not cover the {counted(report.extra_bytes, 'byte')} after the sealed "
            "end, and gffs serves nothing from there.",
        )
    if report.healed:
        yield Caveat(
            "Healed sectors are still damaged in the image",
            "Their original bytes were recovered, and proven against the matrix. The image itself "
            "was not written to.",
        )
    if listing is not None and listing.incomplete:
        reasons = [printable(each) for each in listing.incomplete[:_MOST_GAPS]]
        if more := len(listing.incomplete) - len(reasons):
            reasons.append(f"--format json has {counted(more, 'more reason')}.")
        yield Caveat("The list of files is incomplete", " ".join(reasons))


def _disclosure_caveats(report: Report) -> Iterator[Caveat]:
    if report.is_only_incomplete:
        yield Caveat(
            "The disclosure lists sectors that it does not hold",
            "By the sender's word, they could not be proven when it was made. The seal can "
            "neither confirm nor refute that; ask the sender about them.",
        )
    elif report.quarantined or report.container_damage:
        yield Caveat(
            "The damage was found in the disclosure",
            "It does not show that the image itself has changed. Ask the sender for another copy.",
        )
    if report.matrix_losses:
        losses = " ".join(map(printable, report.matrix_losses))
        yield Caveat("The disclosure lacks a part of the matrix", losses)


def _unacquired_caveat(report: Report) -> Caveat:
    listed = unacquired_text(report.unacquired.sectors)
    meaning = (
        "By the matrix's list, the imager could not read them from the device and wrote a pattern "
        "in their place. What was sealed there is then not what the device held."
    )
    if withheld := (report.unacquired.intervals & report.withheld.intervals).total:
        meaning += f" The list is of the whole image: {withheld:,} of them {be(withheld)} withheld."
    if "unacquired" not in report.unvouched:
        return Caveat(listed, meaning)
    return Caveat(
        f"{listed}, but {UNVOUCHED_LIST}",
        f"{meaning} The list stands outside the seal, so anybody could have written it.",
    )


def _acquisition_caveats(report: Report) -> Iterator[Caveat]:
    differing = [each.name for each in report.acquisition_digests if each.matches_now is False]
    if not differing:
        return
    text = "The value computed now is not the one that the matrix's notes give for the acquisition."
    if report.verdict == "intact":
        text += " Every sector is proven unchanged, so that note was not true of the sealed image."
    names = " and the ".join(dict.fromkeys(differing))
    yield Caveat(f"The {names} of the whole image differs from the acquisition hash", text)
