"""Finds the other segments of a split raw image from the name of one."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from string import ascii_lowercase, ascii_uppercase, digits

from gffs.sources.locations import exists, probe, split_query
from gffs.sources.source import MAX_SEGMENTS
from gffs.sources.urls import local_path

# These would pass for a segment far down an alphabetic set.
ORDINARY = {"dd", "gz", "xz", "md", "aff", "bak", "bin", "csv", "img", "iso", "log", "raw", "txt"}
_FAR = 64  # a letter suffix this far past the last segment belongs to some other file
_NAMES = (
    r"(.*\.)([0-9]{1,9}|[a-z]{1,8}|[A-Z]{1,6})",
    r"(.*[_-]|(?:.*/)?x)([a-z]{2,8})",  # split's own prefix is x
)


@dataclass(frozen=True)
class Scheme:
    """Numbers from .0 or .1, or letters from .a, at any width.

    With `widens` it counts as GNU split does, which keeps the last symbol to announce a longer
    suffix: .yz is followed by .zaaa, and .89 by .9000.
    """

    stem: str
    width: int
    symbols: str
    query: str
    widens: bool = False

    @property
    def letters(self) -> bool:
        return self.symbols != digits

    def _room(self, width: int) -> int:
        """How many suffixes of a width there are before the next widening."""
        return int((len(self.symbols) - 1) * len(self.symbols) ** (width - 1))

    def name(self, number: int) -> str:
        base, width, suffix = len(self.symbols), self.width, ""
        while self.widens and number >= self._room(width):
            number, width = number - self._room(width), width + 1
        while number or len(suffix) < width:
            number, place = divmod(number, base)
            suffix = self.symbols[place] + suffix
        return self.stem + self.symbols[-1] * (width - self.width) + suffix + self.query

    def number(self, suffix: str) -> int | None:
        """The inverse of `name`, for what follows the stem."""
        if not 0 < len(suffix) < 16 or not set(suffix) <= set(self.symbols):
            return None
        widenings = len(suffix) - len(suffix.lstrip(self.symbols[-1])) if self.widens else 0
        number = 0
        for symbol in suffix[widenings:]:
            number = number * len(self.symbols) + self.symbols.index(symbol)
        number += sum(self._room(self.width + step) for step in range(widenings))
        fits = self.widens or not self.letters or len(suffix) == self.width
        return number if fits and self.name(number) == self.stem + suffix + self.query else None

    def present(self) -> dict[int, str]:
        if (stem := local_path(self.stem)) is not None:
            folder, start = os.path.split(stem)
            with suppress(OSError):
                names = [name for name in os.listdir(folder or ".") if name.startswith(start)]
                numbers = {self.number(name[len(start) :]) for name in names}
                return self._without_strays(sorted(n for n in numbers if n is not None))
        bounded = self.letters and not self.widens
        most = min(26**self.width, MAX_SEGMENTS) if bounded else MAX_SEGMENTS
        return self._without_strays(list(probe(map(self.name, range(most)))))

    def _without_strays(self, numbers: list[int]) -> dict[int, str]:
        kept: dict[int, str] = {}
        for number in numbers:
            gap, name = number - next(reversed(kept), -1) - 1, self.name(number)
            suffix = split_query(name)[0][len(self.stem) :]
            far = gap >= (_FAR if self.letters else MAX_SEGMENTS)
            if not (far or (gap and suffix.lower() in ORDINARY)):
                kept[number] = name
        return kept

    def takes(self, location: str, present: Iterable[int]) -> bool:
        """Whether a file there would count as a segment beside the `present` ones."""
        path = split_query(location)[0]
        number = self.number(path[len(self.stem) :]) if path.startswith(self.stem) else None
        return number is not None and number in self._without_strays(sorted({*present, number}))

    def has_any(self, first: int) -> bool:
        """Whether one of a few segments from `first` on exists; the very first may be lost."""
        return any(exists(self.name(first + step)) for step in range(2 if self.letters else 3))

    def as_found(self) -> "Scheme":
        """Widening, if the files say so."""
        if self.width != 2 or self.symbols == ascii_uppercase:
            return self
        wide, turn = replace(self, widens=True), self._room(self.width)
        return wide if not self.has_any(turn) and wide.has_any(turn) else self


def _schemes(stem: str, suffix: str, query: str) -> Iterator[Scheme]:
    """The schemes that have this suffix and of which a start exists, the likeliest first."""
    symbols = next(each for each in (digits, ascii_lowercase, ascii_uppercase) if suffix[0] in each)
    if symbols == digits and len(suffix) > 1 and suffix[0] == "0":
        yield Scheme(stem, len(suffix), symbols, query).as_found()
        return
    # .1000 may follow .999, and .zaaa may follow .yz, so the set may be of a narrower width.
    for width in range(len(suffix), 0, -1):
        scheme = Scheme(stem, width, symbols, query)
        forms = scheme, replace(scheme, widens=width == 2)
        if any(form.number(suffix) is not None for form in forms) and scheme.has_any(0):
            yield scheme.as_found()


def find_segments(location: str) -> tuple[Scheme, dict[int, str]] | None:
    """The set that `location` is a segment of, by number; None for an ordinary file."""
    path, query = split_query(location)
    match = next(filter(None, (re.fullmatch(form, path, re.DOTALL) for form in _NAMES)), None)
    if not match:
        return None
    stem, suffix = match.groups()
    ordinary = suffix.lower() in ORDINARY
    if ordinary and local_path(location) is None:
        return None  # every look would cost a request
    if (scheme := next(_schemes(stem, suffix, query), None)) is None:
        return None
    found, number = scheme.present(), scheme.number(suffix)
    if not found or number is None:
        return None
    # A lost segment may be named, since it means the set; a stray means itself.
    lost = not (ordinary or number > max(found) + _FAR or number in found or exists(location))
    return (scheme, found) if number in found or lost else None
