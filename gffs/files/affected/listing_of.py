"""Partitions and file systems: which files the damage touches, and the files themselves.

The structures are untrusted, so they are parsed in child processes (`affected.parser` and
`tree.server`), and no module that this one imports loads a parser.
"""

from importlib.util import find_spec

from gffs.errors import missing_extra
from gffs.proof.report import Report
from gffs.volumes.affected.listing_builder import ListingBuilder
from gffs.volumes.affected.protocol import Request
from gffs.volumes.affected.supervisor import supervise
from gffs.volumes.listing import Listing

__all__ = ["list_files", "require_parser"]


def require_parser(what: str = "--files") -> None:
    if find_spec("pytsk3") is None:
        raise missing_extra(what, "files")


def list_files(report: Report, image: str, matrix: str | None, inside: bool = False) -> Listing:
    """Lists what lies in the report's quarantined and healed sectors.

    Without a matrix, `image` is the image inside a live mount. Whatever goes wrong in the parser
    ends up in `Listing.incomplete`.
    """
    builder = ListingBuilder(report)
    if report.quarantined or report.healed or report.unacquired:
        require_parser()
        supervise(Request.of(report, image, matrix, inside), builder)
    return builder.listing()
