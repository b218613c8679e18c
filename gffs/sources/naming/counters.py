"""Counters in file names, such as .001 and xaa: where they stand, and what they count."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from string import ascii_lowercase, ascii_uppercase, digits

HEX = digits + "abcdef"
# Common extensions, which would be mistaken for a late segment of a lettered set.
EXTENSIONS = {"dd", "gz", "xz", "md", "aff", "bak", "bin", "csv", "img", "iso", "log", "raw", "txt"}


@dataclass(frozen=True)
class Scheme:
    """Numbers from .0 or .1, or letters from .a, at any width.

    With `widens` it counts as GNU split does, which keeps the last symbol to announce a longer
    suffix: .yz is followed by .zaaa, and .89 by .9000.
    """

    stem: str
    width: int
    symbols: str
    ending: str
    """What follows the counter: the rest of the name, or the query of a URL."""
    widens: bool = False

    @property
    def letters(self) -> bool:
        return self.symbols != digits

    @property
    def latest_start(self) -> int:
        """The highest number that the first segment may have."""
        return 0 if self.letters else 1

    def capacity(self, width: int) -> int:
        """How many suffixes of a width there are before the next widening."""
        return int((len(self.symbols) - 1) * len(self.symbols) ** (width - 1))

    def name(self, number: int) -> str:
        base, width, suffix = len(self.symbols), self.width, ""
        while self.widens and number >= self.capacity(width):
            number, width = number - self.capacity(width), width + 1
        while number or len(suffix) < width:
            number, place = divmod(number, base)
            suffix = self.symbols[place] + suffix
        return self.stem + self.symbols[-1] * (width - self.width) + suffix + self.ending

    def number(self, suffix: str) -> int | None:
        """The inverse of `name`, for what follows the stem."""
        if not 0 < len(suffix) < 16 or not set(suffix) <= set(self.symbols):
            return None
        widenings = len(suffix) - len(suffix.lstrip(self.symbols[-1])) if self.widens else 0
        number = 0
        for symbol in suffix[widenings:]:
            number = number * len(self.symbols) + self.symbols.index(symbol)
        number += sum(self.capacity(self.width + step) for step in range(widenings))
        fits = self.widens or not self.letters or len(suffix) == self.width
        return number if fits and self.name(number) == self.stem + suffix + self.ending else None


def counters(name: str, max_letters: int = 6) -> Iterator[tuple[Scheme, str]]:
    """Each part of a name that may be a counter, with its scheme: the last two runs of digits, and
    the letters at the end of the name or before one of its last two dots."""
    for run in list(re.finditer(r"[0-9]+", name))[:-3:-1]:
        if len(run[0]) < 10:
            yield Scheme(name[: run.start()], len(run[0]), digits, name[run.end() :]), run[0]
    for end in [len(name), *[dot.start() for dot in re.finditer(r"\.", name)][:-3:-1]]:
        for width in range(1, min(end, max_letters) + 1):
            counter = name[end - width : end]
            for symbols in (ascii_lowercase, ascii_uppercase, HEX):
                if set(counter) <= set(symbols):
                    yield Scheme(name[: end - width], width, symbols, name[end:]), counter
