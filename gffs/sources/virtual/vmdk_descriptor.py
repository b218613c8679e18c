"""The text that describes a VMDK, by VMware's Virtual Disk Format 5.0."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field

_EXTENT = re.compile(
    rb"(?P<access>RW|RDONLY|NOACCESS)\s+(?P<sectors>\d{1,14})\s+(?P<type>\w+)"
    rb'(?:\s*"(?P<name>[^"]*)")?(?:\s*(?P<offset>\d{1,14}))?\s*(?:#.*)?',
    re.IGNORECASE,
)
_SETTING = re.compile(rb'([\w.:-]+)\s*=\s*(?:"([^"]*)"|([^\s"#]*)).*')


@dataclass(frozen=True)
class ExtentLine:
    access: str
    sectors: int
    type: str
    name: bytes = b""
    first_sector: int = 0


@dataclass
class Descriptor:
    settings: dict[str, bytes] = field(default_factory=dict)
    """By the key in lower case."""
    extents: list[ExtentLine] = field(default_factory=list)
    bad_lines: list[int] = field(default_factory=list)

    def content_id(self, key: str) -> int | None:
        value = self.settings.get(key, b"")
        return int(value, 16) if re.fullmatch(rb"(0x)?[0-9a-fA-F]+", value) else None

    def spellings(self, name: bytes) -> tuple[str, ...]:
        """A file's name in UTF-8, and as it stands: a copy of the file may have either."""
        names = [os.fsdecode(name)]
        with suppress(LookupError, ValueError):
            encoding = self.settings.get("encoding", b"windows-1252").decode()
            converted = os.fsdecode(name.decode(encoding).encode())
            names.insert(0 if "encoding" in self.settings else 1, converted)
        return tuple(dict.fromkeys(names))


def parse_descriptor(text: bytes) -> Descriptor:
    descriptor = Descriptor()
    lines = text.removeprefix(b"\xef\xbb\xbf").splitlines()
    for number, line in enumerate(map(bytes.strip, lines), 1):
        if extent := _EXTENT.fullmatch(line):
            descriptor.extents.append(
                ExtentLine(
                    extent["access"].decode().upper(),
                    int(extent["sectors"]),
                    extent["type"].decode().upper(),
                    extent["name"] or b"",
                    int(extent["offset"] or 0),
                )
            )
        elif setting := _SETTING.fullmatch(line):
            descriptor.settings[setting[1].decode().lower()] = setting[2] or setting[3] or b""
        elif line and not line.startswith(b"#"):
            descriptor.bad_lines.append(number)
    return descriptor
