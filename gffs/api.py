"""The public functions. The package exports them; nothing else imports from here but `cli`."""

import os
from collections.abc import Iterable
from contextlib import ExitStack

from gffs.codes.combinatorial import Combinatorial
from gffs.codes.gfiic import Gfiic
from gffs.custody import intake
from gffs.custody.trust import Trust
from gffs.disclosure.view import DisclosedView, is_disclosure
from gffs.heal.next_step import with_next_step
from gffs.library.image import VerifiedImage
from gffs.matrix.image_digests import digest_names
from gffs.matrix.notes import Notes
from gffs.matrix.parameters import Parameters
from gffs.matrix.sealing import MatrixSpec
from gffs.matrix.summary import Sealed
from gffs.matrix.wide_parity import settings_for
from gffs.parallel import Progress, no_progress, thread_count
from gffs.proof.image import scan
from gffs.proof.image.evidence import Evidence
from gffs.proof.report import Report
from gffs.proof.runs import Run
from gffs.sources.locations import Location

__all__ = ["Report", "Run", "Sealed", "VerifiedImage", "open", "seal", "verify"]

Locations = Location | Iterable[Location]


def _optional(location: Location | None) -> str | None:
    return None if location is None else os.fsdecode(location)


def _several(locations: Locations) -> list[str]:
    if isinstance(locations, str | os.PathLike):
        return [os.fsdecode(locations)]
    return [os.fsdecode(each) for each in locations]


def seal(
    image: Location,
    matrix: Location | None = None,
    *,
    digests: str | Iterable[str] = ("sha256",),
    sector_size: int | None = None,
    code: Gfiic | Combinatorial | None = None,
    mode: str = "rehash",
    hash: str = "sha256",
    digest_parity: bool = True,
    wide_parity: float | None = None,
    acquisition_log: Location | None = None,
    mapfile: Location | None = None,
    inside: bool = False,
    case: str | None = None,
    examiner: str | None = None,
    note: str | None = None,
    force: bool = False,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Sealed:
    """Writes the matrix of `image`, by default to IMAGE.gffs, and returns its seal and digests.

    `progress` is called with the bytes done and the total, which is None for a pipe. Raises
    DamageError if the image does not match its acquisition log or the hash in its container.
    """
    threads = thread_count(jobs)
    with intake.open_source(os.fsdecode(image), inside) as source:
        target = intake.target_for(os.fsdecode(image), _optional(matrix), source)
        if sector_size is None:
            sector_size = intake.sector_size_for(source)
        parameters = Parameters(code or Gfiic(), sector_size, mode, hash, digest_parity)
        notes, derived = Notes(case, examiner, note), settings_for(parameters, wide_parity)
        spec = MatrixSpec(parameters, notes, digest_names(digests), derived=derived)
        options = intake.SealOptions(spec, _optional(acquisition_log), _optional(mapfile), force)
        return intake.seal_source(source, target, options, threads, progress or no_progress)


def _trust(expect_seal: str | None, keys: Locations, tsa_ca: Location | None) -> Trust:
    return Trust.of(expect_seal, _several(keys), _optional(tsa_ca))


def verify(
    image: Location,
    matrix: Location | None = None,
    *,
    expect_seal: str | None = None,
    trust: Locations = (),
    tsa_ca: Location | None = None,
    digests: str | Iterable[str] = (),
    no_cache: bool = False,
    inside: bool = False,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Report:
    """Proves every sector. Damage is in the report, and is no exception.

    Raises TrustError unless the matrix has `expect_seal`, and a signature by one of the public keys
    in `trust`, where those are given. `digests` names hashes of the whole image to compute again,
    and `no_cache` reads the medium in place of the page cache. `inside` says that the disk in a
    container is meant, where the file could also be read as raw media.
    """
    names = digest_names(digests)
    opened = os.fsdecode(image), _optional(matrix), _trust(expect_seal, trust, tsa_ca)
    if is_disclosure(*opened[:2]):
        with DisclosedView(opened[0], opened[2], thread_count(jobs), uncached=no_cache) as view:
            return view.verify(progress or no_progress, names)
    with Evidence.open(*opened, inside, uncached=no_cache) as evidence:
        report = scan.verify(evidence, thread_count(jobs), progress or no_progress, names)
        return with_next_step(report, opened[0], evidence.matrix_location, inside)


def open(
    image: Location,
    matrix: Location | None = None,
    *,
    expect_seal: str | None = None,
    trust: Locations = (),
    tsa_ca: Location | None = None,
    parity: Location | None = None,
    replicas: Locations = (),
    shares: Locations = (),
    heal: bool = False,
    zero_fill: bool = False,
    refuse_unacquired: bool = False,
    inside: bool = False,
    unlock: Locations = (),
    shadow_copies: bool = False,
    replay_journal: bool = False,
    fat_zone: str | None = None,
    code_page: int | None = None,
    jobs: int | None = None,
) -> VerifiedImage:
    """The image as a seekable binary file, proven as it is read.

    A quarantined sector raises OSError(EIO), or reads as zeros with `zero_fill`, unless `parity`,
    `replicas` or `shares` heal it. With `heal` or any of those, the matrix alone heals too.
    `unlock` names the files with the passwords or keys of its encrypted `volumes`.
    """
    from gffs.files.settings import volume_options
    from gffs.heal.choice import HealerChoice
    from gffs.opening import Request

    options = volume_options(shadow_copies, replay_journal, fat_zone, code_page, _several(unlock))
    choice = HealerChoice(_optional(parity), _several(replicas), _several(shares), heal)
    with ExitStack() as stack:
        opened = os.fsdecode(image), _optional(matrix), _trust(expect_seal, trust, tsa_ca)
        view, _ = Request(*opened, inside, choice, refuse_unacquired, thread_count(jobs)).open(
            stack
        )
        return VerifiedImage(view, zero_fill, stack.pop_all(), options)
