"""FAT volumes that were unusual or broken before they were sealed."""

import csv
import struct

import pytest

import gffs
from gffs.volumes.errors import Malformed, Unsupported
from tests.lab import MIB, run, tool
from tests.volumes import disks
from tests.volumes.disks import filling
from tests.volumes.filesystems.fat_reading import blank_sector, opened, read_all, slot_of

FILES = {
    "BIG.BIN": filling("big", 10_000),
    "NEXT.BIN": filling("next", 10_000),
    "a name that needs three entries.txt": b"long",
    **{f"DOCS/F{n}.TXT": b"%d" % n for n in range(100, 160)},
    "DOCS/SUB/INNER.TXT": b"inner",
    **{f"VOID/E{n}": b"" for n in range(100, 140)},
}
LONG = "a name that needs three entries.txt"


def mtools(path, name, *arguments):
    tool(name, "-i", path, *arguments, env=disks.UTF8)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Images with clusters of one sector."""
    folder = tmp_path_factory.mktemp("fat")
    tree, images = disks.plant(folder / "tree", FILES), {}
    for bits, size in (16, 3 * MIB), (32, 34 * MIB):
        path = disks.blank(folder / f"{bits}.img", size)
        tool("mkfs.vfat", f"-F{bits}", "-s1", "-n", "EVIDENCE", path)
        mtools(path, "mcopy", *(tree / name for name in FILES if "/" not in name), "::")
        for name in "DOCS", "VOID":
            mtools(path, "mmd", name)
            mtools(path, "mcopy", "-s", *sorted((tree / name).iterdir()), f"::{name}")
        images[bits] = path.read_bytes()
        path.unlink()
    return images


@pytest.fixture
def data(made):
    return bytearray(made[16])


def first_cluster(data, path):
    return struct.unpack_from("<H", data, slot_of(data, path) + 26)[0]


def place(data, cluster):
    reserved, fats, root_entries, _, _, fat_size = struct.unpack_from("<HBHHBH", data, 14)
    return (reserved + fats * fat_size + cluster - 2) * 512 + root_entries * 32


def link(data, cluster, following, fats=(0, 1)):
    reserved, fat_size = struct.unpack_from("<H6xH", data, 14)
    for number in fats:
        struct.pack_into("<H", data, (reserved + number * fat_size) * 512 + 2 * cluster, following)


def without(*paths):
    return {path: content for path, content in FILES.items() if path not in paths}


def edited(data, folder, *commands):
    (path := folder / "edited.img").write_bytes(data)
    for command in commands:
        mtools(path, *command)
    return bytearray(path.read_bytes())


@pytest.mark.parametrize("bits", [16, 32])
def test_a_sound_volume_is_whole_and_has_its_label_and_no_notes(made, bits):
    reading, system = read_all(made[bits]), opened(made[bits])
    assert (reading.files, reading.is_whole, set(reading.notes.values())) == (FILES, True, {""})
    assert (system.label, system.caveats) == ("EVIDENCE", [])


@pytest.mark.parametrize(
    ("step", "following", "why"),
    [
        (5, 0xFFFF, "ends after 3,072 of 10,000 bytes"),
        (5, 0, "is free"),
        (5, 0xFFF7, "is bad"),
        (5, 0xF000, "outside the volume"),
        (18, 3000, "cluster 3,000, which is free"),
        (18, 4, "loop"),
    ],
)
def test_a_broken_chain_is_refused_unless_the_other_fat_has_it(data, step, following, why):
    cluster = first_cluster(data, "BIG.BIN") + step
    for fat in 0, 1:
        link(one := data.copy(), cluster, following, [fat])
        reading = read_all(one)
        assert (reading.files, reading.is_whole) == (FILES, True)
        assert ("second FAT" in reading.notes["BIG.BIN"]) == (fat == 0)
    link(data, cluster, following)
    reading = read_all(data)
    assert why in reading.refused["BIG.BIN"]
    assert reading.files == without("BIG.BIN")


def test_two_fats_that_give_different_chains_of_the_right_length_are_refused(data):
    link(data, first_cluster(data, "BIG.BIN") + 4, first_cluster(data, "NEXT.BIN") + 5, [0])
    reading = read_all(data)
    assert "two FATs" in reading.refused["BIG.BIN"]
    assert reading.files == without("BIG.BIN")


@pytest.mark.parametrize("fat", [0, 1])
def test_a_blank_sector_in_one_fat_costs_nothing(data, fat):
    reserved, fat_size = struct.unpack_from("<H6xH", data, 14)
    blank_sector(data, (reserved + fat * fat_size) * 512)
    reading = read_all(data)
    assert (reading.files, reading.is_whole, opened(data).caveats) == (FILES, True, [])


def test_a_chain_that_is_longer_than_the_size_is_noted_and_does_not_balance(data):
    struct.pack_into("<I", data, slot_of(data, "BIG.BIN") + 28, 2000)
    reading = read_all(data)
    assert reading.files["BIG.BIN"] == FILES["BIG.BIN"][:2000]
    assert "longer" in reading.notes["BIG.BIN"]
    assert "no file was found" in reading.gaps[0]


def test_bad_clusters_balance(tmp_path):
    (bad := tmp_path / "bad").write_text("100\n101\n900\n")
    tool("mkfs.vfat", "-l", bad, path := disks.blank(tmp_path / "a.img", MIB))
    assert read_all(path.read_bytes()).is_whole
    assert "bad clusters" in [each.name for each in opened(path.read_bytes()).structures()]


@pytest.mark.parametrize("name", ["DOCS/F100.TXT", "DOCS/F120.TXT", "VOID/E120", "BIG.BIN"])
def test_a_folder_with_a_blank_sector_is_incomplete_and_gives_the_names_after_it(data, name):
    if name == "BIG.BIN":  # the root directory has one sector of names, so move them on
        root = slot_of(data, name) // 512 * 512
        data[root + 512 : root + 1024] = data[root : root + 512]
        lost, at = [], root
    else:
        at, entries = slot_of(data, name), read_all(data).entries
        lost = [path for path in FILES if entries[path].key // 512 == at // 512]
    blank_sector(data, at)
    reading = read_all(data)
    assert reading.files == without(*lost)
    assert "blank sector" in reading.incomplete[name.rpartition("/")[0]]


def test_a_folder_that_is_all_blank_is_incomplete(data):
    blank_sector(data, place(data, first_cluster(data, "DOCS/SUB")))
    assert "no . entry" in read_all(data).incomplete["DOCS/SUB"]


def test_old_entries_behind_a_true_end_mark_are_no_alarm(data):
    big, empty = slot_of(data, "BIG.BIN"), slot_of(data, "VOID/E100")
    moved = b"MOVED   BIN" + data[big + 11 : big + 32]
    freed = moved[:26] + struct.pack("<H", 3000) + moved[28:]
    junk = moved + freed + data[empty : empty + 32] + filling("junk", 416)
    data[(at := big // 512 * 512 + 1024) : at + 512] = junk
    reading = read_all(data)
    assert (reading.files, reading.is_whole) == (FILES, True)


def test_a_folder_whose_entry_is_lost_comes_out_as_an_orphan(data):
    blank_sector(data, slot_of(data, "DOCS/SUB"))
    reading = read_all(data)
    (path,) = (path for path in reading.files if path.startswith("?/"))
    assert (path.endswith("/INNER.TXT"), reading.files[path]) == (True, b"inner")


def test_the_files_behind_a_break_in_the_chain_of_a_folder_come_out_as_orphans(data):
    link(data, first_cluster(data, "DOCS"), 0)
    reading = read_all(data)
    assert "is free" in reading.incomplete["DOCS"]
    assert {path.replace("?", "DOCS"): each for path, each in reading.files.items()} == FILES


@pytest.mark.parametrize("target", [0, 5])
def test_a_folder_that_leads_to_no_directory_is_incomplete_and_invents_no_files(data, target):
    struct.pack_into("<H", data, slot_of(data, "VOID") + 26, target)
    reading = read_all(data)
    assert "VOID" in reading.incomplete
    assert not [path for path in reading.files if path.startswith("VOID/")]


def test_a_dot_dot_entry_that_names_another_folder_is_noted(data):
    at = place(data, first_cluster(data, "DOCS/SUB")) + 32
    struct.pack_into("<H", data, at + 26, first_cluster(data, "VOID"))
    reading = read_all(data)
    assert (reading.files, reading.is_whole) == (FILES, True)
    assert ".. entry" in reading.notes["DOCS/SUB"]


@pytest.mark.parametrize(("at", "bit"), [(14, 8), (15, 4), (16, 1), (17, 16), (22, 1), (22, 8)])
def test_a_boot_sector_that_shifts_the_fats_or_the_clusters_is_refused(data, at, bit):
    data[at] ^= bit
    with pytest.raises(Malformed, match="do not lie where"):
        opened(data)


@pytest.mark.parametrize(("at", "bit"), [(14, 1), (16, 1), (17, 16), (36, 2), (43, 1), (47, 8)])
def test_the_backup_stands_in_for_a_fat32_boot_sector_that_does_not_fit(made, at, bit):
    data = bytearray(made[32])
    data[at] ^= bit
    assert read_all(data).files == FILES
    assert "backup" in opened(data).caveats[0].text


def test_an_unknown_version_of_fat32_is_refused(made):
    data = bytearray(made[32])
    data[42] = data[6 * 512 + 42] = 1
    with pytest.raises(Unsupported, match="version 0x0001"):
        opened(data)


def test_a_small_fat32_is_told_by_the_form_of_its_boot_sector(tmp_path):
    tool("mkfs.vfat", "-F32", path := disks.blank(tmp_path / "a.img", 2 * MIB))
    assert opened(path.read_bytes()).name == "fat32"


@pytest.mark.parametrize(("fat_size", "name"), [(12, "fat12"), (16, "fat16")])
def test_the_size_of_the_fat_decides_where_drivers_differ_on_the_type(data, fat_size, name):
    data[512:] = bytes(len(data) - 512)
    struct.pack_into("<HBHHBH", data, 14, 1, 2, 16, 2 + 2 * fat_size + 4085, 0xF8, fat_size)
    assert opened(data).name == name


@pytest.mark.parametrize("where", ["boot sector", "FAT"])
def test_the_dirty_flag_is_a_note(data, where):
    if where == "FAT":
        link(data, 1, 0x7FFF)
    else:
        data[37] = 1
    ((text, is_gap, concerns_files),) = opened(data).caveats
    assert ("not cleanly unmounted" in text, is_gap, concerns_files) == (True, False, True)


@pytest.mark.parametrize(("skip", "value"), [(-32 + 13, 0), (-96, 0xE5)])
def test_a_long_name_that_fails_its_checks_gives_way_to_the_short_one(data, skip, value):
    data[slot_of(data, LONG) + skip] = value
    reading = read_all(data)
    assert reading.files["ANAMET~1.TXT"] == b"long"
    assert "a name that needs" in reading.notes["ANAMET~1.TXT"]


def test_an_encrypted_file_is_refused(data):
    data[slot_of(data, "BIG.BIN") + 12] |= 0x21
    assert read_all(data).refused == {"BIG.BIN": "it is encrypted with EFS"}


@pytest.mark.parametrize(("time", "day"), [(0, 44 << 9 | 2 << 5 | 30), (25 << 11, 0x5821)])
def test_an_invalid_time_is_not_turned_into_another(data, time, day):
    struct.pack_into("<HH", data, slot_of(data, "BIG.BIN") + 22, time, day)
    reading = read_all(data)
    assert reading.nodes["BIG.BIN"].times[1] is None
    assert f"modified time is invalid (date 0x{day:04X}" in reading.notes["BIG.BIN"]


@pytest.mark.parametrize(
    ("stored", "code_page", "name", "note"),
    [
        (b"\x8e\x92\x97\x85\x92", 866, "ОТЧЕТ.BIN", ""),
        (b"\x95\x5c\x8e\x86", 932, "表紙.BIN", ""),
        (b"\x05\x40", 932, "蕁.BIN", ""),
        (
            b"\x8e%",
            None,
            "Ä%.BIN",
            "guess for its name, which is stored as %8E%25.BIN (--code-page",
        ),
        (b"A\x95", 932, "A\udc95.BIN", "A%95.BIN, which is not valid in code page 932"),
    ],
)
def test_a_short_name_is_read_in_its_code_page(data, stored, code_page, name, note):
    data = data.replace(b"BIG     BIN", stored.ljust(8) + b"BIN")
    found = read_all(data, code_page=code_page).notes[name]
    assert note in found if note else not found


def test_the_command_takes_a_zone_and_a_code_page(data, tmp_path):
    struct.pack_into("<HH", data, slot_of(data, "BIG.BIN") + 22, 21 << 11, 44 << 9 | 6 << 5 | 1)
    (image := tmp_path / "a.img").write_bytes(data.replace(b"BIG     BIN", b"\x95\x5c      BIN"))
    gffs.seal(image, matrix := tmp_path / "matrix")

    def row(name, *flags):
        run("extract", image, matrix, out := tmp_path / str(len(flags)), *flags)
        with open(out / "manifest.csv", encoding="utf-8") as file:
            (found,) = (",".join(row) for row in csv.reader(file) if name in row[0])
        return found

    guessed = row("ò")
    assert all(each in guessed for each in ("2024-06-01T21:00:00,", "zone", "%95", "--code-page"))
    told = row("表.BIN", "--fat-zone", "+09:00", "--code-page", "932")
    assert "2024-06-01T12:00:00Z" in told
    assert "guess" not in told


def test_a_deleted_file_is_given_with_a_note_that_its_place_is_a_guess(data, tmp_path):
    data = edited(data, tmp_path, ("mdel", "::BIG.BIN", f"::{LONG}"), ("mdeltree", "::DOCS/SUB"))
    reading = read_all(data, deleted=True)
    expected = {"_IG.BIN": FILES["BIG.BIN"], LONG: b"long", "DOCS/_UB/_NNER.TXT": b"inner"}
    assert reading.files == expected
    assert all("guess" in reading.notes[path] for path in expected)


def test_a_deleted_file_that_went_around_another_deleted_one_is_refused(data, tmp_path):
    (large := tmp_path / "LARGE").write_bytes(filling("large", 15_000))
    data = edited(data, tmp_path, ("mdel", "::BIG.BIN"), ("mcopy", large, "::LARGE"))
    for deleted in ["::LARGE"], ["::LARGE", "::NEXT.BIN"]:
        assert "_ARGE" in read_all(edited(data, tmp_path, ("mdel", *deleted)), deleted=True).refused


def test_a_deleted_file_whose_high_cluster_word_may_be_cleared_is_refused(made, tmp_path):
    data = edited(made[32], tmp_path, ("mdel", "::BIG.BIN"))
    reading = read_all(data, deleted=True)
    assert reading.files == {"_IG.BIN": FILES["BIG.BIN"]}
    ((_, at, _),) = reading.nodes["_IG.BIN"].content.extents()
    data[at + 65536 * 512] = 1
    assert "high word" in read_all(data, deleted=True).refused["_IG.BIN"]


@pytest.mark.parametrize("is_deleted_too", [False, True])
def test_a_deleted_folder_does_not_show_the_names_of_its_successor(data, tmp_path, is_deleted_too):
    cluster = first_cluster(data, "DOCS/SUB")
    data = edited(data, tmp_path, ("mdeltree", "::DOCS/SUB"), ("mmd", "::NEW"))
    assert first_cluster(data, "NEW") == cluster
    (note := tmp_path / "NOTE").write_bytes(b"note")
    remove = ("mdeltree", "::NEW") if is_deleted_too else ("mdel", "::NEW/NOTE")
    reading = read_all(edited(data, tmp_path, ("mcopy", note, "::NEW"), remove), deleted=True)
    assert reading.files == {"_EW/_OTE" if is_deleted_too else "NEW/_OTE": b"note"}
    assert "reused" in reading.notes["DOCS/_UB"]
