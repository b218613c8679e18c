"""Gets an image back from its shares, and proves it before it gets its name."""

import os
import tempfile
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from gffs import outputs
from gffs.codes.shiftxor import Bytes
from gffs.custody import signatures
from gffs.custody.trust import VOUCHER_SUFFIXES, Standing, Trust
from gffs.errors import InputError, TrustError, cause
from gffs.intervals import Intervals
from gffs.matrix.file import Matrix
from gffs.parallel import Progress
from gffs.proof.healers import Copy, Healers
from gffs.proof.image.evidence import Evidence
from gffs.proof.report import Report
from gffs.proof.runs import Runs
from gffs.shares.share import Contents, split_vouchers
from gffs.shares.shareset import ShareSet
from gffs.shares.stream import Reading, readings
from gffs.sources.local.raw import RawSource
from gffs.sources.locations import beside
from gffs.sources.source import Source
from gffs.sources.urls import is_url
from gffs.view.new_image import create_image
from gffs.view.view import View

if TYPE_CHECKING:
    from gffs.view.new_e01 import WrittenE01

_PIECE = 1 << 20


@dataclass(frozen=True)
class Gathered:
    report: Report
    damaged_shares: dict[str, int]
    e01: "WrittenE01 | None" = None


def _spooled(reading: Reading, where: range, target: str) -> Source:
    """In a nameless file beside the target, where there is room: a matrix can be gigabytes."""
    folder = tempfile.gettempdir() if is_url(target) else os.path.dirname(target) or "."
    try:
        with tempfile.TemporaryFile(dir=folder) as spool:
            for at in where[::_PIECE]:
                spool.write(reading.read(at, min(_PIECE, where.stop - at)))
            spool.flush()
            file = RawSource(f"/proc/self/fd/{spool.fileno()}")
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there: {cause(error)}; free some space or write elsewhere"
        ) from error
    file.name = "the matrix in the shares"
    return file


@dataclass(frozen=True)
class _Head:
    """What precedes the image in the stream."""

    reading: Reading
    vouchers: tuple[bytes, bytes]
    """The signature file and the time stamp."""
    matrix: Matrix
    standing: Standing

    @classmethod
    def read(cls, shares: ShareSet, reading: Reading, trust: Trust, target: str) -> Self:
        contents, header = reading.contents(), shares.header
        if contents.signature_bytes > 2 * signatures.MAX_FILE:
            raise reading.altered("absurd signatures")
        signed, stamp = split_vouchers(reading.read(Contents.FORMAT.size, contents.signature_bytes))
        with ExitStack() as stack:
            where = range(contents.matrix_at, contents.image_at)
            file = stack.enter_context(_spooled(reading, where, target))
            try:
                matrix = Matrix(file)
            except InputError:
                raise reading.altered("an unusable matrix") from None
            named = contents.seal, header.seal or contents.seal, header.image_bytes
            if named != (matrix.seal, matrix.seal, matrix.layout.size):
                raise reading.altered("a matrix that is not the one they name")
            if trust.keys and not signed:
                raise TrustError(f"{file.name}: it was dispersed unsigned; do not rely on it")
            standing = trust.judge(matrix, signed, stamp)
            matrix.check()
            stack.pop_all()
        return cls(reading, (signed, stamp), matrix, standing)

    @property
    def is_flawless(self) -> bool:
        return not self.matrix.damaged and all(signer.valid for signer in self.standing.signers)


def _best_head(shares: ShareSet, trust: Trust, target: str, stack: ExitStack) -> _Head:
    """The first without a flaw, else the first that is usable: it may have been dispersed so."""
    flawed, refusal = None, None
    for reading in readings(shares):
        try:
            head = _Head.read(shares, reading, trust, target)
        except (InputError, TrustError) as error:
            refusal = refusal or error
            continue
        stack.enter_context(head.matrix)
        if head.is_flawless:
            return head
        if flawed:
            head.matrix.close()
        flawed = flawed or head
    if flawed is None:
        assert refusal is not None
        raise refusal
    return flawed


def _proven_pieces(
    view: View, shares: ShareSet, head: _Head, progress: Progress
) -> Generator[Bytes, None, None]:
    """Raises at any quarantine, even one that passes: its sectors were streamed as zeros."""
    with closing(view.stream(progress)) as pieces:
        for piece in pieces:
            if piece.quarantined:
                altered = head.reading.altered("an image that fails its matrix")
                raise InputError(shares.loss) if shares.loss else altered
            yield piece.data


def _disputed_codewords(shares: ShareSet, head: _Head, report: Report) -> list[int]:
    """Those in which the first reading was wrong."""
    payload, image_at = shares.header.payload, shares.header.stream_bytes - report.size
    codewords = set(range(-(-image_at // payload)) if head.reading.number else ())
    for run in report.healed:
        start = run.first * report.sector_size
        stop = min(start + run.count * report.sector_size, report.size)
        codewords.update(range((image_at + start) // payload, -(-(image_at + stop) // payload)))
    return sorted(codewords | shares.disputed)


def _check_codeword(shares: ShareSet, head: _Head, view: View, codeword: int) -> None:
    header = shares.header
    proven, start = np.zeros(header.payload, np.uint8), codeword * header.payload
    image_at = header.stream_bytes - view.size
    split = min(max(image_at - start, 0), header.payload)
    head.reading.read_into(start, proven[:split].data)
    if len(image := proven[split : header.stream_bytes - start]):
        flaws = view.read_into(start + split - image_at, image.data)
        if flaws and flaws[0]:  # zeros would make every share look damaged
            return
    shares.check(codeword, proven)


def gather(
    locations: Sequence[str],
    target: str,
    matrix_target: str | None,
    trust: Trust,
    check_all: bool,
    force: bool,
    jobs: int,
    progress: Progress,
) -> Gathered:
    with ExitStack() as stack:
        shares = stack.enter_context(closing(ShareSet(locations)))
        inputs, other_targets = [*locations, *trust.files], []

        def create(name: str, size: int) -> outputs.Output:
            return stack.enter_context(outputs.create(name, inputs, force, size))

        if matrix_target is not None:
            vouchers = [beside(matrix_target, suffix) for suffix in VOUCHER_SUFFIXES]
            other_targets = [matrix_target, *vouchers]
            outputs.require_distinct([target, *other_targets])
        outputs.create(target, inputs, force, 0).close()  # fails before the matrix is spooled
        head = _best_head(shares, trust, target, stack)
        first, *others = (reading.image() for reading in readings(shares))
        evidence = Evidence(first, head.matrix, "", head.standing)
        image, extras = create_image(target, evidence, inputs, other_targets, force, stack), []
        if matrix_target is not None:
            file = head.matrix.file
            extras.append(create(matrix_target, file.size))
            for at in range(0, file.size, _PIECE):
                extras[-1].write(file.read(at, min(_PIECE, file.size - at)))
            for name, content in zip(vouchers, head.vouchers, strict=True):
                if content:
                    extras.append(create(name, len(content)))
                    extras[-1].write(content)
        view = stack.enter_context(View(evidence, jobs, Healers([Copy(each) for each in others])))
        with closing(_proven_pieces(view, shares, head, progress)) as pieces:
            image.write(pieces, jobs)
        e01 = image.finish(Intervals())
        report = view.report()
        disputed = _disputed_codewords(shares, head, report)
        for codeword in range(shares.header.codewords) if check_all else disputed:
            _check_codeword(shares, head, view, codeword)
        outputs.commit_all([*extras, image.files])
        return Gathered(
            replace(report, healed=Runs.of(), explained=(), read_from=None, read_until=None),
            shares.damaged,
            e01,
        )
