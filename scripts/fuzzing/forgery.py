"""Gives a mutated file checksums that pass, so that it reaches the code behind them."""

import hashlib
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from gffs.disclosure.layout import Contents, Part
from gffs.heal.parity_file import ParityHeader
from gffs.matrix import frame
from gffs.matrix.header import Header
from gffs.matrix.layout import GAP, PARITY_FRAGMENT
from gffs.shares.share import SYMBOL, ShareHeader
from gffs.sources.local.raw import RawSource

_CHECKED = frame.SIZE - 32
_LARGEST = 1 << 20  # a file whose header claims more is left as short as it is


def _sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def reframed(file: bytes) -> bytes:
    """With the first header at both ends, under a valid checksum."""
    head = file[:_CHECKED].ljust(_CHECKED, b"\0")
    head += _sha256(head)
    return head + file[frame.SIZE : -frame.SIZE] + head


def with_notes(matrix: bytes, notes: bytes) -> bytes:
    header = Header.unpack(matrix[: frame.SIZE])
    layout = header.layout
    middle = matrix[frame.SIZE + layout.notes_bytes : layout.second_notes_at]
    layout = replace(layout, notes_bytes=len(notes))
    head = replace(header, layout=layout, notes_digest=_sha256(notes)).packed
    return head + notes + middle + notes + head


def rechained(matrix: bytes) -> bytes:
    """As long as its header says, with indexes, a table and a root that fit its cells."""
    header = Header.unpack(matrix[: frame.SIZE])
    layout = header.layout
    if layout.matrix_size > _LARGEST:
        return matrix
    matrix = matrix.ljust(layout.matrix_size, b"\0")
    fragment = PARITY_FRAGMENT * layout.parameters.hash_size
    records = table = b""
    for stripe in range(layout.stripes):
        record, stored = layout.record(stripe), matrix[layout.record_at(stripe) :]
        parity = stored[record.parity_at :][: record.parity_bytes]
        parts = [stored[record.cells_at(bundle)] for bundle in range(record.bundles)]
        parts += [parity[at : at + fragment] for at in range(0, len(parity), fragment)]
        index = b"".join(map(_sha256, parts))
        records += index + b"".join(parts) + bytes(GAP) + index
        table += _sha256(index)
    notes = matrix[frame.SIZE :][: layout.notes_bytes]
    front = matrix[frame.SIZE + layout.notes_bytes : layout.record_at(0)]
    records = front + records + matrix[layout.sections_at : layout.table_at]
    head = replace(header, root=_sha256(table), notes_digest=_sha256(notes)).packed
    return head + notes + records + table + bytes(GAP) + notes + head


def recheck_parity(path: Path) -> None:
    with RawSource(str(path)) as file:
        header = ParityHeader.read(file)
        if header.file_size > _LARGEST:
            return
        head, bands = frame.PARITY.read(file), range(header.bands)
        fragments = [
            each for band in bands for each in header.record(band, header.load(file, band)[0])
        ]
    path.write_bytes(head + b"".join(fragments) + head)


def recheck_share(path: Path) -> None:
    with RawSource(str(path)) as file:
        header = ShareHeader.read(file)
    if header.file_size > _LARGEST:
        return
    stored = path.read_bytes().ljust(header.file_size, b"\0")
    size = (header.file_size - 2 * frame.SIZE) // header.codewords
    packets = np.zeros((header.shape.symbols, SYMBOL), np.uint8)
    symbols, records = header.cut(packets).reshape(-1), []
    for codeword in range(header.codewords):
        end = frame.SIZE + (codeword + 1) * size
        symbols[:] = np.frombuffer(stored[end - len(symbols) : end], np.uint8)
        records.append(header.record(codeword, packets)[0] + symbols.tobytes())
    path.write_bytes(header.pack() + b"".join(records) + header.pack())


def disclosure_of(parts: list[bytes], records: bytes) -> bytes:
    lengths, crcs = [len(part) for part in parts], [zlib.crc32(part) for part in parts]
    head = Contents(len(records), lengths, crcs).pack()
    return b"".join([head, *parts, records, *parts, head])


def parts_and_records(disclosure: bytes) -> tuple[list[bytes], bytes]:
    """As the first header cuts it, whatever its checksum is."""
    contents = Contents.unpack(disclosure[: frame.SIZE].ljust(frame.SIZE, b"\0"))
    parts = [disclosure[contents.copies(part)[0] :][: contents.lengths[part]] for part in Part]
    return parts, disclosure[contents.records_at :][: contents.records_bytes]


def with_part_checks(disclosure: bytes) -> bytes:
    return disclosure_of(*parts_and_records(disclosure))
