"""Writes n shares of an image, its matrix and its signatures, in one pass."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import cycle

import numpy as np

from gffs import outputs
from gffs.buffers import aligned
from gffs.codes.shiftxor import Bytes
from gffs.custody.trust import read_signatures, read_stamp
from gffs.errors import InputError
from gffs.parallel import Progress, in_order
from gffs.proof.image.evidence import Evidence
from gffs.shares import secret
from gffs.shares.share import SYMBOL, Contents, ShareHeader, join_vouchers
from gffs.sources.locations import base_name
from gffs.view.view import View

_BUFFER_BYTES = 96 << 20


def _stream(
    view: View, contents: Contents, signatures: bytes, progress: Progress
) -> Generator[Bytes, None, None]:
    view.require_intact("it is not dispersed")
    yield np.frombuffer(contents.pack() + signatures, np.uint8)
    for at in range(0, contents.matrix_bytes, 1 << 20):
        length = min(1 << 20, contents.matrix_bytes - at)
        yield np.frombuffer(view.evidence.matrix.file.read(at, length), np.uint8)
    with closing(view.intact("it is not dispersed", view.stream(progress))) as pieces:
        for piece in pieces:
            yield piece.data


def _codewords(pieces: Iterable[Bytes], buffers: Iterator[Bytes], payload: int) -> Iterator[Bytes]:
    """Cuts a stream into buffers of `payload` bytes; the last is padded with zeros."""
    buffer, used = next(buffers), 0
    for piece in pieces:
        while len(piece):
            part, piece = piece[: payload - used], piece[payload - used :]
            buffer[used : used + len(part)] = part
            used += len(part)
            if used == payload:
                yield buffer
                buffer, used = next(buffers), 0
    if used:
        buffer[used:] = 0
        yield buffer


def disperse(
    evidence: Evidence,
    targets: Sequence[str],
    need: int,
    is_secret: bool,
    force: bool,
    jobs: int,
    progress: Progress,
) -> list[ShareHeader]:
    matrix, location = evidence.matrix, evidence.matrix_location
    signatures = join_vouchers(read_signatures(location), read_stamp(location))
    if matrix.file.size < matrix.layout.matrix_size:
        raise InputError(
            f"{matrix.file.name}: it is truncated; write a sound one with `gffs repair --matrix`"
        )
    contents = Contents(matrix.seal, len(signatures), matrix.layout.matrix_size)
    name = base_name(evidence.source.name)
    run = ShareHeader.plan(contents, matrix.layout.size, name, need, len(targets), is_secret)
    headers = [run.numbered(number) for number in range(run.count)]
    outputs.require_distinct(targets)
    shape = run.shape
    codeword_bytes = need * run.length * SYMBOL
    window = max(2, min(jobs + 2, _BUFFER_BYTES // (codeword_bytes + shape.symbols * SYMBOL)))
    buffers = [aligned(codeword_bytes) for _ in range(window)]
    packet_buffers = [np.empty((shape.symbols, SYMBOL), np.uint8) for _ in range(window)]

    def encode(task: tuple[int, Bytes]) -> list[tuple[bytes, Bytes]]:
        codeword, data = task
        if is_secret:
            secret.wrap(data.data, run.context(codeword))
        packets = packet_buffers[codeword % window]
        packets[:] = 0
        shape.encode(packets, 0, data.reshape(-1, SYMBOL))
        return [header.record(codeword, packets) for header in headers]

    with ExitStack() as stack:
        outs = [
            stack.enter_context(outputs.create(target, evidence.files, force, header.file_size))
            for target, header in zip(targets, headers, strict=True)
        ]
        outputs.require_room_for_all(outs)
        view = stack.enter_context(View(evidence, jobs))
        pieces = stack.enter_context(closing(_stream(view, contents, signatures, progress)))
        codewords = enumerate(_codewords(pieces, cycle(buffers), run.payload))
        for out, header in zip(outs, headers, strict=True):
            out.write(header.pack())
        for records in stack.enter_context(closing(in_order(encode, codewords, jobs, window))):
            for out, (checks, symbols) in zip(outs, records, strict=True):
                out.write(checks)
                out.write(symbols.data)
        for out, header in zip(outs, headers, strict=True):
            out.write(header.pack())
        matrix.check()
        outputs.commit_all(outs)
    return headers
