"""Records that claim much in a few bytes are refused before anything is hashed for them."""

import struct
import zlib

import pytest

import gffs
from gffs.disclosure.layout import Part
from gffs.disclosure.record import HEAD
from scripts.fuzzing import forgery
from tests.disclosure.making import disclose_sectors
from tests.lab import MIB, Case

BUNDLES, SECTORS = 4, 4096


@pytest.mark.parametrize("fault", ["one place", "no room for cells", "no index"])
def test_a_record_that_cannot_be_proven_is_one_run_whatever_its_marks(tmp_path, fault):
    (image := tmp_path / "image.dd").write_bytes(b"\xff" * BUNDLES * 2 * MIB)
    case, path = Case.sealed(tmp_path, image), tmp_path / "part"
    disclose_sectors(*case.paths, path, [(0, BUNDLES * SECTORS)])
    parts, records = forgery.parts_and_records(path.read_bytes())
    cells = records[HEAD.size + HEAD.unpack_from(records)[0] : len(records) // BUNDLES]
    packed = zlib.compress(b"\0\4" * (SECTORS // 2))
    record = HEAD.pack(len(packed), zlib.crc32(packed), zlib.crc32(cells)) + packed
    record += b"" if fault == "no room for cells" else cells
    step = 0 if fault == "one place" else len(record)
    parts[Part.OFFSETS] = struct.pack(f"<{BUNDLES}Q", *(n * step for n in range(BUNDLES)))
    if fault == "no index":
        parts[Part.INDEXES] = b""
    path.write_bytes(forgery.disclosure_of(parts, record * BUNDLES))
    runs = gffs.verify(path).quarantined
    assert len(runs) <= BUNDLES and sum(run.count for run in runs) == BUNDLES * SECTORS
