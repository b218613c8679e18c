"""The case details in the sections header, header2 and xheader, and in those of an Ex01."""

import html
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

from gffs.sources.case_details import CaseDetails

# Each field by its identifier in a header or header2, in an Ex01, and in an xheader.
_TEXTS = {
    "case_number": ("c", "cn", "case_number"),
    "evidence_number": ("n", "en", "evidence_number"),
    "examiner": ("e", "ex", "examiner_name"),
    "description": ("a", "nm", "description"),
    "notes": ("t", "nt", "notes"),
    "model": ("md", "model"),
    "serial_number": ("sn", "serial_number"),
}
_DATES = {"acquired": ("m", "at", "acquiry_date"), "system_date": ("u", "tt", "system_date")}
# An Ex01 escapes its separators, and libewf writes SUB for what its code page lacks.
_ESCAPES = str.maketrans("\1\2\3\x1a", "\n\r\t?")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def parse_case_text(inflated: bytes) -> CaseDetails:
    text = _decoded(inflated)
    if text.startswith("<"):
        values = {k: html.unescape(v) for k, v in re.findall(r"<(\w{1,40})>([^<]*)</\1>", text)}
    else:
        lines = [line.removesuffix("\r").split("\t") for line in text.split("\n", 4)[2:4]]
        values = dict(zip(*lines, strict=False)) if len(lines) == 2 else {}
    texts = {name: _first(values, keys).translate(_ESCAPES) for name, keys in _TEXTS.items()}
    acquired, system_date = (_date(_first(values, keys)) for keys in _DATES.values())
    return CaseDetails(**texts, acquired=acquired, system_date=system_date)


def _first(values: Mapping[str, str], keys: tuple[str, ...]) -> str:
    """FTK Imager writes a space for an empty value."""
    return next((values[key] for key in keys if values.get(key, "").strip()), "")


def _decoded(inflated: bytes) -> str:
    """A header does not name its code page. That of Western Windows is the likeliest."""
    if inflated.startswith((b"\xff\xfe", b"\xfe\xff")):
        return inflated.decode("utf-16", "replace")
    if inflated[1:2] == b"\0":
        return inflated.decode("utf-16-le", "replace")
    try:
        return inflated.decode("utf-8-sig")
    except UnicodeDecodeError:
        return inflated.decode("cp1252", "replace")


def _date(text: str) -> datetime | None:
    """From seconds since 1970, from `2014 4 20 7 56 50`, or from `Sun Apr 20 07:56:50 2014 UTC`."""
    words = text.replace(":", " ").split()
    with suppress(ValueError, OverflowError, OSError):
        if len(words) == 1:
            return datetime.fromtimestamp(int(text), UTC) if int(text) else None
        zone = UTC if words[7:8] in (["UTC"], ["GMT"]) else None
        if len(words) > 6:
            words = [words[6], str(_MONTHS.index(words[1]) + 1), *words[2:6]]
        year, month, day, hour, minute, second = map(int, words)
        date = datetime(year, month, day, hour, minute, second, tzinfo=zone)
        return date if date.timestamp() > 0 else None
    return None
