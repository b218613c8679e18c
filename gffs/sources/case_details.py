"""What a container records about the case and the acquisition. No seal covers any of it."""

from dataclasses import dataclass, replace
from datetime import datetime


@dataclass(frozen=True)
class CaseDetails:
    """What is not recorded is empty. A date has no zone if the container gives none."""

    case_number: str = ""
    evidence_number: str = ""
    examiner: str = ""
    description: str = ""
    notes: str = ""
    model: str = ""
    serial_number: str = ""
    acquired: datetime | None = None
    system_date: datetime | None = None
    """What the clock of the acquired computer showed."""

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def completed_by(self, other: "CaseDetails") -> "CaseDetails":
        return replace(other, **{name: value for name, value in vars(self).items() if value})
