"""qemu's answer is held against the header of each format, and what it cannot read is named."""

import base64
import os
import struct
from uuid import UUID

import pytest

import gffs
from tests.lab import MIB, SECTOR, corpus, result, run, tool
from tests.sources.virtual.disks import (
    DATA,
    convert,
    dynamic_vhd,
    missing_bytes,
    patch,
    sealing_error,
    vhd_footer,
    whole_disk,
)


@pytest.fixture
def disk(tmp_path):
    return tmp_path / "disk"


@pytest.mark.parametrize("maker", [b"wa\0\0", b"vbox", b"vpc ", b"win "])
def test_a_vhd_has_its_current_size_whatever_its_geometry_and_its_maker(disk, maker):
    assert whole_disk(dynamic_vhd(disk, maker)) == DATA
    disk.write_bytes(DATA + vhd_footer(len(DATA), maker))
    assert whole_disk(disk) == DATA


def test_a_matrix_of_a_vhd_without_its_tail_proves_what_it_covers(disk):
    covered, matrix = len(DATA) // (68 * SECTOR) * 68 * SECTOR, disk.with_name("matrix")
    gffs.seal(convert(disk, "qcow2", data=DATA[:covered]), matrix, inside=True)
    report = result("verify", dynamic_vhd(disk), matrix, code=1)
    assert (report["quarantined"], report["container_damage"]) == ([], [])
    assert report["extra_bytes"] == len(DATA) - covered
    assert "geometry" in run("verify", disk, matrix, code=1).stderr


def test_a_fixed_vhd_is_held_against_its_footer(disk):
    disk.write_bytes(DATA + vhd_footer(len(DATA))[:511])
    assert whole_disk(disk) == DATA
    assert "footer is damaged" in sealing_error(patch(disk, len(DATA) + 53, "B", 1))
    disk.write_bytes(DATA[:MIB] + vhd_footer(len(DATA)))
    assert "cut short" in sealing_error(disk)
    assert missing_bytes(disk) == [range(MIB, 2 * MIB)]


def test_a_differencing_vhd_is_refused_even_without_its_first_sector(disk):
    assert "differencing" in sealing_error(dynamic_vhd(disk, disk_type=4))
    assert "differencing" in sealing_error(patch(disk, 0, "512x"))


def test_a_dynamic_vhd_without_its_first_sector_is_not_taken_for_a_fixed_one(disk):
    assert "at its start is damaged" in sealing_error(patch(dynamic_vhd(disk), 0, "512x"))


@pytest.mark.parametrize(
    ("format_", "offset", "layout", "value", "cause"),
    [
        ("vdi", 76, "<I", 4, "differencing"),
        ("vdi", 424, "<I", 1, "differencing"),
        ("vdi", 380, "<I", 512, "extra data"),
        ("vdi", 68, "<I", 0x20000, "version 2.0"),
        ("qcow", 36, ">I", 1, "encrypted"),
        ("qcow2", 32, ">I", 2, "encrypted"),
        ("qcow2", 4, ">I", 4, "version 4"),
        ("qcow2", 72, ">Q", 2, "marked it as corrupt"),
        ("qcow2", 72, ">Q", 4, "external data file"),
        ("qcow2", 72, ">Q", 1 << 20, "0x100000"),
        ("qcow2", 24, ">Q", 2 * MIB - 100, "qemu reads 2,096,640"),
        ("vmdk", 77, "<H", 2, "compression algorithm 2"),
    ],
)
def test_a_feature_that_is_not_read_is_refused_by_name(disk, format_, offset, layout, value, cause):
    message = sealing_error(patch(convert(disk, format_), offset, layout, value))
    assert cause in message and "complete copy" not in message


def test_a_dirty_qcow2_is_sealed_and_one_marked_as_corrupt_still_verifies(disk):
    assert whole_disk(patch(convert(disk, "qcow2"), 72, ">Q", 1)) == DATA
    gffs.seal(disk, inside=True)
    assert "marked it as corrupt" in run("verify", patch(disk, 72, ">Q", 2)).stderr


def test_snapshots_are_said_to_lie_outside_the_seal(disk):
    tool("qemu-img", "snapshot", "-c", "before", convert(disk, "qcow2"))
    for done in (run("seal", disk, "--inside"), run("verify", disk)):
        assert "1 internal snapshot; snapshots lie outside the seal" in done.stderr
    assert "without its 1 internal snapshot" in done.stdout
    run("seal", disk, "--force")
    os.truncate(disk, disk.stat().st_size - 1)
    assert "snapshot" not in run("verify", disk, code=1).stderr


@pytest.mark.parametrize("options", [[], ["-c"]])
def test_a_qcow_of_version_1_loses_what_is_cut_off(disk, options):
    data = DATA.hex().encode()[: 2 * MIB]
    disk.with_name("raw").write_bytes(data)
    # qemu-img ends with an error after it has written a whole compressed qcow.
    tool("qemu-img", "convert", "-O", "qcow", *options, disk.with_name("raw"), disk, check=False)
    assert whole_disk(disk) == data
    os.truncate(disk, disk.stat().st_size - 3000)
    assert "cut short" in sealing_error(disk)
    (gap,) = missing_bytes(disk)
    assert gap.stop == len(data) and 3000 <= len(gap) <= 8192


def vhdx_item(disk, guid):
    content = disk.read_bytes()
    table = content.index(b"metadata")
    entry = content.index(UUID(guid).bytes_le, table)
    return table + int.from_bytes(content[entry + 16 : entry + 20], "little")


@pytest.mark.parametrize(
    ("guid", "offset", "value", "cause"),
    [
        ("caa16737-fa36-4d43-b3b6-33f0aa44e76b", 4, 2, "differencing"),
        ("8141bf1d-a96f-4709-ba47-f233a8faab5f", 0, 4096, "4,096 bytes"),
    ],
)
def test_a_vhdx_that_qemu_cannot_read_is_refused_by_name(disk, guid, offset, value, cause):
    item = vhdx_item(convert(disk, "vhdx"), guid)
    assert cause in sealing_error(patch(disk, item + offset, "<I", value))


def crc32c_stamped(structure):
    crc = 0xFFFFFFFF
    for byte in structure[:4] + bytes(4) + structure[8:]:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return structure[:4] + struct.pack("<I", crc ^ 0xFFFFFFFF) + structure[8:]


def test_a_vhdx_is_refused_for_its_log_only_if_that_has_an_entry(disk):
    content, guid = convert(disk, "vhdx").read_bytes(), bytes(range(16))
    for at in (64 << 10, 128 << 10):
        header = content[at : at + 48] + guid + content[at + 64 : at + 4096]
        patch(disk, at, "4096s", crc32c_stamped(header))
    assert whole_disk(disk) == DATA
    entry = struct.pack("<4s4xIIQ8x16sQQ", b"loge", 4096, 0, 1, guid, len(content), len(content))
    (log,) = struct.unpack_from("<Q", header, 72)
    patch(disk, log, "4096s", crc32c_stamped(entry.ljust(4096, b"\0")))
    assert "log must be replayed" in sealing_error(disk)


@pytest.mark.parametrize("name", ["ADC", "LZMA", "bzip2", "LZFSE"])
def test_a_dmg_is_read_or_refused_for_its_compression(name):
    try:
        content = whole_disk(corpus(f"dmgwiz/input_{name.lower()}.dmg"))
    except gffs.InputError as error:
        assert f"compressed with {name}" in str(error)
    else:
        assert content == whole_disk(corpus("dmgwiz/input_zlib.dmg"))


def dmg(path, *chunks, segments=1):
    """Of eight sectors. A chunk is its type, first sector, sectors, offset and length."""
    table = struct.pack(">4sIQQ176xI", b"mish", 1, 0, 8, len(chunks))
    table += b"".join(struct.pack(">I4x4Q", *chunk) for chunk in chunks)
    plist = b"<plist><data>%s</data></plist>" % base64.b64encode(table)
    trailer = struct.pack(">4sII20xQ20xI152xQQ", b"koly", 4, 512, 4096, segments, 4096, len(plist))
    path.write_bytes(DATA[:4096] + plist + trailer.ljust(492, b"\0") + struct.pack(">Q12x", 8))
    return path


@pytest.mark.parametrize(
    ("chunk", "cause"),
    [
        ((1, 5, 3, 2048, 1536), "leave out"),
        ((1, 3, 5, 0, 2560), "twice"),
        ((2, 4, 5, 0, 0), "more sectors"),
        ((1, 4, 4, 2048, 512), "too short"),
        ((1, 4, 4, 4096, 2048), "cut short"),
        ((0x80000009, 4, 4, 2048, 2048), "0x80000009"),
    ],
)
def test_the_chunks_of_a_dmg_must_make_up_its_disk(disk, chunk, cause):
    first = 1, 0, 4, 0, 2048
    assert whole_disk(dmg(disk, first, (1, 4, 4, 2048, 2048))) == DATA[:4096]
    assert cause in sealing_error(dmg(disk, first, chunk))


def test_a_segmented_or_encrypted_dmg_is_refused_by_name(disk):
    assert "3 segments" in sealing_error(dmg(disk, (1, 0, 8, 0, 4096), segments=3))
    disk.write_bytes(b"encrcdsa" + DATA[:8184])
    assert "encrypted" in sealing_error(disk)
