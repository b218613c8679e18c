"""The JSON report: ASCII only, with one run, file or area on a line."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from gffs.files.listing import AffectedFile, Area, Listing, Volume
from gffs.proof.report import SPAN_KEYS, Report
from gffs.proof.runs import Runs
from gffs.text import printable

_SURROGATE = re.compile("[\ud800-\udfff]")


def render(report: Report, listing: Listing | None) -> Iterator[str]:
    document = _strict(report.outline())
    document["notes"] = _strict(report.notes)
    # A signer has no room for another key, and the signature file holds the exact name.
    for key in ("signers", "container_damage", "acquisition_digests"):
        document[key] = [_strict(each, exact=False) for each in document[key]]
    document["explained"] = map(json.dumps, document["explained"])
    for key in SPAN_KEYS:
        document[key] = (f'{{"first": {r.first}, "count": {r.count}}}' for r in document[key])
    if listing is not None:
        document["files"] = (json.dumps(_file(file)) for file in listing.files)
        document["areas"] = (json.dumps(_area(area)) for area in listing.areas)
        document["files_incomplete"] = [printable(reason) for reason in listing.incomplete]
    opening = "{"
    for key, value in document.items():
        yield f'{opening}\n  "{key}": '
        opening = ","
        if isinstance(value, Runs):
            yield from _array(
                f'{{"first": {run.first}, "count": {run.count}, "reason": "{run.reason}"}}'
                for run in value
            )
        elif isinstance(value, Iterator):
            yield from _array(value)
        else:
            yield json.dumps(value, indent=2).replace("\n", "\n  ")
    yield "\n}\n"


def _array(items: Iterator[str]) -> Iterator[str]:
    opening = "["
    for item in items:
        yield f"{opening}\n    {item}"
        opening = ","
    yield "[]" if opening == "[" else "\n  ]"


def _strict(values: Mapping[str, object], exact: bool = True) -> dict[str, Any]:
    """Spells out the strings that are no valid text, and adds their bytes as KEY_hex.

    JSON could carry them as lone surrogates, but strict readers reject or replace those.
    """
    strict = dict(values)
    for key, value in values.items():
        if isinstance(value, str) and _SURROGATE.search(value):
            strict[key] = printable(value)
            if exact:
                strict[f"{key}_hex"] = _bytes_of(value).hex()
    return strict


def _bytes_of(name: str) -> bytes:
    try:
        return name.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return name.encode(errors="surrogatepass")


def volume_fields(volume: Volume | None) -> dict[str, object]:
    return {
        "partition": volume and volume.partition,
        "partition_offset": volume and volume.offset,
        "filesystem": volume and volume.filesystem,
    } | ({"volume": volume.name} if volume and volume.name else {})


def file_identity(file: AffectedFile) -> dict[str, object]:
    return {name: getattr(file, name) for name in ("path", "inode", "stream", "deleted", "size")}


def _file(file: AffectedFile) -> dict[str, object]:
    row = file_identity(file) | volume_fields(file.volume)
    for name, total, ranges in (
        ("damaged", file.damaged_bytes, file.damaged),
        ("healed", file.healed_bytes, file.healed),
        ("unacquired", file.unacquired_bytes, file.unacquired),
    ):
        row[f"{name}_bytes"] = total
        row[name] = [{"offset": each.offset, "length": each.length} for each in ranges]
    return _strict(row | {"metadata": file.metadata, "slack": file.slack})


def _area(area: Area) -> dict[str, object]:
    place = {"first": area.first, "count": area.count, "healed": area.healed, "kind": area.kind}
    place |= {"unacquired": True} if area.unacquired else {}
    return _strict(place | volume_fields(area.volume) | {"files": area.files})
