"""The result of proving an image."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from gffs.custody.signatures import Signer
from gffs.custody.time_stamps import TimeStamp
from gffs.proof import claims
from gffs.proof.explanations import Explanation
from gffs.proof.runs import Run, Runs

SCHEMA = 1
_RUN_KEYS = ("quarantined", "healed", "zero_filled")
SPAN_KEYS = ("unacquired", "withheld")
"""Runs whose key is their reason."""


@dataclass(frozen=True)
class Flaw:
    """What is wrong with one file of a container."""

    segment: str
    problem: str


@dataclass(frozen=True, kw_only=True)
class Report:
    """The attributes are the keys of the JSON report; docs/reports.md explains them."""

    seal: str
    size: int
    sector_size: int
    checked: int
    matrix_damaged: bool = False
    quarantined: Runs = field(default_factory=Runs.of)
    healed: Runs = field(default_factory=Runs.of)
    extra_bytes: int = 0
    likely_other_image: bool = False
    image: str = ""
    source: str = ""
    matrix: str = ""
    digests: Mapping[str, str] = field(default_factory=dict)
    parameters: Mapping[str, object] = field(default_factory=dict)
    notes: Mapping[str, str] = field(default_factory=dict)
    authenticated_by: tuple[str, ...] = ()
    signers: tuple[Signer, ...] = ()
    time: str = field(default="", compare=False)
    tool: str = ""
    read_from: str | None = field(default=None, compare=False)
    read_until: str | None = field(default=None, compare=False)
    source_changed: bool = False
    zero_filled: Runs = field(default_factory=Runs.of)
    computed_digests: Mapping[str, str] | None = None
    looks_displaced: bool = False
    explained: tuple[Explanation, ...] = ()
    container_damage: tuple[Flaw, ...] = ()
    matrix_losses: tuple[str, ...] = ()
    unacquired: Runs = field(default_factory=Runs.of)
    time_stamp: TimeStamp | None = None
    withheld: Runs = field(default_factory=Runs.of)
    next_command: str | None = field(default=None, compare=False)
    parity_found: str | None = field(default=None, compare=False)
    is_disclosure: bool = False
    """In JSON, the key `disclosure` is then present."""

    @property
    def disclosed(self) -> int:
        """The sectors that are not withheld: of an image, all."""
        return self.sectors - self.withheld.sectors

    @property
    def unchecked(self) -> int:
        """The sectors that are there and that nothing has read yet, as in a lazy mount."""
        return self.disclosed - self.checked

    @property
    def disclosure(self) -> dict[str, Any] | None:
        if not self.is_disclosure:
            return None
        return {"statement": self.statement, "sectors": self.disclosed}

    @property
    def statement(self) -> str:
        """What every report on a disclosure says first. Empty for an image."""
        if not self.is_disclosure:
            return ""
        return claims.disclosure_statement(self.disclosed, self.sectors)

    @property
    def is_only_incomplete(self) -> bool:
        """A disclosure that lacks sectors, as its sender wrote it, and shows no other fault."""
        lacks = list(self.quarantined.by_reason()) == ["missing"]
        return self.is_disclosure and lacks and not (self.container_damage or self.source_changed)

    @property
    def differing_digests(self) -> list[str]:
        computed = self.computed_digests or {}
        return [name for name, value in computed.items() if self.digests.get(name, value) != value]

    @property
    def unvouched(self) -> list[str]:
        """The keys whose values neither the seal nor a trusted signature covers."""
        return claims.unvouched(self.authenticated_by)

    @property
    def acquisition_digests(self) -> list[claims.AcquisitionDigest]:
        """They come from the notes, so they do not affect the verdict."""
        note = self.notes.get("acquisition", "")
        return claims.acquisition_digests(note, self.computed_digests or {})

    @property
    def sectors(self) -> int:
        return -(-self.size // self.sector_size)

    @property
    def verdict(self) -> str:
        """About the sectors alone: `intact`, `damaged` or `partial`."""
        if self.quarantined or self.healed or self.extra_bytes or self.differing_digests:
            return "damaged"
        return "intact" if self.checked == self.sectors else "partial"

    def outline(self) -> dict[str, Any]:
        """`to_dict` with the runs left as they are, for writers that stream them."""
        part = {"disclosure": self.disclosure} if self.is_disclosure else {}
        document = {"schema": SCHEMA, **part, "verdict": self.verdict}
        for name in (each.name for each in fields(self) if each.name != "is_disclosure"):
            if name == "checked":
                document["sectors"] = self.sectors
            if (value := getattr(self, name)) is not None:
                document[name] = value
        if self.time_stamp:
            document["time_stamp"] = asdict(self.time_stamp)
        return document | {
            "authenticated_by": list(self.authenticated_by),
            "signers": [asdict(signer) for signer in self.signers],
            "explained": [each.to_dict() for each in self.explained],
            "container_damage": [asdict(flaw) for flaw in self.container_damage],
            "matrix_losses": list(self.matrix_losses),
            "unvouched": self.unvouched,
            "acquisition_digests": [asdict(each) for each in self.acquisition_digests],
        }

    def to_dict(self) -> dict[str, Any]:
        """The JSON report."""
        runs = {name: getattr(self, name) for name in _RUN_KEYS}
        document = self.outline() | {name: list(map(asdict, each)) for name, each in runs.items()}
        return document | {
            name: [{"first": run.first, "count": run.count} for run in getattr(self, name)]
            for name in SPAN_KEYS
        }

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """A mount that an earlier release started has fewer keys."""
        values = {each.name: document[each.name] for each in fields(cls) if each.name in document}
        for name in _RUN_KEYS:
            values[name] = Runs.of(Run(**run) for run in values.get(name, ()))
        values["authenticated_by"] = tuple(values["authenticated_by"])
        values["signers"] = tuple(Signer(**signer) for signer in values["signers"])
        values["explained"] = tuple(map(Explanation.from_dict, values.get("explained", ())))
        values["container_damage"] = tuple(Flaw(**f) for f in values.get("container_damage", ()))
        values["matrix_losses"] = tuple(values.get("matrix_losses", ()))
        for name in SPAN_KEYS:
            values[name] = Runs.of(Run(**run, reason=name) for run in values.get(name, ()))
        values["is_disclosure"] = "disclosure" in document
        if "time_stamp" in values:
            values["time_stamp"] = TimeStamp(**values["time_stamp"])
        return cls(**values)
