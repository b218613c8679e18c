"""Digital Forensics XML 1.2.0. What the schema has no element for is in the namespace `gffs`."""

from collections.abc import Iterator

from gffs.audit.formats.extents import all_extents
from gffs.audit.formats.spelling import markup
from gffs.audit.formats.wording.caveats import caveats
from gffs.audit.formats.wording.facts import acquisition_text, digests_aside, notes_aside
from gffs.audit.formats.wording.files import file_name, harm
from gffs.audit.formats.wording.verdict import verdict_sentence
from gffs.files.listing import AffectedFile, Listing, Volume
from gffs.proof.report import Report

_ROOT = """\
<?xml version="1.0" encoding="UTF-8"?>
<dfxml version="1.2.0"
    xmlns="http://www.forensicswiki.org/wiki/Category:Digital_Forensics_XML"
    xmlns:dc="http://purl.org/dc/elements/1.1/"
    xmlns:gffs="urn:gffs:report:1">
"""


def render(report: Report, listing: Listing | None) -> Iterator[str]:
    program, _, version = report.tool.partition(" ")
    yield _ROOT
    yield "  <metadata>\n"
    yield _element(2, "dc:description", report.statement or None)
    yield _element(2, "dc:type", "Sector verification report")
    yield _element(2, "dc:description", verdict_sentence(report))
    yield _element(2, "dc:date", report.time)
    yield "  </metadata>\n  <creator>\n"
    yield _element(2, "program", program) + _element(2, "version", version)
    yield "  </creator>\n  <source>\n"
    yield _element(2, "image_filename", report.image)
    yield "  </source>\n"
    yield from _summary(report, listing)
    yield '  <diskimageobject>\n    <byte_runs gffs:facet="findings">\n'
    for run in all_extents(report):
        yield (
            f'      <byte_run img_offset="{run.offset}" len="{run.length}" type="{run.status}" '
            f'gffs:reason="{run.reason}"/>\n'
        )
    yield "    </byte_runs>\n"
    yield _element(2, "sector_size", report.sector_size)
    yield "  </diskimageobject>\n"
    if listing is not None:
        yield from _volumes(listing)
        yield from _areas(listing)
    yield "</dfxml>\n"


def _summary(report: Report, listing: Listing | None) -> Iterator[str]:
    yield "  <gffs:report>\n"
    yield _element(2, "gffs:disclosure", report.statement or None, sectors=report.disclosed)
    for name, value in report.outline().items():
        if isinstance(value, str | int):
            yield _element(2, f"gffs:{name}", value)
    for tag, values in (
        ("sealed_digest", report.digests),
        ("computed_digest", report.computed_digests or {}),
        ("parameter", report.parameters),
        ("note", report.notes),
    ):
        for name, value in values.items():
            yield _element(2, f"gffs:{tag}", value, name=name)
    for digest in report.acquisition_digests:
        about = {"name": digest.name, "origin": digest.origin, "matches_now": digest.matches_now}
        yield _element(2, "gffs:acquisition_digest", digest.value, **about)
    for key in report.unvouched:
        yield _element(2, "gffs:unvouched", key)
    remarks = [f"{each.title}. {each.text}" for each in caveats(report, None)]
    if note := report.notes.get("acquisition"):
        remarks.append(f"{acquisition_text(note, report.computed_digests or {})}.")
    remarks += filter(None, (digests_aside(report), notes_aside(report)))
    for remark in remarks:
        yield _element(2, "gffs:remark", remark)
    for means in report.authenticated_by:
        yield _element(2, "gffs:authenticated_by", means)
    if report.time_stamp:
        yield _element(2, "gffs:time_stamp", "", **vars(report.time_stamp))
    for signer in report.signers:
        yield _element(2, "gffs:signer", "", **vars(signer))
    for reason in listing.incomplete if listing else ():
        yield _element(2, "gffs:files_incomplete", reason)
    yield "  </gffs:report>\n"


def _volumes(listing: Listing) -> Iterator[str]:
    members: dict[Volume, list[int]] = {}
    for number, file in enumerate(listing.files):
        members.setdefault(file.volume, []).append(number)
    for volume, numbers in members.items():
        yield f'  <volume offset="{volume.offset}">\n'
        yield _element(2, "partition_offset", volume.offset)
        yield _element(2, "ftype_str", volume.filesystem)
        for number in numbers:
            yield from _file(number, listing.files[number])
        yield "  </volume>\n"


def _file(number: int, file: AffectedFile) -> Iterator[str]:
    own = _attributes(stream=file.stream, metadata=file.metadata, slack=file.slack, prefix="gffs:")
    yield f"    <fileobject{own}>\n"
    yield _element(3, "filename", file_name(file))
    yield _element(3, "error", harm(file))
    yield _element(3, "partition", file.volume.partition or None)  # the schema has no partition 0
    yield (
        f"      <id>{number}</id>\n      <filesize>{file.size}</filesize>\n"
        f"      <alloc>{int(not file.deleted)}</alloc>\n      <inode>{file.inode}</inode>\n"
        '      <byte_runs gffs:facet="findings">\n'
    )
    found = {"quarantined": file.damaged, "healed": file.healed, "unacquired": file.unacquired}
    for status, ranges in found.items():
        for each in ranges:
            place = f'file_offset="{each.offset}" len="{each.length}"'
            yield f'        <byte_run {place} type="{status}"/>\n'
    yield "      </byte_runs>\n    </fileobject>\n"


def _areas(listing: Listing) -> Iterator[str]:
    for area in listing.areas:
        place = _attributes(
            first=area.first,
            count=area.count,
            healed=area.healed,
            kind=area.kind,
            partition_offset=area.volume and area.volume.offset,
            files=" ".join(map(str, area.files)) or None,
        )
        yield f"  <gffs:area{place}/>\n"


def _element(depth: int, tag: str, value: object, /, **attributes: object) -> str:
    if value is None:
        return ""
    return f"{'  ' * depth}<{tag}{_attributes('', **attributes)}>{_text(value)}</{tag}>\n"


def _attributes(prefix: str = "", **values: object) -> str:
    return "".join([f' {prefix}{n}="{_text(v)}"' for n, v in values.items() if v is not None])


def _text(value: object) -> str:
    return str(int(value)) if isinstance(value, int) else markup(str(value))
