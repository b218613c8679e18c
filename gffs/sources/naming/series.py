"""Files whose names differ in a counter alone, whichever tool made them and in any letter case."""

import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from string import ascii_lowercase, digits

from gffs.sources.naming.counters import EXTENSIONS, HEX, Scheme, counters

_RAW = r"\.(?:dd|raw|img|image|bin|iso|dmg)"
_PART = r"(?:part|chunk|seg|segment|vol|split|piece)"
_DMG_PARTS = ".dmgpart"

# Sets whose first or last file has no counter: the names of one set, around the stem they share.
_RELATED_NAMES = (
    r"(.*?)(?:\.\d{3,}\.dmgpart|\.dmg)",
    r"(.*)\.(?:zip|z\d{2,}|zipx|zx\d{2,})",
    r"(.*?)(?:\.part\d+)?\.(?:rar|[r-t]\d\d)",
    r"(.*)\.(?:arj|a\d\d)",
    r"(.*?)(?:-\d{6})?(?:-[sf]\d{3,}|-flat|-delta|-sesparse)?\.vmdk",
    r"(.*)\.(?:vhd|v\d\d)",
    r"(.*?)(?:_[0-9a-f-]{36}\.a|\.)vhdx?",
    r"(.*?)\d*\.swm",
    r"(.*?)(?:\.gho|\d{3}\.ghs|\.ghs)",
    r"(.*?)(?:_v\d+\.tib|(?:-\d{4})?\.tibx)",
    r"(.*)-\d\d-\d\d+\.mrimgx?",
    r"(.*?)\.\d+\.\{[0-9a-f-]{36}\}\.hds",
    r"(.*)\.(?:isz|mdf|i\d\d)",
    r"(.*)\.(?:aff4|aff4\.\d+|a\d\d)",
    r"(file)_\d{3,}\.aff",
    r"(.*)\.(?:ad\d+)",
    r"(.*)\.lx?\d\d",
)
# What follows a name without its extension, in the second file of such a set.
_SECOND = {
    ".dmg": (".002.dmgpart",),
    ".zip": (".z01",),
    ".rar": (".r00",),
    ".arj": (".a01",),
    ".vmdk": ("-s001.vmdk", "-f001.vmdk", "-flat.vmdk", "-000001.vmdk"),
    ".vhd": (".v01",),
    ".swm": ("2.swm",),
    ".gho": ("001.ghs",),
    ".isz": (".i01",),
}
_ALWAYS_A_PART = r".*(?:\.dmgpart|-[sf]\d{3}\.vmdk|\.z\d\d|\.part\d+\.rar|\.ghs|\.swm|\.avhdx?)"


@dataclass(frozen=True)
class Series:
    """The files of one folder that a scheme counts. The scheme is in lower case."""

    scheme: Scheme
    names: dict[int, str]

    @property
    def unbroken(self) -> bool:
        first = min(self.names)
        return first <= self.scheme.latest_start and max(self.names) - first < len(self.names)

    @property
    def is_splitter_output(self) -> bool:
        """Whether only a tool that cuts one file into parts would name files like this."""
        stem, width, ending = self.scheme.stem, self.scheme.width, self.scheme.ending
        if width < 2 or not re.fullmatch(rf"|{_RAW}|\.{_PART}|{_DMG_PARTS}", ending):
            return False
        if re.fullmatch(rf"x|.*{_RAW}[._-]?(?:{_PART}[._-]?)?", stem):
            return True
        if stem.endswith(".") and (width > 2 or not ending):
            return True
        marked = re.fullmatch(rf".*(?:\.|{_PART}[._-]?)", stem)
        return 0 in self.names and bool(self.scheme.letters or marked or not ending)

    @property
    def names_suggest_parts(self) -> bool:
        """Whether the names alone suggest parts of one image, whatever the sizes."""
        stem, ending = self.scheme.stem, self.scheme.ending
        if self.is_splitter_output or re.fullmatch(rf"x|.*(?:{_RAW}|{_PART})[._-]?", stem):
            return True
        if self.scheme.width > 1 and not ending:  # .E01, .L01, .z01 and their like
            return re.fullmatch(r".*\.[a-z]{0,2}", stem) is not None
        return stem.endswith(".") and (self.scheme.width > 2 or not ending)

    @property
    def padded(self) -> bool:
        """Whether the counter has room to grow, as 01 and ab have."""
        width = self.scheme.width
        return width > 1 and min(self.names) < len(self.scheme.symbols) ** (width - 1)


def _numbered(scheme: Scheme, name: str, counted: dict[str, str]) -> dict[int, str]:
    """The names by number. Two letter cases that share a number are two separate sets."""
    stem, ending = len(scheme.stem), len(scheme.ending)
    spellings: dict[tuple[str, str, bool], dict[int, str]] = {}
    for each in sorted(counted, key=lambda each: (each != name, each)):
        if (number := scheme.number(counted[each])) is not None:
            spelling = each[:stem], each[len(each) - ending :], each[stem:].isupper()
            spellings.setdefault(spelling, {}).setdefault(number, each)
    names: dict[int, str] = {}
    for spelt in spellings.values():
        if not names.keys() & spelt.keys():
            names |= spelt
    return dict(sorted(names.items()))


def _without_words(scheme: Scheme, names: dict[int, str], name: str) -> dict[int, str]:
    """Drops plain words, which parse as counters too. Early and consecutive values stay."""

    def counts(number: int) -> bool:
        word = names[number][len(scheme.stem) :][: scheme.width].lower()
        if word in EXTENSIONS:
            return number - 1 in names and number - 2 in names
        early = scheme.width > 1 and number < 26 and (0 in names or names[number] == name)
        return early or number - 1 in names or number + 1 in names

    return {number: each for number, each in names.items() if counts(number)}


def _series(seen: Scheme, name: str, names: Collection[str]) -> Iterator[Series]:
    shape = re.compile(
        f"{re.escape(seen.stem)}([{seen.symbols}]{{1,9}}){re.escape(seen.ending)}", re.I | re.ASCII
    )
    counted = {each: found[1].lower() for each in names if (found := shape.fullmatch(each))}
    if seen.symbols == HEX and not any(re.fullmatch("0+a", each) for each in counted.values()):
        return
    for width in sorted({len(each) for each in counted.values() if len(each) <= seen.width}):
        for widens in (False, True) if width == 2 else (False,):
            scheme = replace(seen, width=width, widens=widens)
            numbered = _numbered(scheme, name, counted)
            if seen.symbols == ascii_lowercase:
                numbered = _without_words(scheme, numbered, name)
            if name in numbered.values():
                yield Series(scheme, numbered)


def _dmg_series(name: str, names: Collection[str]) -> Iterator[Series]:
    """NAME.dmg is followed by NAME.002.dmgpart."""
    if match := re.fullmatch(_RELATED_NAMES[0], name.lower(), re.DOTALL):
        scheme = Scheme(f"{match[1]}.", 3, digits, _DMG_PARTS)
        counted = {
            each: each[len(scheme.stem) : -len(_DMG_PARTS)] or "001"
            for each in related_names(name, names)
        }
        yield Series(scheme, _numbered(scheme, name, counted | {name: counted.get(name, "001")}))


def series_of(name: str, names: Collection[str]) -> list[Series]:
    """The series that `name` is in with others, the likeliest first. It need not exist itself."""
    names = {name, *names}
    found = list(_dmg_series(name, names))
    for seen, _ in counters(name.lower()):
        found += _series(seen, name, names)
    return sorted(
        (series for series in found if len(series.names) > 1),
        key=lambda s: (-len(s.names), not s.unbroken, not s.is_splitter_output, max(s.names)),
    )


def related_names(name: str, names: Collection[str]) -> list[str]:
    """The files that an archiver or a hypervisor would have made with `name`, and itself."""
    found = set()
    for form in _RELATED_NAMES:
        shape = re.compile(form, re.DOTALL)
        if own := shape.fullmatch(name.lower()):
            matches = {each: shape.fullmatch(each.lower()) for each in {name, *names}}
            found |= {each for each, match in matches.items() if match and match[1] == own[1]}
    # Two formats of one disk, such as .vhd and .vhdx, are not a set.
    shared = os.path.commonprefix([each.lower() for each in found])  # noqa: RUF071 (no paths)
    marked = any(re.search(r"\d|-", each[len(shared) :]) for each in found)
    return sorted(found, key=str.lower) if marked or name.lower().endswith(".dmgpart") else []


def is_always_a_part(name: str) -> bool:
    return re.fullmatch(_ALWAYS_A_PART, name.lower(), re.DOTALL) is not None


def likely_related_names(name: str) -> list[str]:
    """Names to probe where a folder cannot be listed."""
    stem, dot, extension = name.rpartition(".")
    likely = [stem + ending for ending in _SECOND.get(dot + extension.lower(), ())]
    for first, seconds in _SECOND.items():
        for second in seconds:
            shape = "(.*)" + re.sub(r"\d", r"\\d", re.escape(second))
            if match := re.fullmatch(shape, name, re.I | re.DOTALL):
                likely.append(match[1] + first)
    return likely
