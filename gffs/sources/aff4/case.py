"""The case details and the sector size in the description of an AFF4 image."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime

from gffs.sources.aff4.archive import members
from gffs.sources.aff4.description import Description
from gffs.sources.aff4.forms import DISK_TYPES
from gffs.sources.case_details import CaseDetails
from gffs.sources.source import Source


def sound_description(volumes: Iterable[Source]) -> Description:
    """That of the volumes in which it passes its checksum."""
    description = Description()
    for volume in volumes:
        if member := members(volume, lambda _: None).get("information.turtle"):
            turtle, is_sound = member.whole()
            if is_sound:
                description.add(turtle)
    return description


def block_size(description: Description) -> int | None:
    sizes = (description.number(image, "blockSize") for image in description.of_type(*DISK_TYPES))
    return next(filter(None, sizes), None)


def case_details(description: Description) -> CaseDetails:
    """An image may have many case notes. They are joined, oldest first."""

    def joined(subjects: list[str], name: str) -> str:
        values = (value for subject in subjects for value in description.values(subject, name))
        return "; ".join(dict.fromkeys(filter(None, values)))

    case = description.of_type("CaseDetails", "CaseNotes")
    case.sort(key=lambda subject: description.values(subject, "timestamp"))
    disks, acquired = description.of_type(*DISK_TYPES), None
    for subject in description.of_type("TimeStamps"):
        if description.values(subject, "operation") == ["CAPTURE"]:
            with suppress(ValueError):
                acquired = acquired or datetime.fromisoformat(joined([subject], "startTime"))
    return CaseDetails(
        case_number=joined(case, "caseNumber") or joined(case, "caseName"),
        evidence_number=joined(case, "evidenceNumber"),
        examiner=joined(case, "examiner"),
        description=joined(case, "caseDescription"),
        notes=joined(case, "notes"),
        model=joined(disks, "diskModel"),
        serial_number=joined(disks, "diskSerial"),
        acquired=acquired,
    )
