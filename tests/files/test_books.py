"""What no folder leads to still comes out, and space that does not add up is said."""

import os

import pytest

from tests.lab import SECTOR, result, run, tool
from tests.volumes import disks
from tests.volumes.disks import FILES
from tests.volumes.trees import copied, manifest


def ext2(folder, *commands):
    return copied(disks.ext(folder / "made.img", "ext2", commands=commands), folder)


def first_block(case, path):
    return int(tool("debugfs", "-R", f"bmap {path} 0", case.image).stdout)


def extracted(case, *flags, code):
    out = case.image.with_name("out")
    result("extract", *case.paths, out, "--force", *flags, code=code)
    return out, manifest(out)


def test_a_folder_that_none_lists_is_an_orphan_with_all_below_it(tmp_path):
    case = ext2(tmp_path, "unlink docs/deep", "unlink tiny.txt")
    out, rows = extracted(case, code=0)
    orphans = {path: row for path, row in rows.items() if "$OrphanFiles" in path}
    assert sorted((out / path).read_bytes() for path in orphans) == sorted(
        [FILES["tiny.txt"], FILES["docs/deep/down/secret.bin"]]
    )
    assert any(path.endswith("/down/secret.bin") for path in orphans)
    assert all("no folder lists it" in row["note"] for row in orphans.values())
    with case.mounted("--files"):
        for path in orphans:
            assert (case.folder / "files" / path).read_bytes() == (out / path).read_bytes()
    with case.mounted("--files", "--lazy"):
        assert "$OrphanFiles" not in os.listdir(case.folder / "files/0")


def test_allocated_space_without_an_owner_makes_the_volume_incomplete(tmp_path):
    case = ext2(tmp_path, "setb 9000 3")
    _, rows = extracted(case, code=1)
    assert (rows["0"]["status"], rows["0"]["type"]) == ("incomplete", "volume")
    assert "3.0 KiB are allocated" in rows["0"]["note"]
    assert {row["status"] for path, row in rows.items() if path != "0"} == {"proven"}
    try:
        (volume,) = result("mount", *case.paths, case.folder, "--files")["volumes"]
        assert volume["problem"] == rows["0"]["note"]
    finally:
        tool("fusermount3", "-uz", case.folder)


@pytest.mark.parametrize("into", ["another file", "free space"])
def test_a_file_whose_pointer_has_gone_astray_is_not_proven(into, tmp_path):
    case = ext2(tmp_path)
    block = first_block(case, "large.bin") if into == "another file" else 9000
    tool("debugfs", "-w", "-R", f"sif tiny.txt block[0] {block}", case.image)
    case = case.sealed(tmp_path, case.image)
    out, rows = extracted(case, code=1)
    assert rows["0/tiny.txt"]["status"] == "unreadable" and not (out / "0/tiny.txt").exists()
    assert rows["0/docs/letter.txt"]["status"] == "proven"
    assert ";" not in rows["0/tiny.txt"]["note"]
    with case.mounted("--files"), pytest.raises(OSError, match="Input/output"):
        (case.folder / "files/0/tiny.txt").read_bytes()


def test_a_bitmap_that_has_merely_forgotten_a_file_does_not_cost_that_file(tmp_path):
    case = ext2(tmp_path)
    tool("debugfs", "-w", "-R", f"freeb {first_block(case, 'tiny.txt')}", case.image)
    out, rows = extracted(case.sealed(tmp_path, case.image), code=1)
    assert (out / "0/tiny.txt").read_bytes() == FILES["tiny.txt"]
    assert "marked as free" in rows["0/tiny.txt"]["note"]


def test_a_deleted_file_never_takes_the_space_of_a_live_one(tmp_path):
    case = ext2(tmp_path, "rm docs/deep/down/secret.bin", "rm tiny.txt")
    taken = case.original.index(FILES["tiny.txt"]) // (2 * SECTOR)
    tool("debugfs", "-w", "-R", f"setb {taken}", case.image)
    case = case.sealed(tmp_path, case.image)
    with case.mounted("--files"):
        deleted = case.folder / "deleted/0"
        assert (deleted / "docs/deep/down/secret.bin").read_bytes() == FILES[
            "docs/deep/down/secret.bin"
        ]
        with pytest.raises(OSError, match="Input/output"):
            (deleted / "tiny.txt").read_bytes()


def test_the_summary_of_a_mount_tells_of_a_folder_with_a_blank_sector(tmp_path):
    data = bytearray(disks.ext(tmp_path / "made.img", "ext2").read_bytes())
    at = data.index(b"letter.txt") // SECTOR * SECTOR
    data[at : at + SECTOR] = bytes(SECTOR)
    (tmp_path / "made.img").write_bytes(data)
    case = copied(tmp_path / "made.img", tmp_path)
    try:
        (volume,) = result("mount", *case.paths, case.folder, "--files")["volumes"]
    finally:
        tool("fusermount3", "-uz", case.folder)
    assert "the folder docs is incomplete" in volume["problem"]


def test_the_files_of_a_folder_whose_inode_fails_its_checksum_are_orphans(tmp_path):
    made = disks.ext(tmp_path / "made.img", commands=["sif docs/deep/down checksum 1"])
    out, rows = extracted(copied(made, tmp_path), code=1)
    assert rows["0/docs/deep/down"]["status"] == "unreadable"
    (orphan,) = (out / "0/$OrphanFiles").iterdir()
    assert orphan.read_bytes() == FILES["docs/deep/down/secret.bin"]


@pytest.mark.parametrize(("path", "is_balanced"), [("/tiny.txt", False), ("/docs", True)])
def test_an_extraction_says_whether_the_books_were_balanced(path, is_balanced, tmp_path):
    words = "extract", *ext2(tmp_path).paths, tmp_path / "out", "--force", "--path", path
    assert result(*words)["books_balanced"] is is_balanced
    assert ("claims the same space" in run(*words).stdout) is not is_balanced
