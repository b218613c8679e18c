"""Volume groups that LVM wrote, some of them from a description that it has accepted."""

from contextlib import contextmanager

import pytest

from gffs.volumes.layers.lvm_text import parse
from tests.lab import MIB, loop_device, tool
from tests.volumes import disks
from tests.volumes.layers.stacks import alarms, opened, trees

LINEAR = 'type = "striped" stripe_count = 1 stripes = ["pv0", {}]'


@contextmanager
def lvm_on(path):
    with loop_device(path) as device:
        local = "--driverloaded", "n", "--config", "backup{backup=0 archive=0}", "--devices", device
        yield device, lambda command, *words: tool("lvm", command, *local, *words).stdout.decode()


def volume(name, segment, status=', "VISIBLE"', extents=2):
    return (
        f'{name} {{ id = "{name.replace("_", "").ljust(32, "0")}" status = ["READ"{status}]\n'
        f"segment_count = 1 segment1 {{ start_extent = 0 extent_count = {extents} {segment} }} }}\n"
    )


def restored(folder, fat, *volumes):
    """Every second extent starts a FAT. Also gives the names that `lvs` lists."""
    path, text = disks.blank(folder / "pv", 9 * MIB), folder / "group"
    with lvm_on(path) as (device, lvm):
        lvm("vgcreate", "-s", "1m", "case", device)
        lvm("vgcfgbackup", "-f", text, "case")
        group = text.read_text().rstrip().removesuffix("}")
        text.write_text(f"{group}logical_volumes {{\n{''.join(volumes)}}}\n}}\n")
        lvm("vgcfgrestore", "--force", "-f", text, "case")
        names = lvm("lvs", "-a", "--noheadings", "-o", "name").split()
    return path.read_bytes()[:MIB] + fat * 4, {f"0-{name.strip('[]')}" for name in names}


@pytest.fixture(scope="module")
def two_copies(fat, tmp_path_factory):
    path = tmp_path_factory.mktemp("lvm") / "pv"
    return disks.lvm(path, {"home": fat}, "--pvmetadatacopies", "2").read_bytes()


@pytest.mark.parametrize("mark", [b" LVM2 x[", b"extent_count"])
def test_the_second_metadata_area_stands_in_for_one_that_fails_its_crc(mark, two_copies):
    first, last = two_copies[:MIB], two_copies[MIB:]
    first = first.replace(mark, mark.swapcase())
    assert (trees(first + last), alarms(first + last)) == ({"0-home": "fat12"}, {})
    data = first + last.replace(mark, mark.swapcase())
    assert not trees(data) and "LVM metadata at byte 4,096" in alarms(data)["0"]


def test_a_label_that_fails_its_crc_is_refused(two_copies):
    data = bytearray(two_copies)
    data[512 + 100] ^= 1
    assert alarms(data) == {"0": "its LVM label fails its CRC"}


def test_a_physical_volume_without_volumes_holds_no_files(tmp_path):
    with lvm_on(path := disks.blank(tmp_path / "pv", 8 * MIB)) as (device, lvm):
        for command in ["pvcreate", device], ["vgcreate", "case", device]:
            lvm(*command)
            assert opened(data := path.read_bytes())[0]["0"].problem and not alarms(data)


def test_a_thin_pool_is_refused_and_its_hidden_parts_raise_no_alarm_of_their_own(fat, tmp_path):
    pool = 'type = "thin-pool" metadata = "p_tmeta" pool = "p_tdata" transaction_id = 1'
    data, names = restored(
        tmp_path,
        fat,
        volume("p", f"{pool} chunk_size = 128"),
        volume("thin", 'type = "thin" thin_pool = "p" transaction_id = 0 device_id = 1'),
        volume("p_tdata", LINEAR.format(0), status=""),
        volume("p_tmeta", LINEAR.format(2), status=""),
        volume("lvol0_pmspare", LINEAR.format(4), status=""),
        volume("plain", LINEAR.format(6)),
    )
    assert set(opened(data)[0]) == {"0", *names}
    assert (trees(data), list(alarms(data))) == ({"0-plain": "fat12"}, ["0-p", "0-thin"])


@pytest.mark.parametrize("store", ["cow_store", "merging_store"])
def test_an_origin_is_read_unless_its_snapshot_is_being_merged(store, fat, tmp_path):
    link = f'type = "snapshot" chunk_size = 8 origin = "root" {store} = "before"'
    volumes = volume("root", LINEAR.format(0)), volume("before", LINEAR.format(2), status="")
    data, _ = restored(tmp_path, fat, *volumes, volume("snapshot0", link))
    assert list(opened(data)[0]) == ["0", "0-root", "0-before"]
    assert list(trees(data)) == (["0-root"] if store == "cow_store" else [])
    assert "snapshot of root" in alarms(data)["0-before"]


def test_a_volume_with_a_status_that_no_plain_one_has_is_refused(fat, tmp_path):
    data, _ = restored(tmp_path, fat, volume("a", LINEAR.format(0), ', "VISIBLE", "REBUILD"'))
    assert not trees(data) and "REBUILD" in alarms(data)["0-a"]


def test_quotes_and_braces_in_a_text_do_not_end_it():
    text = r'vg { note = "a \"}\" # \\" empty = "" tags = ["", "x"] } # }'
    assert parse(text) == {"vg": {"note": 'a "}" # \\', "empty": "", "tags": ["", "x"]}}
