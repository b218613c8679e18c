"""Shadow copies as devices, against libvshadow and against damage to their structures."""

import mmap
import os
import random
import struct

import pytest

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unsupported
from gffs.volumes.layers.shadow_copies.copies import remarks_on_count, shadow_copies
from tests.lab import MIB, corpus, tool
from tests.volumes.memory import device_of
from tests.volumes.shadow_volumes import (
    BLOCK,
    FORWARDER,
    NOT_USED,
    OVERLAY,
    Stores,
    by_libvshadow,
)

EXAMPLES = int(os.environ.get("GFFS_EXAMPLES", 60))
USED, BLOCKS = 16, 160


def new_stores():
    """The first blocks of the volume are in use, and the others are for the stores."""
    volume = bytearray(random.Random(0).randbytes(USED * BLOCK).ljust(BLOCKS * BLOCK, b"\0"))
    boot = struct.pack("<3s8sHB7xB18x", b"\xebR\x90", b"NTFS    ", 512, 8, 0xF8)
    boot += struct.pack("<QQQII", BLOCKS * 32 - 1, 4, 8, 0xF6, 1)
    volume[:512] = volume[-512:] = boot.ljust(510, b"\0") + b"\x55\xaa"
    return Stores(volume, range(USED, BLOCKS - 1))


def saved(stores, block):
    return block * BLOCK, 0, stores.block(random.Random(block).randbytes(BLOCK)), 0, 0


def moved(block, target):
    return block * BLOCK, target * BLOCK, 0, FORWARDER, 0


def random_descriptor(chance, stores):
    block, kind = chance.randrange(1, USED), chance.randrange(10)
    if kind < 3:
        return moved(block, chance.randrange(1, USED))
    at = stores.block(chance.randbytes(BLOCK))
    if kind < 6:
        bitmap = chance.choice([chance.getrandbits(32), 0xFF << 8 * chance.randrange(4), 2**32 - 1])
        return block * BLOCK, 1, at, OVERLAY, bitmap
    return block * BLOCK, 0, at, chance.choice([0, 0, 0x88, 0x08, NOT_USED]), 0


def whole(copy):
    return copy.device.read(0, copy.device.size)


def in_use(copy):
    return copy.device.read(0, USED * BLOCK)


def unpreserved_blocks(stores):
    copies = shadow_copies(device_of(stores.volume))
    return [list(each.unpreserved.units(BLOCK).numbers()) for each in copies]


def test_every_byte_of_the_copies_that_windows_made_is_what_libvshadow_gives(tmp_path):
    tool("qemu-img", "convert", "-Oraw", corpus("dfvfs/vsstest.qcow2"), raw := tmp_path / "raw")
    with open(raw, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
        copies, theirs = shadow_copies(device_of(data)), by_libvshadow(file)
        assert len(copies) == 2
        for copy, store in zip(copies, theirs, strict=True):
            assert copy.device.size == store.size
            assert f"{store.creation_time:%Y-%m-%dT%H:%M:%S.%f}" in copy.remark.text
            for at in range(0, store.size, MIB):
                assert copy.device.read(at, MIB) == store.read_buffer_at_offset(MIB, at), at


def test_random_forwarders_overlays_and_bitmaps_read_as_in_libvshadow():
    for seed in range(EXAMPLES):
        chance, stores = random.Random(seed), new_stores()
        for _ in range(chance.randint(1, 4)):
            descriptors = [random_descriptor(chance, stores) for _ in range(chance.randrange(25))]
            current, previous = (chance.sample(range(1, USED), 9) for _ in range(2))
            stores.add(descriptors, current, chance.choice([previous, None]))
        copies = shadow_copies(device_of(stores.volume))
        for copy, store in zip(copies, by_libvshadow(stores.volume), strict=True):
            is_same = whole(copy) == store.read_buffer_at_offset(store.size, 0)
            assert is_same, (seed, copy.name)


def test_a_volume_in_pieces_gives_the_same_copies_and_passes_its_zeros_on():
    stores = new_stores()
    stores.add([saved(stores, 2), moved(3, 5)])
    stores.volume[5 * BLOCK : 6 * BLOCK] = bytes(BLOCK)
    size, cut = len(stores.volume), 5 * BLOCK
    rest = size - cut - BLOCK
    disk = device_of(stores.volume[cut + BLOCK :] + stores.volume[:cut])
    extents, zeros = [(0, rest, cut), (cut + BLOCK, 0, rest)], Intervals([cut], [cut + BLOCK])
    (copy,) = shadow_copies(Device(disk.storage, extents, size, zeros=zeros))
    assert whole(copy) == by_libvshadow(stores.volume)[0].read_buffer_at_offset(size, 0)
    assert list(copy.device.zeros.units(BLOCK)) == [(3, 4), (5, 6)]
    assert not copy.device.missing


def test_a_block_is_unpreserved_if_windows_could_overwrite_it_without_saving_it():
    stores = new_stores()
    stores.add([saved(stores, 2), moved(6, 7), moved(8, 9)], unused=[1, 2, 7, 9])
    stores.add([saved(stores, 4)], unused=[2, 3, 4, 5, 9], previous=[2, 4, 5, 9])
    assert unpreserved_blocks(stores) == [[1, 5, 7, 8, 9], [2, 5, 9]]


def test_a_block_that_was_moved_back_is_not_trusted_at_its_former_target():
    stores = new_stores()
    stores.add([moved(2, 3), moved(3, 2), moved(4, 5), moved(5, 4), saved(stores, 4)])
    assert unpreserved_blocks(stores) == [[2]]


@pytest.fixture
def three():
    stores = new_stores()
    for block in 1, 2, 3:
        stores.add([saved(stores, block)] * 600)
    return stores


@pytest.mark.parametrize("structure", ["block_lists", "bitmaps"])
def test_a_quarantined_store_costs_its_copy_and_the_older_ones(three, structure):
    lost = [getattr(three, structure)[1] // 512 + 3]
    *older, newest = shadow_copies(device_of(three.volume, lost))
    assert [type(each.device) for each in older] == [Unproven, Unproven]
    assert all("of shadow2 are quarantined" in str(each.device) for each in older)
    assert newest.name == "shadow3"
    assert in_use(newest) == in_use(shadow_copies(device_of(three.volume))[2])


def test_a_quarantined_catalog_gives_no_numbers_and_a_remark_that_is_no_gap(three):
    (remark,) = remarks_on_count(device_of(three.volume))
    assert remark[:2] == ("it has 3 shadow copies, which --shadow-copies reads", False)
    for sector in 15, three.catalog // 512, three.catalog // 512 + 31:
        with pytest.raises(Unproven):
            shadow_copies(device_of(three.volume, [sector]))
        (remark,) = remarks_on_count(device_of(three.volume, [sector]))
        assert "could not be counted" in remark.text and not remark.is_gap


@pytest.mark.parametrize(
    ("offset", "code", "value", "kind", "words"),
    [
        (0, "I", 0, Malformed, "no valid block"),
        (16, "I", 7, Unsupported, "unknown version 7"),
        (20, "I", 9, Unsupported, "record type 9"),
        (32, "Q", 0, Malformed, "no valid block"),
        (40, "Q", None, Malformed, "loops"),
        (40, "Q", 1 << 63, Malformed, "past the end"),
        (128, "Q", 5, Malformed, "invalid descriptor"),
        (128, "Q", 1 << 40, Malformed, "invalid descriptor"),
        (144, "Q", 1 << 63, Malformed, "invalid descriptor"),
        (152, "I", 0x100, Unsupported, "unknown flags 0x100"),
        (152, "I", FORWARDER | OVERLAY, Unsupported, "unknown flags 0x3"),
        (1024, "512s", b"", Malformed, "blank sector"),
    ],
)
def test_an_invalid_block_list_is_refused_by_name(three, offset, code, value, kind, words):
    at = three.block_lists[1]
    struct.pack_into(f"<{code}", three.volume, at + offset, at if value is None else value)
    *older, newest = (each.device for each in shadow_copies(device_of(three.volume)))
    assert all(type(each) is kind and words in str(each) for each in older)
    assert isinstance(newest, Device)


@pytest.mark.parametrize(
    ("entry", "offset", "value", "refused", "words"),
    [
        (3, 0, 1, 2, "the store of shadow2 is kept on another volume"),
        (2, 0, 1, 2, "a store without its shadow copy"),
        (0, 32, 3, 2, "leave its order open"),
        (0, 8, 0, 1, "a size of 0 bytes"),
    ],
)
def test_a_catalog_that_breaks_the_chain_costs_the_copies_behind_the_break(
    three, entry, offset, value, refused, words
):
    struct.pack_into("<Q", three.volume, three.catalog + 128 * (entry + 1) + offset, value)
    devices = [each.device for each in shadow_copies(device_of(three.volume))]
    assert all(words in str(each) for each in devices[:refused])
    assert all(isinstance(each, Device) for each in devices[refused:])


def test_an_unknown_version_or_entry_type_is_refused_by_name(three):
    three.volume[three.catalog + 128] = 8
    with pytest.raises(Unsupported, match="unknown type 8"):
        shadow_copies(device_of(three.volume))
    three.volume[0x1E10] = 3
    with pytest.raises(Unsupported, match="unknown version 3"):
        shadow_copies(device_of(three.volume))


def test_the_order_of_the_catalog_does_not_number_the_copies(three):
    before = [(each.remark, in_use(each)) for each in shadow_copies(device_of(three.volume))]
    first = three.catalog + 128
    entries = three.volume[first : first + 768]
    three.volume[first : first + 768] = entries[384:] + entries[:384]
    assert [
        (each.remark, in_use(each)) for each in shadow_copies(device_of(three.volume))
    ] == before


def test_a_block_that_is_saved_outside_the_volume_is_missing_and_no_zeros():
    stores = new_stores()
    stores.add([(BLOCK, 0, 2 * BLOCKS * BLOCK, 0, 0)])
    (copy,) = shadow_copies(device_of(stores.volume))
    assert list(copy.device.missing) == [(BLOCK, 2 * BLOCK)]
