"""Chooses how an image is read. Names, sizes and signatures propose, and the sealed cells decide.

The matrix's notes lie outside the seal, so they do not affect the choice.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from gffs.errors import InputError, Outage, warn
from gffs.matrix.file import Matrix
from gffs.proof.hints.raw_fraction import RawFraction
from gffs.proof.hints.sampling import CellSampler
from gffs.sources.detect.images import is_raw
from gffs.sources.detect.inside import require_inside
from gffs.sources.detect.polyglots import as_media_with_trailer, may_be_raw
from gffs.sources.detect.readings import Opener, named_file, other_readings
from gffs.sources.ewf.source import EwfSource
from gffs.sources.local.spelling import as_listed
from gffs.sources.locations import base_name
from gffs.sources.source import Original, Source


def choose_reading(
    location: str, usual: Source, matrix: Matrix, stack: ExitStack, inside: bool = False
) -> Source:
    """The reading of `location` that was sealed, with its parts in their places.

    `usual` is what `open_image` made of it. With `inside`, the user has said that the disk in a
    container is meant. `stack` closes the result, and the other readings are closed here.
    """
    location, cells = as_listed(location), CellSampler(matrix)
    original = Original(matrix.layout.size, cells, matrix.notes.segments)
    if inside and not isinstance(usual, EwfSource):
        with usual:
            disk = stack.enter_context(require_inside(location, usual))
        disk.fit(original)
        return disk
    file = named_file(location, usual, stack)
    others = [] if inside else other_readings(location, usual, file, original.size)
    usual.fit(original)
    readings = [usual]

    def open_reading(opener: Opener) -> Source:
        reading = stack.enter_context(opener())
        reading.fit(original)
        readings.append(reading)
        return reading

    chosen = _best(usual, [partial(open_reading, each) for each in others], cells, original.size)
    is_unpacked = chosen is not file and not (inside or is_raw(chosen))
    if file is not None and is_unpacked and may_be_raw(file):
        chosen = _raw_or_container(file, chosen, matrix)
        if chosen is not file and chosen not in readings:
            return chosen  # it reads both, so both stay open
    if usual.first_file is not None and chosen.first_file is None and is_raw(usual):
        left_out = [base_name(each) for each in usual.files if each not in chosen.files]
        if left_out:
            warn(f"{chosen.name} was sealed alone; this matrix does not cover {left_out[0]}")
    for reading in {*readings, file} - {chosen}:
        if reading is not None:
            reading.close()
    return chosen


def _size_mismatch(reading: Source, size: int) -> int:
    """By how many bytes a reading is longer or shorter than the sealed image."""
    lacking = sum(map(len, reading.gaps(size))) if is_raw(reading) else max(0, size - reading.size)
    return abs(reading.excess(size) - lacking)


def _best(usual: Source, others: Sequence[Opener], cells: CellSampler, size: int) -> Source:
    """The reading of which the cells prove the most content; of equals, the nearest in size."""

    def matches_size_and_start(reading: Source) -> bool:
        is_whole = not _size_mismatch(reading, size) and not reading.gaps(size)
        return is_whole and cells.starts_as_sealed(reading)

    if not others or matches_size_and_start(usual):
        return usual
    readings, failures = [usual], list[InputError]()
    for opener in others:
        try:
            readings.append(reading := opener())
            if matches_size_and_start(reading):
                return reading
        except InputError as error:
            failures.append(error)

    def rank(reading: Source) -> tuple[int, int, int]:
        proven = cells.proven(reading)
        return proven.content, -_size_mismatch(reading, size), proven.blank

    ranks = {reading: rank(reading) for reading in readings}
    best = max(ranks, key=ranks.__getitem__)
    has_proven_content = ranks[best][0] > 0
    for failure in failures:
        if isinstance(failure, Outage):
            # A longer file may be a sound container with a trailer, which gffs could not check.
            if not has_proven_content or best.excess(size):
                raise failure
        elif not has_proven_content and _size_mismatch(best, size):
            raise failure
    return best


def _raw_or_container(file: Source, disk: Source, matrix: Matrix) -> Source:
    """A container whose `file`, read raw, is mostly the sealed image is verified as raw."""
    if (both := as_media_with_trailer(file, disk)) is not None:
        return both
    if not RawFraction(file, disk, matrix).is_mostly_raw():
        return disk
    warn(
        f"{file.name} is read as a raw image, since that is mostly what it is; "
        f"give --inside to read it as a container ({disk.kind})"
    )
    return file
