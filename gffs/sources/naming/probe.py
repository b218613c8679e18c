"""Finds the other segments of a set on a server that cannot list a folder."""

from string import digits

from gffs.sources.locations import exists
from gffs.sources.naming.counters import EXTENSIONS, HEX, Scheme, counters
from gffs.sources.naming.folders import Folder
from gffs.sources.naming.series import likely_related_names

_MAX_MISSES = 3  # absent names in a row, after which a counter is given up
_MAX_MISSES_IN_A_SET = 32


def sibling_names(folder: Folder, name: str) -> list[str]:
    """The names in the folder, or at least those that may be of one set with `name`."""
    if (listed := folder.listing()) is not None:
        return listed
    probe = SegmentProbe(folder)
    found = probe.siblings_of(name)
    return [] if found and probe.matches_any_name(name) else found


class SegmentProbe:
    """Tests likely names for existence, with one request for each name."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._answers: dict[str, bool] = {}

    def _has(self, name: str) -> bool:
        if name not in self._answers:
            self._answers[name] = exists(self._folder.location(name))
        return self._answers[name]

    def matches_any_name(self, name: str) -> bool:
        """Some servers answer every request with success."""
        return self._has(f"{name}.no-such-part")

    def siblings_of(self, name: str) -> list[str]:
        self._answers[name] = True
        for start in [name, *filter(self._has, likely_related_names(name))]:
            for scheme, counter in counters(start.lower()):
                if _is_worth_probing(scheme, counter) and not self._follow(scheme, start, counter):
                    return []
            for likely in likely_related_names(start):
                self._has(likely)
        return [each for each, there in self._answers.items() if there and each != name]

    def _follow(self, scheme: Scheme, name: str, counter: str) -> bool:
        """Counts up from the start and from `name`. False if the server matches any name."""
        own, found = scheme.number(counter) or 0, 0
        for number in (0, max(0, own - _MAX_MISSES)):
            misses = 0
            while misses < (_MAX_MISSES_IN_A_SET if found else _MAX_MISSES + 1):
                spellings = _spellings(scheme, name, number)
                if any(map(self._has, spellings if misses < _MAX_MISSES else spellings[:1])):
                    misses = 0
                    if number != own:
                        found += 1
                    if found == 1 and self.matches_any_name(name):
                        return False
                else:
                    misses += 1
                number += 1
        return True


def _is_worth_probing(scheme: Scheme, counter: str) -> bool:
    if scheme.symbols == digits:
        return True
    if scheme.symbols == HEX:
        return len(counter) > 1 and counter[0] == "0" and not scheme.stem[-1:].isdigit()
    return len(counter) > 1 and set(counter[:-1]) == {"a"} and counter not in EXTENSIONS


def _spellings(scheme: Scheme, name: str, number: int) -> list[str]:
    """The name with another number: in the letter case of `name`, and then in the usual others."""
    stem, ending = name[: len(scheme.stem)], name[len(name) - len(scheme.ending) :]
    counter = scheme.name(number)[len(stem) :].removesuffix(scheme.ending)
    own = stem + (counter.upper() if name[len(stem)].isupper() else counter) + ending
    start, dot, extension = own.rpartition(".")
    return list(dict.fromkeys([own, start + dot + extension.swapcase(), own.upper(), own.lower()]))
