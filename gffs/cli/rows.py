"""The rows with which results are shown to people."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from gffs.audit.formats.wording.facts import (
    RECORDED,
    UNVOUCHED,
    acquisition_text,
    scheme,
    signature_status,
    stamp_text,
    unacquired_text,
)
from gffs.cli.console import Rows
from gffs.custody.signatures import Signer
from gffs.custody.time_stamps import TimeStamp
from gffs.errors import warn
from gffs.matrix.summary import Sealed
from gffs.proof.claims import unvouched
from gffs.proof.image.evidence import Evidence
from gffs.text import counted, printable, size_text

if TYPE_CHECKING:
    from gffs.files.model import Volume

_MOST_FLAWS = 8
UNAUTHENTICATED = "the matrix itself was not authenticated: give --expect-seal or --trust"


def share_of(size: int, whole: int) -> str:
    return size_text(size) + (f", {size / whole:.2%} of the image" if size < whole else "")


def recorded_rows(digests: Mapping[str, str]) -> Rows:
    """Hashes that come from the matrix, and not from this run."""
    return [(name, f"{value} ({RECORDED})") for name, value in digests.items()]


def sealed_rows(sealed: Sealed, is_new: bool = True) -> Rows:
    sectors = f"{counted(sealed.sectors, 'sector')} of {sealed.sector_size}"
    notes = dict(sealed.notes)
    if "acquisition" in notes and not is_new:
        notes["acquisition"] = acquisition_text(notes["acquisition"], {})
    return [
        ("seal", sealed.seal),
        *(sealed.digests.items() if is_new else recorded_rows(sealed.digests)),
        ("size", f"{counted(sealed.size, 'byte')}, {sectors}"),
        ("matrix", f"{sealed.matrix} ({share_of(sealed.matrix_size, sealed.size)})"),
        ("unacquired", unacquired_text(sealed.unacquired_sectors)),
        ("scheme", scheme(sealed.parameters)),
        *((name.replace("_", " "), text) for name, text in notes.items()),
    ]


def unvouched_row(authenticated_by: Iterable[str]) -> tuple[str, str]:
    return "notes", UNVOUCHED if unvouched(authenticated_by) else ""


def signer_rows(signers: Iterable[Signer]) -> Rows:
    """The standing comes first: the name is the signer's own claim, and may imitate one."""
    for signer in signers:
        claim = f"{signer.name}, {signer.time}, key {signer.fingerprint}"
        yield "signed", f"{signature_status(signer)}: {claim}"


def volume_document(volumes: "Iterable[Volume]") -> list[dict[str, object]]:
    return [
        {
            "name": each.name,
            "type": each.kind or None,
            "size": each.size,
            "problem": each.problem_text and printable(each.problem_text),
            "label": each.label and printable(each.label),
            "remarks": [printable(remark) for remark in each.remarks],
        }
        for each in volumes
    ]


def volume_rows(volumes: "Iterable[Volume]") -> Rows:
    for each in volumes:
        label = each.label and f'"{each.label}"'
        about = [each.kind, label, each.size and size_text(each.size), each.problem_text]
        about += each.remarks
        yield f"volume {each.name}", ", ".join(map(str, filter(None, about)))


def stamp_row(stamp: TimeStamp | None) -> tuple[str, str]:
    return "time stamp", stamp_text(stamp)


def trust_row(authenticated_by: Sequence[str]) -> tuple[str, str]:
    if not authenticated_by:
        return "trust", UNAUTHENTICATED
    text = f"the matrix was authenticated by its {' and '.join(authenticated_by)}"
    if unvouched(authenticated_by):
        text += ", which does not vouch for its notes or its list of unacquired sectors"
    return "trust", text


def warn_of_rot(evidence: Evidence) -> bool:
    """Whether the matrix or the container is damaged, though every sector was proven."""
    matrix, flaws = evidence.matrix, list(evidence.source.flaws or ())
    if matrix.damaged:
        remedy = "`gffs repair --matrix` writes a sound one"
        warn(f"{matrix.file.name} is damaged, though it still proves the image; {remedy}")
    for segment, problem in flaws[:_MOST_FLAWS]:
        warn(f"{segment}: {problem}, though every sector is proven")
    return matrix.damaged or bool(flaws)
