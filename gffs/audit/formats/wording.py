"""What the text and the HTML report both say, in plain words. All that it returns is printable."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from gffs.audit.formats.extents import only_unacquired
from gffs.custody.signatures import Signer
from gffs.custody.time_stamps import TimeStamp
from gffs.files.listing import AffectedFile, Area, ByteRange, Listing, Volume
from gffs.matrix.parameters import WEAK_HASHES
from gffs.proof.claims import acquisition_digests
from gffs.proof.explanations import BIT, BYTE, DISPLACED, ONES, ZEROS, Explanation
from gffs.proof.report import Report
from gffs.text import counted, printable, size_text

MEANINGS = {
    "corrupt": "proven to have changed since sealing",
    "suspect": "may be unchanged, but no hash can prove it",
    "unreadable": "the source gave an I/O error",
    "missing": "past the end of a shortened image, or in a lost segment",
    "unverifiable": "image and matrix are both damaged there",
    "unacquired": "listed as unreadable at acquisition, and as holding filler",
}
_NOTES = {
    "case": "Case",
    "examiner": "Examiner",
    "note": "Note",
    "image": "Sealed image",
    "source": "Sealed source",
    "created": "Sealed at",
    "tool": "Sealed with",
    "acquisition": "Acquisition",
    "extended_from": "Extended from",
}
_KINDS = {
    "content": "file content",
    "metadata": "file system metadata",
    "slack": "file slack",
    "unallocated": "unallocated space",
    "unpartitioned": "unpartitioned space",
    "unknown": "not identified",
}
RECORDED = "recorded at sealing; not computed now"
UNVOUCHED = (
    "The case details, the names, the time of sealing, any acquisition hash and the list of "
    "unacquired sectors stand outside the seal, and no trusted signature vouches for them."
)
UNVOUCHED_LIST = "no trusted signature vouches for that list"
_TODAY = {None: "not computed now", True: "the same now", False: "DIFFERS now"}
_MOST_NAMED = 3
_MOST_GAPS = 20


@dataclass(frozen=True)
class Caveat:
    """Something that limits what the verdict proves."""

    title: str
    text: str


def verdict_sentence(report: Report) -> str:
    """The verdict in plain words."""
    container = " Its container is damaged." if report.container_damage else ""
    matrix = " The matrix file is damaged." if report.matrix_damaged else ""
    return _about_image(report) + container + matrix


def _about_image(report: Report) -> str:
    total = counted(report.sectors, "sector")
    if report.verdict == "partial":
        if report.likely_other_image:
            return "The matrix most likely belongs to another image: samples of it do not match."
        return (
            f"No damage has been found so far, but only {report.checked:,} of {total} "
            f"{_be(report.checked)} checked."
        )
    if report.verdict == "intact":
        if report.source_changed:
            return "The image was intact when it was read, but it has been written to since."
        which = f"all {total} are" if report.sectors > 1 else "it is"
        return f"The image is intact: {which} proven unchanged since sealing."
    bad, healed = report.quarantined.sectors, report.healed.sectors
    findings = []
    if bad:
        findings.append(f"{bad:,} of {total} {_be(bad)} quarantined")
    if healed:
        which = f"{healed:,} more" if bad else f"{healed:,} of {total}"
        findings.append(f"{which} had to be healed")
    if report.extra_bytes:
        findings.append(f"it is {counted(report.extra_bytes, 'byte')} longer than what was sealed")
    if not findings:
        return "The image is damaged: it does not have the digest that was recorded at sealing."
    found = " and ".join(findings) if len(findings) < 3 else "{}, {} and {}".format(*findings)
    if report.likely_other_image:
        return f"The matrix most likely belongs to another image: {found}."
    looks = ", and looks displaced" if report.looks_displaced else ""
    return f"The image is damaged{looks}: {found}.{_remainder(report, bad + healed)}"


def _remainder(report: Report, affected: int) -> str:
    rest = report.sectors - affected
    if report.checked < report.sectors:
        unchecked = report.sectors - report.checked
        return f" {counted(unchecked, 'sector')} {_be(unchecked)} not checked yet."
    if not rest:
        return ""
    which = f"The other {rest:,}" if affected else f"The {counted(rest, 'sealed sector')}"
    if report.source_changed:
        return (
            f" {which} {_was(rest)} unchanged when read, but the image has been written to since."
        )
    return f" {which} {_be(rest)} proven unchanged."


def _be(count: int) -> str:
    return "is" if count == 1 else "are"


def _was(count: int) -> str:
    return "was" if count == 1 else "were"


def caveats(report: Report, listing: Listing | None) -> Iterator[Caveat]:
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
        yield Caveat("The container is damaged", " ".join(flaws))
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
    if not report.authenticated_by:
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
    if report.checked < report.sectors:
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


def _unacquired_caveat(report: Report) -> Caveat:
    listed = unacquired_text(report.unacquired.sectors)
    meaning = (
        "By the matrix's list, the imager could not read them from the device and wrote a pattern "
        "in their place. What was sealed there is then not what the device held."
    )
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


def acquisition_text(note: str, computed: Mapping[str, str]) -> str:
    """The note speaks in the present of the day of sealing. This says what holds today."""
    digests = acquisition_digests(note, computed)
    if note and not digests:
        return f"as noted at sealing: {note}"
    return "; ".join(
        f"{each.name} {each.value} matched {each.origin} at sealing ({_TODAY[each.matches_now]})"
        for each in digests
    )


def case_facts(report: Report) -> list[tuple[str, str]]:
    """The image's name and source at sealing are left out where they are the same today."""
    today = {"image": report.image, "source": report.source}
    notes = {name: text for name, text in report.notes.items() if text != today.get(name)}
    computed = report.computed_digests or {}
    notes["acquisition"] = acquisition_text(notes.get("acquisition", ""), computed)
    return _given([(label, notes.get(name, "")) for name, label in _NOTES.items()])


def image_facts(report: Report) -> list[tuple[str, str]]:
    rounded = f" ({size_text(report.size)})" if report.size >= 1024 else ""
    return _given(
        [
            ("Image", report.image),
            ("Source", report.source),
            ("Size", counted(report.size, "byte") + rounded),
            ("Sectors", f"{report.sectors:,}, each of {report.sector_size:,} bytes"),
            ("Matrix", report.matrix),
            ("Scheme", scheme(report.parameters)),
            ("Sectors read", _period(report) if report.checked or report.quarantined else ""),
            ("Reported at" if report.read_from else "Checked at", report.time),
            ("Checked with", report.tool),
        ]
    )


def _period(report: Report) -> str:
    start, end = report.read_from or "", report.read_until or ""
    return start if start == end else f"between {start} and {end}"


def _computed(report: Report) -> Iterator[tuple[str, str, str]]:
    """Each hash that was computed now: its name, its value, and how it compares."""
    for name, value in (report.computed_digests or {}).items():
        acquired = [each.matches_now for each in report.acquisition_digests if each.name == name]
        results = []
        if (sealed := report.digests.get(name)) is not None:
            results.append("matches" if sealed == value else "DIFFERS from the sealed one")
        if acquired:
            results.append(f"{'matches' if all(acquired) else 'DIFFERS from'} the acquisition hash")
        yield name, value, "; ".join(results) or "none was sealed to compare it with"


def trust_facts(report: Report) -> list[tuple[str, str]]:
    stamp = stamp_text(report.time_stamp)
    return _given([("Authenticated", authentication(report)), ("Time stamp", stamp)])


def seal_facts(report: Report) -> list[tuple[str, str]]:
    digests = [(f"Sealed {printable(name)}", digest) for name, digest in report.digests.items()]
    digests += [(f"Computed {name}", f"{hex_} ({how})") for name, hex_, how in _computed(report)]
    return _given([("Seal", report.seal), *digests])


def digests_aside(report: Report) -> str:
    """Says which hashes were only copied from the matrix; empty if none."""
    names = [name for name in report.digests if name not in (report.computed_digests or {})]
    which = printable(" and ".join(names))
    return f"The sealed {which} {_was(len(names))} {RECORDED}." if names else ""


def notes_aside(report: Report) -> str:
    return UNVOUCHED if report.unvouched else ""


def _given(facts: list[tuple[str, str]]) -> list[tuple[str, str]]:
    return [(label, printable(value)) for label, value in facts if value]


def scheme(given: Mapping[str, object]) -> str:
    shape = [
        f"{n} {given[n]}" for n in ("order", "dim", "hashes", "weight", "errors") if n in given
    ]
    words = [f"{given['code']} ({', '.join(shape)})"] if "code" in given else []
    words += [str(given[name]) for name in ("mode", "hash") if name in given]
    return ", ".join([*words, "digest parity"] if given.get("digest_parity") else words)


def authentication(report: Report) -> str:
    means = {"seal": "the expected seal", "signature": "a trusted signature"}
    used = " and ".join(printable(means.get(each, each)) for each in report.authenticated_by)
    return f"yes, by {used}" if used else "no"


def unacquired_text(sectors: int) -> str:
    """It repeats the matrix's list, which the seal does not cover."""
    if not sectors:
        return ""
    return f"{counted(sectors, 'sector')} {_be(sectors)} listed as never acquired, holding filler"


def stamp_text(stamp: TimeStamp | None) -> str:
    """The standing comes first: the authority's name is its own claim, and may imitate one."""
    if stamp is None or not stamp.valid:
        return "INVALID" if stamp else ""
    how = "checked" if stamp.checked else "not checked (give --tsa-ca)"
    return printable(f"{how}: {stamp.time}, by {stamp.authority}")


def signature_status(signer: Signer) -> str:
    if not signer.valid:
        return "INVALID"
    return "valid and trusted" if signer.trusted else "valid, but the key is not trusted"


def explanation_lines(report: Report, most: int = _MOST_GAPS) -> list[str]:
    """What happened, in words. Blank sectors come last, since there can be very many."""
    ranked = sorted(report.explained, key=lambda each: each.how in (ZEROS, ONES))
    lines = [_in_words(each, report) for each in ranked[:most]]
    more = len(ranked) - most
    return [*lines, f"... and {more:,} more; --format json lists them all"] if more > 0 else lines


def _in_words(run: Explanation, report: Report) -> str:
    details, last = run.details, run.first + run.count - 1
    if run.how == BIT:
        return f"one bit differs, at byte {details['byte']:,} (bit {details['bit']})"
    if run.how == BYTE:
        values = f"0x{details['found']:02X} for 0x{details['sealed']:02X}"
        return f"one byte differs, at byte {details['byte']:,} ({values})"
    end = "on" if last + 1 == report.sectors else f"to {last:,}"
    which = f"sectors {run.first:,} {end}" if run.count > 1 else f"sector {run.first:,}"
    if run.how == DISPLACED:
        unit = "sector" if "sectors" in details else "byte"
        count = abs(details.get("sectors", details["shift"]))
        distance = f"one {unit}" if count == 1 else counted(count, unit)
        side = "late" if details["shift"] > 0 else "early"
        return f"{which} {'stands' if run.count == 1 else 'stand'} {distance} {side}"
    if run.how in (ZEROS, ONES):
        return f"{which} {_was(run.count)} {run.how}"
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
    filler = "as sealed" if report.checked == report.sectors else "without a finding"
    for status, runs in (*found, (filler, only_unacquired(report))):
        for reason, total in runs.by_reason().items():
            yield status, reason, total


def file_name(file: AffectedFile) -> str:
    return printable(f"{file.path}:{file.stream}" if file.stream else file.path)


def volume_name(volume: Volume) -> str:
    partition = "" if volume.partition is None else f"partition {volume.partition}"
    return printable(", ".join(filter(None, (partition, volume.name, volume.filesystem))))


def harm(file: AffectedFile) -> str:
    """Which parts of a file are touched."""
    parts = [
        f"{counted(total, 'byte')} {what} ({_ranges(ranges)})"
        for what, total, ranges in (
            ("damaged", file.damaged_bytes, file.damaged),
            ("healed", file.healed_bytes, file.healed),
            ("of filler", file.unacquired_bytes, file.unacquired),
        )
        if ranges
    ]
    touched = {"metadata": file.metadata, "slack": file.slack}
    if others := " and ".join(name for name in touched if touched[name]):
        parts.append(others if parts else f"{others} only")
    return "; ".join(parts)


def _ranges(ranges: Sequence[ByteRange]) -> str:
    spans = [f"{each.offset}-{each.offset + each.length - 1}" for each in ranges[:_MOST_NAMED]]
    return _some(spans, len(ranges), ", ")


def contents(areas: Sequence[Area], listing: Listing) -> str:
    """What lies in the areas of one run."""
    things: dict[str, None] = {}
    for area in areas:
        for file in (listing.files[number] for number in area.files):
            prefix = "" if area.kind == "content" else f"{area.kind} of "
            things[prefix + file_name(file) + (" (deleted)" if file.deleted else "")] = None
        if not area.files:
            volume = volume_name(area.volume) if area.volume else ""
            things[_KINDS.get(area.kind, area.kind) + (f" ({volume})" if volume else "")] = None
    return _some(list(things)[:_MOST_NAMED], len(things), "; ")


def _some(named: list[str], total: int, separator: str) -> str:
    more = total - len(named)
    return separator.join(named) + (f" and {more:,} more" if more else "")


def no_files(report: Report, listing: Listing) -> str:
    if listing.incomplete:
        return "No affected file was found, but the list is incomplete."
    if report.checked < report.sectors:
        return "No affected file has been found so far, but the check is partial."
    return "No file is affected."
