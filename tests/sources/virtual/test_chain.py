"""Which files a virtual disk leads to, and what a lost one costs."""

import os
import shutil

import pytest

import gffs
from tests.lab import MIB, tool
from tests.sources.virtual.disks import (
    DATA,
    convert,
    missing_bytes,
    overlay,
    sealing_error,
    whole_disk,
)


@pytest.mark.parametrize(
    "name",
    [
        "/vmfs/volumes/5f0/vm/base",
        "C:\\VMs\\BASE",
        "D:/VMs/base",
        "\\\\server\\share\\base",
        "..\\Template\\base",
        "../template/base",
        "[datastore 1] vm/base",
    ],
)
def test_a_parent_on_another_machine_is_looked_for_beside_its_child(tmp_path, name):
    child = overlay(tmp_path / "child", "qcow2", name)
    assert "backing file is missing" in sealing_error(child)
    convert(tmp_path / "base", "qcow2")
    with pytest.warns(gffs.GffsWarning, match="base beside it is read instead"):
        assert whole_disk(child) == DATA


def test_a_copied_folder_reads_its_own_parent_and_never_the_original(tmp_path):
    original = convert(tmp_path / "base", "qcow2", data=bytes(2 * MIB))
    (copy := tmp_path / "copy").mkdir()
    child = overlay(copy / "child", "qcow2", original)
    assert "outside its folder" in sealing_error(child)
    (copy / "base").symlink_to(original)
    assert "outside its folder" in sealing_error(child)
    (copy / "base").unlink()
    convert(copy / "base", "qcow2")
    with pytest.warns(gffs.GffsWarning):
        assert whole_disk(child) == DATA


def test_a_child_is_not_taken_for_its_parent_of_the_same_base_name(tmp_path):
    assert "missing" in sealing_error(overlay(tmp_path / "disk", "qcow2", "/no/such/disk"))
    assert "loops" in sealing_error(overlay(tmp_path / "loop", "qcow2", "loop"))


@pytest.mark.parametrize("format_", ["qcow", "qcow2", "vmdk"])
@pytest.mark.parametrize("accident", [os.remove, lambda path: os.truncate(path, 0)])
def test_a_lost_parent_costs_what_the_child_does_not_hold(tmp_path, format_, accident):
    parent_format = "vmdk" if format_ == "vmdk" else "qcow2"
    base = convert(tmp_path / "base", parent_format)
    tool("qemu-img", "create", "-f", format_, "-b", "base", "-F", parent_format, tmp_path / "child")
    tool("qemu-io", "-t", "unsafe", "-c", "write -P 7 0 1M", tmp_path / "child")
    assert whole_disk(tmp_path / "child") == b"\7" * MIB + DATA[MIB:]
    accident(base)
    if format_ == "qcow" and base.exists():  # it does not state its parent's format
        with pytest.warns(gffs.GffsWarning, match="unless it was cut short"):
            whole_disk(tmp_path / "child")
    else:
        assert missing_bytes(tmp_path / "child") == [range(MIB, 2 * MIB)]


def test_a_lost_data_file_costs_the_allocated_clusters(tmp_path):
    data_file, data = tmp_path / "data", DATA[:MIB] + bytes(MIB)
    disk = convert(tmp_path / "disk", "qcow2", "-o", f"data_file={data_file}", data=data)
    data_file.unlink()
    assert "data file is missing" in sealing_error(disk)
    assert missing_bytes(disk) == [range(MIB)]


def test_a_parent_in_a_format_that_is_not_read_is_not_taken_for_a_raw_one(tmp_path):
    convert(tmp_path / "base", "qed")
    tool("qemu-img", "create", "-f", "qcow", "-b", "base", "-F", "qed", tmp_path / "child")
    assert "qed" in sealing_error(tmp_path / "child")


def test_any_name_of_the_file_system_will_do(tmp_path):
    (folder := tmp_path / os.fsdecode(b'a "b",\xfc:')).mkdir()
    convert(tmp_path / "12:00", "qcow2").rename(folder / "12:00")
    shutil.move(overlay(tmp_path / "child", "qcow2", "12:00"), folder)
    assert whole_disk(folder / "child") == DATA
