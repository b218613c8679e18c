"""What `repair` and `gather` say about the E01 that they wrote."""

from typing import TYPE_CHECKING

from gffs.sources.locations import base_name
from gffs.text import counted, size_text

if TYPE_CHECKING:
    from gffs.view.new_e01 import WrittenE01

_CASE_ORIGINS = {"container": "the original container", "matrix": "the notes of the matrix"}
_DIGEST_ORIGINS = {"container": "the original container", "matrix": "the matrix"}


def e01_rows(e01: "WrittenE01 | None", is_whole: bool = True) -> list[tuple[str, object]]:
    if e01 is None:
        return []
    count = len(e01.segments)
    files = f"E01 in {counted(count, 'segment')} of at most {size_text(e01.segment_size)}"
    if count > 1:
        files += f", {base_name(e01.segments[0])} to {base_name(e01.segments[-1])}"
    case = " and ".join(_CASE_ORIGINS[origin] for origin in e01.case_details_from)
    hashes, listed = "those of the bytes written", "unacquired"
    if not is_whole:
        hashes += ", with the zeros; they are NOT those of the original"
        listed = "unacquired or filled with zeros"
    elif e01.digests_match:
        agreeing = " and ".join(_DIGEST_ORIGINS[origin] for origin in e01.digests_match)
        hashes += f"; they agree with {agreeing}"
    errors = f"it lists {counted(e01.error_sectors, 'sector')}, {listed}"
    return [
        ("written as", files),
        ("case details", f"from {case}" if case else "none were found"),
        *((f"stored {name}", value) for name, value in e01.digests.items()),
        ("stored hashes", hashes),
        ("table of errors", errors if e01.error_sectors else ""),
    ]
