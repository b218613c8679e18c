"""Writes a matrix."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gffs.errors import DamageError, InputError
from gffs.matrix import frame
from gffs.matrix.derived import DerivedSections
from gffs.matrix.hashing import Hasher, sha256
from gffs.matrix.header import MAX_NOTES, Header
from gffs.matrix.image_digests import ImageDigests
from gffs.matrix.layout import GAP, MAX_IMAGE, Layout
from gffs.matrix.notes import Notes
from gffs.matrix.parameters import Parameters
from gffs.matrix.records import RecordMaker, Taps
from gffs.matrix.sections.directory import MAX_ATTACHED, SLOTS, Section
from gffs.matrix.wide_parity import for_size
from gffs.outputs import Output
from gffs.parallel import Progress
from gffs.sources.local.stream import StreamSource
from gffs.sources.source import Source
from gffs.text import size_text


@dataclass(frozen=True)
class Claim:
    """Digests that the image is said to have, and who says so."""

    origin: str
    digests: Mapping[str, str]


@dataclass(frozen=True)
class MatrixSpec:
    """All that decides what a matrix holds, but the image."""

    parameters: Parameters
    notes: Notes
    digests: Sequence[str] = ()
    """The whole-image digests that go under the seal."""
    claims: Sequence[Claim] = ()
    attached: Mapping[str, bytes] = field(default_factory=dict)
    """The content of each attached section. An empty one is left out."""
    derived: Mapping[str, int] = field(default_factory=dict)
    """The setting of each derived section."""


def write_matrix(
    source: Source, out: Output, spec: MatrixSpec, jobs: int, progress: Progress
) -> Header:
    """Seals `source` into `out`, which the caller commits."""
    size = None if isinstance(source, StreamSource) else source.size
    parameters, notes = spec.parameters, spec.notes.pack()
    if len(notes) > MAX_NOTES or source.size > MAX_IMAGE:
        raise InputError(f"{source.name}: an image may have 1 PiB and its notes 1 MiB; use less")
    attached = _attached_sections(source, spec)
    names = {*spec.digests, *(name for claim in spec.claims for name in claim.digests)}
    whole, hasher = ImageDigests(sorted(names)), Hasher(parameters)
    # The header comes last, so that an unfinished file is not a matrix at all.
    out.write(bytes(frame.SIZE) + notes + b"".join(attached.values()))
    table, sections = bytearray(), list(attached)
    settings = spec.derived if size is None else for_size(parameters, size, spec.derived)
    with DerivedSections(settings, hasher, out.name) as derived:
        taps = Taps(
            whole if names else None,
            derived.add if spec.derived else None,
            lambda done: progress(done, size),
        )
        for record in RecordMaker(source, hasher, jobs, taps).records(size):
            for part in record.parts():
                out.write(part)
            table += sha256(record.index)
        out.write(b"".join(attached.values()))
        for section, fragments in derived.finish(source.size):
            sections.append(section)
            for fragment in fragments:
                out.write(fragment)
    computed = whole.result()
    assert computed is not None  # a read that fails has ended the pass
    _check_claims(source, spec.claims, computed)
    layout = Layout(parameters, source.size, len(notes), tuple(sections))
    sealed = {name: computed[name] for name in spec.digests}
    header = Header(layout, sha256(bytes(table)), sealed, sha256(notes))
    out.write(table + bytes(GAP) + notes + header.packed)
    out.overwrite(0, header.packed)
    return header


def _attached_sections(source: Source, spec: MatrixSpec) -> dict[Section, bytes]:
    """Each with one copy of it as it is stored."""
    contents = {name: content for name, content in spec.attached.items() if content}
    if len(contents) + len(spec.derived) > SLOTS or any(
        len(content) > MAX_ATTACHED for content in contents.values()
    ):
        raise InputError(
            f"{source.name}: a matrix has room for {SLOTS} sections, "
            f"and {size_text(MAX_ATTACHED)} in an attached one; use less"
        )
    sections = {Section.attached(name, content): content for name, content in contents.items()}
    return {each: b"".join(each.stored(io.BytesIO(data).read)) for each, data in sections.items()}


def _check_claims(source: Source, claims: Sequence[Claim], computed: Mapping[str, str]) -> None:
    for claim in claims:
        for name, value in claim.digests.items():
            if computed[name] != value:
                raise DamageError(
                    f"{source.name}: its {name} is {computed[name]}, but {claim.origin} has "
                    f"{value}; nothing was sealed. The image is damaged, or it is another image"
                )
