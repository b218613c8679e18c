"""What someone with the docs and a hex editor does to a matrix."""

import hashlib
import json
import re
import struct

from tests.lab import ROOT


def shell_block(page, heading):
    """The first shell block of a section of the docs."""
    section = (ROOT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.search(r"^```sh\n(.*?)^```", section, re.DOTALL | re.MULTILINE)[1]


def rewrite_header(matrix, *fields):
    """Packs each (offset, format, value) into both headers, with checksums that pass."""
    content = matrix.read_bytes()
    head = bytearray(content[:480])
    for offset, format_, value in fields:
        struct.pack_into(f"<{format_}", head, offset, value)
    header = head + hashlib.sha256(head).digest()
    matrix.write_bytes(header + content[512:-512] + header)


def read_notes(matrix):
    content = matrix.read_bytes()
    return json.loads(content[512:][: struct.unpack_from("<I", content, 288)[0]])


def rewrite_notes(matrix, notes):
    """Replaces both copies of the notes. The seal stays the same."""
    content, packed = matrix.read_bytes(), json.dumps(notes).encode()
    (length,) = struct.unpack_from("<I", content, 288)
    records = content[512 + length : -512 - length]
    matrix.write_bytes(content[:512] + packed + records + packed + content[-512:])
    rewrite_header(matrix, (256, "32s", hashlib.sha256(packed).digest()), (288, "I", len(packed)))
