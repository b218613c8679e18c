"""The RDF metadata of AFF4 volumes, from their `information.turtle`."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from gffs.sources.aff4.archive import unquoted
from gffs.text import printable

SCHEMA = "http://aff4.org/Schema#"
_TYPE = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type"
_MAX_BYTES = 16 << 20
_PRE_STANDARD_SCHEMA = "http://afflib.org/2009/aff4#"

ALGORITHMS = ("md5", "sha1", "sha256", "sha512", "blake2b")
"""The hashes of the standard by hashlib's names, in the order in which it concatenates them."""


@dataclass(frozen=True)
class StatedHash:
    """The value of a property whose name ends in "hash". Names are without the schema."""

    subject: str
    name: str
    datatype: str
    value: str

    @property
    def algorithm(self) -> str:
        return self.datatype.lower()

    @property
    def label(self) -> str:
        return printable(f"{self.name[:80]} ({self.datatype[:80] or 'no datatype'})")


def map_targets(idx: bytes) -> list[str]:
    """The URNs in the `idx` member of a map."""
    lines = (line.strip("\0 \t\r") for line in idx.decode(errors="replace").split("\n"))
    return [unquoted(line) for line in lines if line]


class Description:
    """MediaInfo by subject and by property, whose names are without the schema."""

    def __init__(self) -> None:
        self._statements: dict[tuple[str, str], list[str]] = defaultdict(list)
        self._hashes: dict[tuple[str, str], list[StatedHash]] = defaultdict(list)

    def add(self, turtle: bytes) -> bool:
        """Returns whether it could be parsed. Statements before a syntax error are kept."""
        import rdflib

        logging.getLogger("rdflib").setLevel(logging.CRITICAL + 1)
        graph, is_whole = rdflib.Graph(), len(turtle) <= _MAX_BYTES
        try:
            graph.parse(data=turtle[:_MAX_BYTES].decode(errors="replace"), format="turtle")
        except Exception:  # its parser raises anything, from AssertionError to RecursionError
            is_whole = False
        for subject, predicate, value in sorted(graph, key=str):
            key = unquoted(str(subject)), str(predicate).removeprefix(SCHEMA)
            is_urn = isinstance(value, rdflib.URIRef)
            self._statements[key].append(unquoted(str(value)) if is_urn else str(value))
            if isinstance(value, rdflib.Literal) and key[1].lower().endswith("hash"):
                datatype = str(value.datatype or "").removeprefix(SCHEMA)
                self._hashes[key].append(StatedHash(*key, datatype, str(value).strip().lower()))
        return is_whole

    @property
    def is_pre_standard(self) -> bool:
        return any(name.startswith(_PRE_STANDARD_SCHEMA) for _, name in self._statements)

    def types(self, subject: str) -> list[str]:
        return self.values(subject, _TYPE)

    def stated(self, subject: str, name: str) -> list[StatedHash]:
        return self._hashes.get((subject, name), [])

    def all_stated(self) -> Iterator[StatedHash]:
        return (stated for values in self._hashes.values() for stated in values)

    def values(self, subject: str, name: str) -> list[str]:
        return self._statements.get((subject, name), [])

    def number(self, subject: str, name: str) -> int | None:
        texts = (text for text in self.values(subject, name) if len(text) < 19)
        return next((int(text) for text in texts if text.isascii() and text.isdigit()), None)

    def of_type(self, *kinds: str) -> list[str]:
        wanted = {SCHEMA + kind for kind in kinds}
        subjects = (subject for subject, name in self._statements if name == _TYPE)
        return [subject for subject in subjects if wanted.intersection(self.types(subject))]

    def hashes(self, subject: str) -> dict[str, str]:
        """The linear hashes of a stream, by algorithm."""
        stated = self.stated(subject, "hash")
        return {each.algorithm: each.value for each in stated if each.algorithm in ALGORITHMS}
