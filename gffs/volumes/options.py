"""What an examiner may say about how volumes are to be read."""

from dataclasses import dataclass

from gffs.volumes.keys import NO_KEYS, Keyring


@dataclass(frozen=True)
class VolumeOptions:
    replay_journal: bool = False
    fat_zone: str | None = None
    """The zone of times that are stored without one."""
    code_page: int | None = None
    """Of FAT's short names."""
    shadow_copies: bool = False
    keyring: Keyring = NO_KEYS
    key_files: tuple[str, ...] = ()
    """Their paths: they are inputs, which no output may replace."""

    def without_keys(self) -> dict[str, object]:
        """What may be written down, as JSON."""
        return {name: value for name, value in vars(self).items() if not name.startswith("key")}
