"""Exit 0 means that nothing was left out, and a manifest has all that an examiner needs."""

import os

import pytest

from gffs.files.zones import to_utc
from tests.lab import MIB, SECTOR, Case, refusal, result, run, tool
from tests.volumes import disks
from tests.volumes.disks import FILES
from tests.volumes.trees import copied, manifest


@pytest.fixture
def three(image, tmp_path):
    """Partition 2 is FAT, 3 is blank, and 4 holds something unknown."""
    script = "label: dos\n2048,4096\n6144,2048\n8192,2048\n"
    volumes = {MIB: image("fat12").read_bytes(), 4 * MIB + 9999: b"something"}
    return copied(
        disks.write_table(disks.blank(tmp_path / "d", 5 * MIB), script, volumes), tmp_path
    )


@pytest.mark.parametrize("flags", [[], ["--path", "/tiny.txt"]], ids=["all", "path"])
def test_every_volume_that_is_not_read_has_a_row(three, flags, tmp_path):
    run("extract", *three.paths, tmp_path / "out", *flags, code=1)
    rows = manifest(tmp_path / "out")
    assert [rows[path]["status"] for path in ("2/tiny.txt", "3", "4")] == [
        *("proven", "no files", "unreadable")
    ]


def test_a_path_that_names_its_volume_is_not_concerned_with_the_others(three, tmp_path):
    run("extract", *three.paths, tmp_path / "out", "--path", "2/tiny.txt")
    assert list(manifest(tmp_path / "out")) == ["2/tiny.txt"]


def test_a_path_is_not_called_absent_while_a_volume_is_unread(three, tmp_path):
    said = run("extract", *three.paths, tmp_path / "out", "--path", "/secret", code=1).stderr
    assert "may lie in what could not be read" in said and "it has no" not in said


def test_a_blank_partition_leaves_the_exit_code_alone(image, tmp_path):
    disk, script = disks.blank(tmp_path / "d", 8 * MIB), "label: dos\n2048,4096\n6144,\n"
    case = copied(disks.write_table(disk, script, {MIB: image("fat12").read_bytes()}), tmp_path)
    assert result("extract", *case.paths, tmp_path / "out")["counts"]["no files"] == 1


def test_an_unacquired_folder_sector_is_called_so_and_filler_in_a_file_is_noted(image, tmp_path):
    data = bytearray(image("ext2").read_bytes())
    sectors = sorted(data.index(each) // SECTOR for each in (b"long name 7.txt", FILES["tiny.txt"]))
    lines, done = ["0 + 1"], 0
    for at in (sector * SECTOR for sector in sectors):
        data[at : at + SECTOR] = bytes(SECTOR)
        lines += [f"{done} {at - done} +", f"{at} {SECTOR} -"]
        done = at + SECTOR
    (tmp_path / "map").write_text("\n".join([*lines, f"{done} {len(data) - done} +", ""]))
    (tmp_path / "d").write_bytes(data)
    case = Case.sealed(tmp_path, tmp_path / "d", mapfile=tmp_path / "map")
    run("extract", *case.paths, tmp_path / "out", code=1)
    rows = manifest(tmp_path / "out")
    assert rows["0/many"]["status"] == "incomplete"
    assert "are unacquired" in rows["0/many"]["note"]
    assert "100 bytes of the imager's filler" in rows["0/tiny.txt"]["note"]


def test_a_file_of_the_file_system_comes_out_only_if_a_path_names_it(image, tmp_path):
    case = copied(image("ntfs"), tmp_path)
    run("extract", *case.paths, tmp_path / "out", "--path", "/$Boot")
    assert (tmp_path / "out/0/$Boot").read_bytes() == tool("icat", case.image, 7).stdout
    run("extract", *case.paths, tmp_path / "all", "--path", "/")
    assert not [path for path in manifest(tmp_path / "all") if "$" in path]
    with case.mounted("--files"):
        served = (case.folder / "system/0/$Secure:$SDS").read_bytes()
    assert served == tool("ntfscat", "-n", "$SDS", "-i", 9, case.image).stdout


def test_a_mount_reaches_a_file_at_any_depth(tmp_path):
    made = disks.blank(tmp_path / "made", 8 * MIB)
    tool("mkfs.ext2", "-q", "-N", 2000, made)
    script = "mkdir d\ncd d\n" * 1200 + f"write {__file__} last\n"
    tool("debugfs", "-w", "-f", "-", made, input=script.encode())
    case = copied(made, tmp_path)
    with case.mounted("--files"):
        assert os.path.getsize(case.folder / "files/0" / ("d/" * 1200) / "last") > 0


def test_a_file_of_vast_holes_is_written_sparse_and_says_why_it_has_no_hash(tmp_path):
    made = disks.ext(tmp_path / "made.img", commands=[f"sif tiny.txt size {1 << 36}"])
    run("extract", *copied(made, tmp_path).paths, tmp_path / "out", "--path", "/tiny.txt")
    row = manifest(tmp_path / "out")["0/tiny.txt"]
    assert (row["sha256"], row["status"]) == ("", "proven") and "holes" in row["note"]
    with open(tmp_path / "out/0/tiny.txt", "rb") as file:
        assert (file.read(100), file.seek(0, os.SEEK_END)) == (FILES["tiny.txt"], 1 << 36)


@pytest.mark.parametrize(
    ("zone", "hours"), [("Asia/Tokyo", 9), ("Europe/Berlin", 2), ("-03:30", -3.5), ("UTC", 0)]
)
def test_a_local_time_is_moved_by_the_offset_that_its_zone_had_then(zone, hours):
    in_june_2024 = 1_717_243_200 * 10**9
    assert in_june_2024 - to_utc(in_june_2024, zone) == hours * 3600 * 10**9


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--files", "--fat-zone", "Mars/Olympus"], "there is no zone"),
        (["--files", "--fat-zone", "../etc/passwd"], "there is no zone"),
        (["--files", "--code-page", "99"], "there is no code page"),
        (["--replay-journal"], "need --files"),
    ],
)
def test_a_bad_option_for_volumes_gets_one_error(flags, words):
    assert words in refusal("verify", "image", *flags)
