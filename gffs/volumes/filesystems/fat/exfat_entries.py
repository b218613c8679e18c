"""The directory entry sets of exFAT. It follows the exFAT specification, sections 6 to 8."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.filesystems.fat.directory import Slots
from gffs.volumes.interface import wide_text
from gffs.volumes.structs import StructLayout

IN_USE, SECONDARY, BENIGN = 0x80, 0x40, 0x20  # in EntryType
ALLOCATION_BITMAP, UP_CASE_TABLE, VOLUME_LABEL, FILE = 0x81, 0x82, 0x83, 0x85
VOLUME_GUID, STREAM_EXTENSION, FILE_NAME = 0xA0, 0xC0, 0xC1
ALLOCATION_POSSIBLE, NO_FAT_CHAIN = 0x01, 0x02
DIRECTORY, ENCRYPTED = 0x10, 0x8000  # in FileAttributes, and in Reserved1
_LETTERS_IN_ENTRY = 15


class FileEntry(NamedTuple):
    EntryType: Annotated[int, 0, "B"]
    SecondaryCount: Annotated[int, 1, "B"]
    SetChecksum: Annotated[int, 2, "H"]
    FileAttributes: Annotated[int, 4, "H"]
    """Other primary entries have their GeneralPrimaryFlags here."""
    Reserved1: Annotated[int, 6, "H"]
    CreateTimestamp: Annotated[int, 8, "I"]
    LastModifiedTimestamp: Annotated[int, 12, "I"]
    LastAccessedTimestamp: Annotated[int, 16, "I"]
    Create10msIncrement: Annotated[int, 20, "B"]
    LastModified10msIncrement: Annotated[int, 21, "B"]
    CreateUtcOffset: Annotated[int, 22, "B"]
    LastModifiedUtcOffset: Annotated[int, 23, "B"]
    LastAccessedUtcOffset: Annotated[int, 24, "B"]


class StreamExtension(NamedTuple):
    """Every entry that owns clusters has its last two fields."""

    GeneralSecondaryFlags: Annotated[int, 1, "B"]
    NameLength: Annotated[int, 3, "B"]
    NameHash: Annotated[int, 4, "H"]
    ValidDataLength: Annotated[int, 8, "Q"]
    FirstCluster: Annotated[int, 20, "I"]
    DataLength: Annotated[int, 24, "Q"]


class NameEntry(NamedTuple):
    """A File Name entry, or with `CharacterCount` a Volume Label entry."""

    CharacterCount: Annotated[int, 1, "B"]
    FileName: Annotated[bytes, 2, "30s"]


FILE_ENTRY, STREAM = StructLayout(FileEntry, "<"), StructLayout(StreamExtension, "<")
_NAME = StructLayout(NameEntry, "<")


class EntrySet(NamedTuple):
    """A primary entry, and the secondary entries that follow it."""

    positions: list[int]
    slots: list[bytes]
    meets_gap: bool = False

    @property
    def kind(self) -> int:
        return self.slots[0][0] | IN_USE

    @property
    def has_stream(self) -> bool:
        return len(self.slots) > 1 and self.slots[1][0] | IN_USE == STREAM_EXTENSION

    @property
    def is_cut_short(self) -> bool:
        return len(self.slots) <= FILE_ENTRY.parse(self.slots[0]).SecondaryCount

    def name(self) -> str:
        """For a file that has a stream. It is empty unless all of it is there."""
        length = STREAM.parse(self.slots[1]).NameLength
        parts = self.slots[2 : 2 + -(-length // _LETTERS_IN_ENTRY)]
        name = b"".join([_NAME.parse(s).FileName for s in parts if s[0] | IN_USE == FILE_NAME])
        return wide_text(name[: 2 * length]) if len(name) >= 2 * length else ""

    def has_right_checksum(self) -> bool:
        """Most drivers leave it as it is when they clear the InUse bits, and some renew it."""
        stored = FILE_ENTRY.parse(self.slots[0]).SetChecksum

        def is_right(data: bytes) -> bool:
            return _checksum(data[:2] + data[4:]) == stored

        return is_right(b"".join(self.slots)) or is_right(
            b"".join([bytes([slot[0] | IN_USE]) + slot[1:] for slot in self.slots])
        )

    def has_wrong_hash(self, name: str) -> bool:
        """Only names in ASCII are checked: for them, every up-case table is the same."""
        stored = STREAM.parse(self.slots[1]).NameHash
        return name.isascii() and _checksum(name.upper().encode("utf-16-le")) != stored

    def extensions(self) -> Iterator[tuple[int, bytes]]:
        """A file's secondary entries other than its stream and its name."""
        for at, slot in zip(self.positions[2:], self.slots[2:], strict=True):
            if slot[0] | IN_USE != FILE_NAME:
                yield at, slot


def entry_sets(slots: Slots) -> Iterator[EntrySet]:
    """A secondary entry that belongs to no primary one comes as a set of its own."""
    current, wanted = EntrySet([], []), 0
    for at, slot in slots:
        if wanted and slot and slot[0] & SECONDARY and not (slot[0] ^ current.slots[0][0]) & IN_USE:
            current.positions.append(at)
            current.slots.append(slot)
            wanted -= 1
        else:
            if wanted:
                yield current._replace(meets_gap=slot is None)
            if slot is None:
                wanted = 0
                continue
            current, kind = EntrySet([at], [slot]), slot[0] | IN_USE
            wanted = slot[1] if kind == FILE or kind & (SECONDARY | BENIGN) == BENIGN else 0
        if not wanted:
            yield current
    if wanted:
        yield current


def label_in(slot: bytes) -> str:
    label = _NAME.parse(slot)
    return wide_text(label.FileName[: 2 * label.CharacterCount])


def _checksum(data: bytes) -> int:
    checksum = 0
    for byte in data:
        checksum = ((checksum >> 1 | checksum << 15) + byte) & 0xFFFF
    return checksum
