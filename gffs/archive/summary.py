"""The one summary of a scrub, as text, JSON or CSV."""

import csv
import io
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

from gffs.archive import previous
from gffs.archive.scrub import STATUSES, Outcome
from gffs.matrix.notes import now
from gffs.text import counted, csv_cell, printable
from gffs.version import TOOL


@dataclass(frozen=True)
class Summary:
    """What a scrub found under its root."""

    root: str
    outcomes: Sequence[Outcome]
    other_files: Sequence[str]
    authenticated: bool
    compared: bool
    """With an earlier summary."""

    @property
    def counts(self) -> dict[str, int]:
        found = Counter(each.status for each in self.outcomes)
        return {status: found[status] for status in STATUSES + previous.STATUSES * self.compared}

    @property
    def _columns(self) -> list[str]:
        return [f.name for f in fields(Outcome) if self.compared or f.name != "previous_seal"]

    def render(self, name: str) -> Iterator[str]:
        return {"text": self._text, "json": self._json, "csv": self._csv}[name]()

    def _text(self) -> Iterator[str]:
        listed = Counter(each.image for each in self.outcomes)
        for each in self.outcomes:
            healer = each.parity or "the matrix alone"
            notes = [each.detail] if each.detail else []
            if each.status == "healable":
                notes.append(f"{healer} heals it")
            if each.resumed:
                notes.append("resumed")
            if listed[each.image] > 1:
                notes.append(f"against {each.matrix}")
            remark = f"  ({'; '.join(notes)})" if notes else ""
            yield printable(f"{each.status:9}  {each.image}{remark}") + "\n"
        tally = ", ".join(f"{count:,} {status}" for status, count in self.counts.items() if count)
        images = counted(len(self.outcomes), "image")
        yield f"\n{images} in {printable(self.root)} at {now()}: {tally}.\n"
        if self.other_files:
            others = counted(len(self.other_files), "other file")
            yield f"Not checked, since no image: {others}; --format json names them.\n"
        if not self.authenticated:
            yield "The matrices themselves were not authenticated: give --trust.\n"

    def _json(self) -> Iterator[str]:
        def plain(value: object) -> object:
            return printable(value) if isinstance(value, str) else value

        columns = self._columns
        document = {
            "schema": 1,
            "root": printable(self.root),
            "time": now(),
            "tool": TOOL,
            "authenticated_by": ["signature"] * self.authenticated,
            "counts": self.counts,
            "images": [{key: plain(getattr(e, key)) for key in columns} for e in self.outcomes],
            "other_files": list(map(printable, self.other_files)),
        }
        yield json.dumps(document, indent=2) + "\n"

    def _csv(self) -> Iterator[str]:
        def cell(value: object) -> object:
            if isinstance(value, bool):
                return json.dumps(value)
            return csv_cell(value) if isinstance(value, str) else value

        table, columns = io.StringIO(), self._columns
        writer = csv.writer(table, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([cell(getattr(each, key)) for key in columns] for each in self.outcomes)
        yield table.getvalue()
