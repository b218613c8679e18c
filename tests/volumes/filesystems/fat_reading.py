"""Reads all of a FAT or exFAT image in memory, as `extract` does, and edits such images."""

import struct
from dataclasses import dataclass, field

from gffs.files.worker.books import Ledger
from gffs.files.worker.protocol import Book
from gffs.intervals import Intervals
from gffs.volumes.detect import recognise
from gffs.volumes.errors import Unreadable
from gffs.volumes.options import VolumeOptions
from tests.volumes.memory import device_of


def opened(data, *lost, **options):
    ((format_, device),) = recognise(device_of(data, lost))
    return format_.open(device, VolumeOptions(**options))


@dataclass
class Reading:
    """What came of each path."""

    files: dict = field(default_factory=dict)
    refused: dict = field(default_factory=dict)
    incomplete: dict = field(default_factory=dict)
    notes: dict = field(default_factory=dict)
    nodes: dict = field(default_factory=dict)
    entries: dict = field(default_factory=dict)
    gaps: list = field(default_factory=list)

    @property
    def is_whole(self):
        return not (self.refused or self.incomplete or self.gaps)


def stream_bytes(data, stream):
    content = bytearray(stream.size)
    for offset, at, length in stream.extents():
        length = max(min(length, stream.size - offset), 0)
        content[offset : offset + length] = data[at : at + length]
    return bytes(content)


def read_all(data, *lost, deleted=False, **options):
    """The files in use, with those that no folder lists under `?`; or else the deleted ones."""
    system, reading = opened(data, *lost, **options), Reading()
    ledger, entered = Ledger(system, lambda: None), set()
    rows = [*ledger.records(), *ledger.space(len(data))]
    reading.gaps = [str(row[1]) for row in rows if row[0] == Book.GAP]
    doubts = {row[1]: row[2] for row in rows if row[0] == Book.DOUBT and row[3]}

    def visit(path, entry, is_deleted):
        reading.entries[path] = entry
        try:
            node = reading.nodes[path] = system.node(entry.key)
            reading.notes[path] = "; ".join(filter(None, [entry.note, *node.notes]))
            if node.folder is not None:
                enter(path, node.folder)
            elif is_deleted == deleted:
                space = Intervals.of((at, at + n) for _, at, n in node.content.extents())
                if entry.inode in doubts or (is_deleted and space - system.free(space)):
                    raise Unreadable("its space is another file's")
                reading.files[path] = stream_bytes(data, node.content)
        except Unreadable as error:
            reading.refused[path] = str(error)

    def enter(path, folder):
        if folder in entered:
            raise Unreadable("it has another name too")
        entered.add(folder)
        for is_deleted in (False, True) if deleted else (False,):
            try:
                for entry in system.deleted(folder) if is_deleted else system.entries(folder):
                    if not entry.internal:
                        visit(f"{path}/{entry.name}".lstrip("/"), entry, is_deleted)
            except Unreadable as error:
                reading.incomplete[path] = str(error)

    visit("", system.root, False)
    for row in rows:
        if row[0] == Book.UNLISTED:
            visit(f"?/{row[2].name}", row[2], False)
    return reading


def slot_of(data, path, deleted=False):
    """Where the file's short entry or File entry lies."""
    return read_all(data, deleted=deleted).entries[path].key % 2**64 // 32 * 32


def blank_sector(data, at):
    data[at // 512 * 512 : at // 512 * 512 + 512] = bytes(512)


def rotating_sum(data, bits):
    total = 0
    for byte in data:
        total = ((total >> 1 | total << bits - 1) + byte) % 2**bits
    return total


def renew_set_checksum(data, at):
    entries = data[at : at + 32 * (data[at + 1] + 1)]
    struct.pack_into("<H", data, at + 2, rotating_sum(entries[:2] + entries[4:], 16))
