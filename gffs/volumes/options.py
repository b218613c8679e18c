"""What an examiner may say about how volumes are to be read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class VolumeOptions:
    replay_journal: bool = False
    fat_zone: str | None = None
    """The zone of times that are stored without one."""
    code_page: int | None = None
    """Of FAT's short names."""
