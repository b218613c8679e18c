"""What a matrix records outside its seal: the case, names and times. A signature covers it."""

import json
import time
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from typing import Any

from gffs.sources.source import MAX_SEGMENTS, Segments


def now() -> str:
    return time_text(time.time())


def time_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True)
class Notes:
    case: str | None = None
    examiner: str | None = None
    note: str | None = None
    image: str | None = None
    source: str | None = None
    created: str | None = None
    tool: str | None = None
    acquisition: str | None = None
    """Which digests matched those of an acquisition log or a container."""
    extended_from: str | None = None
    segments: Segments | None = None

    def texts(self) -> dict[str, str]:
        return {name: value for name, value in vars(self).items() if isinstance(value, str)}

    def pack(self) -> bytes:
        document: dict[str, object] = dict(self.texts())
        if self.segments:
            document["segments"] = vars(self.segments)
        return json.dumps(document, separators=(",", ":")).encode() + b"\n"

    @classmethod
    def unpack(cls, packed: bytes) -> "Notes":
        """Keeps what it understands. Nothing in the notes is needed to prove a sector."""
        try:
            document = dict(json.loads(packed))
        except (ValueError, TypeError, RecursionError):
            return cls()
        names = [field.name for field in fields(cls) if field.name != "segments"]
        texts = {name: document[name] for name in names if isinstance(document.get(name), str)}
        return cls(**texts, segments=_segments(document.get("segments")))


def _segments(value: Any) -> Segments | None:
    try:
        first = value["first"]
        sizes = tuple((size, count) for size, count in value["sizes"])
    except (TypeError, KeyError, ValueError):
        return None
    numbers = [first, *(number for run in sizes for number in run)]
    if not all(type(number) is int and number >= 0 for number in numbers):
        return None
    return Segments(first, sizes) if sum(count for _, count in sizes) <= MAX_SEGMENTS else None
