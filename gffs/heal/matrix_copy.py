"""Writes a damaged matrix as it was made, from what is left of it and of its image."""

import io
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from gffs.codes.shiftxor import Bytes
from gffs.custody.trust import vouchers_of
from gffs.errors import DamageError, warn
from gffs.matrix.derived import DerivedSections, settings_of
from gffs.matrix.file import Matrix
from gffs.matrix.hashing import sha256
from gffs.matrix.layout import GAP
from gffs.matrix.notes import Notes
from gffs.matrix.records import PackedRecord
from gffs.matrix.sections.directory import Section
from gffs.outputs import Output
from gffs.proof.knowledge import Knowledge
from gffs.proof.prover import Prover
from gffs.proof.stripes import StripeProver
from gffs.sources.locations import beside


def voucher_copies(location: str, target: str) -> dict[str, bytes]:
    """The signatures and the time stamp of a matrix, under the names that go with `target`."""
    return {beside(target, suffix): content for suffix, content in vouchers_of(location).items()}


def _refusal(matrix: Matrix, why: str) -> DamageError:
    return DamageError(
        f"{matrix.file.name}: it cannot be made whole, so nothing was written: {why}; "
        "name a replica, parity or shares, or leave out --matrix"
    )


def _stored_record(matrix: Matrix, stripe: int) -> PackedRecord | None:
    cells = [matrix.cells(b) for b in matrix.layout.bundles_of(matrix.layout.stripe(stripe))]
    index, (parity, authentic) = matrix.index(stripe), matrix.digest_parity(stripe)
    if index is None or not authentic.all() or any(each is None for each in cells):
        return None
    return PackedRecord(index, b"".join(e.data for e in cells if e is not None), parity.tobytes())


def _cells(prover: Prover, known: Knowledge) -> Bytes | None:
    if (stored := prover.sealed_cells(known)) is not None or known.unknown.any():
        return stored
    if not prover.hasher.direct:
        return prover.hasher.cells(known.digests)
    prover.fetch(known, data := prover.buffer(known.sectors))
    return prover.hasher.cells(data)


def _computed_record(prover: Prover, stripe: int, known: Knowledge) -> PackedRecord | None:
    matrix, layout = prover.matrix, prover.layout
    parts = (known.part(layout.bundle(bundle)) for bundle in layout.bundles_of(known.sectors))
    cells = [each for part in parts if (each := _cells(prover, part)) is not None]
    computed = PackedRecord.of(matrix.parameters, cells, known.digests)
    stored, authentic = matrix.digest_parity(stripe)
    parity = np.frombuffer(computed.parity, np.uint8).reshape(stored.shape).copy()
    parity[authentic] = stored[authentic]  # these hold even where a digest is unknown
    record = PackedRecord.packed(cells, parity)
    return record if record.index == matrix.index(stripe) else None


def _complete_digests(stripes: StripeProver, known: Knowledge) -> None:
    """A scan leaves the digest of a sector unknown once that is proven to have changed."""
    while stripes.digests.solve(known):
        pass


def write_sound_matrix(stripes: StripeProver, out: Output) -> None:
    """Raises DamageError unless every part but the notes can be had."""
    prover, matrix, layout = stripes.prover, stripes.prover.matrix, stripes.prover.layout
    header, notes = matrix.header, matrix.packed_notes
    if notes is None:
        warn(f"the notes of {matrix.file.name} are lost, so its signatures fit no copy; sign anew")
        notes = Notes().pack()
        resized = replace(layout, notes_bytes=len(notes))
        header = replace(header, layout=resized, notes_digest=sha256(notes))
    contents = matrix.sections.attached()
    attached = [s for s in layout.sections if s.is_attached]
    front = b"".join(b"".join(s.stored(io.BytesIO(contents[s.name]).read)) for s in attached)
    lost = [s for s in layout.sections if not s.is_attached and not matrix.sections.is_whole(s)]
    out.write(header.packed + notes + front)
    table = bytearray()
    with DerivedSections(settings_of(lost), prover.hasher, out.name) as derived:
        for stripe in range(layout.stripes):
            record = _stored_record(matrix, stripe)
            due = [stripe] if lost or not record else []
            with closing(stripes.prove(due, with_parity=True)) as proofs:
                for known in proofs:
                    _complete_digests(stripes, known)
                    record = record or _computed_record(prover, stripe, known)
                    derived.add(known.digests)
            if record is None:
                sectors = layout.stripe(stripe)
                where = f"sectors {sectors.start:,} to {sectors.stop - 1:,}"
                raise _refusal(matrix, f"both it and the image are damaged within {where}")
            for part in record.parts():
                out.write(part)
            table += sha256(record.index)
        out.write(front)
        remade = dict(derived.finish(prover.layout.size))
        for section in (each for each in layout.sections if not each.is_attached):
            if section in lost and section not in remade:
                raise _refusal(matrix, f"its section {section.name!r} is lost with some sectors")
            for fragment in remade.get(section) or _stored_fragments(matrix, section):
                out.write(fragment)
    out.write(table + bytes(GAP) + notes + header.packed)


def _stored_fragments(matrix: Matrix, section: Section) -> Iterator[bytes]:
    for number, fragment in enumerate(matrix.sections.sound_fragments(section)):
        if fragment is None:
            raise _refusal(matrix, "it changed while it was read")
        yield fragment + section.check_of(number, fragment)
