"""A VMDK is the disk that its descriptor describes, whatever qemu would make of that text."""

import os
import struct

import pytest

import gffs
from tests.lab import MIB, SECTOR, run, tool
from tests.sources.virtual.disks import (
    DATA,
    convert,
    descriptor,
    missing_bytes,
    open_disk,
    overlay,
    patch,
    sealing_error,
    whole_disk,
)

A, B = DATA[:MIB], DATA[MIB:]
FLAT_A, FLAT_B = 'RW 2048 FLAT "a" 0', 'RW 2048 FLAT "b" 0'
SPARSE_A, SPARSE_B = 'RW 2048 SPARSE "sa"', 'RW 2048 SPARSE "sb"'


@pytest.fixture
def disk(tmp_path):
    """Where a descriptor goes, beside both halves of the data as flat and as sparse extents."""
    for name, data in (("a", A), ("b", B)):
        (tmp_path / name).write_bytes(data)
        convert(tmp_path / f"s{name}", "vmdk", data=data)
    return tmp_path / "disk.vmdk"


@pytest.mark.parametrize(
    ("lines", "parts"),
    [
        ([FLAT_A, "RW 2048 ZERO", FLAT_B], [A, bytes(MIB), B]),
        (['RDONLY 2048 FLAT "a" 0', 'RDONLY 2048 SPARSE "sb"'], [A, B]),
        (["", "", FLAT_A + "\r", "  " + FLAT_B + " # the second"], [A, B]),
        (['RW 3 FLAT "b" 7', 'RW 2048 VMFS "a"', SPARSE_B], [B[3584:5120], A, B]),
        (['#RW 2048 FLAT "b" 0', '#parentFileNameHint="gone"', 'RW 2048 FLAT "a"'], [A]),
    ],
    ids=["zero", "read-only", "white space", "offset", "comments"],
)
def test_every_extent_is_read_once_and_in_its_place(disk, lines, parts):
    assert whole_disk(descriptor(disk, *lines)) == b"".join(parts)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('NOACCESS 2048 FLAT "b" 0', "NOACCESS"),
        ('RW 2048 VMFSRAW "b"', "VMFSRAW"),
        ('RW 2048 VMFSRDM "b"', "VMFSRDM"),
        ('RW 2048 VSANSPARSE "b"', "VSANSPARSE"),
        ('RW 2048 SPARSE "sb" 8', "at an offset"),
        ('RW 2048 FLAT "b', "line 6"),
        ("RW 2048 FLAT", "names no file"),
        ('RW 2048 FLAT "b" 1', "cut short"),
        ('RW 4096 SPARSE "sb"', "descriptor gives 4,096"),
        ('RW 1024 SPARSE "sb"', "descriptor gives 1,024"),
        ('RW 2048 SPARSE "b"', "header"),
        ('encryption.keySafe="vmware:key"', "encrypted"),
        (f"\0\0\0\n{FLAT_B}", "zeros"),
        (f"parentCID=0badcafe\n{SPARSE_B}", "does not name that parent"),
    ],
)
def test_what_cannot_be_read_as_described_is_refused_by_name(disk, line, cause):
    assert cause in sealing_error(descriptor(disk, FLAT_A, line))


def test_a_sparse_extent_that_ends_inside_a_grain_is_read_only_as_the_last(disk):
    convert(disk.with_name("odd"), "vmdk", data=A[:5120])
    odd = 'RW 10 SPARSE "odd"'
    assert whole_disk(descriptor(disk, FLAT_B, odd)) == B + A[:5120]
    assert "inside a grain" in sealing_error(descriptor(disk, odd, FLAT_B))


@pytest.mark.parametrize("lines", [[FLAT_A, FLAT_B], [SPARSE_A, SPARSE_B]], ids=["flat", "sparse"])
@pytest.mark.parametrize("accident", [os.remove, lambda path: os.truncate(path, 600)])
def test_a_lost_extent_is_missing_sectors_that_a_replica_heals(disk, lines, accident):
    gffs.seal(descriptor(disk, *lines), inside=True)
    accident(disk.with_name(lines[0].split('"')[1]))
    report = gffs.verify(disk)
    assert set(report.quarantined.by_reason()) == {"missing"}
    assert 2047 <= report.quarantined.sectors <= 2048 and len(report.container_damage) == 1
    (replica := disk.with_name("replica")).write_bytes(DATA)
    run("repair", disk, f"{disk}.gffs", "--replica", replica, "-o", disk.with_name("healed"))
    assert disk.with_name("healed").read_bytes() == DATA


def test_a_parent_that_was_written_to_is_not_sealed_and_keeps_its_intact_sectors(tmp_path):
    base = convert(tmp_path / "base.vmdk", "vmdk")
    child = overlay(tmp_path / "child.vmdk", "vmdk", base.name)
    gffs.seal(child, inside=True)
    tool("qemu-io", "-c", "write -P 7 0 512", base)
    assert "CID" in sealing_error(child)
    report = gffs.verify(child)
    assert report.quarantined.sectors + report.healed.sectors == 1 and report.container_damage


def test_a_parent_of_another_size_is_not_sealed(tmp_path):
    base = convert(tmp_path / "base.vmdk", "vmdk")
    child = overlay(tmp_path / "child.vmdk", "vmdk", base.name, size=4 * MIB)
    assert "that of its parent has 2,097,152" in sealing_error(child)


def test_an_extent_that_is_named_instead_of_its_descriptor_is_refused(tmp_path):
    convert(tmp_path / "d.vmdk", "vmdk", "-o", "subformat=twoGbMaxExtentSparse")
    assert "name the descriptor" in sealing_error(tmp_path / "d-s001.vmdk")


def test_a_stream_with_its_directory_in_a_footer_is_read_under_any_name(tmp_path):
    made = convert(tmp_path / "made.vmdk", "vmdk", "-o", "subformat=streamOptimized")
    content = made.read_bytes()
    content = content.ljust(-(-len(content) // SECTOR) * SECTOR, b"\0")
    marker = struct.pack("<QII", 1, 0, 3).ljust(SECTOR, b"\0")
    (disk := tmp_path / "export.vmdk").write_bytes(content + marker + content[:512] + bytes(512))
    assert whole_disk(patch(disk, 56, "<q", -1)) == DATA
    os.truncate(disk, MIB)
    assert "cut short" in sealing_error(disk)


@pytest.mark.parametrize(("encoding", "name"), [("windows-1252", "Büro"), ("Shift_JIS", "表")])
def test_names_are_in_the_encoding_of_the_descriptor(tmp_path, encoding, name):
    (tmp_path / name).write_bytes(A)
    lines = f'encoding="{encoding}"', f'RW 2048 FLAT "{name}" 0'
    assert whole_disk(descriptor(tmp_path / "d.vmdk", *lines, encoding=encoding)) == A


def sectors(*parts):
    return b"".join(data.ljust(count * SECTOR, b"\0") for data, count in parts)


def cowd_delta():
    header = b"COWD" + struct.pack("<7I", 1, 3, 4096, 1, 4, 1, 37 + 2048)
    table = struct.pack("<2048I", *range(37, 37 + 2048))
    return sectors((header, 4), (struct.pack("<I", 5), 1), (table, 32)) + B


def sesparse_delta():
    header = struct.pack("<5Q40x", 0xCAFEBABE, 0x200000001, 4096, 8, 64)
    header += struct.pack("<16Q", 1, 1, 2, 1, 3, 1, 4, 1, 5, 64, 69, 1, 70, 1, 72, 2048)
    table = b"".join(struct.pack("<Q", 3 << 60 | grain << 48) for grain in range(256))
    volatile, directory = struct.pack("<Q", 0xCAFECAFE), struct.pack("<Q", 1 << 60)
    return sectors((header, 1), (volatile, 3), (directory, 1), (table, 67)) + B


@pytest.mark.parametrize(
    ("kind", "build"), [("VMFSSPARSE", cowd_delta), ("SESPARSE", sesparse_delta)]
)
def test_an_esxi_delta_loses_just_what_is_cut_off(disk, kind, build):
    descriptor(disk.with_name("base.vmdk"), FLAT_A, FLAT_A)
    (delta := disk.with_name("delta")).write_bytes(build())
    parent = "parentCID=12345678", 'parentFileNameHint="base.vmdk"'
    assert whole_disk(descriptor(disk, *parent, f'RW 4096 {kind} "delta"')) == B + A
    os.truncate(delta, delta.stat().st_size - 5 * SECTOR)
    assert "delta: it is cut short" in sealing_error(disk)
    assert missing_bytes(disk) == [range(MIB - 5 * SECTOR, MIB)]


def test_a_capacity_that_is_rounded_up_to_a_grain_is_not_part_of_the_disk(disk):
    gffs.seal(descriptor(disk, SPARSE_A), inside=True)
    assert whole_disk(descriptor(disk, 'RW 2040 SPARSE "sa"')) == A[: 2040 * SECTOR]
    run("verify", disk)


def test_a_large_zero_extent_is_a_hole(disk):
    with open_disk(descriptor(disk, FLAT_A, f"RW {1 << 28} ZERO")) as opened:
        assert opened.is_hole(MIB, 1 << 37) and not opened.is_hole(0, MIB)
