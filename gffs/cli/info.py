from dataclasses import asdict, replace

import click

from gffs.audit.formats.wording.facts import digests_aside
from gffs.audit.formats.wording.verdict import verdict_sentence
from gffs.cli import console, options
from gffs.cli.reporting import shows_damage
from gffs.cli.rows import sealed_rows, share_of, signer_rows, stamp_row, trust_row, unvouched_row
from gffs.custody.trust import Trust
from gffs.disclosure.view import DisclosedView
from gffs.errors import InputError, TrustError
from gffs.heal.bands import ParityFile
from gffs.matrix import frame
from gffs.matrix.file import Matrix
from gffs.matrix.summary import summary
from gffs.parallel import no_progress, thread_count
from gffs.shares.share import ShareHeader
from gffs.sources.locations import open_file
from gffs.sources.source import Source
from gffs.text import counted, size_text

_NAMED = "as this file names it; not computed"


def _matrix(file: Source, location: str, trust: Trust, format_: str) -> bool:
    matrix = Matrix(file)
    standing = trust.admit(matrix, location)
    matrix.check()
    sealed = summary(matrix.header, matrix.notes, file.name, matrix.unacquired)
    document = {"kind": "matrix", **sealed.to_dict(), "matrix_damaged": matrix.damaged}
    rows = [
        *sealed_rows(sealed, is_new=False),
        unvouched_row(standing.authenticated_by),
        *signer_rows(standing.signers),
        stamp_row(standing.time_stamp),
        *(("LOST", loss) for loss in matrix.losses()),
        trust_row(standing.authenticated_by),
    ]
    headline = f"{file.name} is a {'DAMAGED ' * matrix.damaged}gffs matrix."
    console.show(format_, document | asdict(standing), headline, rows)
    return matrix.damaged


def _disclosure(location: str, trust: Trust, format_: str) -> bool:
    with DisclosedView(location, trust, thread_count(None)) as view:
        report, head, standing = (
            view.verify(no_progress),
            view.evidence.matrix,
            view.evidence.standing,
        )
    is_damaged, name = shows_damage(report), report.image
    sealed = summary(head.header, head.notes, name, head.unacquired)
    sealed = replace(sealed, matrix_size=head.file.size)
    document = {"kind": "disclosure", **sealed.to_dict(), "damaged": is_damaged}
    document["verdict"] = report.verdict
    document["withheld_sectors"] = report.withheld.sectors
    rows = [
        ("verdict", verdict_sentence(report)),
        *(row for row in sealed_rows(sealed, is_new=False) if row[0] != "matrix"),
        ("hashes", digests_aside(report) if report.withheld else ""),
        *(("LOST", loss) for loss in report.matrix_losses),
        unvouched_row(standing.authenticated_by),
        *signer_rows(standing.signers),
        stamp_row(standing.time_stamp),
        trust_row(standing.authenticated_by),
    ]
    headline = f"{name} is a gffs disclosure of {size_text(head.file.size)}"
    fault = "INCOMPLETE" if report.is_only_incomplete else "DAMAGED"
    headline += f", and is {fault}; see `gffs verify`." if is_damaged else "."
    console.show(format_, document | asdict(standing), headline, rows, report.disclosure)
    return is_damaged


def _require_seal(file: Source, seal: str, trust: Trust) -> None:
    if trust.keys or trust.authorities:
        raise InputError(
            f"{file.name}: only a matrix is signed or stamped; leave out --trust and --tsa-ca"
        )
    if trust.seal not in (None, seal):
        raise TrustError(f"{file.name}: it does not name the expected seal; do not rely on it")


def _parity(file: Source, trust: Trust, format_: str) -> bool:
    parity = ParityFile(file)
    header = parity.header
    _require_seal(file, header.seal, trust)
    document = {"kind": "parity", **header.to_dict(), "truncated": parity.damaged}
    rows = [
        ("image", f"{header.image} ({counted(header.size, 'byte')})"),
        ("seal", f"{header.seal} ({_NAMED})"),
        ("parity", share_of(header.file_size, header.size)),
    ]
    headline = f"{file.name} is a {'TRUNCATED ' * parity.damaged}gffs parity file."
    console.show(format_, document, headline, rows)
    return parity.damaged


def _share(file: Source, trust: Trust, format_: str) -> bool:
    header = ShareHeader.read(file)
    _require_seal(file, header.seal, trust)
    cut = file.size < header.file_size
    document = {"kind": "share", "number": header.number + 1, **header.to_dict(), "truncated": cut}
    rows = [
        ("image", f"{header.image or '(secret)'} ({counted(header.image_bytes, 'byte')})"),
        ("seal", f"{header.seal} ({_NAMED})" if header.seal else "(secret)"),
        ("run", header.run.hex()),
        ("needed", f"any {header.need} of the {header.count} shares of this run"),
        ("share", size_text(header.file_size)),
    ]
    kind = f"{'TRUNCATED ' * cut}{'secret ' * header.secret}gffs share"
    headline = f"{file.name} is a {kind}, number {header.number + 1} of {header.count}."
    console.show(format_, document, headline, rows)
    return cut


@click.command()
@click.argument("location", metavar="FILE")
@options.trust
@options.result_format
def command(location: str, trust: Trust, format_: str) -> bool:
    """Say what a matrix, a parity file, a share or a disclosure is.

    A matrix is also checked for rot, without its image, and so is a disclosure; damage exits 1.
    """
    with open_file(location) as file:
        kind = frame.kind_of(file)
        if kind is frame.PARITY:
            return _parity(file, trust, format_)
        if kind is frame.SHARE:
            return _share(file, trust, format_)
        if kind is frame.DISCLOSURE:
            return _disclosure(location, trust, format_)
        return _matrix(file, location, trust, format_)
