"""Partition tables that fdisk wrote, against the numbers and places that `mmls` reads in them."""

import gzip
import random
import re
import struct

import pytest

from gffs.volumes.layout import read_layout
from tests.lab import MIB, SECTOR, corpus, tool
from tests.volumes import disks
from tests.volumes.memory import device_of


def by_mmls(path, *flags):
    listed = tool("mmls", "-a", *flags, path).stdout.decode()
    rows = re.findall(r"^(\d+): +\S+ +(\d+) +\d+ +(\d+)", listed, re.M)
    assert rows
    return [(int(number), int(start) * SECTOR, int(size) * SECTOR) for number, start, size in rows]


def ours(path, lost=()):
    return read_layout(device_of(path.read_bytes(), lost)).table


def places(table):
    return [partition[:3] for partition in table.partitions]


def written(folder, script):
    path = disks.blank(folder / "disk", 16 * MIB)
    tool("sfdisk", "--no-reread", "--no-tell-kernel", path, input=script.encode())
    return path


def scattered(chance, start, stop, count):
    """Partitions in any order, of which some touch."""
    step = (stop - start) // count
    lines = [f"{start + n * step},{chance.choice([step, step // 2])}" for n in range(count)]
    return chance.sample(lines, count)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("label", ["gpt", "dos"])
def test_partitions_in_any_order_have_the_numbers_of_mmls(label, seed, tmp_path):
    chance = random.Random(seed)
    lines = scattered(chance, 2048, 10240, chance.randint(1, 3 if label == "dos" else 7))
    if label == "dos":
        logical = [f"{14336 + 4096 * n},{chance.choice([100, 2048])}" for n in range(seed + 1)]
        lines += ["10240,22000,E", *logical]
    path = written(tmp_path, "\n".join([f"label: {label}", *lines, ""]))
    assert places(ours(path)) == by_mmls(path)


def test_a_sun_label_has_the_numbers_of_mmls(tmp_path):
    path = disks.blank(tmp_path / "disk", 32 * MIB)
    tool("fdisk", path, input=b"s\nd\n1\nd\n2\nn\n1\n16065\n32129\nn\n2\n48195\n\nw\n", check=False)
    assert places(ours(path)) == by_mmls(path, "-t", "sun")


def test_an_apple_partition_map_has_the_numbers_of_mmls(tmp_path):
    path = tmp_path / "disk"
    path.write_bytes(gzip.decompress(corpus("go-apfs-v2/hfs-apm.img.gz").read_bytes()))
    assert places(ours(path)) == by_mmls(path)
    theirs = {partition[1:] for partition in by_mmls(path)}
    after_loss = places(ours(path, lost=[1]))
    assert after_loss and {partition[1:] for partition in after_loss} <= theirs


def test_a_bsd_label_has_the_numbers_of_mmls(tmp_path):
    disk, magic = bytearray(2 * MIB), 0x82564557
    struct.pack_into("<I128xI2xH", disk, SECTOR, magic, magic, 4)
    for number, (start, size) in enumerate([(16, 1000), (3000, 500), (0, 4096), (1016, 84)]):
        struct.pack_into("<2I", disk, SECTOR + 148 + 16 * number, size, start)
    (path := tmp_path / "disk").write_bytes(disk)
    assert places(ours(path)) == by_mmls(path, "-t", "bsd")


@pytest.mark.parametrize("lost", [0, 1, 2, 20])
def test_the_backup_gpt_gives_the_numbers_of_the_primary(lost, tmp_path):
    path = written(tmp_path, "label: gpt\n2048,2048\n8192,2048\n")
    assert [part.name for part in ours(path, [lost]).parts()] == [str(n) for n, *_ in by_mmls(path)]


def test_a_gpt_that_fails_its_checksum_gives_way_to_its_backup(tmp_path):
    path = written(tmp_path, "label: gpt\n2048,2048\n8192,2048\n")
    data = bytearray(path.read_bytes())
    data[2 * SECTOR + 128 : 2 * SECTOR + 256] = bytes(128)
    assert places(read_layout(device_of(data)).table) == by_mmls(path)


def test_a_chain_of_extended_tables_that_loops_ends(tmp_path):
    path = written(tmp_path, "label: dos\n2048,20000,E\n4096,100\n8192,100\n")
    data = bytearray(path.read_bytes())
    data[6144 * SECTOR + 462 : 6144 * SECTOR + 478] = data[2048 * SECTOR + 462 :][:16]
    assert places(read_layout(device_of(data)).table) == by_mmls(path)
