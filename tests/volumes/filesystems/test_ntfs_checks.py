"""NTFS volumes that were invalid, or in use, before they were sealed."""

import random
from contextlib import suppress

import pytest

from gffs.files.worker.protocol import Book
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from tests.lab import SECTOR
from tests.volumes.disks import filling
from tests.volumes.filesystems.ntfs_volumes import (
    CLUSTER,
    MFT,
    RECORD,
    Editable,
    Volume,
    content_of,
    new_volume,
    set_attributes,
)

WORDS = b"".join(b"%d little words\n" % number for number in range(5000))
FILES = {"one": filling(1, 9000), "two": filling(2, 9000), "streams": filling(3, 9000)}
MANY = {f"a rather long name {number}" for number in range(60)}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    with new_volume(path := tmp_path_factory.mktemp("ntfs") / "a.img") as root:
        for name, data in FILES.items():
            (root / name).write_bytes(data)
        (root / "hiberfil.sys").write_bytes(b"wake".ljust(8192, b"\0"))
        (root / "packed").mkdir()
        set_attributes(root / "packed", 0x810)
        (root / "packed/words").write_bytes(WORDS)
        for number in range(12):
            (root / f"streams:s{number}").write_bytes(filling(f"s{number}", 5000))
        (root / "many").mkdir()
        for name in sorted(MANY):
            (root / "many" / name).touch()
        (root / "gone").write_bytes(b"a resident file")
        (root / "gone").unlink()
    return path.read_bytes()


@pytest.fixture
def data(sound):
    return Editable(sound)


def names_in(volume, path):
    """And the error that followed them."""
    names, folder = [], volume.entry(path).inode
    try:
        names.extend(entry.name for entry in volume.system.entries(folder))
    except Unreadable as error:
        return sorted(names), error
    return sorted(names), None


def unlisted_in(volume):
    return [row[2] for row in volume.books() if row[0] == Book.UNLISTED]


def test_a_sound_volume_has_its_label_no_caveat_and_balanced_books(data):
    volume = Volume(data)
    assert (volume.system.label, volume.system.caveats, volume.books()) == ("Évidence", [], [])


@pytest.mark.parametrize(
    ("offset", "code", "value", "why"),
    [
        (0, "4s", b"BAAD", "marked BAAD"),
        (44, "I", 99, "number of record 99"),
        (510, "H", 0x7777, "torn write"),
        (16, "H", 9, "belongs to another file"),
        (32, "Q", 5, "belongs to another file"),
    ],
)
def test_a_record_that_fails_a_check_costs_only_its_file(data, offset, code, value, why):
    data.put(data.record("one") + offset, code, value)
    with pytest.raises(Malformed, match=why):
        Volume(data).read("one")
    assert Volume(data).read("two") == FILES["two"]


@pytest.mark.parametrize(
    ("path", "offset", "code", "value", "why"),
    [
        ("one", 0, "I", 0x81, "unknown type 0x81"),
        ("one", 0, "I", 0x90, "has an index, but is no folder"),
        ("one", 0, "I", 0x70, r"no \$DATA"),
        ("one", 9, "B", 1, "overlaps itself"),
        ("one", 12, "H", 0x4000, "EFS"),
        ("one", 12, "H", 0x2, "unknown format 2"),
        ("one", 12, "H", 0x100, "unknown flags 0x0100"),
        ("one", 48, "Q", 808, "more initialized data"),
        ("one", 65, "B", 7, "wrong length"),
        ("packed/words", 12, "H", 0, "neither sparse nor compressed"),
        ("packed/words", 34, "B", 5, r"units of 2\^17"),
    ],
)
def test_an_unknown_or_invalid_attribute_is_refused_by_name(data, path, offset, code, value, why):
    data.put(data.attribute(path, 0x80) + offset, code, value)
    with pytest.raises(Unreadable, match=why):
        Volume(data).read(path)


@pytest.mark.parametrize("path", ["one", "packed/words"])
def test_what_lies_past_the_initialized_size_is_zeros(data, path):
    whole = Volume(data).read(path)
    data.put(data.attribute(path, 0x80) + 56, "Q", 5000)
    assert Volume(data).read(path) == whole[:5000].ljust(len(whole), b"\0")
    assert f"{len(whole) - 5000:,} uninitialized bytes" in Volume(data).node(path).notes[0]


def test_a_run_list_that_leads_into_the_log_is_refused(data):
    pair = data.attribute("one", 0x80) + 64
    assert data[pair] == 0x21
    data.put(pair + 2, "H", data.first_cluster(2) // CLUSTER)
    with pytest.raises(Malformed, match="file system's own files"):
        Volume(data).read("one")


def test_old_bytes_after_the_last_compressed_chunk_are_ignored(data):
    _, at, length = Volume(data).node("packed/words").content.extents()[-1]
    end = at + length
    while header := data.number(at, "H"):
        at += 3 + (header & 0xFFF)
    data[at:end] = b"\x10\xb0\xff" + random.Random(1).randbytes(end - at - 3)
    assert Volume(data).read("packed/words") == WORDS


def test_a_compressed_unit_that_starts_with_a_blank_sector_is_refused(data):
    at = data.first_cluster("packed/words")
    data[at : at + SECTOR] = bytes(SECTOR)
    with pytest.raises(Malformed, match="compressed data is broken"):
        Volume(data).read("packed/words")


def test_an_index_entry_that_leads_to_another_file_is_refused_and_its_own_is_found(data):
    one, two = (Volume(data).entry(name).inode for name in ("one", "two"))
    reference = (two | 1 << 48).to_bytes(8, "little")
    data.put(data.index(reference, data.first_cluster(5, 0xA0)), "I", one)
    with pytest.raises(Malformed, match="has another name"):
        Volume(data).read("two")
    assert [(each.name, each.inode) for each in unlisted_in(Volume(data))] == [("two", two)]


def test_a_record_that_only_a_stale_entry_names_comes_out_as_unlisted(data):
    data.put(data.record("one") + 16, "H", 9)
    volume = Volume(data)
    (entry,) = unlisted_in(volume)
    assert content_of(volume.device, volume.system.node(entry.key).content) == FILES["one"]
    assert len(volume.books()) == 1


@pytest.mark.parametrize(
    ("offset", "value", "why"),
    [(0, bytes(SECTOR), "no INDX"), (510, b"ww", "torn write"), (16, b"\1", "VCN of another")],
    ids=["blank", "torn", "misplaced"],
)
def test_a_folder_with_an_invalid_block_gives_all_names_and_then_says_so(data, offset, value, why):
    at = data.first_cluster("many", 0xA0) + offset
    data[at : at + len(value)] = value
    names, error = names_in(Volume(data), "many")
    assert names == sorted(MANY) and why in str(error)


def test_the_tree_leads_to_index_blocks_that_the_bitmap_lacks(data):
    data.put(data.value("many", 0xB0), "B", 0)
    assert names_in(Volume(data), "many") == (sorted(MANY), None)


def test_an_allocated_record_that_is_unreadable_and_in_no_folder_is_a_gap(data):
    record = data.record("one")
    data.put(record + 16, "H", 9)
    data.put(record + 22, "H", 0)
    with pytest.raises(Malformed, match=f"starting with record {(record - MFT) // RECORD}"):
        list(Volume(data).system.unlisted(set(), False))


def test_an_unproven_record_is_missed_only_if_the_bitmap_has_it(data):
    (deleted,) = Volume(data).system.deleted(5)
    list(Volume(data, [data.record(deleted.inode) // SECTOR]).system.unlisted(set(), False))
    with pytest.raises(Unproven):
        list(Volume(data, [data.record("one") // SECTOR]).system.unlisted(set(), False))


def test_the_content_of_a_deleted_resident_file_is_embedded(data):
    volume = Volume(data)
    (entry,) = volume.system.deleted(5)
    content = volume.system.node(entry.key).content
    assert content.is_embedded and content_of(volume.device, content) == b"a resident file"


@pytest.mark.parametrize("damage", ["blank", "run list", "boot sector"])
def test_the_mirror_stands_in_for_an_invalid_record_0(data, damage):
    if damage == "blank":
        data[MFT : MFT + 4 * RECORD] = bytes(4 * RECORD)
    else:
        data[data.attribute(0, 0x80) + 66 if damage == "run list" else 48] ^= 0x40
    volume = Volume(data)
    assert (volume.read("one"), volume.system.label) == (FILES["one"], "Évidence")
    assert volume.books() == []


def test_a_lost_extension_record_of_streams_costs_only_those(data):
    inode = Volume(data).entry("streams").inode
    last = max(n for n in range(64, 80) if data.number(data.record(n) + 32, "I") == inode)
    data.put(data.record(last) + 16, "H", 9)
    volume = Volume(data)
    node = volume.node("streams")
    assert volume.read("streams") == FILES["streams"]
    assert "no extension" in str(node.streams_problem) and 0 < len(node.streams) < 12


def test_a_blank_attribute_list_is_not_taken_for_an_empty_one(data):
    at = data.first_cluster("streams", 0x20)
    data[at : at + SECTOR] = bytes(SECTOR)
    with pytest.raises(Malformed, match="attribute list"):
        Volume(data).node("streams")


def test_a_broken_descriptor_costs_only_the_owner(data):
    data.put(data.value("one", 0x50) + 4, "I", 5000)
    node = Volume(data).node("one")
    assert node.owner is None and "owner is not known" in node.notes[0]
    assert Volume(data).read("one") == FILES["one"]


def test_the_second_copy_of_a_descriptor_stands_in_for_one_that_fails_its_hash(data):
    secure = Volume(data).node("$Secure")
    at = secure.streams["$SDS"].extents()[0][1]
    data[at + 32 : at + SECTOR] = data[at + 32 : at + SECTOR].replace(b"\x20\x02", b"\x21\x02")
    assert secure.group and Volume(data).node("$Secure").group == secure.group


def write_restart_page(data, page, lsn, flags):
    at = data.first_cluster(2) + page * CLUSTER
    data[at : at + SECTOR] = b"RSTR".ljust(SECTOR, b"\0")
    data.put(at + 24, "H", 48)
    data.put(at + 48, "Q", lsn)
    data.put(at + 62, "H", flags)


@pytest.mark.parametrize("sign", ["dirty", "not cleanly unmounted", "hibernated"])
def test_a_volume_that_was_in_use_has_a_note_for_its_files_and_no_gap(data, sign):
    if sign == "dirty":
        data.put(data.value(3, 0x70) + 10, "H", 1)
    elif sign == "hibernated":
        data.put(data.first_cluster("hiberfil.sys"), "4s", b"HIBR")
    else:
        write_restart_page(data, 0, lsn=7, flags=2)
        write_restart_page(data, 1, lsn=8, flags=0)
    (caveat,) = Volume(data).system.caveats
    assert sign in caveat.text and caveat.concerns_files and not caveat.is_gap


def test_the_later_restart_area_tells_whether_the_log_is_clean(data):
    write_restart_page(data, 0, lsn=9, flags=2)
    write_restart_page(data, 1, lsn=8, flags=0)
    assert Volume(data).system.caveats == []


def test_a_file_system_that_is_larger_than_its_volume_is_a_gap(data):
    (caveat,) = Volume(data[: -10 * CLUSTER]).system.caveats
    assert caveat.is_gap and "larger than its volume" in caveat.text


def test_no_flipped_bit_in_a_data_attribute_gives_other_bytes_unnoticed(data):
    start, wrong = data.attribute("one", 0x80), set()
    for bit in range(8 * 72):
        data[start + bit // 8] ^= 1 << bit % 8
        volume = Volume(data)
        with suppress(Unreadable):
            is_wrong = volume.read("one") != FILES["one"]
            if is_wrong and not (volume.node("one").notes or volume.books()):
                wrong.add(bit)
        data[start + bit // 8] ^= 1 << bit % 8
    assert not wrong
