"""Numbers and untrusted names as text for people."""

import re
import time
from functools import lru_cache

# Where the list separator is a semicolon, a spreadsheet starts a new cell there, quoted or not.
# Some also take the full-width forms of the four signs for a formula.
_FORMULA = re.compile(r'(^|;)(?=[ "]*[=+\-@\uff1d\uff0b\uff0d\uff20])')


def printable(text: str) -> str:
    """Spells out whatever a terminal or a document would act on instead of show.

    That is control and direction characters, and the bytes of a name that were not valid text.
    """
    return text if text.isprintable() else "".join(map(_spelled, text))


def _spelled(char: str) -> str:
    code = ord(char)
    if char.isprintable():
        return char
    if code < 0x80 or 0xDC80 <= code <= 0xDCFF:
        return f"\\x{code & 0xFF:02x}"
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def csv_cell(text: str) -> str:
    """Without control characters, and with `'` before a formula. Quoting is left to the writer."""
    text = printable(text)
    return _FORMULA.sub(r"\1'", text) if ";" in text or _FORMULA.match(text) else text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size_text(size: int, short: bool = False) -> str:
    """With `short`, a whole number of units has no decimal."""
    if size < 1024:
        return counted(size, "byte")
    power = min((size.bit_length() - 1) // 10, 6)
    return f"{round(size / 1024**power, 1):{'g' if short else '.1f'}} {'KMGTPE'[power - 1]}iB"


def exact_time_text(nanoseconds: int, is_utc: bool = True) -> str:
    """A local time has no `Z`. A time that no calendar has is given as seconds since 1970."""
    seconds, fraction = divmod(nanoseconds, 10**9)
    if not -62_135_596_800 <= seconds < 253_402_300_800:
        return f"@{seconds}"
    text, zone = _second_text(seconds), "Z" if is_utc else ""
    return f"{text}.{fraction:09}{zone}" if fraction else f"{text}{zone}"


@lru_cache(256)
def _second_text(seconds: int) -> str:
    return "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*time.gmtime(seconds))


def decoded(raw: bytes) -> str:
    """A text file as Unix and Windows tools write it: UTF-8, -16 or -32, else Latin-1."""
    marks = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32"}
    marks |= {b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
    encoding = next((name for mark, name in marks.items() if raw.startswith(mark)), None)
    sample = raw[:4096]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if encoding is None and 4 * abs(even - odd) > len(sample):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding:
        return raw.decode(encoding, errors="replace")
    raw = raw.removeprefix(b"\xef\xbb\xbf")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
