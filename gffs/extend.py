"""Adds columns to a matrix, so that it names more errors per group."""

from dataclasses import replace

from gffs import outputs
from gffs.codes.gfiic import Gfiic
from gffs.errors import InputError
from gffs.matrix.derived import settings_of
from gffs.matrix.layout import Layout
from gffs.matrix.notes import now
from gffs.matrix.sealing import Claim, MatrixSpec, write_matrix
from gffs.matrix.summary import Sealed, summary
from gffs.parallel import Progress
from gffs.proof.image.evidence import Evidence
from gffs.sources.source import Source
from gffs.version import TOOL
from gffs.view.view import View

_REFUSAL = "the matrix is not extended"


class _Proven(Source):
    """New cells must vouch for nothing that the old ones did not."""

    def __init__(self, view: View) -> None:
        self._view = view
        self.name = view.evidence.source.name
        self.size = view.size

    def read_into(self, offset: int, out: memoryview) -> None:
        if flaws := self._view.read_into(offset, out):
            self._view.require_intact(_REFUSAL, flaws[0])


def extend(
    evidence: Evidence, errors: int, target: str, force: bool, jobs: int, progress: Progress
) -> Sealed:
    old = evidence.matrix
    code = old.parameters.code
    if not isinstance(code, Gfiic):
        raise InputError(f"{old.file.name}: only a GFIIC matrix can be extended; seal anew")
    if errors <= code.errors:
        raise InputError(
            f"{old.file.name}: it names {code.errors} errors already; give --errors a higher number"
        )
    parameters = replace(old.parameters, code=replace(code, errors=errors))
    notes = replace(old.notes, created=now(), tool=TOOL, extended_from=old.seal)
    digests = old.header.digests
    claims = [Claim(old.file.name, digests)]
    derived = settings_of(old.layout.sections)
    spec = MatrixSpec(parameters, notes, list(digests), claims, old.sections.attached(), derived)
    with outputs.create(target, evidence.files, force) as out, View(evidence, jobs) as view:
        out.reserve(Layout(parameters, view.size).matrix_size)
        view.require_intact(_REFUSAL)
        header = write_matrix(_Proven(view), out, spec, jobs, progress)
        old.check()
        out.commit()
    return summary(header, notes, out.name, old.unacquired)
