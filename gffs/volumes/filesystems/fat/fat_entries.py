"""The directory entries of FAT, and the names in them. It follows fatgen103, "FAT Directory
Structure" and "FAT Long Directory Entries"."""

import re
from typing import Annotated, NamedTuple

from gffs.volumes.interface import wide_text
from gffs.volumes.structs import StructLayout

ATTR_VOLUME_ID, ATTR_DIRECTORY, ATTR_LONG_NAME, ATTR_LONG_NAME_MASK = 0x08, 0x10, 0x0F, 0x3F
LAST_LONG_ENTRY, MOST_LONG_ENTRIES = 0x40, 20
FREE_ENTRY, _ESCAPED_E5 = 0xE5, 0x05
ENCRYPTED, _LOWER_CASE_BASE, _LOWER_CASE_EXTENSION = 0x01, 0x08, 0x10  # in DIR_NTRes
CASES = _LOWER_CASE_BASE | _LOWER_CASE_EXTENSION
DOT, DOT_DOT = b".".ljust(11), b"..".ljust(11)
_NAME_PART = re.compile(rb'[^\0-\x20"*+,./:;<=>?[\\\]|]* *')
_LEGAL_NAME = re.compile(rb'[^\0-\x20"*/:<>?][^\0-\x1f"*/:<>?]*')
_GUESSED_CODE_PAGE = 437


class DirectoryEntry(NamedTuple):
    DIR_Name: Annotated[bytes, 0, "11s"]
    DIR_Attr: Annotated[int, 11, "B"]
    DIR_NTRes: Annotated[int, 12, "B"]
    DIR_CrtTimeTenth: Annotated[int, 13, "B"]
    DIR_CrtTime: Annotated[int, 14, "H"]
    DIR_CrtDate: Annotated[int, 16, "H"]
    DIR_LstAccDate: Annotated[int, 18, "H"]
    DIR_FstClusHI: Annotated[int, 20, "H"]
    DIR_WrtTime: Annotated[int, 22, "H"]
    DIR_WrtDate: Annotated[int, 24, "H"]
    DIR_FstClusLO: Annotated[int, 26, "H"]
    DIR_FileSize: Annotated[int, 28, "I"]

    @property
    def is_file(self) -> bool:
        return not self.DIR_Attr & ATTR_VOLUME_ID and self.DIR_Name not in (DOT, DOT_DOT)

    @property
    def name_bytes(self) -> bytes:
        name = self.DIR_Name
        return {FREE_ENTRY: b"_", _ESCAPED_E5: b"\xe5"}.get(name[0], name[:1]) + name[1:]

    @property
    def has_legal_name(self) -> bool:
        """Spaces, and the second bytes of a double-byte code page, are allowed."""
        return bool(_LEGAL_NAME.fullmatch(self.name_bytes))

    @property
    def has_usual_name(self) -> bool:
        name = self.name_bytes
        return name[:1] != b" " and all(map(_NAME_PART.fullmatch, (name[:8], name[8:])))


class LongDirectoryEntry(NamedTuple):
    LDIR_Ord: Annotated[int, 0, "B"]
    LDIR_Name1: Annotated[bytes, 1, "10s"]
    LDIR_Chksum: Annotated[int, 13, "B"]
    LDIR_Name2: Annotated[bytes, 14, "12s"]
    LDIR_Name3: Annotated[bytes, 28, "4s"]


ENTRY, _LONG_ENTRY = StructLayout(DirectoryEntry, "<"), StructLayout(LongDirectoryEntry, "<")


def file_name(
    entry: DirectoryEntry, long_slots: list[bytes], code_page: int | None
) -> tuple[str, str | None]:
    """The name, and what must be said of it. `long_slots` are those that precede the entry."""
    is_deleted, notes = entry.DIR_Name[0] == FREE_ENTRY, []
    parts = [_LONG_ENTRY.parse(slot) for slot in reversed(long_slots)]
    parts = [part for part in parts if (part.LDIR_Ord == FREE_ENTRY) == is_deleted]
    if is_deleted:  # the ordinals are gone, so only the checksum tells which belong together
        parts = [part for part in parts if part.LDIR_Chksum == parts[0].LDIR_Chksum]
    letters = b"".join([part.LDIR_Name1 + part.LDIR_Name2 + part.LDIR_Name3 for part in parts])
    if long_name := wide_text(letters).partition("\0")[0]:
        if _fits_deleted(long_name, parts, entry) if is_deleted else _fits(parts, entry):
            return long_name, None
        notes.append(f"the long name before its entry fails its checks: {long_name!r}")
    if is_deleted:
        notes.append("deleting it has erased the first byte of its name")
    name, note = _short_name(entry, code_page)
    return name, "; ".join([*notes, note] if note else notes) or None


def _checksum(short_name: bytes) -> int:
    checksum = 0
    for byte in short_name:
        checksum = ((checksum >> 1 | checksum << 7) + byte) & 0xFF
    return checksum


def _fits(parts: list[LongDirectoryEntry], entry: DirectoryEntry) -> bool:
    checksum, ordinals = _checksum(entry.DIR_Name), [part.LDIR_Ord for part in parts]
    expected = [*range(1, len(parts)), len(parts) | LAST_LONG_ENTRY]
    return ordinals == expected and all(part.LDIR_Chksum == checksum for part in parts)


def _fits_deleted(name: str, parts: list[LongDirectoryEntry], entry: DirectoryEntry) -> bool:
    """The checksum covers the erased byte, which is known if the long name starts plainly."""
    first = name.lstrip(". ")[:1]
    if not (first.isascii() and first.isalnum()):
        return True
    return _checksum(first.upper().encode() + entry.DIR_Name[1:]) == parts[0].LDIR_Chksum


def _short_name(entry: DirectoryEntry, code_page: int | None) -> tuple[str, str | None]:
    stored = entry.name_bytes
    stored_base, stored_extension = stored[:8].rstrip(b" "), stored[8:].rstrip(b" ")
    base, is_base_valid = oem_text(stored_base, code_page)
    extension, is_extension_valid = oem_text(stored_extension, code_page)
    if entry.DIR_NTRes & _LOWER_CASE_BASE:
        base = base.lower()
    if entry.DIR_NTRes & _LOWER_CASE_EXTENSION:
        extension = extension.lower()
    name = f"{base}.{extension}" if extension else base
    if stored.isascii() or (code_page is not None and is_base_valid and is_extension_valid):
        return name, None
    raw = stored_base + b"." + stored_extension if extension else stored_base
    spelled = "".join(chr(b) if 0x20 <= b < 0x7F and b != ord("%") else f"%{b:02X}" for b in raw)
    if code_page is None:
        guess = f"code page {_GUESSED_CODE_PAGE} is a guess for its name"
        return name, f"{guess}, which is stored as {spelled} (--code-page sets another)"
    return name, f"its name is stored as {spelled}, which is not valid in code page {code_page}"


def oem_text(stored: bytes, code_page: int | None) -> tuple[str, bool]:
    """The text, and whether the code page has all of it. If not, the bytes stay as they are."""
    if stored.isascii():
        return stored.decode(), True
    try:
        return stored.decode(f"cp{code_page or _GUESSED_CODE_PAGE}"), True
    except UnicodeDecodeError:
        return stored.decode("ascii", "surrogateescape"), False
