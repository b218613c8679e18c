"""A new E01 of a sealed image, as like the original as its container and its matrix allow."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from gffs.codes.shiftxor import Bytes
from gffs.errors import DamageError, InputError, warn
from gffs.intervals import Intervals
from gffs.outputs.e01 import E01Form, E01Writer
from gffs.outputs.e01_sections import listable
from gffs.outputs.segment_set import SegmentSet
from gffs.proof.image.evidence import Evidence
from gffs.sources.case_details import CaseDetails
from gffs.sources.detect.records import case_details, stated_sector_size
from gffs.sources.ewf.segment import Geometry, MediaKind
from gffs.sources.ewf.source import USUAL_CHUNK, EwfSource
from gffs.sources.locations import shown
from gffs.text import counted

_MIB = 1 << 20
DEFAULT_SEGMENT_SIZE = 1500 * _MIB
_SECTIONS_BYTES = 8192  # more than the sections around the chunks of a small segment take
_RAW_INSTEAD = "name a raw file such as NAME.dd"


@dataclass(frozen=True)
class WrittenE01:
    """The attributes are the keys of `e01` in the JSON of `repair` and `gather`."""

    segments: Sequence[str]
    segment_size: int
    digests: Mapping[str, str]
    """Of the bytes that were written, as the E01 stores them."""
    digests_match: Sequence[str]
    """Which of `matrix` and `container` record an MD5 or a SHA-1, and the same one."""
    case_details_from: Sequence[str]
    """Of `container` and `matrix`."""
    error_sectors: int
    """How many sectors its table of errors lists."""
    unlisted_error_sectors: int
    """How many more it should list, but cannot."""


def _geometry(target: str, evidence: Evidence) -> Geometry:
    source, layout = evidence.source, evidence.matrix.layout
    if not layout.size:
        raise InputError(f"{shown(target)}: an E01 cannot hold an empty image; {_RAW_INSTEAD}")
    stated = source.info.geometry if isinstance(source, EwfSource) else None
    if stated and layout.size % stated.sector == 0:
        return replace(stated, size=layout.size)
    for sector in (stated_sector_size(source), layout.parameters.sector_size, 512):
        if sector and layout.size % sector == 0 and USUAL_CHUNK % sector == 0:
            return Geometry(layout.size, USUAL_CHUNK, sector)
    raise InputError(
        f"{shown(target)}: an E01 holds only whole sectors, and the image's {layout.size:,} bytes "
        f"are no multiple of 512; {_RAW_INSTEAD}"
    )


def _segment_size(evidence: Evidence, geometry: Geometry) -> int:
    """No container records it. An imager ends a segment a little short of it, at a whole chunk."""
    source, noted = evidence.source, evidence.matrix.notes.segments or evidence.source.segments
    slack = 2 * geometry.chunk + _SECTIONS_BYTES
    if isinstance(source, EwfSource) and source.full_segment_size:
        size = source.full_segment_size
    elif isinstance(source, EwfSource) and source.is_one_segment:
        is_large = source.parts[0].size > DEFAULT_SEGMENT_SIZE
        return 2 * geometry.size if is_large else DEFAULT_SEGMENT_SIZE  # so it stays one file
    elif noted and (sizes := [size for size in noted.each_size()[:-1] if size]):
        size = max(min(sizes), _MIB)  # the media in the segment that shrank least
    else:
        return DEFAULT_SEGMENT_SIZE
    short_of_round = -size % _MIB
    if short_of_round <= slack + size // 1000:
        size += short_of_round
    return max(size, geometry.chunk + _SECTIONS_BYTES)


class NewE01:
    def __init__(
        self,
        target: str,
        evidence: Evidence,
        inputs: Sequence[str],
        others: Sequence[str],
        force: bool,
    ) -> None:
        source, notes = evidence.source, evidence.matrix.notes
        geometry = _geometry(target, evidence)
        if geometry.size > geometry.chunk * 0xFFFFFFFF:
            raise InputError(f"{shown(target)}: the image is too large for an E01; {_RAW_INSTEAD}")
        own = case_details(source)
        noted = CaseDetails(notes.case or "", examiner=notes.examiner or "", notes=notes.note or "")
        case = own.completed_by(noted)
        origins = {"container": bool(own), "matrix": case != own}
        kind = source.info.kind if isinstance(source, EwfSource) else None
        form = E01Form(geometry, kind or MediaKind(), case, _segment_size(evidence, geometry))
        while not form.has_enough_names:
            form = replace(form, segment_size=2 * form.segment_size)
        self._target = target
        self._evidence = evidence
        self._form = form
        self._origins = [origin for origin, is_used in origins.items() if is_used]
        self._digests: dict[str, str] = {}
        self.files = SegmentSet(target, form.most_segments, inputs, others, force)
        try:
            self._writer = E01Writer(self.files, form)
        except BaseException:
            self.close()
            raise

    def write(self, pieces: Iterable[Bytes | int], jobs: int) -> None:
        views = (piece if isinstance(piece, int) else piece.data for piece in pieces)
        self._digests = self._writer.write_media(views, jobs)

    def finish(self, unhealed: Intervals) -> WrittenE01:
        matches = [] if unhealed else self._compare_digests()
        errors = self._error_sectors(unhealed)
        listed = listable(errors)
        if unlisted := errors.total - listed.total:
            warn(
                f"{shown(self._target)}: its table of errors has no room for "
                f"{counted(unlisted, 'sector')}; keep the report and the matrix, which list them"
            )
        self._writer.finish(self._digests, listed)
        names, size = self.files.names, self._form.segment_size
        return WrittenE01(
            names, size, self._digests, matches, self._origins, listed.total, unlisted
        )

    def _error_sectors(self, unhealed: Intervals) -> Intervals:
        """In the sectors of the E01, which need not be those of the matrix."""
        matrix, geometry = self._evidence.matrix, self._form.geometry
        unit = matrix.parameters.sector_size
        if matrix.unacquired is None:  # the matrix has lost its list
            filler = Intervals.of((r.start, r.stop) for r in self._evidence.source.unacquired)
        else:
            filler = matrix.unacquired.scaled(unit)
        return (filler | unhealed.scaled(unit)).cut(0, geometry.size).units(geometry.sector)

    def _compare_digests(self) -> list[str]:
        """The seal outranks the container, which may be an altered or a half-healed copy."""
        source, matrix, matches = self._evidence.source, self._evidence.matrix, []
        recorded = {"matrix": matrix.header.digests, "container": source.stored_digests}
        for origin, known in recorded.items():
            shared = [name for name in self._digests if name in known]
            wrong = next((name for name in shared if known[name] != self._digests[name]), None)
            if wrong and origin == "matrix":
                raise DamageError(
                    f"{matrix.file.name}: it records the {wrong} {known[wrong]}, but the image "
                    f"that it proves has {self._digests[wrong]}; nothing was written"
                )
            if wrong:
                warn(
                    f"{source.name} stores the {wrong} {known[wrong]}, which is not that of the "
                    f"sealed image; the new E01 stores {self._digests[wrong]}"
                )
            elif shared:
                matches.append(origin)
        return matches

    def close(self) -> None:
        self.files.close()
