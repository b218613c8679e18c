"""Takes an image in: what is checked and recorded around the pass that writes its matrix."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from gffs import outputs
from gffs.custody import mapfile, signatures
from gffs.custody.trust import VOUCHER_SUFFIXES
from gffs.errors import DamageError, InputError, warn
from gffs.intervals import Intervals
from gffs.matrix import frame, wide_parity
from gffs.matrix.image_digests import digest_names
from gffs.matrix.layout import Layout
from gffs.matrix.notes import Notes, now
from gffs.matrix.parameters import HASH_SIZES, WEAK_HASHES
from gffs.matrix.sealing import Claim, MatrixSpec, write_matrix
from gffs.matrix.sections import unacquired
from gffs.matrix.summary import Sealed, summary
from gffs.parallel import Progress
from gffs.sources.containers import container_warning
from gffs.sources.detect.images import default_matrix, head_of, is_raw, open_image, open_whole
from gffs.sources.detect.inside import require_inside
from gffs.sources.ewf.source import EwfSource
from gffs.sources.local.stream import STANDARD_INPUT, StreamSource, is_stream
from gffs.sources.locations import base_name, beside, exists, open_file, read_small, shown
from gffs.sources.source import ReadError, Source
from gffs.sources.split.siblings import partial_warning
from gffs.sources.urls import local_path
from gffs.version import TOOL


def open_source(image: str, inside: bool = False) -> Source:
    if is_stream(image) and inside:
        raise InputError("--inside cannot look into a pipe; name the container's file")
    if not inside:
        return StreamSource(image) if is_stream(image) else open_whole(image)
    if isinstance(source := open_image(image), EwfSource):
        return source
    with source:
        return require_inside(image, source)


def sector_size_for(source: Source) -> int:
    if source.sector_size in (None, 512):
        return 512
    warn(
        f"{source.name} has {source.sector_size}-byte sectors, and so has its matrix; "
        f"give --sector-size {source.sector_size} to get the same seal from an image of it"
    )
    return source.sector_size or 512


def target_for(image: str, matrix: str | None, source: Source) -> str:
    if matrix == STANDARD_INPUT:
        raise InputError("a matrix cannot go to standard output; name a file")
    if matrix is not None:
        return matrix
    if isinstance(source, StreamSource) or source.sector_size:
        raise InputError(f"{source.name}: a matrix cannot lie beside it; name the MATRIX too")
    return default_matrix(image, source)


def _refuse_to_replace_data(target: str) -> None:
    """Swapped arguments and --force together would replace the evidence with a matrix."""
    path = local_path(target)
    if exists(target) if path is None else os.path.isfile(path):
        with open_file(target) as file:
            if file.size and frame.kind_of(file) is not frame.MATRIX:
                raise InputError(
                    f"{shown(target)}: it exists and is no matrix, so it is not replaced; "
                    "give the image first and then the matrix, or remove this file yourself"
                )


def warn_if_partial(source: Source) -> None:
    if is_raw(source) and (message := partial_warning(source.files[0], source)):
        warn(message)


def _warn_of_containers(source: Source) -> None:
    if not (is_raw(source) or source.sector_size):
        return
    with suppress(ReadError):
        tail = source.read(max(0, source.size - 512), min(512, source.size))
        if message := container_warning(source.name, head_of(source, 512), tail):
            warn(message)


def _read_log(location: str, source: Source) -> tuple[Claim, Intervals]:
    from gffs.custody.acquisition import read_log

    names = [] if isinstance(source, StreamSource) else [base_name(each) for each in source.files]
    return read_log(location, names)


def _read_mapfile(location: str) -> mapfile.Mapfile:
    content = read_small(location, "a mapfile", mapfile.LARGEST)
    try:
        return mapfile.parse(content)
    except InputError as error:
        raise InputError(f"{shown(location)}: {error}") from None


def _require_fit(
    source: Source, options: "SealOptions", rescue: mapfile.Mapfile | None, logged_bad: Intervals
) -> None:
    """Refuses a mapfile or a list of bad sectors that belongs to another disk."""
    if rescue and (misfit := rescue.misfit(source.name, source.size)):
        raise InputError(f"{shown(options.mapfile or '')}: {misfit}")
    if logged_bad and logged_bad.starts[-1] >= source.size:
        raise InputError(
            f"{shown(options.acquisition_log or '')}: it lists bad sectors past the end of "
            f"{source.name}; name the log of this image"
        )


def _stored_claims(source: Source) -> list[Claim]:
    """A container's own hash is checked but not sealed: the raw form must give the same seal."""
    stored = {name: value for name, value in source.stored_digests.items() if name in HASH_SIZES}
    return [Claim("the hash stored in its container", stored)] if stored else []


def notes_for(source: Source, given: Notes, logged: Sequence[Claim] = ()) -> Notes:
    matches = [
        f"{name} {value} matches {claim.origin}"
        for claim in (*logged, *_stored_claims(source))
        for name, value in claim.digests.items()
    ]
    return replace(
        given,
        image=None if isinstance(source, StreamSource) else base_name(source.name),
        source=source.kind,
        created=now(),
        tool=TOOL,
        acquisition="; ".join(matches) or None,
        segments=source.segments,
    )


@dataclass(frozen=True)
class SealOptions:
    """What the user asks of `seal`. The image and its log add to the `spec`."""

    spec: MatrixSpec
    acquisition_log: str | None = None
    mapfile: str | None = None
    force: bool = False


def seal_source(
    source: Source, target: str, options: SealOptions, jobs: int, progress: Progress
) -> Sealed:
    source.require_whole()
    inputs, logged, spec = list(source.files), [], options.spec
    rescue, logged_bad = None, Intervals()
    if options.mapfile is not None:
        inputs.append(options.mapfile)
        rescue = _read_mapfile(options.mapfile)
    if options.acquisition_log is not None:
        inputs.append(options.acquisition_log)
        claim, logged_bad = _read_log(options.acquisition_log, source)
        logged = [claim]
    filler = rescue.unrescued | logged_bad if rescue else logged_bad
    if not isinstance(source, StreamSource):
        _require_fit(source, options, rescue, logged_bad)
        filler = filler.cut(0, source.size)
    own = Intervals.of((r.start, r.stop) for r in source.unacquired if r.start < source.size)
    sectors = (filler | own.cut(0, source.size)).units(spec.parameters.sector_size)
    spec = replace(
        spec,
        attached={**spec.attached, unacquired.NAME: unacquired.pack(sectors, source.name)},
        notes=notes_for(source, spec.notes, logged),
        digests=digest_names([*spec.digests, *(name for log in logged for name in log.digests)]),
        claims=[*logged, *_stored_claims(source)],
    )
    outputs.refuse_input(target, inputs)
    _refuse_to_replace_data(target)
    vouchers = [suffix for suffix in VOUCHER_SUFFIXES if exists(beside(target, suffix))]
    with outputs.create(target, inputs, options.force) as out:
        sections = wide_parity.planned(spec.parameters, source.size, spec.derived)
        out.reserve(Layout(spec.parameters, source.size, 0, sections).matrix_size)
        warn_if_partial(source)
        _warn_of_containers(source)
        if (name := spec.parameters.hash) in WEAK_HASHES:
            warn(f"{name} finds rot, but is no defence against a forger; prefer sha256")
        stamp = source.stamp()
        header = write_matrix(source, out, spec, jobs, progress)
        _require_fit(source, options, rescue, logged_bad)
        for name, problem in source.flaws or ():
            raise DamageError(f"{name}: {problem}; nothing was sealed. Use a sound copy")
        out.commit()
    if source.stamp() != stamp:
        warn(f"{source.name} was modified while it was read; check it with `gffs verify`")
    if rescue and (lost_tail := rescue.lost_tail(source.name, source.size)):
        warn(lost_tail)
    if not source.size:
        warn(f"{source.name} is empty, and was sealed as an image of 0 bytes")
    for suffix in vouchers:
        remedy = "sign" if suffix == signatures.SUFFIX else "stamp"
        warn(f"{shown(target)}{suffix} was made for an earlier matrix; {remedy} anew")
    return summary(header, spec.notes, out.name, sectors.cut(0, header.layout.sectors))
