"""Layers stack: every command reaches a file through any of them."""

import os

from tests.lab import MIB, SECTOR, damage, result
from tests.volumes import disks
from tests.volumes.disks import FILES
from tests.volumes.trees import copied


def test_a_disk_inside_a_logical_volume_inside_a_partition_is_read(image, tmp_path):
    guest = disks.partitioned(tmp_path / "guest", "gpt", [image("fat12")]).read_bytes()
    physical = disks.lvm(tmp_path / "pv", {"guest": guest})
    host = disks.blank(tmp_path / "host", physical.stat().st_size + MIB)
    disks.write_table(host, "label: dos\n2048,\n", {MIB: physical.read_bytes()})
    case = copied(host, tmp_path)
    damage(case.image, [case.original.index(FILES["large.bin"][:SECTOR]) // SECTOR])

    report = result("verify", *case.paths, "--files", code=1)
    (file,) = report["files"]
    assert (file["partition"], file["volume"], file["path"]) == (2, "guest-4", "/large.bin")
    assert report["files_incomplete"] == []
    done = result("extract", *case.paths, tmp_path / "out", code=1)
    kinds = [(volume["name"], volume["type"]) for volume in done["volumes"]]
    assert kinds == [("2", "LVM"), ("2-guest", "GPT"), ("2-guest-4", "fat12")]
    assert (tmp_path / "out/2-guest-4/tiny.txt").read_bytes() == FILES["tiny.txt"]
    assert done["counts"]["damaged"] == 1
    with case.mounted("--files"):
        assert os.listdir(case.folder / "files") == ["2-guest-4"]
        assert (case.folder / "volumes/2-guest-4.dd").stat().st_size == 2 * MIB


def test_damage_beside_a_logical_volume_is_never_put_down_to_it(image, tmp_path):
    case = copied(disks.lvm(tmp_path / "pv", {"home": image("fat12").read_bytes()}), tmp_path)
    inside, last = case.original.index(FILES["large.bin"][:SECTOR]), len(case.original) - MIB
    damage(case.image, [1000, inside // SECTOR, last // SECTOR])
    areas = result("verify", *case.paths, "--files", code=1)["areas"]
    found = [(area["kind"], area.get("volume")) for area in areas]
    assert found == [("metadata", None), ("content", "home"), ("unallocated", None)]


def test_tables_within_tables_end_at_a_sensible_depth(tmp_path):
    disk = bytearray(64 * SECTOR)
    for number in range(32):
        record = b"\0\0\0\0\x83\0\0\0" + (1).to_bytes(4, "little") + bytes([63 - number, 0, 0, 0])
        disk[number * SECTOR + 446 : (number + 1) * SECTOR] = record.ljust(64, b"\0") + b"\x55\xaa"
    (path := tmp_path / "disk").write_bytes(disk)
    case = copied(path, tmp_path)
    damage(case.image, [60])
    (reason,) = result("verify", *case.paths, "--files", code=1)["files_incomplete"]
    assert "lies under over 8 other volumes" in reason
