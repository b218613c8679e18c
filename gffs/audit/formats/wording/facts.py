"""The facts of the image, the case and the seal, as labels and values."""

from collections.abc import Iterator, Mapping

from gffs.audit.formats.wording.grammar import be, was
from gffs.custody.signatures import Signer
from gffs.custody.time_stamps import TimeStamp
from gffs.proof.claims import acquisition_digests
from gffs.proof.report import Report
from gffs.text import counted, printable, size_text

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
RECORDED = "recorded at sealing; not computed now"
UNVOUCHED = (
    "The case details, the names, the time of sealing, any acquisition hash and the list of "
    "unacquired sectors stand outside the seal, and no trusted signature vouches for them."
)
_TODAY = {None: "not computed now", True: "the same now", False: "DIFFERS now"}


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
    today = {} if report.is_disclosure else {"image": report.image, "source": report.source}
    notes = {name: text for name, text in report.notes.items() if text != today.get(name)}
    computed = report.computed_digests or {}
    notes["acquisition"] = acquisition_text(notes.get("acquisition", ""), computed)
    return _given([(label, notes.get(name, "")) for name, label in _NOTES.items()])


def image_facts(report: Report) -> list[tuple[str, str]]:
    rounded = f" ({size_text(report.size)})" if report.size >= 1024 else ""
    size = counted(report.size, "byte") + rounded
    sectors = f"{report.sectors:,}, each of {report.sector_size:,} bytes"
    if report.is_disclosure:
        facts = [("Disclosure", report.image), ("Sealed size", size), ("Sealed sectors", sectors)]
        facts.append(("Disclosed", counted(report.disclosed, "sector")))
        facts.append(("Withheld", counted(report.withheld.sectors, "sector")))
    else:
        facts = [("Image", report.image), ("Source", report.source), ("Size", size)]
        facts += [("Sectors", sectors), ("Matrix", report.matrix)]
    return _given(
        [
            *facts,
            ("Sealed scheme" if report.is_disclosure else "Scheme", scheme(report.parameters)),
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
    if names and report.withheld:
        return (
            f"The {which} of the whole image {be(len(names))} under the seal, but cannot be "
            "computed again from a part."
        )
    return f"The sealed {which} {was(len(names))} {RECORDED}." if names else ""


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
    return f"{counted(sectors, 'sector')} {be(sectors)} listed as never acquired, holding filler"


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
