"""ISO 9660 against isoinfo, The Sleuth Kit, and the folders that the discs were made from."""

import re

import pytest

from gffs.volumes.detect import open_stack
from gffs.volumes.device import Device
from gffs.volumes.errors import Unproven
from gffs.volumes.interface import Part
from gffs.volumes.options import VolumeOptions
from tests.lab import SECTOR, corpus, tool
from tests.volumes import disks
from tests.volumes.examiner import Case, by_path, kinds, sleuth

BLOCK = 2048
PRIMARY_DESCRIPTOR = 64
FILES = {
    name: disks.filling(name, 3000)
    for name in ("Read me.txt", "ledger.txt", "docs/A long name.text", "docs/inner/last.txt")
}


def disc(folder, *options, files=FILES):
    tree = disks.plant(folder / "tree", files)
    tool("genisoimage", "-quiet", *options, "-o", folder / "disc.iso", tree)
    return folder / "disc.iso"


class Quarantined:
    def __init__(self, data, sectors):
        self.data, self.sectors = bytearray(data), sectors
        for sector in sectors:
            self.data[sector * SECTOR : (sector + 1) * SECTOR] = bytes(SECTOR)

    def salvage(self, offset, length):
        starts = [sector * SECTOR - offset for sector in self.sectors]
        lost = [(max(at, 0), min(at + SECTOR, length)) for at in starts if -SECTOR < at < length]
        return bytes(self.data[offset : offset + length]), lost


def opened(data, *sectors):
    device = Device(Quarantined(data, sectors), [(0, 0, len(data))], len(data))
    return next(open_stack(Part("0", device), VolumeOptions()))


def read_files(volume, key=None, path=""):
    node = volume.system.node(volume.system.root.key if key is None else key)
    if node.folder is None:
        pieces = [volume.device.read(at, length) for _, at, length in node.content.extents()]
        return {path[1:]: b"".join(pieces)}
    found = {}
    for entry in volume.system.entries(node.folder):
        found |= read_files(volume, entry.key, f"{path}/{entry.name}")
    return found


def directory_blocks(image, *options):
    listed = sleuth("isoinfo", "-l", *options, "-i", image)
    return [int(block) for block in re.findall(r"\[ *(\d+) 02\]  \. *$", listed, re.M)]


def damage_files(image, folder, contents, *sectors):
    case = Case(image, folder)
    return case.listing(*sectors, *(case.sector_of(content[:64]) for content in contents))


@pytest.mark.parametrize(
    ("options", "sector"),
    [(["-R"], 68), (["-J"], 72), (["-R", "-J"], 68), (["-R"], PRIMARY_DESCRIPTOR + 1)],
)
def test_a_lost_descriptor_that_is_not_needed_costs_no_file(tmp_path, options, sector):
    assert read_files(opened(disc(tmp_path, *options).read_bytes(), sector)) == FILES


def test_short_names_do_not_stand_in_for_a_lost_joliet_descriptor(tmp_path):
    assert isinstance(opened(disc(tmp_path, "-J").read_bytes(), 68).problem, Unproven)


def test_a_second_primary_descriptor_stands_in_for_the_first(tmp_path):
    data = bytearray(disc(tmp_path, "-R", "-J").read_bytes())
    data[17 * BLOCK : 18 * BLOCK] = data[16 * BLOCK : 17 * BLOCK]
    assert read_files(opened(data, PRIMARY_DESCRIPTOR)) == FILES


def test_rock_ridge_is_found_behind_the_field_of_cd_rom_xa(tmp_path):
    assert read_files(opened(disc(tmp_path, "-XA", "-R").read_bytes())) == FILES


def test_the_directories_of_both_trees_are_where_isoinfo_finds_them(tmp_path):
    image = disc(tmp_path, "-J")
    structures = {each.name: each.places for each in opened(image.read_bytes()).system.structures()}
    expected = directory_blocks(image) + directory_blocks(image, "-J")
    assert list(structures["directories"].units(BLOCK).numbers()) == sorted(expected)


@pytest.mark.parametrize("options", [["-R"], ["-J"], ["-R", "-J"]])
def test_files_are_listed_by_their_long_names_and_the_inodes_that_icat_takes(tmp_path, options):
    files = FILES
    if "-R" in options:  # one needs a continuation area, and the other a relocated directory
        names = "n" * 200, "a/b/c/d/e/f/g/h/i/deep.txt"
        files = FILES | {name: disks.filling(name, 3000) for name in names}
    image = disc(tmp_path, *options, files=files)
    listing = damage_files(image, tmp_path, files.values())
    assert listing.incomplete == ()
    assert {f.path[1:]: tool("icat", image, f.inode).stdout for f in listing.files} == files


@pytest.mark.parametrize(
    ("options", "path"),
    [(["-J", "-hide-joliet"], "/LEDGER.TXT"), (["-R", "-J", "-hide"], "/ledger.txt")],
)
def test_a_file_that_only_the_other_tree_has_is_listed(tmp_path, options, path):
    image = disc(tmp_path, *options, "ledger.txt")
    listing = damage_files(image, tmp_path, [FILES["ledger.txt"]])
    (file,) = listing.files
    assert (file.path, listing.incomplete) == (path, ())
    assert tool("icat", image, file.inode).stdout == FILES["ledger.txt"]


@pytest.mark.parametrize("folder", [0, 1])
def test_joliet_names_the_files_behind_a_lost_directory(tmp_path, folder):
    image = disc(tmp_path, "-R", "-J")
    lost = directory_blocks(image)[folder] * BLOCK // SECTOR
    listing = damage_files(image, tmp_path, [FILES["docs/inner/last.txt"]], lost)
    assert list(by_path(listing)) == [["/", "/docs"][folder], "/docs/inner/last.txt"]
    assert "quarantined sectors in its directories" in " ".join(listing.incomplete)


def test_a_file_in_two_sections_is_one_file(tmp_path):
    parts = {"a": disks.filling("a", BLOCK), "b": disks.filling("b", 700)}
    data = bytearray((image := disc(tmp_path, files=parts)).read_bytes())
    data[data.index(b"A.;1") - 8] |= 0x80  # the multi-extent flag
    data[data.index(b"B.;1")] = ord("A")
    image.write_bytes(data)
    assert read_files(opened(data)) == {"A": parts["a"] + parts["b"]}
    (file,) = damage_files(image, tmp_path, [parts["b"]]).files
    assert (file.path, file.size, file.damaged[0].offset) == ("/A", BLOCK + 700, BLOCK)


def test_a_boot_image_that_no_directory_lists_is_not_free(tmp_path):
    image = disc(tmp_path, "-b", "ledger.txt", "-no-emul-boot", "-hide", "ledger.txt")
    last = image.stat().st_size // SECTOR - 1
    listing = damage_files(image, tmp_path, [FILES["ledger.txt"]], last)
    assert kinds(listing) == ["unknown", "unallocated"]


def test_a_later_session_that_has_lost_its_primary_descriptor_is_not_free(tmp_path):
    image, later = disc(tmp_path, "-R"), disks.filling("later", 3000)
    tree = disks.plant(tmp_path / "more", {"later.txt": later})
    session = tool("genisoimage", "-quiet", "-R", "-C", "0,300", "-M", image, tree).stdout
    image.write_bytes(image.read_bytes().ljust(300 * BLOCK, b"\0") + session)
    listing = damage_files(image, tmp_path, [later], 300 * BLOCK // SECTOR + PRIMARY_DESCRIPTOR)
    assert set(kinds(listing)) == {"unknown"}
    assert "volume descriptors" in " ".join(listing.incomplete)


def test_hfs_plus_is_refused_for_a_lost_descriptor_only_if_another_follows():
    data = bytearray(corpus("dfvfs/hfsplus.raw").read_bytes())
    assert opened(data, PRIMARY_DESCRIPTOR).system.name.lower() == "hfs+"
    data[17 * BLOCK : 17 * BLOCK + 6] = b"\xffCD001"
    assert isinstance(opened(data, PRIMARY_DESCRIPTOR).problem, Unproven)
