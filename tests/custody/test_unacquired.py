"""Sectors that the imager never read are kept, shown, and refused on request."""

import hashlib
import os
import struct
import zlib

import pytest

import gffs
from gffs.audit.formats import FORMATS
from gffs.matrix.file import Matrix
from tests.heal.clinic import put
from tests.lab import (
    MIB,
    SECTOR,
    failing_sectors,
    random_image,
    refusal,
    result,
    run,
    sectors_of,
    tool,
)
from tests.volumes import disks

FILLER = {*range(300, 310), 4000, *range(8190, 8192)}
MAPFILE = """\
# Mapfile. Created by GNU ddrescue version 1.27
# current_pos  current_status  current_pass
0x00000000     +               1
#      pos        size  status
0x00000000  0x00025800  +
0x00025800  0x00000200  -
0x00025A00  0x00001200  /
0x00026C00  0x001CD400  +
0x001F4000  0x00000200  *
0x001F4200  0x0020BA00  +
0x003FFC00  0x00000400  ?
"""
GUYMAGER = """\
During acquisition, 13 bad sectors have been encountered. They have been replaced by zeroed \
sectors. The sector numbers are:
   300-309, 4000,
   8190-8191
During verification, 1 bad sectors have been encountered. The sector numbers are:
   77
State: Finished successfully (with 13 bad sectors)

MD5 hash                   : {md5}
"""


@pytest.fixture
def image(tmp_path):
    return random_image(tmp_path / "image.dd", 4 * MIB)


@pytest.fixture
def mapped(image):
    image.with_name("map").write_text(MAPFILE)
    gffs.seal(image, mapfile=image.with_name("map"))
    return image, image.with_name("image.dd.gffs")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("flag", ["--mapfile", "--acquisition-log"])
def test_a_mapfile_or_a_log_gives_them_also_from_windows(image, tmp_path, flag, encoding):
    text = (
        MAPFILE
        if flag == "--mapfile"
        else GUYMAGER.format(md5=hashlib.md5(image.read_bytes()).hexdigest())
    )
    (tmp_path / "list").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    sealed = result("seal", image, flag, tmp_path / "list", "--digest", "md5")
    assert sealed["seal"] == gffs.seal(image, tmp_path / "plain", digests="md5").seal
    report = gffs.verify(image)
    assert (report.verdict, sectors_of(report.unacquired)) == ("intact", FILLER)
    assert sealed["unacquired_sectors"] == len(FILLER)


def test_a_list_of_another_disk_is_refused(image, tmp_path):
    (tmp_path / "map").write_text(MAPFILE + "0x00400000 512 +\n")
    line = refusal("seal", image, "--mapfile", tmp_path / "map")
    assert "4,194,816" in line and "4,194,304" in line
    with open(image, "rb") as piped:
        assert "4,194,816" in refusal(
            "seal", "-", tmp_path / "m", "--mapfile", tmp_path / "map", stdin=piped
        )
    assert "line 1 " in refusal("seal", image, "--mapfile", image)
    (tmp_path / "log").write_text(GUYMAGER.replace("4000,", ""))
    assert "lists 12" in refusal("seal", image, "--acquisition-log", tmp_path / "log")


@pytest.fixture
def short_rescue(image, tmp_path):
    """ddrescue's image and mapfile of a disk with one bad sector, and 64 KiB more at its end."""
    faults = "0 + 1\n0 512 +\n512 512 -\n1024 0x3EFC00 +\n0x3F0000 0x10000 -\n0x400000 512 +\n"
    (tmp_path / "faults").write_text(faults)
    tool("ddrescue", "-q", "--test-mode=faults", image, "short.dd", "short.map", cwd=tmp_path)
    return tmp_path / "short.dd", tmp_path / "short.map"


@pytest.mark.parametrize("is_piped", [False, True])
def test_a_rescue_that_ends_early_is_sealed_with_a_warning(short_rescue, tmp_path, is_piped):
    short, map_ = short_rescue
    with open(short, "rb") as piped:
        done = run(
            "seal", "-" if is_piped else short, tmp_path / "m", "--mapfile", map_, stdin=piped
        )
    assert "4,194,304 bytes: the last 65,536 bytes were not rescued" in done.stderr
    report = gffs.verify(short, tmp_path / "m")
    assert (report.verdict, sectors_of(report.unacquired)) == ("intact", {1})


def test_an_image_that_was_extended_to_its_disk_has_its_end_unacquired(short_rescue):
    short, map_ = short_rescue
    os.truncate(short, 4 * MIB)
    assert "not rescued" not in run("seal", short, "--mapfile", map_).stderr
    assert sectors_of(gffs.verify(short).unacquired) == {1, *range(8064, 8192)}


@pytest.mark.parametrize("size", [0x3F0000 - SECTOR, 0x3F0000 + SECTOR, 4 * MIB + SECTOR])
def test_the_map_of_a_short_rescue_fits_no_image_of_another_size(short_rescue, size):
    short, map_ = short_rescue
    os.truncate(short, size)
    assert f"has {size:,}; name the mapfile" in refusal("seal", short, "--mapfile", map_)


def test_no_size_is_claimed_for_a_disk_whose_size_ddrescue_did_not_know(image, tmp_path):
    (tmp_path / "map").write_text("0 ? 1\n0 0x400000 +\n0x400000 0x7FFFFFFFFFBFFFFF ?\n")
    assert "unknown size" in run("seal", image, "--mapfile", tmp_path / "map").stderr


def test_the_read_errors_of_an_e01_are_taken(image, tmp_path):
    def summed(data):
        return data + struct.pack("<I", zlib.adler32(data))

    tool("ewfacquire", "-u", "-q", "-t", "disk", image.name, cwd=tmp_path)
    content = (tmp_path / "disk.E01").read_bytes()[:-76]
    body = summed(struct.pack("<I512x", 2)) + summed(struct.pack("<4I", 640, 64, 9, 1))
    end = len(content) + 76 + len(body)
    content += summed(struct.pack("<16sQQ40x", b"error2", end, 76 + len(body))) + body
    (tmp_path / "disk.E01").write_bytes(content + summed(struct.pack("<16sQQ40x", b"done", end, 0)))
    assert b"640" in tool("ewfinfo", "-e", tmp_path / "disk.E01").stdout
    gffs.seal(tmp_path / "disk.E01", tmp_path / "m")
    assert result("verify", image, tmp_path / "m")["unacquired"] == [
        {"first": 9, "count": 1},
        {"first": 640, "count": 64},
    ]


@pytest.mark.parametrize("format_", FORMATS)
def test_every_report_shows_them(mapped, format_):
    done = run("verify", *mapped, "--format", format_)
    assert "unacquired" in done.stdout.lower() or "never acquired" in done.stderr


def test_they_are_served_as_sealed_unless_refused(mapped, tmp_path):
    original = mapped[0].read_bytes()
    with gffs.open(*mapped) as opened:
        assert opened.read() == original
    with gffs.open(*mapped, refuse_unacquired=True) as opened:
        assert failing_sectors(opened.pread, original) == FILLER
        assert opened.report().verdict == "intact"


def test_a_signature_covers_them_and_one_lost_copy_costs_nothing(mapped, tmp_path):
    run("keygen", tmp_path / "key")
    run("sign", mapped[1], "--key", tmp_path / "key")
    signed = tmp_path / "image.dd.gffs.sig"
    with Matrix.open(str(mapped[1])) as matrix:
        places = matrix.layout.section_copies(matrix.layout.sections[0])
        assert matrix.header.sections_digest.hex() in signed.read_text()
    put(mapped[1], places[0], b"rot")
    assert sectors_of(gffs.verify(*mapped, trust=tmp_path / "key.pub").unacquired) == FILLER
    put(mapped[1], places[1], b"rot")
    assert "unacquired" in result("verify", *mapped, code=1)["matrix_losses"][0]
    with pytest.raises(gffs.DamageError, match="cannot be refused"):
        gffs.open(*mapped, refuse_unacquired=True)


def test_a_million_runs_are_kept(tmp_path):
    image = disks.blank(tmp_path / "image.dd", 2_000_000 * SECTOR)
    blocks = (f"{n * SECTOR} {SECTOR} {'+-'[n % 2]}\n" for n in range(2_000_000))
    (tmp_path / "map").write_text("0 +\n" + "".join(blocks))
    gffs.seal(image, mapfile=tmp_path / "map", digests=())
    assert len(gffs.verify(image).unacquired) == 1_000_000


def test_the_files_that_hold_filler_are_named(tmp_path):
    image = disks.ext(tmp_path / "image.dd")
    at = image.read_bytes().index(disks.FILES["large.bin"][1024:1100])
    blocks = (0, at, "+"), (at, SECTOR, "-"), (at + SECTOR, 10 * MIB - at - SECTOR, "+")
    (tmp_path / "map").write_text("0 +\n" + "".join(f"{a} {b} {c}\n" for a, b, c in blocks))
    gffs.seal(image, mapfile=tmp_path / "map")
    (file,) = result("verify", image, "--files")["files"]
    assert (file["path"], file["damaged"]) == ("/large.bin", [])
    assert file["unacquired"] == [{"offset": 1024, "length": SECTOR}]


@pytest.mark.parametrize(
    "line",
    [
        "Hash of source data: {MD5} (MD5)",
        "Acquisition MD5:   {md5}\nVerification MD5:   " + "0" * 32,
        "MD5 Acquisition Hash: {MD5}",
        ["hashdeep"],
        ["md5deep", "-z"],
    ],
)
def test_the_logs_of_more_tools_are_read(image, tmp_path, line):
    md5 = hashlib.md5(image.read_bytes()).hexdigest()
    other = random_image(tmp_path / "other.dd", 100)
    text = (
        line.format(md5=md5, MD5=md5.upper())
        if isinstance(line, str)
        else tool(*line, other, image).stdout.decode()
    )
    (tmp_path / "log").write_text(text)
    assert md5 in gffs.seal(image, acquisition_log=tmp_path / "log").notes["acquisition"]
