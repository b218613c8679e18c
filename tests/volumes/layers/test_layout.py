"""Each partition is read or has its reason, and an ordinary disk raises no alarm."""

import json
import struct

import pytest

from tests.lab import MIB, SECTOR, tool, unpacked
from tests.volumes import disks
from tests.volumes.layers.stacks import DISK, alarms, disk_of, opened, trees

NOISE = disks.filling("noise", MIB)
MICROSOFT_RESERVED = "E3C9E316-0B5C-4DB8-817D-F92DF00215AE"
BIOS_BOOT = "21686148-6449-6E6F-744E-656564454649"
LDM_DATA = "AF9B60A0-1431-4F62-BC68-3311714A69AD"
TWO = "2048,4096\n8192,4096\n"
CHAIN = "label: dos\n2048,20000,E\n4096,4096\n10240,4096\n"


@pytest.mark.parametrize(
    ("label", "kind"),
    [("gpt", MICROSOFT_RESERVED), ("gpt", BIOS_BOOT), ("gpt", "S"), ("dos", "41"), ("dos", "82")],
)
def test_a_partition_that_is_not_for_files_raises_no_alarm(label, kind, fat, tmp_path):
    script = f"label: {label}\n2048,2048,{kind}\n4096,4096,{kind}\n8192,2048\n"
    data = disk_of(tmp_path, script, {MIB: NOISE, 2 * MIB: fat, 4 * MIB: NOISE})
    _, second, third = opened(data)[0]
    assert (trees(data), list(alarms(data))) == ({second: "fat12"}, [third])


@pytest.mark.parametrize("page", [4096, 16384, 65536])
def test_swap_holds_no_files_and_tells_of_a_hibernation_image(page, tmp_path):
    tool("mkswap", "-p", page, path := disks.blank(tmp_path / "swap", MIB))
    data = bytearray(path.read_bytes())
    assert (opened(data)[0]["0"].kind, alarms(data)) == ("Linux swap", {})
    data[page - 10 : page] = b"S1SUSPEND\0"
    assert "hibernation image" in str(opened(data)[0]["0"].problem) and not alarms(data)


def test_gpt_partitions_have_the_places_and_names_of_sfdisk(tmp_path):
    data = disk_of(tmp_path, 'label: gpt\nstart=2048,size=99,name="Grüße"\nstart=8192,name="b c"\n')
    listed = json.loads(tool("sfdisk", "-J", tmp_path / "disk", env=disks.UTF8).stdout)
    theirs = [(p["start"], p["size"], p["name"]) for p in listed["partitiontable"]["partitions"]]
    ours = opened(data)[0].values()
    assert [
        (v.device.extents[0][1] / SECTOR, v.device.size / SECTOR, v.label) for v in ours
    ] == theirs


def test_an_apple_disk_raises_no_alarm_and_a_status_of_zero_hides_no_volume():
    data = bytearray(unpacked("go-apfs-v2/hfs-apm.img.gz").read_bytes())
    before = trees(data)
    assert len(before) == 1 and not alarms(data)
    assert "Apple" in [volume.label for volume in opened(data)[0].values()]
    data[2 * SECTOR + 88 : 2 * SECTOR + 92] = bytes(4)
    assert trees(data) == before
    data[2 * SECTOR : 3 * SECTOR] = bytes(SECTOR)
    assert "entry 2" in alarms(data)[DISK]


@pytest.mark.parametrize("start", [0, 16])
def test_the_whole_disk_entry_of_a_bsd_label_gives_no_second_tree(start, ext):
    data = bytearray(start * SECTOR) + ext + bytes(MIB)
    struct.pack_into("<I128xI2xH", data, SECTOR, 0x82564557, 0x82564557, 3)
    struct.pack_into("<2I4xB", data, SECTOR + 148, len(ext) // SECTOR, start, 17)
    struct.pack_into("<2I4xB", data, SECTOR + 180, len(data) // SECTOR, 0, 0)
    assert (list(trees(data).values()), alarms(data)) == (["ext4"], {})


@pytest.mark.parametrize(
    "options",
    [
        "-isohybrid-mbr {mbr} -e efi.img -no-emul-boot -isohybrid-gpt-basdat",
        "-e efi.img -no-emul-boot -efi-boot-part --efi-boot-image --protective-msdos-label",
        "--protective-msdos-label",
        "-append_partition 2 0xef {efi}",
        "-append_partition 2 0xef {efi} -appended_part_as_gpt",
    ],
)
def test_a_hybrid_disc_gives_each_tree_once_and_no_alarm(options, fat, tmp_path):
    loader = bytes(64) + b"\xfb\xc0\x78\x70" + bytes(1980)
    tree = disks.plant(tmp_path / "tree", {"efi.img": fat, "boot.bin": loader, "mbr": bytes(432)})
    words = options.format(mbr=tree / "mbr", efi=tree / "efi.img").split()
    boot = "-b", "boot.bin", "-no-emul-boot", "-eltorito-alt-boot"
    tool("xorriso", "-as", "mkisofs", "-R", *boot, *words, "-o", tmp_path / "disc", tree)
    data = (tmp_path / "disc").read_bytes()
    expected = ["fat12", "iso9660"] if "efi" in options else ["iso9660"]
    assert sorted(trees(data).values()) == expected
    for name in alarms(data):  # the padding behind an appended partition is blank
        padding = opened(data)[0][name].device
        assert not any(padding.read(0, padding.size))


def test_a_hybrid_mbr_gives_each_tree_once(fat, tmp_path):
    data = disk_of(tmp_path, f"label: gpt\n{TWO}", {MIB: fat, 4 * MIB: fat})
    before = trees(data)
    struct.pack_into("<4xB3x2I4xB3x2I", data, 446, 0xEE, 1, 2047, 1, 2048, 4096)
    assert (trees(data), alarms(data)) == (before, {})


@pytest.mark.parametrize("label", ["dos", "gpt"])
def test_partitions_past_the_end_of_the_image_are_said(label, fat, tmp_path):
    data = disk_of(tmp_path, f"label: {label}\n{TWO}", {MIB: fat})[: 2 * MIB]
    cut, missing = alarms(data).values()
    assert "last 1,048,576 bytes lie past the end" in cut and "starts at byte 4,194,304" in missing
    assert list(trees(data).values()) == ["fat12"]


def test_a_file_system_that_is_larger_than_its_volume_is_said(ext, ntfs):
    (caveat,) = opened(ext[: 8 * MIB])[0]["0"].caveats
    assert caveat.is_gap and caveat.concerns_files and "larger" in caveat.text
    assert (trees(ntfs[:-SECTOR]), alarms(ntfs[:-SECTOR])) == ({"0": "ntfs"}, {})


def test_a_chain_of_extended_tables_that_breaks_or_loops_is_said(fat, tmp_path):
    sound = disk_of(tmp_path, CHAIN, {2 * MIB: fat, 5 * MIB: fat})
    assert (len(trees(sound)), alarms(sound)) == (2, {})
    first, second = 2048 * SECTOR, 8192 * SECTOR
    broken, looping, headless = bytearray(sound), bytearray(sound), bytearray(sound)
    broken[second : second + SECTOR] = headless[first : first + SECTOR] = bytes(SECTOR)
    looping[second + 462 : second + 478] = sound[first + 462 : first + 478]
    assert "breaks" in alarms(broken)[DISK] and len(trees(broken)) == 1
    assert "does not end" in alarms(looping)[DISK] and len(trees(looping)) == 2
    assert list(alarms(headless).values()) == [
        "it is an extended partition that has lost its table"
    ]


def test_an_empty_extended_partition_raises_no_alarm(fat, tmp_path):
    data = disk_of(tmp_path, "label: dos\n2048,4096\n8192,8192,E\n", {MIB: fat})
    assert (len(trees(data)), alarms(data)) == (1, {})


def test_a_gpt_without_a_valid_copy_is_said(fat, tmp_path):
    data = disk_of(tmp_path, f"label: gpt\n{TWO}", {MIB: fat, 4 * MIB: fat})
    data[2 * SECTOR + 128 : 2 * SECTOR + 256] = bytes(128)
    assert (len(trees(data)), alarms(data)) == (2, {})
    data[-SECTOR + 16] ^= 1
    assert len(trees(data)) == 1 and "CRC" in alarms(data)[DISK]
    data[SECTOR : 2 * SECTOR] = data[-SECTOR:] = bytes(SECTOR)
    assert "protective MBR, but no GPT" in alarms(data)[DISK]


def test_a_partition_that_only_the_backup_gpt_names_is_read(fat, tmp_path):
    data = disk_of(tmp_path, f"label: gpt\n{TWO}", {MIB: fat, 4 * MIB: fat})
    data[:MIB] = disk_of(tmp_path, "label: gpt\n2048,4096\n")[:MIB]
    assert list(trees(data)) == ["4", "gpt6"] and "different" in alarms(data)[DISK]


@pytest.mark.parametrize(("start", "is_read"), [(16384, True), (10240, False)])
def test_a_stale_gpt_s_volume_is_read_unless_another_overlaps_it(start, is_read, fat, tmp_path):
    data = disk_of(tmp_path, "label: gpt\n8192,4096\n", {4 * MIB: fat})
    data[:SECTOR] = disk_of(tmp_path, f"label: dos\n{start},2048,82\n")[:SECTOR]
    assert ("gpt4" in trees(data), "gpt4" in alarms(data)) == (is_read, not is_read)


def test_the_backup_gpt_of_a_disk_that_was_formatted_whole_is_ignored(ext, tmp_path):
    data = disk_of(tmp_path, f"label: gpt\n{TWO}", {0: ext})
    assert (trees(data), alarms(data)) == ({"0": "ext4"}, {})


@pytest.mark.parametrize("earlier", ["fat12", "ext4", "joliet"])
def test_a_file_system_under_later_partitions_is_not_read(earlier, image, ext, tmp_path):
    data = disk_of(tmp_path, "label: dos\n256,20480\n")
    table, whole = data[440:SECTOR], image(earlier).read_bytes()
    data[: len(whole)] = whole
    data[440:SECTOR], data[256 * SECTOR : 256 * SECTOR + len(ext)] = table, ext
    assert trees(data) == {"2": "ext4"} and "remains" in str(opened(data)[0]["0"].problem)


def test_the_entry_by_which_a_fat_describes_itself_is_no_partition(tmp_path):
    tool("mkfs.vfat", "--mbr=y", path := disks.blank(tmp_path / "volume", 2 * MIB))
    assert list(opened(path.read_bytes())[0]) == ["0"]


@pytest.mark.parametrize(("label", "kind"), [("dos", "42"), ("gpt", LDM_DATA)])
def test_a_dynamic_volume_is_read_only_if_it_is_contiguous(label, kind, ntfs, tmp_path):
    data = disk_of(tmp_path, f"label: {label}\n2048,16384,{kind}\n", {MIB: ntfs})
    (name,) = trees(data)
    assert list(alarms(data)) == [f"{name}-rest"]
    data[3 * MIB - SECTOR : 3 * MIB] = bytes(SECTOR)
    assert not trees(data) and "spanned or striped" in alarms(data)[name]


def test_a_partition_in_a_disc_s_system_area_is_not_taken_for_the_disc(image):
    data = bytearray(image("joliet").read_bytes())
    struct.pack_into(">2s2x3I32x32s8xI", data, 2048, b"PM", 1, 1, 63, b"Apple_partition_map", 3)
    assert (len(opened(data)[0]), trees(data), alarms(data)) == (2, {"0": "iso9660"}, {})


@pytest.mark.parametrize(
    "name",
    ["pytsk/tsk_volume_system.raw", "imagemounter/test.mbr", "go-apfs-v2/hfs-apm.img.gz"],
)
def test_each_file_system_that_blkid_finds_in_a_partition_of_partx_is_read(name):
    theirs = []
    for start in tool("partx", "-g", "-o", "START", path := unpacked(name)).stdout.split():
        flags = "-p", "-o", "value", "-s", "TYPE", "-O", int(start) * SECTOR
        if tool("blkid", *flags, path, check=False).stdout:
            theirs.append(int(start) * SECTOR)
    ours = opened(path.read_bytes())[0].values()
    assert theirs and [each.device.extents[0][1] for each in ours if each.system] == sorted(theirs)
