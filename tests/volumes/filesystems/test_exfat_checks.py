"""exFAT volumes that were unusual or broken before they were sealed."""

import struct
from uuid import UUID

import pytest

from gffs.volumes.errors import Malformed, Unsupported
from tests.lab import tool
from tests.volumes.disks import FILES, filling
from tests.volumes.filesystems.fat_reading import (
    blank_sector,
    opened,
    read_all,
    renew_set_checksum,
    rotating_sum,
    slot_of,
    stream_bytes,
)

CLUSTER, SPARE_CLUSTER = 4096, 900
ALL = FILES | {
    name: b"".join(filling(f"{name}{number}", CLUSTER) for number in range(6))
    for name in ("left.bin", "right.bin")
}


@pytest.fixture
def data(image):
    return bytearray(image("exfat").read_bytes())


def place(data, cluster):
    return struct.unpack_from("<I", data, 88)[0] * 512 + (cluster - 2) * CLUSTER


def root_end(data):
    at = place(data, struct.unpack_from("<I", data, 96)[0])
    while data[at]:
        at += 32
    return at


def link(data, cluster, following):
    struct.pack_into(
        "<I", data, struct.unpack_from("<I", data, 80)[0] * 512 + 4 * cluster, following
    )


def allocate(data, cluster, is_used=True):
    at, bit = place(data, 2) + (cluster - 2) // 8, 1 << (cluster - 2) % 8
    data[at] = data[at] | bit if is_used else data[at] & ~bit


def append(data, name, *more, attributes=0x20):
    """Adds an empty file or folder to the root directory, with further secondary entries."""
    at, wide = root_end(data), name.encode("utf-16-le")
    entries = [
        struct.pack("<BBHHH3I", 0x85, 2 + len(more), 0, attributes, 0, *[0x54216000] * 3),
        struct.pack("<BBBBH", 0xC0, 1, 0, len(name), rotating_sum(wide, 16)),
        b"\xc1\0" + wide,
        *more,
    ]
    data[at : at + 32 * len(entries)] = b"".join(entry.ljust(32, b"\0") for entry in entries)
    renew_set_checksum(data, at)
    return at


def clusters_of(data, path):
    extents = read_all(data).nodes[path].content.extents()
    starts = [start for _, at, length in extents for start in range(at, at + length, CLUSTER)]
    return [(start - place(data, 0)) // CLUSTER for start in starts]


def delete(data, path):
    """As Windows does it, which leaves the FAT as it is."""
    at, clusters = slot_of(data, path), clusters_of(data, path)
    for slot in range(at, at + 32 * data[at + 1] + 32, 32):
        data[slot] &= 0x7F
    for cluster in clusters:
        allocate(data, cluster, is_used=False)
    return clusters


def renew_boot_checksum(data):
    covered = data[:106] + data[108:112] + data[113 : 11 * 512]
    data[11 * 512 : 12 * 512] = struct.pack("<I", rotating_sum(covered, 32)) * 128


def test_a_sound_volume_is_whole_and_has_its_label_and_no_notes(data, tmp_path):
    (path := tmp_path / "a.img").write_bytes(data)
    tool("exfatlabel", path, "Grüße", env={"LC_ALL": "C.UTF-8"})
    reading, system = read_all(path.read_bytes()), opened(path.read_bytes())
    assert (reading.files, reading.is_whole, set(reading.notes.values())) == (ALL, True, {""})
    assert (system.label, system.caveats) == ("Grüße", [])


def test_folders_without_clusters_are_empty_and_distinct(data):
    for name in "DCIM", "MISC":
        append(data, name, attributes=0x10)
    reading = read_all(data)
    assert (reading.files, reading.is_whole, "MISC" in reading.nodes) == (ALL, True, True)


@pytest.mark.parametrize("skip", [12, 33, 52, 56])
def test_a_file_whose_entry_set_fails_its_checksum_is_refused(data, skip):
    data[slot_of(data, "tiny.txt") + skip] ^= 2
    assert "checksum" in read_all(data).refused["tiny.txt"]


def test_a_folder_whose_entry_set_fails_its_checksum_still_gives_its_files(data):
    data[slot_of(data, "docs") + 12] ^= 1
    reading = read_all(data)
    assert (reading.files, reading.nodes["docs"].times[1]) == (ALL, None)
    assert "checksum" in reading.incomplete[""]


def test_a_wrong_name_hash_is_noted(data):
    data[(at := slot_of(data, "tiny.txt")) + 36] ^= 1
    renew_set_checksum(data, at)
    reading = read_all(data)
    assert (reading.files, "NameHash" in reading.notes["tiny.txt"]) == (ALL, True)


def test_what_lies_past_the_valid_data_length_is_zeros(data):
    struct.pack_into("<Q", data, (at := slot_of(data, "left.bin")) + 40, 5000)
    renew_set_checksum(data, at)
    reading = read_all(data)
    assert reading.files["left.bin"] == ALL["left.bin"][:5000].ljust(6 * CLUSTER, b"\0")
    assert (reading.is_whole, "5,000" in reading.notes["left.bin"]) == (True, True)


def test_the_backup_stands_in_for_a_boot_region_that_fails_its_checksum(data):
    data[88] ^= 8
    assert (read_all(data).files, "backup" in opened(data).caveats[0].text) == (ALL, True)
    data[12 * 512 + 88] ^= 8
    with pytest.raises(Malformed, match="checksums"):
        opened(data)


def test_an_unknown_revision_is_refused(data):
    data[105] = 2
    renew_boot_checksum(data)
    with pytest.raises(Unsupported, match="revision 2"):
        opened(data)


def test_the_dirty_flag_is_a_note_and_one_fat_is_always_the_active_one(data):
    data[106] = 3
    assert [caveat.is_gap for caveat in opened(data).caveats] == [False]
    assert read_all(data).files == ALL


def test_texfat_is_read_by_its_active_fat_and_bitmap(data):
    start, length = (512 * each for each in struct.unpack_from("<II", data, 80))
    at = root_end(data)
    data[at : at + 64] = struct.pack("<BB18xIQB31x", 0x81, 1, SPARE_CLUSTER, 128, 0xA1)
    allocate(data, SPARE_CLUSTER)
    first, second = place(data, 2), place(data, SPARE_CLUSTER)
    data[second : second + 128], data[first : first + 128] = data[first : first + 128], bytes(128)
    data[start + length : start + 2 * length] = data[start : start + length]
    data[start : start + length] = bytes(length)
    data[106], data[110] = 1, 2
    renew_boot_checksum(data)
    reading = read_all(data)
    assert (reading.files, reading.is_whole) == (ALL, True)


def test_unknown_critical_entries_are_refused_by_name(data):
    append(data, "ODD", b"\xc5")
    data[root_end(data)] = 0x86
    reading = read_all(data)
    assert "critical secondary" in reading.refused["ODD"]
    assert (reading.files, "0x86" in reading.incomplete[""]) == (ALL, True)


def test_the_clusters_of_benign_entries_balance_and_those_of_a_file_are_a_stream(data):
    guid, own = UUID(int=7), struct.pack("<IQ", SPARE_CLUSTER, 6)
    append(data, "CLIP", b"\xe0\0" + guid.bytes_le, b"\xe1\3" + guid.bytes_le + b"\0\0" + own)
    at = root_end(data)
    data[at : at + 32] = struct.pack("<B3xH14xIQ", 0xA2, 3, SPARE_CLUSTER + 1, 100)
    data[(at := place(data, SPARE_CLUSTER)) : at + 6] = b"vendor"
    for cluster in SPARE_CLUSTER, SPARE_CLUSTER + 1:
        allocate(data, cluster)
    reading = read_all(data)
    assert reading.is_whole
    assert stream_bytes(data, reading.nodes["CLIP"].streams[f"vendor-{guid}"]) == b"vendor"


def test_bad_clusters_balance(data):
    allocate(data, SPARE_CLUSTER)
    assert not read_all(data).is_whole
    link(data, SPARE_CLUSTER, 0xFFFFFFF7)
    assert read_all(data).is_whole


def test_an_encrypted_file_is_refused(data):
    data[(at := slot_of(data, "large.bin")) + 7] = 0x80
    renew_set_checksum(data, at)
    assert read_all(data).refused == {"large.bin": "it is encrypted with EFS"}


def test_only_a_time_without_a_valid_offset_is_local(data):
    data[(at := append(data, "CLOCK")) + 23] = 0x80 | 36
    renew_set_checksum(data, at)
    node = read_all(data).nodes["CLOCK"]
    assert list(node.local_times) == [True, False, False, True]
    assert node.times[0] - node.times[1] == 9 * 3600 * 10**9


@pytest.mark.parametrize("number", [0, 10])
def test_a_folder_with_a_blank_sector_is_incomplete_and_gives_the_names_after_it(data, number):
    blank_sector(data, slot_of(data, f"many/a rather long name {number}.txt"))
    reading = read_all(data)
    assert reading.files.items() <= ALL.items()
    assert (len(ALL) - len(reading.files), list(reading.incomplete)) == (4, ["many"])


def test_old_entries_behind_a_true_end_mark_are_no_alarm(data):
    at, old = root_end(data) + 512, slot_of(data, "tiny.txt")
    data[at : at + 96] = data[old : old + 96]
    reading = read_all(data)
    assert (len(reading.files), reading.is_whole) == (len(ALL), True)


def test_the_files_of_a_folder_whose_entry_is_lost_come_out_as_orphans(data):
    data[slot_of(data, "docs")] = 0x84
    reading = read_all(data)
    assert {path.replace("?", "docs"): each for path, each in reading.files.items()} == ALL
    assert not reading.is_whole


def test_a_lost_bitmap_is_said_and_costs_no_file(data):
    data[data.index(b"\x81" + bytes(19) + b"\2\0\0\0")] = 0x01
    reading = read_all(data)
    assert (reading.files, "bitmap is missing" in reading.gaps[0]) == (ALL, True)


def test_a_deleted_file_follows_its_chain_while_that_survives(data):
    clusters = delete(data, "left.bin")
    delete(data, "right.bin")
    expected = {name: ALL[name] for name in ("left.bin", "right.bin")}
    assert read_all(data, deleted=True).files == expected
    link(data, clusters[2], 0)
    assert "not survived" in read_all(data, deleted=True).refused["left.bin"]


def test_of_two_deleted_files_that_name_one_cluster_only_the_later_is_given(data):
    (cluster,) = delete(data, "tiny.txt")
    at = append(data, "OLDER")
    struct.pack_into("<Q4xIQ", data, at + 40, 50, cluster, 50)
    renew_set_checksum(data, at)
    delete(data, "OLDER")
    reading = read_all(data, deleted=True)
    assert reading.files == {"tiny.txt": FILES["tiny.txt"]}
    assert "another deleted file" in reading.refused["OLDER"]
