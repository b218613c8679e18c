import hashlib
import os
import random
import resource
import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gffs
from gffs.sources.detect.images import open_image
from tests.lab import SECTOR, random_image, refusal, result, sectors_of, tool

EACH = 8 * SECTOR
MEDIA = random.Random(2).randbytes(5 * EACH + 3 * SECTOR)


def cut(folder, names, media=MEDIA, each=EACH):
    paths = [folder / name for name in names]
    for number, path in enumerate(paths):
        path.write_bytes(media[number * each :][:each])
    return paths


def numbered(first=1, count=6):
    return [f"disk.{number:03d}" for number in range(first, first + count)]


def content(path):
    with open_image(str(path)) as source:
        return source.read(0, source.size)


@pytest.mark.parametrize(
    "names",
    [
        numbered(0),
        numbered(1),
        [f"disk.dd.{n:02d}" for n in range(6)],
        [f"disk.{n:05d}" for n in range(1, 7)],
        [f"disk.{n}" for n in range(6)],
        *(
            [f"{stem}{letter}" for letter in "abcdef"]
            for stem in ("d.", "d.a", "d.aa", "d_a", "xa")
        ),
        [f"DISK.A{letter}" for letter in "ABCDEF"],
    ],
    ids=lambda names: names[0],
)
def test_any_segment_means_the_whole_set(tmp_path, names):
    for path in cut(tmp_path, names):
        assert content(path) == MEDIA


@pytest.mark.parametrize(
    "command",
    [
        "split -b 32 whole disk.",  # widens after .yz
        "split -b 32 whole",
        "split -d -b 20 whole disk.",  # widens after .89 and .9899
        "split -d -a 2 -b 225 whole disk.",
        "split -a 2 -b 33 whole disk.",
        "dc3dd if=whole ofs=disk.000 ofsz=4096",
        "dc3dd if=whole ofs=disk.111 ofsz=4096",
        "dc3dd if=whole ofs=disk.aa ofsz=4096",
        "dcfldd if=whole bs=512 split=4096 splitformat=nnn of=disk",
        "dcfldd if=whole bs=512 split=4096 splitformat=aa of=disk",
    ],
)
def test_the_sets_of_real_tools_are_read_to_their_end(tmp_path, command):
    (tmp_path / "whole").write_bytes(MEDIA[: 668 * 33])
    tool(*command.split(), cwd=tmp_path)
    names = sorted(set(os.listdir(tmp_path)) - {"whole"})
    for name in (names[0], names[len(names) // 2], names[-1]):
        assert content(tmp_path / name) == MEDIA[: 668 * 33]


@pytest.mark.parametrize("stray", ["disk.dd", "disk.gz", "disk.zz", "disk.001.txt", "disk.raw"])
def test_a_file_beside_a_set_is_no_part_of_it(tmp_path, stray):
    paths = cut(tmp_path, [f"disk.a{letter}" for letter in "abcdef"])
    with pytest.raises(gffs.InputError, match="No such file"):
        content(tmp_path / stray)
    (tmp_path / stray).write_bytes(b"stray")
    assert (content(paths[0]), content(tmp_path / stray)) == (MEDIA, b"stray")


def test_thousands_of_segments_need_few_open_files(tmp_path):
    media = random_image(tmp_path / "whole", 2500 * 1000).read_bytes()
    paths = cut(tmp_path, numbered(1, 2500), media, 1000)
    low = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24))}
    sealed = result("seal", paths[1500], **low)
    assert sealed["seal"] == gffs.seal(tmp_path / "whole").seal
    assert sealed["digests"]["sha256"] == hashlib.sha256(media).hexdigest()
    report = result("verify", paths[-1], **low)
    assert report["source"] == "split raw image in 2,500 segments, disk.001 to disk.2500"


@pytest.mark.parametrize("lost", [0, 3])
def test_seal_names_the_gap_and_leaves_no_matrix(tmp_path, lost):
    paths = cut(tmp_path, numbered())
    paths[lost].unlink()
    line = refusal("seal", paths[1], tmp_path / "matrix")
    assert f"{paths[lost]}: this segment of the split image is missing" in line
    assert not (tmp_path / "matrix").exists()


def test_seal_warns_of_a_short_segment_unless_it_is_the_last(tmp_path):
    paths = cut(tmp_path, numbered())
    with warnings.catch_warnings(action="error"):
        gffs.seal(paths[0])
    os.truncate(paths[2], 100)
    with pytest.warns(gffs.GffsWarning, match=r"disk\.003 has 100 bytes"):
        gffs.seal(paths[0], force=True)


def check_only_lost_sectors_are_missing(image, matrix, media, lost):
    quarantined = gffs.verify(image, matrix).quarantined
    assert sectors_of(quarantined, "missing") == lost
    assert sectors_of(quarantined) == lost
    sectors = [media[at : at + SECTOR] for at in range(0, len(media), SECTOR)]
    expected = b"".join(bytes(len(s)) if n in lost else s for n, s in enumerate(sectors))
    with gffs.open(image, matrix, zero_fill=True) as served:
        assert served.read() == expected


@pytest.mark.parametrize("sealed_from", ["set", "single file"])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("left", [None, 0, 700])
@pytest.mark.parametrize("which", [0, 2, 5])
def test_a_lost_or_short_segment_shifts_nothing(tmp_path, sealed_from, first, left, which):
    paths = cut(tmp_path, numbered(first))
    [whole] = cut(tmp_path, ["whole"], each=len(MEDIA))
    gffs.seal(paths[0] if sealed_from == "set" else whole, tmp_path / "matrix")
    paths[which].unlink() if left is None else os.truncate(paths[which], left)
    lost = range(which * 8 + (left or 0) // SECTOR, min(which * 8 + 8, len(MEDIA) // SECTOR))
    check_only_lost_sectors_are_missing(paths[which], tmp_path / "matrix", MEDIA, set(lost))


def test_the_last_of_two_segments_finds_its_place_with_no_record(tmp_path):
    media = MEDIA[: 11 * SECTOR]
    paths = cut(tmp_path, numbered(1, 2), media)
    gffs.seal(*cut(tmp_path, ["whole"], media, len(media)), tmp_path / "matrix")
    paths[0].unlink()
    check_only_lost_sectors_are_missing(paths[1], tmp_path / "matrix", media, set(range(8)))


@given(st.lists(st.tuples(st.integers(1, 6), st.booleans()), min_size=1, max_size=6))
def test_the_recorded_cut_places_segments_of_any_sizes(plan):
    with tempfile.TemporaryDirectory() as scratch:
        folder, at, lost = Path(scratch), 0, set()
        plan = [*plan, (1, False)]
        for name, (sectors, is_lost) in zip(numbered(0, len(plan)), plan, strict=True):
            (folder / name).write_bytes(MEDIA[at * SECTOR :][: sectors * SECTOR])
            lost |= set(range(at, at + sectors * is_lost))
            at += sectors
        gffs.seal(folder / "disk.000", folder / "matrix")
        for name, (_, is_lost) in zip(numbered(0, len(plan)), plan, strict=True):
            if is_lost:
                (folder / name).unlink()
        media = MEDIA[: at * SECTOR]
        check_only_lost_sectors_are_missing(folder / "disk.000", folder / "matrix", media, lost)


def test_a_segment_too_many_is_reported_as_extra_bytes(tmp_path):
    paths = cut(tmp_path, numbered())
    gffs.seal(paths[3])
    (tmp_path / "disk.007").write_bytes(b"more")
    report = gffs.verify(paths[2])
    assert (report.extra_bytes, sectors_of(report.quarantined)) == (4, set())


def test_a_segment_that_vanishes_while_open_fails_only_its_own_reads(tmp_path):
    paths = cut(tmp_path, numbered())
    gffs.seal(paths[0])
    with gffs.open(paths[0], zero_fill=True) as image:
        paths[1].unlink()
        assert image.read() == MEDIA[:EACH] + bytes(EACH) + MEDIA[2 * EACH :]
