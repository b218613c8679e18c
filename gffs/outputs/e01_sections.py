"""The sections of an E01 in the layout of EnCase 6, as bytes."""

import re
import struct
import zlib
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from gffs.intervals import Intervals
from gffs.sources.case_details import CaseDetails
from gffs.sources.ewf.sections import CLOSING, DESCRIPTOR, E01
from gffs.sources.ewf.segment import MAX_READ_ERRORS, Geometry, MediaKind
from gffs.version import VERSION

_FAST_COMPRESSION = 1
_SEPARATORS = re.compile(r"\r\n|[\0-\x1f]")
# EnCase 5 and later expect these two categories after the main one, even if they are empty.
_SOURCES = "srce\n0\t1\np\tn\tid\tev\ttb\tlo\tpo\tah\tgu\taq\n0\t0\n\t\t\t\t\t-1\t-1\t\t\t\n\n"
_SUBJECTS = "sub\n0\t1\np\tn\tid\tnu\tco\tgu\n0\t0\n\t\t\t\t1\t\n\n"


def adler32(data: bytes | memoryview) -> bytes:
    return zlib.adler32(data).to_bytes(4, "little")


def _checked(data: bytes) -> bytes:
    return data + adler32(data)


def file_header(number: int) -> bytes:
    return E01 + struct.pack("<BH2x", 1, number)


def descriptor(kind: str, at: int, body_size: int = 0) -> bytes:
    """A closing section points at itself."""
    size = 0 if kind in CLOSING else DESCRIPTOR + body_size
    return _checked(struct.pack("<16sQQ40x", kind.encode(), at + size, size))


def _main_category(case: CaseDetails, keys: str, dates: Sequence[str], newline: str) -> str:
    values = {"c": case.case_number, "n": case.evidence_number, "a": case.description}
    values |= {"e": case.examiner, "t": case.notes, "md": case.model, "sn": case.serial_number}
    values |= {"av": f"gffs {VERSION}", "ov": "Linux", "m": dates[0], "u": dates[1], "p": "0"}
    row = (_SEPARATORS.sub(" ", values.get(key, "")) for key in keys.split())
    return newline.join(("main", "\t".join(keys.split()), "\t".join(row), "", ""))


def header2(case: CaseDetails) -> bytes:
    """A date without a zone is taken as local time, as libewf takes it."""
    dates = [str(int(d.timestamp())) if d else "" for d in (case.acquired, case.system_date)]
    main = _main_category(case, "a c n e t md sn av ov m u p dc", dates, "\n")
    return zlib.compress(f"\ufeff3\n{main}{_SOURCES}{_SUBJECTS}".encode("utf-16-le", "replace"))


def header(case: CaseDetails) -> bytes:
    """For old readers: in ASCII and in local time."""

    def local(date: datetime | None) -> str:
        return " ".join(map(str, date.astimezone().timetuple()[:6])) if date else ""

    dates = local(case.acquired), local(case.system_date)
    main = _main_category(case, "c n a e t av ov m u p", dates, "\r\n")
    return zlib.compress(f"1\r\n{main}".encode("ascii", "replace"))


def volume(geometry: Geometry, kind: MediaKind, set_identifier: bytes) -> bytes:
    per_chunk = geometry.chunk // geometry.sector
    fields = struct.pack(
        "<B3xIIIQ12xB15xB3xI4x16s968x",
        kind.media_type,
        -(-geometry.size // geometry.chunk),
        per_chunk,
        geometry.sector,
        geometry.size // geometry.sector,
        kind.media_flags,
        _FAST_COMPRESSION,
        kind.error_granularity or per_chunk,
        set_identifier,
    )
    return _checked(fields)


def table(base_offset: int, entries: Sequence[int]) -> bytes:
    head = _checked(struct.pack("<I4xQ4x", len(entries), base_offset))
    return head + _checked(struct.pack(f"<{len(entries)}I", *entries))


def listable(sectors: Intervals) -> Intervals:
    """Those that an error2 section can hold. Its sector numbers and counts have 32 bits."""
    low = sectors.cut(0, (1 << 32) - 1)
    return Intervals(low.starts[:MAX_READ_ERRORS], low.stops[:MAX_READ_ERRORS])


def error2(sectors: Intervals) -> bytes:
    entries = np.column_stack((sectors.starts, sectors.stops - sectors.starts)).astype("<u4")
    return _checked(struct.pack("<I512x", len(sectors))) + _checked(entries.tobytes())


def hashes(digests: Mapping[str, str]) -> list[tuple[str, bytes]]:
    md5, sha1 = bytes.fromhex(digests["md5"]), bytes.fromhex(digests["sha1"])
    return [("digest", _checked(md5 + sha1 + bytes(40))), ("hash", _checked(md5 + bytes(16)))]
