"""A report as text in each format. A format is one module with a `render` function."""

from collections.abc import Iterator
from importlib import import_module

from gffs.audit.formats.wording.verdict import verdict_sentence
from gffs.errors import InputError
from gffs.files.listing import Listing
from gffs.proof.report import Report

__all__ = ["FORMATS", "render", "verdict_sentence"]

FORMATS = ("text", "json", "csv", "mapfile", "badblocks", "dfxml", "html")
_BATCH = 1 << 16


def render(name: str, report: Report, listing: Listing | None = None) -> Iterator[str]:
    """The report in batches, each of which can be encoded as strict UTF-8."""
    if name not in FORMATS:
        raise InputError(f"unknown report format {name!r}; use one of {', '.join(FORMATS)}")
    return _batches(import_module(f"{__name__}.{name}").render(report, listing))


def _batches(pieces: Iterator[str]) -> Iterator[str]:
    """Formats yield a row at a time, which is too little for one write."""
    held: list[str] = []
    size = 0
    for piece in pieces:
        held.append(piece)
        size += len(piece)
        if size >= _BATCH:
            yield "".join(held)
            held, size = [], 0
    if size:
        yield "".join(held)
