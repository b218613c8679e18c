"""What a whole walk of a volume has found beside its tree. `worker.books` has the method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gffs.files.model import Name, Problem
from gffs.files.worker.protocol import Book


@dataclass
class Books:
    is_partial: bool = False
    """They are those of a disclosure, which may lack the folder that lists a file."""
    unlisted: dict[int | None, list[tuple[str, Name]]] = field(default_factory=dict)
    """The files in use that no folder lists, by the folder that they name; None for orphans."""
    gaps: list[Problem] = field(default_factory=list)
    doubts: dict[int, tuple[str, bool]] = field(default_factory=dict)
    """By inode: what is wrong with a file's space, and whether it may hold other bytes."""
    lost_names: str | None = None
    """A clause on the folders that are incomplete."""
    files: int = 0
    met_quarantine: bool = False

    def take(self, row: Any, problem_of: Callable[[Any], Problem | None]) -> None:
        kind, *values = row
        if kind == Book.UNLISTED:
            folder, (name, inode, key, is_internal, note) = values
            notes = filter(
                None, (f"no {'disclosed ' if self.is_partial else ''}folder lists it", note)
            )
            found = str(name), Name(int(inode), int(key), note="; ".join(notes))
            if not is_internal:
                self.unlisted.setdefault(folder, []).append(found)
        elif kind == Book.DOUBT:
            self.doubts[int(values[0])] = str(values[1]), bool(values[2])
        elif kind == Book.FOLDERS and (problem := problem_of(values[0])):
            which = f"the folder {values[1]}" if values[1] else "its top folder"
            more = (
                f", {'nor' if problem.is_withheld else 'and so'} are {values[2] - 1:,} more"
                if values[2] > 1
                else ""
            )
            state = (
                "not disclosed in full" if problem.is_withheld else f"incomplete ({problem.text})"
            )
            self.lost_names = f"{which} is {state}{more}"
        elif kind == Book.TOTAL:
            self.files, self.met_quarantine = int(values[0]), bool(values[1])
        elif problem := problem_of(values[0]):
            self.gaps.append(problem)
