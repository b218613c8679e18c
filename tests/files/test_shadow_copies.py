"""The files of shadow copies, as `extract`, a mount and `verify --files` give them."""

import os
import random
import shutil
import struct

import pytest

import gffs
from gffs.files.affected.listing_builder import ListingBuilder
from gffs.files.affected.protocol import Damage, Message
from gffs.files.affected.survey import survey
from gffs.intervals import Intervals
from gffs.proof.report import Report
from gffs.proof.runs import Run, Runs
from gffs.volumes.detect import open_disk
from gffs.volumes.errors import Unreadable
from gffs.volumes.keys import Keyring
from gffs.volumes.options import VolumeOptions
from tests.lab import SECTOR, Case, corpus, damage, result, run, tool
from tests.volumes import bitlocker_volumes, luks_volumes
from tests.volumes.filesystems.ntfs_volumes import content_of
from tests.volumes.memory import device_of
from tests.volumes.shadow_volumes import (
    VERSIONS,
    add_copies,
    by_libvshadow,
    empty_ntfs,
    ntfs_with_copies,
)
from tests.volumes.trees import FAILED, contents, manifest

EXAMPLES = int(os.environ.get("GFFS_EXAMPLES", 20))
WITH_COPIES = VolumeOptions(shadow_copies=True)
FILES = dict(zip(("shadow1", "shadow2", None), VERSIONS, strict=True))
UNPRESERVED = "it lies in blocks that the shadow copy does not preserve"


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    return ntfs_with_copies(tmp_path_factory.mktemp("shadowed") / "ntfs.img")


@pytest.fixture
def sealed(stores, tmp_path):
    (image := tmp_path / "image.dd").write_bytes(stores.volume)
    return Case.sealed(tmp_path, image)


class Pipe(ListingBuilder):
    def add(self, row):
        self.take(Message(row[0]), row[1:])

    def flush(self):
        pass

    def advance(self):
        pass


def listing_of(data, sector, options=WITH_COPIES):
    """What `verify --files` finds if that sector is quarantined."""
    runs, count = Runs.of([Run(sector, 1, "corrupt")]), len(data) // SECTOR
    pipe = Pipe(
        Report(seal="", size=len(data), sector_size=SECTOR, checked=count, quarantined=runs)
    )
    lost = Damage(runs.intervals.scaled(SECTOR), Intervals(), Intervals())
    survey(device_of(data, [sector]), options, pipe, lost.encode(), 0)
    return pipe.listing()


def failing_files(data, sector):
    """Asserts that all others are the originals."""
    failing = {(volume, f"/{name}") for volume, files in FILES.items() for name in files}
    for opened in open_disk(device_of(data, [sector]), WITH_COPIES):
        volume = opened.path[-1] if opened.unpreserved is not None else None
        for entry in _entries(opened.system) if opened.system else ():
            if entry.name in FILES[volume]:
                try:
                    found = content_of(opened.device, opened.system.node(entry.key).content)
                except Unreadable:
                    continue
                assert found == FILES[volume][entry.name], (sector, volume, entry.name)
                failing.remove((volume, f"/{entry.name}"))
    return failing


def _entries(system):
    try:
        yield from system.entries(system.root.inode)
    except Unreadable:
        return


def named(listing):
    return {(file.volume.name, file.path) for file in listing.files}


def sector_of(data, content):
    return data.index(content[:64]) // SECTOR


def test_the_copies_that_windows_made_come_out_whole_and_with_their_times(tmp_path):
    tool("qemu-img", "convert", "-Oraw", corpus("dfvfs/vsstest.qcow2"), raw := tmp_path / "raw")
    gffs.seal(raw, matrix := tmp_path / "matrix", digests=())
    said = run("extract", raw, matrix, out := tmp_path / "out", "--shadow-copies").stdout
    assert "made at 2013-12-03T06:35:09" in said and "made at 2013-12-03T06:37:48" in said
    rows = {path: row for path, row in manifest(out).items() if "System Volume" not in path}
    assert {path for path in rows if "shadow" in path} == {
        *("0-shadow1/syslog", "0-shadow2/another_file", "0-shadow2/syslog.gz")
    }
    assert {(row["status"], row["note"]) for row in rows.values()} == {("proven", "")}
    unpacked = tool("gzip", "-dc", out / "0-shadow2/syslog.gz").stdout
    assert (out / "0-shadow1/syslog").read_bytes() == unpacked


def test_a_mount_serves_each_copy_and_its_files_but_no_excluded_file(sealed):
    with sealed.mounted("--files", "--shadow-copies"):
        for number, store in enumerate(by_libvshadow(sealed.original)):
            name = f"0-shadow{number + 1}"
            expected = {path: (data,) for path, data in VERSIONS[number].items()}
            found = contents(sealed.folder / "files" / name)
            assert found == expected | {".": ("folder",), "stores": FAILED}
            raw = next((sealed.folder / "volumes").glob(f"{name}*")).read_bytes()
            assert raw == store.read_buffer_at_offset(store.size, 0)


def test_extract_says_why_an_excluded_file_is_left_out(sealed, tmp_path):
    run("extract", *sealed.paths, out := tmp_path / "out", "--shadow-copies", code=1)
    left_out = {path: row["note"] for path, row in manifest(out).items() if not row["sha256"]}
    assert left_out == {"0-shadow1/stores": UNPRESERVED, "0-shadow2/stores": UNPRESERVED}


def test_without_the_flag_they_are_counted_and_a_lost_catalog_fails_nothing(
    stores, sealed, tmp_path
):
    said = run("extract", *sealed.paths, out := tmp_path / "out").stdout
    assert "it has 2 shadow copies, which --shadow-copies reads" in said
    assert not [path for path in manifest(out) if "shadow" in path]
    shutil.rmtree(out)
    damage(sealed.image, [stores.catalog // SECTOR])
    assert "could not be counted" in run("extract", *sealed.paths, out, "--path", "/kept").stdout


def test_verify_names_a_shared_sector_in_each_volume_and_leaves_its_area_with_the_live_one(sealed):
    damage(sealed.image, [sector := sector_of(sealed.original, VERSIONS[0]["kept"][20_480:])])
    report = result("verify", *sealed.paths, "--files", "--shadow-copies", code=1)
    assert [file["path"] for file in report["files"]] == ["/kept"] * 3
    assert not report["files_incomplete"]
    listing = listing_of(sealed.original, sector)
    assert named(listing) == {(volume, "/kept") for volume in FILES}
    assert [(area.volume.name, area.kind, area.files) for area in listing.areas] == [
        (None, "content", (0, 1, 2))
    ]
    assert named(listing_of(sealed.original, sector, VolumeOptions())) == {(None, "/kept")}


def test_a_sector_in_a_store_names_the_file_that_was_saved_there(stores):
    listing = listing_of(stores.volume, sector_of(stores.volume, VERSIONS[0]["changed"][20_480:]))
    assert named(listing) == {(None, "/stores"), ("shadow1", "/changed")}
    assert not listing.incomplete


def test_a_sector_that_only_a_copy_uses_belongs_to_that_copy(stores):
    data = bytearray(stores.volume)
    free = next(open_disk(device_of(data), VolumeOptions())).system.free(
        Intervals([0], [len(data)])
    )
    target = next(at for start, stop in free if (at := start + -start % 16384) + 16384 <= stop)
    saved = data.index(VERSIONS[0]["changed"][20_480:20_544])
    block = saved - saved % 16384
    data[target : target + 16384] = data[block : block + 16384]
    at = data.index(struct.pack("<Q", block), stores.block_lists[0] + 128)
    struct.pack_into("<Q", data, at, target)
    listing = listing_of(data, (target + saved - block) // SECTOR)
    assert [(area.volume.name, area.kind) for area in listing.areas] == [("shadow1", "content")]
    assert not listing.incomplete


def test_a_lost_block_list_or_catalog_makes_the_list_incomplete_only_with_the_flag(stores):
    sector = stores.block_lists[0] // SECTOR
    assert listing_of(stores.volume, sector).incomplete == (
        "The volume: shadow1: sectors of the block list of shadow1 are quarantined.",
    )
    assert "catalog" in listing_of(stores.volume, stores.catalog // SECTOR).incomplete[0]
    assert not listing_of(stores.volume, sector, VolumeOptions()).incomplete


def check_damaged_sectors(data, sectors):
    for sector in sectors:
        listing, failing = listing_of(data, sector), failing_files(data, sector)
        touched, damaged = set(), set()
        for file in (each for each in listing.files if not each.deleted):
            name = file.volume.name or ""
            key = name[name.index("shadow") :] if "shadow" in name else None, file.path
            touched.add(key)
            if file.damaged and file.path[1:] in FILES[key[0]] and not file.metadata:
                damaged.add(key)
        assert damaged <= failing, sector
        assert listing.incomplete or failing <= touched, sector


def telling_sectors(data, seed, count):
    """Of equal sectors one stands for all. MFT records get more than their share."""
    by_content = {bytes(data[at : at + SECTOR]): at // SECTOR for at in range(0, len(data), SECTOR)}
    records = [sector for content, sector in by_content.items() if content.startswith(b"FILE")]
    chance = random.Random(seed)
    return chance.sample(sorted(by_content.values()), count) + chance.choices(records, k=count // 2)


def test_for_any_damaged_sector_a_read_is_right_or_fails_and_what_fails_is_named(stores):
    structures = [0, 15, *(at // SECTOR for at in (*stores.block_lists, *stores.bitmaps))]
    check_damaged_sectors(stores.volume, structures + telling_sectors(stores.volume, 1, EXAMPLES))


@pytest.fixture(scope="module")
def in_bitlocker(tmp_path_factory):
    """With a clear key."""
    plain = bitlocker_volumes.reserve(path := empty_ntfs(tmp_path_factory.mktemp("fve") / "img"))
    plain = plain._replace(data=bytes(add_copies(path).volume))
    return plain, bitlocker_volumes.encrypt(plain)


def test_copies_inside_bitlocker_come_out_in_plain_text(in_bitlocker, tmp_path):
    plain, encrypted = in_bitlocker
    (image := tmp_path / "image.dd").write_bytes(encrypted)
    sealed = Case.sealed(tmp_path, image)
    with sealed.mounted("--files", "--shadow-copies"):
        for number, store in enumerate(by_libvshadow(plain.data)):
            name = f"0-unlocked-shadow{number + 1}"
            for path, data in VERSIONS[number].items():
                assert (sealed.folder / "files" / name / path).read_bytes() == data
            raw = (sealed.folder / "volumes" / f"{name}.dd").read_bytes()
            assert raw == store.read_buffer_at_offset(store.size, 0)


def test_damage_inside_bitlocker_is_traced_to_the_files_of_each_copy(in_bitlocker):
    plain, encrypted = in_bitlocker
    listing = listing_of(encrypted, sector_of(plain.data, VERSIONS[0]["kept"][20_480:]))
    volumes = "unlocked", "unlocked-shadow1", "unlocked-shadow2"
    assert named(listing) == {(volume, "/kept") for volume in volumes}
    assert not listing.incomplete
    own = [at // SECTOR for at in (*plain.metadata, plain.header)]
    check_damaged_sectors(encrypted, [0, 15, *own, *telling_sectors(plain.data, 2, EXAMPLES // 2)])


def test_a_spare_copy_of_bitlockers_metadata_is_metadata_and_hides_no_file(in_bitlocker):
    plain, encrypted = in_bitlocker
    listing = listing_of(encrypted, plain.metadata[1] // SECTOR)
    assert [(area.volume.name, area.kind) for area in listing.areas] == [(None, "metadata")]
    assert not (listing.files or listing.incomplete)


def test_damage_to_a_luks_header_is_no_concern_of_the_copies_inside(stores, tmp_path):
    data = bytearray(stores.volume)
    data[stores.block_lists[0]] ^= 1
    (plain := tmp_path / "plain").write_bytes(data)
    encrypted = luks_volumes.luks(plain, tmp_path / "luks").read_bytes()
    options = VolumeOptions(shadow_copies=True, keyring=Keyring([luks_volumes.PASSPHRASE]))
    listing = listing_of(encrypted, luks_volumes.HEADER_SIZE // SECTOR, options)
    assert [(area.volume.name, area.kind) for area in listing.areas] == [(None, "metadata")]
    assert not listing.incomplete
    (reason,) = listing_of(encrypted, len(encrypted) // SECTOR - 9).incomplete
    assert "locked" in reason


def test_a_copy_with_a_block_outside_the_volume_gives_its_other_files_and_no_raw_volume(
    stores, tmp_path
):
    data = bytearray(stores.volume)
    saved = data.index(VERSIONS[0]["changed"][20_480:20_544])
    at = data.index(struct.pack("<Q", saved - saved % 16384), stores.block_lists[0] + 128)
    struct.pack_into("<Q", data, at, 1 << 40)
    (image := tmp_path / "image.dd").write_bytes(data)
    with (sealed := Case.sealed(tmp_path, image)).mounted("--files", "--shadow-copies"):
        found = contents(sealed.folder / "files/0-shadow1")
        assert (found["changed"], found["kept"]) == (FAILED, (VERSIONS[0]["kept"],))
        assert sorted(os.listdir(sealed.folder / "volumes")) == ["0-shadow2.dd", "0.dd"]
