import random
import struct
import warnings

import pytest

import gffs
from tests.lab import MIB, SECTOR, random_image, run, sectors_of, tool
from tests.servers import NO_PROXY, http_server

EACH = 8 * SECTOR
MEDIA = random.Random(4).randbytes(2 * EACH + 3 * SECTOR)
SETS = [
    "x00 x01 x02",
    "disk.dd_00 disk.dd_01 disk.dd_02",
    "disk.ddaa disk.ddab disk.ddac",
    "disk.dd.part00 disk.dd.part01 disk.dd.part02",
    "img.000.dd img.001.dd img.002.dd",
    "mac.dmg mac.002.dmgpart mac.003.dmgpart",
    "disk.001 DISK.002 Disk.003",
    "disk.aa disk.AB disk.ac",
]


def cut(folder, names, media=MEDIA):
    paths = [folder / name for name in names.split()]
    for number, path in enumerate(paths):
        path.write_bytes(media[number * EACH :][:EACH])
    return paths


def sealed(*arguments, **options):
    """The size that was sealed, and all warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        size = gffs.seal(*arguments, force=True, **options).size
    return size, " ".join(str(each.message) for each in caught)


def disk(sectors):
    """A first sector whose partition table describes so many."""
    return struct.pack("<446x4xB3xII48xH", 0x83, 1, sectors - 1, 0xAA55)


@pytest.mark.parametrize("names", SETS)
def test_any_part_of_a_raw_set_seals_and_verifies_the_whole(tmp_path, names):
    paths = cut(tmp_path, names)
    for path in paths:
        assert sealed(path) == (len(MEDIA), "")
    assert [path.name for path in tmp_path.glob("*.gffs")] == [f"{paths[0].name}.gffs"]
    for path in paths:
        with gffs.open(path) as image:
            assert image.read() == MEDIA


@pytest.mark.parametrize("lost", range(3))
@pytest.mark.parametrize("names", [SETS[0], SETS[4], SETS[5]])
def test_a_part_that_is_lost_after_sealing_is_missing(tmp_path, names, lost):
    paths = cut(tmp_path, names)
    gffs.seal(paths[0], tmp_path / "matrix")
    paths[lost].unlink()
    for path in paths:
        missing = sectors_of(gffs.verify(path, tmp_path / "matrix").quarantined)
        assert missing == set(range(8 * lost, min(8 * lost + 8, len(MEDIA) // SECTOR)))


@pytest.mark.parametrize("lost", ["x00", "x03"])
def test_a_set_is_not_sealed_without_the_part_that_was_named(tmp_path, lost):
    cut(tmp_path, "x01 x02")
    with pytest.raises(gffs.InputError, match=f"{lost}: this segment .* is missing"):
        gffs.seal(tmp_path / lost)


def test_a_set_serves_as_a_replica(tmp_path):
    (tmp_path / "whole").write_bytes(MEDIA)
    gffs.seal(tmp_path / "whole")
    (tmp_path / "whole").write_bytes(MEDIA[:EACH])
    with gffs.open(tmp_path / "whole", replicas=cut(tmp_path, SETS[0])[0]) as image:
        assert image.read() == MEDIA


@pytest.mark.parametrize(
    "names",
    [
        "x00 x02 x03",
        "disk_01.dd disk_02.dd disk_03.dd",
        "disk.dd disk.dd.1 disk.dd.2",
        "disk.part1 disk.part2 DISK.PART3",
        "case.ad1 case.AD2 case.ad3",
        "case.L01 case.l02 case.L03",
        "enc.E01 enc.E02 enc.E03",
        "case.zip case.z01 case.z02",
        "vm.vmdk vm-s001.vmdk vm-s002.vmdk",
    ],
)
def test_where_the_set_is_not_sealed_a_warning_names_the_other_parts(tmp_path, names):
    first, *others = cut(tmp_path, names)
    size, warning = sealed(first)
    assert size == EACH
    assert all(path.name in warning for path in others)
    assert gffs.verify(first).verdict == "intact"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"ADSEGMENTEDFILE\0" + struct.pack("<4I", 1, 2, 1, 3), "no other part"),
        (b'# Disk DescriptorFile\nRW 8 FLAT "data.bin" 0\n', "does not cover data.bin"),
        (b"QFI\xfb" + struct.pack(">IQI", 3, 20, 8) + b"base.img", "does not cover base.img"),
        (disk(100), "first sectors describe 51,200"),
    ],
    ids=["AD1", "VMDK", "qcow2", "partition table"],
)
def test_a_lone_part_is_known_by_its_content(tmp_path, content, words):
    (tmp_path / "x00").write_bytes(content.ljust(EACH, b"\0"))
    assert words in sealed(tmp_path / "x00")[1]


@pytest.mark.parametrize("names", ["usb.000.dd usb.001.dd", "x00 x01", "disk_01.dd disk_02.dd"])
def test_disks_with_counted_names_are_no_set(tmp_path, names):
    for path in cut(tmp_path, names, 2 * disk(8).ljust(EACH, b"\0")):
        assert sealed(path) == (EACH, "")


def test_a_matrix_of_one_part_goes_on_verifying_it_and_extend_warns(tmp_path):
    [first] = cut(tmp_path, "x00")
    gffs.seal(first)
    cut(tmp_path, SETS[0])
    report = gffs.verify(first)
    assert (report.verdict, report.size) == ("intact", EACH)
    done = run("extend", first, f"{first}.gffs", "--errors", "5", "-o", tmp_path / "wider")
    assert "does not cover x01, x02" in done.stderr


def test_a_set_on_a_web_server_is_found_by_asking(tmp_path, monkeypatch):
    for name, value in NO_PROXY.items():
        monkeypatch.setenv(name, value)
    cut(tmp_path, SETS[4])
    cut(tmp_path, "case.ad1 case.ad2")
    with http_server(tmp_path) as server:
        assert sealed(server.url("img.001.dd"), tmp_path / "matrix") == (len(MEDIA), "")
        assert gffs.verify(server.url("img.000.dd"), tmp_path / "matrix").verdict == "intact"
        assert "case.ad2" in sealed(server.url("case.ad1"), tmp_path / "matrix")[1]


def test_a_container_that_no_segment_closes_is_refused(tmp_path):
    """A streamed acquisition states its size last, so one that broke off seems empty."""
    media = random_image(tmp_path / "disk.dd", 2 * MIB).read_bytes()
    tool("ewfacquirestream", "-q", "-S", "1MiB", "-t", "disk", input=media, cwd=tmp_path)
    (tmp_path / "disk.E03").unlink()
    with pytest.raises(gffs.InputError, match=r"missing|unfinished"):
        gffs.seal(tmp_path / "disk.E01")
